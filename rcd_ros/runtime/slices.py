"""Long work is written as generators, which yield wherever their caller may stop or pause.

A *slice* is the work between two yields, about a millisecond. `Sliced[T]` is such a generator
with a result of type T. Run it with `finish` or `advance`, or inside another with `yield from`.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from time import perf_counter
from typing import Generic, TypeVar

Result = TypeVar("Result")
Sliced = Generator[None, None, Result]

SPAN = 25_000  # Nodes or edges in one slice of a plain pass: about a millisecond.
_SLICE_SECONDS = 0.001  # For `in_thread`. A shorter wait stops sooner, and switches threads more.
_ENDED = object()


@dataclass
class _Finished(Generic[Result]):
    """The result of work that has ended, which may itself be None."""

    result: Result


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


def advance(work: Sliced[object]) -> bool:
    """Run one slice of `work`. True if more is left."""
    return next(work, _ENDED) is not _ENDED


def restarted(make: Callable[[], Sliced[Result]], stamp: Callable[[], object]) -> Sliced[Result]:
    """`make()`, for work that is spoilt if `stamp()` changes between two of its slices.

    It is then done again in one piece, so that it ends however often that happens.
    """
    work = make()
    while True:
        finished = _run_for(work, 0.0)
        if finished is not None:
            return finished.result
        before = stamp()
        yield
        if stamp() != before:
            return finish(make())


def in_thread(work: Sliced[Result]) -> Sliced[Result]:
    """For work on a copy, whose slices are too long: wait for each of them in short ones.

    The thread ends the slice that it has begun, and begins no other until it is asked.
    """
    pool = ThreadPoolExecutor(1)
    while True:
        running = pool.submit(_run_for, work, _SLICE_SECONDS)
        while not wait([running], _SLICE_SECONDS).done:
            yield
        finished = running.result()
        if finished is not None:
            return finished.result
        yield


def _run_for(work: Sliced[Result], seconds: float) -> _Finished[Result] | None:
    """One slice, or as many as fill the time. None if more is left."""
    deadline = perf_counter() + seconds
    try:
        next(work)
        while perf_counter() < deadline:
            next(work)
    except StopIteration as end:
        return _Finished(end.value)
    return None


def spans(count: int, size: int = SPAN) -> Iterable[tuple[int, int]]:
    """`range(count)` in pieces `range(first, last)`, for a pass that yields after each."""
    if count <= size:  # The usual case online. A tuple takes a tenth of a generator's time.
        return ((0, count),) if count else ()
    return ((first, min(first + size, count)) for first in range(0, count, size))
