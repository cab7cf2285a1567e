"""OpenIGTLink: a client that loses no message, and a server that replays."""
