"""The weights of an edge, from whatever noise its source states.

An edge has one weight for its rotation and one for its translation. Each is one over the mean
variance of the axes that the source has really measured: `3 / trace(C)` for a full covariance `C`.
The work is in telling which axes those are. A 2D system fills z, roll and pitch with zeros or with
huge *placeholders* such as 9999, and other sensors do so for whichever axes they lack.
docs/formats.md has the rules as a table. Zero information and an infinite variance say the same as
the placeholder UNKNOWN_VARIANCE, along any direction.

Two facts about the measurement itself help: it is `about_z` if it has no roll or pitch, and `flat`
if it has no z either. Matrices are upper triangles, as in noise.py.

Nothing here may change the last bit of a result lightly: an edge is a repeat of one in a state file
only if its weights and its information are equal.
"""

from __future__ import annotations

import math
from typing import Any

from rcd_ros.graph.noise import (
    FULL_WIDTH,
    LEAST_PLACEHOLDER,
    ROTATION_PLACES,
    TRANSLATION_PLACES,
    TRIANGLE_WIDTH,
    UNKNOWN_VARIANCE,
    UPPER,
    Triangle,
    block_diagonal,
    from_plane,
    inverse3,
    is_asymmetric,
    is_coupled,
    isotropic,
    planar_block,
    rotation_block,
    translation_block,
)
from rcd_ros.graph.records import (
    PLANAR_COLUMN,
    QX_COLUMN,
    QY_COLUMN,
    TRANSLATION_WEIGHT_COLUMN,
    WEIGHT_COLUMN,
    Z_COLUMN,
)
from rcd_ros.limits import MAX_WEIGHT, MIN_WEIGHT
from rcd_ros.runtime.jit import Array, inlined_unfused, kernel

NO_TILT = 1e-9  # Rounding leaves this much of roll, pitch or z in a planar edge.
UNKNOWN_WEIGHT = 1e-9  # Of a rotation or translation that is stated to be wholly unknown.
NO_WEIGHT = 0.0  # The noise gives none, so the edge is to have the default.

# What `weigh` remarks on a row, as bits.
NO_REMARK = 0
UNUSABLE = 1  # A matrix was stated, but gives no rotation weight.
ASYMMETRIC = 2
COUPLED = 4  # A definite covariance with terms between translation and rotation.
# This block of the information has no inverse, and its weight is left to the caller.
SINGULAR_ROTATION = 8
SINGULAR_TRANSLATION = 16

# A variance is a placeholder if it reaches LEAST_PLACEHOLDER, and so many times the variance of the
# best axis. Lower values would ignore axes that are poor but real. Higher ones would let a
# placeholder take the weight from the measured axes.
PLACEHOLDER_RATIO = 100.0

# Above 1, so that a singular matrix still passes when it was printed to a few digits.
_MOST_SQUARED_CORRELATION = 1.001


@kernel
def weigh(
    matrices: Array, are_covariances: bool, values: Array, information: Array, remarks: Array
) -> None:
    """Derive the weights and the information of m edges from their stated `matrices`.

    Args:
        matrices: (m, 21) triangles or (m, 36) full matrices, translation first; zero for none.
        are_covariances: Otherwise they are information.
        values: Those of `Edges`. It reads the poses, and writes the weights and the planar flag.
        information: (m, 21), to be written. That of a COUPLED row ignores the coupling: the
            inverse of the full covariance is left to the caller.
        remarks: (m,) zeros, to which it adds bits.
    """
    are_full = matrices.shape[1] == FULL_WIDTH
    for k in range(len(values)):
        row, matrix = values[k], information[k]
        is_stated = False
        for place in range(TRIANGLE_WIDTH):
            matrix[place] = matrices[k, UPPER[place] if are_full else place]
            is_stated |= matrix[place] != 0.0
        if are_full and is_asymmetric(matrices[k]):
            remarks[k] |= ASYMMETRIC

        about_z = abs(row[QX_COLUMN]) <= NO_TILT and abs(row[QY_COLUMN]) <= NO_TILT
        flat = about_z and abs(row[Z_COLUMN]) <= NO_TILT
        if are_covariances:
            came_planar = row[PLANAR_COLUMN] != 0.0 or _is_planar_covariance(matrix)
            row[PLANAR_COLUMN] = flat and came_planar

        if not is_stated:
            row[WEIGHT_COLUMN] = NO_WEIGHT
            row[TRANSLATION_WEIGHT_COLUMN] = NO_WEIGHT
        elif are_covariances:
            remarks[k] |= _from_covariance(matrix, about_z, flat, row)
        else:
            remarks[k] |= _from_information(matrix, about_z, flat, row)


@inlined_unfused
def _is_planar_covariance(matrix: Any) -> bool:
    """Whether it has a variance for yaw, and zeros for z, roll and pitch."""
    _, _, _, _, _, z = translation_block(matrix)
    roll, _, _, pitch, _, yaw = rotation_block(matrix)
    return yaw > 0.0 and z == roll == pitch == 0.0


@inlined_unfused
def _from_information(matrix: Any, about_z: bool, flat: bool, row: Array) -> int:
    """Write the weights to `row`, mend a `matrix` that is not finite, and return the remark."""
    translation, rotation = translation_block(matrix), rotation_block(matrix)
    weight = _rotation_weight_of_information(rotation, about_z)
    translation_weight = _translation_weight_of_information(translation, flat)
    row[WEIGHT_COLUMN] = weight
    row[TRANSLATION_WEIGHT_COLUMN] = translation_weight
    remark = NO_REMARK
    if _needs_principal_axes(rotation, weight):
        remark |= SINGULAR_ROTATION
    if _needs_principal_axes(translation, translation_weight):
        remark |= SINGULAR_TRANSLATION
    if weight == NO_WEIGHT:
        matrix[:] = 0.0
        return remark | UNUSABLE
    if not _is_finite(matrix):
        translation_fill = weight if translation_weight == NO_WEIGHT else translation_weight
        _put(matrix, block_diagonal(isotropic(translation_fill), isotropic(weight)))
    return remark


@inlined_unfused
def _needs_principal_axes(information: Triangle, weight: float) -> bool:
    """Whether the block has no inverse, and taking z apart from x and y gave no right weight."""
    _, _, xz, _, yz, _ = information
    z_stands_apart = xz == yz == 0.0
    if z_stands_apart and weight != NO_WEIGHT:
        return False
    return not _exists(inverse3(information))


@inlined_unfused
def _from_covariance(matrix: Any, about_z: bool, flat: bool, row: Array) -> int:
    """Write the weights to `row`, replace `matrix` by the information, and return the remark."""
    _replace_infinite_variances(matrix)
    translation, rotation = translation_block(matrix), rotation_block(matrix)
    weight = _rotation_weight(rotation, about_z)
    if weight == NO_WEIGHT:
        weight = _weight_if_unknown(rotation)
    translation_weight = _translation_weight(translation, flat)
    if translation_weight == NO_WEIGHT:
        translation_weight = _weight_if_unknown(translation)
    row[WEIGHT_COLUMN] = weight
    row[TRANSLATION_WEIGHT_COLUMN] = translation_weight
    if weight == NO_WEIGHT:
        matrix[:] = 0.0
        return NO_REMARK if rotation == isotropic(0.0) else UNUSABLE

    # Invert the two blocks apart. One that is singular gets its weight on every axis.
    coupled = is_coupled(matrix)
    definite = _exists(inverse3(translation)) and _exists(inverse3(rotation))
    planar_information = inverse3(planar_block(matrix))
    translation_fill = weight if translation_weight == NO_WEIGHT else translation_weight
    blocks = inverse3(translation, translation_fill), inverse3(rotation, weight)
    _put(matrix, block_diagonal(*blocks))

    # Where that loses something, the inverse over x, y and yaw serves a flat edge better.
    blocks_suffice = definite and not coupled and _is_finite(matrix)
    if flat and _exists(planar_information) and not blocks_suffice:
        _put(matrix, from_plane(planar_information, translation_fill, weight))
    if not _is_finite(matrix):
        matrix[:] = 0.0
    return COUPLED if coupled and definite else NO_REMARK


@inlined_unfused
def _replace_infinite_variances(covariance: Any) -> None:
    """Give a placeholder to each infinite variance of a block that lacks x, y or yaw.

    The rules pass over whatever fills z, roll and pitch, and over a block that is wholly unknown.
    """
    translation, rotation = translation_block(covariance), rotation_block(covariance)
    x, _, _, y, _, _ = translation
    _, _, _, _, _, yaw = rotation
    if math.inf in (x, y) and _weight_if_unknown(translation) == NO_WEIGHT:
        translation = _with_placeholders(translation)
    if yaw == math.inf and _weight_if_unknown(rotation) == NO_WEIGHT:
        rotation = _with_placeholders(rotation)
    for place in range(6):
        covariance[TRANSLATION_PLACES[place]] = translation[place]
        covariance[ROTATION_PLACES[place]] = rotation[place]


@inlined_unfused
def _with_placeholders(covariance: Triangle) -> Triangle:
    xx, xy, xz, yy, yz, zz = covariance
    most = UNKNOWN_VARIANCE
    return (min(xx, most), xy, xz, min(yy, most), yz, min(zz, most))


@inlined_unfused
def _rotation_weight_of_information(information: Triangle, about_z: bool) -> float:
    """A singular matrix still gives its entry for yaw, if roll and pitch are of no account."""
    if information == isotropic(0.0):
        return UNKNOWN_WEIGHT
    covariance = inverse3(information)
    if _exists(covariance):
        return _rotation_weight(covariance, about_z)
    roll, _, _, pitch, _, yaw = information
    if about_z or not (_is_measured(1.0 / roll) or _is_measured(1.0 / pitch)):
        return _in_range(yaw)
    return NO_WEIGHT


@inlined_unfused
def _translation_weight_of_information(information: Triangle, flat: bool) -> float:
    """A singular matrix still gives its part for x and y, if z is of no account."""
    if information == isotropic(0.0):
        return UNKNOWN_WEIGHT
    xx, xy, _, yy, _, zz = information
    covariance = inverse3(information)
    if not _exists(covariance) and (flat or not _is_measured(1.0 / zz)):
        flat = True
        covariance = inverse3((xx, xy, 0.0, yy, 0.0, 1.0))  # Any z will do: it is not read.
    return _translation_weight(covariance, flat)


@inlined_unfused
def _rotation_weight(covariance: Triangle, about_z: bool) -> float:
    """One over the mean variance of the measured axes.

    But a weight holds for all three axes. So a placeholder for yaw counts in the mean if roll and
    pitch are both measured, and such an edge gets next to no weight.
    """
    roll, _, roll_yaw, pitch, pitch_yaw, yaw = covariance
    has_roll, has_pitch, has_yaw = _measured_axes(roll, pitch, yaw)
    if has_roll and not (has_pitch or has_yaw) and _is_unknown_plane(pitch, pitch_yaw, yaw):
        return _mean_weight(1.0, roll)
    if has_pitch and not (has_roll or has_yaw) and _is_unknown_plane(roll, roll_yaw, yaw):
        return _mean_weight(1.0, pitch)
    states_tilt = 0.0 < roll < math.inf or 0.0 < pitch < math.inf
    has_yaw_alone = has_yaw and not (has_roll or has_pitch)
    if about_z or has_yaw_alone or not states_tilt:
        return _mean_weight(1.0, yaw)
    if has_roll != has_pitch:
        return _mean_weight(2.0, (roll if has_roll else pitch) + yaw)
    return _isotropic_weight(covariance)


@inlined_unfused
def _translation_weight(covariance: Triangle, flat: bool) -> float:
    """One over the mean variance of the measured axes. A height alone gets next to no weight."""
    xx, _, _, yy, _, zz = covariance
    flat = flat or not 0.0 <= zz < math.inf
    # In the plane, z takes the larger of the other variances, so that it is never the best axis.
    has_x, has_y, has_z = _measured_axes(xx, yy, max(xx, yy) if flat else zz)
    if has_x != has_y:
        known = xx if has_x else yy
        return _mean_weight(2.0, known + zz) if has_z else _mean_weight(1.0, known)
    if flat or not has_z:
        return _mean_weight(2.0, xx + yy) if min(xx, yy) >= 0.0 else NO_WEIGHT
    return _isotropic_weight(covariance)


@inlined_unfused
def _measured_axes(xx: float, yy: float, zz: float) -> tuple[bool, bool, bool]:
    """For each of three variances, False if it is a finite placeholder beside a real variance."""
    best = min(xx, yy, zz)
    if not best > 0.0:
        return True, True, True
    least = max(LEAST_PLACEHOLDER, PLACEHOLDER_RATIO * best)
    return not least <= xx < math.inf, not least <= yy < math.inf, not least <= zz < math.inf


@inlined_unfused
def _is_unknown_plane(aa: float, ab: float, bb: float) -> bool:
    """For two axes with placeholders, whether no direction between them is measured either.

    One unknown direction that leans on both makes both variances large, and correlates them fully.
    `aa - ab^2 / bb` is what is left of the variance of one axis once the other is known.
    """
    return min(aa, bb) * (1.0 - (ab / aa) * (ab / bb)) >= LEAST_PLACEHOLDER


@inlined_unfused
def _isotropic_weight(covariance: Triangle) -> float:
    """`3 / trace`, unless a variance is negative or a correlation exceeds 1."""
    xx, xy, xz, yy, yz, zz = covariance
    most = _MOST_SQUARED_CORRELATION
    valid = xy * xy <= most * xx * yy and xz * xz <= most * xx * zz and yz * yz <= most * yy * zz
    if valid and min(xx, yy, zz) >= 0.0:
        return _mean_weight(3.0, xx + yy + zz)
    return NO_WEIGHT


@inlined_unfused
def _weight_if_unknown(covariance: Triangle) -> float:
    """For variances such as infinity on all axes, which are too large to give a weight."""
    xx, _, _, yy, _, zz = covariance
    all_large = xx >= LEAST_PLACEHOLDER and yy >= LEAST_PLACEHOLDER and zz >= LEAST_PLACEHOLDER
    return UNKNOWN_WEIGHT if all_large else NO_WEIGHT


@inlined_unfused
def _is_measured(variance: float) -> bool:
    return 0.0 < variance < LEAST_PLACEHOLDER


@inlined_unfused
def _exists(inverse: Triangle) -> bool:
    """`inverse3` gives zeros for a matrix that is not positive definite."""
    return inverse[0] != 0.0


@inlined_unfused
def _is_finite(matrix: Array) -> bool:
    """Whether even the sum of its entries is."""
    total = 0.0
    for value in matrix:
        total += value
    return math.isfinite(total)


@inlined_unfused
def _put(matrix: Array, values: Triangle) -> None:
    for place in range(TRIANGLE_WIDTH):
        matrix[place] = values[place]


@inlined_unfused
def _mean_weight(axes: float, total_variance: float) -> float:
    """One over the mean variance of so many axes."""
    return _in_range(axes / total_variance) if total_variance > 0.0 else NO_WEIGHT


@inlined_unfused
def _in_range(weight: float) -> float:
    return weight if MIN_WEIGHT <= weight <= MAX_WEIGHT else NO_WEIGHT
