"""The one copy of the graph: nodes, edges and their ids, in columns.

Four kinds of integer name things here:

    row         where a node or an edge stands in its arrays. It changes, so that they have no gaps.
    age         of a node: how many came before it. It never changes, and is never used again.
    number      of an edge: what callers know it by. A later edge may get it once it is removed.
    arrival     of an edge: as a node's age.

A prior is held as an edge from its node to itself that is never kept. So it has a number, and is
found as a repeat and removed, just as edges are. edge_index.py has the kernels and the layout.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from rcd_ros.geometry.quaternions import IDENTITY, Quaternion
from rcd_ros.graph import edge_index as kernels
from rcd_ros.graph.allocation import capacity_for, column, grown, with_grown
from rcd_ros.graph.edge_index import ARRIVALS, COUNTERS, NONE, NUMBERS, ROWS, EdgeIndex
from rcd_ros.graph.edge_insertion import insert_many
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Index, Links, Network
from rcd_ros.graph.pose_priors import PosePriorsByNode
from rcd_ros.graph.priors import (
    NO_PRIOR_INFORMATION,
    PRIOR_INFORMATION_WIDTH,
    TILT,
    Priors,
    add_prior_information,
)
from rcd_ros.graph.records import GRAVITY, INFORMATION_WIDTH, ORIENTATION, Edges, Poses
from rcd_ros.runtime.jit import Array

# The store's own columns, which grow together. Those in `links` and `index` come on top.
_BY_NODE = (
    "given",
    "given_positions",
    "posed",
    "fixed",
    "stamps",
    "positions",
    "sent",
    "prior_information",
)
_BY_NUMBER = ("translations", "marks", "planar", "information")

# Up to so many nodes, a loop in Python is quicker than numpy's operations on arrays.
FEW = 3
# Once a removal leaves less than this share of the weight that it took, `total_weight` is mostly
# rounding error, and is summed afresh in O(m). A higher share keeps more digits, and takes longer.
_LEAST_REMAINING_SHARE = 1e-6
# `repack` gives the adjacency lists 16 places an edge, of which 4 at most are then taken.
# More would make it rarer, and leave more memory behind in between.
_PLACES_PER_EDGE = 16
_SPARE_EDGES = 128  # So that a small graph does not repack all the time.


class Store(Network):
    """As a `Network` it is the graph of the *kept* edges. An edge is not kept until it has
    been through `edge_index.keep`, whose caller then adds it to `edges` and `total_weight`.

    A node's row changes when another node is removed. Callers check their input and the limits.
    """

    def __init__(self) -> None:
        size = capacity_for(0)
        self.nodes = 0
        self.edges = 0  # The kept ones.
        self.prior_count = 0
        self.total_weight = 0.0
        self.next_age = 0
        self.rows: dict[NodeId, int] = {}  # Oldest first.
        self.pose_priors = PosePriorsByNode()  # Only whole poses are solved with these.

        # By a node's row.
        self.ids: list[NodeId] = []
        self.given = column(size, 4)  # The input's orientation, or the identity.
        self.given_positions = column(size, 3)
        self.posed = column(size, dtype=bool)  # Whether the input gave those two.
        self.fixed = column(size, dtype=bool)  # Whether `FIX` holds the node at them.
        self.stamps = column(size)  # Zero where the input gave none.
        self.positions = column(size, 3)  # The estimate's, where it has any.
        self.sent = column(size, 7)  # The pose that a consumer of changes was last told.
        self.prior_information = NO_PRIOR_INFORMATION  # It gets its rows with the first prior.

        # By an edge's number.
        self.translations = column(size, 4)  # With their weight last, which is zero for none.
        self.marks = column(size, dtype=np.int8)
        self.planar = column(size, dtype=bool)
        self.information = column(size, INFORMATION_WIDTH)

        self.links = _empty_links(size)
        self.index = _empty_index(size)
        self.counts = self.index.counts.data  # A memoryview gives plain integers, and quickly.

    def __len__(self) -> int:
        """All edges, kept or not, and the priors."""
        return self.counts[ROWS]

    def add_node(self, node: NodeId, given: Quaternion | Array = IDENTITY) -> int:
        """Append a node that is not here yet, and return its row."""
        row = self.nodes
        if row == len(self.given):
            self.grow(row + 1, 0)
        self.rows[node] = row
        self.ids.append(node)
        self.given[row] = given
        self.index.age[row] = self.next_age
        self.nodes += 1
        self.next_age += 1
        return row

    def add_nodes(self, nodes: Sequence[NodeId]) -> None:
        """`add_node` for many, each at the identity."""
        if len(nodes) <= FEW:
            for node in nodes:
                self.add_node(node)
            return
        first, last = self.nodes, self.nodes + len(nodes)
        self.grow(last, 0)
        self.rows.update(zip(nodes, range(first, last), strict=True))
        self.ids += nodes
        self.given[first:last] = IDENTITY
        self.index.age[first:last] = np.arange(self.next_age, self.next_age + len(nodes))
        self.nodes = last
        self.next_age += len(nodes)

    def remove_node(self, node: NodeId) -> None:
        """It must have no edges. The last node takes its row."""
        row = self.rows.pop(node)
        self.pose_priors.remove_node(node)
        moved = self.ids.pop()
        self.nodes -= 1
        last = self.nodes
        if row != last:
            self.ids[row] = moved
            self.rows[moved] = row
            self.links.ends[self._halves_at(last)] = row
        links, index = self.links, self.index
        adjacency = links.start, links.degree, index.age, index.valence, index.room
        for values in (*adjacency, *self._node_columns().values()):
            values[row] = values[last]
            values[last] = 0

    def add_edges(self, edges: Edges) -> tuple[Array, Array]:
        """Each edge's number, and whether it is new. Their nodes must be here already."""
        self.grow(0, self.counts[ROWS] + len(edges.pairs))
        return self._look_up(edges, write=True)

    def add_priors(self, priors: Priors) -> tuple[Array, Array]:
        """As `add_edges`. They count in the cost once `sum_priors` has taken them."""
        numbers, is_new = self.add_edges(Edges.of_priors(priors))
        self.prior_count += int(is_new.sum())
        return numbers, is_new

    def sum_priors(self, node: int, numbers: Sequence[int], afresh: bool = False) -> None:
        """Add these priors at one node to its prior information, or make them all of it."""
        if not len(self.prior_information):
            self.prior_information = column(len(self.given), PRIOR_INFORMATION_WIDTH)
        before = float(self.prior_information[node, TILT])
        if afresh:
            self.prior_information[node] = 0.0
        add_prior_information(self.prior_information, *self.priors(numbers))
        self._add_weight(float(self.prior_information[node, TILT]) - before)

    def is_prior(self, number: int) -> bool:
        return bool(self.marks[number] >= GRAVITY)

    def priors(self, numbers: Array | Sequence[int] | None = None) -> Priors:
        """A copy of these priors, or of all, with rows for their nodes."""
        numbers = self.numbers(priors=True) if numbers is None else numbers
        rows = self.index.row[numbers]
        return Priors(
            nodes=self.ends_of(numbers)[:, 0].astype(np.int64),
            targets=self.links.measured[rows],
            weights=self.links.weights[rows],
            whole=self.marks[numbers] == ORIENTATION,
        )

    def find(self, edges: Edges) -> Array:
        """For each edge the number of the one that it repeats, or NONE."""
        return self._look_up(edges, write=False)[0]

    def holds(self, number: int) -> bool:
        """Whether there is an edge or a prior with this number."""
        return 0 <= number < self.counts[NUMBERS] and self.index.row[number] != NONE

    def is_kept(self, number: int) -> bool:
        return bool(self.index.row[number] < self.edges)

    def leave_out(self, number: int) -> None:
        """Stop keeping an edge. The last kept one takes its row."""
        row = int(self.index.row[number])
        weight = float(self.links.weights[row])
        self.edges -= 1
        kernels.leave_out(self.links, self.index, row, self.edges)
        self._add_weight(-weight)

    def remove_edge(self, number: int) -> None:
        """Or a prior, which must have left its node's prior information already."""
        if self.is_kept(number):
            self.leave_out(number)
        if self.is_prior(number):
            self.prior_count -= 1
        kernels.delete(self.links, self.index, number)
        for values in (self.translations, self.information):
            if values[number].any():  # Writing would cost the page.
                values[number] = 0.0

    def left_out(self) -> Array:
        """The numbers of the edges that are not kept."""
        if len(self) == self.edges + self.prior_count:
            return np.empty(0, np.int32)
        numbers = self.index.number[self.edges : len(self)]
        return np.sort(numbers[self.marks[numbers] < GRAVITY])

    def at(self, node: int) -> list[int]:
        """The numbers of the edges and priors at a node's row."""
        return self._numbers_of(self._halves_at(node))

    def between(self, i: int, j: int) -> list[int]:
        """The numbers of the edges between two rows, in either direction, or of one's priors."""
        if self.index.valence[i] > self.index.valence[j]:
            i, j = j, i  # Search the shorter list.
        halves = self._halves_at(i)
        return self._numbers_of(halves[self.links.ends[halves ^ 1] == j])

    def ends_of(self, numbers: Array | Sequence[int]) -> Array:
        """The (k, 2) rows of these edges' nodes."""
        return self.links.ends.reshape(-1, 2).take(self.index.row[numbers], axis=0)

    def by_age(self) -> Array | slice:
        """The rows of the nodes, oldest first."""
        if self.next_age == self.nodes:  # None was ever removed.
            return slice(self.nodes)
        return np.argsort(self.index.age[: self.nodes], kind="stable")

    def since(self, age: int) -> Array:
        """The rows of the nodes from this age on, oldest first."""
        most = self.next_age - age  # Fewer, if some of them have been removed.
        youngest = np.fromiter(islice(reversed(self.rows.values()), most), np.int64)[::-1]
        return youngest[self.index.age[youngest] >= age]

    def numbers(self, priors: bool = False) -> Array:
        """The numbers of all edges, or of all priors, ascending."""
        count = self.counts[NUMBERS]
        in_use = self.index.row[:count] != NONE
        is_prior = self.marks[:count] >= GRAVITY
        return np.flatnonzero(in_use & (is_prior == priors))

    def by_arrival(self, priors: bool = False) -> Array:
        """The same `numbers`, oldest first."""
        numbers = self.numbers(priors)
        if self.counts[ARRIVALS] == len(self):  # None was ever removed.
            return numbers
        return numbers[np.argsort(self.index.arrival[numbers], kind="stable")]

    def copy_edges(self, numbers: Array | Sequence[int]) -> Edges:
        """A copy of these edges."""
        rows = self.index.row[numbers]
        node_rows, pairs = np.unique(self.ends_of(numbers), return_inverse=True)
        return Edges.from_columns(
            ids=[self.ids[row] for row in node_rows.tolist()],
            pairs=pairs.reshape(-1, 2),
            translations=self.translations[numbers, :3],
            quaternions_xyzw=self.links.measured[rows],
            information=self.information[numbers],
            weights=self.links.weights[rows],
            translation_weights=self.translations[numbers, 3],
            marks=self.marks[numbers],
            planar=self.planar[numbers],
        )

    def poses(self) -> Poses:
        """A copy of the poses that the input gave, oldest first."""
        rows = np.arange(self.nodes)[self.by_age()]
        rows = rows[self.posed[rows]]
        values = np.hstack([self.given_positions[rows], self.given[rows]])
        return Poses([self.ids[row] for row in rows.tolist()], values)

    def grow(self, nodes: int, edges: int) -> None:
        """Make room for so many. If that takes longer arrays, `links` and `index` are replaced."""
        if nodes > len(self.given):
            self._grow_nodes(capacity_for(nodes))
        if edges > len(self.marks):
            self._grow_edges(capacity_for(edges))

    def repack(self) -> None:
        """Make room in the adjacency lists, by moving them to a new array."""
        halves = column(_PLACES_PER_EDGE * (len(self) + _SPARE_EDGES), dtype=Index)
        kernels.repack(self.links, self.index, self.nodes, halves)
        self.links = self.links._replace(halves=halves)

    def _node_columns(self) -> dict[str, Array]:
        """By name, without `prior_information` while that has no rows."""
        return {name: getattr(self, name) for name in _BY_NODE if len(getattr(self, name))}

    def _grow_nodes(self, size: int) -> None:
        self.links = with_grown(self.links, size, "start", "degree")
        self.index = with_grown(self.index, size, "age", "valence", "room")
        self._grow_columns(self._node_columns(), size)

    def _grow_edges(self, size: int) -> None:
        links = with_grown(self.links, size, "measured", "weights")
        self.links = with_grown(links, 2 * size, "ends")
        index = with_grown(self.index, size, "number", "row", "arrival", "digest", "chain")
        index = with_grown(index, 2 * size, "place")
        self.index = index._replace(bucket=column(size, dtype=np.int32))
        kernels.rehash(self.links, self.index)
        self._grow_columns(_BY_NUMBER, size)

    def _grow_columns(self, names: Iterable[str], size: int) -> None:
        """All of them, or none if memory runs out."""
        longer = {name: grown(getattr(self, name), size) for name in names}
        for name, values in longer.items():
            setattr(self, name, values)

    def _add_weight(self, change: float) -> None:
        self.total_weight += change
        removed = -change
        if self.total_weight < _LEAST_REMAINING_SHARE * removed:
            prior_weight = self.prior_information[: self.nodes, TILT].sum()
            self.total_weight = float(self.weights.sum() + prior_weight)

    def _halves_at(self, node: int) -> Array:
        """The half-edges at a node's row, kept or not."""
        start = self.links.start[node]
        return self.links.halves[start : start + self.index.valence[node]]

    def _numbers_of(self, halves: Array) -> list[int]:
        """The numbers of their edges, ascending. A prior has both halves at one node."""
        return sorted(set(self.index.number[halves >> 1].tolist()))

    def _look_up(self, edges: Edges, write: bool) -> tuple[Array, Array]:
        """Each edge's number, and whether it is new. Unless `write`, an unknown edge gets NONE."""
        rows = self.rows
        node_rows = np.array([rows.get(node, NONE) for node in edges.ids], np.int64)
        pairs = np.ascontiguousarray(edges.pairs, np.int64)
        values = np.ascontiguousarray(edges.values, float)
        information = np.ascontiguousarray(edges.information, float)
        columns = self.translations, self.marks, self.planar, self.information
        count = len(pairs)
        numbers, is_new = np.empty(count, np.int64), np.empty(count, bool)
        done = 0
        while True:
            done = insert_many(
                self.links, self.index, columns, node_rows, pairs, values, information,
                numbers, is_new, done, write,
            )  # fmt: skip
            if done == count:
                return numbers, is_new
            self.repack()


def _empty_links(size: int) -> Links:
    """With room for `size` nodes and as many edges."""
    return Links(
        ends=column(2 * size, dtype=Index),
        measured=column(size, 4),
        weights=column(size),
        start=column(size, dtype=Index),
        degree=column(size, dtype=Index),
        halves=column(4 * size, dtype=Index),
    )


def _empty_index(size: int) -> EdgeIndex:
    return EdgeIndex(
        counts=column(COUNTERS, dtype=np.int64),
        age=column(size, dtype=np.int64),
        valence=column(size, dtype=Index),
        room=column(size, dtype=Index),
        place=column(2 * size, dtype=Index),
        number=column(size, dtype=np.int32),
        row=column(size, dtype=np.int32),
        arrival=column(size, dtype=np.int64),
        digest=column(size, dtype=np.int64),
        bucket=column(size, dtype=np.int32),
        chain=column(size, dtype=np.int32),
    )
