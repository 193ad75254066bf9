"""The motion between two poses: its size, and the poses on the way."""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.geometry import quaternions
from rcd_ros.geometry.poses import Pose, pose_of_row
from rcd_ros.runtime.jit import Array


def distance_and_angle(first: Pose, second: Pose) -> tuple[float, float]:
    """How far apart two poses are, in metres and in radians."""
    x, y, z, w = quaternions.times(
        quaternions.inverse(first.quaternion_xyzw), second.quaternion_xyzw
    )
    angle = 2.0 * math.atan2(math.hypot(x, y, z), abs(w))
    return math.dist(first.translation, second.translation), angle


def interpolated_rows(first: Array, second: Array, shares: Array) -> Array:
    """For (n, 7) poses, those that are the (n,) `shares` of the way from `first` to `second`.

    As in tf2:    p = p1 + s (p2 - p1),    R = R1 exp(s log(R1^T R2))
    """
    shares = shares[:, None]
    positions = first[:, :3] + shares * (second[:, :3] - first[:, :3])
    relative = quaternions.products(quaternions.inverses(first[:, 3:]), second[:, 3:])
    part = quaternions.from_rotation_vectors(shares * quaternions.rotation_vectors(relative))
    return np.hstack([positions, quaternions.products(first[:, 3:], part)])


def interpolated(first: Pose, second: Pose, share: float) -> Pose:
    """`interpolated_rows` for one pair."""
    rows = np.array([(*pose.translation, *pose.quaternion_xyzw) for pose in (first, second)])
    return pose_of_row(interpolated_rows(rows[:1], rows[1:], np.array([share]))[0])
