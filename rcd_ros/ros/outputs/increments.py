"""`~/pose` and `~/changes`, whose consumers pay for what has changed and not for the whole map."""

from __future__ import annotations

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
_PORTION_PERIOD = 0.01
_QUEUE_DEPTH = 1000  # messages, which is ten seconds of those


class Increments:
    """Only the solver thread calls this. `publish_rate` does not hold it back."""

    def __init__(self, node: Node, parameters: Parameters) -> None:
        self._clock = node.get_clock()
        self._parameters = parameters
        self._pose = LatchedTopic(node, PoseStamped, "~/pose")
        self._changes_publisher = node.create_publisher(
            MultiDOFJointState, "~/changes", QoSProfile(depth=_QUEUE_DEPTH)
        )
        self._changes: PoseChanges | None = None
        self._next_portion_at = 0.0

    def is_heard(self) -> bool:
        return self._pose.is_heard() or self._changes_publisher.get_subscription_count() > 0

    def seconds_to_wait(self, at_most: float) -> float:
        """Until the next portion of moved nodes, if there is one."""
        if self._changes is None or not self._changes.pending:
            return at_most
        return min(at_most, max(0.0, self._next_portion_at - time.monotonic()))

    def publish(self, engine: PoseEngine, revision: int) -> None:
        if self._pose.wants(revision):
            self._publish_newest_pose(engine, revision)
        if self._changes is None or self._changes.engine is not engine:  # A reset replaces it.
            self._changes = PoseChanges(engine)
        if not self._changes_publisher.get_subscription_count():
            self._changes.skip()
        elif self._changes.pending:
            self._publish_changes(self._changes)

    def _publish_newest_pose(self, engine: PoseEngine, revision: int) -> None:
        rows = engine.newest_keyframe()
        if not len(rows):
            self._pose.clear()
            return
        frame_id = self._parameters.current.frame_id
        stamps = engine.graph.store.stamps[rows]
        message = pose_messages.pose_stamped(
            self._now_ns(), frame_id, stamps, engine.pose_rows(rows)
        )
        self._pose.publish(revision, message)

    def _publish_changes(self, changes: PoseChanges) -> None:
        """New nodes go out at once, and moved ones with them when a portion is due."""
        settings = self._parameters.current
        portion_is_due = time.monotonic() >= self._next_portion_at
        poses = changes.take(settings.change_angle, settings.change_distance, moved=portion_is_due)
        if not poses:
            return
        if portion_is_due:
            self._next_portion_at = time.monotonic() + _PORTION_PERIOD
        names = pose_messages.JointNames().encode(poses.ids)
        message = pose_messages.joint_state(self._now_ns(), settings.frame_id, names, poses.rows)
        self._changes_publisher.publish(message)

    def _now_ns(self) -> int:
        return int(self._clock.now().nanoseconds)
