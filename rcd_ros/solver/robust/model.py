"""How likely a loop is to be true, given by how much it fails to close.

A true loop is open by noise: Student's t over its angle and gap together. A false one is open as
two arbitrary poses of it are, or is a near miss in angle. The stated weights are a prior on scales.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.robust.edges import Units

# The scales that are fitted. BIAS is an error that all steps of the odometry share, as a part of
# their noise. NEAR_MISSES are the odds that a false closure is one. Shifts are in steps.
CLOSURE_TURN, ODOMETRY_TURN, BIAS, CLOSURE_SHIFT, ODOMETRY_SHIFT, NEAR_MISSES = range(6)
USUAL = np.array([0.02, 0.02, 0.05, 0.5, 0.1, 0.05])  # Expected where the weights state nothing.
HIGHEST = np.array([1.0, 1.0, 0.3, 10.0, 1.0, 10.0])
TURNS, SHIFTS = np.array([[1.0, 1, 0, 0, 0, 0], [0, 0, 0, 1, 1, 0]])
CAUTION = 0.3  # Stated noise is often too large, so a scale e times smaller costs only this much.
DISCOUNT = 0.75  # On loops of odometry, lest faint evidence add up to calling it bad.

FREEDOM = 6.0  # Of Student's t.
ARBITRARY_ANGLE, NEAR_MISS = 1.5, 0.15  # Radians.
SPAN = 3.0  # Steps that a closure itself may span.
LEAST_ANGLE, LEAST_GAP = 1e-3, 1e-2  # Nothing that is this close can be told from noise.
RUN_SIZES = (2, 4, 8)  # Runs below each of these sizes have their own share of true ones.
SURE = 3.0  # Log odds that leave no doubt.
MOST_SAMPLES, MOST_MOVES, NEGLIGIBLE = 600, 50, 0.05  # Of a fit: loops, moves, and log likelihood.


class Loops(NamedTuple):
    """By how much some loops fail to close, and the variance of that at scales of 1."""

    angle: Array
    gap: Array
    angle_variance: Array  # (3, loops): from each source of noise up to BIAS,
    gap_variance: Array  # (5, loops): and up to ODOMETRY_SHIFT. A turn swings all that follows it.
    extent: Array  # The distance that the map allows between two poses of the loop.
    closures: Array  # How many close it together.

    @property
    def arbitrary_gap(self) -> Array:
        """Half the loop's length, as far as the map has room for that."""
        return np.minimum(0.5 * self.gap_variance[ODOMETRY_SHIFT], self.extent) + SPAN


def extent_of(positions: Array) -> float:
    """The root mean square distance between two of them."""
    return math.sqrt(2.0 * positions.var(axis=0).sum())


@dataclass(frozen=True)
class Model:
    """Scales are held as logarithms."""

    scales: Array
    expected: Array
    lowest: Array
    highest: Array
    shares: Array  # Of true runs, for each class of size.
    tolerance: float  # The caller calls a loop true that is open by this angle, or share.
    discount: float  # DISCOUNT while neither weights nor a fit have given the odometry's noise.
    score: float = -math.inf  # The log posterior, against all loops being arbitrary.

    @staticmethod
    def prior(units: Units, scale: float | None) -> Model:
        """A given `scale` is the noise of rotations, and is not fitted."""
        turn, shift = units.turn.deviation, units.shift.deviation
        turn = turn if turn < 1.0 else math.inf  # Such weights can only be relative.
        stated = np.array([turn, turn, math.inf, shift, shift, math.inf])
        expected = np.log(np.where(stated < math.inf, stated, USUAL))
        lowest, highest = np.log(1e-3 * USUAL), np.maximum(np.log(HIGHEST), expected)
        if scale:
            highest[:3] = lowest[:3] = math.log(scale), math.log(scale), lowest[BIAS]
        expected, shares = expected.clip(lowest, highest), np.full(len(RUN_SIZES) + 1, 0.5)
        discount = 1.0 if scale or turn < 1.0 else DISCOUNT
        return Model(expected, expected, lowest, highest, shares, 2.0 * (scale or 0.0), discount)

    def angle(self, of_odometry: bool) -> float:
        return math.exp(self.scales[ODOMETRY_TURN if of_odometry else CLOSURE_TURN])

    def with_odometry_fixed(self) -> Model:
        fixed = np.isin(np.arange(len(USUAL)), (ODOMETRY_TURN, BIAS, ODOMETRY_SHIFT))
        lowest, highest = np.where(fixed, self.scales, [self.lowest, self.highest])
        return replace(self, lowest=lowest, highest=highest, discount=1.0)

    def evidence(self, loops: Loops) -> Array:
        """For each loop, the log of its likelihood if true over that if false."""
        true, false = _likelihoods(loops, self.scales[None])
        return np.log(true[0] / false[0])

    def log_odds(self, loops: Loops) -> Array:
        share = self.shares[np.digitize(loops.closures, RUN_SIZES)]
        odds = self.evidence(loops) + np.log(share / (1.0 - share))
        opening = 0.5 * loops.gap / loops.arbitrary_gap
        tolerated = (loops.angle < self.tolerance) & (opening < max(self.tolerance, 0.1))
        return np.where(tolerated, np.maximum(odds, SURE), odds)

    def fitted(self, loops: Loops) -> Sliced[Model]:
        """The likeliest scales and shares: from a grid the first time, and else from these."""
        sizes, best = np.digitize(loops.closures, RUN_SIZES), self
        strides = (1 + np.bincount(sizes) // MOST_SAMPLES)[sizes]  # A rare class is taken whole.
        chosen = np.flatnonzero(np.arange(len(sizes)) % strides == 0)
        sample, stride = Loops(*(column[..., chosen] for column in loops)), strides[chosen]
        for shift, misses in product((-4, -2, 0, 2, 4), (0, -5)) if self.score == -math.inf else ():
            grid = self.scales + np.arange(-6, 7)[:, None] * TURNS + (0, 0, 0, shift, shift, misses)
            best = max(best, self._best_of(grid, sample, stride), key=lambda model: model.score)
            yield
        moves = np.vstack([np.eye(len(USUAL)), TURNS, SHIFTS, [0, 1, -1, 0, 0, 0]])
        moves = np.vstack([0.0 * TURNS, moves, -moves])
        for step in (1.0, 0.25):
            reached = -math.inf
            for _ in range(MOST_MOVES):
                best = best._best_of(best.scales + step * moves, sample, stride)
                yield
                if best.score < reached + NEGLIGIBLE:
                    break
                reached = best.score
        return best

    def _best_of(self, scales: Array, loops: Loops, weight: Array) -> Model:
        """Each row of `scales` is a candidate, and each loop stands for its `weight` of them."""
        scales = scales.clip(self.lowest, self.highest)
        true, false = _likelihoods(loops, scales)
        true[:, loops.angle_variance[:BIAS].argmax(axis=0) == ODOMETRY_TURN] *= self.discount
        sizes = np.digitize(loops.closures, RUN_SIZES)
        members = weight[:, None] * np.eye(len(self.shares))[sizes]
        counts, shares = members.sum(axis=0), np.full((len(scales), len(self.shares)), 0.5)
        # Expectation-maximisation. One true run is imagined, spread over the classes, and in each
        # class one more that is as true as runs are overall, or more so the longer it is.
        imagined, roots = counts / max(counts.sum(), 1.0), 1.0 / np.array([1, *RUN_SIZES])
        for _ in range(5):
            mixed = false + shares[:, sizes] * (true - false)
            found = (shares[:, sizes] * true / mixed) @ members + imagined
            overall = found.sum(axis=1, keepdims=True) / (counts.sum() + 1.5)
            shares = (found + overall**roots) / (counts + imagined + 1.0)
        excess = scales - self.expected
        surprise = np.where(excess > 0.0, 0.5 * excess**2, -CAUTION * excess)
        scores = np.log(mixed) @ weight - surprise.sum(axis=1)
        best = int(scores.argmax())
        return replace(self, scales=scales[best], shares=shares[best], score=float(scores[best]))


def _likelihoods(loops: Loops, scales: Array) -> tuple[Array, Array]:
    """Of each loop (columns) under each row of `scales`, if true and if false.

    Both are relative to an arbitrary loop's. Noise as wide as that never has a ratio above 1, so
    "all are true, and the odometry is terrible" cannot beat "none is true".
    """
    variances = np.exp(2.0 * scales)
    variances[:, BIAS] *= variances[:, ODOMETRY_TURN]
    angle = variances[:, :3] @ loops.angle_variance + LEAST_ANGLE**2
    gap = variances[:, :5] @ loops.gap_variance + LEAST_GAP**2
    peak = np.sqrt(1.0 + ARBITRARY_ANGLE**2 / angle) * (1.0 + loops.arbitrary_gap**2 / gap)
    misfit = loops.angle**2 / angle + 2.0 * loops.gap**2 / gap  # A gap has two axes that count.
    true = peak * (1.0 + misfit / FREEDOM) ** (-0.5 * FREEDOM - 1.0)
    odds = np.exp(scales[:, [NEAR_MISSES]])
    near = ARBITRARY_ANGLE / NEAR_MISS / (1.0 + (loops.angle / NEAR_MISS) ** 2)
    return true, (1.0 + odds * near) / (1.0 + odds)
