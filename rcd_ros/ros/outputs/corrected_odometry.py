"""`~/odometry` and `/tf`: the odometry, corrected by the latest transform that the solver has.

Both go out from the executor thread, so neither waits for a solve. The transform is dated ahead
from the newest sample's stamp, as AMCL's is. A lookup at that stamp then succeeds, on any clock.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import QoSProfile

from rcd_ros.formats.cdr import odometry_messages
from rcd_ros.formats.cdr.stamps import NANOSECONDS_PER_SECOND
from rcd_ros.formats.odometry.continuity import Placed
from rcd_ros.formats.odometry.correction import Correction
from rcd_ros.geometry.poses import compose
from rcd_ros.ros.compat import message_class
from rcd_ros.ros.health import Health
from rcd_ros.settings import Settings

CORRECTED_TOPIC = "~/odometry"
# Messages that a slow subscriber may be behind. Keeping all would let it block the executor.
_QUEUE_DEPTH = 5000
_TF_DEPTH = 100  # That of tf2's own broadcaster.
_TF_PERIOD = 0.05  # seconds
_TF_PROBLEM = "tf"  # The kind of our problem, in `Health`.


class CorrectedOdometry:
    """For the executor thread. `correction_for` gives the correction for a segment."""

    def __init__(
        self,
        node: Node,
        settings: Settings,
        correction_for: Callable[[int], Correction],
        health: Health,
    ) -> None:
        self._frame_id = settings.frame_id
        self._correction_for = correction_for
        self._publisher = node.create_publisher(
            Odometry, CORRECTED_TOPIC, QoSProfile(depth=_QUEUE_DEPTH)
        )
        self._broadcaster: _Broadcaster | None = None
        if settings.publish_tf:
            try:
                self._broadcaster = _Broadcaster(node, settings, correction_for, health)
            except ImportError as error:
                health.logger.warning(
                    f"tf2_msgs is not installed ({error}), so nothing goes out on /tf; "
                    f"{self._publisher.topic_name} still does. To get it: "
                    "apt install ros-$ROS_DISTRO-tf2-msgs, or else set publish_tf to false"
                )

    def publish(self, placed: Placed) -> None:
        """The twist is in the body's frame, and so stays. A covariance of zero is not known."""
        if self._broadcaster and not placed.is_late:
            self._broadcaster.follow(placed)
        sample = placed.sample
        correction = self._correction_for(placed.segment)
        pose = compose(correction.map_from_odometry, sample.pose)
        uncertainty = correction.uncertainty
        covariance = uncertainty.at(pose.translation) if uncertainty else None
        message = odometry_messages.odometry(
            sample.stamp_ns, self._frame_id, sample.child_frame, pose, covariance, sample.twist
        )
        self._publisher.publish(message)


class _Broadcaster:
    """Sends `frame_id` to the odometry's frame. Raises `ImportError` without tf2_msgs."""

    def __init__(
        self,
        node: Node,
        settings: Settings,
        correction_for: Callable[[int], Correction],
        health: Health,
    ) -> None:
        tf_message: Any = message_class("tf2_msgs/msg/TFMessage")
        self._publisher = node.create_publisher(tf_message, "/tf", QoSProfile(depth=_TF_DEPTH))
        self._frame_id = settings.frame_id
        self._lead_ns = round(settings.transform_timeout * NANOSECONDS_PER_SECOND)
        self._correction_for = correction_for
        self._health = health
        self._newest: Placed | None = None
        self._sent_ns = 0  # The stamp of the last transform.
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # ROS time may stand still.
        node.create_timer(_TF_PERIOD, self._send, clock=steady)

    def follow(self, placed: Placed) -> None:
        """Take the newest sample. The timer is too late for one that no transform covers."""
        is_new_segment = self._newest is None or placed.segment != self._newest.segment
        self._newest = placed
        if is_new_segment:
            self._warn_of_frames(placed)
        if is_new_segment or placed.sample.stamp_ns > self._sent_ns:
            self._send()

    def _send(self) -> None:
        if self._newest is None or not self._has_frame_to_attach(self._newest):
            return
        sample = self._newest.sample
        self._sent_ns = sample.stamp_ns + self._lead_ns
        transform = self._correction_for(self._newest.segment).map_from_odometry
        message = odometry_messages.tf_message(
            self._sent_ns, self._frame_id, sample.frame, transform
        )
        self._publisher.publish(message)

    def _has_frame_to_attach(self, placed: Placed) -> bool:
        """tf2 refuses a frame without a name, and one that is its own ancestor."""
        frame, body = placed.sample.frame.lstrip("/"), placed.sample.child_frame.lstrip("/")
        return frame != "" and self._frame_id.lstrip("/") not in (frame, body)

    def _warn_of_frames(self, placed: Placed) -> None:
        if self._has_frame_to_attach(placed):
            self._health.clear(_TF_PROBLEM)
            return
        frame, body = placed.sample.frame, placed.sample.child_frame
        self._health.condition(
            _TF_PROBLEM,
            f"nothing goes out on /tf: the odometry's frames are {frame[:60]!r} -> {body[:60]!r}, "
            f"which cannot hang from frame_id {self._frame_id!r}; "
            "choose another frame_id, or set publish_tf to false",
        )
