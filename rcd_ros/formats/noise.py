"""Information matrices and weights, from whatever noise a source states.

A symmetric matrix is the tuple of its upper triangle, row by row. The 3x3 cases are in plain
floats, because they run once an edge and numpy's overhead would dominate them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from rcd_ros import limits

Triangle = tuple[float, ...]

translation_block = itemgetter(0, 1, 2, 6, 7, 11)
rotation_block = itemgetter(15, 16, 17, 18, 19, 20)
planar_block = itemgetter(0, 1, 5, 6, 10, 20)  # x, y, yaw
_cross_block = itemgetter(3, 4, 5, 8, 9, 10, 12, 13, 14)
_out_of_plane = itemgetter(11, 15, 18)  # the diagonal at z, roll, pitch

_UPPER = [(row, column) for row in range(6) for column in range(row, 6)]
upper_triangle = itemgetter(*(6 * row + column for row, column in _UPPER))
full_matrix = itemgetter(
    *(_UPPER.index((min(row, column), max(row, column))) for row in range(6) for column in range(6))
)
swap_blocks = itemgetter(
    *(6 * ((row + 3) % 6) + (column + 3) % 6 for row in range(6) for column in range(6))
)  # of a full 6x6 matrix: rotation first becomes translation first, and back

_SINGULAR = 1e-14  # determinant of a correlation matrix at which rounding decides its sign


class Noise(NamedTuple):
    """A weight of None stands for the default. `usable` is False where that deserves a warning."""

    information: Triangle | None = None
    weight: float | None = None
    translation_weight: float | None = None
    usable: bool = True


def inverse3(block: Sequence[float]) -> Triangle | None:
    """Invert a symmetric 3x3 matrix; None unless it is finite and positive definite."""
    xx, xy, xz, yy, yz, zz = block
    if not (0.0 < xx < math.inf and 0.0 < yy < math.inf and 0.0 < zz < math.inf):
        return None
    if not (xy or xz or yz):
        return (1.0 / xx, 0.0, 0.0, 1.0 / yy, 0.0, 1.0 / zz)
    # Scaled to a unit diagonal, so that axes many orders of magnitude apart lose no digits.
    x, y, z = xx**-0.5, yy**-0.5, zz**-0.5
    a, b, c = xy * x * y, xz * x * z, yz * y * z
    determinant = 1.0 + 2.0 * a * b * c - a * a - b * b - c * c
    if not (determinant > _SINGULAR and abs(a) < 1.0):
        return None
    return (
        (1.0 - c * c) / determinant * x * x,
        (b * c - a) / determinant * x * y,
        (a * c - b) / determinant * x * z,
        (1.0 - b * b) / determinant * y * y,
        (a * b - c) / determinant * y * z,
        (1.0 - a * a) / determinant * z * z,
    )


def inverse6(matrix: Triangle) -> Triangle | None:
    """Invert a symmetric 6x6 matrix; None unless it is finite and positive definite."""
    translation, rotation = inverse3(translation_block(matrix)), inverse3(rotation_block(matrix))
    if translation is None or rotation is None:
        return None
    if any(_cross_block(matrix)):
        try:
            with np.errstate(all="ignore"):
                root = np.linalg.inv(np.linalg.cholesky(np.reshape(full_matrix(matrix), (6, 6))))
                result = upper_triangle((root.T @ root).ravel().tolist())
        except np.linalg.LinAlgError:
            return None
    else:
        result = block_diagonal(translation, rotation)
    return result if math.isfinite(sum(result)) else None


def block_diagonal(translation: Triangle, rotation: Triangle) -> Triangle:
    xx, xy, xz, yy, yz, zz = translation
    return (xx, xy, xz, 0.0, 0.0, 0.0, yy, yz, 0.0, 0.0, 0.0, zz, 0.0, 0.0, 0.0, *rotation)


def isotropic(value: float) -> Triangle:
    return (value, 0.0, 0.0, value, 0.0, value)


def from_plane(block: Sequence[float], z: float = 0.0, tilt: float = 0.0) -> Triangle:
    """Widen a matrix over x, y, yaw to six axes, with `z` and `tilt` on the new diagonal."""
    xx, xy, xt, yy, yt, tt = block
    translation_rows = (xx, xy, 0.0, 0.0, 0.0, xt, yy, 0.0, 0.0, 0.0, yt, z, 0.0, 0.0, 0.0)
    return (*translation_rows, tilt, 0.0, 0.0, tilt, 0.0, tt)


def is_planar(covariance: Triangle) -> bool:
    """Whether `covariance` speaks of x, y and yaw alone."""
    return covariance[20] > 0.0 and not any(_out_of_plane(covariance))


def from_information(information: Triangle, about_z: bool, flat: bool) -> Noise:
    """`about_z`: the edge turns about z alone. `flat`: it does not climb either."""
    if not any(information):
        return Noise()
    translation, rotation = translation_block(information), rotation_block(information)
    covariance = inverse3(rotation)
    if covariance is not None:
        weight = _rotation_weight(covariance, about_z)
    else:  # Placeholders for roll and pitch must not cost a planar edge its weight.
        weight = _in_range(rotation[5]) if about_z else None
    covariance = inverse3(translation)
    if covariance is None and flat:
        covariance = inverse3((*translation[:2], 0.0, translation[3], 0.0, 1.0))
    translation_weight = _translation_weight(covariance, flat) if covariance else None
    if weight is None:
        return Noise(None, None, translation_weight, usable=False)
    if not math.isfinite(sum(information)):
        information = block_diagonal(isotropic(translation_weight or weight), isotropic(weight))
    return Noise(information, weight, translation_weight)


def from_covariance(covariance: Triangle, about_z: bool, flat: bool) -> Noise:
    """As `from_information`, for a covariance with translation first."""
    if not any(covariance):
        return Noise()
    translation, rotation = translation_block(covariance), rotation_block(covariance)
    weight = _rotation_weight(rotation, about_z)
    translation_weight = _translation_weight(translation, flat)
    if weight is None:
        return Noise(None, None, translation_weight, usable=not any(rotation))
    spread = translation_weight or weight
    information = inverse6(covariance)
    if information is None and flat and (planar := inverse3(planar_block(covariance))):
        information = from_plane(planar, spread, weight)
    if information is None:
        information = block_diagonal(
            inverse3(translation) or isotropic(spread), inverse3(rotation) or isotropic(weight)
        )
    finite = math.isfinite(sum(information))
    return Noise(information if finite else None, weight, translation_weight)


def _rotation_weight(covariance: Triangle, about_z: bool) -> float | None:
    return _ratio(1.0, covariance[5]) if about_z else _isotropic_weight(covariance)


def _translation_weight(covariance: Triangle, flat: bool) -> float | None:
    xx, _, _, yy, _, _ = covariance
    if flat:
        return _ratio(2.0, xx + yy) if min(xx, yy) >= 0.0 else None
    return _isotropic_weight(covariance)


def _isotropic_weight(covariance: Triangle) -> float | None:
    """3 / trace, unless a variance is negative or a correlation exceeds 1."""
    xx, xy, xz, yy, yz, zz = covariance
    slack = 1.001  # A singular matrix printed to a few digits still passes.
    if xy * xy <= slack * xx * yy and xz * xz <= slack * xx * zz and yz * yz <= slack * yy * zz:
        return _ratio(3.0, xx + yy + zz) if min(xx, yy, zz) >= 0.0 else None
    return None


def _ratio(axes: float, variance: float) -> float | None:
    return _in_range(axes / variance) if variance > 0.0 else None


def _in_range(weight: float) -> float | None:
    return weight if limits.MIN_WEIGHT <= weight <= limits.MAX_WEIGHT else None
