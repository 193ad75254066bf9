"""Positions that false loop closures do not crumple.

`robust` rejects a closure for its translation only in a review, and only along trusted odometry.
Until then, and elsewhere, one such closure would fold the map.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.arrays import Graph
from rcd_ros.slices import finish
from rcd_ros.solver.positions import recover_positions
from rcd_ros.solver.robust.odometry import spanning_forest
from rcd_ros.solver.robust.openings import wide_open


def recover_robust_positions(
    pairs: np.ndarray,
    translations: np.ndarray,
    weights: np.ndarray,
    quaternions_xyzw: np.ndarray,
    given_positions: np.ndarray,
) -> np.ndarray:
    """As `recover_positions`, without the closures that leave their loop wide open."""
    if not len(pairs):
        return given_positions.copy()
    graph = Graph(len(given_positions), pairs, np.zeros((len(pairs), 4)), weights)
    nearest_in_age = np.argsort(np.abs(pairs[:, 0] - pairs[:, 1]), kind="stable")
    tree, every = spanning_forest(graph, nearest_in_age), np.ones(len(pairs), bool)
    use = ~finish(wide_open(graph, translations, quaternions_xyzw, tree, every))
    return recover_positions(
        pairs[use], translations[use], weights[use], quaternions_xyzw, given_positions
    )
