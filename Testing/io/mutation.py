"""Damage of the kinds that editors, disks and transfers do."""

from hypothesis import strategies as st

_SCRAPS = [
    b"",
    b"\n",
    b"\x00",
    b"\xff",
    b"-",
    b"nan",
    b"1e999",
    b"9" * 30,
    b",",
    b'"',
    b"=",
    b" ",
    b"<",
]


@st.composite
def mutations(draw, data):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        length = draw(st.sampled_from([0, 1, 1, 3, 40, len(data)]))
        data = (
            data[:start]
            + draw(st.sampled_from(_SCRAPS) | st.binary(max_size=3))
            + data[start + length :]
        )
    return data
