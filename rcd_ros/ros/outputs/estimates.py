"""When to publish an estimate, and what its report says.

    ~/pose, ~/changes, ~/removed    after every update               increments.py
    ~/orientations, /diagnostics    at most at `publish_rate`        here, and diagnostics.py
    ~/path, ~/markers, ~/graph      once the positions are solved    position_job.py

A revision is a count of changes, by which a topic knows whether its subscribers are up to date.
"""

from __future__ import annotations

import json
import time
from collections.abc import Callable

from rclpy.node import Node
from sensor_msgs.msg import MultiDOFJointState

from rcd_ros.formats.cdr import pose_messages
from rcd_ros.graph.records import Poses
from rcd_ros.graph.store import Store
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.ros.latched import LatchedTopic
from rcd_ros.ros.outputs.diagnostics import Diagnostics
from rcd_ros.ros.outputs.increments import Increments
from rcd_ros.ros.outputs.position_job import PositionJob
from rcd_ros.ros.parameters import Parameters

_REPORT_FIELDS = (
    "status",
    "cost",
    "lower_bound",
    "nodes",
    "edges",
    "components",
    "certified_nodes",
    "certified_edges",
    "rejected",
    "epochs",
    "refinements",
    "escapes",
)
_MOST_REJECTED_LISTED = 1000  # Only the last so many, which bounds the size of a report.


class Outputs:
    """Only the solver thread calls this. Pacing uses the steady clock, so ROS time may jump."""

    def __init__(
        self, node: Node, parameters: Parameters, diagnostics: Diagnostics, positions: PositionJob
    ) -> None:
        self._clock = node.get_clock()
        self._parameters = parameters
        self._diagnostics = diagnostics
        self._positions = positions
        self._orientations = LatchedTopic(node, MultiDOFJointState, "~/orientations")
        self._names = pose_messages.JointNames()
        self._increments = Increments(node, parameters)
        # The position job goes by the estimate's changes alone, or each job would cause another.
        self._estimate_revision = 0
        self._pose_revision = 0  # This one also counts each solve for positions.
        self._published_revision = 0  # The pose revision of the last report.
        self._published_at: float | None = None  # time.monotonic()
        self._published_stamp_ns = 0  # ROS time
        self._oldest_unpublished_arrival: float | None = None
        self._latency_seconds = 0.0
        self._update_seconds = 0.0

    def announce_ready(self) -> None:
        self._diagnostics.ready()

    def mark_changed(self, arrival: float | None = None) -> None:
        """`arrival` is that of the message that caused the change, if one did."""
        self._estimate_revision += 1
        self._pose_revision += 1
        if self._oldest_unpublished_arrival is None:
            self._oldest_unpublished_arrival = arrival

    def mark_updated(self, seconds: float) -> None:
        """An update has changed the estimate, and took so long."""
        self._update_seconds = seconds
        self.mark_changed()

    def seconds_to_wait(self, at_most: float) -> float:
        """Until something that is held back may go out."""
        seconds = self._increments.seconds_to_wait(at_most)
        rate_limit = self._seconds_of_rate_limit()
        return min(seconds, rate_limit) if rate_limit > 0.0 else seconds

    def publish(self, engine: PoseEngine, commit: Callable[[], bool]) -> None:
        """Bring every topic that is listened to up to date, or start the job that will.

        Nothing goes out unless `commit` has stored the graph, so that a crash loses nothing seen.
        """
        if self._positions.merge(engine):
            self._pose_revision += 1
        rate_allows = self._seconds_of_rate_limit() == 0.0
        odometry_waits = self._positions.odometry_waits(engine)
        may_send = rate_allows or odometry_waits or self._increments.is_heard()
        if may_send and not commit():
            return
        self._increments.publish(engine, self._pose_revision)
        if self._pose_revision == 0:  # There is no estimate yet.
            return
        if rate_allows:
            self._publish_estimate(engine)
            self._offer_position_job(engine, self._published_stamp_ns)
        elif odometry_waits:
            self._offer_position_job(engine, self._clock.now().nanoseconds)

    def _offer_position_job(self, engine: PoseEngine, stamp_ns: int) -> None:
        poses_are_heard = self._orientations.is_heard() or self._increments.is_heard()
        self._positions.start_if_due(engine, self._estimate_revision, stamp_ns, poses_are_heard)

    def _seconds_of_rate_limit(self) -> float:
        """Until `publish_rate` allows the next estimate; 0 if it does now."""
        rate = self._parameters.current.publish_rate
        if rate == 0.0 or self._published_at is None:
            return 0.0
        return max(0.0, self._published_at + 1.0 / rate - time.monotonic())

    def _publish_estimate(self, engine: PoseEngine) -> None:
        """The orientations and their report, if they are new or have a new subscriber."""
        wanted = self._orientations.wants(self._pose_revision)
        if not wanted and self._published_revision == self._pose_revision:
            return
        self._published_stamp_ns = self._clock.now().nanoseconds
        self._published_revision = self._pose_revision
        self._published_at = time.monotonic()
        if wanted:
            self._publish_orientations(engine.poses())
        if self._oldest_unpublished_arrival is not None:
            self._latency_seconds = time.monotonic() - self._oldest_unpublished_arrival
            self._oldest_unpublished_arrival = None
        self._diagnostics.report(self._published_stamp_ns, self._facts(engine))

    def _publish_orientations(self, poses: Poses) -> None:
        names = self._names.encode(poses.ids)
        frame_id = self._parameters.current.frame_id
        message = pose_messages.joint_state(self._published_stamp_ns, frame_id, names, poses.rows)
        self._orientations.publish(self._pose_revision, message)

    def _facts(self, engine: PoseEngine) -> dict[str, object]:
        report = engine.report()
        positions = "solved" if engine.positions_solved else "pending"
        median, largest = self._positions.prior_residuals(engine) or (None, None)
        return {
            **{name: getattr(report, name) for name in _REPORT_FIELDS},
            "rejected_edges": _listed_rejections(engine.graph.store),
            "positions": positions if engine.settings.positions else "off",
            "refined_poses": _refinement_state(engine),
            "chi2": engine.chi2,
            "prior_residual_median": median,
            "prior_residual_max": largest,
            "latency_ms": round(1e3 * self._latency_seconds, 3),
            "update_ms": round(1e3 * self._update_seconds, 3),
        }


def _refinement_state(engine: PoseEngine) -> str:
    if not engine.settings.refine_poses:
        return "off"
    if not engine.poses_settled:
        return "pending"
    return "too_large" if engine.chi2 is None else "solved"


def _listed_rejections(store: Store) -> str:
    """The rejected edges as a JSON list of [source, target]."""
    ends = store.ends_of(store.left_out()[-_MOST_REJECTED_LISTED:]).tolist()
    return json.dumps([[store.ids[source], store.ids[target]] for source, target in ends])
