"""Reads the prior lines of a graph file: positions, orientations and gravity.

A line with a position or a pose becomes one of `PosePriors`. What any line says of its node's
orientation or vertical becomes one of `Priors`, for rotation averaging.
"""

from __future__ import annotations

import numpy as np

from rcd_ros import limits
from rcd_ros.formats.g2o import layouts
from rcd_ros.formats.g2o.line_parser import IdCodes
from rcd_ros.formats.g2o.tables import LineTable
from rcd_ros.formats.text import counted
from rcd_ros.geometry.quaternions import IDENTITY, upright
from rcd_ros.graph import noise
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_priors import LEAST_INFORMATION, ROTATION_AXES, PosePriors
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import GraphChange
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

_UP = np.array([0.0, 0.0, 1.0])
_OFF_VERTICAL = 1e-6  # A direction in the world is written as a constant, not measured.
_IDENTITY_POSE = np.array([0.0, 0.0, 0.0, *IDENTITY])

# What we remark on some of the lines, after "3 priors: ".
_UNUSABLE_PART = "part of the information is negative or not finite, and is left out"
_PARTIAL_ROTATION = (
    "the rotation is neither a whole orientation nor a vertical, so only refine_poses uses it"
)
_IGNORED_OFFSET = "the sensor offset of EDGE_SE3_XYZ_PRIOR is not applied, as in g2o"


class PriorReader:
    """Adds priors to a `change` that has its nodes already. Lines of no use count as skipped."""

    def __init__(
        self, change: GraphChange, codes: IdCodes, offsets: list[LineTable], settings: Settings
    ) -> None:
        self._change = change
        self._known_nodes = set(change.nodes)
        self._codes = codes
        self._sensor_poses = _sensor_poses(offsets)
        self._settings = settings
        self._priors = Priors.of([])
        self._pose_priors: list[PosePriors] = []
        self._lines_of_remark: dict[str, list[int]] = {}

    def read(self, tables: list[LineTable]) -> None:
        change = self._change
        for table in tables:
            with np.errstate(all="ignore"):
                used = self._take(table)
            if not used.all():
                change.skipped[table.layout.tag] += int((~used).sum())
        if self._priors.nodes:
            change.priors = self._priors
        if self._pose_priors:
            change.pose_priors = PosePriors.joined(self._pose_priors)
        for remark, lines in self._lines_of_remark.items():
            change.problems.append(f"{counted(len(lines), 'prior')}: {remark} (line {min(lines)})")

    def _take(self, table: LineTable) -> Array:
        """Returns the mask of the lines that are used."""
        nodes = [self._codes.node(code) for code in table.codes[:, 0].tolist()]
        usable = np.array([node in self._known_nodes for node in nodes], bool)
        if table.layout.notation is layouts.DIRECTIONS:
            return self._add_rotations(_gravity(table, nodes, self._settings), usable)

        poses, refused = table.poses()
        poses[list(refused)] = _IDENTITY_POSE
        usable[list(refused)] = False
        information, is_mended = _information(table, self._settings.default_sigma)
        stated = PosePriors(nodes, poses, self._offsets(table), information)
        in_averaging = self._add_rotations(stated.rotation_parts(), usable)
        if table.layout.notation is layouts.ROTATION:
            return in_averaging

        priors = stated.without_open_axes()
        used = usable & (priors.have_position() | priors.have_rotation())
        if used.any():
            self._pose_priors.append(priors.where(used))
        self._remark(_UNUSABLE_PART, table, used & is_mended)
        self._remark(_PARTIAL_ROTATION, table, used & priors.have_rotation() & ~in_averaging)
        return used

    def _add_rotations(self, priors: Priors, usable: Array) -> Array:
        """Add those of the `usable` ones that have a weight, and return their mask."""
        used = usable & _in_range(priors.weights)
        nodes = [priors.nodes[row] for row in np.flatnonzero(used).tolist()]
        chosen = Priors(nodes, priors.targets[used], priors.weights[used], priors.whole[used])
        self._priors = self._priors.joined(chosen)
        return used

    def _offsets(self, table: LineTable) -> Array:
        """The (m, 7) poses of the lines' sensors on the body."""
        none = np.tile(_IDENTITY_POSE, (len(table), 1))
        if not table.layout.lead:
            return none
        offset_ids = table.values[:, 0].tolist()
        named = np.array([self._sensor_poses.get(offset, _IDENTITY_POSE) for offset in offset_ids])
        if table.layout.notation is layouts.XYZ:  # g2o's error is that of the body's own origin.
            self._remark(_IGNORED_OFFSET, table, np.asarray(named[:, :3].any(axis=1)))
            return none
        return named

    def _remark(self, remark: str, table: LineTable, chosen: Array) -> None:
        if chosen.any():
            self._lines_of_remark.setdefault(remark, []).extend(table.line_numbers[chosen].tolist())


def _sensor_poses(offsets: list[LineTable]) -> dict[float, Array]:
    """Each offset that is a pose, by the id that leads its line."""
    found: dict[float, Array] = {}
    for table in offsets:
        poses, refused = table.poses()
        rows = np.delete(np.arange(len(poses)), list(refused))
        found.update(zip(table.values[rows, 0].tolist(), poses[rows], strict=True))
    return found


def _information(table: LineTable, default_sigma: float) -> tuple[Array, Array]:
    """The lines' (m, 6, 6) matrices, and a mask of those that had to be mended.

    An indefinite matrix loses its terms between translation and rotation, and any block that is
    indefinite itself. A line without a matrix has `default_sigma` on each of its axes.
    """
    layout = table.layout
    tails = table.tails
    if not tails.size:
        tails = np.tile(noise.identity_triangle(layout.tail) / default_sigma**2, (len(table), 1))
    stated = layouts.full_triangles(layout, tails)
    if layout.notation is layouts.PLANE:
        stated[:, layouts.ZZ] = 0.0

    is_mended = noise.are_indefinite(stated) | (stated > limits.MAX_WEIGHT).any(axis=1)
    triangles = np.where(is_mended[:, None], 0.0, stated)
    for places in (layouts.TRANSLATION_BLOCK, layouts.ROTATION_BLOCK):
        blocks = stated[is_mended][:, places]
        blocks[noise.are_indefinite(blocks) | (blocks > limits.MAX_WEIGHT).any(axis=1)] = 0.0
        triangles[np.ix_(is_mended, places)] = blocks
    return triangles[:, noise.FULL].reshape(-1, 6, 6), is_mended


def _gravity(table: LineTable, nodes: list[NodeId], settings: Settings) -> Priors:
    """hdl_graph_slam's: a direction in the world, then in the body. We use the vertical ones.

    The weight is zero for any other.
    """
    world, body = table.values[:, :3], table.values[:, 3:6]
    is_vertical = np.hypot(world[:, 0], world[:, 1]) <= _OFF_VERTICAL * abs(world[:, 2])
    ups = body * np.sign(world[:, 2:])
    lengths = np.linalg.norm(ups, axis=1)
    usable = is_vertical & np.isfinite(lengths) & (lengths > 0.0)
    targets = np.array([upright(up) for up in np.where(usable[:, None], ups, _UP).tolist()])

    matrices, _ = _information(table, settings.gravity_sigma)
    information, _ = np.linalg.eigh(matrices[:, ROTATION_AXES, ROTATION_AXES])
    usable &= information[:, 0] >= LEAST_INFORMATION
    weights = np.where(usable, 1.0 / (1.0 / information).mean(axis=1), 0.0)
    return Priors(nodes, targets, weights, np.zeros(len(targets), bool))


def _in_range(weights: Array) -> Array:
    return np.asarray((weights >= limits.MIN_WEIGHT) & (weights <= limits.MAX_WEIGHT))
