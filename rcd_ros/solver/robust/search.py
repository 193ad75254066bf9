"""A local search over which loop closures to keep.

Least squares spreads a false closure's error around its loop, so its own residual can be tiny.
Each closure is therefore judged by its *innovation*: how far it is from what all other kept
edges predict, against how uncertain that prediction is. Rounds of adding the likely and
dropping the unlikely go on until nothing changes.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace

import numpy as np

from rcd_ros.graph.arrays import Graph
from rcd_ros.jit import Array
from rcd_ros.quaternions import angles, rotation_vectors
from rcd_ros.slices import Sliced
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.placement import regauge, spanning_tree
from rcd_ros.solver.proof.certificate import Dual
from rcd_ros.solver.proof.escape import Proof
from rcd_ros.solver.robust.consensus import relocate
from rcd_ros.solver.robust.mixture import LEAST_SPREAD, Mixture, fit
from rcd_ros.solver.robust.odometry import spanning_forest
from rcd_ros.solver.robust.probe import PROBES, simulated_residuals, squares
from rcd_ros.solver.robust.runs import Runs
from rcd_ros.solver.sparse.laplacian import LaplacianFactor, factorise

MOST_ROUNDS = 40
LAST_ROUNDS = 8  # These only drop, so that the search ends without a closure it has found false.
MOST_RELOCATIONS = 4  # Rounds that move nodes. Some would go back and forth for ever.
STEPS_PER_ROUND = 60
MOST_PROBED_WORK = 2e8  # Of a factor that is built for the probes alone.
MOST_RESTARTED_WORK = 2e7  # Of the factor, for a chordal start.


class Search:
    """From one first guess of the `kept` edges.

    A false closure that gets in makes the noise look larger, which lets in more. So decisions
    use a scale of at most `ceiling`: `headroom` times the first round's, unless a caller sets it.
    `fitted` is the mixture without that limit, by which searches are compared.
    """

    def __init__(
        self, graph: Graph, trusted: Array, kept: Array, scale: float | None, headroom: float
    ) -> None:
        self.graph, self.trusted, self.kept, self.scale = graph, trusted, kept, scale
        self.runs_kept = 0
        self.rotations = spanning_tree(graph.with_edges(kept))
        self.mixture = self.fitted = Mixture(scale or 0.0)
        self.ceiling, self._headroom = math.inf, headroom
        self._twisted = self._may_twist(kept)

    @property
    def convincing(self) -> bool:
        """Whether the kept closures fit far better than chance would have them."""
        return self.fitted.gain > max(self.runs_kept, 5)

    def _may_twist(self, changed: Array) -> bool:
        """Whether one of these edges is so far off that its loop may close the wrong way round."""
        return bool((angles(residuals(self.graph, self.rotations)[changed]) > 1.0).any())

    def _solve(self) -> Sliced[LaplacianFactor | None]:
        """Find the optimum of the kept edges. Returns their factor, unless it is too dear."""
        descent = Descent(self.graph.with_edges(self.kept), self.rotations, tolerance=1e-8)
        yield
        yield from descent.run(STEPS_PER_ROUND)
        pattern = yield from descent.preconditioner.pattern()
        if self._twisted and pattern is not None and pattern.work <= MOST_RESTARTED_WORK:
            yield from Proof(descent).reinitialise(Dual(descent.graph, pattern, descent.rotations))
        self.rotations, factor = descent.rotations, descent.preconditioner.factor
        if factor is None and pattern is not None and pattern.work <= MOST_PROBED_WORK:
            factor = yield from factorise(descent.graph, pattern)
        return factor

    def judge(self, runs: Runs, probes: int = PROBES) -> Sliced[tuple[Array, Array]]:
        """Solve for the kept edges. Returns each run's innovation and its odds of being true."""
        graph, count = self.graph, len(runs.sizes)
        factor = yield from self._solve()

        # A run that is in acts through its kept members alone.
        inside = np.bincount(runs.run, self.kept[runs.closures], count) > 0
        weights = graph.weights[runs.closures] * (self.kept[runs.closures] == inside[runs.run])

        def pull(vectors: Array) -> Array:
            each = vectors.take(runs.closures, axis=0).T * (weights * runs.sign)
            return np.square([np.bincount(runs.run, axis, count) for axis in each]).sum(axis=0)

        noise = np.zeros(count)
        for simulated in simulated_residuals(graph, self.kept, factor, probes):
            noise += pull(simulated) / (3 * probes)
            yield
        errors = np.zeros((graph.edges, 3))
        errors[runs.closures] = rotation_vectors(residuals(graph, self.rotations)[runs.closures])
        yield
        force, total = np.sqrt(pull(errors)), np.bincount(runs.run, weights, count)
        # Inside, the net pull of a run is its innovation over the variance of the prediction.
        noise = np.maximum(noise, 1e-12 * total)
        variance = np.where(inside, 1.0 / noise, noise / total**2)
        sizes = np.bincount(runs.run, weights * np.sqrt(squares(errors[runs.closures])), count)
        # Residuals near half a turn have opposite signs at random, and would cancel in the pull.
        outside = np.where(sizes > 0.5 * np.pi * total, sizes, force) / total
        innovation = np.minimum(np.where(inside, force * variance, outside), np.pi)
        kinds = np.digitize(runs.sizes, (2, 4, 8))
        self.mixture = yield from fit(innovation, variance, kinds, self.scale, runs.scale)
        self.fitted = self.mixture
        if self.ceiling == math.inf:
            self.ceiling = self._headroom * self.fitted.scale
        elif self.fitted.scale > self.ceiling:
            self.mixture = yield from fit(innovation, variance, kinds, self.ceiling)
        self._measures = innovation, variance, kinds
        odds = self.mixture.odds(innovation, variance, kinds)
        if self.scale:  # The caller has said that this much is noise, whatever the data suggest.
            odds = np.where(innovation <= 2.0 * self.scale, np.maximum(odds, 2.0), odds)
        return innovation, odds

    def loosened(self, runs: Runs, leniency: float) -> Search | None:
        """A copy that also has the runs that would pass with `leniency` times the noise.

        A false run that got in early keeps out the true ones around it. Let in together, they
        outvote it.
        """
        lenient = replace(self.mixture, scale=leniency * self.mixture.scale)
        added = runs.closures[(lenient.odds(*self._measures) > 0.2)[runs.run]]
        if self.kept[added].all():
            return None
        rival = copy(self)
        rival.kept, rival.rotations = self.kept.copy(), self.rotations.copy()
        rival.kept[added] = True
        return rival

    def _relocate(self, kept: Array) -> Sliced[int]:
        graph, moved = self.graph, 0
        free = np.flatnonzero(graph.node_sums(self.trusted) == 0)
        angle = 4.0 * self.mixture.scale + LEAST_SPREAD
        for nodes in np.array_split(free, 1 + graph.edges // 10_000) if len(free) else ():
            moved += relocate(graph.links, nodes, angle, self.rotations, kept)
            yield
        regauge(graph, self.rotations)
        return moved

    def settle(self, runs: Runs) -> Sliced[None]:
        graph, count = self.graph, len(runs.sizes)
        dropped, relocations = np.zeros(count, int), 0
        for done in range(MOST_ROUNDS):
            innovation, odds = yield from self.judge(runs)
            members = np.bincount(runs.run, self.kept[runs.closures], count)
            self.runs_kept = int(np.count_nonzero(members))
            # A false closure makes its neighbours look bad too, so the worst go first.
            drop = (members > 0) & (odds < 1.0)
            drop &= odds <= odds[drop].min(initial=1.0) ** 0.5
            # The surest come first, and narrow the test for the rest. Runs that contradict each
            # other would come and go together, so a second return is one at a time.
            add = (
                (members < runs.sizes)
                & (odds > 1.0)
                & (dropped < 3)
                & (done < MOST_ROUNDS - LAST_ROUNDS)
            )
            again = np.flatnonzero(add & (dropped == 2))
            add[again[np.argsort(-odds[again])[1:]]] = False
            add &= odds >= min(odds[add].max(initial=1.0) ** 0.5, 20.0)
            dropped += drop

            kept = self.kept.copy()
            kept[runs.closures[drop[runs.run]]] = False
            kept[runs.closures[add[runs.run]]] = True
            quiet = np.count_nonzero(kept != self.kept) <= 0.01 * graph.edges
            moved = 0
            if quiet and relocations < MOST_RELOCATIONS and done < MOST_ROUNDS - LAST_ROUNDS:
                moved = yield from self._relocate(kept)
                relocations += moved > 0
            if drop.any() or moved:
                spare = runs.closures[np.argsort(-odds[runs.run], kind="stable")]
                kept |= spanning_forest(graph, np.concatenate([np.flatnonzero(kept), spare]))
            if np.array_equal(kept, self.kept):
                return
            self._twisted = self._may_twist(kept & ~self.kept) or bool(any(innovation[drop] > 1.0))
            self.kept = kept
            yield
