"""What a command prints: its result on standard output, its progress on standard error."""

import json
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from needlenav.progress import Progress

Result = Mapping[str, Any]
_LONGEST_LIST_SHOWN = 12


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def as_json(result: Result) -> str:
    return json.dumps(_plain(result))


def _word(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_word, value)) or "none"
    return f"{value:.6g}" if isinstance(value, float) else "none" if value is None else str(value)


def _lines(result: Result, indent: str) -> Iterator[str]:
    for key, value in result.items():
        if isinstance(value, dict) and value:
            yield f"{indent}{key}:"
            yield from _lines(value, indent + "  ")
        elif isinstance(value, list) and len(value) > _LONGEST_LIST_SHOWN:
            yield f"{indent}{key}: {len(value)} values (see --json)"
        elif isinstance(value, list) and value and isinstance(value[0], list):
            yield f"{indent}{key}:"
            yield from (indent + "".join(f"{_word(x):>13}" for x in row) for row in value)
        else:
            yield f"{indent}{key}: {_word(None if value == {} else value)}"


def as_text(result: Result) -> str:
    return "\n".join(_lines(_plain(result), ""))


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """A bar that appears only if the work lasts, and redraws rarely when sent to a log."""
    from tqdm import tqdm

    interactive = sys.stderr.isatty()
    with tqdm(
        total=1.0,
        desc=label,
        delay=0.5 if interactive else 2.0,
        mininterval=0.1 if interactive else 2.0,
        leave=False,
        bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    ) as bar:

        def advance(fraction: float) -> None:
            bar.update(max(0.0, min(fraction, 1.0) - bar.n))

        yield advance
