"""The error of each term of chi2, its derivative, and how a step moves a pose.

With `(t, R)` the pose `Z^-1 T_source^-1 T_target`, the error is its logarithm on SE(3), as in
GTSAM's `BetweenFactorPose3` and `PriorFactorPose3`. In the plane it is that of their `Pose2` too.

    e = (V^-1 t, r),    r = Log(R),    V^-1 = I - [r]/2 + c [r]^2,    c = (1 - (a/2) cot(a/2)) / a^2

Here `a = |r|`, and `[r]` is the matrix of the cross product. A term may state any value for an
axis that it does not measure, and the logarithm would mix that value into the measured axes. So
such a term has plain `t` for its translation error, as GTSAM's `GPSFactor` does. And a hinge has
the rotation about its open axis taken apart from the rest.

A *step* `(dp, dr)` is along the world's axes: to first order `p += dp` and `R = Exp(dr) R`.

Errors and derivatives are kernels because in numpy, with a 6x6 matrix stored for each term at each
stage, they take half of the whole solve of a thin graph such as parking-garage.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import (
    Quaternion,
    from_rotation_vectors,
    inverse,
    load,
    products,
    rotate,
    store,
    times,
)
from rcd_ros.geometry.vectors import Vector, cross, squares
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.solver.poses.information import ROTATION, TRANSLATION
from rcd_ros.solver.poses.terms import Terms

# Below this angle in radians the closed forms here cancel, and their series take over.
_SMALL_ANGLE = 0.05


class Errors(NamedTuple):
    """Of k terms, at one set of poses."""

    weighted: Array  # (k, 6) `Omega e`
    from_world: Array  # (k, 4) `(R_source R_Z)^T`, which turns a step to the error's frame
    parts: Array  # (k, 6) `t` and `r`, a hinge's without the rotation about its open axis

    def chosen(self, rows: Array) -> Errors:
        return Errors(*(column[rows] for column in self))


def errors_of(terms: Terms, frame_poses: Array) -> tuple[Errors, float]:
    """The errors, and `chi2 = sum e^T Omega e`."""
    k = len(terms.frames)
    errors = Errors(np.empty((k, 6)), np.empty((k, 4)), np.empty((k, 6)))
    return errors, _write_errors(terms, frame_poses, errors)


def gradient_of(terms: Terms, frame_poses: Array, errors: Errors, nodes: int) -> Array:
    """The (n, 6) `g = sum J^T Omega e`."""
    gradient = np.zeros((nodes + 1, 6))
    no_blocks = np.empty((0, 6, 6))
    _add_terms(terms, frame_poses, errors, gradient, no_blocks, no_blocks, np.empty((4, 6, 6)))
    return gradient[:nodes]


def hessian_of(terms: Terms, frame_poses: Array, errors: Errors, nodes: int) -> tuple[Array, Array]:
    """`H = sum J^T Omega J`, as its (n, 6, 6) diagonal and the terms' (k, 6, 6) couplings."""
    diagonal = np.zeros((nodes + 1, 6, 6))
    couplings = np.zeros((len(terms.frames), 6, 6))
    gradient = np.zeros((nodes + 1, 6))
    _add_terms(terms, frame_poses, errors, gradient, diagonal, couplings, np.empty((4, 6, 6)))
    return diagonal[:nodes], couplings


def stepped(poses: Array, steps: Array) -> Array:
    """The (n, 7) poses after the (n, 6) steps, each along its screw: `p += V(dr) dp`.

    A part of the map that turns as one body then keeps its shape, however far it turns.

        V = I + (1 - cos a) / a^2 [dr] + (a - sin a) / a^3 [dr]^2
    """
    dp, dr = steps[:, TRANSLATION], steps[:, ROTATION]
    a = np.sqrt(squares(dr))[:, None]
    large = np.maximum(a, _SMALL_ANGLE)
    first = 0.5 * np.sinc(a / (2.0 * np.pi)) ** 2
    second = np.where(a < _SMALL_ANGLE, 1 / 6 - a**2 / 120, (large - np.sin(large)) / large**3)
    dr_cross_dp = cross(dr, dp)
    positions = poses[:, :3] + (dp + first * dr_cross_dp + second * cross(dr, dr_cross_dp))
    rotations = products(from_rotation_vectors(dr), poses[:, 3:])
    return np.hstack([positions, rotations])


def times_vectors(matrices: Array, vectors: Array) -> Array:
    """Row by row, for (k, size, size) and (k, size)."""
    return np.einsum("kij,kj->ki", matrices, vectors)


@inlined
def _vector(rows: Array, k: int, first: int) -> Vector:
    return rows[k, first], rows[k, first + 1], rows[k, first + 2]


@inlined
def _rotation(poses: Array, k: int) -> Quaternion:
    return poses[k, 3], poses[k, 4], poses[k, 5], poses[k, 6]


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    """`a + factor b`."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def _log(q: Quaternion) -> Vector:
    """The axis times the angle, which is at most pi."""
    x, y, z, w = q
    sine = math.sqrt(x * x + y * y + z * z)
    scale = 2.0 * math.atan2(sine, abs(w)) / sine if sine > 0.0 else 2.0
    scale = math.copysign(scale, w)
    return scale * x, scale * y, scale * z


@inlined
def _twist(q: Quaternion, axis: Vector) -> Quaternion:
    """The rotation about the unit `axis` that is nearest to `q`."""
    half_angle = math.atan2(_dot((q[0], q[1], q[2]), axis), q[3])
    sine = math.sin(half_angle)
    return sine * axis[0], sine * axis[1], sine * axis[2], math.cos(half_angle)


@inlined
def _coefficients(r: Vector) -> tuple[float, float]:
    """`c`, and its derivative by the angle divided by the angle: `c' / a`."""
    a_squared = _dot(r, r)
    if a_squared < _SMALL_ANGLE * _SMALL_ANGLE:
        return 1 / 12 + a_squared * (1 / 720 + a_squared / 30240), 1 / 360 + a_squared / 7560
    half = 0.5 * math.sqrt(a_squared)
    over_sine = half / math.sin(half)
    over_tangent = over_sine * math.cos(half)
    c = (1.0 - over_tangent) / a_squared
    return c, (over_tangent + over_sine * over_sine - 2.0) / (a_squared * a_squared)


@inlined
def _times_v_inverse(r: Vector, c: float, vector: Vector) -> Vector:
    crossed = _cross(r, vector)
    return _plus(_plus(vector, -0.5, crossed), c, _cross(r, crossed))


@kernel
def _write_errors(terms: Terms, frame_poses: Array, out: Errors) -> float:
    """Fill in `out`, and return chi2. With `(p, Q)` each term's `Z^-1`:

    A = Q R_source^T,    t = p + A (p_target - p_source),    R = A R_target
    """
    frames, _, inverse_measured, information, is_logarithm, hinge_axes = terms
    weighted, from_world, parts = out
    chi2 = 0.0
    for k in range(len(frames)):
        source, target = frames[k, 0], frames[k, 1]
        a = times(_rotation(inverse_measured, k), inverse(_rotation(frame_poses, source)))
        difference = _plus(_vector(frame_poses, target, 0), -1.0, _vector(frame_poses, source, 0))
        t = _plus(_vector(inverse_measured, k, 0), 1.0, rotate(a, difference))
        rotation = times(a, _rotation(frame_poses, target))

        axis = _vector(hinge_axes, k, 0)
        about_hinge = (0.0, 0.0, 0.0)
        if _dot(axis, axis) > 0.0:
            twist = _twist(rotation, axis)
            rotation = times(rotation, inverse(twist))
            about_hinge = _log(twist)
        r = _log(rotation)
        translation_error = t
        if is_logarithm[k]:
            translation_error = _times_v_inverse(r, _coefficients(r)[0], t)
        error = translation_error + _plus(r, 1.0, about_hinge)  # Two tuples, joined.

        store(from_world, k, a)
        for i in range(3):
            parts[k, i], parts[k, 3 + i] = t[i], r[i]
        for i in range(6):
            total = 0.0
            for j in range(6):
                total += information[k, i, j] * error[j]
            weighted[k, i] = total
            chi2 += error[i] * total
    return chi2


@inlined
def _write_jacobians(
    errors: Errors, k: int, is_logarithm: bool, arms: tuple[Vector, Vector], jacobians: Array
) -> None:
    """Write the derivatives of error `k` by the steps of its two nodes to the (2, 6, 6).

    With `A = from_world`, a step of the target frame changes `t` by `A dp` and `r` by `V^-1 A dr`:

        J = | V^-1 A    D V^-1 A |      D = d(V^-1 t)/dr
            |   0        V^-1 A  |        = [t]/2 + c (r.t I + r t^T - 2 t r^T) + c'/a [r]^2 t r^T

    For a plain translation error, the upper row is `A` and zero. The step of a node moves a point
    at the end of a rigid arm by `dp + dr x arm`. `arms` lead from both nodes to the target frame.
    Moving the source is moving the target the other way, so its true derivative has a minus sign.
    """
    t, r = _vector(errors.parts, k, 0), _vector(errors.parts, k, 3)
    from_world = load(errors.from_world, k)
    c, c_slope = _coefficients(r)
    twice_crossed = _cross(r, _cross(r, t))
    for column, world_axis in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        turned = rotate(from_world, world_axis)
        dr = _times_v_inverse(r, c, turned)
        by_translation = turned
        by_rotation = (0.0, 0.0, 0.0)
        if is_logarithm:
            by_translation = dr
            by_rotation = _plus(by_rotation, 0.5, _cross(t, dr))
            by_rotation = _plus(by_rotation, c * _dot(r, t), dr)
            by_rotation = _plus(by_rotation, c * _dot(t, dr), r)
            by_rotation = _plus(by_rotation, -2.0 * c * _dot(r, dr), t)
            by_rotation = _plus(by_rotation, c_slope * _dot(r, dr), twice_crossed)
        for end in range(2):
            for row in range(3):
                jacobians[end, row, column] = by_translation[row]
                jacobians[end, row, 3 + column] = by_rotation[row]
                jacobians[end, 3 + row, column] = 0.0
                jacobians[end, 3 + row, 3 + column] = dr[row]
    for end in range(2):
        for row in range(3):
            by_arm = _cross(arms[end], _vector(jacobians[end], row, 0))
            for column in range(3):
                jacobians[end, row, 3 + column] += by_arm[column]


@inlined
def _add_product(a: Array, b: Array, out: Array) -> None:
    """`out += a^T b`, all (6, 6)."""
    for i in range(6):
        column = a[0, i], a[1, i], a[2, i], a[3, i], a[4, i], a[5, i]
        for j in range(6):
            total = out[i, j]
            for row in range(6):
                total += column[row] * b[row, j]
            out[i, j] = total


@kernel
def _add_terms(
    terms: Terms, frame_poses: Array, errors: Errors,
    gradient: Array, diagonal: Array, couplings: Array, scratch: Array,
) -> None:  # fmt: skip
    """Add each term to the (n + 1, 6) `gradient`, whose last row is the world's.

    With `-J_i` and `J_j` the derivatives by the steps of its two nodes:
        g_i -= J_i^T Omega e,    g_j += J_j^T Omega e
    Unless they are empty, the (n + 1, 6, 6) `diagonal` and the (k, 6, 6) `couplings` gain
        H_ii += J_i^T Omega J_i,    H_jj += J_j^T Omega J_j,    C = J_i^T Omega J_j
    `scratch` is (4, 6, 6).
    """
    frames, nodes, _, information, is_logarithm, _ = terms
    jacobians, weighted_jacobians = scratch[:2], scratch[2:]
    for k in range(len(frames)):
        i, j = nodes[k, 0], nodes[k, 1]
        target = _vector(frame_poses, frames[k, 1], 0)
        source_arm = _plus(target, -1.0, _vector(frame_poses, i, 0))
        target_arm = _plus(target, -1.0, _vector(frame_poses, j, 0))
        _write_jacobians(errors, k, is_logarithm[k], (source_arm, target_arm), jacobians)
        for row in range(6):
            for column in range(6):
                gradient[i, column] -= jacobians[0, row, column] * errors.weighted[k, row]
                gradient[j, column] += jacobians[1, row, column] * errors.weighted[k, row]
        if len(couplings) == 0:
            continue
        for end in range(2):
            for row in range(6):
                for column in range(6):
                    weighted_jacobians[end, row, column] = 0.0
            _add_product(information[k], jacobians[end], weighted_jacobians[end])
            _add_product(jacobians[end], weighted_jacobians[end], diagonal[nodes[k, end]])
        _add_product(jacobians[0], weighted_jacobians[1], couplings[k])
