"""When the position job may run. Each method is one rule.

A job's cost grows with the graph, so the rules measure their pauses in the CPU time of the last
job. That bounds the share of a core at any size. All times are seconds of the steady clock.
"""

from __future__ import annotations

import time
from typing import Any

from rcd_ros.ros.background import PAUSE_AFTER_FAILURE, Background

_PERIOD_WITHOUT_RATE_LIMIT = 0.1  # Between jobs, where `publish_rate` is 0.
_PERIOD_TOLERANCE = 0.9  # With a full period, jitter would make jobs skip every other estimate.

# A chore is work that nobody waits for. More of it keeps positions and warnings fresher, and less
# keeps an unheard node cheap.
_CHORE_MIN_PAUSE = 1.0
_CHORE_PAUSE_PER_CPU_SECOND = 50.0

# Once the estimate stands still, its positions are solved sooner, for a subscriber that comes late.
# Shorter times would take the gap between two keyframes for the end of the input.
_STILL_MIN_SECONDS = 0.3
_STILL_SECONDS_PER_CPU_SECOND = 5.0

# Settled poses wait for the rotations to converge, but a stream without pauses may never let them.
# A longer wait spares solves that are soon outdated, and leaves a closure unused for longer.
_LONGEST_WAIT_FOR_CONVERGENCE = 1.0


class PositionPacing:
    """For the solver thread. It reads the end and the cost of the last job from `jobs`."""

    def __init__(self, jobs: Background[Any]) -> None:
        self._jobs = jobs
        self._job_started_at = 0.0
        self._topics_served_at = 0.0
        self._revision = 0
        self._revised_at = 0.0
        self._unconverged_since: float | None = None

    def note_revision(self, revision: int) -> None:
        if revision != self._revision:
            self._revision = revision
            self._revised_at = time.monotonic()

    def note_convergence(self, converged: bool) -> None:
        if converged:
            self._unconverged_since = None
        elif self._unconverged_since is None:
            self._unconverged_since = time.monotonic()

    def note_job_started(self) -> None:
        self._job_started_at = time.monotonic()

    def note_topics_served(self) -> None:
        self._topics_served_at = time.monotonic()

    def allows_job(self, publish_rate: float) -> bool:
        """The limit for every job, whoever waits for it."""
        if self._jobs.busy:
            return False
        return _keeps_to_rate(self._job_started_at, publish_rate) and self._has_rested()

    def allows_topics(self, publish_rate: float) -> bool:
        """Jobs for the odometry may come more often than the topics are to go out."""
        return _keeps_to_rate(self._topics_served_at, publish_rate)

    def may_settle(self) -> bool:
        """Whether the rotations have converged, or have been waited for long enough."""
        since = self._unconverged_since
        return since is None or time.monotonic() >= since + _LONGEST_WAIT_FOR_CONVERGENCE

    def unheard_solve_is_due(self) -> bool:
        """Whether to solve for positions that no subscriber waits for."""
        jobs = self._jobs
        return self._estimate_stands_still() or _chore_is_due(jobs.finished_at, jobs.cpu_seconds)

    def unheard_refinement_is_due(self, last_at: float, last_cpu_seconds: float) -> bool:
        """Whether to refine for the diagnostics alone, however many jobs have run since."""
        return self._estimate_stands_still() or _chore_is_due(last_at, last_cpu_seconds)

    def inspection_is_due(self, last_at: float, last_cpu_seconds: float) -> bool:
        """An inspection is a chore, and pays for the job that carries it too."""
        return _chore_is_due(last_at, last_cpu_seconds + self._jobs.cpu_seconds)

    def _has_rested(self) -> bool:
        """A pause as long as the last job keeps the jobs to half of a core."""
        pause = PAUSE_AFTER_FAILURE if self._jobs.failed else self._jobs.cpu_seconds
        return time.monotonic() >= self._jobs.finished_at + pause

    def _estimate_stands_still(self) -> bool:
        needed = max(_STILL_MIN_SECONDS, _STILL_SECONDS_PER_CPU_SECOND * self._jobs.cpu_seconds)
        return time.monotonic() - self._revised_at >= needed


def _keeps_to_rate(last_at: float, publish_rate: float) -> bool:
    period = 1.0 / publish_rate if publish_rate else _PERIOD_WITHOUT_RATE_LIMIT
    return time.monotonic() >= last_at + _PERIOD_TOLERANCE * period


def _chore_is_due(last_at: float, cpu_seconds: float) -> bool:
    pause = max(_CHORE_MIN_PAUSE, _CHORE_PAUSE_PER_CPU_SECOND * cpu_seconds)
    return time.monotonic() >= last_at + pause
