"""What the client says to a server, and when."""

from needlenav.link.wire import Message, pack

_CALM_S = 0.05
_CALM_MESSAGES = 40
_LATEST_S = 2.0


class Greeting:
    """PLUS sends statuses and full names once it has seen any version-2 header, and TDATA only on
    request. But other servers never read, and if one closes with the greeting unread, TCP throws
    away what it has yet to send. So the greeting waits for a burst to end."""

    def __init__(self, now_s: float) -> None:
        self._connected_at = self._counted_since = now_s
        self._messages = 0
        self._needed = True

    def heard(self, message: Message) -> None:
        """Take note of a message that carried samples."""
        self._messages += 1
        self._needed &= message.version == 1

    def due(self, now_s: float, mid_message: bool) -> bytes:
        """What to send now, which is mostly nothing."""
        if not self._needed or now_s - self._counted_since < _CALM_S:
            return b""
        in_burst = self._messages > _CALM_MESSAGES * (now_s - self._counted_since) / _CALM_S
        if (in_burst or mid_message) and now_s - self._connected_at < _LATEST_S:
            self._counted_since, self._messages = now_s, 0
            return b""
        self._needed = False
        # The request is in version 1, which older servers can read too.
        request = Message("STT_TDATA", "NeedleNav", 0.0, bytes(36), version=1)
        return pack(Message("GET_STATUS", "NeedleNav", 0.0)) + pack(request)
