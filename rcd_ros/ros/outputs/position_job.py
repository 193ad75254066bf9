"""All that needs positions or residuals, made in the background so that orientations never wait.

One job works on a copy of the estimate, in up to three steps:

1. Solve for the positions that fit the rotations.
2. Publish the topics that need them (pose_topics.py).
3. Inspect the residuals for false loop closures, where `robust` is off.

The solver thread then hands the positions to the engine. position_pacing.py says when jobs run.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.ros.background import Background
from rcd_ros.ros.health import Health
from rcd_ros.ros.latched import LatchedTopic
from rcd_ros.ros.outputs.pose_topics import MessageBuilder, PoseTopics
from rcd_ros.ros.outputs.position_pacing import PositionPacing
from rcd_ros.ros.parameters import Parameters
from rcd_ros.solver.poses.estimate import PoseEstimate

_MOST_SUSPECTS_NAMED = 3


class _Origin(NamedTuple):
    """Which estimate a job works on. A reset replaces the engine, so a version alone is unclear."""

    engine: PoseEngine
    version: tuple


class _PositionTask(NamedTuple):
    """All that one job needs, gathered in the solver thread."""

    origin: _Origin
    estimate: PoseEstimate  # A copy.
    needs_solve: bool
    needs_inspection: bool
    builders: dict[LatchedTopic, MessageBuilder]
    revision: int
    stamp_ns: int


class PositionJob:
    """The solver thread calls the public methods. `_run` is the job's own thread."""

    def __init__(
        self,
        topics: PoseTopics,
        parameters: Parameters,
        health: Health,
        wake: Callable[[], None],
    ) -> None:
        self.background: Background[tuple[_Origin, PoseEstimate]] = Background(
            "position recovery", health, wake
        )
        self._topics = topics
        self._parameters = parameters
        self._health = health
        self._pacing = PositionPacing(self.background)
        self._inspected: _Origin | None = None
        self._inspected_at = 0.0  # time.monotonic()
        self._inspection_cpu_seconds = 0.0

    def merge(self, engine: PoseEngine) -> bool:
        """Hand `engine` the positions of a finished job. True if it lacked them."""
        result = self.background.take()
        if result is None:
            return False
        origin, estimate = result
        if origin.engine is not engine or engine.positions_solved:
            return False
        engine.adopt_positions(estimate, origin.version)
        return True

    def start_if_due(
        self, engine: PoseEngine, revision: int, stamp_ns: int, poses_are_heard: bool
    ) -> None:
        """Start a job for the estimate just published, if there is work and the pacing allows it.

        `poses_are_heard` says that a topic of the solver thread, which carries the engine's own
        positions, has a subscriber.
        """
        self._pacing.note_revision(revision)
        if not self._pacing.allows_job(self._parameters.current.publish_rate):
            return
        builders = self._topics.wanted(revision, engine.graph.store)
        needs_inspection = self._inspection_is_due(engine)
        needs_solve = not engine.positions_solved
        solve_is_due = needs_solve and (poses_are_heard or self._pacing.unheard_solve_is_due())
        if not (builders or needs_inspection or solve_is_due):
            return
        estimate = engine.pose_estimate()
        origin = _Origin(engine, engine.version)
        if needs_inspection:
            self._inspected = origin
        task = _PositionTask(
            origin, estimate, needs_solve, needs_inspection, builders, revision, stamp_ns
        )
        self._pacing.note_job_started()
        self.background.start(partial(self._run, task))

    def _inspection_is_due(self, engine: PoseEngine) -> bool:
        """Each converged estimate is inspected at most once."""
        return (
            not engine.settings.robust
            and self._inspected != _Origin(engine, engine.version)
            and engine.report().status != "in_progress"
            and self._pacing.inspection_is_due(self._inspected_at, self._inspection_cpu_seconds)
        )

    def _run(self, task: _PositionTask) -> tuple[_Origin, PoseEstimate]:
        estimate = task.estimate
        if task.needs_solve:
            estimate = PoseEstimate.solved(estimate.solution)
        frame_id = self._parameters.current.frame_id
        for topic, build in task.builders.items():
            topic.publish(task.revision, build(task.stamp_ns, frame_id, estimate))
        if task.needs_inspection:
            self._inspect(task.estimate)
        return task.origin, estimate

    def _inspect(self, estimate: PoseEstimate) -> None:
        """Warn for as long as the residuals point to false loop closures."""
        began = time.thread_time()
        suspects = estimate.solution.suspects
        self._inspection_cpu_seconds = time.thread_time() - began
        self._inspected_at = time.monotonic()
        if not len(suspects):
            self._health.clear("suspects")
            return
        snapshot = estimate.solution.snapshot
        worst = snapshot.pairs[snapshot.edge_of_number[suspects[:_MOST_SUSPECTS_NAMED]]]
        names = ", ".join(f"{snapshot.ids[i]!r} -> {snapshot.ids[j]!r}" for i, j in worst)
        self._health.condition(
            "suspects",
            f"residuals point to false loop closures, worst {names}; "
            "set the parameter robust to leave such edges out",
        )
