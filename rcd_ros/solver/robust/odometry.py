"""Which edges to trust as odometry, and the tree that grows from them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rcd_ros.graph.arrays import Graph
from rcd_ros.graph.ids import NodeId
from rcd_ros.jit import Array, inlined, kernel

UNMARKED = -1
CHAIN_SHARE = 0.9  # Consecutive ids mean odometry if they link this share of the nodes,
MOST_CHAIN_DEGREE = 0.2  # unless a node is joined to this share of all, which makes it chance.


def serial(node: NodeId) -> tuple[str, int] | None:
    """An id as a prefix and the number that it ends in."""
    if isinstance(node, int):
        return "", node
    prefix = node.rstrip("0123456789")
    return (prefix, int(node[len(prefix) :])) if prefix != node else None


def consecutive(a: NodeId, b: NodeId) -> bool:
    """Whether two ids follow each other, as `7` and `8`, or `kf_9` and `kf_10`, do."""
    if isinstance(a, int) and isinstance(b, int):
        return abs(a - b) == 1
    first, second = serial(a), serial(b)
    return bool(first and second and first[0] == second[0] and abs(first[1] - second[1]) == 1)


def consecutive_pairs(ids: Sequence[NodeId], pairs: Array) -> Array:
    return np.array([consecutive(ids[i], ids[j]) for i, j in pairs.tolist()], bool)


def likely_odometry(graph: Graph, marks: Array, follows: Array) -> Array:
    """`marks` are 1, 0 or UNMARKED for each edge, and `follows` says if its ids are consecutive."""
    guessed = follows & (marks == UNMARKED)
    trusted = (marks == 1) | guessed
    linked = np.count_nonzero(graph.links.degree[: graph.nodes])
    chained = np.count_nonzero(spanning_forest(graph, np.flatnonzero(trusted)))
    trips = graph.components - (graph.nodes - linked)
    crowded = 2 * graph.edges > max(MOST_CHAIN_DEGREE * linked, 6) * linked
    if crowded or chained < CHAIN_SHARE * (linked - trips):
        return marks == 1
    # Of two edges between the same neighbours one is a closure, so trust only the first.
    first = np.concatenate([np.flatnonzero(marks == 1), np.flatnonzero(guessed)])
    return (marks == 1) | spanning_forest(graph, first)


@inlined
def _root(parent: Array, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _join(pairs: Array, parent: Array, joined: Array) -> None:
    for k in range(len(pairs)):
        a, b = _root(parent, pairs[k, 0]), _root(parent, pairs[k, 1])
        joined[k], parent[max(a, b)] = a != b, min(a, b)
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]


def join(count: int, pairs: Array) -> tuple[Array, Array]:
    """Each of `count` items' lowest linked item, and which `pairs` linked something new."""
    parent, joined = np.arange(count), np.empty(len(pairs), bool)
    _join(np.ascontiguousarray(pairs, np.int64), parent, joined)
    return parent, joined


def spanning_forest(graph: Graph, preferred: Array) -> Array:
    """A mask of those edges in `preferred` that close no loop with the ones before them."""
    chosen = np.zeros(graph.edges, bool)
    chosen[preferred[join(graph.nodes, graph.pairs[preferred])[1]]] = True
    return chosen
