"""The one copy of the graph: nodes, edges and their ids, in columns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from rcd_ros.graph import index as kernels
from rcd_ros.graph.arrays import Index, Links, Network
from rcd_ros.graph.columns import capacity_for, column, grown, with_grown
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.index import ARRIVALS, NO_ROOM, NONE, NUMBERS, ROWS, EdgeIndex
from rcd_ros.graph.problem import Problem
from rcd_ros.graph.records import Edges, Poses
from rcd_ros.jit import Array
from rcd_ros.quaternions import IDENTITY, Quat

_BY_NODE = ("given", "given_positions", "posed", "stamps", "positions")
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
        self.positions = column(size, 3)  # The estimate's, where it has any.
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
        self._counts = memoryview(self.index.counts)  # It gives plain integers, and quickly.

    def __len__(self) -> int:
        """All edges, kept or not."""
        return self._counts[ROWS]

    def add_node(self, node: NodeId, given: Quat = IDENTITY) -> int:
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
        for values in columns + [getattr(self, name) for name in _BY_NODE]:
            values[row] = values[last]
            values[last] = 0

    def add_edge(self, i: int, j: int, q: Quat, weight: float, digest: int) -> int:
        """Returns its number, or that of the edge that it repeats: see `index.find`."""
        if self._counts[ROWS] == len(self.marks):
            self.grow(0, len(self) + 1)
        number = kernels.insert(self.links, self.index, i, j, q, weight, digest)
        if number != NO_ROOM:
            return number
        self.repack()
        return self.add_edge(i, j, q, weight, digest)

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

    def find(self, edges: Edges) -> Array:
        """For each edge the number of the one that it repeats, or NONE."""
        return self._look_up(edges, write=False)[0]

    def holds(self, number: int) -> bool:
        return 0 <= number < self._counts[NUMBERS] and self.index.row[number] != NONE

    def is_kept(self, number: int) -> bool:
        return bool(self.index.row[number] < self.edges)

    def leave_out(self, number: int) -> None:
        """Stop keeping an edge. The last kept one takes its row."""
        row = int(self.index.row[number])
        weight = float(self.links.weights[row])
        self.edges -= 1
        kernels.leave_out(self.links, self.index, row, self.edges)
        self.total_weight -= weight
        if self.total_weight < 1e-6 * weight:  # What is left of the sum is mostly rounding.
            self.total_weight = float(self.weights.sum())

    def remove_edge(self, number: int) -> None:
        if self.is_kept(number):
            self.leave_out(number)
        kernels.delete(self.links, self.index, number)
        for values in (self.translations, self.information):
            if values[number].any():  # Writing would cost the page.
                values[number] = 0.0

    def left_out(self) -> Array:
        """The numbers of the edges that are not kept."""
        return np.sort(self.index.number[self.edges : len(self)])

    def at(self, node: int) -> list[int]:
        """The numbers of the edges at a node's row."""
        return sorted(set(self.index.number[self._halves_at(node) >> 1].tolist()))

    def between(self, i: int, j: int) -> list[int]:
        """The numbers of the edges between two rows, in either direction."""
        if self.index.valence[i] > self.index.valence[j]:
            i, j = j, i
        halves = self._halves_at(i)
        return self.index.number[halves[self.links.ends[halves ^ 1] == j] >> 1].tolist()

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

    def numbers(self) -> Array:
        """Those in use, ascending."""
        return np.flatnonzero(self.index.row[: self._counts[NUMBERS]] != NONE)

    def by_arrival(self) -> Array:
        """The numbers in use, oldest first."""
        numbers = self.numbers()
        if self._counts[ARRIVALS] == len(numbers):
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

    def problem(self) -> Problem:
        """A copy for the solver, with the nodes by age and the edges by number."""
        order, numbers = self.by_age(), self.numbers()
        rows, pairs = self.index.row[numbers], self.ends_of(numbers)
        if not isinstance(order, slice):
            pairs = np.argsort(order).astype(Index)[pairs]
        edge_of_number = np.full(self._counts[NUMBERS], NONE)
        edge_of_number[numbers] = np.arange(len(numbers))
        translations = self.translations.take(numbers, axis=0)
        return Problem(
            list(self.rows), pairs, self.links.measured.take(rows, 0), self.links.weights[rows],
            self.given[order].copy(), self.posed[order].copy(), edge_of_number, self.marks[numbers],
            translations[:, :3], translations[:, 3],
        )  # fmt: skip

    def grow(self, nodes: int, edges: int) -> None:
        """Make room for so many."""
        if nodes > len(self.given):
            size = capacity_for(nodes)
            self.links = with_grown(self.links, size, "start", "degree")
            self.index = with_grown(self.index, size, "age", "valence", "room")
            vars(self).update({name: grown(getattr(self, name), size) for name in _BY_NODE})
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
