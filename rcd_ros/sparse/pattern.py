"""Symbolic analysis: where the factor has entries. The Laplacian and the certificate share it.

`analyse` orders the nodes, counts the entries of each column, and then lists them. It works in
slices, between which the graph may gain nodes and edges. Those are left out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.graph.network import Index, Links, Network
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import Sliced, spans
from rcd_ros.sparse.dissection import dissection_order
from rcd_ros.sparse.memory import copied, filled
from rcd_ros.sparse.ordering import elimination_order

# Beyond these a graph is not factored. An entry takes 12 bytes in the Laplacian's factor and 76
# in the certificate's, so the first caps memory at about 1 GB, or in proportion to a huge graph.
MOST_ENTRIES = 12_000_000
MOST_ENTRIES_PER_EDGE = 6
MOST_WORK = 4e9  # Multiply-adds for the Laplacian; the certificate takes 27 times as many.

MESH_FILL = 16  # From this many entries an edge, a second ordering costs little beside the factor.

SLICE = 150_000  # Entries and half-edges visited between pauses.
NO_PARENT = 0  # A parent comes after its child, so column 0 is nobody's.


class Pattern(NamedTuple):
    """The factor's strict lower triangle, for the first `nodes` and `edges` of a graph.

    Column `k` belongs to node `order[k]`, and has the rows `rows[start[k] : start[k + 1]]`,
    ascending. The first of them is its parent in the elimination tree.
    """

    nodes: int
    edges: int
    order: Array  # (n,)
    position: Array  # (n,) the inverse of `order`
    start: Array  # (n + 1,)
    rows: Array
    work: float  # Multiply-adds to factor the Laplacian.

    @property
    def entries(self) -> int:
        return int(self.start[-1])


def most_entries_for(edges: int) -> int:
    return max(MOST_ENTRIES, MOST_ENTRIES_PER_EDGE * edges)


def analyse(graph: Network) -> Sliced[Pattern | None]:
    """The pattern for `graph` as it is now, or None if the factor would be too large."""
    nodes, edges = graph.nodes, graph.edges
    most_entries = most_entries_for(edges)
    order = yield from elimination_order(graph, most_entries)
    if order is None:
        return None
    best = yield from _count_entries(graph, edges, order, most_entries)
    if best is None:
        return None
    if best.entries > MESH_FILL * edges:
        order = yield from dissection_order(graph, nodes, edges)
        dissected = yield from _count_entries(graph, edges, order, best.entries)
        if dissected is not None and dissected.work < best.work:
            best = dissected
    if best.work > MOST_WORK:
        return None
    rows = yield from filled(best.entries, 0, Index)
    cursor = yield from copied(best.start, nodes + 1)
    yield from _walk_all_rows(graph, edges, best.order, best.position, cursor, rows, most_entries)
    return best._replace(rows=rows)


def _count_entries(
    graph: Network, edges: int, order: Array, most_entries: int
) -> Sliced[Pattern | None]:
    """The pattern of an `order` without its `rows`, or None if it has too many entries."""
    nodes = len(order)
    position = yield from filled(nodes, 0, Index)
    for first, last in spans(nodes):
        position[order[first:last]] = np.arange(first, last, dtype=Index)
        yield
    counts = yield from filled(nodes, 0, Index)
    no_rows = np.empty(0, Index)
    fits = yield from _walk_all_rows(graph, edges, order, position, counts, no_rows, most_entries)
    if not fits:
        return None
    start = np.zeros(nodes + 1, Index)
    work = 0.0
    for first, last in spans(nodes):
        yield
        start[first + 1 : last + 1] = start[first] + np.cumsum(counts[first:last])
        work += 0.5 * float(np.square(counts[first:last], dtype=float).sum())
    return Pattern(nodes, edges, order, position, start, no_rows, work)


def _walk_all_rows(
    graph: Network, edges: int, order: Array, position: Array,
    cursor: Array, rows: Array, most_entries: int,
) -> Sliced[bool]:  # fmt: skip
    """All slices of `_walk_rows`. False if it gave up, after `most_entries`."""
    parent = yield from filled(len(order), NO_PARENT, Index)
    visited_by = np.empty(len(order), Index)
    row = 0
    entries = 0
    while row < len(order) and entries <= most_entries:
        yield
        row, slice_entries = _walk_rows(
            graph.links, edges, order, position, parent, visited_by, cursor, rows, row
        )
        entries += slice_entries
    return entries <= most_entries


@kernel
def _walk_rows(
    links: Links, edges: int, order: Array, position: Array,
    parent: Array, visited_by: Array, cursor: Array, rows: Array, row: int,
) -> tuple[int, int]:  # fmt: skip
    """Visit the entries of one slice of rows. Returns the next row, and how many they were.

    A row's entries lie on the elimination tree's paths from the node's earlier neighbours up to
    itself. The tree, `parent` (n,), is built on the way. `visited_by` (n,) is the latest row to
    reach each column, so that a path stops where it meets another.

    Each entry adds one to its column's `cursor`. With an empty `rows` that only counts them.
    Otherwise the entry's row is written to `rows`, at the cursor.
    """
    ends, _, _, start, degree, halves = links
    work = 0
    entries = 0
    while row < len(order) and work + entries < SLICE:
        node = order[row]
        visited_by[row] = row
        work += 4 + 2 * degree[node]
        for at in range(start[node], start[node] + degree[node]):
            if halves[at] >= 2 * edges:  # An edge that came after the analysis began.
                continue
            column = position[ends[halves[at] ^ 1]]
            while column < row and visited_by[column] != row:
                visited_by[column] = row
                if len(rows) > 0:
                    rows[cursor[column]] = row
                cursor[column] += 1
                if parent[column] == NO_PARENT:
                    parent[column] = row
                column = parent[column]
                entries += 1
        row += 1
    return row, entries
