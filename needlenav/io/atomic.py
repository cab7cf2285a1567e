"""Writing that either finishes or leaves the old file as it was."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from needlenav.errors import Refusal
from needlenav.io.text import FilePath


@contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """A temporary path with the same extension, which replaces `path` if the block succeeds."""
    target = Path(path).resolve()
    partial = target.with_name(f".partial-{os.urandom(4).hex()}{target.suffix}")
    try:
        if target.exists() and not target.is_file():
            raise Refusal(f"Cannot write {path}: it is not a plain file. Choose another name.")
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise Refusal(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    with atomic_path(path) as partial, partial.open("wb") as file:
        yield file
