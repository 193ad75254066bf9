"""Certification and escape from local minima, in the background, at a bounded share of a core.

A job works on a copy of the estimate, and the engine merges what it finds. The job pauses between
its slices for as long as it takes to stay within the parameter `certify_share`.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from rcd_ros.online.engine import Engine
from rcd_ros.online.jobs import Certification
from rcd_ros.ros.background import PAUSE_AFTER_FAILURE, Background, Cancelled
from rcd_ros.ros.health import Health

# Seconds to wait for convergence before a job starts without it, as a stream without pauses needs.
_LONGEST_WAIT_FOR_CONVERGENCE = 1.0
# Seconds between jobs. A proof comes sooner with less, but each job costs the solver thread a copy.
_MIN_PAUSE = 0.1
_LONGEST_SLEEP = 0.2  # seconds, so that a change of the share takes effect soon


class Throttle:
    """Keeps the CPU time of a series of jobs within a share of the time that passes.

    CPU time that is used adds to a debt, and each second that passes pays off `share` seconds.
    """

    def __init__(self, share: Callable[[], float]) -> None:
        self._share = share
        self._debt = 0.0  # CPU seconds
        self._paid_until = time.monotonic()

    def charge(self, cpu_seconds: float) -> None:
        self._debt += cpu_seconds

    def seconds_to_sleep(self) -> float:
        """How long to sleep before asking again; 0 if work may go on."""
        now = time.monotonic()
        share = self._share()
        self._debt = max(0.0, self._debt - (now - self._paid_until) * share)
        self._paid_until = now
        if share == 0.0:  # Certification is turned off.
            return _LONGEST_SLEEP
        return min(self._debt / share, _LONGEST_SLEEP)


class Certifier:
    """The solver thread calls `merge` before each update, and `start_if_due` after it."""

    def __init__(self, share: Callable[[], float], health: Health, wake: Callable[[], None]):
        self.background: Background[tuple[Engine, Certification]] = Background(
            "certification", health, wake
        )
        self._throttle = Throttle(share)
        self._cancelled = threading.Event()
        self._converged_at = time.monotonic()

    def merge(self, engine: Engine) -> bool:
        """Hand `engine` a finished job, if there is one. True if that changed anything."""
        result = self.background.take()
        if result is None:
            return False
        origin, job = result
        return origin is engine and engine.merge(job)  # A reset replaces the engine.

    def start_if_due(self, engine: Engine, status: str) -> None:
        now = time.monotonic()
        if status != "in_progress":
            self._converged_at = now
        elif now < self._converged_at + _LONGEST_WAIT_FOR_CONVERGENCE:
            return
        if not self._has_rested(now):
            return
        job = engine.certification()
        if job is not None:
            self._cancelled.clear()
            self.background.start(lambda: self._run(engine, job))

    def cancel(self) -> None:
        """End the running job at its next pause. Any thread may call this."""
        self._cancelled.set()

    def _has_rested(self, now: float) -> bool:
        pause = PAUSE_AFTER_FAILURE if self.background.failed else _MIN_PAUSE
        if self.background.busy or now < self.background.finished_at + pause:
            return False
        return self._throttle.seconds_to_sleep() == 0.0

    def _run(self, engine: Engine, job: Certification) -> tuple[Engine, Certification]:
        """In the job's own thread."""
        charged_until = time.thread_time()

        def charge() -> None:
            nonlocal charged_until
            now = time.thread_time()
            self._throttle.charge(now - charged_until)
            charged_until = now

        def pause() -> None:
            charge()
            while not self._cancelled.is_set():
                seconds = self._throttle.seconds_to_sleep()
                if seconds == 0.0:
                    return
                self._cancelled.wait(seconds)
            raise Cancelled

        job.run(pause)
        charge()  # The next job waits for this debt; the result does not.
        return engine, job
