"""How likely a loop closure is to be true, given how far it is from what other edges predict.

A true one is off by noise, whose spread grows with the variance of that prediction. The noise is
Student's t, about one axis or three. A false one is off by any angle, or is a near miss: a
similar view of another place. The data choose among these, and set the scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from rcd_ros.jit import Array, inlined, kernel
from rcd_ros.slices import Sliced

FREEDOM = 11.0  # Odd, so that the density needs one square root and no power.
ONE_AXIS, THREE_AXES = 0.77998, 4.4213  # Normalise it, as a density of the angle over its spread.
LEAST_SPREAD = 1e-3  # Radians. Nothing that is this close can be told from noise.
KINDS = 4  # Runs of 1, 2 to 3, 4 to 7, and more closures. Each kind has its own true share.
SCALES = np.geomspace(1e-5, 0.4, 22)
MOST_BIAS = 8.0  # How many times noisier long loops may be than short ones suggest.
MOST_SAMPLES = 600


class Shape(NamedTuple):
    spatial: bool  # Noise about three axes, or one.
    tumbling: float  # The share of false closures that are any rotation, and not just any angle.
    near_misses: float  # Their share of the false closures.
    miss: float  # Their median angle, in radians.


TUMBLING = 0.9
MISSES = (0.0, 0.0), (0.5, 0.25), (0.85, 0.1)
SHAPES = [Shape(spatial, 0.0, *misses) for spatial, misses in product((False, True), MISSES)]
SHAPES += [Shape(True, TUMBLING, *misses) for misses in MISSES[:2]]


@inlined
def _densities(
    angle: float, variance: float, scale: float, shape: Shape, clamp: bool
) -> tuple[float, float]:
    """Of the angle if true and if false, times pi."""
    spread = math.sqrt(scale * scale * variance + LEAST_SPREAD * LEAST_SPREAD)
    square = (angle / spread) ** 2
    if shape.spatial:
        square = max(square, 0.6) if clamp else square  # A closer fit is never worse evidence.
        tail = 1.0 / (1.0 + 3.0 * square / FREEDOM)
        true = THREE_AXES * square * tail**7
    else:
        true = ONE_AXIS / (1.0 + square / FREEDOM) ** 6
    false = 1.0 - shape.tumbling * math.cos(angle) if shape.tumbling else 1.0
    if shape.near_misses:
        width = math.sqrt(shape.miss * shape.miss + 4.0 * spread * spread)  # Of a Cauchy density.
        near = (2.0 + width / 2.0) * width / (width * width + angle * angle)
        near = near if width < 2.0 else 1.0
        false += shape.near_misses * (near - false)
    # Noise that wraps around the circle could end anywhere, so then the angle says nothing.
    informative = 1.0 / (1.0 + min(spread / 1.5, 100.0) ** 8)
    return false + informative * (math.pi * true / spread - false), false


@kernel
def _ratios(angles: Array, variances: Array, scale: float, shape: Shape, out: Array) -> None:
    for k in range(len(angles)):
        true, false = _densities(angles[k], variances[k], scale, shape, True)
        out[k] = true / false


@kernel
def _best_share(
    angles: Array, variances: Array, scale: float, shape: Shape, ratios: Array
) -> tuple[float, float]:
    """The likeliest share of true closures, and the log likelihood there.

    Half a true and half a false closure are added, so that the share is never 0 or 1.
    """
    score = 0.0
    for k in range(len(angles)):
        true, false = _densities(angles[k], variances[k], scale, shape, False)
        ratios[k] = true / false - 1.0
        score += math.log(false)
    low, high, share = -10.0, 10.0, 0.5
    for _ in range(8):  # Bisect on the log odds: the likelihood is concave in the share.
        share = 1.0 / (1.0 + math.exp(-0.5 * (low + high)))
        slope = 0.5 / share - 0.5 / (1.0 - share)
        for k in range(len(angles)):
            slope += ratios[k] / (1.0 + share * ratios[k])
        low, high = (0.5 * (low + high), high) if slope > 0.0 else (low, 0.5 * (low + high))
    for k in range(len(angles)):
        score += math.log(1.0 + share * ratios[k])
    return share, score


@dataclass(frozen=True)
class Mixture:
    scale: float = 0.0  # The angle by which a true edge of unit variance is typically off.
    shape: Shape = SHAPES[0]
    shares: Array = field(default_factory=lambda: np.full(KINDS, 0.5))  # True, for each kind.
    score: float = 0.0  # The log likelihood of the data, against angles that could be anything.
    gain: float = 0.0  # The same against rotations that could be anything, if that is less.

    def ratios(self, angles: Array, variances: Array) -> Array:
        """The likelihood if true over that if false."""
        out = np.empty(len(angles))
        _ratios(angles, variances, self.scale, self.shape, out)
        return out

    def odds(self, angles: Array, variances: Array, kinds: Array | int) -> Array:
        return (self.shares / (1.0 - self.shares))[kinds] * self.ratios(angles, variances)


def fit(
    angles: Array, variances: Array, kinds: Array, scale: float | None, near: float | None = None
) -> Sliced[Mixture]:
    """The likeliest mixture. Unless `scale` is given it is estimated, and expected `near`."""
    samples, scratch = [], np.empty(MOST_SAMPLES)
    for kind in range(KINDS):
        own = np.flatnonzero(kinds == kind)
        few = own[:: 1 + len(own) // MOST_SAMPLES]
        samples.append((angles[few], variances[few], len(own) / max(len(few), 1)))

    def tried(value: float, shape: Shape) -> Mixture:
        shares, total = np.full(KINDS, 0.5), -2.0 * bool(shape.near_misses)
        for kind, (some_angles, some_variances, weight) in enumerate(samples):
            if weight:
                shares[kind], score = _best_share(
                    some_angles, some_variances, value, shape, scratch
                )
                total += weight * score
        if near and not scale:  # Bias can make long loops worse than short ones, but not better.
            total -= 0.5 * (math.log(value / near) / (0.2 if value < near else 1.2)) ** 2
        return Mixture(value, shape, shares, total)

    found, scales = [], [scale] if scale else SCALES.tolist()
    if near is not None and not scale:
        scales = [near * factor for factor in np.geomspace(0.6, MOST_BIAS, 9).tolist()]
        scales = [value for value in scales if value <= max(SCALES[-1], near)]
    for shape in SHAPES:
        best = max((tried(s, shape) for s in scales), key=_score)
        for step in () if scale else (1.3, 1.14):
            closer = tried(best.scale * step, shape), tried(best.scale / step, shape)
            best = max(best, *closer, key=_score)
        found.append(best)
        yield
    best = max(found, key=_score)
    tumbled = sum(weight * np.log(1.0 - TUMBLING * np.cos(a)).sum() for a, _, weight in samples)
    return replace(best, gain=best.score - max(tumbled, 0.0))


def _score(mixture: Mixture) -> float:
    return mixture.score
