"""How far each run of closures is from what all other kept edges predict, and how far it may be.

Least squares spreads a false closure's error around its loop, so its own residual can be tiny.
Dividing by its leverage undoes that. Leverages and variances come from solving for simulated noise:
a few dozen solves give them all to about a quarter, where exact ones would take a solve each.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.geometry.quaternions import rotation_vectors
from rcd_ros.geometry.vectors import cross, squares
from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.poses.positions import LeastSquares, world_offsets
from rcd_ros.solver.robust.edges import NO_WEIGHT, ScaledEdges
from rcd_ros.solver.robust.model import BIAS, Loops, extent_of
from rcd_ros.solver.robust.runs import Runs
from rcd_ros.sparse.pattern import Pattern

PROBES = 6  # For the closures' noise, and again for the odometry's.
MOST_WORK_PER_EDGE = 2000  # Of a factor. Beyond that, iterating is cheaper for so few solves.


class _Fit:
    """The linear least squares of the kept rotations or translations, as the runs see it."""

    def __init__(
        self, graph: Graph, weights: Array, kept: Array, runs: Runs, pattern: Pattern | None
    ) -> None:
        from scipy.sparse import csr_matrix

        self._rows, self._inside, self._sizes = np.flatnonzero(kept), runs.any(kept), runs.sizes
        fitted = Graph(graph.nodes, graph.pairs[self._rows], np.empty((0, 4)), weights[kept])
        self._solver = LeastSquares(fitted, pattern, tolerance=1e-10)
        self.deviations = weights[:, None] ** -0.5
        # A run that is in acts through its kept members alone.
        acting = weights[runs.closures] * (kept[runs.closures] == self._inside[runs.run])
        self._own, count = 1.0 / np.bincount(runs.run, acting), len(runs.sizes)
        shares = acting * runs.sign[runs.closures] * self._own[runs.run]
        self.mean = csr_matrix((shares, (runs.run, runs.closures)), (count, graph.edges))
        ends = np.repeat(runs.run, 2), graph.pairs[runs.closures].ravel()
        self._across = csr_matrix((np.outer(shares, (-1, 1)).ravel(), ends), (count, graph.nodes))
        self._predicted, self._left = np.zeros(count), np.full((2, count), 1e-200)

    def solve(self, values: Array) -> Sliced[tuple[Array, Array]]:
        """The nodes' fit to the edges' (m, 3) `values`, and the square of each run's residual."""
        nodes = yield from self._solver.fit(values.take(self._rows, axis=0))
        return nodes, squares(self.mean @ values - self._across @ nodes)

    def probe(self, noise: Array, kind: int) -> Sliced[Array]:
        nodes, left = yield from self.solve(noise * self.deviations)
        self._predicted += squares(self._across @ nodes) / PROBES
        self._left[kind] += left / PROBES
        return nodes

    def leverage(self) -> tuple[Array, Array]:
        """The factor from a run's residual to its innovation, and that one's variance by kind."""
        left = self._left.sum(axis=0)
        gain = 1.0 + self._inside * self._predicted / (left + NO_WEIGHT * self._predicted)
        variance = (self._own + gain * self._predicted) * (self._left / left)
        variance[0] *= np.sqrt(self._sizes)  # Members see one scene, and share some of their error.
        return gain, variance


def innovations(
    edges: ScaledEdges, runs: Runs, kept: Array, rotations: Array, pattern: Pattern | None
) -> Sliced[Loops]:
    """`rotations` are the optimum of the `kept` edges, and `pattern` is that of their factor."""
    graph, count, generator = edges.graph, len(runs.sizes), np.random.default_rng(0)
    if pattern is not None and pattern.work > MOST_WORK_PER_EDGE * graph.edges:
        pattern = None
    turns = _Fit(graph, graph.weights, kept, runs, pattern)
    yield
    if moves := edges.translations.any():
        shifts = _Fit(graph, edges.translation_weights, kept, runs, pattern)
        yield
        offsets = world_offsets(graph.pairs, edges.translations, rotations)
        sources = graph.pairs[:, 0].astype(np.intp)

    swing = np.zeros((3, count))  # The variance of the gap, from the noise of the turns.
    bias = (runs.sign * runs.trusted)[:, None] * turns.deviations * (1.0, 0.0, 0.0)
    drift, biased = yield from turns.solve(bias)
    for kind, noisy in enumerate((~runs.trusted, runs.trusted)):
        for _ in range(PROBES if noisy.any() else 0):
            noise = generator.uniform(-1.0, 1.0, (graph.edges, 3)) * noisy[:, None]  # Variance 1.
            turned = yield from turns.probe(noise, kind)
            if moves:
                yield from shifts.probe(noise, kind)
                swung = cross(turned.take(sources, axis=0) - turned[0], offsets)
                swing[kind] += (yield from shifts.solve(swung))[1] / PROBES

    errors = rotation_vectors(residuals(graph, rotations))
    angle = np.sqrt((yield from turns.solve(errors))[1])
    # Residuals near half a turn have opposite signs at random, and would cancel in the mean.
    apart = abs(turns.mean) @ np.sqrt(squares(errors))
    gain, variance = turns.leverage()
    angle = np.minimum(gain * np.where(apart > 0.5 * np.pi, apart, angle), np.pi)
    turning = np.vstack([variance, gain**2 * biased])
    gap, extent, variance = np.zeros(count), np.zeros(count), np.full((2, count), 1.0 / NO_WEIGHT)
    if moves:
        positions, left = yield from shifts.solve(offsets)
        swing[BIAS] = (yield from shifts.solve((drift[sources, :1] - drift[0, 0]) * offsets))[1]
        gain, variance = shifts.leverage()
        gap, extent[:] = gain * np.sqrt(left), extent_of(positions)
    return Loops(angle, gap, turning, np.vstack([gain**2 * swing, variance]), extent, runs.sizes)
