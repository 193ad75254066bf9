"""Drives with the faults that real front ends have."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from rcd_ros.simulate.measurement import METRES_PER_RADIAN, Motions, Simulation, require
from rcd_ros.simulate.streets import drive

TAIL_FREEDOM = 3.0  # Of Student's t: the least with a finite variance.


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

    used = ~(exact.odometry & np.isin(exact.pairs[:, 1], np.arange(1, robots) * n // robots))
    if true_closures is not None:
        true = np.flatnonzero(~exact.odometry & ~exact.false)
        used[rng.permutation(true)[true_closures:]] = False

    noise = rng.normal(scale=sigma, size=(len(used), 6))
    if heavy_tails:
        noise /= np.sqrt(rng.chisquare(TAIL_FREEDOM, (len(used), 1)) / TAIL_FREEDOM)
    if planar:
        noise[:, [0, 1, 5]] = 0.0
    noise[exact.odometry, 2] += bias
    errors = Motions(Rotation.from_rotvec(noise[:, :3]), METRES_PER_RADIAN * noise[:, 3:])
    measured = Motions(Rotation.from_quat(exact.quaternions_xyzw), exact.translations) * errors
    quaternions, translations = measured.rotations.as_quat(), measured.positions
    if same_place:
        quaternions[exact.false], translations[exact.false] = (0.0, 0.0, 0.0, 1.0), 0.0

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
