"""Proven lower bounds on the cost of a graph, by Lagrangian duality.

Write any other rotations as `Y_i^T R_i`, and let `E` be the residuals at `R`. With `-w E` at the
edges and multipliers `Lambda_i` on the diagonal, the matrix `S` gives

    cost(Y) = 6 sum(w) - sum(trace(Lambda_i)) + trace(Y^T S Y)

for all `Y` with orthonormal blocks, of any width. Each bound here is one on that last term.
Priors count as edges: see `world`.
"""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np

from rcd_ros.geometry.quaternions import matrices
from rcd_ros.graph.network import Graph, Links
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.world import World
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.sparse.blocks import UNIT_ROUNDOFF, BlockFactor, rounding_margin
from rcd_ros.sparse.pattern import Pattern
from rcd_ros.sparse.supernodal import coupling

RELATIVE_GAP = 1e-6
GAP_PER_WEIGHT = 1e-15

Amount = TypeVar("Amount", float, Array)  # Of one graph, or of each of its components.


def allowed_gap(cost: Amount, total_weight: Amount) -> Amount:
    return RELATIVE_GAP * cost + GAP_PER_WEIGHT * total_weight


def is_certified(cost: float, lower_bound: float | None, total_weight: float) -> bool:
    return lower_bound is not None and cost - lower_bound <= allowed_gap(cost, total_weight)


def rounded_down(cost: Amount, total_weight: Amount, terms: Amount) -> Amount:
    """A value below the exact cost, given the computed sum of so many terms."""
    in_residuals = 256.0 * (cost * total_weight) ** 0.5
    return cost - UNIT_ROUNDOFF * (in_residuals + (terms + 16) * cost)


@kernel
def _add_terms(
    links: Links, errors: Array, whole: int, pulls: Array, degrees: Array, costs: Array
) -> None:
    """Add to each node `w E` and `w` of its edges, and the cost of those that leave it."""
    ends, _, weights, _, _, _ = links
    for edge in range(len(errors)):
        i, j, weight = ends[2 * edge], ends[2 * edge + 1], weights[edge]
        error = coupling(errors, whole, edge)
        for row in range(3):
            for column in range(3):
                pulls[i, row, column] += weight * error[3 * row + column]
                pulls[j, column, row] += weight * error[3 * row + column]
        degrees[i] += weight
        degrees[j] += weight
        tilt, turn = errors[edge, 0] ** 2 + errors[edge, 1] ** 2, errors[edge, 2] ** 2
        costs[i] += weight * (8.0 * (tilt + turn) if edge < whole else 4.0 * tilt)


@kernel
def _part(blocks: Array, sign: float, out: Array) -> None:
    """The symmetric part of each block, or with a `sign` of -1 the skew part."""
    for k in range(len(blocks)):
        for row in range(3):
            for column in range(3):
                out[k, row, column] = 0.5 * (blocks[k, row, column] + sign * blocks[k, column, row])


def plus_diagonal(blocks: Array, amounts: Array) -> Array:
    """Add, in place, `amounts` (n,) times the identity to the (n, 3, 3) `blocks`."""
    for axis in range(3):
        blocks[:, axis, axis] += amounts
    return blocks


class Dual:
    """The matrix `S` at `rotations`, and the bounds that follow from factoring it.

    `graph` and all arrays include the worlds. Only `pinned_gaps` suits several components.
    """

    def __init__(self, original: Graph, pattern: Pattern, rotations: Array) -> None:
        world = World(original)
        self.original, self.graph, self.whole = original, world.graph, world.whole
        graph, self._held, pattern = world.graph, world.held(pattern), world.pattern(pattern)
        self.errors = residuals(graph, world.rotations(rotations))
        self.pulls = np.zeros((graph.nodes, 3, 3))
        self.degrees, self.costs = np.zeros((2, graph.nodes))
        _add_terms(graph.links, self.errors, self.whole, self.pulls, self.degrees, self.costs)
        self.cost = float(self.costs.sum())
        self.factor = BlockFactor(graph, pattern, self.errors, self.whole)
        self._margin = rounding_margin(graph, pattern) * self.degrees
        # A shift smaller than this would lose less than the margin does anyway.
        self.least_shift = float(self._margin.sum() / self.degrees.sum())

    def multipliers(self) -> Array:
        """`Lambda_i = sum w sym(E)`, for which the constant in the cost is the cost at `R`."""
        blocks = np.empty_like(self.pulls)
        _part(self.pulls, 1.0, blocks)
        return blocks

    def connection(self) -> Array:
        """The diagonal blocks of the connection Laplacian, whose quadratic form is the cost."""
        graph = self.graph
        blocks = plus_diagonal(np.zeros((graph.nodes, 3, 3)), self.degrees)
        weights = graph.weights[self.whole :, None, None]
        up = matrices(self.errors[self.whole :])[:, :, 2:]
        nodes, worlds = graph.pairs[self.whole :].T  # Gravity pulls along one axis alone.
        np.add.at(blocks, nodes, weights * (up * up.transpose(0, 2, 1) - np.eye(3)))
        np.add.at(blocks, worlds, weights * np.diag([-1.0, -1.0, 0.0]))
        return blocks

    def pinned(self, blocks: Array) -> Array:
        """Mark, in place, the rows that fix the gauge for `factor` to delete."""
        nodes, axes = self._held
        blocks[nodes, axes, axes] = math.inf
        return blocks

    def bound(self) -> Sliced[float | None]:
        """A bound that is tight if the rotations are the optimum, or None."""
        gap, bound = float((yield from self.pinned_gaps()).sum()), None
        if gap < math.inf:
            bound = self._less(self.cost, gap)
        if is_certified(self.cost, bound, self.original.total_weight):
            return bound
        # Pinning one node is not enough where the optimum is not unique, or nearly so.
        shift = self.shift_for(0.5 * allowed_gap(self.cost, self.original.total_weight))
        shifted = yield from self.shifted_bound(self.cost, self.multipliers(), shift)
        return max((b for b in (bound, shifted) if b is not None), default=None)

    def shift_for(self, gap: float) -> float:
        """The shift at which `shifted_bound` gives away `gap`."""
        return gap / (6.0 * self.graph.total_weight)

    def shifted_bound(self, cost: float, multipliers: Array, shift: float) -> Sliced[float | None]:
        """If `S + shift D` is positive definite, `trace(Y^T S Y) >= -3 shift trace(D)`.

        `D` holds the weighted degrees. `cost` and `multipliers` may come from any width of `Y`.
        """
        diagonal = plus_diagonal(multipliers.copy(), shift * self.degrees)
        if not (yield from self.factor.compute(diagonal)):
            return None
        loss = 6.0 * self.graph.total_weight * (shift + (1.0 + shift) * self.least_shift)
        return self._less(cost, loss)

    def pinned_gaps(self, persist: bool = False) -> Sliced[Array]:
        """Fix one `Y_i = I`. If the rest of `S` is positive definite, minimise over free `Y`.

        That leaves `-trace(G^T S^-1 G)`, with `G` the gradient as skew matrices. Returns each
        node's part of this gap, whose sum is not finite where there is no proof. The margin is
        taken off before factoring, so success proves the exact matrix positive definite.
        """
        diagonal = self.pinned(plus_diagonal(self.multipliers(), -self._margin))
        if not (yield from self.factor.compute(diagonal, persist)):
            return np.full(self.graph.nodes, math.inf)
        skew = diagonal  # Which has served.
        _part(self.pulls, -1.0, skew)
        # With gravity alone a world is one row, whose multiplier is a number that cancels no part.
        skew[self.original.nodes :] *= 2.0
        return 2.0 * self.factor.energies(skew)  # Doubled, for rounding in `G`.

    def _less(self, cost: float, gap: float) -> float:
        return max(0.0, rounded_down(cost, self.graph.total_weight, self.graph.edges) - gap)
