"""Symmetric matrices of noise: their layouts and their inverses.

A symmetric matrix is its upper triangle, row by row: a tuple, or a row of an array.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from rcd_ros.runtime.jit import Array, inlined_unfused

Triangle = tuple[float, ...]

_UPPER = [(row, column) for row in range(6) for column in range(row, 6)]
# Places, for the columns of an array.
UPPER = np.array([6 * row + column for row, column in _UPPER])  # of a triangle in a full matrix
FULL = np.array([_UPPER.index((min(i, j), max(i, j))) for i in range(6) for j in range(6)])
SWAPPED = np.roll(np.arange(36).reshape(6, 6), 3, (0, 1)).ravel()  # rotation first, and back
PLANAR = np.array([0, 1, 5, 6, 10, 20])  # of the triangle of x, y and yaw

full_matrix, swap_blocks, planar_block = (
    itemgetter(*places.tolist()) for places in (FULL, SWAPPED, PLANAR)
)

_SINGULAR = 1e-14  # determinant of a correlation matrix at which rounding decides its sign
_ASYMMETRY = 1e-3  # of a correlation; inverting in single precision leaves less


@inlined_unfused
def translation_block(m: Sequence[float]) -> Triangle:
    return (m[0], m[1], m[2], m[6], m[7], m[11])


@inlined_unfused
def rotation_block(m: Sequence[float]) -> Triangle:
    return (m[15], m[16], m[17], m[18], m[19], m[20])


@inlined_unfused
def isotropic(value: float) -> Triangle:
    return (value, 0.0, 0.0, value, 0.0, value)


@inlined_unfused
def block_diagonal(translation: Triangle, rotation: Triangle) -> Triangle:
    xx, xy, xz, yy, yz, zz = translation
    return (xx, xy, xz, 0.0, 0.0, 0.0, yy, yz, 0.0, 0.0, 0.0, zz, 0.0, 0.0, 0.0, *rotation)


@inlined_unfused
def from_plane(block: Sequence[float], z: float = 0.0, tilt: float = 0.0) -> Triangle:
    """Widen a matrix over x, y, yaw to six axes, with `z` and `tilt` on the new diagonal."""
    xx, xy, xt, yy, yt, tt = block
    translation_rows = (xx, xy, 0.0, 0.0, 0.0, xt, yy, 0.0, 0.0, 0.0, yt, z, 0.0, 0.0, 0.0)
    return (*translation_rows, tilt, 0.0, 0.0, tilt, 0.0, tt)


@inlined_unfused
def is_coupled(m: Sequence[float]) -> bool:
    """Whether there are terms between translation and rotation."""
    return bool(m[3] or m[4] or m[5] or m[8] or m[9] or m[10] or m[12] or m[13] or m[14])


@inlined_unfused
def is_asymmetric(full: Array) -> bool:
    for row in range(6):
        for column in range(row):
            difference = full[6 * row + column] - full[6 * column + row]
            if difference**2 > _ASYMMETRY**2 * abs(full[7 * row] * full[7 * column]):
                return True
    return False


@inlined_unfused
def inverse3(block: Triangle, otherwise: float = 0.0) -> Triangle:
    """Invert a 3x3 matrix, or give `isotropic(otherwise)` unless it is finite and definite."""
    xx, xy, xz, yy, yz, zz = block
    if not (0.0 < xx < math.inf and 0.0 < yy < math.inf and 0.0 < zz < math.inf):
        return isotropic(otherwise)
    if xy == xz == yz == 0.0:
        return (1.0 / xx, 0.0, 0.0, 1.0 / yy, 0.0, 1.0 / zz)
    # Scaled to a unit diagonal, so that axes many orders of magnitude apart lose no digits.
    x, y, z = xx**-0.5, yy**-0.5, zz**-0.5
    a, b, c = xy * x * y, xz * x * z, yz * y * z
    determinant = 1.0 + 2.0 * a * b * c - a * a - b * b - c * c
    if not (determinant > _SINGULAR and abs(a) < 1.0):
        return isotropic(otherwise)
    return (
        (1.0 - c * c) / determinant * x * x,
        (b * c - a) / determinant * x * y,
        (a * c - b) / determinant * x * z,
        (1.0 - b * b) / determinant * y * y,
        (a * b - c) / determinant * y * z,
        (1.0 - a * a) / determinant * z * z,
    )


def inverse6(matrix: Triangle) -> Triangle | None:
    """Invert a 6x6 matrix; None unless it is finite and positive definite."""
    translation, rotation = inverse3(translation_block(matrix)), inverse3(rotation_block(matrix))
    if not (translation[0] and rotation[0]):
        return None
    result = block_diagonal(translation, rotation)
    if is_coupled(matrix):
        result = tuple(inverses(np.array([matrix]))[0].tolist())
    return result if math.isfinite(sum(result)) else None


def inverses(matrices: Array) -> Array:
    """Invert (m, 21) triangles. Those that are not positive definite become NaN."""
    try:
        with np.errstate(all="ignore"):
            roots = np.linalg.inv(np.linalg.cholesky(matrices[:, FULL].reshape(-1, 6, 6)))
            return (roots.swapaxes(1, 2) @ roots).reshape(-1, 36)[:, UPPER]
    except np.linalg.LinAlgError:  # It does not say which.
        if len(matrices) == 1:
            return np.full((1, 21), np.nan)
        return np.vstack([inverses(half) for half in np.array_split(matrices, 2)])


def are_indefinite(triangles: Array) -> Array:
    """For (m, k) triangles of any one size, whether each gives some error a negative cost."""
    size = math.isqrt(2 * triangles.shape[1])
    rows, columns = np.triu_indices(size)
    diagonals = triangles[:, rows == columns]
    found = np.asarray(~np.isfinite(triangles).all(axis=1) | (diagonals < 0.0).any(axis=1))
    doubtful = np.flatnonzero(~found & triangles[:, rows != columns].any(axis=1))
    scales = np.maximum(diagonals[doubtful], 1e-200) ** -0.5
    lower = np.zeros((len(doubtful), size, size))
    with np.errstate(over="ignore"):  # Any correlation above 1 is as bad as another.
        correlations = triangles[doubtful] * scales[:, rows] * scales[:, columns]
    lower[:, columns, rows] = lower[:, rows, columns] = correlations.clip(-2.0, 2.0)
    try:
        np.linalg.cholesky(lower)  # Much quicker, and it mostly succeeds.
    except np.linalg.LinAlgError:
        found[doubtful] = np.linalg.eigvalsh(lower)[:, 0] < -_SINGULAR
    return found
