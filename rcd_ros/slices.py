"""Long work is written as generators, which yield wherever their caller may stop or pause."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import TypeVar

Result = TypeVar("Result")
Sliced = Generator[None, None, Result]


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
