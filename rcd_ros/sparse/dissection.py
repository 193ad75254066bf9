"""An elimination order for meshes: George and Liu's nested dissection by level sets, in slices.

A *part* is a run of the order. A level of a breadth-first search from its rim cuts it in two,
and goes to its end. Each half is then a part.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.network import Index, Links, Network
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.runtime.slices import Sliced, spans

SLICE = 100_000  # Half-edges visited between pauses.
SMALLEST_PART = 4  # No more nodes than this stay as they are.
SEARCHES = 3  # Each starts where the one before ended, which leads to the rim.
LEAST_SIDE = 0.2  # The share of a part on either side of a cut. It bounds the depth.


@inlined
def _swap(order: Array, position: Array, a: int, b: int) -> None:
    order[a], order[b] = order[b], order[a]
    position[order[a]], position[order[b]] = a, b


@inlined
def _best_level(order: Array, level: Array, first: int, last: int) -> tuple[int, int]:
    """The run of one level that is least for the sides it parts, or else the middle one."""
    best, least, begin = (first, last), np.inf, first
    for end in range(first + 1, last + 1):
        if end == last or level[order[end]] != level[order[begin]]:
            before, after = begin - first, last - end
            if min(before, after) >= LEAST_SIDE * (last - first):
                if (end - begin) / (before * after) < least:
                    best, least = (begin, end), (end - begin) / (before * after)
            elif least == np.inf and begin <= (first + last) // 2 < end:
                best = begin, end
            begin = end
    return best


@kernel
def _dissect(
    links: Links, edges: int, order: Array, position: Array, level: Array, parts: Array, count: int
) -> int:
    """One slice of work on a stack of `count` parts, each with its searches so far."""
    ends, _, _, start, degree, halves = links
    work = 0
    while count and work < SLICE:
        count -= 1
        first, last, searches = parts[count, 0], parts[count, 1], parts[count, 2] + 1
        if last - first <= SMALLEST_PART:
            continue
        _swap(order, position, first, last - 1)
        level[order[first]], head, reached = 0, first, first + 1
        while head < reached:  # The part is its own queue.
            node = order[head]
            head, work = head + 1, work + 4 + degree[node]
            for at in range(start[node], start[node] + degree[node]):
                other = ends[halves[at] ^ 1]
                if halves[at] < 2 * edges and reached <= position[other] < last:
                    level[other] = level[node] + 1
                    _swap(order, position, reached, position[other])
                    reached += 1
        if reached == last and searches >= SEARCHES:
            reached, end = _best_level(order, level, first, last)
            for at in range(end - 1, reached - 1, -1):
                last -= 1
                _swap(order, position, at, last)
            searches = 0
        parts[count, 0], parts[count, 1], parts[count, 2] = reached, last, 0
        count += reached < last
        parts[count, 0], parts[count, 1], parts[count, 2] = first, reached, searches
        count += first < reached
    return count


def dissection_order(graph: Network, nodes: int, edges: int) -> Sliced[Array]:
    """For the first `nodes` and `edges` of the graph."""
    order, position, level = np.empty(nodes, Index), np.empty(nodes, Index), np.empty(nodes, Index)
    for first, last in spans(nodes):
        order[first:last] = position[first:last] = level[first:last] = np.arange(first, last)
        yield
    parts, count = np.empty((nodes + 1, 3), np.int64), 1
    parts[0] = 0, nodes, 0
    while count:
        count = _dissect(graph.links, edges, order, position, level, parts, count)
        yield
    return order
