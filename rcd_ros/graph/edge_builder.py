"""Checked edges and poses from raw numbers: the one way in for files and messages."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.geometry.poses import Pose
from rcd_ros.geometry.quaternions import Quaternion
from rcd_ros.geometry.vectors import Vector
from rcd_ros.graph import noise
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.graph.noise import Triangle
from rcd_ros.graph.records import UNMARKED, Edge, Edges, mark_of
from rcd_ros.graph.weights import ASYMMETRIC, COUPLED, UNUSABLE, weigh
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.settings import Settings

_FARTHEST = 1e100  # Weighted sums of translations up to here stay finite.
_FAULTS = (
    "",
    f"the translation {{0}} is not finite, or beyond {_FARTHEST:g}",
    "the quaternion {1} is not finite",
    "the quaternion is zero",
)


@kernel
def _normalise(rows: Array, norms: Array, faults: Array) -> None:
    for k in range(len(rows)):
        row, norm = rows[k], norms[k]
        if not math.sqrt(row[0] ** 2 + row[1] ** 2 + row[2] ** 2) <= _FARTHEST:
            faults[k] = 1
        elif not math.isfinite(norm):
            faults[k] = 2
        elif norm < 1e-100:
            faults[k] = 3
        # A unit quaternion keeps its bits, so that an edge written and read again is a repeat.
        elif abs(norm - 1.0) >= 1e-15:
            for place in range(3, 7):
                row[place] /= norm


def normalise_poses(rows: Array) -> dict[int, str]:
    """Normalise the quaternions of (n, 7) poses in place. Says which rows are no pose, and why."""
    norms = np.fromiter(map(math.hypot, *rows[:, 3:7].T.tolist()), float, len(rows))
    faults = np.zeros(len(rows), np.int8)
    _normalise(rows, norms, faults)
    return {
        k: _FAULTS[faults[k]].format(tuple(rows[k, :3].tolist()), tuple(rows[k, 3:7].tolist()))
        for k in faults.nonzero()[0].tolist()
    }


def checked_pose(translation: Vector, quaternion_xyzw: Quaternion) -> Pose:
    """Normalise the quaternion, or raise `InputError`."""
    rows = np.array([(*translation, *quaternion_xyzw)], float)
    if refused := normalise_poses(rows):
        raise InputError(refused[0])
    x, y, z, qx, qy, qz, qw = rows[0].tolist()
    return Pose((x, y, z), (qx, qy, qz, qw))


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
        first: (m, 21) upper triangles or (m, 36) whole ones, and zeros for an edge without.
        `marks` and `planar` are (m,), or one value for all.
        """
        values = np.empty((len(pairs), 11))
        values[:, :7], values[:, 9], values[:, 10] = poses, marks, planar
        refused = normalise_poses(values)
        for row in (pairs[:, 0] == pairs[:, 1]).nonzero()[0].tolist():
            refused.setdefault(row, "it joins a node to itself")
        matrices, remarks = _weighed(values, information, covariance)
        self._apply_settings(values, remarks)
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
        edges, refused, problems = self.edges(
            [source, target],
            np.array([[0, int(source != target)]]),
            (*pose[0], *pose[1]),
            information=information and [information],
            covariance=covariance and [covariance],
            marks=mark_of(odometry),
            planar=planar,
        )
        if refused:
            raise InputError(refused[0])
        for _, text in problems:
            warn(text)
        return next(iter(edges))

    def _apply_settings(self, values: Array, remarks: Array) -> None:
        weights = values[:, 7:9]
        if self.settings.weights == "unit":
            weights[:] = 1.0
            remarks[:] = 0
        else:
            weights[weights == 0.0] = 1.0 / self.settings.default_sigma**2

    def _warnings(self, remark: int, kind: str) -> list[str]:
        texts = {
            UNUSABLE: f"its rotation {kind} is singular, negative or not finite; "
            f"using a sigma of {self.settings.default_sigma:g} rad",
            ASYMMETRIC: f"its {kind} matrix is not symmetric; using the upper triangle",
        }
        return [text for bit, text in texts.items() if remark & bit]


def _weighed(values: Array, information: Any, covariance: Any) -> tuple[Array, Array]:
    """Fill in the weights of `values`. Returns the information, and the remarks of `weigh`."""
    matrices, remarks = np.zeros((len(values), 21)), np.zeros(len(values), np.int8)
    stated = information if covariance is None else covariance
    # Read-only arrays would be another type to the compiler.
    stated = matrices if stated is None else np.require(stated, float, ["C", "W", "A"])
    if len(values) and stated.shape not in ((len(values), 21), (len(values), 36)):
        raise ValueError(f"{len(values)} edges have matrices of shape {stated.shape}")
    if len(values):
        weigh(stated, covariance is not None, values, matrices, remarks)
    if covariance is not None and len(coupled := (remarks & COUPLED).nonzero()[0]):
        whole = stated[coupled]
        inverses = noise.inverses(whole[:, noise.UPPER] if whole.shape[1] == 36 else whole)
        found = np.isfinite(inverses).all(axis=1)
        matrices[coupled[found]] = inverses[found]
        remarks &= ~COUPLED
    return matrices, remarks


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
        return (0.0,) * 21
    values = Edges.of([edge]).values
    _weighed(values, [edge.information], None)
    turn, move = (1.0 / weight if weight else 0.0 for weight in values[0, 7:9].tolist())
    covariance = noise.block_diagonal(
        noise.inverse3(noise.translation_block(edge.information), move),
        noise.inverse3(noise.rotation_block(edge.information), turn),
    )
    return noise.from_plane(noise.planar_block(covariance)) if edge.planar else covariance
