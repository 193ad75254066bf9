"""Checked edges and poses from raw numbers: the one way in for files and messages.

A reader hands over poses and matrices as its source stated them. It gets back `Edges` with unit
quaternions, weights and information, the rows that were refused, and warnings for the user. So an
edge has the same bits whichever way it came, and is known as a repeat.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.geometry.poses import Pose, pose_of_row
from rcd_ros.geometry.quaternions import Quaternion
from rcd_ros.geometry.vectors import Vector
from rcd_ros.graph import noise
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.graph.noise import FULL_WIDTH, TRIANGLE_WIDTH, Triangle
from rcd_ros.graph.records import (
    COLUMN_COUNT,
    MARK_COLUMN,
    PLANAR_COLUMN,
    POSE_COLUMNS,
    QUATERNION_COLUMNS,
    QW_COLUMN,
    QX_COLUMN,
    TRANSLATION_COLUMNS,
    TRANSLATION_WEIGHT_COLUMN,
    UNMARKED,
    WEIGHT_COLUMN,
    X_COLUMN,
    Y_COLUMN,
    Z_COLUMN,
    Edge,
    Edges,
    mark_of,
)
from rcd_ros.graph.weights import (
    ASYMMETRIC,
    COUPLED,
    NO_REMARK,
    NO_WEIGHT,
    SINGULAR_ROTATION,
    SINGULAR_TRANSLATION,
    UNUSABLE,
    weigh,
)
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.settings import Settings

_FARTHEST = 1e100  # Weighted sums of translations up to here stay finite.
_LEAST_NORM = 1e-100  # A shorter quaternion counts as zero.
# A quaternion this near to unit length keeps its bits, so that an edge that is written and read
# again is a repeat.
_UNIT_TOLERANCE = 1e-15

# Why a row is no pose.
_BAD_TRANSLATION = 1
_BAD_QUATERNION = 2
_ZERO_QUATERNION = 3
_FAULT_TEXTS = {
    _BAD_TRANSLATION: f"the translation {{translation}} is not finite, or beyond {_FARTHEST:g}",
    _BAD_QUATERNION: "the quaternion {quaternion} is not finite",
    _ZERO_QUATERNION: "the quaternion is zero",
}

_BOTH_WEIGHT_COLUMNS = slice(WEIGHT_COLUMN, TRANSLATION_WEIGHT_COLUMN + 1)


@kernel
def _normalise(rows: Array, norms: Array, faults: Array) -> None:
    """Divide the quaternion of each of the (n, 7) poses by its norm, or else note its fault.

    `norms` is (n,), and `faults` (n,) zeros. The rows may have further columns.
    """
    for k in range(len(rows)):
        row, norm = rows[k], norms[k]
        distance = math.sqrt(row[X_COLUMN] ** 2 + row[Y_COLUMN] ** 2 + row[Z_COLUMN] ** 2)
        if not distance <= _FARTHEST:
            faults[k] = _BAD_TRANSLATION
        elif not math.isfinite(norm):
            faults[k] = _BAD_QUATERNION
        elif norm < _LEAST_NORM:
            faults[k] = _ZERO_QUATERNION
        elif abs(norm - 1.0) >= _UNIT_TOLERANCE:
            for column in range(QX_COLUMN, QW_COLUMN + 1):
                row[column] /= norm


@kernel
def _fill_missing_weights(values: Array, default: float) -> None:
    """Put `default` in place of NO_WEIGHT in both weight columns of the edges' `values`."""
    for k in range(len(values)):
        for column in (WEIGHT_COLUMN, TRANSLATION_WEIGHT_COLUMN):
            if values[k, column] == NO_WEIGHT:
                values[k, column] = default


def normalise_poses(rows: Array) -> dict[int, str]:
    """Normalise the quaternions of (n, 7) poses in place. Says which rows are no pose, and why."""
    # Python's `hypot` takes four values and does not overflow. State files depend on its last bit.
    x, y, z, w = rows[:, QUATERNION_COLUMNS].T.tolist()
    norms = np.fromiter(map(math.hypot, x, y, z, w), float, len(rows))
    faults = np.zeros(len(rows), np.int8)
    _normalise(rows, norms, faults)
    if not np.count_nonzero(faults):
        return {}
    return {
        k: _FAULT_TEXTS[faults[k]].format(
            translation=tuple(rows[k, TRANSLATION_COLUMNS].tolist()),
            quaternion=tuple(rows[k, QUATERNION_COLUMNS].tolist()),
        )
        for k in faults.nonzero()[0].tolist()
    }


def checked_pose(translation: Vector, quaternion_xyzw: Quaternion) -> Pose:
    """Normalise the quaternion, or raise `InputError`."""
    rows = np.array([(*translation, *quaternion_xyzw)], float)
    if refused := normalise_poses(rows):
        raise InputError(refused[0])
    return pose_of_row(rows[0])


class Built(NamedTuple):
    """`edges` has the rows that are not `refused`, in their order."""

    edges: Edges
    refused: dict[int, str]  # row: cause
    problems: list[tuple[int, str]]  # row, and a warning that names the edge


class EdgeBuilder:
    """Weighs edges as `settings.weights` and `settings.default_sigma` say."""

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or Settings()

    def edges(
        self,
        ids: list[NodeId],
        pairs: Array,
        poses: Any,
        *,
        information: Any = None,
        covariance: Any = None,
        marks: Any = UNMARKED,
        planar: Any = False,
    ) -> Built:
        """Check, normalise and weigh m edges, whose (m, 2) `pairs` are places in checked `ids`.

        `poses` is (m, 7), with the quaternion last. At most one matrix is given, translation
        first: (m, 21) upper triangles or (m, 36) full ones, and zeros for an edge without.
        `marks` and `planar` are (m,), or one value for all.
        """
        values = np.empty((len(pairs), COLUMN_COUNT))
        values[:, POSE_COLUMNS] = poses
        values[:, MARK_COLUMN] = marks
        values[:, PLANAR_COLUMN] = planar
        refused = normalise_poses(values)
        for row in (pairs[:, 0] == pairs[:, 1]).nonzero()[0].tolist():
            refused.setdefault(row, "it joins a node to itself")
        matrices, remarks = _weighed(values, information, covariance)
        self._apply_settings(values, remarks)
        if not refused and not np.count_nonzero(remarks):
            return Built(Edges(ids, pairs, values, matrices), refused, [])
        kind = "information" if covariance is None else "covariance"
        problems = [
            (row, f"edge {shown(ids[pairs[row, 0]])} -> {shown(ids[pairs[row, 1]])}: {text}")
            for row in remarks.nonzero()[0].tolist()
            if row not in refused
            for text in self._warnings(remarks[row], kind)
        ]
        edges = Edges(ids, pairs, values, matrices)
        if refused:
            edges = edges[np.delete(np.arange(len(pairs)), list(refused))]
        return Built(edges, dict(sorted(refused.items())), problems)

    def edge(
        self,
        source: NodeId,
        target: NodeId,
        pose: Pose,
        warn: Callable[[str], None],
        *,
        information: Triangle | None = None,
        covariance: Triangle | None = None,
        odometry: bool | None = None,
        planar: bool = False,
    ) -> Edge:
        """One of `edges`. Raises `InputError` where that refuses, and passes problems to `warn`."""
        translation, quaternion = pose
        target_place = 0 if source == target else 1  # So that `edges` sees a self-edge.
        edges, refused, problems = self.edges(
            [source, target],
            np.array([[0, target_place]]),
            (*translation, *quaternion),
            information=None if information is None else [information],
            covariance=None if covariance is None else [covariance],
            marks=mark_of(odometry),
            planar=planar,
        )
        if refused:
            raise InputError(refused[0])
        for _, text in problems:
            warn(text)
        return next(iter(edges))

    def _apply_settings(self, values: Array, remarks: Array) -> None:
        """Give unit weights, or the default one where the noise gave none."""
        if self.settings.weights == "unit":
            values[:, _BOTH_WEIGHT_COLUMNS] = 1.0
            remarks[:] = NO_REMARK
        else:
            _fill_missing_weights(values, 1.0 / self.settings.default_sigma**2)

    def _warnings(self, remark: int, kind: str) -> list[str]:
        texts = {
            UNUSABLE: f"its rotation {kind} is singular, negative or not finite; "
            f"using a sigma of {self.settings.default_sigma:g} rad",
            ASYMMETRIC: f"its {kind} matrix is not symmetric; using the upper triangle",
        }
        return [text for bit, text in texts.items() if remark & bit]


def _weighed(values: Array, information: Any, covariance: Any) -> tuple[Array, Array]:
    """Fill in the weights of `values`. Returns the information, and the remarks of `weigh`."""
    count = len(values)
    matrices = np.zeros((count, TRIANGLE_WIDTH))
    remarks = np.zeros(count, np.int8)
    are_covariances = covariance is not None
    stated = covariance if are_covariances else information
    stated = matrices if stated is None else np.asarray(stated, float)
    if not stated.flags.carray:  # Such as a read-only one, which is another type to the compiler.
        stated = stated.copy()
    if not count:
        return matrices, remarks
    if stated.shape not in ((count, TRIANGLE_WIDTH), (count, FULL_WIDTH)):
        raise ValueError(f"{count} edges have matrices of shape {stated.shape}")
    weigh(stated, are_covariances, values, matrices, remarks)
    if not np.count_nonzero(remarks):
        return matrices, remarks
    if are_covariances:
        _invert_coupled(stated, matrices, remarks)
    else:
        _weigh_singular(stated, values, matrices, remarks)
    return matrices, remarks


def _triangles(matrices: Array) -> Array:
    """(m, 21), from those or from (m, 36) full matrices."""
    return matrices[:, noise.UPPER] if matrices.shape[1] == FULL_WIDTH else matrices


def _weigh_singular(stated: Array, values: Array, information: Array, remarks: Array) -> None:
    """Weigh each singular block by its covariance, which has a placeholder for what is unknown.

    An indefinite block stays as `weigh` has left it.
    """
    for singular, places, column in (
        (SINGULAR_TRANSLATION, noise.TRANSLATION_PLACES, TRANSLATION_WEIGHT_COLUMN),
        (SINGULAR_ROTATION, noise.ROTATION_PLACES, WEIGHT_COLUMN),
    ):
        rows = (remarks & singular).nonzero()[0]
        remarks &= ~singular
        rows = rows[~noise.are_indefinite(_triangles(stated[rows])[:, places])]
        triangles = _triangles(stated[rows])
        covariances = np.zeros(triangles.shape)
        covariances[:, places] = noise.inverses_with_placeholders(triangles[:, places])
        reweighed = values[rows]
        _weighed(reweighed, None, covariances)
        values[rows, column] = reweighed[:, column]

    # `weigh` has dropped the matrix of a row for whose rotation it found no weight.
    rows = np.flatnonzero((remarks & UNUSABLE != 0) & (values[:, WEIGHT_COLUMN] != NO_WEIGHT))
    remarks[rows] &= ~UNUSABLE
    triangles = _triangles(stated[rows])
    is_finite = np.isfinite(triangles).all(axis=1)
    information[rows[is_finite]] = triangles[is_finite]


def _invert_coupled(covariances: Array, information: Array, remarks: Array) -> None:
    """Give each COUPLED row the inverse of its full covariance, if that has one."""
    rows = (remarks & COUPLED).nonzero()[0]
    if not len(rows):
        return
    inverses = noise.inverses(_triangles(covariances[rows]))
    exists = np.isfinite(inverses).all(axis=1)
    information[rows[exists]] = inverses[exists]
    remarks &= ~COUPLED


def information_of(edge: Edge) -> Triangle:
    """The edge's own information, or else the matrix that its weights stand for."""
    return edge.information or noise.block_diagonal(
        noise.isotropic(edge.translation_weight), noise.isotropic(edge.weight)
    )


def covariance_of(edge: Edge) -> Triangle:
    """A covariance from which `EdgeBuilder` derives the edge's weights again; zero for none.

    Terms between translation and rotation are left out: with them, the rotation block of the
    covariance would not be the inverse of that of the information, and the weight would change.
    """
    if edge.information is None:
        return (0.0,) * TRIANGLE_WIDTH
    # The edge's own weights may come from the settings, so take those of its information.
    values = Edges.of([edge]).values
    _weighed(values, [edge.information], None)
    weight, translation_weight = values[0, _BOTH_WEIGHT_COLUMNS].tolist()
    covariance = noise.block_diagonal(
        _block_covariance(noise.translation_block(edge.information), translation_weight),
        _block_covariance(noise.rotation_block(edge.information), weight),
    )
    return noise.from_plane(noise.planar_block(covariance)) if edge.planar else covariance


def full_covariance_of(edge: Edge) -> Triangle:
    """A covariance from which `EdgeBuilder` derives the edge's whole information again.

    It is `covariance_of` unless that information has terms between translation and rotation, and
    an inverse. The weights that it gives may then differ from the edge's.
    """
    if edge.information is None or not noise.is_coupled(edge.information):
        return covariance_of(edge)
    if not edge.planar:
        return noise.inverse6(edge.information) or covariance_of(edge)
    in_plane = noise.inverse3(noise.planar_block(edge.information))
    return noise.from_plane(in_plane) if any(in_plane) else covariance_of(edge)


def _block_covariance(information: Triangle, weight: float) -> Triangle:
    """The inverse, with placeholders if it is singular. Failing that, the `weight` on all axes."""
    inverse = noise.inverse3(information)
    if any(inverse):
        return inverse
    blocks = np.array([information])
    if any(information) and not noise.are_indefinite(blocks)[0]:
        return tuple(noise.inverses_with_placeholders(blocks)[0].tolist())
    return noise.isotropic(0.0 if weight == NO_WEIGHT else 1.0 / weight)
