"""Certification and escape from local minima, in the background, at a bounded share of a core."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from rcd_ros.online.engine import Engine
from rcd_ros.online.jobs import Certification
from rcd_ros.ros.background import Background, Cancelled
from rcd_ros.ros.health import Health

_PATIENCE = 1.0  # seconds to wait for convergence, which a stream without pauses never allows
_LEAST_GAP = 0.1  # seconds between jobs: each costs the solver thread a copy of the graph
_GAP_AFTER_FAILURE = 5.0
_NAP = 0.2  # seconds, so that a change of the share takes effect soon


class Throttle:
    """Keeps the CPU time of a series of jobs within a share of the time that passes."""

    def __init__(self, share: Callable[[], float]) -> None:
        self._share = share
        self._debt = 0.0  # CPU seconds used and not yet earned
        self._earned_until = time.monotonic()

    def charge(self, cpu_seconds: float) -> None:
        self._debt += cpu_seconds

    def wait_needed(self) -> float:
        now, share = time.monotonic(), self._share()
        self._debt = max(0.0, self._debt - (now - self._earned_until) * share)
        self._earned_until = now
        return self._debt / share if share else float("inf")


class Certifier:
    """The solver thread calls `tend` after each update."""

    def __init__(self, share: Callable[[], float], health: Health, wake: Callable[[], None]):
        self.background: Background[tuple[Engine, Certification]] = Background(
            "certification", health, wake
        )
        self._throttle = Throttle(share)
        self._cancel = threading.Event()
        self._converged_at = time.monotonic()

    def merge(self, engine: Engine) -> bool:
        """Hand `engine` a finished job, if there is one. True if that changed anything."""
        owner, job = self.background.take() or (None, None)
        return job is not None and owner is engine and engine.merge(job)

    def tend(self, engine: Engine, status: str) -> None:
        """Start a job, if one is due."""
        now = time.monotonic()
        if status != "in_progress":
            self._converged_at = now
        elif now < self._converged_at + _PATIENCE:
            return
        gap = _GAP_AFTER_FAILURE if self.background.failed else _LEAST_GAP
        if self.background.busy or now < self.background.finished_at + gap:
            return
        if self._throttle.wait_needed() == 0.0 and (job := engine.certification()) is not None:
            self._cancel.clear()
            self.background.start(lambda: self._run(engine, job))

    def cancel(self) -> None:
        self._cancel.set()

    def _run(self, engine: Engine, job: Certification) -> tuple[Engine, Certification]:
        charged = time.thread_time()

        def charge() -> None:
            nonlocal charged
            before, charged = charged, time.thread_time()
            self._throttle.charge(charged - before)

        def pause() -> None:
            charge()
            while not self._cancel.is_set() and (seconds := self._throttle.wait_needed()):
                self._cancel.wait(min(seconds, _NAP))
            if self._cancel.is_set():
                raise Cancelled

        job.run(pause)
        charge()  # The next job waits for this; the result does not.
        return engine, job
