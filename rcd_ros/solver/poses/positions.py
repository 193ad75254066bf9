"""Positions from known rotations: one linear solve with the Laplacian of the translations.

With the rotations fixed, each edge's translation gives an *offset* `o = R_i t_ij` in the world
frame. The positions minimise `sum w |p_j - p_i - o|^2`. So on each axis they solve `L p = b`, where
`L` is the weighted Laplacian, and each edge adds `w o` to `b_j` and takes it from `b_i`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rcd_ros.geometry.quaternions import rotated
from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced, finish
from rcd_ros.sparse.laplacian import LaplacianFactor, factorise
from rcd_ros.sparse.pattern import Pattern, analyse

# For conjugate gradients, which trade accuracy for time where a graph is too large to factor.
MOST_ITERATIONS = 5000
TOLERANCE = 1e-22  # Of the squared residual, as a share of the first.
LEAST_DEGREE = 1e-300  # Spares a node without edges the division by zero.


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
    no_rotations = np.empty((0, 4))
    graph = Graph(len(given), pairs, no_rotations, weights / weights.max())
    offsets = world_offsets(
        pairs, np.asarray(translations, float), np.asarray(quaternions_xyzw, float)
    )
    positions = finish(fit_positions(graph, offsets))
    return positions - positions[graph.anchor] + given[graph.anchor]


def world_offsets(pairs: Array, translations: Array, rotations: Array) -> Array:
    """The (m, 3) offsets `R_i t_ij`: each translation, from its source's frame to the world's."""
    return rotated(rotations.take(pairs[:, 0], axis=0), translations)


def fit_positions(graph: Graph, offsets: Array) -> Sliced[Array]:
    """The (n, 3) positions that best fit the (m, 3) `offsets`, each component at any origin."""
    pattern = yield from analyse(graph)
    solver = LeastSquares(graph, pattern)
    positions = yield from solver.fit(offsets)
    if pattern is not None:
        # Iterative refinement: in `b`, the terms of heavy edges round away those of light ones.
        positions += yield from solver.fit(offsets - graph.differences(positions))
    return positions


class LeastSquares:
    """Fits vectors at the nodes to differences along the edges, as often as is asked.

    With a `pattern` it factors the Laplacian, once. Without one it runs conjugate gradients, until
    the squared residual has fallen to the share `tolerance`.
    """

    def __init__(self, graph: Graph, pattern: Pattern | None, tolerance: float = TOLERANCE) -> None:
        self._graph = graph
        self._pattern = pattern
        self._tolerance = tolerance
        self._factor: LaplacianFactor | None = None

    def fit(self, offsets: Array) -> Sliced[Array]:
        """From (m, 3) differences to (n, 3) vectors."""
        right = self._graph.divergence(offsets)
        if self._pattern is None:
            return (yield from self._iterate(right))
        if self._factor is None:
            self._factor = yield from factorise(self._graph, self._pattern)
        yield
        self._factor.solve(right.reshape(-1))
        return right

    def _iterate(self, right: Array) -> Sliced[Array]:
        graph = self._graph
        degrees = np.maximum(graph.node_sums(graph.weights), LEAST_DEGREE)[:, None]
        return conjugate_gradients(
            lambda x: graph.divergence(graph.differences(x)),
            lambda x: x / degrees,
            right,
            self._tolerance,
        )


def conjugate_gradients(
    times_matrix: Callable[[Array], Array],
    over_diagonal: Callable[[Array], Array],
    right: Array,
    tolerance: float = TOLERANCE,
) -> Sliced[Array]:
    """Solve `A x = right` for (n, 3), preconditioned by the diagonal of `A`.

    A graph whose factor fills in is well connected, so that is enough.
    """
    x = np.zeros_like(right)
    residual = right
    direction = over_diagonal(residual)
    square = float((residual * direction).sum())  # Of the residual, in the preconditioner's norm.
    small_enough = tolerance * square
    for _ in range(MOST_ITERATIONS):
        if square <= small_enough:
            break
        yield
        image = times_matrix(direction)
        length = square / float((direction * image).sum())
        x += length * direction
        residual = residual - length * image
        preconditioned = over_diagonal(residual)
        previous_square = square
        square = float((residual * preconditioned).sum())
        direction = preconditioned + square / previous_square * direction
    return x
