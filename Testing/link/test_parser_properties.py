import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from needlenav import Refusal
from needlenav.link.decoding import decode
from needlenav.link.joining import Joiner
from needlenav.link.wire import Message, Splitter, pack
from Testing.link.peers import image, pieces, placed, raw, tracking_data, transform

METADATA = {"AToBTransform": " ".join(map(str, placed(1).ravel())), "TransformStatus": "OK"}
SAMPLES = [
    transform("AToB", 1),
    transform("AToB", 2, metadata=METADATA),
    image(3, np.ones((2, 3), np.int16), metadata=METADATA, placement=placed(1)),
    image(4, np.ones((2, 3, 3), np.uint8)),
    tracking_data(5, {"AToB": placed(1), "CToB": placed(2)}, {"AToBIndex": "0"}),
    raw("POSITION", "AToB", 6, np.array([1, 2, 3, 0, 0, 0, 1], ">f4").tobytes()),
    raw("STRING", "Depth", 7, b"\0\3\0\00255"),
]
KINDS = ["TRANSFORM", "POSITION", "TDATA", "QTDATA", "STRING", "IMAGE"]
words = st.text(st.characters(categories=["L", "N", "P"]), min_size=1, max_size=40)


def assert_sound_or_refused(data):
    joiner, frames = Joiner(), []
    try:
        for message in Splitter().feed(data):
            if isinstance(message, Message) and (part := decode(message)):
                frames += joiner.add(part)
    except Refusal as refusal:
        assert str(refusal).endswith(".")
    for frame in frames + joiner.flush():
        assert frame.image is None or (frame.image.ndim in (2, 3) and frame.image.size)
        for pose in frame.poses.values():
            assert pose.matrix.shape == (4, 4)
            assert np.isfinite(pose.matrix).all()


@given(st.lists(st.sampled_from(SAMPLES), max_size=12), st.integers(0, 1000), st.integers(2, 300))
def test_where_the_stream_is_cut_makes_no_difference(samples, seed, longest):
    data, splitter = b"".join(samples), Splitter()
    cut = [message for piece in pieces(data, seed, longest) for message in splitter.feed(piece)]
    assert cut == list(Splitter().feed(data))
    assert len(cut) == len(samples)


@given(words, st.floats(0, 2**32 - 1), st.binary(), st.dictionaries(words, words, max_size=4))
def test_a_message_survives_the_round_trip(name, time, content, metadata):
    (back,) = Splitter().feed(pack(Message("STRING", name, time, content, metadata)))
    assert (back.name, back.content, back.metadata) == (name, content, metadata)
    assert abs(back.time - time) < 1e-6


@settings(max_examples=400)
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.integers(0, 255)), max_size=6),
)
def test_a_damaged_message_is_read_or_refused(sample, changes):
    data = bytearray(sample)
    for place, byte in changes:
        data[int(place * len(data))] = byte
    # Without a checksum, the damage reaches the readers.
    data[50:58] = bytes(8)
    assert_sound_or_refused(bytes(data))


@settings(max_examples=200)
@given(st.sampled_from(KINDS), st.sampled_from([12, 24, 28, 48, 50, 70, 73, 148]), st.data())
def test_any_content_is_read_or_refused(kind, size, data):
    content = data.draw(st.binary(min_size=size, max_size=size))
    assert_sound_or_refused(pack(Message(kind, "AToB", 1.0, content)))


@given(st.binary(max_size=300))
def test_any_bytes_are_read_or_refused(data):
    assert_sound_or_refused(data)
