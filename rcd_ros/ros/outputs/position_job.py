"""All that needs positions or residuals, made in the background so that orientations never wait.

One job works on a copy of the estimate, in up to four steps:

1. Solve for the positions that fit the rotations.
2. With `refine_poses`, go on to the optimum of whole poses.
3. Publish the topics that need positions (pose_topics.py).
4. Inspect the residuals for false loop closures and wrong priors (inspection.py).

The solver thread then hands the engine the positions of step 1, and as its settled poses those of
step 2 or else of step 1. So each topic shows one of the two estimates, and never the other.
position_pacing.py says when jobs run.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.online.settled_poses import SolvedPoses
from rcd_ros.ros.background import Background
from rcd_ros.ros.health import Health
from rcd_ros.ros.latched import LatchedTopic
from rcd_ros.ros.outputs.inspection import Inspection, PriorResiduals, inspect
from rcd_ros.ros.outputs.pose_topics import MessageBuilder, PoseTopics
from rcd_ros.ros.outputs.position_pacing import PositionPacing
from rcd_ros.ros.parameters import Parameters
from rcd_ros.solver.poses.estimate import PoseEstimate
from rcd_ros.solver.solution import IN_PROGRESS

_NO_RATE_LIMIT = 0.0


class _Origin(NamedTuple):
    """Which estimate a job works on. A reset replaces the engine, so a version alone is unclear."""

    engine: PoseEngine
    version: tuple


class _PositionTask(NamedTuple):
    """All that one job needs, gathered in the solver thread."""

    origin: _Origin
    estimate: PoseEstimate  # A copy.
    needs_solve: bool
    needs_settling: bool
    needs_inspection: bool
    builders: dict[LatchedTopic, MessageBuilder]
    revision: int
    stamp_ns: int


class _PositionResult(NamedTuple):
    origin: _Origin
    linear: PoseEstimate  # Its positions fit the rotations of rotation averaging.
    settled: SolvedPoses | None
    warnings: tuple[str, ...] | None  # Of the poses that are shown, if the job has solved those.
    inspection: Inspection | None


class PositionJob:
    """The solver thread calls the public methods. `_run` is the job's own thread."""

    def __init__(
        self,
        topics: PoseTopics,
        parameters: Parameters,
        health: Health,
        wake: Callable[[], None],
    ) -> None:
        self.background: Background[_PositionResult] = Background("position recovery", health, wake)
        self._topics = topics
        self._parameters = parameters
        self._health = health
        self._pacing = PositionPacing(self.background)
        self._inspected: _Origin | None = None
        self._prior_residuals: WeakKeyDictionary[PoseEngine, PriorResiduals | None] = (
            WeakKeyDictionary()
        )
        self._inspected_at = 0.0  # time.monotonic()
        self._inspection_cpu_seconds = 0.0
        self._refined_at = 0.0  # time.monotonic()
        self._refinement_cpu_seconds = 0.0

    def merge(self, engine: PoseEngine) -> bool:
        """Hand `engine` the poses of a finished job. True if there is anything new to publish."""
        result = self.background.take()
        if result is None or result.origin.engine is not engine:
            return False
        if result.warnings is not None:
            self._warn("poses", result.warnings)
        former_residuals = self.prior_residuals(engine)
        if result.inspection is not None:
            self._prior_residuals[engine] = result.inspection.prior_residuals
            for kind, warnings in result.inspection.warnings.items():
                self._warn(kind, warnings)
        lacks_positions = not engine.positions_solved
        if lacks_positions:
            engine.adopt_positions(result.linear, result.origin.version)
        if result.settled is not None:
            engine.settle(result.settled, result.origin.version)
        has_new_poses = lacks_positions or result.settled is not None
        return has_new_poses or self.prior_residuals(engine) != former_residuals

    def prior_residuals(self, engine: PoseEngine) -> PriorResiduals | None:
        """As the last inspection of this engine has found them."""
        return self._prior_residuals.get(engine)

    def odometry_waits(self, engine: PoseEngine) -> bool:
        """Whether the corrected odometry needs a job, which `publish_rate` must not hold back."""
        if not engine.settings.odom_topic or engine.poses_settled:
            return False
        return self._pacing.allows_job(_NO_RATE_LIMIT)

    def start_if_due(
        self, engine: PoseEngine, revision: int, stamp_ns: int, poses_are_heard: bool
    ) -> None:
        """Start a job for the present estimate, if there is work and the pacing allows it.

        `poses_are_heard` says that a topic of the solver thread, which carries the engine's own
        positions, has a subscriber.
        """
        pacing, publish_rate = self._pacing, self._parameters.current.publish_rate
        has_converged = engine.report().status != IN_PROGRESS
        pacing.note_revision(revision)
        pacing.note_convergence(has_converged)
        if not (pacing.allows_job(publish_rate) or self.odometry_waits(engine)):
            return
        builders = self._wanted_topics(engine, revision)
        needs_settling = self._settling_is_due(engine, topics_are_wanted=bool(builders))
        needs_inspection = self._inspection_is_due(engine, has_converged)
        needs_solve = not engine.positions_solved
        solve_is_due = needs_solve and (poses_are_heard or pacing.unheard_solve_is_due())
        if not (builders or needs_settling or needs_inspection or solve_is_due):
            return
        estimate = engine.pose_estimate()
        origin = _Origin(engine, engine.version)
        if needs_inspection and has_converged:
            self._inspected = origin
        if builders:
            pacing.note_topics_served()
        pacing.note_job_started()
        needs = needs_solve, needs_settling, needs_inspection
        task = _PositionTask(origin, estimate, *needs, builders, revision, stamp_ns)
        self.background.start(partial(self._run, task))

    def _warn(self, kind: str, warnings: tuple[str, ...]) -> None:
        if warnings:
            self._health.condition(kind, "; ".join(warnings))
        else:
            self._health.clear(kind)

    def _wanted_topics(
        self, engine: PoseEngine, revision: int
    ) -> dict[LatchedTopic, MessageBuilder]:
        """Refinement finds a local optimum, so it does not start from half-updated rotations."""
        if engine.settings.refine_poses and not self._pacing.may_settle():
            return {}
        if not self._pacing.allows_topics(self._parameters.current.publish_rate):
            return {}
        return self._topics.wanted(revision, engine.graph.store)

    def _settling_is_due(self, engine: PoseEngine, topics_are_wanted: bool) -> bool:
        if engine.poses_settled or not self._pacing.may_settle():
            return False
        if engine.settings.odom_topic or topics_are_wanted:
            return True
        last_refinement = self._refined_at, self._refinement_cpu_seconds
        return self._pacing.unheard_refinement_is_due(*last_refinement)

    def _inspection_is_due(self, engine: PoseEngine, has_converged: bool) -> bool:
        """Each converged estimate is inspected at most once. Priors do not wait for one forever."""
        has_priors = engine.graph.store.prior_count > 0 or self.prior_residuals(engine) is not None
        is_for_priors = has_priors and self._pacing.may_settle()
        is_for_closures = has_converged and not engine.settings.robust
        return (
            (is_for_priors or is_for_closures)
            and self._inspected != _Origin(engine, engine.version)
            and self._pacing.inspection_is_due(self._inspected_at, self._inspection_cpu_seconds)
        )

    def _run(self, task: _PositionTask) -> _PositionResult:
        settings = self._parameters.current
        warnings = None
        linear = task.estimate
        if task.needs_solve:
            linear = PoseEstimate.solved(linear.solution)
        shown = linear
        if settings.refine_poses and (task.builders or task.needs_settling):
            shown = self._refined(linear)
            warnings = shown.warnings
        elif task.needs_solve and not settings.refine_poses:
            warnings = linear.warnings
        for topic, build in task.builders.items():
            topic.publish(task.revision, build(task.stamp_ns, settings.frame_id, shown))
        settled = None
        if task.needs_settling:
            settled = SolvedPoses.of(shown, with_covariances=bool(settings.odom_topic))
        inspection = self._inspect(task.estimate) if task.needs_inspection else None
        return _PositionResult(task.origin, linear, settled, warnings, inspection)

    def _refined(self, estimate: PoseEstimate) -> PoseEstimate:
        began = time.thread_time()
        refined = PoseEstimate.solved(estimate.solution, refine=True)
        self._refinement_cpu_seconds = time.thread_time() - began
        self._refined_at = time.monotonic()
        return refined

    def _inspect(self, estimate: PoseEstimate) -> Inspection:
        began = time.thread_time()
        inspection = inspect(estimate.solution, self._parameters.current.robust)
        self._inspection_cpu_seconds = time.thread_time() - began
        self._inspected_at = time.monotonic()
        return inspection
