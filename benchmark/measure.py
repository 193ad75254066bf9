"""Time and peak memory of one job, in a process of its own so that it can be cut short."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import multiprocessing
import signal
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MAX_REPEATS = 15
LONG = 0.5  # seconds


class Unfinished(Exception):
    """A job that failed or ran out of time. The message says which."""


@dataclass(frozen=True)
class Measured:
    seconds: float  # the median over `runs`
    runs: int
    megabytes: float  # peak resident memory above what the process held before the call
    outcome: dict[str, Any]  # what `judge` made of the answer

    def row(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "runs": self.runs, "MB": self.megabytes, **self.outcome}


def measure(
    job: Callable[[], Any], judge: Callable[[Any], dict[str, Any]], patience: float, limit: float
) -> Measured:
    """Time `job()` alone, repeating it for about `patience` seconds; `judge` is not timed.

    The first call only warms up, unless it is so long that warming up is a negligible part of it
    and repeats would far outlast `patience`: then it is the one run. It may take `limit` seconds.
    """
    return in_child(_repeat, job, judge, patience, limit)


def _repeat(job: Callable, judge: Callable, patience: float, limit: float) -> Measured:
    signal.setitimer(signal.ITIMER_REAL, limit)  # Its default action also ends compiled code.
    answer, seconds, megabytes = watched(job)
    signal.setitimer(signal.ITIMER_REAL, 0)
    times = [seconds]
    if seconds < max(LONG, 4 * patience):
        if seconds < LONG:  # In a small job, the pages of code that a first call loads would show.
            del answer
            answer, _, megabytes = watched(job)
        times = []
        while len(times) < 3 or (len(times) < MAX_REPEATS and sum(times) < patience):
            start = time.perf_counter()
            job()
            times.append(time.perf_counter() - start)
    return Measured(statistics.median(times), len(times), megabytes, judge(answer))


def watched(job: Callable[[], Any]) -> tuple[Any, float, float]:
    """One call's answer, seconds, and growth of peak resident memory in MB."""
    before = trimmed_megabytes()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak to the present.
    start = time.perf_counter()
    answer = job()
    seconds = time.perf_counter() - start
    return answer, seconds, resident_megabytes(peak=True) - before


def trimmed_megabytes() -> float:
    """Resident memory without freed pages, which would be reused without showing."""
    gc.collect()
    with contextlib.suppress(AttributeError):  # Only glibc has it.
        ctypes.CDLL(None).malloc_trim(0)
    return resident_megabytes()


def resident_megabytes(pid: int | str = "self", peak: bool = False) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:" if peak else "VmRSS:")[1].split()[0]) * 1024 / 1e6


def in_child(function: Callable, *arguments: Any, fresh: bool = False) -> Any:
    """Call `function` in a fork of this process, or in a `fresh` interpreter."""
    context = multiprocessing.get_context("spawn" if fresh else "fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_answer, args=(sender, function, arguments))
    child.start()
    sender.close()
    try:
        succeeded, value = receiver.recv()
    except EOFError:
        child.join()
        timed_out = child.exitcode == -signal.SIGALRM
        raise Unfinished("out of time" if timed_out else f"died ({child.exitcode})") from None
    child.join()
    if not succeeded:
        raise Unfinished(value)
    return value


def _answer(sender: Any, function: Callable, arguments: tuple) -> None:
    gc.freeze()  # Collections would otherwise walk the parent's objects inside someone's timer.
    try:
        sender.send((True, function(*arguments)))
    except Exception as error:
        sender.send((False, f"{type(error).__name__}: {error}"))
