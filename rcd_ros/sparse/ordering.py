"""A fill-reducing elimination order: approximate minimum degree, in slices.

The method is Amestoy, Davis and Duff's. It always eliminates a node with the fewest neighbours, the
*pivot*. That joins those neighbours into a clique, whose edges are never written out:

- An eliminated node becomes an *element*, whose list holds the members of its clique. A new element
  absorbs the elements of its pivot, since it contains their cliques.
- A node that is left is a *variable*. Its list holds its elements, and then its other neighbours.
- Variables with equal lists merge, and are eliminated together. A variable's *mass* is the number
  of nodes that it stands for, and degrees are sums of masses.
- A variable's degree is an upper bound, in which overlaps between its older elements count twice.

All lists are runs of one array, `pool`. `heads[d]` begins a doubly linked list of the variables of
degree `d`. The rest is in the table `nodes`, and in `counters`, which last from slice to slice.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.network import Index, Links, Network
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.runtime.slices import Sliced, spans
from rcd_ros.sparse.memory import copied, filled

# The columns of `nodes`. A row of 16 numbers of 32 bits is one cache line.
BEGIN = 0  # Where the node's list begins in `pool`.
LENGTH = 1  # Of that list.
ELEMENTS = 2  # How many entries at the front of a variable's list are elements.
MASS = 3  # Zero once the node is eliminated, or merged into another.
DEGREE = 4  # Of a variable. For an element, the mass of its clique.
NEXT = 5  # The next variable of the same degree,
PREVIOUS = 6  # and the one before.
MARK = 7  # The stamp of the latest pivot that visited the node.
OUTSIDE = 8  # The mass of an element's clique that is outside the pivot's.
LIVE = 9  # 1 for an element that has not been absorbed, else 0.
NEXT_MERGED = 10  # The chain of the nodes that were merged into a variable,
LAST_MERGED = 11  # and its end.
HASH = 12  # Of a variable's list.
NEXT_IN_BUCKET = 13  # The next variable in the same bucket of the hash table.
COMPARED = 14  # The stamp of the latest comparison whose first list held this node.
BUCKET_HEAD = 15  # The hash table itself: the first variable in the bucket of this row's number.
NODE_COLUMNS = 16

# The numbers in `counters`.
POOL_USED = 0
ORDERED = 1  # Nodes that have their place in the order, hubs aside.
REMAINING = 2  # Nodes that have none yet.
LEAST_DEGREE = 3  # No variable has less.
PIVOT_STAMP = 4  # Stamps count up, so that marks need no clearing.
COMPARISON_STAMP = 5
ENTRIES = 6  # Of the factor so far, or somewhat fewer.
COUNTERS = 7

NONE = -1  # The end of a linked list.
HASH_MASK = 0x7FFFFFFF  # What fits in the table.
BUCKETS_PER_VARIABLE = 4  # More mean fewer collisions, but more rows of `nodes` to fetch.
SLICE = 40_000  # List entries visited between pauses: under a millisecond.

# A *hub* has more edges than both of these allow. Keeping its degree up to date would take
# quadratic time, and it would go last anyway. So it is put last at once.
HUB_DEGREE = 32
HUB_DEGREE_PER_ROOT = 10.0  # Times the square root of the number of nodes.


def elimination_order(graph: Network, most_entries: int) -> Sliced[Array | None]:
    """Order the nodes that `graph` has now. None if the factor would pass `most_entries`."""
    count, edges = graph.nodes, graph.edges
    nodes = (yield from filled(NODE_COLUMNS * count, 0, np.int32)).reshape(count, NODE_COLUMNS)
    heads = yield from filled(count + 1, NONE, np.int32)
    pool = np.empty(4 * edges + 4 * count, Index)  # Twice the first lists, and more.
    order = np.empty(count, Index)
    is_hub = np.empty(count, np.bool_)
    counters = np.zeros(COUNTERS, np.int64)
    counters[REMAINING] = count

    hub_degree = max(HUB_DEGREE, int(HUB_DEGREE_PER_ROOT * count**0.5))
    for first, last in spans(count):
        is_hub[first:last] = graph.links.degree[first:last] > hub_degree
        hubs = first + np.flatnonzero(is_hub[first:last])
        order[counters[REMAINING] - len(hubs) : counters[REMAINING]] = hubs
        counters[REMAINING] -= len(hubs)
        yield
    unlisted = count
    while unlisted > 0:
        links = graph.links
        unlisted = _list_neighbours(links, edges, unlisted, nodes, heads, pool, is_hub, counters)
        yield
    while counters[REMAINING] > 0:
        if not _has_room_for_a_clique(pool, counters):
            pool = yield from copied(pool[: counters[POOL_USED]], 2 * len(pool))
        _eliminate(nodes, heads, pool, order, counters)
        if counters[ENTRIES] > most_entries:
            return None
        yield
    return order


@inlined
def _has_room_for_a_clique(pool: Array, counters: Array) -> bool:
    return bool(counters[POOL_USED] + counters[REMAINING] <= len(pool))


@inlined
def _link_by_degree(nodes: Array, heads: Array, v: int, degree: int) -> None:
    """Set the degree of variable `v`, and put it at the front of that degree's list."""
    nodes[v, DEGREE] = degree
    nodes[v, NEXT] = heads[degree]
    nodes[v, PREVIOUS] = NONE
    if heads[degree] >= 0:
        nodes[heads[degree], PREVIOUS] = v
    heads[degree] = v


@inlined
def _unlink(nodes: Array, heads: Array, v: int) -> None:
    """Take variable `v` out of its degree's list."""
    before, after = nodes[v, PREVIOUS], nodes[v, NEXT]
    if after >= 0:
        nodes[after, PREVIOUS] = before
    if before >= 0:
        nodes[before, NEXT] = after
    else:
        heads[nodes[v, DEGREE]] = after


@inlined
def _append_to_order(nodes: Array, order: Array, counters: Array, v: int) -> None:
    """Give `v`, and the nodes merged into it, the next places in the order."""
    nodes[v, MASS] = 0
    while v >= 0:
        order[counters[ORDERED]] = v
        counters[ORDERED] += 1
        counters[REMAINING] -= 1
        v = nodes[v, NEXT_MERGED]


@kernel
def _list_neighbours(
    links: Links, edges: int, v: int,
    nodes: Array, heads: Array, pool: Array, is_hub: Array, counters: Array,
) -> int:  # fmt: skip
    """Make variables of one slice of the nodes below `v`, going down. Returns the lowest of them.

    A list has each neighbour once, however many edges lead there, and has no hubs.
    """
    ends, _, _, start, degree, halves = links
    used = counters[POOL_USED]
    work = 0
    while v > 0 and work < SLICE:
        v -= 1
        work += 4 + degree[v]
        nodes[v, BEGIN] = used
        nodes[v, NEXT_MERGED] = NONE
        nodes[v, LAST_MERGED] = v
        nodes[v, BUCKET_HEAD] = NONE
        if is_hub[v]:
            continue
        stamp = -1 - v  # Negative, so that it is no pivot's.
        for at in range(start[v], start[v] + degree[v]):
            other = ends[halves[at] ^ 1]
            if halves[at] < 2 * edges and not is_hub[other] and nodes[other, MARK] != stamp:
                nodes[other, MARK] = stamp
                pool[used] = other
                used += 1
        nodes[v, LENGTH] = used - nodes[v, BEGIN]
        nodes[v, MASS] = 1
        _link_by_degree(nodes, heads, v, nodes[v, LENGTH])
    counters[POOL_USED] = used
    return v


@inlined
def _form_clique(nodes: Array, heads: Array, pool: Array, pivot: int, stamp: int, used: int) -> int:
    """Write the pivot's clique to the pool from `used` on, and return where it ends.

    It is the union of the pivot's elements, which are absorbed, and of its other neighbours. Each
    member is marked with `stamp`, and leaves its degree's list.
    """
    begin, elements = nodes[pivot, BEGIN], nodes[pivot, ELEMENTS]
    for k in range(elements + 1):
        if k < elements:
            element = pool[begin + k]
            if not nodes[element, LIVE]:
                continue
            nodes[element, LIVE] = 0
            first, last = nodes[element, BEGIN], nodes[element, BEGIN] + nodes[element, LENGTH]
        else:  # Lastly, the pivot's other neighbours.
            first, last = begin + elements, begin + nodes[pivot, LENGTH]
        for at in range(first, last):
            v = pool[at]
            if nodes[v, MASS] > 0 and nodes[v, MARK] != stamp:
                nodes[v, MARK] = stamp
                _unlink(nodes, heads, v)
                pool[used] = v
                used += 1
    return used


@inlined
def _measure_outside(nodes: Array, pool: Array, first: int, last: int, stamp: int) -> int:
    """Set `OUTSIDE` for each element that meets the clique `pool[first:last]`. Returns the work."""
    work = 0
    for at in range(first, last):
        v = pool[at]
        work += 4 + nodes[v, LENGTH]
        for entry in range(nodes[v, BEGIN], nodes[v, BEGIN] + nodes[v, ELEMENTS]):
            element = pool[entry]
            if nodes[element, MARK] != stamp:
                nodes[element, MARK] = stamp
                nodes[element, OUTSIDE] = nodes[element, DEGREE]
            nodes[element, OUTSIDE] -= nodes[v, MASS]
    return work


@inlined
def _prune(nodes: Array, pool: Array, v: int, pivot: int, stamp: int) -> int:
    """In the list of `v`, replace all that the pivot's clique covers by the pivot. Sets `HASH`.

    Returns an upper bound on the mass of its neighbours outside that clique.
    """
    begin = nodes[v, BEGIN]
    end = begin  # Of what is kept.
    outside = 0
    checksum = 0
    for at in range(begin, begin + nodes[v, ELEMENTS]):
        element = pool[at]
        if nodes[element, LIVE] and nodes[element, OUTSIDE] > 0:
            pool[end] = element
            end += 1
            outside += nodes[element, OUTSIDE]
            checksum += element
        else:  # The new element contains it, and so absorbs it.
            nodes[element, LIVE] = 0
    elements_end = end
    for at in range(begin + nodes[v, ELEMENTS], begin + nodes[v, LENGTH]):
        other = pool[Index(at)]
        mass = nodes[other, MASS]
        if mass > 0 and nodes[other, MARK] != stamp:
            pool[Index(end)] = other
            end += 1
            outside += mass
            checksum += other
    # The pivot becomes the last element. There is room: the list lost it or one of its elements.
    pool[end] = pool[elements_end]
    pool[elements_end] = pivot
    nodes[v, ELEMENTS] = elements_end + 1 - begin
    nodes[v, LENGTH] = end + 1 - begin
    nodes[v, HASH] = checksum & HASH_MASK
    return outside


@inlined
def _merge_equal(nodes: Array, pool: Array, counters: Array, v: int) -> None:
    """Merge the variables with equal lists, in the bucket whose first variable is `v`."""
    while v >= 0:
        length = nodes[v, LENGTH]
        is_stamped = False  # The list of `v` is stamped only once it has a likely match.
        other = nodes[v, NEXT_IN_BUCKET]
        while other >= 0 and nodes[v, MASS] > 0:
            looks_equal = nodes[other, HASH] == nodes[v, HASH] and nodes[other, LENGTH] == length
            if looks_equal and nodes[other, MASS] > 0:
                if not is_stamped:
                    counters[COMPARISON_STAMP] += 1
                    for at in range(nodes[v, BEGIN], nodes[v, BEGIN] + length):
                        nodes[pool[at], COMPARED] = counters[COMPARISON_STAMP]
                    is_stamped = True
                shared = 0
                for at in range(nodes[other, BEGIN], nodes[other, BEGIN] + length):
                    if nodes[pool[at], COMPARED] == counters[COMPARISON_STAMP]:
                        shared += 1
                if shared == length:
                    nodes[v, MASS] += nodes[other, MASS]
                    nodes[other, MASS] = 0
                    nodes[nodes[v, LAST_MERGED], NEXT_MERGED] = other
                    nodes[v, LAST_MERGED] = nodes[other, LAST_MERGED]
            other = nodes[other, NEXT_IN_BUCKET]
        v = nodes[v, NEXT_IN_BUCKET]


@kernel
def _eliminate(nodes: Array, heads: Array, pool: Array, order: Array, counters: Array) -> None:
    """Eliminate pivots until the slice is used up, the pool may overflow, or none is left.

    Each member `v` of a pivot's clique gets the degree
        min(min(old degree, mass outside the clique) + mass of the clique, nodes left) - mass of v
    """
    work = 0
    while counters[REMAINING] > 0 and work < SLICE and _has_room_for_a_clique(pool, counters):
        # Eliminate a variable of least degree. Its clique is `pool[first:last]`.
        while heads[counters[LEAST_DEGREE]] == NONE:
            counters[LEAST_DEGREE] += 1
        pivot = heads[counters[LEAST_DEGREE]]
        ordered_before = counters[ORDERED]
        _unlink(nodes, heads, pivot)
        _append_to_order(nodes, order, counters, pivot)
        counters[PIVOT_STAMP] += 1
        stamp = counters[PIVOT_STAMP]
        first = counters[POOL_USED]
        last = _form_clique(nodes, heads, pool, pivot, stamp, first)
        work += 4 + _measure_outside(nodes, pool, first, last, stamp)

        # Prune the members' lists, and hash them into a power of two of buckets.
        buckets = 1
        while 2 * buckets <= len(nodes) and buckets <= BUCKETS_PER_VARIABLE * (last - first):
            buckets *= 2
        clique_mass = 0
        for at in range(first, last):
            v = pool[at]
            outside = _prune(nodes, pool, v, pivot, stamp)
            if outside == 0:  # It has no other neighbours, so it can go now with no more fill.
                _append_to_order(nodes, order, counters, v)
                continue
            clique_mass += nodes[v, MASS]
            nodes[v, DEGREE] = min(nodes[v, DEGREE], outside)
            bucket = nodes[v, HASH] & (buckets - 1)
            nodes[v, NEXT_IN_BUCKET] = nodes[bucket, BUCKET_HEAD]
            nodes[bucket, BUCKET_HEAD] = v

        # Merge members whose lists are now equal, and empty the hash table.
        for at in range(first, last):
            bucket = nodes[pool[at], HASH] & (buckets - 1)
            _merge_equal(nodes, pool, counters, nodes[bucket, BUCKET_HEAD])
            nodes[bucket, BUCKET_HEAD] = NONE

        # The members that are left get their new degrees, and are the list of the new element.
        end = first
        for at in range(first, last):
            v = pool[at]
            if nodes[v, MASS] > 0:
                degree = min(nodes[v, DEGREE] + clique_mass, counters[REMAINING]) - nodes[v, MASS]
                _link_by_degree(nodes, heads, v, degree)
                counters[LEAST_DEGREE] = min(counters[LEAST_DEGREE], degree)
                pool[end] = v
                end += 1
        nodes[pivot, BEGIN] = first
        nodes[pivot, LENGTH] = end - first
        nodes[pivot, DEGREE] = clique_mass
        nodes[pivot, LIVE] = 1
        counters[POOL_USED] = end
        counters[ENTRIES] += (counters[ORDERED] - ordered_before) * clique_mass
