"""The edges to be judged, in units that make any graph look alike.

Weights are relative to the median edge's, so an edge's variance is a fitted scale squared over its
weight. Lengths are in *steps*: multiples of the typical length of a translation.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.vectors import squares
from rcd_ros.graph.network import Graph
from rcd_ros.graph.odometry import least_rotation_weight
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.graph.weights import UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced

# Of an unknown rotation or translation: too small to have a say, yet the solves stay regular.
NO_WEIGHT = 1e-14
FARTHEST = 1e6  # Steps. A translation is cut to this, so that no square overflows.
# Steps. Sources state a wider deviation to say that they measured no translation. Less would
# discard poor translations that are real; more would let such placeholders set the median weight.
WIDEST_DEVIATION = 100.0
# Radians. No sensor is this good or this bad, so weights that state so can only be relative.
LEAST_STATED_NOISE = 1e-5
MOST_STATED_NOISE = 1.0
STEP_PERCENTILE = 90  # Longer translations count as this long, lest a few absurd ones set the step.


class WeightUnit(NamedTuple):
    """Makes the weights of rotations, or those of translations, relative."""

    median: float
    least_known: float  # Below this weight, an edge measures nothing.
    deviation: float | None  # What the median edge states, in radians or steps. None if all are 1.

    @staticmethod
    def of(weights: Array, least_known: float, length: float = 1.0) -> WeightUnit:
        """The deviation is given in multiples of `length`.

        A weight of 1 is what an edge gets for lack of any other, so weights that are all 1 state
        no noise. Any other value is taken at its word.
        """
        known = weights[weights >= least_known]
        median = float(np.median(known)) if len(known) else 1.0
        states_noise = (known != 1).any()
        return WeightUnit(median, least_known, median**-0.5 / length if states_noise else None)

    def relative(self, weights: Array) -> Array:
        """An edge that states no weight, as NaN, counts as a median one."""
        weights = np.where(np.isnan(weights), self.median, weights)
        ratios = np.where(weights >= self.least_known, weights / self.median, 0.0)
        return ratios.clip(NO_WEIGHT, 1.0 / NO_WEIGHT)


_NO_TRANSLATIONS = WeightUnit(median=1.0, least_known=math.inf, deviation=None)


class Units(NamedTuple):
    """Those of one graph. They serve for the edges that it gains later too."""

    rotation: WeightUnit
    translation: WeightUnit
    step: float | None  # The typical length of a translation. None if translations are not judged.

    @property
    def stated_rotation_noise(self) -> float | None:
        """Radians. None if the weights state nothing, or a noise that cannot be meant."""
        deviation = self.rotation.deviation
        if deviation is None or not LEAST_STATED_NOISE < deviation < MOST_STATED_NOISE:
            return None
        return deviation

    def in_steps(self, translations: Array) -> Array:
        """(m, 3) to (m, 3), with zero for what is unknown or not judged."""
        if self.step is None:
            return np.zeros(translations.shape)
        farthest = FARTHEST * self.step
        return np.nan_to_num(translations).clip(-farthest, farthest) / self.step


@dataclass(frozen=True)
class ScaledEdges:
    """Weights are relative to the median, and lengths are in steps."""

    graph: Graph  # Without priors, which the variances of predictions would not reflect.
    translations: Array  # (m, 3) in the frame of the edge's source
    translation_weights: Array  # (m,)
    units: Units

    @property
    def has_rotation(self) -> Array:
        return self.graph.weights > NO_WEIGHT

    @property
    def has_translation(self) -> Array:
        return self.translation_weights > NO_WEIGHT

    @property
    def can_be_judged(self) -> Array:
        """Any other edge, such as one that knows only a height, is kept and has no say."""
        return self.has_rotation | self.has_translation


def known_translation_weights(translations: Array, weights: Array) -> Array:
    """The (m,) `weights`, with zero where the (m, 3) translation is NaN, or marked as unknown."""
    marked = np.isclose(weights, UNKNOWN_WEIGHT, atol=0.0)
    return np.where(np.isnan(translations).any(axis=1) | marked, 0.0, weights)


def scale_edges(snapshot: Snapshot, with_translations: bool) -> Sliced[ScaledEdges]:
    """Find the units of a graph, and give its edges in them."""
    rotation = WeightUnit.of(snapshot.weights, least_rotation_weight(snapshot.weights))
    weights = rotation.relative(snapshot.weights)
    yield
    graph = Graph(len(snapshot.ids), snapshot.pairs, snapshot.measured, weights, snapshot.given)
    yield
    stated = known_translation_weights(snapshot.translations, snapshot.translation_weights)
    has_unit = rotation.deviation is not None and _has_unit_of_length(stated, snapshot.weights)
    least_known = sys.float_info.min
    if has_unit:
        least_known = _least_translation_weight(snapshot.translations, stated)
    translations = np.where((stated < least_known)[:, None], 0.0, snapshot.translations)
    step = _typical_length(translations) if with_translations else None
    yield
    translation = _NO_TRANSLATIONS
    if step is not None:
        translation = WeightUnit.of(stated, least_known, step)
    if not has_unit:
        translation = translation._replace(deviation=None)
    units = Units(rotation, translation, step)
    yield
    return ScaledEdges(graph, units.in_steps(translations), translation.relative(stated), units)


def _has_unit_of_length(translation_weights: Array, rotation_weights: Array) -> bool:
    """Whether the (m,) translation weights were made for the lengths, and so state their noise.

    A weight of 1, or the very number that weighs the radians, is a default. It would be the same
    in metres and in millimetres.
    """
    is_default = (translation_weights == 1.0) | (translation_weights == rotation_weights)
    return not is_default[translation_weights > 0.0].all()


def _least_translation_weight(translations: Array, weights: Array) -> float:
    """The weight of WIDEST_DEVIATION, in the graph's own unit of length."""
    step = _typical_length(translations[weights != 0.0])
    if step is None:
        return sys.float_info.min
    per_widest = 1.0 / (WIDEST_DEVIATION * step)
    return max(per_widest * per_widest, sys.float_info.min)


def _typical_length(translations: Array) -> float | None:
    """The mean length, cut at STEP_PERCENTILE, of those that are not zero. None if all are."""
    largest = np.abs(translations).max(axis=1)
    moves = largest > 0.0
    if not moves.any():
        return None
    largest = largest[moves]  # Dividing by it first keeps the squares in range, in any unit.
    lengths = largest * np.sqrt(squares(translations[moves] / largest[:, None]))
    return float(np.minimum(lengths, np.percentile(lengths, STEP_PERCENTILE)).mean())
