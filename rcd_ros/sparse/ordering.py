"""A fill-reducing elimination order: approximate minimum degree, in slices.

The method is Amestoy, Davis and Duff's. An eliminated node becomes an *element*, which stands
for the clique of its neighbours. A node that is left is a *variable*, whose list holds its
elements and then its other neighbours. Variables with equal lists merge, and add their *mass*.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.network import Index, Links, Network
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.runtime.slices import Sliced, spans
from rcd_ros.sparse.memory import copied, filled

# One row of 16 for each node, which is one cache line.
BEGIN, LENGTH, ELEMENTS, MASS, DEGREE, NEXT, PREVIOUS, MARK = range(8)
OUTSIDE, LIVE, FOLLOWER, LAST, HASH, SAME_HASH, PROBE, HASH_HEAD = range(8, 16)
# The counters that carry over from one slice to the next.
TOP, DONE, LEFT, LEAST, TAG, PROBE_TAG, ENTRIES = range(7)

SLICE = 40_000  # List entries visited between pauses: under a millisecond.


@inlined
def _enlist(node: Array, heads: Array, v: int, degree: int) -> None:
    node[v, DEGREE], node[v, NEXT], node[v, PREVIOUS] = degree, heads[degree], -1
    if heads[degree] >= 0:
        node[heads[degree], PREVIOUS] = v
    heads[degree] = v


@inlined
def _delist(node: Array, heads: Array, v: int) -> None:
    before, after = node[v, PREVIOUS], node[v, NEXT]
    if after >= 0:
        node[after, PREVIOUS] = before
    if before >= 0:
        node[before, NEXT] = after
    else:
        heads[node[v, DEGREE]] = after


@inlined
def _emit(node: Array, order: Array, state: Array, v: int) -> None:
    """Give `v`, and the variables merged into it, the next places in the order."""
    node[v, MASS] = 0
    while v >= 0:
        order[state[DONE]] = v
        state[DONE] += 1
        state[LEFT] -= 1
        v = node[v, FOLLOWER]


@kernel
def _prepare(
    links: Links, edges: int, v: int,
    node: Array, heads: Array, pool: Array, hub: Array, state: Array,
) -> int:  # fmt: skip
    """List the neighbours of one slice of the nodes below `v`. Returns the lowest of those."""
    ends, _, _, start, degree, halves = links
    top, work = state[TOP], 0
    while v > 0 and work < SLICE:
        v -= 1
        work += 4 + degree[v]
        node[v, BEGIN], node[v, FOLLOWER], node[v, LAST], node[v, HASH_HEAD] = top, -1, v, -1
        if hub[v]:
            continue
        for at in range(start[v], start[v] + degree[v]):
            other = ends[halves[at] ^ 1]
            if halves[at] < 2 * edges and not hub[other] and node[other, MARK] != -1 - v:
                node[other, MARK] = -1 - v
                pool[top] = other
                top += 1
        node[v, LENGTH], node[v, MASS] = top - node[v, BEGIN], 1
        _enlist(node, heads, v, node[v, LENGTH])
    state[TOP] = top
    return v


@inlined
def _gather(node: Array, heads: Array, pool: Array, pivot: int, tag: int, top: int) -> int:
    """Write the pivot's clique to the pool from `top` on, and absorb the pivot's elements."""
    begin, elements = node[pivot, BEGIN], node[pivot, ELEMENTS]
    for k in range(elements + 1):
        if k == elements:
            first, last = begin + elements, begin + node[pivot, LENGTH]
        else:
            e = pool[begin + k]
            first, last = node[e, BEGIN], node[e, BEGIN] + node[e, LENGTH] * node[e, LIVE]
            node[e, LIVE] = 0
        for at in range(first, last):
            v = pool[at]
            if node[v, MASS] > 0 and node[v, MARK] != tag:
                node[v, MARK] = tag
                _delist(node, heads, v)
                pool[top] = v
                top += 1
    return top


@inlined
def _prune(node: Array, pool: Array, v: int, pivot: int, tag: int) -> int:
    """Replace what the new element covers in v's list by the pivot. Returns the mass outside."""
    begin = node[v, BEGIN]
    kept, outside, checksum = begin, 0, 0
    for at in range(begin, begin + node[v, ELEMENTS]):
        e = pool[at]
        if node[e, LIVE] and node[e, OUTSIDE] > 0:
            pool[kept] = e
            kept, outside, checksum = kept + 1, outside + node[e, OUTSIDE], checksum + e
        else:
            node[e, LIVE] = 0
    split = kept
    for at in range(begin + node[v, ELEMENTS], begin + node[v, LENGTH]):
        u = pool[Index(at)]
        mass = node[u, MASS]
        if mass > 0 and node[u, MARK] != tag:
            pool[Index(kept)] = u
            kept, outside, checksum = kept + 1, outside + mass, checksum + u
    pool[kept] = pool[split]  # There is room: the list lost the pivot or one of its elements.
    pool[split] = pivot
    node[v, ELEMENTS], node[v, LENGTH] = split + 1 - begin, kept + 1 - begin
    node[v, HASH] = checksum & 0x7FFFFFFF
    return outside


@inlined
def _merge_twins(node: Array, pool: Array, state: Array, v: int) -> None:
    """Merge the variables with equal lists in the hash chain that starts at `v`."""
    while v >= 0:
        u, marked = node[v, SAME_HASH], False
        while u >= 0 and node[v, MASS] > 0:
            length = node[v, LENGTH]
            if node[u, HASH] == node[v, HASH] and node[u, LENGTH] == length and node[u, MASS] > 0:
                if not marked:
                    state[PROBE_TAG] += 1
                    for at in range(node[v, BEGIN], node[v, BEGIN] + length):
                        node[pool[at], PROBE] = state[PROBE_TAG]
                    marked = True
                shared = 0
                for at in range(node[u, BEGIN], node[u, BEGIN] + length):
                    shared += node[pool[at], PROBE] == state[PROBE_TAG]
                if shared == length:
                    node[v, MASS] += node[u, MASS]
                    node[u, MASS] = 0
                    node[node[v, LAST], FOLLOWER] = u
                    node[v, LAST] = node[u, LAST]
            u = node[u, SAME_HASH]
        v = node[v, SAME_HASH]


@kernel
def _eliminate(node: Array, heads: Array, pool: Array, order: Array, state: Array) -> None:
    """Go on until the slice is used up, the pool may overflow, or no variable is left."""
    work = 0
    while state[LEFT] > 0 and work < SLICE and state[TOP] + state[LEFT] <= len(pool):
        while heads[state[LEAST]] < 0:
            state[LEAST] += 1
        pivot, before = heads[state[LEAST]], state[DONE]
        _delist(node, heads, pivot)
        _emit(node, order, state, pivot)
        state[TAG] += 1
        tag, first = state[TAG], state[TOP]
        last = _gather(node, heads, pool, pivot, tag, first)

        for at in range(first, last):  # How much of each other element is outside the new one?
            v = pool[at]
            work += 4 + node[v, LENGTH]
            for entry in range(node[v, BEGIN], node[v, BEGIN] + node[v, ELEMENTS]):
                e = pool[entry]
                if node[e, MARK] != tag:
                    node[e, MARK], node[e, OUTSIDE] = tag, node[e, DEGREE]
                node[e, OUTSIDE] -= node[v, MASS]

        mass, mask = 0, 0
        while 2 * mask + 2 <= len(node) and mask < 4 * (last - first):
            mask = 2 * mask + 1
        for at in range(first, last):
            v = pool[at]
            outside = _prune(node, pool, v, pivot, tag)
            if outside == 0:  # Nothing but the new clique, so it goes now without more fill.
                _emit(node, order, state, v)
                continue
            mass += node[v, MASS]
            node[v, DEGREE] = min(node[v, DEGREE], outside)
            node[v, SAME_HASH] = node[node[v, HASH] & mask, HASH_HEAD]
            node[node[v, HASH] & mask, HASH_HEAD] = v
        for at in range(first, last):
            bucket = node[pool[at], HASH] & mask
            _merge_twins(node, pool, state, node[bucket, HASH_HEAD])
            node[bucket, HASH_HEAD] = -1

        top = first
        for at in range(first, last):
            v = pool[at]
            if node[v, MASS] > 0:
                degree = min(node[v, DEGREE] + mass, state[LEFT]) - node[v, MASS]
                _enlist(node, heads, v, degree)
                state[LEAST] = min(state[LEAST], degree)
                pool[top] = v
                top += 1
        node[pivot, BEGIN], node[pivot, LENGTH] = first, top - first
        node[pivot, DEGREE], node[pivot, LIVE] = mass, 1
        state[TOP] = top
        state[ENTRIES] += (state[DONE] - before) * mass
        work += 4


def elimination_order(graph: Network, most_entries: int) -> Sliced[Array | None]:
    """Order the nodes that `graph` has now. None if the factor would pass `most_entries`."""
    nodes, edges = graph.nodes, graph.edges
    node = (yield from filled(16 * nodes, 0, np.int32)).reshape(nodes, 16)
    heads = yield from filled(nodes + 1, -1, np.int32)
    pool, order = np.empty(4 * edges + 4 * nodes, Index), np.empty(nodes, Index)
    state, hub = np.zeros(7, np.int64), np.empty(nodes, np.bool_)
    state[LEFT] = nodes
    # Keeping a hub's degree up to date would take quadratic time, and it goes last anyway.
    for first, last in spans(nodes):
        hub[first:last] = graph.links.degree[first:last] > max(32, int(10.0 * nodes**0.5))
        hubs = first + np.flatnonzero(hub[first:last])
        order[state[LEFT] - len(hubs) : state[LEFT]] = hubs
        state[LEFT] -= len(hubs)
        yield
    unlisted = nodes
    while unlisted:
        unlisted = _prepare(graph.links, edges, unlisted, node, heads, pool, hub, state)
        yield
    while state[LEFT]:
        if state[TOP] + state[LEFT] > len(pool):
            pool = yield from copied(pool[: state[TOP]], 2 * len(pool))
        _eliminate(node, heads, pool, order, state)
        if state[ENTRIES] > most_entries:
            return None
        yield
    return order
