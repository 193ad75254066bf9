"""The Riemannian staircase: solves the semidefinite relaxation by widening `Y` a column at a time.

`Y` is (n, 3, p) with orthonormal rows in each block, in the frame of `certificate`.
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

MOST_COLUMNS = 12
STEPS_PER_LEVEL = 400
# All levels together take at most this many steps times entries of the factor, which bounds the
# time on a large graph to about that of 100 steps.
MOST_WORK = 1e8
FEWEST_STEPS = 100


@kernel
def _pull(links: Links, errors: Array, whole: int, y: Array, gradient: Array) -> float:
    """Add half the Euclidean gradient of `sum w |E^T Y_i - Y_j|^2`, and return that cost.

    A gravity term has only the last row of that difference.
    """
    ends, _, weights, _, _, _ = links
    cost = 0.0
    for edge in range(len(errors)):
        e, level = coupling(errors, whole, edge), 1.0 if edge < whole else 0.0
        i, j, w = ends[2 * edge], ends[2 * edge + 1], weights[edge]
        for c in range(y.shape[2]):
            a, b, d = y[i, 0, c], y[i, 1, c], y[i, 2, c]
            r = level * y[j, 0, c] - (e[0] * a + e[3] * b + e[6] * d)
            s = level * y[j, 1, c] - (e[1] * a + e[4] * b + e[7] * d)
            t = y[j, 2, c] - (e[2] * a + e[5] * b + e[8] * d)
            cost += w * (r * r + s * s + t * t)
            gradient[j, 0, c] += w * r
            gradient[j, 1, c] += w * s
            gradient[j, 2, c] += w * t
            for row in range(3):
                gradient[i, row, c] -= w * (
                    e[3 * row] * r + e[3 * row + 1] * s + e[3 * row + 2] * t
                )
    return cost


@kernel
def _project(y: Array, vector: Array, normal: Array) -> None:
    """Make `vector` tangent at `y`, by taking off `normal y` with `normal = sym(vector y^T)`."""
    for k in range(len(y)):
        for a in range(3):
            for b in range(a + 1):
                total = 0.0
                for c in range(y.shape[2]):
                    total += vector[k, a, c] * y[k, b, c] + vector[k, b, c] * y[k, a, c]
                normal[k, a, b] = normal[k, b, a] = 0.5 * total
        for a in range(3):
            first, second, third = normal[k, a, 0], normal[k, a, 1], normal[k, a, 2]
            for c in range(y.shape[2]):
                vector[k, a, c] -= first * y[k, 0, c] + second * y[k, 1, c] + third * y[k, 2, c]


@kernel
def _orthonormalise(y: Array) -> None:
    for k in range(len(y)):
        for a in range(3):
            for b in range(a + 1):
                total = 0.0
                for c in range(y.shape[2]):
                    total += y[k, a, c] * y[k, b, c]
                share = total if b < a else 1.0 - 1.0 / math.sqrt(total)
                for c in range(y.shape[2]):
                    y[k, a, c] -= share * y[k, b, c]


class Staircase:
    """Starts at the rotations of `dual`. `bound` is the best lower bound proven so far."""

    def __init__(self, dual: Dual, generator: np.random.Generator) -> None:
        self.dual, self.generator = dual, generator
        graph, pattern = dual.graph, dual.factor.pattern
        self.y = np.tile(np.eye(3), (graph.nodes, 1, 1))
        self.cost, self.bound = dual.cost, 0.0
        self._steps_left = max(FEWEST_STEPS, int(MOST_WORK / (len(pattern.rows) + graph.edges)))
        self._metric = BlockFactor(graph, pattern, dual.errors, dual.whole)
        self._connection = dual.connection()
        self._normal = np.empty((graph.nodes, 3, 3))

    def climb(self) -> Sliced[bool]:
        """Prove what can be proven here, then go up one level. False if there is no way on."""
        graph = self.dual.graph
        shift = yield from self._prove()
        solved = self.cost - self.bound <= allowed_gap(self.cost, self.dual.original.total_weight)
        if solved or shift is None or self._steps_left <= 0 or self.y.shape[2] == MOST_COLUMNS:
            return False
        way_down = self.generator.normal(size=(graph.nodes, 3, 1))
        for _ in range(20):  # Inverse iteration, towards the most negative curvature of `S`.
            way_down = self.dual.factor.solve(way_down * self.dual.degrees[:, None, None])
            way_down /= np.abs(way_down).max()
            yield
        before, length = self.cost, 1.0
        while True:
            wider = np.concatenate([self.y, length * way_down], axis=2)
            _orthonormalise(wider)
            if self._evaluate(wider)[0] < before or length < 1e-3:
                break
            length *= 0.5
        self.y = wider
        yield from self._descend()
        return True

    def rounded(self, at_random: bool = False) -> Array:
        """(n, 3, 3) blocks near rotations: `y` in its three main directions, or in random ones."""
        y = self.y[: self.dual.original.nodes]
        flat = y.reshape(-1, y.shape[2])
        if at_random:
            basis = np.linalg.qr(flat.T @ self.generator.normal(size=(len(flat), 3)))[0]
        else:
            basis = np.linalg.eigh(flat.T @ flat)[1][:, -3:]
        blocks = y @ basis
        return blocks if np.sign(np.linalg.det(blocks)).sum() >= 0 else -blocks

    def _evaluate(self, y: Array) -> tuple[float, Array]:
        """The cost and the Riemannian gradient. Leaves the multipliers' part in `_normal`."""
        gradient = np.zeros_like(y)
        cost = _pull(self.dual.graph.links, self.dual.errors, self.dual.whole, y, gradient)
        _project(y, gradient, self._normal)
        return cost, gradient.reshape(-1)

    def _prove(self) -> Sliced[float | None]:
        """Bisect for a shift within twice the least that makes `S` positive definite.

        Raises `bound`, and leaves that factor in `dual`.
        """
        dual = self.dual
        self.cost, _ = self._evaluate(self.y)
        multipliers = self._connection - self._normal
        low = max(dual.shift_for(1e-8 * self.cost), dual.least_shift)
        high, shift = 4.0, low  # `S + 2 D` is never indefinite.
        while True:
            bound = yield from dual.shifted_bound(self.cost, multipliers, shift)
            if bound is None and shift == high:
                return None
            if bound is None:
                low = shift
            else:
                high, self.bound = shift, max(self.bound, bound)
                if high <= 2.0 * low:
                    return shift
            shift = high if high <= 2.0 * low else math.sqrt(low * high)

    def _precondition(self, vector: Array) -> Sliced[None]:
        yield
        solved = self._metric.solve(vector.reshape(self.y.shape))
        _project(self.y, solved, self._normal)
        vector[:] = solved.reshape(-1)

    def _descend(self) -> Sliced[None]:
        """Quasi-Newton descent at this width, preconditioned by the connection Laplacian."""
        dual, size = self.dual, self.y.size
        # Shifted by the mean cost of an edge, since it is singular on a noise-free graph.
        lift = dual.shift_for(self.cost) + 4.0 * dual.least_shift
        diagonal = plus_diagonal(self._connection.copy(), lift * dual.degrees)
        for world in diagonal[dual.original.nodes :]:  # Its rows turn together, in a term or not.
            world[0, 0] = world[1, 1] = world[2, 2]
        if not (yield from self._metric.compute(diagonal)):
            self._steps_left = 0
            return
        curvature, direction = Lbfgs(depth=10), np.empty(size)
        self.cost, gradient = self._evaluate(self.y)
        for _ in range(min(STEPS_PER_LEVEL, self._steps_left)):
            self._steps_left -= 1
            slope = yield from curvature.direction(size, gradient, self._precondition, direction)
            if -slope <= 1e-15 * self.cost:
                return
            step = direction.reshape(self.y.shape)
            _project(self.y, step, self._normal)
            length = min(1.0, 2.0 / np.abs(step).max())
            for _ in range(12):
                yield
                trial = self.y + length * step
                _orthonormalise(trial)
                cost, trial_gradient = self._evaluate(trial)
                if cost < self.cost + 1e-4 * length * slope:
                    yield from curvature.remember(size, length, direction, gradient, trial_gradient)
                    self.y, self.cost, gradient = trial, cost, trial_gradient
                    break
                length *= 0.3
            else:
                if not curvature.has_history:
                    return
                curvature.clear()
