"""The common part of the adapters for SLAM systems, which send their graph again and again."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.attitudes import weighed
from rcd_ros.formats.adapters.base import Adapter
from rcd_ros.graph.edge_builder import normalise_poses
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edges, GraphChange, Poses
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings


@dataclass
class RawEdges:
    """Edges as a message has them, unchecked."""

    ids: list[NodeId]
    pairs: Array  # (m, 2) places in `ids`
    kinds: Array  # (m,) the sender's type numbers
    poses: Array  # (m, 7)
    matrices: Array  # (m, 36) in the sender's order of axes

    def where(self, chosen: Array) -> RawEdges:
        """Those of a mask. It is no copy if that has them all."""
        if chosen.all():
            return self
        columns = self.pairs, self.kinds, self.poses, self.matrices
        return RawEdges(self.ids, *(values[chosen] for values in columns))

    def at_one_node(self, kind: int) -> Array:
        return (self.kinds == kind) & (self.pairs[:, 0] == self.pairs[:, 1])

    def ends(self, row: int) -> tuple[NodeId, NodeId]:
        source, target = self.pairs[row]
        return self.ids[source], self.ids[target]


class SystemAdapter(Adapter):
    in_columns = True

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        super().__init__(settings, topic)
        self._warned: dict[str, set[str]] = {}

    def _add_edges(self, change: GraphChange, links: RawEdges, **noise: Any) -> tuple[Edges, Array]:
        """Give `change` the usable links, and return them with their rows in `links`.

        `noise` is for `EdgeBuilder.edges`.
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
        return edges, _rows_but(len(links.pairs), refused)

    def _add_priors(self, change: GraphChange, links: RawEdges, variances: Array) -> None:
        """Links of a node to itself, which state its pose with (k, 3) variances of the angles."""
        if not len(variances):
            return
        nodes, targets, rows = _orientations(change, links, "prior")
        stated = links.matrices.any(axis=1, keepdims=True)
        variances = np.where(stated, variances, self.builder.settings.default_sigma**2)
        found = [
            list(weighed(*prior))
            for prior in zip(nodes, targets.tolist(), variances[rows].tolist(), strict=True)
        ]
        change.skipped.update("prior without orientation" for priors in found if not priors)
        _join(change, Priors.of([prior for priors in found for prior in priors]))

    def _add_gravity(self, change: GraphChange, links: RawEdges) -> None:
        nodes, targets, _ = _orientations(change, links, "gravity")
        weights = np.full(len(nodes), self.builder.settings.gravity_sigma**-2)
        _join(change, Priors(nodes, targets, weights, np.zeros(len(nodes), bool)))


def _orientations(
    change: GraphChange, links: RawEdges, noun: str
) -> tuple[list[NodeId], Array, Array]:
    """The nodes and unit quaternions of the usable links, and their rows."""
    poses = links.poses.copy()
    poses[:, :3] = 0.0
    refused = normalise_poses(poses)
    for row, cause in refused.items():
        change.problems.append(f"the {noun} of node {links.ends(row)[0]!r} is left out: {cause}")
    rows = _rows_but(len(poses), refused)
    return [links.ids[place] for place in links.pairs[rows, 0].tolist()], poses[rows, 3:], rows


def _rows_but(count: int, refused: Mapping[int, str]) -> Array:
    return np.delete(np.arange(count), list(refused)) if refused else np.arange(count)


def _join(change: GraphChange, priors: Priors) -> None:
    if priors.nodes:
        change.priors = priors if change.priors is None else change.priors.joined(priors)


def count_skipped(change: GraphChange, kinds: Array, names: Mapping[int, str], noun: str) -> None:
    for kind, count in Counter(kinds.tolist()).items():
        change.skipped[names.get(kind, f"{noun} of type {kind}")] += count


def add_poses(change: GraphChange, ids: list[NodeId], rows: Array, stamp: float = 0.0) -> Poses:
    """Record the usable (n, 7) poses. Nodes without a stamp of their own get the message's."""
    refused = normalise_poses(rows)
    for row, cause in refused.items():
        change.problems.append(f"the pose of node {ids[row]!r} is left out: {cause}")
    if refused or len(set(ids)) < len(ids):
        usable = {node: row for row, node in enumerate(ids) if row not in refused}
        ids, rows = list(usable), rows[list(usable.values())]
    change.poses = poses = Poses(ids, rows)
    if stamp:
        change.stamps = dict.fromkeys(ids, stamp)
    return poses
