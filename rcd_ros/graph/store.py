"""The one copy of the graph: nodes, edges and their ids, in columns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from rcd_ros.geometry.quaternions import IDENTITY, Quaternion
from rcd_ros.graph import edge_index as kernels
from rcd_ros.graph.allocation import capacity_for, column, grown, with_grown
from rcd_ros.graph.edge_index import ARRIVALS, NONE, NUMBERS, ROWS, EdgeIndex
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Index, Links, Network
from rcd_ros.graph.priors import (
    NO_PRIOR_INFORMATION,
    PRIOR_INFORMATION_WIDTH,
    TILT,
    Priors,
    add_prior_information,
)
from rcd_ros.graph.records import GRAVITY, ORIENTATION, Edges, Poses
from rcd_ros.runtime.jit import Array

_BY_NODE = ("given", "given_positions", "posed", "stamps", "positions", "sent", "prior_information")
_BY_NUMBER = ("translations", "marks", "planar", "information")


class Store(Network):
    """As a `Network` it is the graph of the *kept* edges. An edge is not kept until `keep`.

    A node's row changes when another node is removed. Callers check their input and the limits.
    """

    def __init__(self) -> None:
        size = capacity_for(0)
        self.nodes = self.edges = 0
        self.total_weight = 0.0
        self.rows: dict[NodeId, int] = {}  # Oldest first.
        self.ids: list[NodeId] = []  # By row.
        self.given, self.given_positions = column(size, 4), column(size, 3)
        self.posed = column(size, dtype=bool)
        self.stamps = column(size)  # Zero where the input gave none.
        self.positions = column(size, 3)  # The estimate's, where it has any,
        self.sent = column(size, 7)  # and the pose that a consumer of changes has.
        self.prior_information, self.prior_count = NO_PRIOR_INFORMATION, 0
        self.translations = column(size, 4)  # With their weight, which is zero for none.
        self.marks, self.planar = column(size, dtype=np.int8), column(size, dtype=bool)
        self.information = column(size, 21)
        self.links = Links(
            column(2 * size, dtype=Index), column(size, 4), column(size),
            column(size, dtype=Index), column(size, dtype=Index), column(4 * size, dtype=Index),
        )  # fmt: skip
        self.index = EdgeIndex(
            counts=column(5, dtype=np.int64),
            place=column(2 * size, dtype=Index),
            **{name: column(size, dtype=np.int64) for name in ("age", "arrival", "digest")},
            **{name: column(size, dtype=Index) for name in ("valence", "room")},
            **{name: column(size, dtype=np.int32) for name in ("number", "row", "bucket", "chain")},
        )
        self.next_age = 0
        self.counts = self.index.counts.data  # It gives plain integers, and quickly.

    def __len__(self) -> int:
        """All edges, kept or not, and the priors."""
        return self.counts[ROWS]

    def add_node(self, node: NodeId, given: Quaternion | Array = IDENTITY) -> int:
        row = self.rows[node] = self.nodes
        if row == len(self.given):
            self.grow(row + 1, 0)
        self.ids.append(node)
        self.given[row], self.index.age[row] = given, self.next_age
        self.nodes += 1
        self.next_age += 1
        return row

    def add_nodes(self, nodes: Sequence[NodeId]) -> None:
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
        row, moved = self.rows.pop(node), self.ids.pop()
        last = self.nodes = self.nodes - 1
        if row != last:
            self.ids[row], self.rows[moved] = moved, row
            self.links.ends[self._halves_at(last)] = row
        links, index = self.links, self.index
        columns = [links.start, links.degree, index.age, index.valence, index.room]
        for values in filter(len, columns + [getattr(self, name) for name in _BY_NODE]):
            values[row] = values[last]
            values[last] = 0

    def add_edges(self, edges: Edges) -> tuple[Array, Array]:
        """Each edge's number, and whether it is new. Their nodes must be here already."""
        self.grow(0, len(self) + len(edges))
        numbers, fresh = self._look_up(edges, write=True)
        new, chosen = numbers[fresh], slice(None) if fresh.all() else fresh
        self.translations[new, :3] = edges.translations[chosen]
        self.translations[new, 3] = edges.translation_weights[chosen]
        self.marks[new], self.planar[new] = edges.marks[chosen], edges.planar[chosen]
        if edges.information.any():
            self.information[new] = edges.information[chosen]
        return numbers, fresh

    def add_priors(self, priors: Priors) -> tuple[Array, Array]:
        """As `add_edges`. They count in the cost once `sum_priors` has taken them."""
        numbers, fresh = self.add_edges(Edges.of_priors(priors))
        self.prior_count += int(fresh.sum())
        return numbers, fresh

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
        rows, nodes = self.index.row[numbers], self.ends_of(numbers)[:, 0].astype(np.int64)
        values = self.links.measured[rows], self.links.weights[rows]
        return Priors(nodes, *values, self.marks[numbers] == ORIENTATION)

    def find(self, edges: Edges) -> Array:
        """For each edge the number of the one that it repeats, or NONE."""
        return self._look_up(edges, write=False)[0]

    def holds(self, number: int) -> bool:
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
        if self.is_kept(number):
            self.leave_out(number)
        self.prior_count -= self.is_prior(number)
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
        return sorted(set(self.index.number[self._halves_at(node) >> 1].tolist()))

    def between(self, i: int, j: int) -> list[int]:
        """The numbers of the edges between two rows, in either direction, or of one's priors."""
        if self.index.valence[i] > self.index.valence[j]:
            i, j = j, i
        halves = self._halves_at(i)
        return sorted({*self.index.number[halves[self.links.ends[halves ^ 1] == j] >> 1].tolist()})

    def ends_of(self, numbers: Array | Sequence[int]) -> Array:
        """The (k, 2) rows of these edges' nodes."""
        return self.links.ends.reshape(-1, 2).take(self.index.row[numbers], axis=0)

    def by_age(self) -> Array | slice:
        """The rows of the nodes, oldest first."""
        if self.next_age == self.nodes:
            return slice(self.nodes)
        return np.argsort(self.index.age[: self.nodes], kind="stable")

    def since(self, age: int) -> Array:
        """The rows of the nodes from this age on, oldest first."""
        rows = np.fromiter(islice(reversed(self.rows.values()), self.next_age - age), np.int64)
        return rows[::-1][self.index.age[rows[::-1]] >= age]

    def numbers(self, priors: bool = False) -> Array:
        """Those of the edges, or of the priors, ascending."""
        given = slice(self.counts[NUMBERS])
        chosen = (self.marks[given] >= GRAVITY) == priors
        return np.flatnonzero(chosen & (self.index.row[given] != NONE))

    def by_arrival(self, priors: bool = False) -> Array:
        """The same, oldest first."""
        numbers = self.numbers(priors)
        if self.counts[ARRIVALS] == len(self):
            return numbers
        return numbers[np.argsort(self.index.arrival[numbers], kind="stable")]

    def table(self, numbers: Array | Sequence[int]) -> Edges:
        """A copy of these edges."""
        rows, ends = self.index.row[numbers], self.ends_of(numbers)
        named, pairs = np.unique(ends, return_inverse=True)
        return Edges.from_columns(
            [self.ids[row] for row in named.tolist()], pairs.reshape(-1, 2),
            self.translations[numbers, :3], self.links.measured[rows], self.information[numbers],
            self.links.weights[rows], self.translations[numbers, 3],
            self.marks[numbers], self.planar[numbers],
        )  # fmt: skip

    def poses(self) -> Poses:
        """A copy of the poses that the input gave, oldest first."""
        rows = np.arange(self.nodes)[self.by_age()]
        rows = rows[self.posed[rows]]
        values = np.hstack([self.given_positions[rows], self.given[rows]])
        return Poses([self.ids[row] for row in rows.tolist()], values)

    def grow(self, nodes: int, edges: int) -> None:
        """Make room for so many."""
        if nodes > len(self.given):
            size = capacity_for(nodes)
            self.links = with_grown(self.links, size, "start", "degree")
            self.index = with_grown(self.index, size, "age", "valence", "room")
            held = [name for name in _BY_NODE if len(getattr(self, name))]
            vars(self).update({name: grown(getattr(self, name), size) for name in held})
        if edges > len(self.marks):
            size = capacity_for(edges)
            links = with_grown(self.links, size, "measured", "weights")
            self.links = with_grown(links, 2 * size, "ends")
            index = with_grown(self.index, size, "number", "row", "arrival", "digest", "chain")
            index = with_grown(index, 2 * size, "place")
            self.index = index._replace(bucket=column(size, dtype=np.int32))
            kernels.rehash(self.links, self.index)
            vars(self).update({name: grown(getattr(self, name), size) for name in _BY_NUMBER})

    def repack(self) -> None:
        halves = column(16 * (len(self) + 128), dtype=Index)
        kernels.repack(self.links, self.index, self.nodes, halves)
        self.links = self.links._replace(halves=halves)

    def _add_weight(self, weight: float) -> None:
        self.total_weight += weight
        if self.total_weight < -1e-6 * weight:  # What is left of the sum is mostly rounding.
            self.total_weight = float(
                self.weights.sum() + self.prior_information[: self.nodes, TILT].sum()
            )

    def _halves_at(self, node: int) -> Array:
        start = self.links.start[node]
        return self.links.halves[start : start + self.index.valence[node]]

    def _look_up(self, edges: Edges, write: bool) -> tuple[Array, Array]:
        rows = self.rows
        pairs = np.array([rows.get(node, NONE) for node in edges.ids], np.int64)[edges.pairs]
        digests = np.zeros(len(edges), np.int64)
        for values in (edges.values, edges.information):
            kernels.add_to_digests(values.view(np.int64), digests)
        numbers, fresh, done = np.full(len(edges), NONE), np.empty(len(edges), bool), 0
        while True:
            done = kernels.insert_many(
                self.links, self.index, pairs, edges.values, digests, numbers, fresh, done, write
            )
            if done == len(edges):
                return numbers, fresh
            self.repack()
