"""Work that neither intake nor updates may wait for."""

from __future__ import annotations

import ctypes
import os
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from rcd_ros.ros.health import Health

Result = TypeVar("Result")
_NICENESS = 10  # Where cores are few, the solver thread and the middleware go first.


class Cancelled(Exception):
    """Raised inside a job whose result nobody wants any more."""


def report_failure(health: Health, what: str, error: Exception, outcome: str) -> None:
    health.logger.error("".join(traceback.format_exception(error)).rstrip())
    text = f"{what} failed ({type(error).__name__}: {error}); {outcome}"
    health.condition(what, text, is_error=True)


def give_way() -> None:
    """Lower the priority of this thread, for good."""
    with suppress(OSError):
        os.nice(_NICENESS)


def return_free_memory() -> None:
    """glibc would keep a job's scratch, which is several times the graph, for that thread alone."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


class Background(Generic[Result]):
    """Runs one job at a time in a thread of its own. Only the solver thread calls this."""

    def __init__(self, what: str, health: Health, wake: Callable[[], None]) -> None:
        self.finished_at = 0.0  # time.monotonic()
        self.cpu_seconds = 0.0  # of the last job
        self.failed = False
        self._what = what
        self._health = health
        self._wake = wake
        self._running = False
        self._result: Result | None = None

    @property
    def busy(self) -> bool:
        """Also true while a result waits to be taken."""
        return self._running or self._result is not None

    @property
    def running(self) -> bool:
        return self._running

    def start(self, job: Callable[[], Result]) -> None:
        self._running = True
        threading.Thread(target=self._run, args=(job,), name=self._what, daemon=True).start()

    def take(self) -> Result | None:
        if self._running:
            return None
        result, self._result = self._result, None
        return result

    def _run(self, job: Callable[[], Result]) -> None:
        give_way()
        try:
            self._result = job()
            self.failed = False
            self._health.clear(self._what)
        except Cancelled:
            pass
        except Exception as error:
            self.failed = True
            report_failure(self._health, self._what, error, "orientations are still updated")
        del job  # With it goes its copy of the graph.
        return_free_memory()
        self.finished_at, self.cpu_seconds = time.monotonic(), time.thread_time()
        self._running = False
        self._wake()
