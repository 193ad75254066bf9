"""Spanning forests, by union-find: which edges join something new, and which close a loop."""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array, inlined, kernel


@inlined
def _root(parent: Array, item: int) -> int:
    """The lowest item of `item`'s set. The path to it is halved on the way."""
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@kernel
def _join(pairs: Array, parent: Array, joined: Array) -> None:
    """Unite the sets of the (m, 2) `pairs` in turn, and leave each item's root in `parent`, (n,).

    `joined`, (m,), is set where the two items of a pair were in different sets until then.
    """
    for k in range(len(pairs)):
        a = _root(parent, pairs[k, 0])
        b = _root(parent, pairs[k, 1])
        joined[k] = a != b
        parent[max(a, b)] = min(a, b)
    for item in range(len(parent)):  # A parent is lower than its child, so one pass is enough.
        parent[item] = parent[parent[item]]


def join(count: int, pairs: Array) -> tuple[Array, Array]:
    """For each of `count` items the lowest one linked to it, and which `pairs` closed no loop."""
    lowest = np.arange(count)
    joined = np.empty(len(pairs), bool)
    _join(np.ascontiguousarray(pairs, np.int64), lowest, joined)
    return lowest, joined


def spanning_forest(graph: Graph, first: Array, then: Array | None = None) -> Array:
    """A mask of the edges that close no loop, by Kruskal's algorithm.

    It tries the edges of the mask `first`, and `then` these edge indices in their order.
    """
    order = np.flatnonzero(first)
    if then is not None:
        order = np.concatenate([order, then])
    _, joined = join(graph.nodes, graph.pairs[order])
    chosen = np.zeros(graph.edges, bool)
    chosen[order[joined]] = True
    return chosen


def order_along(forest: Graph) -> Array:
    """Each node's place when the trees are laid end to end, each walked from one of its leaves."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import depth_first_order

    leaves = np.flatnonzero(forest.links.degree <= 1)
    _, first_of_tree = np.unique(forest.anchor[leaves], return_index=True)
    starts = leaves[first_of_tree]
    between_trees = np.column_stack([starts[:-1], starts[1:]])
    pairs = np.vstack([forest.pairs, between_trees])
    adjacency = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (forest.nodes, forest.nodes))
    walk = depth_first_order(
        adjacency.tocsr(), starts[0], directed=False, return_predecessors=False
    )
    return np.argsort(walk, kind="stable")
