"""The other end of a link, on loopback, with messages packed by pyigtl rather than by us."""

import socket
import struct
import threading
import time
from contextlib import contextmanager

import numpy as np
import pyigtl
from scipy.spatial.transform import Rotation

from needlenav.geometry.rigid import pose
from needlenav.link.client import LinkSource
from needlenav.link.source import ManualClock, State

PATIENCE_S = 30


def placed(step):
    return pose(Rotation.from_rotvec([0.3, 0.001 * step, -0.2]).as_matrix(), (step, 2.5, -40))


def packed(message, metadata=None):
    if metadata is not None:
        message.header_version, message.metadata = 2, metadata
    return message.pack()


def transform(name, stamp, matrix=None, metadata=None):
    matrix = placed(stamp) if matrix is None else matrix
    return packed(pyigtl.TransformMessage(matrix, stamp, name), metadata)


def image(stamp, pixels, name="Image_Reference", metadata=None, placement=None):
    return packed(pyigtl.ImageMessage(pixels[None], placement, "ras", stamp, name), metadata)


def raw(kind, name, stamp, content, metadata=None):
    message = pyigtl.MessageBase(stamp, name)
    message._message_type, message._pack_content = kind, lambda: content
    return packed(message, metadata)


def tracking_data(stamp, matrices, metadata=None):
    content = b"".join(
        struct.pack(">20sBx12f", name.encode(), 2, *matrix[:3].T.ravel())
        for name, matrix in matrices.items()
    )
    return raw("TDATA", "Tracker", stamp, content, metadata)


def header(kind=b"IMAGE", size=0, version=1):
    return struct.pack(">H12s20sIIQQ", version, kind, b"Device", 1, 0, size, 0)


def pieces(data, seed, longest=400):
    rng, start = np.random.default_rng(seed), 0
    while start < len(data):
        stop = start + int(rng.integers(1, longest))
        yield data[start:stop]
        start = stop


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.002)
    return result


def collect(source, enough):
    frames = []
    until(lambda: frames.extend(source.poll()) or enough(frames))
    return frames


def listener():
    bound = socket.create_server(("127.0.0.1", 0))
    bound.settimeout(PATIENCE_S)
    return bound


class Wire:
    """A link whose bytes and clock the test moves by hand."""

    def __init__(self):
        self.clock, self.listener = ManualClock(), listener()
        self.link = LinkSource(port=self.listener.getsockname()[1], timer=self.clock)
        self.sent = 0
        self.connect()

    def connect(self):
        self.clock.advance(1.0)
        collect(self.link, lambda _: self.link.state is State.CONNECTED)
        self.server = self.listener.accept()[0]
        self.server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.clock.advance(0.06)
        self.link.poll()
        self.greeting = self.server.recv(4096)

    def send(self, *messages):
        """The frames that the link gives out once it has read these, with no time passing."""
        self.server.sendall(data := b"".join(messages))
        self.sent += len(data)
        return collect(self.link, lambda _: self.link.received_bytes >= self.sent)

    def frames(self, *messages):
        """The same, with the frame that it may be holding back."""
        early = self.send(*messages)
        self.clock.advance(0.02)
        return early + self.link.poll()

    def close(self):
        for each in (self.link, self.server, self.listener):
            each.close()


@contextmanager
def serving(*scripts):
    """A port at which each connection in turn is sent a script's chunks, and then closed."""

    def serve():
        for script in scripts:
            with bound.accept()[0] as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                connection.recv(4096)
                try:
                    for chunk in script:
                        connection.sendall(chunk)
                except OSError:
                    return

    with listener() as bound:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        yield bound.getsockname()[1]
        thread.join(PATIENCE_S)
