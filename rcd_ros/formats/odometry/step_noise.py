"""The noise of an odometry edge, from the covariances that the stream states for its poses.

An edge needs the noise of the step between two keyframes. A pose's covariance says that only if it
is *cumulative*: then the step's is what it has gained on the way. Most streams state zero, or a
constant that somebody once typed in, or a filter's uncertainty that rises and falls. None of those
says anything of a step, so the edge gets `default_sigma`, as any edge without a covariance does.

Translation and rotation are judged apart: a filter with a compass drifts in position alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from rcd_ros.formats.odometry.samples import Sample
from rcd_ros.geometry.lever_arm import lever_arm_jacobian
from rcd_ros.graph.noise import FULL_WIDTH
from rcd_ros.graph.weights import LEAST_PLACEHOLDER
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

_TRANSLATION = slice(0, 3)
_ROTATION = slice(3, 6)
_DIAGONAL = slice(0, FULL_WIDTH, 7)

# A cumulative variance rises this many times for each time that it falls. It does fall now and
# then: the lever arm of an early error shrinks when the robot comes back.
_RISES_PER_FALL = 4
# A sigma from the growth stays within this factor of `default_sigma`. Without a limit, a filter
# that levels off would make its steps infinitely exact, and one that stood for long worthless.
_MOST_SIGMA_RATIO = 20.0


class Variances(NamedTuple):
    """Of each axis of a step, in m^2 and rad^2."""

    translation: float
    rotation: float

    def diagonal(self) -> list[float]:
        """Of the 6x6 covariance, translation first."""
        return 3 * [self.translation] + 3 * [self.rotation]


class _Kind(Enum):
    ZERO = "zero or unknown"
    CONSTANT = "constant"
    CUMULATIVE = "cumulative"
    VARYING = "varying, but not cumulative"


class _Trend:
    """How the summed variance of three axes has changed from sample to sample."""

    def __init__(self) -> None:
        self._is_stated = False
        self._rises = 0
        self._falls = 0

    def add(self, before: Sequence[float], after: Sequence[float]) -> None:
        """An axis is left out while it holds a placeholder, or no usable number."""
        stated = [
            (old, new) for old, new in zip(before, after, strict=True) if _are_comparable(old, new)
        ]
        self._is_stated |= any(0.0 < variance < LEAST_PLACEHOLDER for variance in after)
        change = sum(new - old for old, new in stated)
        if change > 0.0:
            self._rises += 1
        elif change < 0.0:
            self._falls += 1

    @property
    def kind(self) -> _Kind:
        if self._rises > _RISES_PER_FALL * self._falls:
            return _Kind.CUMULATIVE
        if self._falls:
            return _Kind.VARYING
        return _Kind.CONSTANT if self._is_stated else _Kind.ZERO


class StepNoise:
    """Learns what kind of covariance one stream has, and gives the variances of its steps."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._translation = _Trend()
        self._rotation = _Trend()

    def observe(self, before: Sample, after: Sample) -> None:
        """Take note of two consecutive samples of one segment."""
        if len(before.covariance) and len(after.covariance):
            old, new = before.covariance[_DIAGONAL], after.covariance[_DIAGONAL]
            self._translation.add(old[_TRANSLATION], new[_TRANSLATION])
            self._rotation.add(old[_ROTATION], new[_ROTATION])

    def variances(self, first: Sample, second: Sample, steps: float = 1.0) -> Variances:
        """Of the edge between two keyframes, which is as long as so many usual `steps`."""
        default = steps * self._settings.default_sigma**2
        kinds = self._translation.kind, self._rotation.kind
        if _Kind.CUMULATIVE not in kinds or not len(first.covariance):
            return Variances(default, default)
        growth = _growth(first, second)

        def variance(kind: _Kind, axes: slice) -> float:
            gained = float(growth[axes].max())  # A planar filter gains none in z, roll and pitch.
            if kind is not _Kind.CUMULATIVE or gained <= 0.0:
                return default
            return min(max(gained, default / _MOST_SIGMA_RATIO**2), default * _MOST_SIGMA_RATIO**2)

        return Variances(variance(kinds[0], _TRANSLATION), variance(kinds[1], _ROTATION))

    def description(self) -> str:
        """What it has found so far and what follows from that, for the log."""
        if self._settings.weights == "unit":
            return (
                "each odometry edge has the weight 1, whatever the covariance, as weights is unit"
            )
        position, orientation = self._translation.kind, self._rotation.kind
        if position is orientation:
            return f"the odometry's covariance is {self._consequence(position, 'm and rad')}"
        return (
            f"the odometry's covariance of position is {self._consequence(position, 'm')}; "
            f"that of orientation is {self._consequence(orientation, 'rad')}"
        )

    def _consequence(self, kind: _Kind, unit: str) -> str:
        if kind is _Kind.CUMULATIVE:
            return f"{kind.value}, so each edge is weighed by its growth between the two keyframes"
        sigma = self._settings.default_sigma
        return f"{kind.value}, so each edge is weighed by default_sigma, {sigma:g} {unit}"


def _are_comparable(old: float, new: float) -> bool:
    """Whether both are variances of one estimate. A leap to or from a placeholder is no trend."""
    if not (0.0 <= old < np.inf and 0.0 <= new < np.inf):
        return False
    return max(old, new) < LEAST_PLACEHOLDER or max(old, new) < 2.0 * min(old, new)


def _growth(first: Sample, second: Sample) -> Array:
    """The (6,) variances that the step has added, along the axes of the odometry's frame.

    An error of the first rotation moves the second position by its lever arm `d = p2 - p1`, which
    is no fault of the step. Where the stream states such terms, they are taken off:

        growth = diagonal(C2 - J C1 J^T),    J = lever_arm_jacobian(d)
    """
    before, after = (np.reshape(sample.covariance, (6, 6)) for sample in (first, second))
    usable = np.array(list(map(_are_comparable, before.diagonal(), after.diagonal())))
    kept = np.outer(usable, usable) & np.isfinite(before) & np.isfinite(after)
    before, after = np.where(kept, before, 0.0), np.where(kept, after, 0.0)
    if after[_TRANSLATION, _ROTATION].any():
        jacobian = lever_arm_jacobian(np.subtract(second.pose.translation, first.pose.translation))
        before = jacobian @ before @ jacobian.T
    return np.diagonal(after - before)
