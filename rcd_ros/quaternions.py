"""Unit quaternions as `x, y, z, w` tuples inside kernels, and as rows of arrays outside."""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.jit import Array, inlined, inlined_unfused

Quat = tuple[float, float, float, float]
IDENTITY: Quat = (0.0, 0.0, 0.0, 1.0)
UNTURNED = np.array(IDENTITY)  # The same, for assigning to a row, which is quicker from an array.


@inlined
def load(rows: Array, k: int) -> Quat:
    return rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]


@inlined
def store(rows: Array, k: int, q: Quat) -> None:
    rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3] = q


@inlined
def times(a: Quat, b: Quat) -> Quat:
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] + a[1] * b[3] + a[2] * b[0] - a[0] * b[2],
        a[3] * b[2] + a[2] * b[3] + a[0] * b[1] - a[1] * b[0],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@inlined
def inverse(q: Quat) -> Quat:
    return -q[0], -q[1], -q[2], q[3]


@inlined
def dot(a: Quat, b: Quat) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@inlined
def scaled(q: Quat, factor: float) -> Quat:
    return q[0] * factor, q[1] * factor, q[2] * factor, q[3] * factor


@inlined_unfused
def unit(q: Quat) -> Quat:
    x, y, z, w = q
    factor = 1.0 / math.sqrt(x * x + y * y + z * z + w * w)
    return x * factor, y * factor, z * factor, w * factor


@inlined
def trimmed(q: Quat) -> Quat:
    """Remove the rounding drift from a product of unit quaternions, without a square root."""
    return scaled(q, 1.5 - 0.5 * dot(q, q))


@inlined
def exp(x: float, y: float, z: float) -> Quat:
    """The rotation by the vector `x, y, z`, to be `trimmed` after use."""
    square = 0.25 * (x * x + y * y + z * z)
    if square < 1e-3:  # The series is quicker, and has no 0/0. Its error is below 2e-12.
        sine = 0.5 - square * (1.0 / 12.0 - square * (1.0 / 240.0))
        cosine = 1.0 - square * (0.5 - square * (1.0 / 24.0))
    else:
        half = math.sqrt(square)
        sine, cosine = 0.5 * math.sin(half) / half, math.cos(half)
    return x * sine, y * sine, z * sine, cosine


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
def matrix(q: Quat) -> tuple[float, float, float, float, float, float, float, float, float]:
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
