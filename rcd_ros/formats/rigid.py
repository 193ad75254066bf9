"""Products and inverses of poses."""

from __future__ import annotations

from rcd_ros.records import Pose, Quaternion, Vector


def compose(first: Pose, second: Pose) -> Pose:
    (px, py, pz), (x, y, z, w) = first
    tx, ty, tz = _rotate(first.quaternion_xyzw, second.translation)
    a, b, c, d = second.quaternion_xyzw
    product = (
        w * a + x * d + y * c - z * b,
        w * b - x * c + y * d + z * a,
        w * c + x * b - y * a + z * d,
        w * d - x * a - y * b - z * c,
    )
    return Pose((px + tx, py + ty, pz + tz), product)


def inverse(pose: Pose) -> Pose:
    (px, py, pz), (x, y, z, w) = pose
    conjugate = (-x, -y, -z, w)
    return Pose(_rotate(conjugate, (-px, -py, -pz)), conjugate)


def _rotate(quaternion_xyzw: Quaternion, vector: Vector) -> Vector:
    x, y, z, w = quaternion_xyzw
    u, v, s = vector
    a, b, c = 2 * (y * s - z * v), 2 * (z * u - x * s), 2 * (x * v - y * u)
    return (u + w * a + y * c - z * b, v + w * b + z * a - x * c, s + w * c + x * b - y * a)
