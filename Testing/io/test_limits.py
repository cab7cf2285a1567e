"""Oversized files are refused by a process that could not afford to load them."""

import subprocess
import sys
import zlib
from pathlib import Path

import pytest

from needlenav.io import limits

resource = pytest.importorskip("resource", reason="caps on memory and time need POSIX")

META = "ElementType = MET_UCHAR\nCompressedData = True\nDimSize = {}\nElementDataFile = LOCAL\n"
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))


def cap():
    resource.setrlimit(resource.RLIMIT_AS, (700 * limits.MIB,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


def bomb(file):
    packer = zlib.compressobj()
    start = packer.compress(bytes(limits.MIB)) + packer.flush(zlib.Z_FULL_FLUSH)
    block = packer.compress(bytes(limits.MIB)) + packer.flush(zlib.Z_FULL_FLUSH)
    file.write(META.format("100 100 1").encode() + start + block * 2000)


def endless_header(file):
    for offset in range(0, limits.SEQUENCE_HEADER_BYTES + 9 * limits.MIB, limits.MIB // 2):
        file.seek(offset)
        file.write(b"Key = value\n")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mha", META.format("90000 90000 1"), "for one image, past the limit"),
        ("a.mha", META.format("4000 4000 900000"), "for its images, past the limit"),
        ("a.mha", META.format("0 0 4000000000"), "frames, past the limit"),
        ("a.mha", bomb, "more pixels than its header declares"),
        ("a.mha", endless_header, "is past the limit"),
        ("a.csv", lambda file: file.truncate(limits.TABLE_BYTES + 1), "past the limit"),
        ("a.xml", f'<!DOCTYPE a [<!ENTITY e0 "x">{LAUGHS}]><a>&e10;</a>', "entities"),
    ],
    ids=["image", "images", "frames", "bomb", "header", "table", "entities"],
)
def test_a_file_past_a_limit_is_refused_at_once(tmp_path, name, content, cause):
    path = tmp_path / name
    with path.open("wb") as file:
        content(file) if callable(content) else file.write(content.encode())
    words = ["pivot", "none.csv", "--config", path] if name.endswith("xml") else ["info", path]
    done = subprocess.run(
        [sys.executable, "-m", "needlenav", *words],
        cwd=Path(__file__).parents[2],
        preexec_fn=cap,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2, done.stderr
    assert cause in done.stderr
