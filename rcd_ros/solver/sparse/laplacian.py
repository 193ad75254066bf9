"""`L D L^T` of the weighted graph Laplacian, kept up to date as edges arrive.

The Laplacian is singular, so the last column of each component is empty and has a zero pivot.
That needs no anchor, and lets an edge that joins two components be one more rank-one update.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.graph.arrays import Graph, Index, Links, Signed
from rcd_ros.jit import Array, inlined, kernel
from rcd_ros.slices import Sliced
from rcd_ros.solver.sparse.pattern import (
    ENTRY,
    FIRST_WAITING,
    NEXT_WAITING,
    Pattern,
    wait,
    waiting_lists,
)

SLICE = 1_000_000  # Multiply-adds between pauses.
TOP, ENTRIES, WORK = range(3)


class Columns(NamedTuple):
    """Column `k` of `-L` is `rows` and `values` at `start[k] : end[k]`, with room to `limit[k]`."""

    position: Array  # Node to column.
    start: Array
    end: Array
    limit: Array
    rows: Array
    values: Array
    pivots: Array


@kernel
def _factor(
    links: Links, edges: int, order: Array, columns: Columns, waiting: Array, dense: Array, k: int
) -> int:
    ends, _, weights, first_half, degree, halves = links
    position, start, end, _, rows, values, pivots = columns
    work = 0
    while k < len(order) and work < SLICE:
        node = order[k]
        for at in range(first_half[node], first_half[node] + degree[node]):
            half = halves[at]
            if half < 2 * edges and position[ends[half ^ 1]] > k:
                dense[position[ends[half ^ 1]]] += weights[half >> 1]
        column = waiting[k, FIRST_WAITING]
        while column >= 0:
            following, entry = waiting[column, NEXT_WAITING], Index(waiting[column, ENTRY])
            scale = values[entry] * pivots[column]
            for at in range(entry + 1, end[column]):
                dense[rows[at]] += scale * values[at]
            work += 10 + end[column] - entry
            wait(waiting, rows, column, entry + 1, end[column])
            column = following
        # What remains is a Laplacian again, so the pivot is its column's sum. With nothing ever
        # subtracted, the factor is accurate however far apart the weights are.
        pivot = 0.0
        for at in range(start[k], end[k]):
            pivot += dense[rows[at]]
        for at in range(start[k], end[k]):
            values[at] = dense[rows[at]] / pivot
            dense[rows[at]] = 0.0
        pivots[k] = pivot
        wait(waiting, rows, k, Signed(start[k]), end[k])
        k, work = k + 1, work + 30
    return k


@kernel
def _solve(columns: Columns, nodes: int, anchor: Array, vector: Array, x: Array) -> None:
    position, start, end, _, rows, values, pivots = columns
    for node in range(nodes):
        k = 3 * position[node]
        x[k], x[k + 1], x[k + 2] = vector[3 * node], vector[3 * node + 1], vector[3 * node + 2]
    for k in range(nodes):
        a, b, c = x[3 * k], x[3 * k + 1], x[3 * k + 2]
        for at in range(start[k], end[k]):
            row, value = 3 * rows[at], values[at]
            x[row] += value * a
            x[row + 1] += value * b
            x[row + 2] += value * c
    for back in range(nodes):
        k = Index(nodes - 1 - back)
        scale = 1.0 / pivots[k] if pivots[k] > 0.0 else 0.0
        a, b, c = scale * x[3 * k], scale * x[3 * k + 1], scale * x[3 * k + 2]
        for at in range(start[k], end[k]):
            row, value = 3 * rows[at], values[at]
            a += value * x[row]
            b += value * x[row + 1]
            c += value * x[row + 2]
        x[3 * k], x[3 * k + 1], x[3 * k + 2] = a, b, c
    for node in range(nodes):
        k, root = 3 * position[node], 3 * position[anchor[node]]
        vector[3 * node] = x[k] - x[root]
        vector[3 * node + 1] = x[k + 1] - x[root + 1]
        vector[3 * node + 2] = x[k + 2] - x[root + 2]


@inlined
def _absent(rows: Array, first: int, last: int, wanted: Array, count: int) -> int:
    """Keep those of the first `count` of `wanted` that are not in the sorted run of `rows`."""
    kept = 0
    for k in range(count):
        low, high = first, last
        if low < high and rows[high - 1] < wanted[k]:  # The usual case: a new node.
            low = high
        while low < high:
            middle = (low + high) >> 1
            if rows[middle] < wanted[k]:
                low = middle + 1
            else:
                high = middle
        if low == last or rows[low] != wanted[k]:
            wanted[kept] = wanted[k]
            kept += 1
    return kept


@kernel
def _absorb(
    links: Links, edge: int, edges: int, columns: Columns, dense: Array, fresh: Array, tally: Array
) -> int:
    """Add edges from `edge` on for one slice. Returns the next, or -1 if the storage ran out.

    Each is a rank-one update (Gill, Golub, Murray and Saunders) along a path of the elimination
    tree. `fresh` holds the rows that the next column on the path may lack.
    """
    ends, _, weights, _, _, _ = links
    position, start, end, limit, rows, values, pivots = columns
    stop = tally[WORK] + SLICE
    while edge < edges and tally[WORK] < stop:
        i, j = position[ends[2 * edge]], position[ends[2 * edge + 1]]
        k, fresh[0], count, weight = min(i, j), max(i, j), 1, weights[edge]
        dense[i], dense[j] = 1.0, -1.0
        while count or end[k] > start[k]:
            first, last = Signed(start[k]), Signed(end[k])
            count = _absent(rows, first, last, fresh, count)
            new_parent = count > 0 and (first == last or fresh[0] < rows[first])
            if last + count > limit[k]:  # Move the column to the top, with room to grow.
                top, size = tally[TOP], last - first
                limit[k] = tally[TOP] = top + (size + count) * 3 // 2 + 4
                if tally[TOP] > len(rows):
                    return -1
                for at in range(size):
                    rows[top + at], values[top + at] = rows[first + at], values[first + at]
                first, last = top, top + size
            start[k], end[k] = first, last + count
            tally[ENTRIES] += count
            for left in range(count, 0, -1):  # Merge from the back.
                while last > first and rows[last - 1] > fresh[left - 1]:
                    last -= 1
                    rows[last + left], values[last + left] = rows[last], values[last]
                rows[last + left - 1], values[last + left - 1] = fresh[left - 1], 0.0
            if new_parent:
                count = end[k] - first - 1
                for at in range(count):
                    fresh[at] = rows[first + 1 + at]

            p, dense[k] = dense[k], 0.0
            pivot = pivots[k] + weight * p * p
            keep, gain = pivots[k] / pivot, weight * p / pivot
            for at in range(start[k], end[k]):
                old = dense[rows[at]]
                dense[rows[at]] = old + p * values[at]
                values[at] = keep * values[at] - gain * old
            pivots[k], weight = pivot, weight * keep
            tally[WORK] += 20 + end[k] - first
            k = rows[first]
        dense[k] = 0.0
        edge += 1
    return edge


class LaplacianFactor:
    """Solves with the Laplacian of the first `nodes` and `edges` of a graph."""

    def __init__(self, graph: Graph, pattern: Pattern, growing: bool) -> None:
        self.graph, self.pattern = graph, pattern
        self.nodes, self.edges = pattern.nodes, pattern.edges
        entries = len(pattern.rows)
        # Room that is never written costs no memory. When it runs out the factor is built anew.
        room = 2 * self.nodes + 256 if growing else self.nodes
        pool = 6 * entries + 16 * room if growing else entries
        indices = [np.zeros(room, Index) for _ in range(3)]
        self.columns = Columns(
            np.arange(room, dtype=Index), indices[0], indices[1], indices[2],
            np.empty(pool, Index), np.empty(pool), np.zeros(room),
        )  # fmt: skip
        self._tally = np.array([entries, entries, 0], np.int64)
        self._dense, self._fresh = np.zeros(room), np.empty(room, Index)
        self._permuted = np.empty(3 * room)

    def compute(self) -> Sliced[None]:
        pattern, columns, nodes = self.pattern, self.columns, self.nodes
        columns.position[:nodes], columns.start[:nodes] = pattern.position, pattern.start[:-1]
        columns.end[:nodes] = columns.limit[:nodes] = pattern.start[1:]
        columns.rows[: len(pattern.rows)] = pattern.rows
        waiting, k = waiting_lists(nodes), 0
        while k < nodes:
            yield
            links = self.graph.links
            k = _factor(links, self.edges, pattern.order, columns, waiting, self._dense, k)

    @property
    def entries(self) -> int:
        return int(self._tally[ENTRIES])

    @property
    def update_work(self) -> int:
        """Multiply-adds spent in `absorb` so far."""
        return int(self._tally[WORK])

    def absorb(self) -> bool:
        """Take in one slice of the graph's newer edges. False leaves the factor unusable."""
        graph = self.graph
        if graph.nodes > len(self._dense):
            return False
        self.nodes = graph.nodes
        scratch = self._dense, self._fresh, self._tally
        self.edges = _absorb(graph.links, self.edges, graph.edges, self.columns, *scratch)
        return self.edges >= 0

    def solve(self, vector: Array) -> None:
        """Replace `vector` (3 n,), which sums to zero on each component, by `L^-1 vector`.

        Of all solutions, it takes the one that is zero at the anchors.
        """
        _solve(self.columns, self.nodes, self.graph.anchor, vector, self._permuted)


def factorise(graph: Graph, pattern: Pattern, growing: bool = False) -> Sliced[LaplacianFactor]:
    factor = LaplacianFactor(graph, pattern, growing)
    yield
    yield from factor.compute()
    return factor
