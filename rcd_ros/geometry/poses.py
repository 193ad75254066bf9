"""Rigid motions: one as a `Pose`, or many as (n, 7) rows of `x, y, z, qx, qy, qz, qw`.

A pose `(p, R)` maps the body coordinates `v` to the world coordinates `R v + p`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.geometry import quaternions
from rcd_ros.geometry.quaternions import Quaternion
from rcd_ros.geometry.vectors import Vector
from rcd_ros.runtime.jit import Array


class Pose(NamedTuple):
    """Maps body coordinates to world coordinates."""

    translation: Vector
    quaternion_xyzw: Quaternion


IDENTITY_POSE = Pose((0.0, 0.0, 0.0), quaternions.IDENTITY)


def pose_of_row(row: Array) -> Pose:
    x, y, z, qx, qy, qz, qw = row.tolist()
    return Pose((x, y, z), (qx, qy, qz, qw))


def compose(first: Pose, second: Pose) -> Pose:
    """`(p1, R1) (p2, R2) = (p1 + R1 p2, R1 R2)`."""
    x, y, z = first.translation
    dx, dy, dz = quaternions.rotate(first.quaternion_xyzw, second.translation)
    rotation = quaternions.times(first.quaternion_xyzw, second.quaternion_xyzw)
    return Pose((x + dx, y + dy, z + dz), rotation)


def invert(pose: Pose) -> Pose:
    """`(p, R)^-1 = (-R^T p, R^T)`."""
    x, y, z = pose.translation
    rotation = quaternions.inverse(pose.quaternion_xyzw)
    return Pose(quaternions.rotate(rotation, (-x, -y, -z)), rotation)


def compose_rows(first: Array, second: Array) -> Array:
    """`compose`, row by row, for two (n, 7) arrays."""
    translations = first[:, :3] + quaternions.rotated(first[:, 3:], second[:, :3])
    return np.hstack([translations, quaternions.products(first[:, 3:], second[:, 3:])])


def invert_rows(poses: Array) -> Array:
    """`invert`, row by row, for an (n, 7) array."""
    rotations = quaternions.inverses(poses[:, 3:])
    return np.hstack([quaternions.rotated(rotations, -poses[:, :3]), rotations])
