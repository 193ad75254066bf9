"""`~/pose` and `~/changes`, whose consumers pay for what has changed and not for the whole map."""

from __future__ import annotations

import math
import time

from geometry_msgs.msg import PoseStamped
from rclpy.node import Node
from rclpy.qos import QoSProfile
from sensor_msgs.msg import MultiDOFJointState

from rcd_ros.formats.cdr import pose_messages
from rcd_ros.online.changes import PoseChanges
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.ros.latched import LatchedTopic
from rcd_ros.ros.parameters import Parameters

# Seconds between portions of moved nodes, so that a new one never queues behind many of them.
_PACE = 0.01
_DEPTH = 1000  # messages, which is ten seconds of those


class Increments:
    """Only the solver thread calls this. `publish_rate` does not hold it back."""

    def __init__(self, node: Node, parameters: Parameters) -> None:
        self._clock, self._parameters = node.get_clock(), parameters
        self._pose = LatchedTopic(node, PoseStamped, "~/pose")
        self._publisher = node.create_publisher(
            MultiDOFJointState, "~/changes", QoSProfile(depth=_DEPTH)
        )
        self._changes: PoseChanges | None = None
        self._next_portion_at = 0.0

    def is_heard(self) -> bool:
        return self._pose.is_heard() or self._publisher.get_subscription_count() > 0

    def seconds_to_wait(self) -> float:
        """Until the next portion of moved nodes, if there is one."""
        if self._changes and self._changes.pending:
            return max(0.0, self._next_portion_at - time.monotonic())
        return math.inf

    def publish(self, engine: PoseEngine, revision: int) -> None:
        settings = self._parameters.current
        if self._pose.wants(revision):
            rows, stamps = engine.newest_keyframe(), engine.graph.store.stamps
            if len(rows):
                pose = self._now(), settings.frame_id, stamps[rows], engine.pose_rows(rows)
                self._pose.publish(revision, pose_messages.pose_stamped(*pose))
            else:
                self._pose.clear()
        if self._changes is None or self._changes.engine is not engine:
            self._changes = PoseChanges(engine)
        if not self._publisher.get_subscription_count():
            self._changes.skip()
        elif self._changes.pending:
            due = time.monotonic() >= self._next_portion_at
            poses = self._changes.take(settings.change_angle, settings.change_distance, moved=due)
            if poses:
                self._next_portion_at = time.monotonic() + _PACE if due else self._next_portion_at
                names = pose_messages.JointNames().encode(poses.ids)
                self._publisher.publish(
                    pose_messages.joint_state(self._now(), settings.frame_id, names, poses.rows)
                )

    def _now(self) -> int:
        return int(self._clock.now().nanoseconds)
