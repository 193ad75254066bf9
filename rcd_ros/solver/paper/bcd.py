"""Block coordinate descent, the paper's baseline. It proves its own bound."""

from __future__ import annotations

import numpy as np

from rcd_ros.errors import LimitError
from rcd_ros.geometry.quaternions import matrices, nearest_rotations
from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.world import World
from rcd_ros.solver.placement import regauge

MOST_EPOCHS = 20_000
MOST_BCD_NODES = 500
MOST_BCD_WORK = 5e9  # Epochs times nodes cubed.


class BlockCoordinateDescent:
    """Eriksson et al.'s method on the relaxation, with the dense 3n x 3n matrix `Y`."""

    def __init__(self, graph: Graph, rotations: Array) -> None:
        if graph.nodes > MOST_BCD_NODES:
            raise LimitError(
                f"method bcd keeps a dense matrix and takes at most {MOST_BCD_NODES} nodes in a "
                f"component, but one has {graph.nodes}; use method auto"
            )
        world = World(graph)
        self.original, self.graph, self.epochs, self.converged = graph, world.graph, 0, False
        graph, nodes, rotations = world.graph, world.graph.nodes, world.rotations(rotations)
        blocks = np.zeros((nodes, nodes, 3, 3))
        self._scale = graph.total_weight / graph.edges
        weights = graph.weights / self._scale
        self._constant = 6.0 * weights[: world.whole].sum() + 2.0 * weights[world.whole :].sum()
        weighted = matrices(graph.measured) * weights[:, None, None]
        weighted[world.whole :, :, :2] = 0.0
        np.add.at(blocks, tuple(graph.pairs.T), weighted)
        one_way = blocks.transpose(0, 2, 1, 3).reshape(3 * nodes, 3 * nodes)
        self._a = one_way + one_way.T
        stacked = matrices(rotations).transpose(0, 2, 1).reshape(-1, 3)
        # No step raises the rank, so from the rotations alone it could stay in a local minimum.
        self._y = 0.99 * (stacked @ stacked.T) + 0.01 * np.eye(3 * nodes)

    def run(self) -> Sliced[None]:
        graph, a, y = self.graph, self._a, self._y
        near = [np.flatnonzero(a[3 * k : 3 * k + 3].any(axis=0)) for k in range(graph.nodes)]
        most = min(MOST_EPOCHS, max(100, MOST_BCD_WORK / graph.nodes**3 * 20))
        while not self.converged and self.epochs < most:
            moved = 0.0
            for k, rows in enumerate(near):
                own = slice(3 * k, 3 * k + 3)
                w = a[rows, own]
                z = y[rows].T @ w
                values, vectors = np.linalg.eigh(w.T @ z[rows])
                kept = values > 1e-14 * values[-1]
                column = z @ (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
                column[own] = np.eye(3)
                moved = max(moved, float(np.abs(column - y[:, own]).max()))
                y[:, own], y[own] = column, column.T
            self.epochs += 1
            self.converged = moved <= 1e-9
            yield

    def rotations(self) -> Array:
        """From the best factor of rank three."""
        size = 3 * self.original.nodes
        values, vectors = np.linalg.eigh(self._y[:size, :size])
        blocks = (vectors[:, -3:] * np.sqrt(values[-3:])).reshape(-1, 3, 3)
        if np.sign(np.linalg.det(blocks)).sum() < 0:
            blocks = -blocks
        return regauge(self.original, nearest_rotations(blocks.transpose(0, 2, 1)))

    def bound(self) -> float:
        """The dual value at the multipliers of `Y`, less what `S` lacks of being semidefinite."""
        nodes, own = self.graph.nodes, np.arange(self.graph.nodes)
        blocks = (self._a @ self._y).reshape(nodes, 3, nodes, 3)[own, :, own]
        s = -self._a
        s.reshape(nodes, 3, nodes, 3)[own, :, own] += 0.5 * (blocks + blocks.transpose(0, 2, 1))
        values = np.linalg.eigvalsh(s)
        least = values[0] - 16 * len(s) * np.finfo(float).eps * np.abs(values).max()
        bound = self._constant - np.trace(s) + len(s) * least
        return max(0.0, float(bound) * self._scale)
