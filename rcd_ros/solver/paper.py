"""The paper's three algorithms as it states them, for comparison with `auto`."""

from __future__ import annotations

import numpy as np

from rcd_ros.errors import LimitError
from rcd_ros.solver.descent import MOST_STEPS, Descent
from rcd_ros.solver.graph import Graph
from rcd_ros.solver.jit import Array
from rcd_ros.solver.placement import regauge
from rcd_ros.solver.quaternions import matrices, nearest_rotations
from rcd_ros.solver.slices import Sliced

MOST_EPOCHS = 20_000
MOST_BCD_NODES = 500
MOST_BCD_WORK = 5e9  # Epochs times nodes cubed.


def rcd(descent: Descent) -> Sliced[None]:
    """Epochs alone. They crawl on long loops, so a small gain is checked before it is believed."""
    next_check = 0.0
    while not descent.converged and descent.epochs < MOST_EPOCHS:
        gain = descent.epoch()
        if gain == 0.0 or (
            gain <= descent.tolerance * descent.cost and descent.epochs > next_check
        ):
            descent.converged = yield from descent.stationary(margin=100.0)
            next_check = 1.1 * descent.epochs
        if gain == 0.0:
            return
        yield


def rcdl(descent: Descent) -> Sliced[None]:
    """Epochs with local refinement, which is called more rarely each time that it fails."""
    period = 0
    while descent.epochs < MOST_EPOCHS:
        gain = descent.epoch()
        if descent.converged and gain <= descent.tolerance * descent.cost:
            return
        descent.reopen()
        if period == 0 or descent.epochs % period == 0:
            before = descent.cost
            for _ in range(MOST_STEPS):
                descent.refine()
                yield
                if descent.converged or descent.stalled:
                    descent.converged = True
                    break
            if not descent.cost < before:
                period += 2


class BlockCoordinateDescent:
    """Eriksson et al.'s method on the relaxation, with the dense 3n x 3n matrix `Y`."""

    def __init__(self, graph: Graph, rotations: Array) -> None:
        if graph.nodes > MOST_BCD_NODES:
            raise LimitError(
                f"method bcd keeps a dense matrix and takes at most {MOST_BCD_NODES} nodes in a "
                f"component, but one has {graph.nodes}; use method auto"
            )
        self.graph, self.epochs, self.converged = graph, 0, False
        nodes = graph.nodes
        blocks = np.zeros((nodes, nodes, 3, 3))
        self._scale = graph.total_weight / graph.edges
        weighted = matrices(graph.measured) * (graph.weights / self._scale)[:, None, None]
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
        values, vectors = np.linalg.eigh(self._y)
        blocks = (vectors[:, -3:] * np.sqrt(values[-3:])).reshape(-1, 3, 3)
        if np.sign(np.linalg.det(blocks)).sum() < 0:
            blocks = -blocks
        return regauge(self.graph, nearest_rotations(blocks.transpose(0, 2, 1)))

    def bound(self) -> float:
        """The dual value at the multipliers of `Y`, less what `S` lacks of being semidefinite."""
        nodes, own = self.graph.nodes, np.arange(self.graph.nodes)
        blocks = (self._a @ self._y).reshape(nodes, 3, nodes, 3)[own, :, own]
        s = -self._a
        s.reshape(nodes, 3, nodes, 3)[own, :, own] += 0.5 * (blocks + blocks.transpose(0, 2, 1))
        values = np.linalg.eigvalsh(s)
        least = values[0] - 16 * len(s) * np.finfo(float).eps * np.abs(values).max()
        bound = 6.0 * self.graph.edges - np.trace(s) + len(s) * least
        return max(0.0, float(bound) * self._scale)
