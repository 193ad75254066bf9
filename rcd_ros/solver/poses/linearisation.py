"""The error of each term of chi2, its derivative, and how a step moves a pose.

With `(t, R)` the pose `Z^-1 T_source^-1 T_target`, the error is its logarithm on SE(3), as in
GTSAM's `BetweenFactorPose3` and `PriorFactorPose3`. In the plane it is that of their `Pose2` too.

    e = (V^-1 t, r),    r = Log(R),    V^-1 = I - [r]/2 + c [r]^2,    c = (1 - (a/2) cot(a/2)) / a^2

Here `a = |r|`, and `[r]` is the matrix of the cross product. A term may state any angle about an
axis that it does not measure, and the logarithm would mix that angle into the measured axes. So
such a term has plain `t` for its translation error, as GTSAM's `GPSFactor` does. And a hinge has
the rotation about its open axis taken apart from the rest.

A *step* `(dp, dr)` is along the world's axes: to first order `p += dp` and `R = Exp(dr) R`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.geometry import quaternions
from rcd_ros.geometry.vectors import cross, squares
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.information import ROTATION, TRANSLATION
from rcd_ros.solver.poses.terms import Terms

# Below this angle in radians the closed forms here cancel, and their series take over.
_SMALL_ANGLE = 0.05


class Errors(NamedTuple):
    """Of k terms, at one set of poses."""

    chi2: float  # `sum e^T Omega e`
    weighted: Array  # (k, 6) `Omega e`
    from_world: Array  # (k, 3, 3) `(R_source R_Z)^T`, which turns a step to the error's frame
    translations: Array  # (k, 3) `t`
    rotations: Array  # (k, 3) `r`, for a hinge without the part about its open axis


def errors_of(terms: Terms, sources: Array, targets: Array) -> Errors:
    """For the (k, 7) poses of the terms' sources and targets in the world."""
    inverse = terms.inverse_measured
    from_world = quaternions.products(inverse[:, 3:], quaternions.inverses(sources[:, 3:]))
    from_world_matrices = quaternions.matrices(from_world)
    t = times_vectors(from_world_matrices, targets[:, :3] - sources[:, :3]) + inverse[:, :3]
    rotations = quaternions.products(from_world, targets[:, 3:])
    twists = _twists(rotations[terms.hinges], terms.hinge_axes)
    swings = quaternions.products(rotations[terms.hinges], quaternions.inverses(twists))
    rotations[terms.hinges] = swings
    r = quaternions.rotation_vectors(rotations)

    mixed = r * terms.measures_rotation[:, None]
    c, _ = _coefficients(squares(mixed))
    r_cross_t = cross(mixed, t)
    errors = np.hstack([t - 0.5 * r_cross_t + c[:, None] * cross(mixed, r_cross_t), r])
    errors[terms.hinges, ROTATION] += quaternions.rotation_vectors(twists)
    weighted = times_vectors(terms.information, errors)
    chi2 = float(np.einsum("ki,ki->", errors, weighted))
    return Errors(chi2, weighted, from_world_matrices, t, r)


def jacobians(terms: Terms, errors: Errors) -> Array:
    """The (k, 6, 6) derivatives of the errors by a step of their targets.

    With `A = from_world`, a step changes `t` by `A dp` and `r` by `V^-1 A dr`. So

        J = | V^-1 A    D V^-1 A |      D = d(V^-1 t)/dr
            |   0        V^-1 A  |        = [t]/2 + c (r.t I + r t^T - 2 t r^T) + c'/a [r]^2 t r^T

    For a plain translation error, the upper row is `A` and zero.
    """
    t, r = errors.translations, errors.rotations
    a_squared = squares(r)
    c, c_slope = _coefficients(a_squared)
    c_r = c[:, None] * r
    r_dot_t = np.einsum("ki,ki->k", r, t)
    r_cross_r_cross_t = r * r_dot_t[:, None] - t * a_squared[:, None]

    v_inverse = _outer(c_r, r)  # `[r]^2 = r r^T - a^2 I`
    _add_scalar_and_cross(v_inverse, 1.0 - c * a_squared, -0.5 * r)
    d = _outer(c_r, t) + _outer(c_slope[:, None] * r_cross_r_cross_t - 2.0 * c[:, None] * t, r)
    _add_scalar_and_cross(d, c * r_dot_t, 0.5 * t)

    turned = v_inverse @ errors.from_world
    j = np.zeros((len(t), 6, 6))
    j[:, TRANSLATION, TRANSLATION] = turned
    j[:, TRANSLATION, ROTATION] = d @ turned
    j[:, ROTATION, ROTATION] = turned
    plain = np.flatnonzero(~terms.measures_rotation)
    j[plain, TRANSLATION, TRANSLATION] = errors.from_world[plain]
    j[plain, TRANSLATION, ROTATION] = 0.0
    return j


def lever_matrices(arms: Array) -> Array:
    """The (k, 6, 6) `G` that takes a pose's step to that of a point on a rigid arm from it.

    For the (k, 3) `arms` in the world frame, `G (dp, dr) = (dp + dr x arm, dr)`.
    """
    levers = np.zeros((len(arms), 6, 6))
    levers.reshape(-1, 36)[:, ::7] = 1.0  # The diagonal.
    _add_scalar_and_cross(levers[:, TRANSLATION, ROTATION], 0.0, -arms)
    return levers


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
    rotations = quaternions.products(quaternions.from_rotation_vectors(dr), poses[:, 3:])
    return np.hstack([positions, rotations])


def times_vectors(matrices: Array, vectors: Array) -> Array:
    """Row by row, for (k, size, size) and (k, size)."""
    return np.einsum("kij,kj->ki", matrices, vectors)


def _twists(rotations: Array, axes: Array) -> Array:
    """The (h, 4) rotations about the (h, 3) unit `axes` that are nearest to `rotations`."""
    along = np.einsum("ki,ki->k", rotations[:, :3], axes)
    return quaternions.from_rotation_vectors(
        2.0 * np.arctan2(along, rotations[:, 3])[:, None] * axes
    )


def _coefficients(a_squared: Array) -> tuple[Array, Array]:
    """`c` and `c' / a`, for (k,) squared angles up to pi^2."""
    c = 1 / 12 + a_squared * (1 / 720 + a_squared / 30240)
    c_slope = 1 / 360 + a_squared / 7560
    large = np.flatnonzero(a_squared >= _SMALL_ANGLE**2)
    half = 0.5 * np.sqrt(a_squared[large])
    half_cotangent = half / np.tan(half)
    c[large] = (1.0 - half_cotangent) / a_squared[large]
    c_slope[large] = (half_cotangent + (half / np.sin(half)) ** 2 - 2.0) / a_squared[large] ** 2
    return c, c_slope


def _outer(a: Array, b: Array) -> Array:
    return np.einsum("ki,kj->kij", a, b)


def _add_scalar_and_cross(blocks: Array, scalars: Array | float, vectors: Array) -> None:
    """`blocks += s I + [v]`, for (k, 3, 3), (k,) and (k, 3)."""
    for x, y, z in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        blocks[:, x, x] += scalars
        blocks[:, z, y] += vectors[:, x]
        blocks[:, y, z] -= vectors[:, x]
