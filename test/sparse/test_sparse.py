"""The symbolic analysis and the block factor, against dense arithmetic."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rotations import connection_matrix, random_graph
from scipy.linalg import block_diag

from rcd_ros import simulate
from rcd_ros.graph.network import Graph
from rcd_ros.runtime.slices import finish, spans
from rcd_ros.sparse import memory, pattern
from rcd_ros.sparse.blocks import DELETED, BlockFactor, rounding_margin
from rcd_ros.sparse.dissection import dissection_order
from rcd_ros.sparse.pattern import analyse


@pytest.mark.parametrize("span", [7, 1000])
def test_pattern_is_that_of_dense_elimination(monkeypatch, span):
    monkeypatch.setattr(spans, "__defaults__", (span,))
    monkeypatch.setattr(memory, "SPAN", span)
    nodes, hubs = 200, (3, 150)
    pairs = random_graph(nodes, 500, 0.0, seed=0)[0]
    pairs = np.vstack([pairs, [(hub, k) for hub in hubs for k in range(nodes) if k != hub]])
    found = finish(analyse(Graph(nodes, pairs, np.zeros((len(pairs), 4)), np.ones(len(pairs)))))
    assert sorted(found.order) == list(range(nodes)) and set(found.order[-2:]) == set(hubs)
    joined = np.zeros((nodes, nodes), bool)
    joined[tuple(found.position[pairs].T)] = True
    joined |= joined.T
    for k in range(nodes):
        below = k + 1 + np.flatnonzero(joined[k, k + 1 :])
        assert np.array_equal(found.rows[found.start[k] : found.start[k + 1]], below)
        joined[np.ix_(below, below)] = True


def test_a_mesh_gets_the_better_of_two_orderings(monkeypatch):
    mesh = simulate.lattice(16, 0.0)
    graph = Graph(16**3, mesh.pairs, mesh.quaternions_xyzw, np.ones(len(mesh.pairs)))
    both = finish(analyse(graph))
    monkeypatch.setattr(pattern, "MESH_FILL", np.inf)
    assert both.work < 0.7 * finish(analyse(graph)).work


@given(st.integers(0, 10**6), st.integers(2, 200), st.integers(0, 400), st.floats(0.1, 1.0))
def test_dissection_orders_any_graph_without_its_newer_part(seed, nodes, extra, share):
    pairs = np.random.default_rng(seed).permutation(random_graph(nodes, extra, 0.0, seed)[0])
    old = pairs[: int(share * len(pairs))]
    graph, grown = (
        Graph(size, p, np.zeros((len(p), 4)), np.ones(len(p)))
        for size, p in ((nodes, old), (nodes + 1, np.vstack([pairs, [(0, nodes)]])))
    )
    order = finish(dissection_order(graph, nodes, len(old)))
    assert sorted(order) == list(range(nodes))
    assert np.array_equal(order, finish(dissection_order(grown, nodes, len(old))))


def block_system(pairs, seed):
    """A factor, and as a dense matrix what it has off the diagonal."""
    rng = np.random.default_rng(seed)
    errors, weights = rng.normal(size=(len(pairs), 4)), rng.uniform(0.2, 5.0, len(pairs))
    errors /= np.linalg.norm(errors, axis=1, keepdims=True)
    graph = Graph(pairs.max() + 1, pairs, errors, weights)
    factor = BlockFactor(graph, finish(analyse(graph)), errors, first_gravity_edge=len(pairs))
    return factor, -connection_matrix(pairs, errors, weights)


SHAPES = {
    "thin": random_graph(60, 10, 0.0, seed=1)[0],
    "filled": random_graph(250, 900, 0.0, seed=1)[0],
    "band": simulate.slam_graph(200, 0.3, 0.0).pairs,
    "mesh": simulate.lattice(6, 0.0).pairs,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_block_factor_solves_without_the_deleted_rows(shape):
    factor, dense = block_system(SHAPES[shape], seed=0)
    rng, nodes = np.random.default_rng(0), len(dense) // 3
    roots = rng.normal(size=(nodes, 3, 3))
    diagonal = roots @ roots.transpose(0, 2, 1) - np.linalg.eigvalsh(dense)[0] * np.eye(3)
    dense += block_diag(*diagonal)
    kept, right = rng.random(3 * nodes) < 0.9, rng.normal(size=(3 * nodes, 4))
    for row in np.flatnonzero(~kept):
        diagonal[row // 3, row % 3, row % 3] = DELETED
    expected = np.zeros_like(right)
    expected[kept] = np.linalg.solve(dense[np.ix_(kept, kept)], right[kept])
    assert finish(factor.compute(diagonal))
    assert np.allclose(factor.solve(right.reshape(-1, 3, 4)).reshape(-1, 4), expected, atol=1e-10)
    assert factor.energies(right.reshape(-1, 3, 4)).sum() == pytest.approx((right * expected).sum())


@pytest.mark.parametrize("shape", SHAPES)
def test_block_factor_tells_definite_from_indefinite_within_its_margin(shape):
    factor, dense = block_system(SHAPES[shape], seed=1)
    singular = -np.linalg.eigvalsh(dense)[0]
    margin = rounding_margin(factor.graph, factor.pattern)[:, None, None]
    assert finish(factor.compute(singular * (1 + margin) * np.eye(3)))
    assert not finish(factor.compute(singular * (1 - margin) * np.eye(3)))


def test_an_indefinite_component_spoils_no_other():
    pairs = SHAPES["mesh"]
    nodes = pairs.max() + 1
    factor, _ = block_system(np.vstack([pairs, pairs + nodes, pairs + 2 * nodes]), seed=2)
    diagonal = np.repeat([40.0, 4.0, 40.0], nodes)[:, None, None] * np.eye(3)
    finish(factor.compute(diagonal, persist=True))
    sums = factor.energies(diagonal).reshape(3, nodes).sum(axis=1)
    assert np.isfinite(sums).tolist() == [True, False, True]
