"""Proves a connected graph's rotations optimal, leaving local minima on the way."""

from __future__ import annotations

import numpy as np

from rcd_ros.geometry.quaternions import nearest_rotations, products
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.dual import Dual, is_certified
from rcd_ros.solver.certificate.residual_bound import MOST_DENSE_NODES, residual_certificate
from rcd_ros.solver.certificate.staircase import Staircase
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.placement import regauge

DENSE_SHARE = 0.02  # From this many edges per pair of nodes, the residual bound is tried first.
MOST_RANDOM_ROUNDINGS = 40
ROUNDING_EDGES = 40_000  # Random roundings times edges: large graphs get few.


class Proof:
    """Works on a `descent` that has run, and replaces its rotations when it finds better ones.

    `bound` is a proven lower bound, or None where the graph is too large to factor.
    """

    def __init__(self, descent: Descent) -> None:
        self.descent, self.graph = descent, descent.graph
        self.bound: float | None = None
        self.escapes = 0
        self._moved = False  # Since the last check.
        self._dual: Dual | None = None  # At the descent's rotations, if it was needed.

    @property
    def certified(self) -> bool:
        return is_certified(self.descent.cost, self.bound, self.graph.total_weight)

    def check(self) -> Sliced[None]:
        """Bound the cost from below, with the cheapest test that certifies."""
        if self.graph.priors is not None:  # The bounds are tightest with no gradient at the world.
            self.descent.rotations = regauge(self.graph, self.descent.rotations)
        graph, rotations, self._dual = self.graph, self.descent.rotations, None
        self._moved = False
        if is_certified(self.descent.cost, 0.0, graph.total_weight):
            self._raise_bound(0.0)
            return
        fits = graph.nodes <= MOST_DENSE_NODES
        dense = fits and graph.edges >= max(DENSE_SHARE * graph.nodes, 12) * graph.nodes / 2
        if dense:
            self._raise_bound(residual_certificate(graph, rotations))
            if self.certified:
                return
        pattern = yield from self.descent.preconditioner.pattern()
        if pattern is not None:
            self._dual = Dual(graph, pattern, rotations)
            self._raise_bound((yield from self._dual.bound()) or 0.0)
        elif fits and not dense:
            self._raise_bound(residual_certificate(graph, rotations))

    def escape(self, seed: int = 0, reinitialise: bool = True) -> Sliced[None]:
        """After a `check` that failed: start afresh, and if that fails climb the staircase."""
        if reinitialise and self._dual is not None and not self.certified:
            yield from self.reinitialise(self._dual)
            yield from self._recheck()
        if self._dual is None or self.certified:
            return
        frame = self.descent.rotations.copy()
        staircase = Staircase(self._dual, np.random.default_rng(seed))
        while (yield from staircase.climb()):
            yield from self._try(frame, staircase.rounded())
            yield from self._recheck()
            self._raise_bound(staircase.bound)
            if self.certified:
                return
        self._raise_bound(staircase.bound)
        for _ in range(min(MOST_RANDOM_ROUNDINGS, ROUNDING_EDGES // staircase.dual.graph.edges)):
            if not self.certified:  # The relaxation is loose, so there is no one right rounding.
                yield from self._try(frame, staircase.rounded(at_random=True))
                yield from self._recheck()

    def reinitialise(self, dual: Dual) -> Sliced[None]:
        """The chordal start: the least-squares 3x3 blocks, with the gauge held."""
        diagonal = dual.connection()
        gradient = diagonal - dual.pulls  # Where every block is the identity.
        if not (yield from dual.factor.compute(dual.pinned(diagonal))):
            return
        blocks = np.eye(3) - dual.factor.solve(gradient)[: self.graph.nodes]
        yield from self._try(self.descent.rotations, blocks)

    def _try(self, frame: Array, blocks: Array) -> Sliced[None]:
        """Descend from `blocks^T frame`, and adopt the result if it is better."""
        descent = self.descent
        turns = nearest_rotations(blocks.transpose(0, 2, 1))
        start = regauge(self.graph, products(turns, frame))
        rival = Descent(self.graph, start, 1e-3 * descent.tolerance, descent.preconditioner)
        yield from rival.run()
        descent.disturb()
        descent.epochs += rival.epochs
        descent.refinements += rival.refinements
        if rival.cost < (1.0 - 1e-12) * descent.cost:
            self.escapes += rival.cost < (1.0 - 1e-7) * descent.cost
            descent.rotations, descent.converged = rival.rotations, rival.converged
            self._moved = True

    def _recheck(self) -> Sliced[None]:
        if self._moved:
            yield from self.check()

    def _raise_bound(self, bound: float | None) -> None:
        if bound is not None:
            self.bound = max(bound, self.bound or 0.0)
