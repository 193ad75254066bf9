"""Proven lower bounds on the cost of a connected graph, by Lagrangian duality.

Write any other rotations as `Y_i^T R_i`, and let `E` be the residuals at `R`. With `-w E` at the
edges and multipliers `Lambda_i` on the diagonal, the matrix `S` gives

    cost(Y) = 6 sum(w) - sum(trace(Lambda_i)) + trace(Y^T S Y)

for all `Y` with orthonormal blocks, of any width. Each bound here is one on that last term.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.arrays import Graph, Links
from rcd_ros.jit import Array, kernel
from rcd_ros.quaternions import load, matrix
from rcd_ros.slices import Sliced
from rcd_ros.solver.descent.cost import evaluate, residuals
from rcd_ros.solver.sparse.blocks import UNIT_ROUNDOFF, BlockFactor, rounding_margin
from rcd_ros.solver.sparse.pattern import Pattern

RELATIVE_GAP = 1e-6
GAP_PER_WEIGHT = 1e-15


def allowed_gap(cost: float, total_weight: float) -> float:
    return RELATIVE_GAP * cost + GAP_PER_WEIGHT * total_weight


def is_certified(cost: float, lower_bound: float | None, total_weight: float) -> bool:
    return lower_bound is not None and cost - lower_bound <= allowed_gap(cost, total_weight)


def rounded_down(graph: Graph, cost: float) -> float:
    """A value below the exact cost, given the computed one."""
    in_residuals = 256.0 * math.sqrt(cost * graph.total_weight)
    return cost - UNIT_ROUNDOFF * (in_residuals + (graph.edges + 16) * cost)


@kernel
def _multipliers(links: Links, errors: Array, blocks: Array) -> None:
    """`Lambda_i = sum w sym(E)`, for which the constant in the cost is the cost at `R`."""
    ends, _, weights, _, _, _ = links
    for half in range(2 * len(errors)):
        error, weight = matrix(load(errors, half >> 1)), 0.5 * weights[half >> 1]
        for row in range(3):
            for column in range(3):
                both = error[3 * row + column] + error[3 * column + row]
                blocks[ends[half], row, column] += weight * both


def plus_diagonal(blocks: Array, amounts: Array) -> Array:
    """A copy of the (n, 3, 3) `blocks` with `amounts` (n,) times the identity added."""
    total = blocks.copy()
    total.reshape(-1, 9)[:, ::4] += amounts[:, None]
    return total


class Dual:
    """The matrix `S` at `rotations`, and the bounds that follow from factoring it."""

    def __init__(self, graph: Graph, pattern: Pattern, rotations: Array) -> None:
        self.graph = graph
        self.cost, self.gradient = evaluate(graph, rotations)
        self.errors = residuals(graph, rotations)
        self.degrees = graph.node_sums(graph.weights)
        self.multipliers = np.zeros((graph.nodes, 3, 3))
        _multipliers(graph.links, self.errors, self.multipliers)
        self.factor = BlockFactor(graph, pattern, self.errors)
        self._margin = rounding_margin(graph, pattern) * self.degrees
        # A shift smaller than this would lose less than the margin does anyway.
        self.least_shift = float(self._margin.sum() / self.degrees.sum())

    def bound(self) -> Sliced[float | None]:
        """A bound that is tight if the rotations are the optimum, or None."""
        bound = yield from self._pinned_bound()
        if is_certified(self.cost, bound, self.graph.total_weight):
            return bound
        # Pinning one node is not enough where the optimum is not unique, or nearly so.
        shift = self.shift_for(0.5 * allowed_gap(self.cost, self.graph.total_weight))
        shifted = yield from self.shifted_bound(self.cost, self.multipliers, shift)
        return max((b for b in (bound, shifted) if b is not None), default=None)

    def shift_for(self, gap: float) -> float:
        """The shift at which `shifted_bound` gives away `gap`."""
        return gap / (6.0 * self.graph.total_weight)

    def shifted_bound(self, cost: float, multipliers: Array, shift: float) -> Sliced[float | None]:
        """If `S + shift D` is positive definite, `trace(Y^T S Y) >= -3 shift trace(D)`.

        `D` holds the weighted degrees. `cost` and `multipliers` may come from any width of `Y`.
        """
        if not (yield from self.factor.compute(plus_diagonal(multipliers, shift * self.degrees))):
            return None
        loss = 6.0 * self.graph.total_weight * (shift + (1.0 + shift) * self.least_shift)
        return max(0.0, rounded_down(self.graph, cost) - loss)

    def _pinned_bound(self) -> Sliced[float | None]:
        """Fix one `Y_i = I`. If the rest of `S` is positive definite, minimise over free `Y`.

        That leaves `-trace(G^T S^-1 G)`, with `G` the gradient as skew matrices. The margin is
        taken off before factoring, so success proves the exact matrix positive definite.
        """
        diagonal = plus_diagonal(self.multipliers, -self._margin)
        if not (yield from self.factor.compute(diagonal, pinned=True)):
            return None
        skew = np.zeros((self.graph.nodes, 3, 3))
        for axis in range(3):
            skew[:, axis - 1, axis - 2] = self.gradient[:, axis]
            skew[:, axis - 2, axis - 1] = -self.gradient[:, axis]
        half = self.factor.half_solve(skew).reshape(-1)
        gap = 2.0 * float(np.einsum("i,i", half, half))  # Doubled, for rounding in `G`.
        return max(0.0, rounded_down(self.graph, self.cost) - gap) if gap < math.inf else None
