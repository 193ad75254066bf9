"""An elimination order for meshes: George and Liu's nested dissection by level sets, in slices.

A *separator* is a set of nodes that cuts a part of the graph in two. If it is eliminated last, no
fill joins the two sides, and each is then dissected in the same way. The separators here are levels
of a breadth-first search from the part's rim. On a 3D lattice this order makes a certified solve
about 2.4 times as quick as minimum degree does.

A *part* is a run `order[first:last]`, and all work is done by rearranging such runs in place.
`position` is always the inverse of `order`.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.network import Index, Links, Network
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.runtime.slices import Sliced, spans

SLICE = 100_000  # Half-edges visited between pauses.
SMALLEST_PART = 4  # No more nodes than this stay as they are: a cut would save next to no fill.
# Each search starts where the one before ended. More come nearer to the rim, and take longer.
SEARCHES_PER_CUT = 3
# The share of a part on either side of a cut. Less allows smaller separators, but more rounds.
LEAST_SIDE = 0.2

# A row of the stack `parts` has these three numbers.
FIRST = 0
LAST = 1
SEARCHES = 2  # How many the part has had so far.


def dissection_order(graph: Network, nodes: int, edges: int) -> Sliced[Array]:
    """The (n,) nodes in their order of elimination, for the graph's first `nodes` and `edges`."""
    order, position, level = np.empty(nodes, Index), np.empty(nodes, Index), np.empty(nodes, Index)
    for first, last in spans(nodes):
        order[first:last] = position[first:last] = np.arange(first, last)
        level[first:last] = 0
        yield
    parts = np.empty((nodes + 1, 3), np.int64)
    count = _push(parts, 0, 0, nodes, 0)
    while count > 0:
        count = _dissect(graph.links, edges, order, position, level, parts, count)
        yield
    return order


@inlined
def _push(parts: Array, count: int, first: int, last: int, searches: int) -> int:
    """Put a part on a stack of `count`, unless it is empty. Returns the new count."""
    if first == last:
        return count
    parts[count, FIRST], parts[count, LAST], parts[count, SEARCHES] = first, last, searches
    return count + 1


@inlined
def _swap(order: Array, position: Array, a: int, b: int) -> None:
    order[a], order[b] = order[b], order[a]
    position[order[a]], position[order[b]] = a, b


@inlined
def _best_separator(order: Array, level: Array, first: int, last: int) -> tuple[int, int]:
    """Where the best level begins and ends, in a part that is sorted by `level`.

    Of the levels with `LEAST_SIDE` on both sides, it has the least `size / (before * after)`.
    If there is none, it is the level of the middle node.
    """
    best = first, last
    best_score = np.inf
    has_balanced = False
    begin = first
    for end in range(first + 1, last + 1):
        if end < last and level[order[end]] == level[order[begin]]:
            continue
        before, after = begin - first, last - end
        if min(before, after) >= LEAST_SIDE * (last - first):
            has_balanced = True
            score = (end - begin) / (before * after)
            if score < best_score:
                best = begin, end
                best_score = score
        elif not has_balanced and begin <= (first + last) // 2 < end:
            best = begin, end
        begin = end
    return best


@kernel
def _dissect(
    links: Links, edges: int, order: Array, position: Array, level: Array, parts: Array, count: int
) -> int:
    """One slice of searches and cuts, on a stack of `count` parts. Returns how many are left.

    A search sorts the nodes that it reaches by their `level` (n,), the distance from its start.
    """
    ends, _, _, start, degree, halves = links
    work = 0
    while count > 0 and work < SLICE:
        count -= 1
        first, last = parts[count, FIRST], parts[count, LAST]
        searches = parts[count, SEARCHES] + 1
        if last - first <= SMALLEST_PART:
            continue

        # Search from the part's last node. The queue is `order[head:reached]` itself.
        _swap(order, position, first, last - 1)
        level[order[first]] = 0
        head, reached = first, first + 1
        while head < reached:
            node = order[head]
            head += 1
            work += 4 + degree[node]
            for at in range(start[node], start[node] + degree[node]):
                other = ends[halves[at] ^ 1]
                if halves[at] < 2 * edges and reached <= position[other] < last:
                    level[other] = level[node] + 1
                    _swap(order, position, reached, position[other])
                    reached += 1

        # A part that is not connected needs no separator: what was not reached is the other side.
        boundary = reached
        if reached == last and searches >= SEARCHES_PER_CUT:
            boundary, separator_end = _best_separator(order, level, first, last)
            for at in range(separator_end - 1, boundary - 1, -1):  # The separator goes to the end.
                last -= 1
                _swap(order, position, at, last)
            searches = 0
        count = _push(parts, count, boundary, last, 0)
        count = _push(parts, count, first, boundary, searches)
    return count
