"""Symmetric matrices of noise: their layouts and their inverses.

A symmetric matrix is its upper triangle, row by row: a tuple, or a row of an array.
A 3x3 *block* has the six values `xx, xy, xz, yy, yz, zz`. A 6x6 matrix has 21, in these places:

             x   y   z  roll pitch yaw
    x        0   1   2    3    4    5
    y            6   7    8    9   10
    z               11   12   13   14
    roll                 15   16   17
    pitch                     18   19
    yaw                            20

A *full* matrix has all 36 values, row by row, as in ROS messages.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from rcd_ros.runtime.jit import Array, inlined_unfused

Triangle = tuple[float, ...]

TRIANGLE_WIDTH = 21
FULL_WIDTH = 36

_UPPER = [(row, column) for row in range(6) for column in range(row, 6)]
# Indices that change the layout of a matrix. For example, `full[:, UPPER]` gives triangles.
UPPER = np.array([6 * row + column for row, column in _UPPER])
# From a triangle to a full matrix.
FULL = np.array([_UPPER.index((min(i, j), max(i, j))) for i in range(6) for j in range(6)])
# From a full matrix with translation first to one with rotation first, and back.
SWAPPED = np.roll(np.arange(FULL_WIDTH).reshape(6, 6), 3, (0, 1)).ravel()
# From a triangle to its block over x, y and yaw.
PLANAR = np.array([0, 1, 5, 6, 10, 20])

# From a triangle to its two blocks on the diagonal.
TRANSLATION_PLACES = np.array([0, 1, 2, 6, 7, 11])
ROTATION_PLACES = np.array([15, 16, 17, 18, 19, 20])

# The same for one tuple.
full_matrix = itemgetter(*FULL.tolist())
swap_blocks = itemgetter(*SWAPPED.tolist())

LEAST_PLACEHOLDER = 999.0  # From this variance on, a source may mean that an axis is unknown.
UNKNOWN_VARIANCE = 1e6  # The placeholder that stands for zero information.

_SINGULAR = 1e-14  # The determinant of a correlation matrix at which rounding decides its sign.
# The least eigenvalue of a valid correlation matrix. That of a singular one is zero, but printing
# the matrix to a few digits moves it either way.
_LEAST_EIGENVALUE = -1e-4
_ASYMMETRY = 1e-3  # Of a correlation. Inverting in single precision leaves less.
_LEAST_DIAGONAL = 1e-200  # Stands in for zero, where a matrix is scaled to a unit diagonal.


@inlined_unfused
def translation_block(m: Sequence[float]) -> Triangle:
    return (m[0], m[1], m[2], m[6], m[7], m[11])


@inlined_unfused
def rotation_block(m: Sequence[float]) -> Triangle:
    return (m[15], m[16], m[17], m[18], m[19], m[20])


@inlined_unfused
def planar_block(m: Sequence[float]) -> Triangle:
    """The block over x, y and yaw."""
    return (m[0], m[1], m[5], m[6], m[10], m[20])


@inlined_unfused
def isotropic(value: float) -> Triangle:
    """The block `value * I`."""
    return (value, 0.0, 0.0, value, 0.0, value)


@inlined_unfused
def block_diagonal(translation: Triangle, rotation: Triangle) -> Triangle:
    """The 6x6 matrix with these two blocks, and no terms between them."""
    xx, xy, xz, yy, yz, zz = translation
    return (xx, xy, xz, 0.0, 0.0, 0.0, yy, yz, 0.0, 0.0, 0.0, zz, 0.0, 0.0, 0.0, *rotation)


@inlined_unfused
def from_plane(block: Sequence[float], z: float = 0.0, tilt: float = 0.0) -> Triangle:
    """Widen a matrix over x, y, yaw to six axes, with `z` and `tilt` on the new diagonal."""
    xx, xy, x_yaw, yy, y_yaw, yaw = block
    return (
        xx, xy, 0.0, 0.0,  0.0,  x_yaw,
            yy, 0.0, 0.0,  0.0,  y_yaw,
                z,   0.0,  0.0,  0.0,
                     tilt, 0.0,  0.0,
                           tilt, 0.0,
                                 yaw,
    )  # fmt: skip


@inlined_unfused
def is_coupled(m: Sequence[float]) -> bool:
    """Whether there are terms between translation and rotation."""
    return bool(m[3] or m[4] or m[5] or m[8] or m[9] or m[10] or m[12] or m[13] or m[14])


@inlined_unfused
def is_asymmetric(full: Array) -> bool:
    """Whether any `|M_ij - M_ji|` of the (36,) matrix exceeds `_ASYMMETRY sqrt(|M_ii M_jj|)`."""
    for row in range(6):
        for column in range(row):
            difference = full[6 * row + column] - full[6 * column + row]
            diagonal_product = full[6 * row + row] * full[6 * column + column]
            if difference**2 > _ASYMMETRY**2 * abs(diagonal_product):
                return True
    return False


@inlined_unfused
def inverse3(block: Triangle, otherwise: float = 0.0) -> Triangle:
    """Invert a 3x3 matrix, or give `isotropic(otherwise)` unless it is finite and definite.

    It writes `M = S^-1 C S^-1`, with `S` diagonal and `C` a correlation matrix, and returns
    `S adj(C) S / det(C)`. So axes that are many orders of magnitude apart lose no digits.
    """
    xx, xy, xz, yy, yz, zz = block
    if not (0.0 < xx < math.inf and 0.0 < yy < math.inf and 0.0 < zz < math.inf):
        return isotropic(otherwise)
    if xy == xz == yz == 0.0:
        return (1.0 / xx, 0.0, 0.0, 1.0 / yy, 0.0, 1.0 / zz)
    x, y, z = xx**-0.5, yy**-0.5, zz**-0.5  # The diagonal of S.
    a, b, c = xy * x * y, xz * x * z, yz * y * z  # The correlations xy, xz and yz.
    determinant = 1.0 + 2.0 * a * b * c - a * a - b * b - c * c
    if not (determinant > _SINGULAR and abs(a) < 1.0):  # Sylvester's criterion.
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
    if translation[0] == 0.0 or rotation[0] == 0.0:  # A block is not definite.
        return None
    result = block_diagonal(translation, rotation)
    if is_coupled(matrix):
        result = tuple(inverses(np.array([matrix]))[0].tolist())
    return result if math.isfinite(sum(result)) else None


def inverses(matrices: Array) -> Array:
    """Invert (m, 21) triangles. Those that are not positive definite become NaN.

    With `M = L L^T`, the inverse is `L^-T L^-1`.
    """
    try:
        with np.errstate(all="ignore"):
            roots = np.linalg.inv(np.linalg.cholesky(matrices[:, FULL].reshape(-1, 6, 6)))
            return (roots.swapaxes(1, 2) @ roots).reshape(-1, FULL_WIDTH)[:, UPPER]
    except np.linalg.LinAlgError:  # It does not say which matrix, so search by halving.
        if len(matrices) == 1:
            return np.full((1, TRIANGLE_WIDTH), np.nan)
        return np.vstack([inverses(half) for half in np.array_split(matrices, 2)])


def inverses_with_placeholders(blocks: Array) -> Array:
    """The (m, 6) covariances for blocks of information that may be singular, but not indefinite.

    With `M = V diag(values) V^T`, each is `V diag(1 / values) V^T`, in which a principal axis
    without information has the UNKNOWN_VARIANCE.
    """
    rows, columns = np.triu_indices(3)
    upper = np.zeros((len(blocks), 3, 3))
    upper[:, rows, columns] = blocks
    values, axes = np.linalg.eigh(upper, UPLO="U")
    variances = 1.0 / np.maximum(values, 1.0 / UNKNOWN_VARIANCE)
    return ((axes * variances[:, None, :]) @ axes.swapaxes(1, 2))[:, rows, columns]


def identity_triangle(width: int) -> Array:
    """The identity matrix whose triangle has so many values."""
    size = math.isqrt(2 * width)  # width = size (size + 1) / 2
    return np.eye(size)[np.triu_indices(size)]


def are_indefinite(triangles: Array) -> Array:
    """For (m, k) triangles of any one size, whether each gives some error a negative cost."""
    size = math.isqrt(2 * triangles.shape[1])  # k = size (size + 1) / 2
    rows, columns = np.triu_indices(size)
    diagonals = triangles[:, rows == columns]
    indefinite = np.asarray(~np.isfinite(triangles).all(axis=1) | (diagonals < 0.0).any(axis=1))

    # That settles the diagonal matrices. Scale the others to a unit diagonal, and test those.
    undecided = np.flatnonzero(~indefinite & triangles[:, rows != columns].any(axis=1))
    scales = np.maximum(diagonals[undecided], _LEAST_DIAGONAL) ** -0.5
    with np.errstate(over="ignore"):
        correlations = triangles[undecided] * scales[:, rows] * scales[:, columns]
    correlations = correlations.clip(-2.0, 2.0)  # Any above 1 is as bad as another.
    matrices = np.zeros((len(undecided), size, size))
    matrices[:, rows, columns] = correlations
    matrices[:, columns, rows] = correlations
    try:
        np.linalg.cholesky(matrices)  # Much quicker than eigenvalues, and it mostly succeeds.
    except np.linalg.LinAlgError:
        indefinite[undecided] = np.linalg.eigvalsh(matrices)[:, 0] < _LEAST_EIGENVALUE
    return indefinite
