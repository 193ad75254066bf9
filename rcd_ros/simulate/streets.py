"""A vehicle that explores a town and keeps coming back to streets it knows."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation

from rcd_ros.simulate.measurement import Motions, Simulation, observe, require

POSES_PER_BLOCK = 10
BLOCK_METRES = 50.0
CLOSURE_SHARE = 0.075  # true loop closures for each pose
MIN_FALSE_GAP = 2 * POSES_PER_BLOCK  # place recognition ignores the latest poses

Crossing = tuple[int, int]
Street = tuple[Crossing, Crossing]


def drive(
    n: int,
    sigma: float = 0.002,
    seed: int = 0,
    false_fraction: float = 0.0,
    false_run: int = 1,
    planar: bool = False,
) -> Simulation:
    """`n` poses on a street grid whose area grows with `n`, with runs of loop closures.

    `false_fraction` of all closures are false. They come in runs of `false_run` that agree with
    each other, as when one wrong place match is followed along the street. The route and the
    true closures depend on `n` and `seed` alone.
    """
    require(n >= 2, "n must be at least 2", n)
    require(0 <= false_fraction < 1, "false_fraction must be from 0 to below 1", false_fraction)
    require(false_run >= 1, "false_run must be at least 1", false_run)
    rng = np.random.default_rng(seed)
    crossings, revisits = _route(n // POSES_PER_BLOCK + 2, rng)
    truth = _trajectory(crossings, n, planar, rng)
    closures = _closures(revisits, n)
    pairs = np.vstack([np.column_stack([np.arange(n - 1), np.arange(1, n)]), closures])
    count = round(len(closures) * false_fraction / (1 - false_fraction))
    if count == 0:
        return observe(truth, pairs, sigma, rng, planar=planar)
    false_pairs, false_edges = _false_closures(truth, count, false_run, rng)
    pairs = np.vstack([pairs, false_pairs])
    return observe(truth, pairs, sigma, rng, planar=planar, false_edges=false_edges)


def _route(blocks: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The crossings passed, and rows of (earlier block, block, same direction) for closures.

    The driver looks for known streets while closures are below their share and for new ones
    otherwise, which keeps the share steady at any length.
    """
    side = max(2, round(math.sqrt(0.6 * blocks)))
    route = [(side // 2 - 1, side // 2), (side // 2, side // 2)]
    first_pass: dict[Street, int] = {_street(route[0], route[1]): 0}
    revisits: list[tuple[int, int, bool]] = []
    for block, luck in enumerate(rng.random((blocks - 1, 3)).tolist(), start=1):
        here = route[-1]
        wanted = len(revisits) + 0.25 < CLOSURE_SHARE * block
        ways = _ways_on(route[-2], here, side)
        appeal = [
            ((_street(here, way) in first_pass) == wanted) + chance
            for way, chance in zip(ways, luck, strict=False)
        ]
        route.append(ways[appeal.index(max(appeal))])
        earlier = first_pass.setdefault(_street(here, route[-1]), block)
        if wanted and earlier < block:
            revisits.append((earlier, block, route[earlier] == here))
    return np.array(route), np.array(revisits, dtype=np.int64).reshape(-1, 3)


def _street(a: Crossing, b: Crossing) -> Street:
    return (a, b) if a < b else (b, a)


def _ways_on(previous: Crossing, here: Crossing, side: int) -> list[Crossing]:
    x, y = here
    around = ((x + 1, y), (x, y + 1), (x - 1, y), (x, y - 1))
    return [way for way in around if way != previous and min(way) >= 0 and max(way) <= side]


def _closures(revisits: np.ndarray, n: int) -> np.ndarray:
    """Join each pose of a revisited block to the earlier pose at the same spot."""
    earlier, block, same_direction = revisits.T[:, :, None]
    step = np.arange(POSES_PER_BLOCK)
    first = earlier * POSES_PER_BLOCK + np.where(same_direction, step, step[::-1])
    pairs = np.column_stack([first.ravel(), (block * POSES_PER_BLOCK + step).ravel()])
    return pairs[pairs[:, 1] < n]


def _trajectory(crossings: np.ndarray, n: int, planar: bool, rng: np.random.Generator) -> Motions:
    """Poses along the route, with x forward and z up, in the frame of the first one."""
    street_lines = np.cumsum(rng.uniform(0.7, 1.3, (crossings.max() + 1, 2)), axis=0)
    corners = BLOCK_METRES * np.take_along_axis(street_lines, crossings, axis=0)
    progress = (np.arange(-1, n + 1) + 0.5) / POSES_PER_BLOCK
    x, y = (
        np.convolve(np.interp(progress, np.arange(len(corners)), axis), [0.3, 0.4, 0.3], "valid")
        for axis in corners.T  # The average rounds the corners.
    )
    x, y = x + 12 * np.sin(y / 70), y + 12 * np.sin(x / 90)  # Streets bend.
    yaw = np.arctan2(np.gradient(y), np.gradient(x))
    x, y = x + 1.5 * np.sin(yaw), y - 1.5 * np.cos(yaw)  # Keep to the right-hand lane.

    hills = 0.0 if planar else 3.0
    z = hills * (np.sin(x / 80) + np.sin(y / 60))
    slope_x, slope_y = hills / 80 * np.cos(x / 80), hills / 60 * np.cos(y / 60)
    pitch = -np.arctan(slope_x * np.cos(yaw) + slope_y * np.sin(yaw))
    roll = np.arctan(slope_y * np.cos(yaw) - slope_x * np.sin(yaw))
    attitude = Rotation.from_euler("ZYX", np.column_stack([yaw, pitch, roll]))
    world = Motions(attitude, np.column_stack([x, y, z]))
    return world.between(np.column_stack([np.zeros(n, dtype=np.int64), np.arange(n)]))


def _false_closures(
    truth: Motions, count: int, run: int, rng: np.random.Generator
) -> tuple[np.ndarray, Motions]:
    """Each run claims that two unrelated poses share a spot, and carries that claim forward."""
    n = len(truth.positions)
    room = n - MIN_FALSE_GAP - run
    require(room > 0, f"false_run must be below {n - MIN_FALSE_GAP} for this n", run)
    runs = math.ceil(count / run)
    starts = np.sort(rng.integers(0, room, size=(runs, 2)), axis=1) + [0, MIN_FALSE_GAP]
    turns = Rotation.from_rotvec(rng.uniform(-np.pi, np.pi, (runs, 1)) * [0.0, 0.0, 1.0])
    claims = Motions(turns, rng.normal(size=(runs, 3)) * [1.0, 1.0, 0.0])
    misplacements = truth[starts[:, 0]] * claims * truth[starts[:, 1]].inverse()
    which, step = np.divmod(np.arange(count), run)
    pairs = starts[which] + step[:, None]
    return pairs, truth[pairs[:, 0]].inverse() * misplacements[which] * truth[pairs[:, 1]]
