"""`~/pose`, `~/changes` and `~/removed`, whose consumers pay for what changes, not for the map.

DDS keeps no order between topics, so the stamps give that of `~/changes` and `~/removed`, even
while ROS time stands still: a removal has a later stamp than any change before it, and no later
stamp than a change after it.
"""

from __future__ import annotations

import time

import numpy as np
from geometry_msgs.msg import PoseStamped
from rclpy.node import Node
from rclpy.qos import QoSProfile
from sensor_msgs.msg import MultiDOFJointState

from rcd_ros.formats.cdr import pose_messages
from rcd_ros.graph.ids import NodeId
from rcd_ros.online.changes import PoseChanges, RemovedNodes
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.ros.latched import LatchedTopic
from rcd_ros.ros.parameters import Parameters

# Seconds between portions of moved nodes, so that a new one never queues behind many of them.
_PORTION_PERIOD = 0.01
_QUEUE_DEPTH = 1000  # messages, which is ten seconds of those
_NO_POSES = np.empty((0, 7))


class Increments:
    """Only the solver thread calls this. `publish_rate` does not hold it back."""

    def __init__(self, node: Node, parameters: Parameters) -> None:
        self._clock = node.get_clock()
        self._parameters = parameters
        self._pose = LatchedTopic(node, PoseStamped, "~/pose")
        self._changes_publisher = node.create_publisher(
            MultiDOFJointState, "~/changes", QoSProfile(depth=_QUEUE_DEPTH)
        )
        self._removed_publisher = node.create_publisher(
            MultiDOFJointState, "~/removed", QoSProfile(depth=_QUEUE_DEPTH)
        )
        self._changes: PoseChanges | None = None
        self._removed = RemovedNodes()
        self._next_portion_at = 0.0  # time.monotonic()
        self._next_removal_at = 0.0
        self._last_clock_ns = 0  # ROS time
        self._last_stamp_ns = 0  # On `~/changes` or `~/removed`.

    def is_heard(self) -> bool:
        return (
            self._pose.is_heard()
            or self._changes_publisher.get_subscription_count() > 0
            or self._removed_publisher.get_subscription_count() > 0
        )

    def seconds_to_wait(self, at_most: float) -> float:
        """Until the next portion of moved or removed nodes, if there is one."""
        seconds = at_most
        if self._changes is not None and self._changes.pending:
            seconds = min(seconds, self._next_portion_at - time.monotonic())
        if self._removed.pending:
            seconds = min(seconds, self._next_removal_at - time.monotonic())
        return max(0.0, seconds)

    def publish(self, engine: PoseEngine, revision: int) -> None:
        if self._pose.wants(revision):
            self._publish_newest_pose(engine, revision)
        self._removed.collect(engine)
        if self._removed.pending:
            self._publish_removed()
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
        self._changes_publisher.publish(self._message(poses.ids, poses.rows, least_step_ns=0))

    def _publish_removed(self) -> None:
        if not self._removed_publisher.get_subscription_count():
            self._removed.skip()
        elif time.monotonic() >= self._next_removal_at:
            self._next_removal_at = time.monotonic() + _PORTION_PERIOD
            if nodes := self._removed.take():
                self._removed_publisher.publish(self._message(nodes, _NO_POSES, least_step_ns=1))

    def _message(self, nodes: list[NodeId], poses: np.ndarray, least_step_ns: int) -> bytes:
        """Its stamp is ROS time, but so far past the last one, unless that time has jumped back."""
        now_ns = self._now_ns()
        if now_ns >= self._last_clock_ns:
            self._last_stamp_ns = max(now_ns, self._last_stamp_ns + least_step_ns)
        else:
            self._last_stamp_ns = now_ns
        self._last_clock_ns = now_ns
        names = pose_messages.JointNames().encode(nodes)
        frame_id = self._parameters.current.frame_id
        return pose_messages.joint_state(self._last_stamp_ns, frame_id, names, poses)

    def _now_ns(self) -> int:
        return int(self._clock.now().nanoseconds)
