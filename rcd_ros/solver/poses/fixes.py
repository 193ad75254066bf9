"""Position priors, such as satellite fixes: where a sensor on a node is in the world."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import matrices, rotated
from rcd_ros.graph.keys import shown
from rcd_ros.graph.network import Graph
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.information import TRANSLATION, best_translation_information
from rcd_ros.solver.poses.linearisation import times_vectors
from rcd_ros.solver.poses.positions import world_offsets
from rcd_ros.solver.poses.sums import NodeSums

# A fix that misses by more of its own sigmas is reported. One in 65,000 right fixes does.
MOST_SIGMAS = 5.0
_UNKNOWN_SHARE = 1e-12  # An axis with less of a fix's information is one that it does not know.


class Fixes(NamedTuple):
    """f fixes. Each costs `r^T W r`, with the residual `r = p + R offset - position`."""

    nodes: Array  # (f,) places
    positions: Array  # (f, 3)
    offsets: Array  # (f, 3) the sensor on the body
    information: Array  # (f, 3, 3) `W`, along the world's axes and zero on those it does not know

    @staticmethod
    def of(snapshot: Snapshot) -> Fixes | None:
        """The translation parts of the snapshot's pose priors, if any has one."""
        priors = snapshot.pose_priors
        if priors is None:
            return None
        blocks = priors.information[:, TRANSLATION, TRANSLATION]
        rows = np.flatnonzero(blocks.any(axis=(1, 2)))
        if not len(rows):
            return None
        axes = matrices(priors.poses[rows, 3:])
        return Fixes(
            nodes=np.asarray(priors.nodes, np.int64)[rows],
            positions=priors.poses[rows, :3],
            offsets=priors.offsets[rows, :3],
            information=axes @ blocks[rows] @ axes.swapaxes(1, 2),
        )

    def chosen(self, rows: Array) -> Fixes:
        return Fixes(*(values[rows] for values in self))

    def sensors(self, poses: Array) -> Array:
        """The (f, 3) positions that the (n, 7) poses give the sensors."""
        return poses[self.nodes, :3] + rotated(poses[self.nodes, 3:], self.offsets)

    def residuals(self, poses: Array) -> Array:
        return self.sensors(poses) - self.positions

    def weights(self, axes: int) -> Array:
        """(f,) the least information within the first `axes` axes: zero if one is unknown."""
        least = np.linalg.eigvalsh(self.information[:, :axes, :axes])[:, 0]
        return np.where(least > _UNKNOWN_SHARE * np.einsum("fii->f", self.information), least, 0.0)


def unknown_axes(information: Array) -> Array:
    """The projector onto the axes that a 3x3 matrix does not know."""
    values, axes = np.linalg.eigh(information)
    unknown = axes[:, values <= _UNKNOWN_SHARE * values.sum()]
    return unknown @ unknown.T


def misfit_warnings(
    snapshot: Snapshot, graph: Graph, fixes: Fixes, poses: Array, is_refined: bool
) -> list[str]:
    """Of the fixes that fit the (n, 7) poses far worse than they state.

    A wrong fix that is far stronger than the edges fits well, and tears its node from its
    neighbours. So how far it has dragged the node counts too, in the sigmas of the node's edges.
    """
    residuals = fixes.residuals(poses)
    forces = times_vectors(fixes.information, residuals)
    stiffness = graph.node_sums(best_translation_information(snapshot))
    node_forces = NodeSums(fixes.nodes, graph.nodes)(forces)
    dragged = _distances_dragged(snapshot, graph, poses, node_forces, stiffness)[fixes.nodes]
    squared_sigmas = np.einsum("fi,fi->f", residuals, forces) + stiffness[fixes.nodes] * dragged**2
    count = np.count_nonzero(squared_sigmas > MOST_SIGMAS**2)
    if not count:
        return []
    worst = int(squared_sigmas.argmax())
    known = np.eye(3) - unknown_axes(fixes.information[worst])
    miss = np.linalg.norm(known @ residuals[worst]) + dragged[worst]
    advice = "Look for outliers among them, and check their frame and their covariance"
    if not is_refined:
        advice += ". If the heading drifts between right fixes, refine_poses mends that"
    return [
        f"{count:,} of {len(fixes.nodes):,} position fixes fit the graph far worse than they "
        f"state: the worst, at node {shown(snapshot.ids[fixes.nodes[worst]])}, misses by "
        f"{miss:.3g} m or {np.sqrt(squared_sigmas[worst]):.0f} sigma. {advice}"
    ]


def _distances_dragged(
    snapshot: Snapshot, graph: Graph, poses: Array, forces: Array, stiffness: Array
) -> Array:
    """(n,) how far its fixes hold each node from where its edges would put it.

    That is the force `|sum W r|` of its fixes over the `stiffness` of its edges. But it is no more
    than the misfit of its best edge: where one edge agrees with a fix, the others are to blame.
    """
    can_move = (stiffness > 0.0) & ~snapshot.fixed
    distances = np.zeros(graph.nodes)
    distances[can_move] = np.linalg.norm(forces[can_move], axis=1) / stiffness[can_move]
    offsets = world_offsets(graph.pairs, snapshot.translations[snapshot.kept], poses[:, 3:])
    misfits = np.linalg.norm(graph.differences(poses[:, :3]) - offsets, axis=1)
    np.minimum.at(distances, graph.pairs.ravel(), misfits.repeat(2))
    return distances
