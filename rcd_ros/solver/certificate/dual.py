"""Proven lower bounds on the cost of a graph, by Lagrangian duality.

**The matrix S.** Let `R_i` be the rotations to be judged, and `E = R_i R_ij R_j^T` the residual of
an edge of weight `w`. Write any other rotations as `Y_i^T R_i`, and stack the `Y_i` into a (3n, 3)
matrix `Y`. So `Y_i = I` stands for `R` itself, and

    cost(Y) = sum w |E^T Y_i - Y_j|^2 = 6 sum(w) - trace(Y^T A Y)

where the symmetric `A` has the 3x3 blocks `A_ij = w E` and `A_ji = w E^T` for each edge. As
`Y_i Y_i^T = I`, any symmetric Lagrange multiplier `Lambda_i` has
`trace(Y_i^T Lambda_i Y_i) = trace(Lambda_i)`. With `S = blockdiag(Lambda) - A`, therefore,

    cost(Y) = 6 sum(w) - sum trace(Lambda_i) + trace(Y^T S Y)

Let `P_i = sum_j A_ij`. The choice `Lambda_i = sym(P_i)` makes the last term zero at `Y_i = I`:

    cost(Y) = cost(R) + trace(Y^T S Y)

If `S` is positive semidefinite, then, nothing costs less than `R`. The remainder `G_i = skew(P_i)`
is the gradient at `R`, up to a factor, and `S` maps the stacked identities to `-G`. So even at the
optimum `S` is singular, and a Cholesky factorisation cannot test it as it is. There are two cures.
Each proves `trace(Y^T S Y) >= -gap`, and so the lower bound `cost(R) - gap`.

**Pinning.** Rotating all nodes together changes no cost (the gauge freedom), so one node may be
fixed at `Y_i = I`. Write `Y_i = I + X_i`, and let `S'` be `S` without that node's rows and columns.
If `S'` is positive definite, the minimum over all `X`, orthonormal or not, is

    trace(Y^T S Y) = trace(X^T S' X) - 2 trace(G^T X) >= -trace(G^T S'^-1 G)

This gap vanishes with the gradient, so the bound is tight at an optimum.

**The shift.** Let `D` be diagonal, with each node's weighted degree `d_i` in its three rows. If
`S + shift D` is positive definite, then

    trace(Y^T S Y) >= -shift trace(Y^T D Y) = -6 shift sum(w)

This gives away more, but works where `S'` is singular or indefinite.

**Rounding.** A computed Cholesky factor is the exact factor of a slightly different matrix. The
*margin* is a diagonal matrix that bounds the difference (`sparse.blocks.rounding_margin`). Pinning
subtracts it before factoring, so that success proves the exact `S'` positive definite. The shifted
bound adds it to the gap. `rounded_down` allows for the rounding in `cost(R)`.

The computed gradient is off by some `e`, and `|G + e|^2 <= 2 |G|^2 + 2 |e|^2` in any norm. So the
gap is doubled. `e` is a few roundoffs of terms that vanish with the residuals, and its square is
left to the allowance of `rounded_down`.

Priors count as edges to one more node: see `world`. In the formulas for `cost(Y)`, a gravity edge
of weight `w` adds `2 w` to the constant where any other edge adds `6 w`.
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
from rcd_ros.sparse.blocks import DELETED, UNIT_ROUNDOFF, BlockFactor, rounding_margin
from rcd_ros.sparse.pattern import Pattern
from rcd_ros.sparse.supernodal import coupling

# What "certified" promises: the cost is within this share of the optimum,
RELATIVE_GAP = 1e-6
# plus this much for each unit of weight, since a noise-free graph's cost is all rounding.
GAP_PER_WEIGHT = 1e-15
# The share of the allowed gap that the shift may use. A larger shift factors more often, and
# leaves less for rounding.
SHIFT_SHARE = 0.5

Amount = TypeVar("Amount", float, Array)  # Of one graph, or of each of its components.


def allowed_gap(cost: Amount, total_weight: Amount) -> Amount:
    """How far a lower bound may be below `cost`, and still certify it."""
    return RELATIVE_GAP * cost + GAP_PER_WEIGHT * total_weight


def is_certified(cost: float, lower_bound: float | None, total_weight: float) -> bool:
    return lower_bound is not None and cost - lower_bound <= allowed_gap(cost, total_weight)


def rounded_down(cost: Amount, total_weight: Amount, terms: Amount) -> Amount:
    """A value below the exact cost, given the computed sum of so many terms `8 w |v|^2`.

    Each residual's vector part `v` is off by some unit roundoffs. That changes the sum in
    proportion to `sum w |v|`, which Cauchy-Schwarz bounds by `sqrt(cost sum(w))`. Adding up the
    terms then costs one roundoff each. The factors 256 and 16 are round, generous counts of the
    roundoffs in two quaternion products, and in one term.
    """
    from_residuals = 256.0 * (cost * total_weight) ** 0.5
    from_summing = (terms + 16) * cost
    return cost - UNIT_ROUNDOFF * (from_residuals + from_summing)


@kernel
def _add_node_sums(
    links: Links, errors: Array, first_gravity_edge: int,
    row_sums: Array, degrees: Array, costs: Array,
) -> None:  # fmt: skip
    """Add each edge to `row_sums` (n, 3, 3), `degrees` (n,) and `costs` (n,).

    With (x, y, z, s) its row of `errors` (m, 4), the quaternion of `E` in the world frame:
        P_i += A_ij,    P_j += A_ij^T,    d_i += w,    d_j += w
        cost_i += 8 w (x^2 + y^2 + z^2),  or for a gravity edge  4 w (x^2 + y^2)
    """
    ends, weights = links.ends, links.weights
    for edge in range(len(errors)):
        i, j = ends[2 * edge], ends[2 * edge + 1]
        weight = weights[edge]
        block = coupling(errors, first_gravity_edge, edge)
        for row in range(3):
            for column in range(3):
                row_sums[i, row, column] += weight * block[3 * row + column]
                row_sums[j, column, row] += weight * block[3 * row + column]
        degrees[i] += weight
        degrees[j] += weight
        tilt_square = errors[edge, 0] ** 2 + errors[edge, 1] ** 2
        if edge < first_gravity_edge:
            costs[i] += weight * (8.0 * (tilt_square + errors[edge, 2] ** 2))
        else:
            costs[i] += weight * (4.0 * tilt_square)


_SYMMETRIC = 1.0
_SKEW = -1.0


@kernel
def _take_part(blocks: Array, sign: float, out: Array) -> None:
    """`out = (B + sign B^T) / 2` for each `B` of the (n, 3, 3) `blocks`."""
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

    `graph` is the `original` with its world nodes, and all arrays include those. `pattern` is the
    original's. Only `pinned_gaps` suits a graph of several components.
    """

    def __init__(self, original: Graph, pattern: Pattern, rotations: Array) -> None:
        world = World(original)
        graph = world.graph
        self.original = original
        self.graph = graph
        self.first_gravity_edge = world.first_gravity_edge
        self._pinned_rows = world.pinned_rows(pattern)

        self.errors = residuals(graph, world.rotations(rotations))  # (m, 4) each edge's `E`
        self.row_sums = np.zeros((graph.nodes, 3, 3))  # `P_i`, the sum of the node's blocks of `A`
        self.degrees = np.zeros(graph.nodes)  # `d_i`
        self.costs = np.zeros(graph.nodes)  # Of the edges that leave each node.
        _add_node_sums(
            graph.links,
            self.errors,
            self.first_gravity_edge,
            self.row_sums,
            self.degrees,
            self.costs,
        )
        self.cost = float(self.costs.sum())

        pattern = world.pattern(pattern)
        # It factors `blockdiag(B) - A`, for whichever diagonal blocks `B` it is given.
        self.factor = BlockFactor(graph, pattern, self.errors, self.first_gravity_edge)
        self._margin = rounding_margin(graph, pattern) * self.degrees
        # The shift that loses as much as the margin does. A smaller one would gain little.
        self.least_shift = float(self._margin.sum() / self.degrees.sum())

    def bound(self) -> Sliced[float | None]:
        """A lower bound that is tight if the rotations are the optimum, or None."""
        # The allowed gap goes by the user's weights. A shift's loss goes by those of `graph`,
        # where gravity counts double.
        total_weight = self.original.total_weight
        gap = float((yield from self.pinned_gaps()).sum())
        by_pinning = self._cost_less(self.cost, gap) if math.isfinite(gap) else None
        if is_certified(self.cost, by_pinning, total_weight):
            return by_pinning
        # Pinning one node is not enough where the optimum is not unique, or nearly so.
        shift = self.shift_for(SHIFT_SHARE * allowed_gap(self.cost, total_weight))
        by_shifting = yield from self.shifted_bound(self.cost, self.multipliers(), shift)
        proven = [bound for bound in (by_pinning, by_shifting) if bound is not None]
        return max(proven, default=None)

    def pinned_gaps(self, persist: bool = False) -> Sliced[Array]:
        """Each node's part of the gap `trace(G^T S'^-1 G)`. Sum them over a component.

        That sum is not finite where `S'` is not proven positive definite. With `persist`, a
        component that fails leaves the gaps of the others valid.
        """
        diagonal = self.pinned(plus_diagonal(self.multipliers(), -self._margin))
        if not (yield from self.factor.compute(diagonal, persist)):
            return np.full(self.graph.nodes, math.inf)
        gradient = diagonal  # Its memory is free for `G` now.
        _take_part(self.row_sums, _SKEW, gradient)
        # A world with gravity alone keeps only its z row. Its multiplier is then the one number
        # `P_zz`, which leaves `P_zx` and `P_zy` in full, where the skew part has half of each.
        # Any other world is pinned, so its gradient does not count.
        gradient[self.original.nodes :] *= 2.0
        return 2.0 * self.factor.energies(gradient)  # Doubled: see **Rounding** above.

    def shifted_bound(self, cost: float, multipliers: Array, shift: float) -> Sliced[float | None]:
        """`cost - 6 shift sum(w)`, less rounding, or None if `S + shift D` has no Cholesky factor.

        `cost` and the (n, 3, 3) `multipliers` belong to one `Y`, which may be the staircase's.
        """
        diagonal = plus_diagonal(multipliers.copy(), shift * self.degrees)
        if not (yield from self.factor.compute(diagonal)):
            return None
        margin_as_shift = (1.0 + shift) * self.least_shift  # The margin grows with the diagonal.
        return self._cost_less(cost, 6.0 * self.graph.total_weight * (shift + margin_as_shift))

    def shift_for(self, gap: float) -> float:
        """The shift at which `shifted_bound` gives away `gap`."""
        return gap / (6.0 * self.graph.total_weight)

    def multipliers(self) -> Array:
        """The (n, 3, 3) diagonal blocks of `S`: `Lambda_i = sym(P_i)`."""
        blocks = np.empty_like(self.row_sums)
        _take_part(self.row_sums, _SYMMETRIC, blocks)
        return blocks

    def connection(self) -> Array:
        """The (n, 3, 3) diagonal blocks `C_i` of the connection Laplacian `blockdiag(C) - A`.

        Its quadratic form is the cost, for any `Y`, orthonormal or not. An ordinary edge adds `w I`
        at both ends. A gravity edge adds `w (E z) (E z)^T` at its node, and `w z z^T` at the world.
        """
        graph, gravity = self.graph, slice(self.first_gravity_edge, None)
        blocks = plus_diagonal(np.zeros((graph.nodes, 3, 3)), self.degrees)
        weights = graph.weights[gravity, None, None]
        up = matrices(self.errors[gravity])[:, :, 2:]
        nodes, worlds = graph.pairs[gravity].T
        # `degrees` has counted these edges as `w I` too, so that is taken off.
        np.add.at(blocks, nodes, weights * (up * up.transpose(0, 2, 1) - np.eye(3)))
        np.add.at(blocks, worlds, weights * np.diag([-1.0, -1.0, 0.0]))
        return blocks

    def pinned(self, blocks: Array) -> Array:
        """Mark, in the diagonal `blocks` themselves, the pinned rows for `factor` to delete."""
        nodes, axes = self._pinned_rows
        blocks[nodes, axes, axes] = DELETED
        return blocks

    def _cost_less(self, cost: float, gap: float) -> float:
        """The lower bound `cost - gap`, safe against rounding in the cost."""
        return max(0.0, rounded_down(cost, self.graph.total_weight, self.graph.edges) - gap)
