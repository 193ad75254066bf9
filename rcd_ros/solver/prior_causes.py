"""The usual mistakes in priors, each as a hypothesis that can be put to the test.

A `Mistake` says how a stated orientation `P` would have to be corrected. It explains a
contradiction if the corrected priors fit much better than the stated ones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import (
    IDENTITY,
    Quaternion,
    angles,
    from_rotation_vectors,
    inverse,
    inverses,
    matrices,
    nearest_rotations,
    products,
    rotation_vectors,
)
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.prior_pairs import PriorPairs, errors

_UP = np.array([0.0, 0.0, 1.0])
_ENU_FROM_NED = (math.sqrt(0.5), math.sqrt(0.5), 0.0, 0.0)
_FRD_FROM_FLU = (1.0, 0.0, 0.0, 0.0)  # Forward-right-down, and ROS's forward-left-up.
_BODY_FROM_OPTICAL = (-0.5, 0.5, -0.5, 0.5)  # An optical frame has z forward, x right and y down.

_RESOLUTION = math.radians(0.5)  # A smaller misfit is no better: exact data must not prove all.
# A fit starts from these rotation vectors. The identity alone is a saddle for a quarter turn.
_STARTS = np.vstack([np.zeros(3), np.eye(3)])
_PULL_TO_IDENTITY = 0.01  # Against a mean misfit of 1: it only settles what the motion leaves open.
_MOST_FIT_STEPS = 20


class Mistake(NamedTuple):
    """The true orientation is `world P body`, or with `inverts` the inverse of `P`."""

    description: str
    world: Quaternion = IDENTITY
    body: Quaternion = IDENTITY
    inverts: bool = False
    fitted_values: int = 0  # How many were chosen to suit the data.

    def corrected(self, targets: Array) -> Array:
        if self.inverts:
            return inverses(targets)
        return products(products(np.array([self.world]), targets), np.array([self.body]))

    def misfits(self, pairs: PriorPairs) -> Array:
        """Of the pairs, once corrected."""
        return errors(self.disagreements(pairs), pairs.with_heading)

    def cost(self, pairs: PriorPairs) -> float:
        """The mean misfit in deviations, which a few wild pairs sway less than its square."""
        return float(np.mean(np.hypot(self.misfits(pairs), _RESOLUTION) / _deviations(pairs)))

    def disagreements(self, pairs: PriorPairs) -> Array:
        first, second = self.corrected(pairs.first.targets), self.corrected(pairs.second.targets)
        return pairs.disagreements(first, second)


NO_MISTAKE = Mistake("")
NED = Mistake(
    "they are in NED with a forward-right-down (FRD) body, where ROS has ENU and forward-left-up",
    world=_ENU_FROM_NED,
    body=_FRD_FROM_FLU,
)
_INVERSE = Mistake(
    "each is the inverse rotation, with the sign of its angles inverted", inverts=True
)
_FRD_BODY = Mistake("they are for the wrong body frame, one with z down", body=_FRD_FROM_FLU)
OPTICAL_FRAMES = (
    Mistake(
        "they are for the wrong body frame: the keyframes are optical frames (z forward, y down)",
        body=_BODY_FROM_OPTICAL,
    ),
    Mistake(
        "they are for the wrong body frame, an optical one (z forward, y down)",
        body=inverse(_BODY_FROM_OPTICAL),
    ),
)


def usual_mistakes(with_heading: bool) -> list[Mistake]:
    """The likeliest first. No edge can show a world that is upside down; only poses do."""
    upside_down = "the sign of gravity is inverted, so that up is stated as down"
    if with_heading:
        upside_down = "their world has z down, as NED has, which inverts the sign of gravity"
    return [Mistake(upside_down, world=_ENU_FROM_NED), NED, _INVERSE, _FRD_BODY, *OPTICAL_FRAMES]


def mounting_from_edges(pairs: PriorPairs) -> Mistake:
    """The constant rotation on the body side that best reconciles the priors with the edges."""
    from scipy.optimize import least_squares

    scales = 1.0 / (_deviations(pairs) * math.sqrt(len(pairs.drifts)))

    def residuals(vector: Array) -> Array:
        disagreements = _mounting(vector).disagreements(pairs)
        if pairs.with_heading:
            vectors = rotation_vectors(disagreements)
        else:
            vectors = matrices(disagreements)[:, 2] - _UP
        return np.append(vectors * scales[:, None], _PULL_TO_IDENTITY * vector)

    fits = [least_squares(residuals, start, max_nfev=_MOST_FIT_STEPS) for start in _STARTS]
    return _mounting(min(fits, key=lambda fit: fit.cost).x)


def mounting_from_poses(targets: Array, poses: Array) -> Mistake:
    """The constant rotation `B` that best gives `P B` the vertical of each of the (k, 4) `poses`.

    The vertical in the body is the last row of a rotation matrix, so this is Wahba's problem.
    """
    stated_up, posed_up = matrices(targets)[:, 2], matrices(poses)[:, 2]
    x, y, z, w = nearest_rotations((stated_up.T @ posed_up)[None])[0].tolist()
    description = "they are for the wrong body frame, such as that of a sensor mounted at an angle"
    return Mistake(description, body=(x, y, z, w), fitted_values=3)


def _mounting(rotation_vector: Array) -> Mistake:
    body = from_rotation_vectors(rotation_vector[None])
    x, y, z, w = body[0].tolist()
    description = (
        "they are for the wrong body frame, one that is rotated by about "
        f"{math.degrees(angles(body)[0]):.0f} deg against the keyframes'"
    )
    return Mistake(description, body=(x, y, z, w), fitted_values=3)


def _deviations(pairs: PriorPairs) -> Array:
    return np.sqrt(pairs.variances + pairs.drifts**2)
