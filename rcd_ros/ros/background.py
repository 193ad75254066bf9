"""Work that neither intake nor updates may wait for.

A job runs at low priority in a thread of its own, on a copy of what it needs. When it ends it wakes
the solver thread, which takes the result. So a job never touches the engine, and no lock is needed.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from rcd_ros.ros.health import Health
from rcd_ros.runtime.process import lower_thread_priority, return_free_memory

Result = TypeVar("Result")

# Seconds before a job that failed is tried again. It may well fail again, at the same cost.
PAUSE_AFTER_FAILURE = 5.0


class Cancelled(Exception):
    """Raised inside a job whose result nobody wants any more."""


class Background(Generic[Result]):
    """Runs one job at a time in a thread of its own. Only the solver thread calls this."""

    def __init__(self, name: str, health: Health, wake: Callable[[], None]) -> None:
        """`name` stands in error messages. `wake` is called at the end of each job."""
        # These three describe the last job.
        self.finished_at = 0.0  # time.monotonic()
        self.cpu_seconds = 0.0
        self.failed = False
        self._name = name
        self._health = health
        self._wake = wake
        self._running = False
        self._result: Result | None = None

    @property
    def busy(self) -> bool:
        """Whether a job runs, or its result waits to be taken."""
        return self._running or self._result is not None

    @property
    def running(self) -> bool:
        return self._running

    def start(self, job: Callable[[], Result]) -> None:
        self._running = True
        threading.Thread(target=self._run, args=(job,), name=self._name, daemon=True).start()

    def take(self) -> Result | None:
        """The result of a finished job, once."""
        if self._running:
            return None
        result = self._result
        self._result = None
        return result

    def _run(self, job: Callable[[], Result]) -> None:
        lower_thread_priority()
        try:
            self._result = job()
            self.failed = False
            self._health.clear(self._name)
        except Cancelled:
            pass
        except Exception as error:
            self.failed = True
            self._health.failure(self._name, error, "orientations are still updated")
        del job  # With it goes its copy of the graph.
        return_free_memory()
        self.finished_at = time.monotonic()
        self.cpu_seconds = time.thread_time()  # The thread has done nothing else.
        self._running = False
        self._wake()
