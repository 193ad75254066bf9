"""The Riemannian staircase: solves the semidefinite relaxation by widening `Y` a column at a time.

In `dual`, `Y` has 3x3 blocks. Its formulas hold as well for 3 x p blocks with orthonormal rows,
`Y_i Y_i^T = I`. A wider `Y` can only cost less, and a wide enough one solves the semidefinite
relaxation of the problem, which is convex and so has no local minima.

The climb starts with p = 3 and `Y_i = I`, which stands for the rotations of the `Dual`. Each level:

1. Form `S` with the multipliers of this `Y`, and find about the least shift that makes it positive
   definite. That proves a lower bound. If the bound meets `cost(Y)`, the relaxation is solved.
2. Otherwise `S` has a negative eigenvalue. Its eigenvector, as a new column of `Y`, lowers the
   cost, even where `Y` was a local minimum at its old width.
3. Descend to a minimum at the new width.

`rounded` cuts `Y` back to three columns, as a start for the ordinary descent. If the relaxation's
solution has rank three, and its blocks agree in the sign of their determinants, that is the global
optimum. If not, the relaxation is *loose*: its bound still holds, but certifies no rotations.

`Y` is stored as (n, 3, p), with the world nodes.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.network import Links
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.dual import Dual, allowed_gap, plus_diagonal
from rcd_ros.solver.descent.lbfgs import Lbfgs
from rcd_ros.sparse.blocks import BlockFactor
from rcd_ros.sparse.supernodal import coupling

# Limits on the time, at the price of a weaker bound when one is reached.
MOST_COLUMNS = 12
STEPS_PER_LEVEL = 400
MOST_WORK = 1e8  # Steps of all levels together, times entries of the factor.
FEWEST_STEPS = 100  # A graph of any size may take this many.

# The search for the shift. Each halving of the range of its logarithm costs one factorisation.
LEAST_RELATIVE_GAP = 1e-8  # The first shift gives away this share of the cost: little enough.
GREATEST_SHIFT = 4.0  # `S + 2 D` is never indefinite, so twice that shift always has a factor.
SHIFT_PRECISION = 2.0  # The search ends within this factor of the least shift that works.

# The new column need only lead downhill, so a rough eigenvector does.
INVERSE_ITERATIONS = 20
SHORTEST_NEW_COLUMN = 1e-3  # Its largest entry is halved from 1 until the cost falls, or to this.

# The descent at one width.
LBFGS_DEPTH = 10  # More pairs save steps, and make each dearer.
LEAST_RELATIVE_SLOPE = 1e-15  # A smaller gain would be lost in the rounding of the cost.
LONGEST_STEP = 2.0  # In any entry of `Y`. They all lie between -1 and 1.
SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the gain that the slope predicts.
BACKTRACKING_FACTOR = 0.3
MOST_BACKTRACKS = 12


@kernel
def _cost_and_gradient(
    links: Links, errors: Array, first_gravity_edge: int, y: Array, gradient: Array
) -> float:
    """Return the cost of `y` (n, 3, p), and add half its Euclidean gradient to `gradient`.

    With `r = Y_j - E^T Y_i` for each edge, of which a gravity edge has only the last row:
        cost += w |r|^2,    g_j += w r,    g_i -= w E r
    """
    ends, weights = links.ends, links.weights
    cost = 0.0
    for edge in range(len(errors)):
        i, j = ends[2 * edge], ends[2 * edge + 1]
        w = weights[edge]
        e = coupling(errors, first_gravity_edge, edge)
        xy_mask = 1.0 if edge < first_gravity_edge else 0.0
        for c in range(y.shape[2]):
            y0, y1, y2 = y[i, 0, c], y[i, 1, c], y[i, 2, c]
            r0 = xy_mask * y[j, 0, c] - (e[0] * y0 + e[3] * y1 + e[6] * y2)
            r1 = xy_mask * y[j, 1, c] - (e[1] * y0 + e[4] * y1 + e[7] * y2)
            r2 = y[j, 2, c] - (e[2] * y0 + e[5] * y1 + e[8] * y2)
            cost += w * (r0 * r0 + r1 * r1 + r2 * r2)
            gradient[j, 0, c] += w * r0
            gradient[j, 1, c] += w * r1
            gradient[j, 2, c] += w * r2
            for row in range(3):
                e_times_r = e[3 * row] * r0 + e[3 * row + 1] * r1 + e[3 * row + 2] * r2
                gradient[i, row, c] -= w * e_times_r
    return cost


@kernel
def _project(y: Array, vector: Array, normal: Array) -> None:
    """Make `vector` (n, 3, p) tangent to the constraints `Y_i Y_i^T = I` at `y`, in place.

    It writes the (n, 3, 3) `normal` too:  `N_i = sym(V_i Y_i^T)`,  `V_i -= N_i Y_i`
    """
    for k in range(len(y)):
        for a in range(3):
            for b in range(a + 1):
                total = 0.0
                for c in range(y.shape[2]):
                    total += vector[k, a, c] * y[k, b, c] + vector[k, b, c] * y[k, a, c]
                normal[k, a, b] = normal[k, b, a] = 0.5 * total
        for a in range(3):
            n0, n1, n2 = normal[k, a, 0], normal[k, a, 1], normal[k, a, 2]
            for c in range(y.shape[2]):
                vector[k, a, c] -= n0 * y[k, 0, c] + n1 * y[k, 1, c] + n2 * y[k, 2, c]


@kernel
def _orthonormalise(y: Array) -> None:
    """Restore `Y_i Y_i^T = I` in `y` (n, 3, p), by Gram-Schmidt on the rows of each block."""
    for k in range(len(y)):
        for a in range(3):
            for b in range(a + 1):
                dot = 0.0
                for c in range(y.shape[2]):
                    dot += y[k, a, c] * y[k, b, c]
                # Row `a` loses its part along each earlier row, and lastly its excess length.
                share = dot if b < a else 1.0 - 1.0 / math.sqrt(dot)
                for c in range(y.shape[2]):
                    y[k, a, c] -= share * y[k, b, c]


class Staircase:
    """Starts at the rotations of `dual`. `bound` is the best lower bound proven so far.

    `cost` is that of `y`. It is no bound itself, and no rotations need have it.
    """

    def __init__(self, dual: Dual, generator: np.random.Generator) -> None:
        graph, pattern = dual.graph, dual.factor.pattern
        self.dual = dual
        self.y = np.tile(np.eye(3), (graph.nodes, 1, 1))
        self.cost = dual.cost
        self.bound = 0.0
        self._generator = generator
        self._steps_left = max(FEWEST_STEPS, int(MOST_WORK / (len(pattern.rows) + graph.edges)))
        self._connection = dual.connection()
        self._preconditioner = BlockFactor(graph, pattern, dual.errors, dual.first_gravity_edge)
        self._normal = np.empty((graph.nodes, 3, 3))  # Written by each `_project`.

    def climb(self) -> Sliced[bool]:
        """Prove what can be proven here, then go up one level. False if there is no way on."""
        has_factor = yield from self._prove_bound()
        solved = self.cost - self.bound <= allowed_gap(self.cost, self.dual.original.total_weight)
        at_limit = self._steps_left <= 0 or self.y.shape[2] == MOST_COLUMNS
        if solved or at_limit or not has_factor:
            return False
        column = yield from self._least_eigenvector()
        self.y = self._widened(column)
        yield from self._descend()
        return True

    def rounded(self, at_random: bool = False) -> Array:
        """(n, 3, 3) blocks near rotations: `y` in its three main directions, or in random ones."""
        y = self.y[: self.dual.original.nodes]
        stacked = y.reshape(-1, y.shape[2])
        if at_random:
            basis, _ = np.linalg.qr(stacked.T @ self._generator.normal(size=(len(stacked), 3)))
        else:
            _, directions = np.linalg.eigh(stacked.T @ stacked)
            basis = directions[:, -3:]
        blocks = y @ basis
        mostly_reflections = np.sign(np.linalg.det(blocks)).sum() < 0
        return -blocks if mostly_reflections else blocks

    def _evaluate(self, y: Array) -> tuple[float, Array]:
        """The cost, and half the Riemannian gradient as a flat array.

        It leaves the normal part of the Euclidean gradient in `_normal`, for the multipliers.
        """
        dual, gradient = self.dual, np.zeros_like(y)
        links = dual.graph.links
        cost = _cost_and_gradient(links, dual.errors, dual.first_gravity_edge, y, gradient)
        _project(y, gradient, self._normal)
        return cost, gradient.reshape(-1)

    def _prove_bound(self) -> Sliced[bool]:
        """Raise `bound`, by bisecting for the least shift at which `S + shift D` has a factor.

        That factor is left in `dual.factor`. False if no shift gave one.
        """
        dual = self.dual
        self.cost, _ = self._evaluate(self.y)
        # Half the Euclidean gradient is `C_i Y_i - (A Y)_i`, so its normal part leaves
        # `Lambda_i = sym((A Y)_i Y_i^T)`. With these, `trace(Y^T S Y)` is zero at this `y`.
        multipliers = self._connection - self._normal
        low = max(dual.shift_for(LEAST_RELATIVE_GAP * self.cost), dual.least_shift)
        high = GREATEST_SHIFT
        shift = low
        while True:
            bound = yield from dual.shifted_bound(self.cost, multipliers, shift)
            if bound is not None:
                high = shift
                self.bound = max(self.bound, bound)
            elif shift == high:
                return False
            else:
                low = shift
            if high > SHIFT_PRECISION * low:
                shift = math.sqrt(low * high)
            elif bound is None:
                shift = high  # Once more, since the failure has overwritten its factor.
            else:
                return True

    def _least_eigenvector(self) -> Sliced[Array]:
        """The (n, 3, 1) direction of most negative curvature: `x <- (S + shift D)^-1 D x`."""
        dual = self.dual
        vector = self._generator.normal(size=(dual.graph.nodes, 3, 1))
        for _ in range(INVERSE_ITERATIONS):
            vector = dual.factor.solve(vector * dual.degrees[:, None, None])
            vector /= np.abs(vector).max()
            yield
        return vector

    def _widened(self, column: Array) -> Array:
        """`y` with a multiple of `column` beside it, short enough to lower the cost."""
        length = 1.0
        while True:
            wider = np.concatenate([self.y, length * column], axis=2)
            _orthonormalise(wider)
            cost, _ = self._evaluate(wider)
            if cost < self.cost or length < SHORTEST_NEW_COLUMN:
                return wider
            length *= 0.5

    def _descend(self) -> Sliced[None]:
        """L-BFGS at this width, preconditioned by the connection Laplacian."""
        if not (yield from self._factor_preconditioner()):
            self._steps_left = 0
            return
        size = self.y.size
        lbfgs = Lbfgs(depth=LBFGS_DEPTH)
        direction = np.empty(size)
        self.cost, gradient = self._evaluate(self.y)
        for _ in range(min(STEPS_PER_LEVEL, self._steps_left)):
            self._steps_left -= 1
            slope = yield from lbfgs.direction(size, gradient, self._precondition, direction)
            if -slope <= LEAST_RELATIVE_SLOPE * self.cost:
                return
            _project(self.y, direction.reshape(self.y.shape), self._normal)
            step = yield from self._line_search(direction.reshape(self.y.shape), slope)
            if step is not None:
                length, new_gradient = step
                yield from lbfgs.remember(size, length, direction, gradient, new_gradient)
                gradient = new_gradient
            elif lbfgs.has_history:
                lbfgs.clear()  # Try again with a plain step.
            else:
                return

    def _line_search(self, direction: Array, slope: float) -> Sliced[tuple[float, Array] | None]:
        """Move `y` along `direction`. Returns the step's length and the new gradient, or None."""
        length = min(1.0, LONGEST_STEP / np.abs(direction).max())
        for _ in range(MOST_BACKTRACKS):
            yield
            trial = self.y + length * direction
            _orthonormalise(trial)
            cost, gradient = self._evaluate(trial)
            if cost < self.cost + SUFFICIENT_DECREASE * length * slope:
                self.y = trial
                self.cost = cost
                return length, gradient
            length *= BACKTRACKING_FACTOR
        return None

    def _factor_preconditioner(self) -> Sliced[bool]:
        dual = self.dual
        # The connection Laplacian of a noise-free graph is singular. So it is shifted by about
        # the mean cost of an edge, and by enough to outweigh rounding.
        shift = dual.shift_for(self.cost) + 4.0 * dual.least_shift
        diagonal = plus_diagonal(self._connection.copy(), shift * dual.degrees)
        # Gravity weighs only a world's z row, but its x and y rows must rotate with that one.
        for world in diagonal[dual.original.nodes :]:
            world[0, 0] = world[1, 1] = world[2, 2]
        return (yield from self._preconditioner.compute(diagonal))

    def _precondition(self, vector: Array) -> Sliced[None]:
        """Solve with the connection Laplacian, in place, and keep the result tangent at `y`."""
        yield
        solved = self._preconditioner.solve(vector.reshape(self.y.shape))
        _project(self.y, solved, self._normal)
        vector[:] = solved.reshape(-1)
