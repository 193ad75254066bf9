"""Chooses the loop closures to keep.

Least squares spreads a false closure's error around its loop, so its own residual can be tiny.
Each closure is therefore judged by its *innovation*: how far it is from what all other kept
edges predict, against how uncertain that prediction is. Rounds of adding the likely and
dropping the unlikely go on until nothing changes.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.solver.certificate import Dual
from rcd_ros.solver.cost import residuals
from rcd_ros.solver.descent import Descent
from rcd_ros.solver.graph import Graph
from rcd_ros.solver.jit import Array
from rcd_ros.solver.laplacian import factorise
from rcd_ros.solver.placement import regauge, spanning_tree
from rcd_ros.solver.proof import Proof
from rcd_ros.solver.quaternions import angles, rotation_vectors
from rcd_ros.solver.robust.consensus import relocate
from rcd_ros.solver.robust.mixture import LEAST_SPREAD, Mixture, fit
from rcd_ros.solver.robust.odometry import likely_odometry, spanning_forest
from rcd_ros.solver.robust.probe import PROBES, simulated_residuals, squares
from rcd_ros.solver.robust.runs import Runs, backbone, find_runs
from rcd_ros.solver.slices import Sliced

LENIENCIES = (3.0,)
MOST_ROUNDS = 40
STEPS_PER_ROUND = 60
MOST_PROBED_WORK = 2e8  # Of a factor that is built for the probes alone.
MOST_RESTARTED_WORK = 2e7  # Of the factor, for a chordal start.
DENSE_DEGREE = 12.0  # From here on a graph without odometry is not tried from a tree.
SUSPECT_ANGLE = np.radians(10.0)
MOST_SEARCHED_EDGES = 100_000


@dataclass(frozen=True)
class Selection:
    kept: Array
    trusted: Array
    rotations: Array
    mixture: Mixture
    unit_weight: float  # The weight that `mixture.scale` refers to: the median.


def checked_scale(value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(value, (int, float, np.number)) or not 0.0 < value <= np.pi:
        raise InputError(f"inlier_scale must be None or radians from above 0 to pi, not {value!r}")
    return float(value)


class _Search:
    """From one first guess of the `kept` edges."""

    def __init__(self, graph: Graph, trusted: Array, kept: Array, scale: float | None) -> None:
        self.graph, self.trusted, self.kept, self.scale = graph, trusted, kept, scale
        self.convincing = False
        self.rotations = spanning_tree(graph.with_edges(kept))
        self._jolted = self._may_twist(kept)
        self.mixture = Mixture(scale or 0.0)

    def _may_twist(self, changed: Array) -> bool:
        """Whether one of these edges is so far off that its loop may close the wrong way round."""
        return bool((angles(residuals(self.graph, self.rotations)[changed]) > 1.0).any())

    def judge(self, runs: Runs, probes: int = PROBES) -> Sliced[tuple[Array, Array]]:
        """Solve for the kept edges. Returns each run's innovation and its odds of being true."""
        graph, count = self.graph, len(runs.sizes)
        descent = Descent(graph.with_edges(self.kept), self.rotations, tolerance=1e-8)
        yield
        yield from descent.run(STEPS_PER_ROUND)
        pattern = yield from descent.preconditioner.pattern()
        if self._jolted and pattern is not None and pattern.work <= MOST_RESTARTED_WORK:
            yield from Proof(descent).reinitialise(Dual(descent.graph, pattern, descent.rotations))
        self.rotations, factor = descent.rotations, descent.preconditioner.factor
        if factor is None and pattern is not None and pattern.work <= MOST_PROBED_WORK:
            factor = yield from factorise(descent.graph, pattern)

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
        errors = rotation_vectors(residuals(graph, self.rotations))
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
        self._measures = innovation, variance, kinds
        return innovation, self.mixture.odds(innovation, variance, kinds)

    def loosened(self, runs: Runs, leniency: float) -> _Search | None:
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
        dropped = np.zeros(count, int)
        for done in range(MOST_ROUNDS):
            innovation, odds = yield from self.judge(runs)
            members = np.bincount(runs.run, self.kept[runs.closures], count)
            self.convincing = self.mixture.score > max(int(np.count_nonzero(members)), 5)
            # A false closure makes its neighbours look bad too, so the worst go first.
            drop = (members > 0) & (odds < 1.0)
            drop &= odds <= odds[drop].min(initial=1.0) ** 0.5
            # The surest come first, and narrow the test for the rest. Runs that contradict each
            # other would come and go together, so a second return is one at a time.
            add = (members < runs.sizes) & (odds > 1.0) & (dropped < 3) & (done < MOST_ROUNDS - 8)
            again = np.flatnonzero(add & (dropped == 2))
            add[again[np.argsort(-odds[again])[1:]]] = False
            add &= odds >= min(odds[add].max(initial=1.0) ** 0.5, 20.0)
            dropped += drop

            kept = self.kept.copy()
            kept[runs.closures[drop[runs.run]]] = False
            kept[runs.closures[add[runs.run]]] = True
            quiet = np.count_nonzero(kept != self.kept) <= 0.01 * graph.edges
            moved = quiet and done < MOST_ROUNDS - 8 and (yield from self._relocate(kept))
            if drop.any() or moved:
                spare = runs.closures[np.argsort(-odds[runs.run], kind="stable")]
                kept |= spanning_forest(graph, np.concatenate([np.flatnonzero(kept), spare]))
            if np.array_equal(kept, self.kept):
                return
            self._jolted = self._may_twist(kept & ~self.kept) or bool(any(innovation[drop] > 1.0))
            self.kept = kept
            yield


def _in_median_units(graph: Graph) -> tuple[Graph, float]:
    unit = float(np.median(graph.weights)) if graph.edges else 1.0
    return Graph(graph.nodes, graph.pairs, graph.measured, graph.weights / unit, graph.home), unit


def select(graph: Graph, marks: Array, follows: Array, scale: float | None) -> Sliced[Selection]:
    """Keep the odometry, the likely closures, and enough to leave the components whole.

    `marks` and `follows` are those of `likely_odometry`.
    """
    graph, unit = _in_median_units(graph)
    yield
    marked, trusted = marks == 1, likely_odometry(graph, marks, follows)
    best = yield from _search(graph, trusted, scale)
    if best.kept.mean() < 0.95 and (trusted & ~marked).any() and graph.edges >= 2.5 * graph.nodes:
        other = yield from _search(graph, marked, scale)  # Perhaps the ids misled.
        tighter = other.mixture.scale < 1.5 * best.mixture.scale or not best.convincing
        if other.convincing and tighter and other.kept.mean() > max(best.kept.mean(), 0.4):
            best = other
    return Selection(best.kept, best.trusted, best.rotations, best.mixture, unit)


def _search(graph: Graph, trusted: Array, scale: float | None) -> Sliced[_Search]:
    """Search upwards from a tree, and if that leaves doubt downwards from all edges.

    The first copes with any share of false closures, if there is odometry that drifts moderately.
    The second needs no odometry, but a true majority.
    """
    tree = yield from backbone(graph, trusted)
    runs = yield from find_runs(graph, trusted, scale)
    up = _Search(graph, trusted, tree, scale)
    if tree.all():
        return up
    tried = trusted.any() or 2 * graph.edges < DENSE_DEGREE * graph.nodes
    if tried:
        yield from up.settle(runs)
        for leniency in LENIENCIES:
            rival = up.loosened(runs, leniency)
            if rival is not None:
                yield from rival.settle(runs)
                up = rival if rival.mixture.score > up.mixture.score else up
        if up.kept.all() or (up.convincing and trusted.sum() > 0.5 * tree.sum()):
            return up
    down = _Search(graph, trusted, np.ones(graph.edges, bool), scale)
    yield from down.settle(runs)
    # False closures can be bent to fit each other, but only by calling it noise.
    bent = up.mixture.score > 3.0 and down.mixture.scale > 3.0 * up.mixture.scale and trusted.any()
    return up if tried and (bent or up.mixture.score > down.mixture.score) else down


def suspects(graph: Graph, marks: Array, follows: Array, rotations: Array) -> Sliced[Array]:
    """Edges that look false at the least-squares `rotations`, the worst first.

    One round says whether there are any. Only then does the search find out which they are.
    """
    graph, trusted = _in_median_units(graph)[0], likely_odometry(graph, marks, follows)
    runs = yield from find_runs(graph, trusted, None)
    if graph.edges - graph.nodes + graph.components < 3 or not len(runs.closures):
        return np.empty(0, int)  # Too few loops to tell noise from error.
    search = _Search(graph, trusted, np.ones(graph.edges, bool), None)
    search.rotations = rotations.copy()
    large = graph.edges > MOST_SEARCHED_EDGES
    innovation, odds = yield from search.judge(runs, 4 if large else PROBES)
    off = np.zeros(graph.edges)
    off[runs.closures] = np.where(odds < 0.5, innovation, 0.0)[runs.run]
    if off.max() > SUSPECT_ANGLE and not large:
        selection = yield from select(graph, marks, follows, None)
        off = angles(residuals(graph, selection.rotations)) * ~selection.kept
    worst = np.argsort(-off, kind="stable")
    return worst[off[worst] > SUSPECT_ANGLE]
