"""When to publish an estimate, and what its report says."""

from __future__ import annotations

import json
import time
from functools import cache

from rclpy.node import Node
from sensor_msgs.msg import MultiDOFJointState

from rcd_ros.online.snapshot import Snapshot
from rcd_ros.online.tracker import Tracker
from rcd_ros.ros.latched import LatchedTopic
from rcd_ros.ros.outputs import cdr
from rcd_ros.ros.outputs.diagnostics import Diagnostics
from rcd_ros.ros.outputs.geometry import Scene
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
        self, node: Node, parameters: Parameters, diagnostics: Diagnostics, scene: Scene
    ) -> None:
        self.update_seconds = 0.0
        self._clock = node.get_clock()
        self._parameters = parameters
        self._diagnostics = diagnostics
        self._scene = scene
        self._orientations = LatchedTopic(node, MultiDOFJointState, "~/orientations")
        self._names = cdr.JointNames()
        self._scene_revision = 0  # counts the estimates
        self._revision = self._published = 0  # also count the positions solved for each
        self._published_at = float("-inf")
        self._stamp_ns = 0
        self._oldest_arrival: float | None = None
        self._latency = 0.0

    def announce_ready(self) -> None:
        self._diagnostics.ready()

    def mark_changed(self, arrival: float | None = None) -> None:
        """`arrival` is that of the message that caused the change, if one did."""
        self._scene_revision += 1
        self._revision += 1
        if self._oldest_arrival is None:
            self._oldest_arrival = arrival

    def seconds_to_wait(self) -> float:
        """Until the rate limit allows the next estimate."""
        rate = self._parameters.current.publish_rate
        return max(0.0, self._published_at + 1.0 / rate - time.monotonic()) if rate else 0.0

    def publish(self, tracker: Tracker) -> None:
        """Bring every topic that is listened to up to date, or start the job that will."""
        if self._scene.collect(tracker):
            self._revision += 1
        if not self._revision:
            return
        snapshot = cache(tracker.snapshot)
        wanted = self._orientations.wants(self._revision)
        if wanted or self._published != self._revision:
            self._stamp_ns = self._clock.now().nanoseconds
            self._published, self._published_at = self._revision, time.monotonic()
            if wanted:
                self._publish_orientations(snapshot())
            facts = self._facts(tracker)
            if facts["rejected"]:
                facts["rejected_edges"] = _listed_rejections(snapshot())
            self._diagnostics.report(self._stamp_ns, facts)
        heard = self._orientations.is_heard()
        self._scene.tend(tracker, snapshot, self._scene_revision, self._stamp_ns, heard)

    def _publish_orientations(self, snapshot: Snapshot) -> None:
        names = self._names.encode(snapshot.solution.ids)
        frame_id = self._parameters.current.frame_id
        message = cdr.joint_state(self._stamp_ns, frame_id, names, snapshot.pose_rows())
        self._orientations.publish(self._revision, message)

    def _facts(self, tracker: Tracker) -> dict[str, object]:
        if self._oldest_arrival is not None:
            self._latency, self._oldest_arrival = time.monotonic() - self._oldest_arrival, None
        report = tracker.averager.report()
        positions = "solved" if tracker.positions_solved else "pending"
        return {
            **{name: getattr(report, name) for name in _REPORTED},
            "rejected_edges": "[]",
            "positions": positions if tracker.settings.positions else "off",
            "latency_ms": round(1e3 * self._latency, 3),
            "update_ms": round(1e3 * self.update_seconds, 3),
        }


def _listed_rejections(snapshot: Snapshot) -> str:
    edges = snapshot.numbered(snapshot.solution.rejected[-_MOST_REJECTED_LISTED:])
    return json.dumps([edge[:2] for edge in edges])
