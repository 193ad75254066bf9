"""Corrected odometry and its transform as bytes, which rclpy's `publish` accepts as they are."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rcd_ros.formats.cdr import writer
from rcd_ros.formats.cdr.stamps import NANOSECONDS_PER_SECOND, split_nanoseconds
from rcd_ros.geometry.poses import Pose

_NO_COVARIANCE = writer.float64s(np.zeros(36))
_LATEST_NS = 2**31 * NANOSECONDS_PER_SECOND - 1  # `sec` is an int32.


def odometry(
    stamp_ns: int,
    frame_id: str,
    child_frame_id: str,
    pose: Pose,
    covariance: np.ndarray | Sequence[float] | None,
    twist: Sequence[float],
) -> bytes:
    """A `nav_msgs/Odometry`. `twist` is the velocity's 6 values and the 36 of its covariance."""
    head = _header(stamp_ns, frame_id) + writer.string(child_frame_id)
    matrix = _NO_COVARIANCE if covariance is None else writer.float64s(np.asarray(covariance))
    return writer.message(head, _floats_of(pose), matrix + writer.float64s(tuple(twist)))


def tf_message(stamp_ns: int, frame_id: str, child_frame_id: str, transform: Pose) -> bytes:
    """A `tf2_msgs/TFMessage` with one transform."""
    head = writer.count(1) + _header(stamp_ns, frame_id) + writer.string(child_frame_id)
    return writer.message(head, _floats_of(transform))


def _header(stamp_ns: int, frame_id: str) -> bytes:
    return writer.header(*split_nanoseconds(min(stamp_ns, _LATEST_NS)), frame_id)


def _floats_of(pose: Pose) -> bytes:
    return writer.float64s((*pose.translation, *pose.quaternion_xyzw))
