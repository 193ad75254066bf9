"""Drives with the faults that real front ends have: bias, heavy tails and misstated noise.

Each starts from an exact `drive`, leaves some of its edges out, and adds noise of its own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from rcd_ros.simulate.measurement import METRES_PER_RADIAN, Motions, Simulation, require
from rcd_ros.simulate.streets import drive

TAIL_DEGREES_OF_FREEDOM = 3.0  # Of Student's t: the least whole number with a finite variance.
_IDENTITY_XYZW = (0.0, 0.0, 0.0, 1.0)
_Z = 2  # The column of the vertical axis.


def field_drive(
    n: int,
    sigma: float = 0.002,
    seed: int = 0,
    false_fraction: float = 0.0,
    false_run: int = 1,
    planar: bool = False,
    *,
    bias: float = 0.0,
    heavy_tails: bool = False,
    misstated: float = 1.0,
    same_place: bool = False,
    true_closures: int | None = None,
    robots: int = 1,
) -> Simulation:
    """The route and closures of `drive`, with Gaussian noise of `sigma` on each axis, and weights.

    Args:
        bias: Radians that every step of the odometry turns too far to the left.
        heavy_tails: Draw the noise from Student's t.
        misstated: The weights state this many times the real deviation.
        same_place: False closures claim no motion at all, as a bare place recogniser does.
        true_closures: Keep only so many of the true closures, and all the false ones.
        robots: Cut the odometry into so many trips, which only closures join.
    """
    require(0 < sigma < np.inf, "sigma must be finite and above 0", sigma)
    require(np.isfinite(bias), "bias must be finite", bias)
    require(0 < misstated < np.inf, "misstated must be finite and above 0", misstated)
    require((true_closures or 0) >= 0, "true_closures must be None or at least 0", true_closures)
    exact = drive(n, 0.0, seed, false_fraction, false_run, planar)
    require(1 <= robots <= n // 2, "robots must be from 1 to n / 2", robots)
    rng = np.random.default_rng([seed, 1])

    used = _used_edges(exact, robots, true_closures, rng)
    noise = _noise(exact.odometry, sigma, bias, heavy_tails, planar, rng)
    measured = Motions(Rotation.from_quat(exact.quaternions_xyzw), exact.translations) * noise
    quaternions = measured.rotations.as_quat()
    translations = measured.positions
    if same_place:
        quaternions[exact.false] = _IDENTITY_XYZW
        translations[exact.false] = 0.0

    weights = np.full(used.sum(), (misstated * sigma) ** -2)
    return replace(
        exact,
        pairs=exact.pairs[used],
        quaternions_xyzw=quaternions[used],
        translations=translations[used],
        odometry=exact.odometry[used],
        false=exact.false[used],
        weights=weights,
        translation_weights=weights / METRES_PER_RADIAN**2,
    )


def _used_edges(
    exact: Simulation, robots: int, true_closures: int | None, rng: np.random.Generator
) -> np.ndarray:
    """(m,) bool: all but the odometry from one trip to the next, and the surplus true closures."""
    trip_starts = np.arange(1, robots) * len(exact.truth_xyzw) // robots
    joins_trips = exact.odometry & np.isin(exact.pairs[:, 1], trip_starts)
    used = ~joins_trips
    if true_closures is not None:
        true = np.flatnonzero(~exact.odometry & ~exact.false)
        used[rng.permutation(true)[true_closures:]] = False
    return used


def _noise(
    odometry: np.ndarray,
    sigma: float,
    bias: float,
    heavy_tails: bool,
    planar: bool,
    rng: np.random.Generator,
) -> Motions:
    """The error of each edge. `odometry`, (m,) bool, marks those that get the bias."""
    count = len(odometry)
    draws = rng.normal(scale=sigma, size=(count, 6))
    if heavy_tails:  # A Gaussian over sqrt(chi^2_k / k) follows Student's t.
        chi_squared = rng.chisquare(TAIL_DEGREES_OF_FREEDOM, (count, 1))
        draws /= np.sqrt(chi_squared / TAIL_DEGREES_OF_FREEDOM)
    rotation_vectors, translations = np.hsplit(draws, 2)
    if planar:
        rotation_vectors[:, :_Z] = 0.0
        translations[:, _Z] = 0.0
    rotation_vectors[odometry, _Z] += bias
    return Motions(Rotation.from_rotvec(rotation_vectors), METRES_PER_RADIAN * translations)
