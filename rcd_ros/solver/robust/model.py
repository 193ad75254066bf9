"""How likely a loop is to be true, given by how much it fails to close.

A *loop* is a closure, or a run of neighbouring closures that agree (runs.py), together with what
other edges predict for it. It fails to close by a rotation error `a`, in radians, and a translation
error `d`, in steps (the typical length of an edge). Five sources of noise open a true loop. Each
has a scale `s_k` that is fitted; that of the bias is a fitted multiple of the odometry's:

    A = sum_k s_k^2 rotation_variance[k]    + LEAST_ROTATION_ERROR^2       (k over the first three)
    D = sum_k s_k^2 translation_variance[k] + LEAST_TRANSLATION_ERROR^2    (k over all five)

Rotation noise is in `D` too, as it moves all that follows it by its lever arm.

Both likelihoods are relative to that of an *arbitrary* loop, which joins any two of its poses, and
so is open by about `a0 = ARBITRARY_ANGLE` and `d0 = Loops.arbitrary_distance`. If the closure is
true, the errors have heavy tails:

    L_true = sqrt(1 + a0^2 / A) (1 + d0^2 / D) tail(a^2 / A + 2 d^2 / D)
    tail(x) = (1 + x / v)^-(v / 2 + 1),    v = DEGREES_OF_FREEDOM

The first two factors are the peak, over one axis of rotation and two of translation, as on the
ground. Noise as wide as an arbitrary loop brings them down to about 1, and so explains nothing:
"all closures are true, and the odometry is terrible" cannot beat "none is true". The tail is that
of Student's t in two dimensions, which serves for loops with translations and without.

A false closure is arbitrary, or right by half. At odds `q` it is a *near miss*, whose rotation is
about right: its angle has a Cauchy distribution of width `a1 = NEAR_MISS_ANGLE`. At odds `f` it is
*flipped*, as fiducial tags often are: its translation is right, and its rotation is any in space.

    near miss = (a0 / a1) / (1 + a^2 / a1^2)
    flipped   = (1 - cos a) (1 + d0^2 / D) tail(2 d^2 / D)
    L_false   = (1 + q near miss + f flipped) / (1 + q + f)

With `p` the share of true ones among runs of its size, a run is kept at log odds above 0:

    evidence = log(L_true / L_false),    log odds = evidence + log(p / (1 - p))

The scales, `q` and `f` are those that maximise the log posterior

    sum_loops log(p L_true + (1 - p) L_false) - sum_k penalty(log parameter_k - log expected_k)

where the shares `p` are fitted to each candidate in turn (`_fit_shares`). `expected` is the noise
that the weights state, or else USUAL. `penalty(x)` is `x^2 / 2` above that, and only
`OVERSTATED_NOISE_PENALTY |x|` below. See UNKNOWN_ODOMETRY_DISCOUNT for one more factor.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.robust.scaled_edges import Units

# The places of the fitted parameters. The first five are the sources of noise.
CLOSURE_ROTATION = 0  # Radians, for an edge of median weight.
ODOMETRY_ROTATION = 1
ODOMETRY_BIAS = 2  # A rotation error that all steps share, as a multiple of ODOMETRY_ROTATION.
CLOSURE_TRANSLATION = 3  # Steps, for an edge of median weight.
ODOMETRY_TRANSLATION = 4
NEAR_MISS_ODDS = 5  # `q`.
FLIP_ODDS = 6  # `f`.
PARAMETERS = 7
ROTATION_SCALES = [CLOSURE_ROTATION, ODOMETRY_ROTATION]
TRANSLATION_SCALES = [CLOSURE_TRANSLATION, ODOMETRY_TRANSLATION]
ODOMETRY_SCALES = [ODOMETRY_ROTATION, ODOMETRY_BIAS, ODOMETRY_TRANSLATION]

USUAL = np.array([0.02, 0.02, 0.05, 0.5, 0.1, 0.05, 0.05])  # Where the weights state nothing.
LOWEST = 1e-3 * USUAL
HIGHEST = np.array([1.0, 1.0, 0.3, 10.0, 1.0, 10.0, 10.0])  # Unless the weights state more.

# Fewer keep more of the true closures in the tails of the noise, and more of the false ones.
DEGREES_OF_FREEDOM = 6.0
ARBITRARY_ANGLE = 1.5  # Radians between two poses of a trajectory.
NEAR_MISS_ANGLE = 0.15  # Radians, as between two parallel streets.
CLOSURE_SPAN = 3.0  # Steps that a closure itself may span, however short its loop.
LEAST_ROTATION_ERROR = 1e-3  # Radians. Nothing that is this close can be told from noise,
LEAST_TRANSLATION_ERROR = 1e-2  # or this many steps.
# Stated noise is often too large, so a scale e times smaller than stated costs only this much.
OVERSTATED_NOISE_PENALTY = 0.3
# While the odometry's noise is unknown, the fit multiplies L_true by this for loops whose variance
# is mostly the odometry's. Else faint evidence from many false ones adds up to calling it bad.
UNKNOWN_ODOMETRY_DISCOUNT = 0.75
# Each of these sizes begins a class of runs with its own share `p`: long runs are more often true.
RUN_SIZES = (2, 4, 8)
SURE = 3.0  # Log odds that leave no doubt: 20 to 1.
# With a given inlier scale, a loop whose angle is within this many times that scale is true, unless
# it is too far open. An angle of x radians opens a loop by up to x times its length. So the same
# number limits the translation error over the loop's length, but never below the next constant.
TOLERATED_SCALES = 2.0
LEAST_TOLERATED_OPENING = 0.1  # A tight scale says nothing of translations.
# Short loops understate the noise, as neighbouring edges share their errors, but by less than this.
# A larger factor lets many false closures pass for noise; a smaller one costs true ones.
MOST_UNDERSTATEMENT = 4.0
MOST_GROWTH = 3.0  # The same for triangles, which are no shorter than other loops of their graph.
CHANCE_LOOPS = 10  # Fewer than this may close by chance.

# These trade the time of a fit against its precision.
MOST_SAMPLES = 600  # Loops of each class.
MOST_MOVES = 50  # For each stride.
STRIDES = (1.0, 0.25)  # In the logarithm of a parameter.
NEGLIGIBLE_RISE = 0.05  # Of the log posterior.
SHARE_ITERATIONS = 5
# The grid of a first fit, as offsets from the logarithms of the expected values.
GRID_ROTATION = np.arange(-6, 7)
GRID_TRANSLATION = (-4, -2, 0, 2, 4)
GRID_NEAR_MISS = (0, -5)


def _search_directions() -> Array:
    """No move, and both ways along each parameter and along those that the loops tie together."""
    axes = np.eye(PARAMETERS)
    directions = np.vstack(
        [
            axes,
            axes[ROTATION_SCALES].sum(axis=0),
            axes[TRANSLATION_SCALES].sum(axis=0),
            axes[ODOMETRY_ROTATION] - axes[ODOMETRY_BIAS],  # It keeps the bias in radians.
        ]
    )
    return np.vstack([np.zeros(PARAMETERS), directions, -directions])


_DIRECTIONS = _search_directions()


class Loops(NamedTuple):
    """By how much k loops fail to close, and the variance of that from each source at scale 1."""

    rotation_error: Array  # (k,) radians
    translation_error: Array  # (k,) steps
    rotation_variance: Array  # (3, k) from CLOSURE_ROTATION to ODOMETRY_BIAS
    translation_variance: Array  # (5, k) from CLOSURE_ROTATION to ODOMETRY_TRANSLATION
    arbitrary_distance: Array  # (k,) `d0`, in steps
    closures: Array  # (k,) the size of the run that closes it

    @property
    def total_rotation_variance(self) -> Array:
        """(k,) from the closures and the odometry, at scale 1."""
        return self.rotation_variance[ROTATION_SCALES].sum(axis=0)

    @property
    def size_class(self) -> Array:
        return np.digitize(self.closures, RUN_SIZES)


def arbitrary_distance(length: Array, extent: Array | float) -> Array:
    """`d0` of loops of this `length`: half of it, as far as a map of this `extent` has room."""
    return np.minimum(0.5 * length, extent) + CLOSURE_SPAN


def extent_of(positions: Array) -> float:
    """The root mean square distance between two of the (n, 3) positions."""
    return math.sqrt(2.0 * positions.var(axis=0).sum())


def _variances(loops: Loops, log_scales: Array) -> tuple[Array, Array]:
    """`A` and `D`, each (c, k), of k loops under c rows of parameters."""
    variances = np.exp(2.0 * log_scales)
    variances[:, ODOMETRY_BIAS] *= variances[:, ODOMETRY_ROTATION]
    rotation = variances[:, : ODOMETRY_BIAS + 1] @ loops.rotation_variance
    translation = variances[:, : ODOMETRY_TRANSLATION + 1] @ loops.translation_variance
    return rotation + LEAST_ROTATION_ERROR**2, translation + LEAST_TRANSLATION_ERROR**2


def _likelihoods(loops: Loops, log_scales: Array) -> tuple[Array, Array]:
    """`L_true` and `L_false`, each (c, k), of k loops under c rows of parameters."""
    rotation_variance, translation_variance = _variances(loops, log_scales)
    rotation_peak = np.sqrt(1.0 + ARBITRARY_ANGLE**2 / rotation_variance)
    translation_peak = 1.0 + loops.arbitrary_distance**2 / translation_variance
    rotation_misfit = loops.rotation_error**2 / rotation_variance
    translation_misfit = 2.0 * loops.translation_error**2 / translation_variance
    if_true = rotation_peak * translation_peak * _tail(rotation_misfit + translation_misfit)

    near_miss_odds = np.exp(log_scales[:, [NEAR_MISS_ODDS]])
    flip_odds = np.exp(log_scales[:, [FLIP_ODDS]])
    near_miss_peak = ARBITRARY_ANGLE / NEAR_MISS_ANGLE
    near_miss = near_miss_peak / (1.0 + (loops.rotation_error / NEAR_MISS_ANGLE) ** 2)
    flipped = (1.0 - np.cos(loops.rotation_error)) * translation_peak * _tail(translation_misfit)
    if_false = 1.0 + near_miss_odds * near_miss + flip_odds * flipped
    return if_true, if_false / (1.0 + near_miss_odds + flip_odds)


def _tail(misfit: Array) -> Array:
    return (1.0 + misfit / DEGREES_OF_FREEDOM) ** (-0.5 * DEGREES_OF_FREEDOM - 1.0)


@dataclass(frozen=True)
class Model:
    """The parameters, and what a fit may do with them. The first four are (7,) logarithms."""

    log_scales: Array
    expected: Array
    lowest: Array
    highest: Array
    shares: Array  # `p`, for each class of size.
    tolerance: float  # Radians within which the caller calls a loop true. Zero if it does not.
    odometry_discount: float  # UNKNOWN_ODOMETRY_DISCOUNT, or 1 once that noise is known.
    is_fitted: bool = False

    @staticmethod
    def prior(units: Units, inlier_scale: float | None) -> Model:
        """Before any loop is seen. A given `inlier_scale` fixes the noise, and rules out bias."""
        scales = USUAL.copy()
        if units.stated_rotation_noise is not None:
            scales[ROTATION_SCALES] = units.stated_rotation_noise
        if units.translation.deviation is not None:
            scales[TRANSLATION_SCALES] = units.translation.deviation
        expected = np.log(scales)
        lowest = np.log(LOWEST)
        highest = np.maximum(np.log(HIGHEST), expected)
        tolerance = 0.0
        if inlier_scale is not None:
            highest[ROTATION_SCALES] = lowest[ROTATION_SCALES] = math.log(inlier_scale)
            highest[ODOMETRY_BIAS] = lowest[ODOMETRY_BIAS]
            tolerance = TOLERATED_SCALES * inlier_scale
        expected = expected.clip(lowest, highest)
        noise_is_known = inlier_scale is not None or units.stated_rotation_noise is not None
        return Model(
            log_scales=expected,
            expected=expected,
            lowest=lowest,
            highest=highest,
            shares=np.full(len(RUN_SIZES) + 1, 0.5),
            tolerance=tolerance,
            odometry_discount=1.0 if noise_is_known else UNKNOWN_ODOMETRY_DISCOUNT,
        )

    def scale(self, source: int) -> float:
        """`s_k` of a source of noise, such as CLOSURE_ROTATION."""
        return math.exp(self.log_scales[source])

    def with_odometry_fixed(self) -> Model:
        """The same, but later fits leave the odometry's noise as it is."""
        lowest, highest = self.lowest.copy(), self.highest.copy()
        lowest[ODOMETRY_SCALES] = highest[ODOMETRY_SCALES] = self.log_scales[ODOMETRY_SCALES]
        return replace(self, lowest=lowest, highest=highest, odometry_discount=1.0)

    def limited_by(self, short: Model, log_odds: Array) -> Model:
        """The same, but with no more rotation noise than a fit to `short` loops allows.

        That is MOST_UNDERSTATEMENT times its noise, or else what was expected. `log_odds` are
        those loops' own. Without enough sure ones, they set no limit.
        """
        if np.count_nonzero(log_odds > SURE) < CHANCE_LOOPS:
            return self
        most = short.log_scales[ROTATION_SCALES].max() + math.log(MOST_UNDERSTATEMENT)
        highest = self.highest.copy()
        highest[ROTATION_SCALES] = np.clip(most, self.expected, self.highest)[ROTATION_SCALES]
        return replace(self, highest=highest)

    def near(self, fit: Model) -> Model:
        """The `fit` to other loops of the same edges, whose noise may grow by MOST_GROWTH."""
        highest = self.highest.copy()
        sources = [CLOSURE_ROTATION, CLOSURE_TRANSLATION]
        highest[sources] = np.minimum(fit.log_scales + math.log(MOST_GROWTH), highest)[sources]
        return replace(self, log_scales=fit.log_scales, highest=highest, is_fitted=True)

    def evidence(self, loops: Loops) -> Array:
        """For each loop, `log(L_true / L_false)`."""
        if_true, if_false = _likelihoods(loops, self.log_scales[None])
        return np.log(if_true[0] / if_false[0])

    def translation_deviations(self, loops: Loops) -> Array:
        """For each loop, `d / sqrt(D)`."""
        return loops.translation_error / np.sqrt(_variances(loops, self.log_scales[None])[1][0])

    def log_odds(self, loops: Loops) -> Array:
        """For each loop, that it is true. One within the caller's tolerance is at least SURE."""
        share = self.shares[loops.size_class]
        log_odds = self.evidence(loops) + np.log(share / (1.0 - share))
        loop_length = 2.0 * loops.arbitrary_distance
        opening = loops.translation_error / loop_length
        tolerated = loops.rotation_error < self.tolerance
        tolerated &= opening < max(self.tolerance, LEAST_TOLERATED_OPENING)
        return np.where(tolerated, np.maximum(log_odds, SURE), log_odds)

    def fitted(self, loops: Loops) -> Sliced[Model]:
        """The model of the highest log posterior, by a pattern search from this one.

        The posterior has several peaks, so a first fit starts from the best point of a grid.
        """
        sample = _Sample.of(loops)
        best = self
        if not self.is_fitted:
            best = yield from self._best_on_grid(sample)
        for stride in STRIDES:
            reached = -math.inf
            for _ in range(MOST_MOVES):
                start = best.log_scales
                posterior, best = best._best_of(start + stride * _DIRECTIONS, sample)
                yield
                if np.array_equal(best.log_scales, start) or posterior < reached + NEGLIGIBLE_RISE:
                    break
                reached = posterior
        return best

    def _best_on_grid(self, sample: _Sample) -> Sliced[Model]:
        best, best_posterior = self, -math.inf
        for translation, near_miss in product(GRID_TRANSLATION, GRID_NEAR_MISS):
            offsets = np.zeros((len(GRID_ROTATION), PARAMETERS))
            offsets[:, ROTATION_SCALES] = GRID_ROTATION[:, None]
            offsets[:, TRANSLATION_SCALES] = translation
            offsets[:, NEAR_MISS_ODDS] = near_miss
            posterior, model = self._best_of(self.log_scales + offsets, sample)
            if posterior > best_posterior:
                best, best_posterior = model, posterior
            yield
        return best

    def _best_of(self, candidates: Array, sample: _Sample) -> tuple[float, Model]:
        """The highest log posterior among (c, 7) rows of parameters, and the model that has it."""
        candidates = candidates.clip(self.lowest, self.highest)
        if_true, if_false = _likelihoods(sample.loops, candidates)
        if_true[:, sample.mostly_odometry] *= self.odometry_discount
        shares, mixture = _fit_shares(if_true, if_false, sample)
        excess = candidates - self.expected
        penalty = np.where(excess > 0.0, 0.5 * excess**2, -OVERSTATED_NOISE_PENALTY * excess)
        posteriors = np.log(mixture) @ sample.weights - penalty.sum(axis=1)
        best = int(posteriors.argmax())
        posterior = float(posteriors[best])
        return posterior, replace(
            self, log_scales=candidates[best], shares=shares[best], is_fitted=True
        )


class _Sample(NamedTuple):
    """The k loops that a fit looks at: about MOST_SAMPLES of each class, or all of a rare one."""

    loops: Loops
    weights: Array  # (k,) how many loops each stands for
    size_class: Array  # (k,)
    mostly_odometry: Array  # (k,) whether the odometry gives more rotation variance than closures

    @staticmethod
    def of(loops: Loops) -> _Sample:
        size_class = loops.size_class
        spacing = (1 + np.bincount(size_class) // MOST_SAMPLES)[size_class]
        by_class = np.argsort(size_class, kind="stable")
        chosen = by_class[np.arange(len(by_class)) % spacing[by_class] == 0]
        loops = Loops(*(column[..., chosen] for column in loops))
        variance = loops.rotation_variance
        mostly_odometry = variance[ODOMETRY_ROTATION] > variance[CLOSURE_ROTATION]
        return _Sample(loops, spacing[chosen], size_class[chosen], mostly_odometry)


def _fit_shares(if_true: Array, if_false: Array, sample: _Sample) -> tuple[Array, Array]:
    """The (c, classes) shares `p`, and the (c, k) mixtures `p L_true + (1 - p) L_false`.

    It is expectation-maximisation. For a class of `n` loops, whose smallest runs have `size`:

        t = sum_loops p L_true / mixture + i,    p <- (t + overall^(1 / size)) / (n + i + 1)

    `t` counts its true loops, and `overall` is their share in all classes. Two imagined runs keep
    `p` from 0 and 1. One is true, and is spread over the classes as `i`. The other is the likelier
    true the longer it is, as long runs seldom agree by chance. The mixtures are of the last step.
    """
    size_class = sample.size_class
    smallest_sizes = np.array([1, *RUN_SIZES])
    membership = sample.weights[:, None] * np.eye(len(smallest_sizes))[size_class]
    counts = membership.sum(axis=0)
    imagined = counts / max(counts.sum(), 1.0)
    total = counts.sum() + 1.5  # With the imagined true run, and half a false one.
    exponents = 1.0 / smallest_sizes
    shares = np.full((len(if_true), len(smallest_sizes)), 0.5)
    for _ in range(SHARE_ITERATIONS):
        share = shares[:, size_class]
        mixture = if_false + share * (if_true - if_false)
        true_counts = (share * if_true / mixture) @ membership + imagined
        overall = true_counts.sum(axis=1, keepdims=True) / total
        shares = (true_counts + overall**exponents) / (counts + imagined + 1.0)
    return shares, mixture
