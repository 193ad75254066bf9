"""Positions from known rotations: one linear solve with the Laplacian of the translations."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcd_ros.geometry.quaternions import rotated
from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced, finish
from rcd_ros.sparse.laplacian import LaplacianFactor, factorise
from rcd_ros.sparse.pattern import Pattern, analyse

MOST_ITERATIONS = 5000


def recover_positions(
    index_pairs: Any,
    translations: Any,
    translation_weights: Any,
    quaternions_xyzw: Any,
    given_positions: Any,
) -> Array:
    """Minimise `sum w |p_j - p_i - R_i t_ij|^2`, and return the (n, 3) positions.

    `index_pairs` (m, 2) index the n nodes, and the weights are positive. The lowest index of each
    component stays at its row of `given_positions`.
    """
    given = np.array(given_positions, float).reshape(-1, 3)
    weights = np.array(translation_weights, float)
    if not len(weights):
        return given
    pairs = np.asarray(index_pairs).reshape(-1, 2)
    if pairs.min() < 0 or pairs.max() >= len(given):
        raise IndexError(f"index_pairs must index the {len(given)} nodes")
    graph = Graph(len(given), pairs, np.empty((0, 4)), weights / weights.max())
    offsets = world_offsets(
        pairs, np.asarray(translations, float), np.asarray(quaternions_xyzw, float)
    )
    positions = finish(fit_positions(graph, offsets))
    return positions - positions[graph.anchor] + given[graph.anchor]


def world_offsets(pairs: Array, translations: Array, rotations: Array) -> Array:
    """Each edge's translation, turned from its source's frame into the world's."""
    return rotated(rotations.take(pairs[:, 0], axis=0), translations)


def fit_positions(graph: Graph, offsets: Array) -> Sliced[Array]:
    """The positions whose differences best fit `offsets`, each component wherever it falls."""
    pattern = yield from analyse(graph)
    solver = LeastSquares(graph, pattern)
    positions = yield from solver.fit(offsets)
    if pattern is not None:  # A second pass restores what heavy edges rounded away from light.
        positions += yield from solver.fit(offsets - graph.differences(positions))
    return positions


class LeastSquares:
    """Fits vectors at the nodes to differences along the edges, as often as is asked.

    Without the `pattern` of a factor it iterates, to this share of the first squared residual.
    """

    def __init__(self, graph: Graph, pattern: Pattern | None, tolerance: float = 1e-22) -> None:
        self._graph, self._pattern, self._tolerance = graph, pattern, tolerance
        self._factor: LaplacianFactor | None = None

    def fit(self, offsets: Array) -> Sliced[Array]:
        right = self._graph.divergence(offsets)
        if self._pattern is None:
            return (yield from _conjugate_gradients(self._graph, right, self._tolerance))
        self._factor = self._factor or (yield from factorise(self._graph, self._pattern))
        yield
        self._factor.solve(right.reshape(-1))
        return right


def _conjugate_gradients(graph: Graph, right: Array, tolerance: float) -> Sliced[Array]:
    """For graphs that fill in. They are well connected, so the diagonal preconditions well."""
    degrees = np.maximum(graph.node_sums(graph.weights), 1e-300)[:, None]
    x, direction = np.zeros_like(right), right / degrees
    first = size = float((right * direction).sum())
    for _ in range(MOST_ITERATIONS):
        if size <= tolerance * first:
            break
        yield
        image = graph.divergence(graph.differences(direction))
        length = size / float((direction * image).sum())
        x += length * direction
        right = right - length * image
        size, previous = float((right * right / degrees).sum()), size
        direction = right / degrees + size / previous * direction
    return x
