"""A vehicle that explores a town and keeps coming back to streets it knows.

The town is a square grid of crossings. A block is one leg of the route, along the street between
two neighbouring crossings. Where a block repeats an earlier one, loop closures join their poses.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation

from rcd_ros.simulate.measurement import Motions, Simulation, observe, require

POSES_PER_BLOCK = 10
BLOCK_METRES = 50.0
CLOSURE_SHARE = 0.075  # true loop closures for each pose
MIN_FALSE_SPAN = 2 * POSES_PER_BLOCK  # place recognition ignores the latest poses

_CROSSINGS_PER_BLOCK = 0.6  # The town's size. With fewer, the driver would run out of new streets.
_REVISIT_MARGIN = 0.25  # blocks by which the closures may lag before the driver looks for one
_WAYS_AT_A_CROSSING = 3  # There are no U-turns.

# The look of the town. A wave `sin(s / scale)` has its scale in metres.
_BLOCK_LENGTH_RANGE = (0.7, 1.3)  # times BLOCK_METRES
_CORNER_SMOOTHING = (0.3, 0.4, 0.3)  # A moving average over three poses.
_CURVE_METRES = 12.0
_CURVE_SCALE_ALONG_X = 90.0
_CURVE_SCALE_ALONG_Y = 70.0
_LANE_METRES = 1.5  # To the right of the street's centre.
_HILL_METRES = 3.0
_HILL_SCALE_ALONG_X = 80.0
_HILL_SCALE_ALONG_Y = 60.0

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
    odometry = np.column_stack([np.arange(n - 1), np.arange(1, n)])
    pairs = np.vstack([odometry, closures])
    false_count = round(len(closures) * false_fraction / (1 - false_fraction))
    if false_count == 0:
        return observe(truth, pairs, sigma, rng, planar=planar)
    false_pairs, false_edges = _false_closures(truth, false_count, false_run, rng)
    pairs = np.vstack([pairs, false_pairs])
    return observe(truth, pairs, sigma, rng, planar=planar, false_edges=false_edges)


def _route(blocks: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The crossings passed, and rows of (earlier block, block, same direction) for closures.

    The driver looks for known streets while closures are below their share and for new ones
    otherwise, which keeps the share steady at any length.
    """
    side = max(2, round(math.sqrt(_CROSSINGS_PER_BLOCK * blocks)))
    route = [(side // 2 - 1, side // 2), (side // 2, side // 2)]
    first_pass: dict[Street, int] = {_street(route[0], route[1]): 0}
    revisits: list[tuple[int, int, bool]] = []
    all_draws = rng.random((blocks - 1, _WAYS_AT_A_CROSSING)).tolist()
    for block, draws in enumerate(all_draws, start=1):
        here = route[-1]
        wants_revisit = len(revisits) + _REVISIT_MARGIN < CLOSURE_SHARE * block
        # A street of the wanted kind beats any other, and the draws decide among equals.
        appeal = {
            way: ((_street(here, way) in first_pass) == wants_revisit, draw)
            for way, draw in zip(_ways_on(route[-2], here, side), draws, strict=False)
        }
        chosen = max(appeal, key=appeal.__getitem__)
        route.append(chosen)
        earlier = first_pass.setdefault(_street(here, chosen), block)
        if wants_revisit and earlier < block:
            same_direction = route[earlier] == here
            revisits.append((earlier, block, same_direction))
    return np.array(route), np.array(revisits, dtype=np.int64).reshape(-1, 3)


def _street(a: Crossing, b: Crossing) -> Street:
    return (a, b) if a < b else (b, a)


def _ways_on(previous: Crossing, here: Crossing, side: int) -> list[Crossing]:
    """The next crossings within the town, without turning back."""
    x, y = here
    around = ((x + 1, y), (x, y + 1), (x - 1, y), (x, y - 1))
    return [way for way in around if way != previous and min(way) >= 0 and max(way) <= side]


def _closures(revisits: np.ndarray, n: int) -> np.ndarray:
    """Join each pose of a revisited block to the earlier pose at the same spot."""
    earlier, block, same_direction = np.hsplit(revisits, 3)  # Each is (k, 1).
    step = np.arange(POSES_PER_BLOCK)
    sources = earlier * POSES_PER_BLOCK + np.where(same_direction, step, step[::-1])
    targets = block * POSES_PER_BLOCK + step
    pairs = np.column_stack([sources.ravel(), targets.ravel()])
    return pairs[pairs[:, 1] < n]


def _trajectory(crossings: np.ndarray, n: int, planar: bool, rng: np.random.Generator) -> Motions:
    """Poses along the route, with x forward and z up, in the frame of the first one."""
    x, y = _centre_line(crossings, n, rng)
    yaw = np.arctan2(np.gradient(y), np.gradient(x))
    x = x + _LANE_METRES * np.sin(yaw)
    y = y - _LANE_METRES * np.cos(yaw)
    z, slope_x, slope_y = _terrain(x, y, 0.0 if planar else _HILL_METRES)
    pitch = -np.arctan(slope_x * np.cos(yaw) + slope_y * np.sin(yaw))
    roll = np.arctan(slope_y * np.cos(yaw) - slope_x * np.sin(yaw))
    attitude = Rotation.from_euler("ZYX", np.column_stack([yaw, pitch, roll]))
    world = Motions(attitude, np.column_stack([x, y, z]))
    return world.between(np.column_stack([np.zeros(n, dtype=np.int64), np.arange(n)]))


def _centre_line(
    crossings: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The (n,) x and y of the poses on the middle of the street, in metres."""
    spacings = rng.uniform(*_BLOCK_LENGTH_RANGE, (crossings.max() + 1, 2))
    grid_lines = np.cumsum(spacings, axis=0)
    corners = BLOCK_METRES * np.take_along_axis(grid_lines, crossings, axis=0)
    # In blocks from the start, with one more pose at each end for the smoothing to use up.
    progress = (np.arange(-1, n + 1) + 0.5) / POSES_PER_BLOCK

    def along_route(at_corners: np.ndarray) -> np.ndarray:
        straight = np.interp(progress, np.arange(len(corners)), at_corners)
        return np.convolve(straight, _CORNER_SMOOTHING, "valid")

    x, y = map(along_route, corners.T)
    curved_x = x + _CURVE_METRES * np.sin(y / _CURVE_SCALE_ALONG_Y)
    curved_y = y + _CURVE_METRES * np.sin(x / _CURVE_SCALE_ALONG_X)
    return curved_x, curved_y


def _terrain(
    x: np.ndarray, y: np.ndarray, height: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`z = height (sin(x / a) + sin(y / b))`, and its slopes dz/dx and dz/dy."""
    phase_x = x / _HILL_SCALE_ALONG_X
    phase_y = y / _HILL_SCALE_ALONG_Y
    z = height * (np.sin(phase_x) + np.sin(phase_y))
    slope_x = height / _HILL_SCALE_ALONG_X * np.cos(phase_x)
    slope_y = height / _HILL_SCALE_ALONG_Y * np.cos(phase_y)
    return z, slope_x, slope_y


def _false_closures(
    truth: Motions, count: int, run: int, rng: np.random.Generator
) -> tuple[np.ndarray, Motions]:
    """Each run claims that two unrelated poses share a spot, and carries that claim forward.

    A run's first edge, from a to b, claims a random planar motion C. That would move the later
    poses by `M = T_a C T_b^-1`, and each edge of the run measures `T_i^-1 M T_j`.
    """
    n = len(truth.positions)
    room = n - MIN_FALSE_SPAN - run
    require(room > 0, f"false_run must be below {n - MIN_FALSE_SPAN} for this n", run)
    runs = math.ceil(count / run)
    starts = np.sort(rng.integers(0, room, size=(runs, 2)), axis=1) + [0, MIN_FALSE_SPAN]
    yaws = Rotation.from_rotvec(rng.uniform(-np.pi, np.pi, (runs, 1)) * [0.0, 0.0, 1.0])
    claims = Motions(yaws, rng.normal(size=(runs, 3)) * [1.0, 1.0, 0.0])
    misplacements = truth[starts[:, 0]] * claims * truth[starts[:, 1]].inverse()
    run_of_edge, step = np.divmod(np.arange(count), run)
    pairs = starts[run_of_edge] + step[:, None]
    return pairs, truth[pairs[:, 0]].inverse() * misplacements[run_of_edge] * truth[pairs[:, 1]]
