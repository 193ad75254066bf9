"""Symbolic analysis: where the factor has entries. The Laplacian and the certificate share it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.graph.network import Index, Links, Network
from rcd_ros.runtime.jit import Array, inlined, kernel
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

SLICE = 150_000


class Pattern(NamedTuple):
    """The strict lower triangle, for the first `nodes` and `edges` of a graph.

    Column `k` belongs to node `order[k]`, and has the rows `rows[start[k] : start[k + 1]]`,
    ascending. The first of them is its parent in the elimination tree.
    """

    nodes: int
    edges: int
    order: Array
    position: Array  # The inverse of `order`.
    start: Array
    rows: Array
    work: float  # Multiply-adds to factor the Laplacian.


@kernel
def _walk_rows(
    links: Links, edges: int, order: Array, position: Array,
    parent: Array, visited: Array, cursor: Array, rows: Array, row: int,
) -> tuple[int, int]:  # fmt: skip
    """Visit the entries of one slice of rows: count them in `cursor`, and write any `rows`.

    A row's entries lie on the tree's paths from the node's earlier neighbours up to itself.
    Returns the next row, and how many entries these had.
    """
    ends, _, _, start, degree, halves = links
    work = entries = 0
    while row < len(order) and work + entries < SLICE:
        node = order[row]
        visited[row] = row
        work += 4 + 2 * degree[node]
        for at in range(start[node], start[node] + degree[node]):
            if halves[at] >= 2 * edges:
                continue
            column = position[ends[halves[at] ^ 1]]
            while column < row and visited[column] != row:
                visited[column] = row
                if len(rows):
                    rows[cursor[column]] = row
                cursor[column] += 1
                if parent[column] == 0:  # Column 0 is nobody's parent.
                    parent[column] = row
                column = parent[column]
                entries += 1
        row += 1
    return row, entries


def analyse(graph: Network) -> Sliced[Pattern | None]:
    """The pattern for `graph` as it is now, or None if the factor would be too large."""
    nodes, edges = graph.nodes, graph.edges
    most = max(MOST_ENTRIES, MOST_ENTRIES_PER_EDGE * edges)
    order = yield from elimination_order(graph, most)
    best = None if order is None else (yield from _counted(graph, edges, order, most))
    if best is not None and best.start[-1] > MESH_FILL * edges:
        order = yield from dissection_order(graph, nodes, edges)
        rival = yield from _counted(graph, edges, order, int(best.start[-1]))
        best = rival if rival is not None and rival.work < best.work else best
    if best is None or best.work > MOST_WORK:
        return None
    rows = yield from filled(int(best.start[-1]), 0, Index)
    cursor = yield from copied(best.start, nodes + 1)
    yield from _walk(graph, edges, best.order, best.position, cursor, rows, most)
    return best._replace(rows=rows)


def _counted(graph: Network, edges: int, order: Array, most: int) -> Sliced[Pattern | None]:
    """The pattern of an `order` without its rows, or None if it has over `most` entries."""
    nodes = len(order)
    position = yield from filled(nodes, 0, Index)
    for first, last in spans(nodes):
        position[order[first:last]] = np.arange(first, last, dtype=Index)
        yield
    counts, no_rows = (yield from filled(nodes, 0, Index)), np.empty(0, Index)
    if not (yield from _walk(graph, edges, order, position, counts, no_rows, most)):
        return None
    start, work = np.zeros(nodes + 1, Index), 0.0
    for first, last in spans(nodes):
        yield
        start[first + 1 : last + 1] = start[first] + np.cumsum(counts[first:last])
        work += 0.5 * float(np.square(counts[first:last], dtype=float).sum())
    return Pattern(nodes, edges, order, position, start, no_rows, work)


def _walk(
    graph: Network, edges: int, order: Array, position: Array, cursor: Array, rows: Array, most: int
) -> Sliced[bool]:
    """All of `_walk_rows`. False if it gave up, after `most` entries."""
    parent, visited = (yield from filled(len(order), 0, Index)), np.empty(len(order), Index)
    row = 0
    while row < len(order) and most >= 0:
        yield
        row, entries = _walk_rows(
            graph.links, edges, order, position, parent, visited, cursor, rows, row
        )
        most -= entries
    return most >= 0


def waiting_lists(nodes: int) -> Array:
    """Bookkeeping for a left-looking factorisation: see `wait`."""
    return np.full((nodes, 3), -1, np.int32)


FIRST_WAITING, NEXT_WAITING, ENTRY = range(3)


@inlined
def wait(waiting: Array, rows: Array, column: int, entry: int, end: int) -> None:
    """Queue a finished `column` for the column that its `entry` will update, if it has one."""
    if entry < end:
        row = rows[entry]
        waiting[column, ENTRY], waiting[column, NEXT_WAITING] = entry, waiting[row, FIRST_WAITING]
        waiting[row, FIRST_WAITING] = column
