"""The common part of the adapters for SLAM systems, which send their graph again and again.

Each adapter takes its message's links as the columns of `RawEdges`, and sorts them by their type
numbers into edges, priors and links to skip. The functions here check each of those groups and
add it to a `GraphChange`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.attitudes import priors_from_variances
from rcd_ros.formats.adapters.base import Adapter
from rcd_ros.graph.edge_builder import normalise_poses
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import QUATERNION_COLUMNS, TRANSLATION_COLUMNS, Edges, GraphChange, Poses
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

# Places in a row of `RawEdges.matrices`, which is a 6x6 matrix row by row.
DIAGONAL = slice(0, 36, 7)
FIRST_BLOCK_DIAGONAL = slice(0, 21, 7)
SECOND_BLOCK_DIAGONAL = slice(21, 36, 7)


@dataclass
class RawEdges:
    """Edges as a message has them, unchecked."""

    ids: list[NodeId]
    pairs: Array  # (m, 2) places in `ids`
    kinds: Array  # (m,) the sender's type numbers
    poses: Array  # (m, 7)
    matrices: Array  # (m, 36) information or covariance, in the sender's order of axes

    def where(self, chosen: Array) -> RawEdges:
        """The links of the (m,) mask `chosen`. If it has them all, the result is `self`."""
        if np.count_nonzero(chosen) == len(chosen):
            return self
        columns = self.pairs, self.kinds, self.poses, self.matrices
        return RawEdges(self.ids, *(values[chosen] for values in columns))

    def at_one_node(self, kind: int) -> Array:
        """The mask of the links of this kind from a node to itself, as priors are sent."""
        return (self.kinds == kind) & (self.pairs[:, 0] == self.pairs[:, 1])

    def ends(self, row: int) -> tuple[NodeId, NodeId]:
        source, target = self.pairs[row]
        return self.ids[source], self.ids[target]


class SystemAdapter(Adapter):
    """What the adapters for the graphs of SLAM systems share."""

    in_columns = True

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        super().__init__(settings, topic)
        # The problems of each scope's last complete graph, which the next one will repeat.
        self._warned: dict[str, set[str]] = {}

    def _add_edges(self, change: GraphChange, links: RawEdges, **noise: Any) -> tuple[Edges, Array]:
        """Give `change` the usable links, and return them with their rows in `links`.

        `noise` holds the keyword arguments of `EdgeBuilder.edges`.
        """
        edges, refused, problems = self.builder.edges(links.ids, links.pairs, links.poses, **noise)
        change.edges = edges
        for row, cause in refused.items():
            source, target = links.ends(row)
            if source == target:
                change.skipped["self-edge"] += 1
            else:
                base.refuse(change, source, target, cause)
        warned = self._warned.get(change.scope, ())
        change.problems += [text for _, text in problems if text not in warned]
        if change.whole:
            self._warned[change.scope] = {text for _, text in problems}
        return edges, rows_except(len(links.pairs), refused)

    def _add_priors(self, change: GraphChange, links: RawEdges, variances: Array) -> None:
        """Add k links that state a node's pose, with (k, 3) variances of roll, pitch and yaw."""
        if not len(variances):
            return
        nodes, targets, rows = _orientations(change, links, "prior")
        has_matrix = links.matrices.any(axis=1, keepdims=True)
        variances = np.where(has_matrix, variances, self.builder.settings.default_sigma**2)
        priors = []
        for link in zip(nodes, targets.tolist(), variances[rows].tolist(), strict=True):
            of_link = list(priors_from_variances(*link))
            if not of_link:
                change.skipped["prior without orientation"] += 1
            priors += of_link
        _append_priors(change, Priors.of(priors))

    def _add_gravity(self, change: GraphChange, links: RawEdges) -> None:
        """Add links that state a node's tilt. All get the weight of `gravity_sigma`."""
        nodes, targets, _ = _orientations(change, links, "gravity")
        weights = np.full(len(nodes), self.builder.settings.gravity_sigma**-2)
        has_yaw = np.zeros(len(nodes), bool)
        _append_priors(change, Priors(nodes, targets, weights, has_yaw))


def _orientations(
    change: GraphChange, links: RawEdges, noun: str
) -> tuple[list[NodeId], Array, Array]:
    """The nodes and unit quaternions of the usable links, and their rows."""
    poses = links.poses.copy()
    poses[:, TRANSLATION_COLUMNS] = 0.0  # It is not used, so a NaN there does no harm.
    refused = normalise_poses(poses)
    for row, cause in refused.items():
        change.problems.append(f"the {noun} of node {links.ends(row)[0]!r} is left out: {cause}")
    rows = rows_except(len(poses), refused)
    nodes = [links.ids[place] for place in links.pairs[rows, 0].tolist()]
    return nodes, poses[rows, QUATERNION_COLUMNS], rows


def rows_except(count: int, refused: Mapping[int, str]) -> Array:
    """The rows below `count` that are not `refused`."""
    rows = np.arange(count)
    return np.delete(rows, list(refused)) if refused else rows


def _append_priors(change: GraphChange, priors: Priors) -> None:
    if priors.nodes:
        change.priors = priors if change.priors is None else change.priors.joined(priors)


def count_skipped(change: GraphChange, kinds: Array, names: Mapping[int, str], noun: str) -> None:
    """Count links of these type numbers as skipped, under their `names` where we have one."""
    for kind, count in Counter(kinds.tolist()).items():
        change.skipped[names.get(kind, f"{noun} of type {kind}")] += count


def add_poses(change: GraphChange, ids: list[NodeId], rows: Array, stamp: float = 0.0) -> Poses:
    """Give `change` the usable (n, 7) poses, and their nodes the message's `stamp` if it has one.

    `rows` is normalised in place. Of two poses for one id, the later counts.
    """
    refused = normalise_poses(rows)
    for row, cause in refused.items():
        change.problems.append(f"the pose of node {ids[row]!r} is left out: {cause}")
    if refused or len(set(ids)) < len(ids):
        usable = {node: row for row, node in enumerate(ids) if row not in refused}
        ids, rows = list(usable), rows[list(usable.values())]
    poses = Poses(ids, rows)
    change.poses = poses
    if stamp:
        change.stamps = dict.fromkeys(ids, stamp)
    return poses
