"""Unit quaternions as `x, y, z, w` tuples inside kernels, and as rows of arrays outside.

They follow Hamilton's convention, as ROS does: the rotation by the angle `a` about the unit axis
`n` is `(n sin(a/2), cos(a/2))`, and `R(times(p, q)) = R(p) R(q)`. `q` and `-q` are one rotation.

    one tuple, in kernels too:  times     inverse   rotate   matrix    exp
    the rows of an array:       products  inverses  rotated  matrices  from_rotation_vectors
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rcd_ros.geometry.vectors import Vector, cross, squares
from rcd_ros.runtime.jit import Array, inlined, inlined_unfused

Quaternion = tuple[float, float, float, float]
IDENTITY: Quaternion = (0.0, 0.0, 0.0, 1.0)
IDENTITY_ROW = np.array(IDENTITY)  # Assigning to a row is quicker from an array than from a tuple.

# Up to this squared half angle, 3.6 degrees of rotation, `exp` takes the Taylor series. That is
# quicker and has no 0/0. Its error, below 2e-12 here, grows with the cube of this limit.
_SERIES_LIMIT = 1e-3


@inlined
def load(rows: Array, k: int) -> Quaternion:
    """Row k of an (n, 4) array. A kernel keeps a tuple in registers, unlike a view of the row."""
    return rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]


@inlined
def store(rows: Array, k: int, q: Quaternion) -> None:
    rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3] = q


@inlined
def times(a: Quaternion, b: Quaternion) -> Quaternion:
    """`(u, s) (v, t) = (s v + t u + u x v, s t - u . v)`: the rotation `R(a) R(b)`."""
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] + a[1] * b[3] + a[2] * b[0] - a[0] * b[2],
        a[3] * b[2] + a[2] * b[3] + a[0] * b[1] - a[1] * b[0],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@inlined
def inverse(q: Quaternion) -> Quaternion:
    """The conjugate, which is the inverse of a unit quaternion."""
    return -q[0], -q[1], -q[2], q[3]


@inlined
def dot(a: Quaternion, b: Quaternion) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@inlined
def scaled(q: Quaternion, factor: float) -> Quaternion:
    return q[0] * factor, q[1] * factor, q[2] * factor, q[3] * factor


@inlined_unfused
def unit(q: Quaternion) -> Quaternion:
    """`q / |q|`, with the same bits in Python and in a kernel, so that repeats compare equal."""
    x, y, z, w = q
    factor = 1.0 / math.sqrt(x * x + y * y + z * z + w * w)
    return x * factor, y * factor, z * factor, w * factor


@inlined
def renormalised(q: Quaternion) -> Quaternion:
    """Remove the rounding drift from a product of unit quaternions, without a square root.

    `1 / |q| = 1.5 - 0.5 |q|^2` to first order about 1, so the error in the length is squared.
    """
    return scaled(q, 1.5 - 0.5 * dot(q, q))


@inlined
def exp(x: float, y: float, z: float) -> Quaternion:
    """The rotation by the vector `r = (x, y, z)`, to be `renormalised` after use.

    With the half angle `h = |r| / 2`, it is `(r sin(h) / (2 h), cos(h))`.
    """
    h_squared = 0.25 * (x * x + y * y + z * z)
    if h_squared < _SERIES_LIMIT:
        scale = 0.5 - h_squared * (1.0 / 12.0 - h_squared * (1.0 / 240.0))
        cosine = 1.0 - h_squared * (0.5 - h_squared * (1.0 / 24.0))
    else:
        h = math.sqrt(h_squared)
        scale = 0.5 * math.sin(h) / h
        cosine = math.cos(h)
    return x * scale, y * scale, z * scale, cosine


def upright(up: Sequence[float]) -> Quaternion:
    """The least rotation that turns the vector `up`, of any length but zero, to the z axis.

    For the unit vector `u` it is `(u x e_z, 1 + u_z)`, normalised.
    """
    length = math.hypot(*up)
    x, y, z = (value / length for value in up)
    w = 1.0 + z if z > 0.0 else (x * x + y * y) / (1.0 - z)  # The same, without cancelling.
    norm = math.hypot(x, y, w)
    if norm == 0.0:  # Straight down, where a half turn about any horizontal axis will do.
        return 1.0, 0.0, 0.0, 0.0
    return y / norm, -x / norm, 0.0, w / norm


@inlined
def twist(q: Quaternion) -> Quaternion:
    """The rotation about z that is nearest to `q`: its z and w, normalised."""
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
    t = 2.0 * cross(rows, vectors)
    return vectors + rows[:, 3:] * t + cross(rows, t)


def from_yaws(yaws: Array) -> Array:
    """(n,) angles about z to (n, 4)."""
    half_angles = (yaws / 2).tolist()
    rows = np.zeros((len(half_angles), 4))
    # numpy's sine differs in its last bit between processors, and repeats must compare equal.
    rows[:, 2] = list(map(math.sin, half_angles))
    rows[:, 3] = list(map(math.cos, half_angles))
    return rows


def from_euler_angles(angles_rpy: Array) -> Array:
    """(n, 3) roll, pitch and yaw to the (n, 4) rotations `Rz(yaw) Ry(pitch) Rx(roll)`."""
    from transforms3d.euler import euler2quat

    rows_wxyz = [euler2quat(*row, axes="sxyz") for row in angles_rpy.tolist()]
    return np.reshape(rows_wxyz, (-1, 4))[:, [1, 2, 3, 0]]


def from_rotation_vectors(vectors: Array) -> Array:
    """(n, 3) axes times angles to (n, 4). It undoes `rotation_vectors`."""
    half_angles = np.linalg.norm(vectors, axis=1, keepdims=True) / 2
    # `sinc(h / pi)` is `sin(h) / h`, without the 0/0.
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
    """`inverse`, row by row."""
    return rows * np.array([-1.0, -1.0, -1.0, 1.0])


def angles(rows: Array) -> Array:
    """(n, 4) to the (n,) angles of rotation, in [0, pi]. `arccos` would lose small ones."""
    sines = np.sqrt(squares(rows[:, :3]))
    return 2.0 * np.arctan2(sines, np.abs(rows[:, 3]))


def rotation_vectors(rows: Array) -> Array:
    """(n, 4) to the (n, 3) axes times angles, no longer than pi: the logarithm.

    For `q = (v, w)` with the angle `a`, that is `sign(w) v a / sin(a / 2)`.
    """
    scales = np.copysign(2.0 / np.sinc(angles(rows) / (2.0 * np.pi)), rows[:, 3])
    return rows[:, :3] * scales[:, None]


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
    """(count, 4), uniform over all rotations."""
    rows = generator.normal(size=(count, 4))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
