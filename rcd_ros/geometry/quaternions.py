"""Unit quaternions as `x, y, z, w` tuples inside kernels, and as rows of arrays outside."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rcd_ros.geometry.vectors import Vector, cross
from rcd_ros.runtime.jit import Array, inlined, inlined_unfused

Quaternion = tuple[float, float, float, float]
IDENTITY: Quaternion = (0.0, 0.0, 0.0, 1.0)
UNTURNED = np.array(IDENTITY)  # The same, for assigning to a row, which is quicker from an array.


@inlined
def load(rows: Array, k: int) -> Quaternion:
    return rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]


@inlined
def store(rows: Array, k: int, q: Quaternion) -> None:
    rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3] = q


@inlined
def times(a: Quaternion, b: Quaternion) -> Quaternion:
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] + a[1] * b[3] + a[2] * b[0] - a[0] * b[2],
        a[3] * b[2] + a[2] * b[3] + a[0] * b[1] - a[1] * b[0],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@inlined
def inverse(q: Quaternion) -> Quaternion:
    return -q[0], -q[1], -q[2], q[3]


@inlined
def dot(a: Quaternion, b: Quaternion) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@inlined
def scaled(q: Quaternion, factor: float) -> Quaternion:
    return q[0] * factor, q[1] * factor, q[2] * factor, q[3] * factor


@inlined_unfused
def unit(q: Quaternion) -> Quaternion:
    x, y, z, w = q
    factor = 1.0 / math.sqrt(x * x + y * y + z * z + w * w)
    return x * factor, y * factor, z * factor, w * factor


@inlined
def trimmed(q: Quaternion) -> Quaternion:
    """Remove the rounding drift from a product of unit quaternions, without a square root."""
    return scaled(q, 1.5 - 0.5 * dot(q, q))


@inlined
def exp(x: float, y: float, z: float) -> Quaternion:
    """The rotation by the vector `x, y, z`, to be `trimmed` after use."""
    square = 0.25 * (x * x + y * y + z * z)
    if square < 1e-3:  # The series is quicker, and has no 0/0. Its error is below 2e-12.
        sine = 0.5 - square * (1.0 / 12.0 - square * (1.0 / 240.0))
        cosine = 1.0 - square * (0.5 - square * (1.0 / 24.0))
    else:
        half = math.sqrt(square)
        sine, cosine = 0.5 * math.sin(half) / half, math.cos(half)
    return x * sine, y * sine, z * sine, cosine


def upright(up: Sequence[float]) -> Quaternion:
    """The least rotation that turns the vector `up`, of any length but zero, to the z axis."""
    length = math.hypot(*up)
    x, y, z = (value / length for value in up)
    s = 1.0 + z if z > 0.0 else (x * x + y * y) / (1.0 - z)  # The same, without cancelling.
    norm = math.hypot(x, y, s)
    return (y / norm, -x / norm, 0.0, s / norm) if norm else (1.0, 0.0, 0.0, 0.0)


@inlined
def twist(q: Quaternion) -> Quaternion:
    """The turn about z that is nearest to `q`."""
    norm = math.hypot(q[2], q[3])
    return (0.0, 0.0, q[2] / norm, q[3] / norm) if norm > 0.0 else (0.0, 0.0, 0.0, 1.0)


@inlined
def rotate(q: Quaternion, vector: Vector) -> Vector:
    """`R(q) u = u + w t + v x t`, with `q = (v, w)` and `t = 2 v x u`."""
    x, y, z, w = q
    ux, uy, uz = vector
    tx, ty, tz = 2.0 * (y * uz - z * uy), 2.0 * (z * ux - x * uz), 2.0 * (x * uy - y * ux)
    return (
        ux + w * tx + y * tz - z * ty,
        uy + w * ty + z * tx - x * tz,
        uz + w * tz + x * ty - y * tx,
    )


def rotated(rows: Array, vectors: Array) -> Array:
    """`rotate`, row by row, for (n, 4) quaternions and (n, 3) vectors."""
    twice = 2.0 * cross(rows, vectors)
    return vectors + rows[:, 3:] * twice + cross(rows, twice)


def from_yaws(yaws: Array) -> Array:
    """(n,) angles about z to (n, 4)."""
    halves = (yaws / 2).tolist()
    rows = np.zeros((len(halves), 4))
    # numpy's sine differs in its last bit between processors, and repeats must compare equal.
    rows[:, 2] = list(map(math.sin, halves))
    rows[:, 3] = list(map(math.cos, halves))
    return rows


def from_euler_angles(angles_rpy: Array) -> Array:
    """(n, 3) roll, pitch and yaw to the (n, 4) rotations `Rz(yaw) Ry(pitch) Rx(roll)`."""
    from transforms3d.euler import euler2quat

    rows_wxyz = [euler2quat(*row, axes="sxyz") for row in angles_rpy.tolist()]
    return np.reshape(rows_wxyz, (-1, 4))[:, [1, 2, 3, 0]]


def from_rotation_vectors(vectors: Array) -> Array:
    """(n, 3) axes times angles to (n, 4). It undoes `rotation_vectors`."""
    half_angles = np.linalg.norm(vectors, axis=1, keepdims=True) / 2
    return np.hstack([vectors * np.sinc(half_angles / np.pi) / 2, np.cos(half_angles)])


def planar_yaws(rows: Array) -> Array:
    """(n, 4) rotations about z to their (n,) angles, in [-pi, pi]."""
    yaws = 2.0 * np.arctan2(rows[:, 2], rows[:, 3])
    return yaws - math.tau * np.round(yaws / math.tau)


def yaws_and_pitches(rows: Array) -> Array:
    """(n, 4) to the (n, 2) yaw and pitch of `Rz(yaw) Ry(pitch) Rx(roll)`: where x points."""
    forward = matrices(rows)[:, :, 0]
    yaws = np.arctan2(forward[:, 1], forward[:, 0])
    pitches = np.arcsin(np.clip(-forward[:, 2], -1.0, 1.0))
    return np.column_stack([yaws, pitches])


def products(a: Array, b: Array) -> Array:
    """Row by row `a * b`, for shapes (..., 4) that broadcast."""
    return np.stack(times(tuple(a.T), tuple(b.T)), axis=-1)  # type: ignore[arg-type]


def inverses(rows: Array) -> Array:
    return rows * np.array([-1.0, -1.0, -1.0, 1.0])


def angles(rows: Array) -> Array:
    """(n, 4) to the (n,) angles of rotation, in [0, pi]."""
    sines = np.sqrt(np.einsum("ij,ij->i", rows[:, :3], rows[:, :3]))
    return 2.0 * np.arctan2(sines, np.abs(rows[:, 3]))


def rotation_vectors(rows: Array) -> Array:
    """(n, 4) to the (n, 3) axes times angles."""
    turned = angles(rows)
    lengths = np.copysign(2.0 / np.sinc(turned / (2.0 * np.pi)), rows[:, 3])
    return rows[:, :3] * lengths[:, None]


@inlined
def matrix(q: Quaternion) -> tuple[float, float, float, float, float, float, float, float, float]:
    """The rotation matrix, row by row."""
    x, y, z, w = q
    return (
        1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y - z * w), 2.0 * (x * z + y * w),
        2.0 * (x * y + z * w), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z - x * w),
        2.0 * (x * z - y * w), 2.0 * (y * z + x * w), 1.0 - 2.0 * (x * x + y * y),
    )  # fmt: skip


def matrices(rows: Array) -> Array:
    """(n, 4) to (n, 3, 3)."""
    return np.stack(matrix(tuple(rows.T)), axis=-1).reshape(-1, 3, 3)  # type: ignore[arg-type]


def nearest_rotations(blocks: Array) -> Array:
    """(n, 3, 3) to the (n, 4) rotations nearest in the Frobenius norm, whatever the rank.

    `trace(M^T R(q))` is a quadratic form in `q`, so the answer is its top eigenvector.
    """
    trace = np.trace(blocks, axis1=1, axis2=2)
    skew = blocks - blocks.transpose(0, 2, 1)
    form = np.empty((len(blocks), 4, 4))
    form[:, :3, :3] = blocks + blocks.transpose(0, 2, 1) - trace[:, None, None] * np.eye(3)
    form[:, 3, :3] = form[:, :3, 3] = skew[:, [2, 0, 1], [1, 2, 0]]
    form[:, 3, 3] = trace
    return np.ascontiguousarray(np.linalg.eigh(form)[1][:, :, -1])


def random_rotations(count: int, generator: np.random.Generator) -> Array:
    rows = generator.normal(size=(count, 4))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
