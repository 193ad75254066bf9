"""The symbolic analysis and the block factor, against dense arithmetic."""

import numpy as np
import pytest
from rotations import random_graph

from rcd_ros.graph.arrays import Graph
from rcd_ros.slices import finish
from rcd_ros.solver.sparse import memory
from rcd_ros.solver.sparse.pattern import analyse


@pytest.mark.parametrize("span", [7, memory.SPAN])
def test_pattern_is_that_of_dense_elimination(monkeypatch, span):
    monkeypatch.setattr(memory, "SPAN", span)
    nodes, hubs = 200, (3, 150)
    pairs = random_graph(nodes, 500, 0.0, seed=0)[0]
    pairs = np.vstack([pairs, [(hub, k) for hub in hubs for k in range(nodes) if k != hub]])
    pattern = finish(analyse(Graph(nodes, pairs, np.zeros((len(pairs), 4)), np.ones(len(pairs)))))
    assert sorted(pattern.order) == list(range(nodes)) and set(pattern.order[-2:]) == set(hubs)
    joined = np.zeros((nodes, nodes), bool)
    joined[tuple(pattern.position[pairs].T)] = True
    joined |= joined.T
    for k in range(nodes):
        below = k + 1 + np.flatnonzero(joined[k, k + 1 :])
        assert np.array_equal(pattern.rows[pattern.start[k] : pattern.start[k + 1]], below)
        joined[np.ix_(below, below)] = True
