"""Block coordinate descent (BCD): Algorithm 1 of the RCD paper, and its baseline.

The method is Eriksson et al.'s. Let `A` have the 3x3 blocks `A_ij = w R_ij` and `A_ji = A_ij^T`,
and let `Y` have the blocks `Y_ij = R_i^T R_j`. Then

    cost = 6 sum(w) - trace(A Y)

The semidefinite relaxation lets `Y` be any positive semidefinite matrix with `Y_ii = I`. BCD
solves it by replacing one block row and column at a time with the best one, given the rest.
It keeps both (3n, 3n) matrices dense, so it suits small graphs only. It proves its own bound.

Priors count as edges: see `certificate.world`. A gravity edge has `2 w` for `6 w` above.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.errors import LimitError
from rcd_ros.geometry.quaternions import matrices, nearest_rotations
from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.world import Z_AXIS, World
from rcd_ros.solver.placement import regauge

MOST_BCD_NODES = 500
# Limits on the time, at the price of ending unconverged.
MOST_EPOCHS = 20_000
MOST_BCD_WORK = 1e11  # Epochs times nodes cubed.
FEWEST_EPOCHS = 100  # A graph of any size may take this many.

TOLERANCE = 1e-9  # It has converged when an epoch changes no entry of `Y` by more.
# No step raises the rank of `Y`, so from the rotations alone it could stay in a local minimum.
# The start has this share of the identity mixed in. More would lose more of a good start.
IDENTITY_SHARE = 0.01
RANK_TOLERANCE = 1e-14  # An eigenvalue below this share of the largest is rounding.


class BlockCoordinateDescent:
    """For a connected graph, starting from its (n, 4) `rotations`."""

    def __init__(self, graph: Graph, rotations: Array) -> None:
        if graph.nodes > MOST_BCD_NODES:
            raise LimitError(
                f"method bcd keeps a dense matrix and takes at most {MOST_BCD_NODES} nodes in a "
                f"component, but one has {graph.nodes}; use method auto"
            )
        world = World(graph)
        self.original = graph
        self.graph = world.graph
        self.epochs = 0
        self.converged = False

        self._mean_weight = self.graph.total_weight / self.graph.edges  # The unit of `A`.
        weights = self.graph.weights / self._mean_weight
        ordinary_weights, gravity_weights = np.split(weights, [world.first_gravity_edge])
        self._cost_constant = 6.0 * ordinary_weights.sum() + 2.0 * gravity_weights.sum()
        self._a = _measurement_matrix(world, weights)

        stacked = matrices(world.rotations(rotations)).transpose(0, 2, 1).reshape(-1, 3)
        identity = np.eye(len(stacked))
        self._y = (1.0 - IDENTITY_SHARE) * (stacked @ stacked.T) + IDENTITY_SHARE * identity

    def run(self) -> Sliced[None]:
        """Update every node in turn, an epoch a slice, until `Y` stops changing."""
        nodes = self.graph.nodes
        neighbour_rows = [np.flatnonzero(self._a[_rows_of(k)].any(axis=0)) for k in range(nodes)]
        most_epochs = min(MOST_EPOCHS, max(FEWEST_EPOCHS, MOST_BCD_WORK / nodes**3))
        while not self.converged and self.epochs < most_epochs:
            changes = [self._update(node, rows) for node, rows in enumerate(neighbour_rows)]
            self.epochs += 1
            self.converged = max(changes) <= TOLERANCE
            yield

    def _update(self, node: int, neighbour_rows: Array) -> float:
        """One step of Algorithm 1. Returns the largest change of an entry of `Y`.

        With `W` the node's block column of `A`, which is zero outside `neighbour_rows`, the node's
        block column of `Y` becomes `Y W (W^T Y W)^(-1/2)`. That is a pseudoinverse if need be.
        """
        y, own = self._y, _rows_of(node)
        w = self._a[neighbour_rows, own]
        y_w = y[neighbour_rows].T @ w
        values, vectors = np.linalg.eigh(w.T @ y_w[neighbour_rows])
        kept = values > RANK_TOLERANCE * values[-1]
        column = y_w @ (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
        column[own] = np.eye(3)
        change = float(np.abs(column - y[:, own]).max())
        y[:, own] = column
        y[own] = column.T
        return change

    def rotations(self) -> Array:
        """The (n, 4) rotations nearest to the best factor of `Y` that has rank three."""
        size = 3 * self.original.nodes
        values, vectors = np.linalg.eigh(self._y[:size, :size])
        blocks = (vectors[:, -3:] * np.sqrt(values[-3:])).reshape(-1, 3, 3)
        mostly_reflections = np.sign(np.linalg.det(blocks)).sum() < 0
        if mostly_reflections:
            blocks = -blocks
        return regauge(self.original, nearest_rotations(blocks.transpose(0, 2, 1)))

    def bound(self) -> float:
        """A lower bound on the cost, whether or not `Y` has converged.

        With the multipliers `Lambda_i = sym((A Y)_ii)` and `S = blockdiag(Lambda) - A`, as in
        `certificate.dual`:  `cost >= 6 sum(w) - trace(S) + 3 n lambda_min(S)`
        """
        nodes = self.graph.nodes
        each = np.arange(nodes)
        diagonal = (self._a @ self._y).reshape(nodes, 3, nodes, 3)[each, :, each]
        multipliers = 0.5 * (diagonal + diagonal.transpose(0, 2, 1))
        s = -self._a
        s.reshape(nodes, 3, nodes, 3)[each, :, each] += multipliers
        values = np.linalg.eigvalsh(s)
        rounding = 16 * len(s) * np.finfo(float).eps * np.abs(values).max()  # In an eigenvalue.
        bound = self._cost_constant - np.trace(s) + len(s) * (values[0] - rounding)
        return max(0.0, float(bound) * self._mean_weight)


def _rows_of(node: int) -> slice:
    return slice(3 * node, 3 * node + 3)


def _measurement_matrix(world: World, weights: Array) -> Array:
    """The dense (3n, 3n) matrix `A`, for these (m,) weights."""
    graph, nodes = world.graph, world.graph.nodes
    edge_blocks = matrices(graph.measured) * weights[:, None, None]
    edge_blocks[world.first_gravity_edge :, :, :Z_AXIS] = 0.0
    blocks = np.zeros((nodes, nodes, 3, 3))
    np.add.at(blocks, tuple(graph.pairs.T), edge_blocks)
    one_way = blocks.transpose(0, 2, 1, 3).reshape(3 * nodes, 3 * nodes)
    return one_way + one_way.T
