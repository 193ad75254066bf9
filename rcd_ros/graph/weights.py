"""The weights of an edge, from whatever noise its source states.

A weight of zero stands for the default. Nothing here may change the last bit of a result lightly:
an edge is a repeat of a stored one only if its weights and its information are equal.
"""

from __future__ import annotations

import math
from typing import Any

from rcd_ros.graph.noise import (
    UPPER,
    Triangle,
    block_diagonal,
    from_plane,
    inverse3,
    is_asymmetric,
    is_coupled,
    isotropic,
    rotation_block,
    translation_block,
)
from rcd_ros.limits import MAX_WEIGHT, MIN_WEIGHT
from rcd_ros.runtime.jit import Array, inlined_unfused, kernel

NO_TILT = 1e-9  # Rounding leaves this much of roll, pitch or z in a planar edge.
UNKNOWN_WEIGHT = 1e-9  # Of a rotation or translation that is stated to be wholly unknown.
UNUSABLE, ASYMMETRIC, COUPLED = 1, 2, 4  # What `weigh` remarks on a row, as bits.

# A variance is a placeholder from this size on, if it also dwarfs that of the best axis.
LEAST_PLACEHOLDER, PLACEHOLDER_RATIO = 999.0, 100.0


@kernel
def weigh(
    matrices: Array, are_covariances: bool, values: Array, information: Array, remarks: Array
) -> None:
    """Fill in the weights of `values`, which are those of `Edges`, and the zeroed `information`.

    `matrices` is (m, 21) or (m, 36). The information of a COUPLED row is only a fallback: the
    inverse of the whole covariance is left to the caller.
    """
    for k in range(len(values)):
        row, matrix, stated = values[k], information[k], False
        full = matrices.shape[1] == 36
        for place in range(21):
            matrix[place] = matrices[k, UPPER[place] if full else place]
            stated |= matrix[place] != 0.0
        if full and is_asymmetric(matrices[k]):
            remarks[k] |= ASYMMETRIC
        about_z = abs(row[3]) <= NO_TILT and abs(row[4]) <= NO_TILT
        flat = about_z and abs(row[2]) <= NO_TILT
        if are_covariances:
            in_plane = matrix[20] > 0.0 and matrix[11] == matrix[15] == matrix[18] == 0.0
            row[10] = flat and (row[10] != 0.0 or in_plane)
        if not stated:
            row[7] = row[8] = 0.0
        elif are_covariances:
            remarks[k] |= _from_covariance(matrix, about_z, flat, row)
        else:
            remarks[k] |= _from_information(matrix, about_z, flat, row)


@inlined_unfused
def _from_information(matrix: Any, about_z: bool, flat: bool, row: Array) -> int:
    translation, rotation = translation_block(matrix), rotation_block(matrix)
    covariance = inverse3(rotation)
    if covariance[0]:
        weight = _rotation_weight(covariance, about_z)
    elif about_z or not (_is_stated(1.0 / rotation[0]) or _is_stated(1.0 / rotation[3])):
        weight = _in_range(rotation[5])
    else:
        weight = 0.0
    covariance = inverse3(translation)
    if not covariance[0] and (flat or not _is_stated(1.0 / translation[5])):
        flat, covariance = True, inverse3((*translation[:2], 0.0, translation[3], 0.0, 1.0))
    row[7] = UNKNOWN_WEIGHT if rotation == isotropic(0.0) else weight
    row[8] = _translation_weight(covariance, flat)
    if translation == isotropic(0.0):
        row[8] = UNKNOWN_WEIGHT
    if not row[7]:
        matrix[:] = 0.0
        return UNUSABLE
    if not _is_finite(matrix):
        _put(matrix, block_diagonal(isotropic(row[8] or row[7]), isotropic(row[7])))
    return 0


@inlined_unfused
def _from_covariance(matrix: Any, about_z: bool, flat: bool, row: Array) -> int:
    """Replaces `matrix` by the information."""
    translation, rotation = translation_block(matrix), rotation_block(matrix)
    weight = row[7] = _rotation_weight(rotation, about_z) or _if_unknown(rotation)
    row[8] = _translation_weight(translation, flat) or _if_unknown(translation)
    if not weight:
        matrix[:] = 0.0
        return 0 if rotation == isotropic(0.0) else UNUSABLE
    spread, coupled = row[8] or weight, is_coupled(matrix)
    definite = inverse3(translation)[0] != 0.0 and inverse3(rotation)[0] != 0.0
    planar = inverse3((matrix[0], matrix[1], matrix[5], matrix[6], matrix[10], matrix[20]))
    _put(matrix, block_diagonal(inverse3(translation, spread), inverse3(rotation, weight)))
    if flat and planar[0] and (coupled or not definite or not _is_finite(matrix)):
        _put(matrix, from_plane(planar, spread, weight))
    if not _is_finite(matrix):
        matrix[:] = 0.0
    return COUPLED if coupled and definite else 0


@inlined_unfused
def _rotation_weight(covariance: Triangle, about_z: bool) -> float:
    """Placeholders cost an edge no weight, unless they leave the heading of a level one open."""
    roll, _, _, pitch, _, yaw = covariance
    x, y, z = _measured_axes(roll, pitch, yaw)
    if x + y + z == 1:
        return _ratio(1.0, roll if x else pitch if y else yaw)
    if about_z or not (0.0 < roll < math.inf or 0.0 < pitch < math.inf):
        return _ratio(1.0, yaw)
    if z and x != y:
        return _ratio(2.0, (roll if x else pitch) + yaw)
    return _isotropic_weight(covariance)


@inlined_unfused
def _translation_weight(covariance: Triangle, flat: bool) -> float:
    """Placeholders cost an edge no weight, unless they leave it nothing but a height."""
    xx, _, _, yy, _, zz = covariance
    flat = flat or not 0.0 <= zz < math.inf
    x, y, z = _measured_axes(xx, yy, max(xx, yy) if flat else zz)
    if x != y:
        known = xx if x else yy
        return _ratio(2.0, known + zz) if z else _ratio(1.0, known)
    if flat or not z:
        return _ratio(2.0, xx + yy) if min(xx, yy) >= 0.0 else 0.0
    return _isotropic_weight(covariance)


@inlined_unfused
def _measured_axes(xx: float, yy: float, zz: float) -> tuple[bool, bool, bool]:
    """Which of three variances are no finite placeholder beside a real one."""
    best = min(xx, yy, zz)
    least = max(LEAST_PLACEHOLDER, PLACEHOLDER_RATIO * best) if best > 0.0 else math.inf
    return not least <= xx < math.inf, not least <= yy < math.inf, not least <= zz < math.inf


@inlined_unfused
def _isotropic_weight(covariance: Triangle) -> float:
    """3 / trace, unless a variance is negative or a correlation exceeds 1."""
    xx, xy, xz, yy, yz, zz = covariance
    slack = 1.001  # A singular matrix printed to a few digits still passes.
    if xy * xy <= slack * xx * yy and xz * xz <= slack * xx * zz and yz * yz <= slack * yy * zz:
        return _ratio(3.0, xx + yy + zz) if min(xx, yy, zz) >= 0.0 else 0.0
    return 0.0


@inlined_unfused
def _if_unknown(covariance: Triangle) -> float:
    """For variances such as infinity, which are too large to give a weight."""
    xx, _, _, yy, _, zz = covariance
    large = xx >= LEAST_PLACEHOLDER and yy >= LEAST_PLACEHOLDER and zz >= LEAST_PLACEHOLDER
    return UNKNOWN_WEIGHT if large else 0.0


@inlined_unfused
def _is_stated(variance: float) -> bool:
    return 0.0 < variance < LEAST_PLACEHOLDER


@inlined_unfused
def _is_finite(matrix: Array) -> bool:
    total = 0.0
    for value in matrix:
        total += value
    return math.isfinite(total)


@inlined_unfused
def _put(matrix: Array, values: Triangle) -> None:
    for place in range(21):
        matrix[place] = values[place]


@inlined_unfused
def _ratio(axes: float, variance: float) -> float:
    return _in_range(axes / variance) if variance > 0.0 else 0.0


@inlined_unfused
def _in_range(weight: float) -> float:
    return weight if MIN_WEIGHT <= weight <= MAX_WEIGHT else 0.0
