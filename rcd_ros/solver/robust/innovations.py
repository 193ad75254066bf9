"""How far each run of closures is from what all other kept edges predict, and how far it may be.

That difference is the run's *innovation*. Near the optimum, the rotations and the positions are
each a linear least squares: vectors `x` at the nodes, fitted to values `y_e = x_j - x_i` on the
kept edges. A run acts as one edge, the weighted mean of its members, with its own variance `V`.

For a run that is left out, the innovation is its residual `r`. A kept run has pulled the fit
towards itself: least squares spreads a false closure's error around its loop, so `r` can be tiny.
With its leverage `h`, the innovation is what the residual would be without it:

    innovation = g r,    g = 1 / (1 - h) = 1 + P / R = V / R    (g = 1 if it is left out)
    variance   = V + g P                                        (g V if it is kept)

`P` is the variance of the fit's prediction for the run, and `R` that of `r`. Exact ones would take
a solve for each run. So simulated noise is solved for instead, in *probes*: a few dozen solves give
them all to about a quarter. The closures' noise and the odometry's are probed apart, as the model
fits a scale to each. The closures' part of the variance is then multiplied by the square root of
the run's size: its members see one scene, so their errors do not average out as `V` has it.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from rcd_ros.geometry.quaternions import rotation_vectors
from rcd_ros.geometry.vectors import cross, squares
from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.poses.positions import LeastSquares, world_offsets
from rcd_ros.solver.robust.model import (
    CLOSURE_ROTATION,
    ODOMETRY_BIAS,
    ODOMETRY_ROTATION,
    ODOMETRY_TRANSLATION,
    Loops,
    arbitrary_distance,
    extent_of,
)
from rcd_ros.solver.robust.runs import Runs
from rcd_ros.solver.robust.scaled_edges import NO_WEIGHT, ScaledEdges
from rcd_ros.sparse.pattern import Pattern

SEED = 0  # Of the probes, so that the same graph always gets the same verdict.
PROBES = 6  # For each kind of edge. Each takes three solves; the error falls as their square root.
MOST_WORK_PER_EDGE = 2000  # Of a factor. Beyond that, iterating is cheaper for so few solves.
ITERATION_TOLERANCE = 1e-10  # Of the squared residual, where it iterates.
CANCELLING_ANGLE = 0.5 * np.pi  # Residuals towards half a turn have opposite signs at random.
SAME_WEIGHTS = 1e-3  # Relative. It allows for the few digits of a file.
_TINY_VARIANCE = 1e-200  # Keeps 0 / 0 from a run that no noise reaches.
# A probe's noise on an edge is one of the eight corners of a cube, at a distance of 1, or zero.
# Random signs scatter less than any other noise of that variance, and take few random bits.
_CORNERS = np.array([*product((-1.0, 1.0), repeat=3), (0.0, 0.0, 0.0)]) / np.sqrt(3.0)

# The kinds of edge are numbered as their rotation noise is among the model's sources.
_CLOSURES = CLOSURE_ROTATION
_ODOMETRY = ODOMETRY_ROTATION


class _LinearFit:
    """The least squares of the kept rotations, or translations, as k runs see it."""

    def __init__(
        self, graph: Graph, weights: Array, kept: Array, runs: Runs, pattern: Pattern | None
    ) -> None:
        from scipy.sparse import csr_matrix

        count = len(runs.sizes)
        self._kept_edges = np.flatnonzero(kept)
        self._run_is_kept = runs.with_any(kept)
        self._run_sizes = runs.sizes
        fitted = Graph(graph.nodes, graph.pairs[self._kept_edges], np.empty((0, 4)), weights[kept])
        self._solver = LeastSquares(fitted, pattern, tolerance=ITERATION_TOLERANCE)
        self.deviations = weights[:, None] ** -0.5  # (m, 1)

        # A kept run acts through its kept members alone.
        acts = kept[runs.closures] == self._run_is_kept[runs.run_of]
        member_weights = np.where(acts, weights[runs.closures], 0.0)
        self._own_variance = 1.0 / np.bincount(runs.run_of, member_weights)  # V
        shares = member_weights * runs.direction[runs.closures] * self._own_variance[runs.run_of]
        # (k, m): from the edges' values to each run's mean.
        self.run_means = csr_matrix((shares, (runs.run_of, runs.closures)), (count, graph.edges))
        # (k, n): from the nodes' vectors to each run's mean of x_j - x_i.
        entries = np.outer(shares, (-1, 1)).ravel()
        places = np.repeat(runs.run_of, 2), graph.pairs[runs.closures].ravel()
        self._run_predictions = csr_matrix((entries, places), (count, graph.nodes))

        self._prediction_variance = np.zeros(count)  # P
        self._residual_variance = np.full((2, count), _TINY_VARIANCE)  # R, from each kind of edge

    def solve(self, values: Array) -> Sliced[tuple[Array, Array]]:
        """The nodes' (n, 3) fit to the edges' (m, 3) `values`, and each run's `|r|^2`."""
        nodes = yield from self._solver.fit(values.take(self._kept_edges, axis=0))
        return nodes, squares(self.run_means @ values - self._run_predictions @ nodes)

    def probe(self, noise: Array, kind: int) -> Sliced[Array]:
        """Add one sample to `P` and `R`, from (m, 3) unit `noise`. Returns the nodes' errors."""
        nodes, squared_residuals = yield from self.solve(noise * self.deviations)
        self._prediction_variance += squares(self._run_predictions @ nodes) / PROBES
        self._residual_variance[kind] += squared_residuals / PROBES
        return nodes

    def gain_and_variance(self) -> tuple[Array, Array]:
        """After all probes: `g`, (k,), and the innovation's variance by kind of edge, (2, k)."""
        predicted = self._prediction_variance
        residual = self._residual_variance.sum(axis=0)
        # For a kept run V = P + R. Where R is smaller, V / R spares the probes' error in P.
        # A bridge has no residual at all. NO_WEIGHT keeps its gain finite.
        own = self._own_variance
        pulls_hard = residual < predicted
        gain = np.where(pulls_hard, own / (residual + NO_WEIGHT * own), 1.0 + predicted / residual)
        gain = np.where(self._run_is_kept, np.maximum(gain, 1.0), 1.0)
        total = np.where(self._run_is_kept, gain * own, own + predicted)
        variance = total * (self._residual_variance / residual)
        # The members of a run see one scene, and share some of their error.
        variance[_CLOSURES] *= np.sqrt(self._run_sizes)
        return gain, variance


class _TranslationFit:
    """The fit of the positions, and what errors of the rotations do to it.

    If the rotation of an edge's source is off by the small vector `w`, in the world frame, the edge
    moves its target by `w x (p_j - p_i)`. Along a loop these add up to a lever arm.

    The arms are the map's `p_j - p_i`, which close every loop, so that turning a whole loop opens
    nothing. With the measured translations, a false closure's error would be an arm too, and would
    widen the very variance that it is tested against.
    """

    def __init__(self, fit: _LinearFit, arms: Array, sources: Array, squared_residuals: Array):
        self._fit = fit
        self._arms = arms  # (m, 3)
        self._sources = sources  # (m,)
        self._squared_residuals = squared_residuals  # (k,)
        self._lever_variance = np.zeros((3, len(squared_residuals)))  # By source of rotation noise.

    def probe(self, rotation_errors: Array, kind: int) -> Sliced[None]:
        """One sample of the nodes' (n, 3) `rotation_errors`."""
        at_sources = rotation_errors.take(self._sources, axis=0)
        _, squared_residuals = yield from self._fit.solve(cross(at_sources, self._arms))
        self._lever_variance[kind] += squared_residuals / PROBES

    def probe_bias(self, drift: Array) -> Sliced[None]:
        """The nodes' (n,) angles of `drift` have an unknown axis. Take it as across every edge."""
        _, squared_residuals = yield from self._fit.solve(drift[self._sources, None] * self._arms)
        self._lever_variance[ODOMETRY_BIAS] = squared_residuals

    def innovations(self) -> tuple[Array, Array]:
        """After all probes: the (k,) errors, and their (5, k) variances."""
        gain, own_variance = self._fit.gain_and_variance()
        variance = np.vstack([gain**2 * self._lever_variance, own_variance])
        return gain * np.sqrt(self._squared_residuals), variance


def innovations(
    edges: ScaledEdges, runs: Runs, kept: Array, rotations: Array, pattern: Pattern | None
) -> Sliced[tuple[Loops, Array]]:
    """One loop for each run, and the (n, 3) positions that the `kept` edges give, in steps.

    `rotations` are the optimum of the `kept` edges, and `pattern` is that of their factor.
    """
    graph, count = edges.graph, len(runs.sizes)
    if pattern is not None and pattern.work > MOST_WORK_PER_EDGE * graph.edges:
        pattern = None
    rotation_fit = _LinearFit(graph, graph.weights, kept, runs, pattern)
    yield
    fits = [rotation_fit]
    translation_fit = None
    positions = np.zeros((graph.nodes, 3))
    if edges.translations.any():
        # With the same relative weights, as most inputs have, one factor and its probes serve both.
        if not np.allclose(edges.translation_weights, graph.weights, SAME_WEIGHTS, atol=0.0):
            fits.append(_LinearFit(graph, edges.translation_weights, kept, runs, pattern))
            yield
        offsets = world_offsets(graph.pairs, edges.translations, rotations)
        positions, squared_residuals = yield from fits[-1].solve(offsets)
        sources = graph.pairs[:, 0].astype(np.intp)
        arms = graph.differences(positions)
        translation_fit = _TranslationFit(fits[-1], arms, sources, squared_residuals)

    drift, squared_bias = yield from _probe_bias(rotation_fit, runs)
    for kind, noise in _unit_noise(runs):
        rotation_errors = yield from rotation_fit.probe(noise, kind)
        for other_fit in fits[1:]:
            yield from other_fit.probe(noise, kind)
        if translation_fit is not None:
            yield from translation_fit.probe(rotation_errors, kind)

    gain, variance = rotation_fit.gain_and_variance()
    residual_angles = yield from _residual_angles(rotation_fit, graph, rotations)
    rotation_error = np.minimum(gain * residual_angles, np.pi)
    rotation_variance = np.vstack([variance, gain**2 * squared_bias])

    if translation_fit is None:  # No error, and a variance so wide that this is no evidence.
        error = np.zeros(count)
        variance = np.vstack([np.zeros((3, count)), np.full((2, count), 1.0 / NO_WEIGHT)])
    else:
        yield from translation_fit.probe_bias(drift)
        error, variance = translation_fit.innovations()
    # At scale 1 a median edge has a variance of 1, so the odometry's counts the loop's steps.
    length = variance[ODOMETRY_TRANSLATION]
    loops = Loops(
        rotation_error=rotation_error,
        translation_error=error,
        rotation_variance=rotation_variance,
        translation_variance=variance,
        arbitrary_distance=arbitrary_distance(length, extent_of(positions)),
        closures=runs.sizes,
    )
    return loops, positions


def _probe_bias(fit: _LinearFit, runs: Runs) -> Sliced[tuple[Array, Array]]:
    """Let every step of the odometry be off by its deviation, about one axis.

    The odometry is the `trusted` edges. Returns the (n,) angles by which the nodes drift, and each
    run's squared residual.
    """
    bias = np.zeros((len(runs.trusted), 3))
    bias[:, 0] = np.where(runs.trusted, runs.direction * fit.deviations[:, 0], 0.0)
    drift, squared_residuals = yield from fit.solve(bias)
    return drift[:, 0], squared_residuals


def _unit_noise(runs: Runs) -> Iterator[tuple[int, Array]]:
    """PROBES samples for each kind of edge: the kind, and (m, 3) noise on its edges."""
    generator = np.random.default_rng(SEED)
    for kind, of_kind in ((_CLOSURES, ~runs.trusted), (_ODOMETRY, runs.trusted)):
        if not of_kind.any():
            continue
        for _ in range(PROBES):
            corners = np.frombuffer(generator.bytes(len(of_kind)), np.uint8) % 8
            yield kind, _CORNERS.take(np.where(of_kind, corners, 8), axis=0)


def _residual_angles(fit: _LinearFit, graph: Graph, rotations: Array) -> Sliced[Array]:
    """Each run's `|r|`: that of its mean residual, or its mean angle where vectors would cancel."""
    errors = rotation_vectors(residuals(graph, rotations))
    _, squared_residuals = yield from fit.solve(errors)
    mean_angles = abs(fit.run_means) @ np.sqrt(squares(errors))
    return np.where(mean_angles > CANCELLING_ANGLE, mean_angles, np.sqrt(squared_residuals))
