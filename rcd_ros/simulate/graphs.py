"""The graph families of the RCD paper, a lattice, and a graph whose factor fills in."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from rcd_ros.simulate.measurement import Motions, Simulation, observe, random_rotations, require

_SCATTER_METRES = 10.0  # The deviation of the positions of unordered views.


def sfm_graph(n: int, density: float, sigma: float, seed: int = 0) -> Simulation:
    """Unordered views: a cycle, and random further pairs up to `density` (1: every pair)."""
    rng = np.random.default_rng(seed)
    pairs = _cycle_and_random_pairs(n, _edge_count(n, density), rng)
    return observe(_scattered(n, rng), pairs, sigma, rng, sequential=False)


def slam_graph(n: int, density: float, sigma: float, seed: int = 0) -> Simulation:
    """Views along a closed path, each joined to its nearest ones up to `density`."""
    rng = np.random.default_rng(seed)
    pairs = _cycle_pairs(n, np.arange(_edge_count(n, density)))
    angle = 2 * np.pi * np.arange(n) / n
    yaw = angle + np.pi / 2  # Along the path.
    pitch = 0.3 * np.sin(3 * angle)  # Some rocking, so that the problem is not planar.
    roll = 0.2 * np.sin(angle)
    attitude = np.column_stack([yaw, pitch, roll])
    # A circumference of n puts the views a metre apart.
    circle = np.column_stack([np.cos(angle), np.sin(angle), np.zeros(n)]) * n / (2 * np.pi)
    return observe(Motions(Rotation.from_euler("ZYX", attitude), circle), pairs, sigma, rng)


def sparse_random_graph(n: int, degree: float, sigma: float, seed: int = 0) -> Simulation:
    """A cycle and random pairs up to a mean `degree`. No ordering keeps its factor sparse."""
    require(2 <= degree <= n - 1, "degree must be from 2 to n - 1", degree)
    rng = np.random.default_rng(seed)
    pairs = _cycle_and_random_pairs(n, round(n * degree / 2), rng)
    return observe(_scattered(n, rng), pairs, sigma, rng, sequential=False)


def lattice(side: int, sigma: float, seed: int = 0) -> Simulation:
    """A cube of side^3 nodes joined along its three axes, numbered along one winding path."""
    require(side >= 2, "side must be at least 2", side)
    rng = np.random.default_rng(seed)
    node_at = _winding_numbers(side)
    cells_zyx = np.indices(node_at.shape).reshape(3, -1).T
    positions = np.empty((side**3, 3))
    positions[node_at.ravel()] = cells_zyx[:, ::-1]
    pairs = np.vstack([_neighbours_along(node_at, axis) for axis in range(3)])
    truth = Motions(random_rotations(side**3, rng), positions)
    return observe(truth, np.sort(pairs, axis=1), sigma, rng)


def _winding_numbers(side: int) -> np.ndarray:
    """The node at each [z, y, x]. Every other row and layer runs backwards, to form one path."""
    forwards = np.arange(side * side).reshape(side, side)
    forwards[1::2] = forwards[1::2, ::-1].copy()
    backwards = side**2 - 1 - forwards
    return np.stack([z * side**2 + (backwards if z % 2 else forwards) for z in range(side)])


def _neighbours_along(node_at: np.ndarray, axis: int) -> np.ndarray:
    """The (k, 2) pairs of nodes that are one step apart along this axis."""
    slabs = np.moveaxis(node_at, axis, 0)
    return np.column_stack([slabs[:-1].ravel(), slabs[1:].ravel()])


def _edge_count(n: int, density: float) -> int:
    """The inverse of the paper's density, (m - n) / (n (n - 1) / 2 - n)."""
    require(n >= 3, "n must be at least 3", n)
    require(0 <= density <= 1, "density must be from 0 to 1", density)
    return n + round(density * (n * (n - 1) // 2 - n))


def _cycle_pairs(n: int, ranks: np.ndarray) -> np.ndarray:
    """Pairs by their rank among all n (n - 1) / 2, nearest on the cycle first.

    The first n ranks are the cycle itself, the next n join nodes two steps apart, and so on.
    """
    first = ranks % n
    steps = 1 + ranks // n
    return np.sort(np.column_stack([first, (first + steps) % n]), axis=1)


def _cycle_and_random_pairs(n: int, edges: int, rng: np.random.Generator) -> np.ndarray:
    further = n + rng.choice(n * (n - 1) // 2 - n, size=edges - n, replace=False)
    return _cycle_pairs(n, np.concatenate([np.arange(n), further]))


def _scattered(n: int, rng: np.random.Generator) -> Motions:
    return Motions(random_rotations(n, rng), rng.normal(scale=_SCATTER_METRES, size=(n, 3)))
