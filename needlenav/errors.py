"""The two ways in which work stops short of an answer."""


class Refusal(ValueError):
    """The input cannot give a trustworthy answer. The message names the cause and the remedy."""


class Cancelled(Exception):
    """Raised by a progress callback to abandon long work."""
