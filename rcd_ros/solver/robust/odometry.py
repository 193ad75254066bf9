"""Which edges to trust as odometry, and the trips that they make."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Graph
from rcd_ros.graph.records import ODOMETRY, UNMARKED
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.runtime.slices import Sliced, spans

CHAIN_SHARE = 0.9  # Consecutive ids mean odometry if they link this share of the nodes,
MOST_CHAIN_DEGREE = 0.2  # unless a node is joined to this share of all, which makes it chance.
NEW_TRIP = 100  # A gap between ids of this many median gaps.
IDS_PER_SLICE = 2000


def _serial(node: NodeId, prefixes: dict[str, int]) -> tuple[int, int]:
    """The number that an id ends in, and the place of the rest among `prefixes`."""
    if isinstance(node, int):
        return node % 2**63, -1
    prefix = node.rstrip("0123456789")
    return int(node[len(prefix) :] or 0) % 2**63, prefixes.setdefault(prefix, len(prefixes))


def _consecutive(ids: Sequence[NodeId], pairs: Array) -> Sliced[Array]:
    """Whether each pair's ids follow each other, as `7` and `8`, or `kf9` and `kf10`, do.

    So do `7` and `9` where there is no `8`, for many systems drop keyframes.
    """
    prefixes: dict[str, int] = {}
    serials = np.empty((len(ids), 2), np.int64)
    for first, last in spans(len(ids), IDS_PER_SLICE):
        serials[first:last] = [_serial(node, prefixes) for node in ids[first:last]]
        yield
    order = np.lexsort(serials.T)
    gaps, other_prefix = np.diff(serials[order], axis=0).T
    gaps = np.where(other_prefix, np.inf, gaps)
    near = gaps < NEW_TRIP * np.partition(gaps, len(gaps) // 2)[len(gaps) // 2]
    following = np.full(len(ids), -1)
    following[order[:-1][near]] = order[1:][near]
    yield
    return (following[pairs] == pairs[:, ::-1]).any(axis=1)


def likely_odometry(snapshot: Snapshot, usable: Array) -> Sliced[Array]:
    """The marked edges, and those of consecutive ids if they chain the graph of `usable` edges."""
    marked, graph = snapshot.marks == ODOMETRY, snapshot.graph.with_edges(usable)
    guessed = (snapshot.marks == UNMARKED) & (yield from _consecutive(snapshot.ids, snapshot.pairs))
    # Of two edges between the same neighbours one is a closure, so trust only the first.
    chain = spanning_forest(snapshot.graph, marked & usable, np.flatnonzero(guessed & usable))
    linked = np.count_nonzero(graph.links.degree)
    crowded = 2 * graph.edges > max(MOST_CHAIN_DEGREE * linked, 6) * linked
    chained = chain.sum() >= CHAIN_SHARE * (graph.nodes - graph.components)
    return marked | chain if chained and not crowded else marked


def order_along(trips: Graph) -> Array:
    """Each node's place when the `trips`, which have no loop, are laid end to end."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import depth_first_order

    ends = np.flatnonzero(trips.links.degree <= 1)
    starts = ends[np.unique(trips.anchor[ends], return_index=True)[1]]
    pairs = np.vstack([trips.pairs, np.column_stack([starts[:-1], starts[1:]])])
    matrix = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (trips.nodes,) * 2).tocsr()
    return np.argsort(depth_first_order(matrix, starts[0], False, False), kind="stable")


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


def spanning_forest(graph: Graph, first: Array, then: Array | None = None) -> Array:
    """A mask of those that close no loop: of the mask `first`, and `then` of these, in order."""
    order = np.flatnonzero(first) if then is None else np.r_[np.flatnonzero(first), then]
    chosen = np.zeros(graph.edges, bool)
    chosen[order[join(graph.nodes, graph.pairs[order])[1]]] = True
    return chosen
