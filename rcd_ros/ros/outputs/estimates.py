"""When to publish an estimate, and what its report says."""

from __future__ import annotations

import json
import math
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

_REPORTED = (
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
_MOST_REJECTED_LISTED = 1000


class Outputs:
    """Only the solver thread calls this. Pacing uses the steady clock, so ROS time may jump."""

    def __init__(
        self, node: Node, parameters: Parameters, diagnostics: Diagnostics, geometry: PositionJob
    ) -> None:
        self.update_seconds = 0.0
        self._clock = node.get_clock()
        self._parameters = parameters
        self._diagnostics = diagnostics
        self._geometry = geometry
        self._orientations = LatchedTopic(node, MultiDOFJointState, "~/orientations")
        self._names = pose_messages.JointNames()
        self._increments = Increments(node, parameters)
        self._estimates = 0
        self._revision = self._published = 0  # These also count each solve for positions.
        self._published_at = float("-inf")
        self._stamp_ns = 0
        self._oldest_arrival: float | None = None
        self._latency = 0.0

    def announce_ready(self) -> None:
        self._diagnostics.ready()

    def mark_changed(self, arrival: float | None = None) -> None:
        """`arrival` is that of the message that caused the change, if one did."""
        self._estimates += 1
        self._revision += 1
        if self._oldest_arrival is None:
            self._oldest_arrival = arrival

    def seconds_to_wait(self) -> float:
        """Until something that is held back may go out."""
        return min(self._held_back() or math.inf, self._increments.seconds_to_wait())

    def publish(self, engine: PoseEngine, store: Callable[[], bool]) -> None:
        """Bring every topic that is listened to up to date, or start the job that will.

        Nothing goes out unless `store` has succeeded, so that a crash loses nothing seen.
        """
        if self._geometry.collect(engine):
            self._revision += 1
        due = not self._held_back()
        if (due or self._increments.is_heard()) and not store():
            return
        self._increments.publish(engine, self._revision)
        if due and self._revision:
            self._publish_estimate(engine)

    def _held_back(self) -> float:
        """Seconds until the rate limit allows the next whole estimate."""
        rate = self._parameters.current.publish_rate
        return max(0.0, self._published_at + 1.0 / rate - time.monotonic()) if rate else 0.0

    def _publish_estimate(self, engine: PoseEngine) -> None:
        wanted = self._orientations.wants(self._revision)
        if wanted or self._published != self._revision:
            self._stamp_ns = self._clock.now().nanoseconds
            self._published, self._published_at = self._revision, time.monotonic()
            if wanted:
                self._publish_orientations(engine.poses())
            self._diagnostics.report(self._stamp_ns, self._facts(engine))
        heard = self._orientations.is_heard() or self._increments.is_heard()
        self._geometry.tend(engine, self._estimates, self._stamp_ns, heard)

    def _publish_orientations(self, poses: Poses) -> None:
        names = self._names.encode(poses.ids)
        frame_id = self._parameters.current.frame_id
        message = pose_messages.joint_state(self._stamp_ns, frame_id, names, poses.rows)
        self._orientations.publish(self._revision, message)

    def _facts(self, engine: PoseEngine) -> dict[str, object]:
        if self._oldest_arrival is not None:
            self._latency, self._oldest_arrival = time.monotonic() - self._oldest_arrival, None
        report = engine.report()
        positions = "solved" if engine.positions_solved else "pending"
        return {
            **{name: getattr(report, name) for name in _REPORTED},
            "rejected_edges": _listed_rejections(engine.graph.store),
            "positions": positions if engine.settings.positions else "off",
            "latency_ms": round(1e3 * self._latency, 3),
            "update_ms": round(1e3 * self.update_seconds, 3),
        }


def _listed_rejections(store: Store) -> str:
    ends = store.ends_of(store.left_out()[-_MOST_REJECTED_LISTED:]).tolist()
    return json.dumps([[store.ids[source], store.ids[target]] for source, target in ends])
