"""The one rule for "is this edge odometry?".

1. An edge that the input marks is what its mark says.
2. An unmarked edge is odometry if it measures a rotation, joins consecutive ids, and closes no
   loop of odometry. This holds only in a graph that such edges chain.

Ids are consecutive if they differ only in the number that they end in, and no id lies between
them: `7` and `8`, `kf9` and `kf10`, or `7` and `9` without an `8`, for many systems drop keyframes.
The order in which nodes arrived plays no part.

`find_odometry` applies the rule to a whole graph, and `IdSequence` to a few edges of a growing one.
"""

from __future__ import annotations

import math
from bisect import bisect
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rcd_ros.graph.forest import spanning_forest
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Graph
from rcd_ros.graph.records import ODOMETRY, UNMARKED
from rcd_ros.graph.store import Store
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced, spans

# Ids chain a graph if they give this share of a spanning forest. More would refuse a drive that
# lost its tracking now and then; less would trust the ids of an unordered set of photographs.
CHAIN_SHARE = 0.9
# Where a node is joined to this share of all nodes, consecutive ids are joined by chance,
CROWDED_SHARE = 0.2
# unless the mean degree is at most this, as in any short drive.
CROWDED_DEGREE = 6
# A jump in the ids of this many median jumps is a new trip, and not a few dropped keyframes.
NEW_TRIP = 100
# A rotation of deviation over pi is a placeholder if its weight is under this share of the best.
# Without that share, weights that are all tiny, and only relative, would all be placeholders.
PLACEHOLDER_SHARE = 1e-3

_IDS_PER_SLICE = 2000
_IDS_ENTERED_PER_SLICE = 500
_INTEGER_SERIES = -1
_NO_NODE = -1


class Odometry(NamedTuple):
    """What the rule finds in a whole graph."""

    mask: Array  # (m,)
    jump_limit: float  # Consecutive ids are less than this apart. Zero if ids chain nothing.
    chain: Array  # (m,) the edges that would be odometry if ids chained the graph


def least_rotation_weight(weights: Array) -> float:
    """The weight below which one of these edges measures no rotation."""
    return min(math.pi**-2, PLACEHOLDER_SHARE * weights.max(initial=0.0))


def find_odometry(
    ids: Sequence[NodeId], graph: Graph, marks: Array, has_rotation: Array | None = None
) -> Sliced[Odometry]:
    """Apply the rule to all edges. `has_rotation`, (m,), follows from the weights unless given."""
    marked = marks == ODOMETRY
    if graph.nodes < 2:
        return Odometry(marked, 0.0, marked)
    if has_rotation is None:
        has_rotation = graph.weights >= least_rotation_weight(graph.weights)
    successor, jump_limit = yield from _successors(ids)
    sources, targets = graph.pairs.T
    consecutive = (successor[sources] == targets) | (successor[targets] == sources)
    guessed = np.flatnonzero((marks == UNMARKED) & consecutive & has_rotation)
    # Of two edges between the same neighbours one is a closure, so only the first counts.
    chain = spanning_forest(graph, marked & has_rotation, guessed)
    if _is_chained(graph.with_edges(has_rotation), int(chain.sum())):
        return Odometry(marked | chain, jump_limit, chain)
    return Odometry(marked, 0.0, chain)


def _is_chained(graph: Graph, chain_length: int) -> bool:
    """Whether a chain of so many edges spans most of the graph, and not by chance."""
    linked_nodes = np.count_nonzero(graph.links.degree)
    most_mean_degree = max(CROWDED_SHARE * linked_nodes, CROWDED_DEGREE)
    crowded = 2 * graph.edges > most_mean_degree * linked_nodes
    return not crowded and chain_length >= CHAIN_SHARE * (graph.nodes - graph.components)


def _series_and_number(node: NodeId, series_of_prefix: dict[str, int]) -> tuple[int, int]:
    """`kf12` is number 12 of the series `kf`. A new prefix is entered in `series_of_prefix`."""
    if isinstance(node, int):
        return _INTEGER_SERIES, node % 2**63
    prefix = node.rstrip("0123456789")
    series = series_of_prefix.setdefault(prefix, len(series_of_prefix))
    return series, int(node[len(prefix) :] or 0) % 2**63


def _successors(ids: Sequence[NodeId]) -> Sliced[tuple[Array, float]]:
    """For each id the place of the consecutive one after it, or _NO_NODE; and the jump limit."""
    series_of_prefix: dict[str, int] = {}
    keys = np.empty((len(ids), 2), np.int64)
    for first, last in spans(len(ids), _IDS_PER_SLICE):
        keys[first:last] = [_series_and_number(node, series_of_prefix) for node in ids[first:last]]
        yield
    series, numbers = keys.T
    order = np.lexsort((numbers, series))
    jumps = np.where(np.diff(series[order]) == 0, np.diff(numbers[order]), np.inf)
    middle = len(jumps) // 2
    jump_limit = NEW_TRIP * float(np.partition(jumps, middle)[middle])
    same_trip = jumps < jump_limit
    successor = np.full(len(ids), _NO_NODE)
    successor[order[:-1][same_trip]] = order[1:][same_trip]
    yield
    return successor, jump_limit


class IdSequence:
    """The ids of a growing store in order, so that the rule takes constant time for an edge.

    Each node is entered once. One that the store has lost stays in it, so make a new sequence
    now and then if `has_lost_nodes`.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._removed_nodes = store.next_age - store.nodes
        self._next_age = 0  # Nodes from this age on have not been fetched from the store.
        self._waiting: deque[tuple[NodeId, int]] = deque()  # Id and age: fetched, not entered.
        self._series_of_prefix: dict[str, int] = {}
        self._sorted: list[tuple[int, int, int]] = []  # Series, number and age.
        self._successor = np.empty(0, np.int64)  # By age: the age of the next id of its series,
        self._jump = np.empty(0)  # and how much higher that one's number is.

    @property
    def has_lost_nodes(self) -> bool:
        return self._store.next_age - self._store.nodes > self._removed_nodes

    def catch_up(self) -> bool:
        """Enter one slice of the store's new nodes. True if none is left."""
        if self._next_age < self._store.next_age:
            self._fetch_new_nodes()
        for _ in range(min(len(self._waiting), _IDS_ENTERED_PER_SLICE)):
            self._enter(*self._waiting.popleft())
        return not self._waiting

    def is_odometry(self, numbers: Array, has_rotation: Array, jump_limit: float) -> Array:
        """The rule for these edges of the store, once it has caught up.

        `jump_limit` is from a recent `find_odometry`, as only the whole graph shows whether ids
        chain it. The caller must see to it that an unmarked edge closes no loop of odometry.
        """
        store = self._store
        ages = store.index.age[store.ends_of(numbers)]
        leads = (self._successor[ages] == ages[:, ::-1]) & (self._jump[ages] < jump_limit)
        consecutive = leads[:, 0] | leads[:, 1]
        marks = store.marks[numbers]
        return (marks == ODOMETRY) | ((marks == UNMARKED) & consecutive & has_rotation)

    def _fetch_new_nodes(self) -> None:
        store = self._store
        rows = store.since(self._next_age)
        ids = [store.ids[row] for row in rows.tolist()]
        self._waiting.extend(zip(ids, store.index.age[rows].tolist(), strict=True))
        self._next_age = store.next_age
        if len(self._successor) < store.next_age:
            more = store.next_age  # It at least doubles the room.
            self._successor = np.concatenate([self._successor, np.full(more, _NO_NODE)])
            self._jump = np.concatenate([self._jump, np.zeros(more)])

    def _enter(self, node: NodeId, age: int) -> None:
        entry = (*_series_and_number(node, self._series_of_prefix), age)
        place = bisect(self._sorted, entry)
        if place > 0:
            self._link(self._sorted[place - 1], entry)
        if place < len(self._sorted):
            self._link(entry, self._sorted[place])
        self._sorted.insert(place, entry)

    def _link(self, lower: tuple[int, int, int], higher: tuple[int, int, int]) -> None:
        series, number, age = lower
        next_series, next_number, next_age = higher
        if series == next_series:
            self._successor[age] = next_age
            self._jump[age] = next_number - number
