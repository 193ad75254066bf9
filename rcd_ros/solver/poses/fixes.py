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
        priors = getattr(snapshot, "pose_priors", None)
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


def known_axes(information: Array) -> Array:
    """The projectors onto the axes that (..., 3, 3) matrices know."""
    return np.linalg.pinv(information, _UNKNOWN_SHARE, hermitian=True) @ information


def misfit_warnings(snapshot: Snapshot, graph: Graph, fixes: Fixes, poses: Array) -> list[str]:
    """Of the fixes that fit the (n, 7) poses far worse than they state.

    A wrong fix that is far stronger than the edges fits well, and tears its node from its
    neighbours. So the strain on the node's edges counts too. With `a` their summed information and
    `f` the force `sum W r` of the node's fixes, that is `|f|^2 / a`, over the distance `|f| / a`.
    """
    residuals = fixes.residuals(poses)
    forces = times_vectors(fixes.information, residuals)
    node_forces = NodeSums(fixes.nodes, graph.nodes)(forces)
    stiffness = graph.node_sums(best_translation_information(snapshot))
    can_move = (stiffness > 0.0) & ~fixed_of(snapshot)
    displacements = np.zeros_like(node_forces)
    displacements[can_move] = node_forces[can_move] / stiffness[can_move, None]

    strains = np.einsum("ni,ni->n", node_forces, displacements)
    squared_sigmas = np.einsum("fi,fi->f", residuals, forces) + strains[fixes.nodes]
    count = np.count_nonzero(squared_sigmas > MOST_SIGMAS**2)
    if not count:
        return []
    worst = int(squared_sigmas.argmax())
    node = fixes.nodes[worst]
    miss = known_axes(fixes.information[worst]) @ (residuals[worst] + displacements[node])
    return [
        f"{count:,} of {len(fixes.nodes):,} position fixes fit the graph far worse than they "
        f"state: the worst, at node {shown(snapshot.ids[node])}, misses by "
        f"{np.linalg.norm(miss):.3g} m or {np.sqrt(squared_sigmas[worst]):.0f} sigma. "
        "Look for outliers among them, and check their frame and their covariance"
    ]


def fixed_of(snapshot: Snapshot) -> Array:
    return getattr(snapshot, "fixed", np.zeros(len(snapshot.ids), bool))
