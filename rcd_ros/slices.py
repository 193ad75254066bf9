"""Long work is written as generators, which yield wherever their caller may stop or pause."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

Result = TypeVar("Result")
Sliced = Generator[None, None, Result]

SPAN = 25_000  # Nodes or edges in one slice of a plain pass: about a millisecond.


def finish(work: Sliced[Result], pause: Callable[[], object] | None = None) -> Result:
    """Run `work` to its end, calling `pause` between slices."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: Result = end.value
            return result
        if pause is not None:
            pause()


def spans(count: int, size: int = SPAN) -> Iterable[tuple[int, int]]:
    """`range(count)` in pieces, for a pass that yields after each."""
    if count <= size:  # At a tenth of the price.
        return ((0, count),) if count else ()
    return ((first, min(first + size, count)) for first in range(0, count, size))
