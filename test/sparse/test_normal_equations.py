"""The normal equations with 3 and 6 unknowns a node, against dense algebra."""

import numpy as np
import pytest
from scipy.linalg import null_space

from rcd_ros import simulate
from rcd_ros.graph.network import Graph
from rcd_ros.sparse.normal_equations import Held, NormalEquations


def graph_of(pairs):
    return Graph(pairs.max() + 1, pairs, np.empty((0, 4)), np.ones(len(pairs)))


@pytest.mark.parametrize("size", [3, 6])
def test_solution_is_the_dense_one_within_the_directions_that_are_not_held(size):
    pairs = simulate.lattice(4, 0.0).pairs
    pairs = np.vstack([pairs, pairs[:5, ::-1]])
    graph, rng = graph_of(pairs), np.random.default_rng(0)
    n = graph.nodes
    dense, couplings = np.zeros((n, size, n, size)), []
    for i, j in pairs:
        source, target = rng.normal(size=(2, size, size))
        couplings.append(source.T @ target)
        dense[i, :, i] += source.T @ source
        dense[j, :, j] += target.T @ target
        dense[i, :, j] -= couplings[-1]
        dense[j, :, i] -= couplings[-1].T
    oblique = np.pad([0.6, 0.0, 0.8], (size - 3, 0))
    held = Held(np.array([0, 9]), np.array([np.eye(size), np.outer(oblique, oblique)]))
    equations = NormalEquations.of(graph, size)
    assert equations.factorise(dense[range(n), :, range(n)], np.array(couplings), held)

    constraints = np.zeros((2, size, n, size))
    constraints[[0, 1], :, held.nodes] = held.projectors
    free = null_space(constraints.reshape(2 * size, -1))
    right = rng.normal(size=(n, size))
    reduced = free.T @ dense.reshape(n * size, -1) @ free
    expected = free @ np.linalg.solve(reduced, free.T @ right.ravel())
    assert np.allclose(equations.solve(right).ravel(), expected, atol=1e-7)


def test_singular_matrix_is_damped_and_one_that_is_not_finite_is_refused():
    equations = NormalEquations.of(graph_of(np.array([[0, 1]])), 3)
    nothing_held = Held(np.empty(0, int), np.empty((0, 3, 3)))
    blocks = np.tile(np.eye(3), (2, 1, 1))
    assert equations.factorise(blocks, blocks[:1], nothing_held)
    solution = equations.solve(np.array([[-1.0, 0, 0], [1, 0, 0]]))
    assert np.allclose(solution[1] - solution[0], [1, 0, 0])
    assert not equations.factorise(blocks * np.nan, blocks[:1], nothing_held)
