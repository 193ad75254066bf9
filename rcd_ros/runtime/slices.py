"""Long work is written as generators, which yield wherever their caller may stop or pause."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from time import perf_counter
from typing import TypeVar

Result = TypeVar("Result")
Sliced = Generator[None, None, Result]

SPAN = 25_000  # Nodes or edges in one slice of a plain pass: about a millisecond.
_SLICE_SECONDS = 0.001
_ENDED = object()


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
    while not (ended := _run_for(work, 0.0)):
        before = stamp()
        yield
        if stamp() != before:
            return finish(make())
    return ended[0]


def in_thread(work: Sliced[Result]) -> Sliced[Result]:
    """For work on a copy, whose slices are too long: wait for each of them in short ones.

    The thread ends the slice that it has begun, and begins no other until it is asked.
    """
    pool = ThreadPoolExecutor(1)
    while True:
        running = pool.submit(_run_for, work, _SLICE_SECONDS)
        while not wait([running], _SLICE_SECONDS).done:
            yield
        if ended := running.result():
            return ended[0]
        yield


def _run_for(work: Sliced[Result], seconds: float) -> list[Result]:
    """One slice, or as many as fill the time. The list holds the result, if the work has ended."""
    deadline = perf_counter() + seconds
    try:
        next(work)
        while perf_counter() < deadline:
            next(work)
    except StopIteration as end:
        return [end.value]
    return []


def spans(count: int, size: int = SPAN) -> Iterable[tuple[int, int]]:
    """`range(count)` in pieces, for a pass that yields after each."""
    if count <= size:  # At a tenth of the price.
        return ((0, count),) if count else ()
    return ((first, min(first + size, count)) for first in range(0, count, size))
