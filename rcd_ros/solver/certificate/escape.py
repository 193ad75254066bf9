"""Proves a connected graph's rotations optimal, leaving local minima on the way.

`Proof.check` bounds the cost from below. If the bound falls short of the cost, the rotations may
be a local minimum. `Proof.escape` then descends from other starts, the cheapest first:

1. The chordal initialisation, which is one linear solve.
2. The rounded solution of each level of the Riemannian staircase.
3. Random roundings of the last level, for a graph whose relaxation may not be tight.
   The larger the graph the fewer, and none above `ROUNDING_EDGES` edges.

All three need the factor, so a graph that is too large to factor is left where it is.
"""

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

# The residual bound needs no sparse factor, but holds only on well-connected graphs. It is tried
# first from this share of all possible edges, and this mean degree.
DENSE_SHARE = 0.02
LEAST_DENSE_DEGREE = 12
# Each random rounding costs a descent, and may find a lower minimum.
MOST_RANDOM_ROUNDINGS = 40
ROUNDING_EDGES = 40_000  # Random roundings times edges: large graphs get few.
RIVAL_MARGIN = 1e-3  # A rival descends to this share of the tolerance, so that it compares fairly.
LEAST_ADOPTED_GAIN = 1e-12  # As a share of the cost. Less is rounding.
LEAST_ESCAPE_GAIN = 1e-7  # Less is the same minimum, found more exactly.


class Proof:
    """Works on a `descent` that has run, and replaces its rotations when it finds better ones.

    `bound` is the best proven lower bound, which is zero if no factorisation succeeded. It is None
    for a graph that is too large to factor and that the residual test does not prove either.
    """

    def __init__(self, descent: Descent) -> None:
        self.descent = descent
        self.graph = descent.graph
        self.bound: float | None = None
        self.escapes = 0
        self._moved = False  # Whether the rotations were replaced since the last check.
        self._dual: Dual | None = None  # At the descent's rotations, if it was needed.

    @property
    def certified(self) -> bool:
        return is_certified(self.descent.cost, self.bound, self.graph.total_weight)

    def check(self) -> Sliced[None]:
        """Bound the cost from below, with the cheapest test that certifies.

        A graph with priors is first rotated as a whole to fit them best, which can only gain.
        """
        graph = self.graph
        if graph.priors is not None:  # The bounds are tightest where the priors' torques cancel.
            self.descent.replace_rotations(regauge(graph, self.descent.rotations))
        rotations = self.descent.rotations
        self._dual = None
        self._moved = False
        if is_certified(self.descent.cost, 0.0, graph.total_weight):
            self.raise_bound(0.0)
            return
        fits = graph.nodes <= MOST_DENSE_NODES
        dense_degree = max(DENSE_SHARE * graph.nodes, LEAST_DENSE_DEGREE)
        dense = fits and graph.edges >= dense_degree * graph.nodes / 2
        if dense:
            self.raise_bound(residual_certificate(graph, rotations))
            if self.certified:
                return
        pattern = yield from self.descent.preconditioner.pattern()
        if pattern is not None:
            self._dual = Dual(graph, pattern, rotations)
            bound = yield from self._dual.bound()
            self.raise_bound(0.0 if bound is None else bound)  # No cost is below zero.
        elif fits and not dense:  # Too large to factor, and the residual bound is yet to be tried.
            self.raise_bound(residual_certificate(graph, rotations))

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
            yield from self._try_start(frame, staircase.rounded())
            yield from self._recheck()
            self.raise_bound(staircase.bound)
            if self.certified:
                return
        self.raise_bound(staircase.bound)
        roundings = min(MOST_RANDOM_ROUNDINGS, ROUNDING_EDGES // staircase.dual.graph.edges)
        for _ in range(roundings):  # The relaxation is loose or unsolved, so we try our luck.
            if self.certified:
                return
            yield from self._try_start(frame, staircase.rounded(at_random=True))
            yield from self._recheck()

    def reinitialise(self, dual: Dual) -> Sliced[None]:
        """The chordal start: the least-squares 3x3 blocks, with the gauge held."""
        diagonal = dual.connection()
        gradient = diagonal - dual.row_sums  # Where every block is the identity.
        positive_definite = yield from dual.factor.compute(dual.pinned(diagonal))
        if not positive_definite:
            return
        blocks = np.eye(3) - dual.factor.solve(gradient)[: self.graph.nodes]
        yield from self._try_start(self.descent.rotations, blocks)

    def _try_start(self, frame: Array, blocks: Array) -> Sliced[None]:
        """Descend from the rotations nearest to `B_k^T R_k`, and adopt the result if it is better.

        B are the (n, 3, 3) `blocks`, and R the (n, 4) rotations of `frame`.
        """
        descent = self.descent
        corrections = nearest_rotations(blocks.transpose(0, 2, 1))
        start = regauge(self.graph, products(corrections, frame))
        rival = Descent(self.graph, start, RIVAL_MARGIN * descent.tolerance, descent.preconditioner)
        yield from rival.run()
        descent.invalidate()  # The rival has used its factor.
        descent.add_work(rival.epochs, rival.refinements)
        if rival.cost < (1.0 - LEAST_ESCAPE_GAIN) * descent.cost:
            self.escapes += 1
        if rival.cost < (1.0 - LEAST_ADOPTED_GAIN) * descent.cost:
            descent.replace_rotations(rival.rotations)
            descent.conclude(rival.converged)
            self._moved = True

    def _recheck(self) -> Sliced[None]:
        if self._moved:
            yield from self.check()

    def raise_bound(self, bound: float | None) -> None:
        """Take a proven lower bound, if there is one and it is the best so far."""
        if bound is not None:
            self.bound = max(bound, self.bound or 0.0)
