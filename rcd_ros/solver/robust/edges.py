"""The edges to be judged, in units that make any graph look alike."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.vectors import squares
from rcd_ros.graph.network import Graph
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced

NO_WEIGHT = 1e-14  # Of an unknown rotation or translation, whose variance then makes it mute.
PLACEHOLDER = 1e-3  # A rotation of deviation over pi is unknown if it has this share of the best.
LEAST_TRANSLATION_WEIGHT = 0.01  # A deviation of 10 m. Anything wider is a placeholder.
FARTHEST = 1e6  # Steps. A translation is cut to this, so that no square overflows.


class Unit(NamedTuple):
    """Of the weights of rotations, or of translations."""

    median: float
    least_known: float
    deviation: float  # What the median edge states, or infinity if the weights state nothing.

    @staticmethod
    def of(weights: Array, least_known: float, length: float = 1.0) -> Unit:
        stated = weights[weights >= least_known]
        median = float(np.median(stated)) if len(stated) else 1.0
        return Unit(median, least_known, median**-0.5 / length if (stated != 1).any() else math.inf)

    def relative(self, weights: Array) -> Array:
        """An edge that states no weight, as NaN, counts as a median one."""
        weights = np.where(np.isnan(weights), self.median, weights)
        known = weights >= self.least_known
        return (known * weights / self.median).clip(NO_WEIGHT, 1.0 / NO_WEIGHT)


class Units(NamedTuple):
    turn: Unit
    shift: Unit
    step: float  # The typical length of a translation, or infinity if none is to be judged.

    def steps(self, translations: Array) -> Array:
        farthest = FARTHEST * self.step
        return np.nan_to_num(translations).clip(-farthest, farthest) / self.step


@dataclass(frozen=True)
class ScaledEdges:
    """Weights are relative to the median, and lengths are in steps."""

    graph: Graph  # Without priors, which the variances of predictions would not reflect.
    translations: Array
    translation_weights: Array
    units: Units

    @property
    def has_rotation(self) -> Array:
        return self.graph.weights > NO_WEIGHT


def weights_of(translations: Array, weights: Array) -> Array:
    return np.where(np.isnan(translations).any(axis=1), 0.0, weights)


def normalised(snapshot: Snapshot, with_translations: bool) -> Sliced[ScaledEdges]:
    turn = Unit.of(snapshot.weights, min(math.pi**-2, PLACEHOLDER * snapshot.weights.max()))
    weights = turn.relative(snapshot.weights)
    yield
    graph = Graph(len(snapshot.ids), snapshot.pairs, snapshot.measured, weights, snapshot.given)
    yield
    stated = weights_of(snapshot.translations, snapshot.translation_weights)
    translations = np.where(
        (stated < LEAST_TRANSLATION_WEIGHT)[:, None], 0.0, snapshot.translations
    )
    sizes = np.abs(translations).max(axis=1)
    moves, sizes = translations[sizes > 0.0], sizes[sizes > 0.0]
    sizes *= np.sqrt(squares(moves / sizes[:, None]))
    yield
    units = Units(turn, Unit(1.0, math.inf, math.inf), math.inf)
    if with_translations and len(sizes):
        step = float(np.minimum(sizes, np.percentile(sizes, 90)).mean())
        units = Units(turn, Unit.of(stated, LEAST_TRANSLATION_WEIGHT, step), step)
    yield
    return ScaledEdges(graph, units.steps(translations), units.shift.relative(stated), units)
