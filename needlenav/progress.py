"""How long work reports its progress without knowing who shows it."""

from collections.abc import Callable, Generator, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

Progress = Callable[[float], None]
"""Takes the finished fraction, 0 to 1. It may raise `Cancelled`."""


def silent(fraction: float) -> None:
    """The progress callback of a caller that shows none."""


def counted(items: Iterable[T], total: int, progress: Progress) -> Iterator[T]:
    """Yield the items, reporting after each."""
    for done, item in enumerate(items, 1):
        yield item
        progress(done / total)


def part(progress: Progress, start: float, stop: float) -> Progress:
    """A callback for one stage, which fills the span from start to stop."""
    return lambda fraction: progress(start + fraction * (stop - start))


def finish(steps: Generator[None, None, T]) -> T:
    """Run work that was cut into steps, for a caller that has no need to pause between them."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value
