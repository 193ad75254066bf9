"""Kernels that keep the store's rows, adjacency lists and table of repeats in step.

An edge has a *row* in the arrays of `Links`, which changes, and a *number*, which does not. Edges
fill the rows from zero without gaps, those that are kept in the estimate first:

    rows:                 | kept edges | left-out edges and priors | unused |
    a node's half-edges:  | kept       | left out                  | unused |
                          0          degree                     valence    room

So a solver's pass reads only the first part, and costs what the graph holds now. A change swaps
two places, and costs O(1). Each node's list is a segment of `links.halves`. When it is full it
moves to the top of that array with twice the room, and `repack` reclaims what it leaves behind.

The table of repeats is a hash table with chaining. Its links, and those of the list of free
numbers, hold a number plus one, so that a zeroed array is empty and `link - 1` is NONE at the end.
"""

from __future__ import annotations

from typing import NamedTuple

from rcd_ros.geometry.quaternions import Quaternion, load, store
from rcd_ros.graph.network import Links
from rcd_ros.graph.repeats import DISTINCT, edge_hash, is_repeat
from rcd_ros.runtime.jit import Array, frequent, inlined, kernel

NONE = -1  # In place of a number or a row: there is no such edge or node.
NO_ROOM = -2  # In place of a number: the arrays must grow, or be repacked, first.

# The entries of `EdgeIndex.counts`.
ROWS = 0  # Rows in use.
TOP = 1  # Where the unused end of `links.halves` begins.
NUMBERS = 2  # Numbers given out, free ones included.
ARRIVALS = 3  # Edges ever added.
FREED = 4  # Link to the number that was freed last.
COUNTERS = 5

_LEAST_ROOM = 2  # A node's first segment: enough for a node of an odometry chain.


class EdgeIndex(NamedTuple):
    """What the store needs besides `Links` to add, find and remove an edge in O(1)."""

    counts: Array
    age: Array  # By node: how many came before it.
    valence: Array  # By node: its half-edges, kept or not.
    room: Array  # By node: the length of its segment of `halves`.
    place: Array  # By half-edge: where it stands in that segment.
    number: Array  # By row.
    row: Array  # By number, or NONE.
    arrival: Array  # By number: how many edges came before it.
    digest: Array  # By number: see repeats.py.
    bucket: Array  # By hash: link to the first number with it.
    chain: Array  # By number: link to the next with that hash, or to the next free number.


@inlined
def _bucket_for(index: EdgeIndex, i: int, j: int, q: Quaternion, digest: int) -> int:
    """Nodes are hashed by age, which stays when their row changes."""
    return edge_hash(index.age[i], index.age[j], q, digest) & (len(index.bucket) - 1)


@inlined
def _bucket_of(links: Links, index: EdgeIndex, number: int) -> int:
    row = index.row[number]
    i, j = links.ends[2 * row], links.ends[2 * row + 1]
    return _bucket_for(index, i, j, load(links.measured, row), index.digest[number])


@inlined
def _enter_in_table(links: Links, index: EdgeIndex, number: int) -> None:
    bucket = _bucket_of(links, index, number)
    index.chain[number] = index.bucket[bucket]
    index.bucket[bucket] = number + 1


@frequent
def find(
    links: Links, index: EdgeIndex, i: int, j: int, q: Quaternion, weight: float, digest: int
) -> int:
    """The number of the edge that this one, between the nodes in rows i and j, repeats, or NONE."""
    ends, measured, weights = links.ends, links.measured, links.weights
    number = index.bucket[_bucket_for(index, i, j, q, digest)] - 1
    while number != NONE:
        row, row_digest = index.row[number], index.digest[number]
        if is_repeat(ends, measured, weights, row, row_digest, i, j, q, weight, digest):
            break
        number = index.chain[number] - 1
    return number


@frequent
def insert(
    links: Links, index: EdgeIndex, i: int, j: int, q: Quaternion, weight: float, digest: int
) -> int:
    """Append an edge, not kept, unless it is a repeat. Returns its number, or NO_ROOM."""
    counts, valence, start, halves = index.counts, index.valence, links.start, links.halves
    number = find(links, index, i, j, q, weight, digest)
    if number != NONE:
        return number

    # At worst the lists of both nodes move to the top. That of a prior's node may move twice.
    most_needed = 2 * (valence[i] + valence[j]) + 4 * _LEAST_ROOM
    if counts[ROWS] == len(index.row) or counts[TOP] + most_needed > len(halves):
        return NO_ROOM

    # Take a free number, or else a new one.
    number = counts[FREED] - 1
    if number == NONE:
        number = counts[NUMBERS]
        counts[NUMBERS] += 1
    else:
        counts[FREED] = index.chain[number]

    # Fill the first unused row.
    row = counts[ROWS]
    links.ends[2 * row] = i
    links.ends[2 * row + 1] = j
    links.weights[row] = weight
    store(links.measured, row, q)
    index.number[row] = number
    index.row[number] = row
    index.arrival[number] = counts[ARRIVALS]
    index.digest[number] = digest
    counts[ROWS] += 1
    counts[ARRIVALS] += 1
    if digest != DISTINCT:
        _enter_in_table(links, index, number)

    # Append each half-edge to its node's list, which moves to the top first if it is full.
    for half in range(2 * row, 2 * row + 2):
        node = links.ends[half]
        if valence[node] == index.room[node]:
            for place in range(valence[node]):
                halves[counts[TOP] + place] = halves[start[node] + place]
            start[node] = counts[TOP]
            index.room[node] = max(_LEAST_ROOM, 2 * valence[node])
            counts[TOP] += index.room[node]
        halves[start[node] + valence[node]] = half
        index.place[half] = valence[node]
        valence[node] += 1
    return number


@kernel
def rehash(links: Links, index: EdgeIndex) -> None:
    """Enter all edges in a new, empty `index.bucket`."""
    for row in range(index.counts[ROWS]):
        number = index.number[row]
        if index.digest[number] != DISTINCT:
            _enter_in_table(links, index, number)


@kernel
def repack(links: Links, index: EdgeIndex, nodes: int, halves: Array) -> None:
    """Copy the adjacency lists to `halves`, without the segments that they have left behind."""
    top = 0
    for node in range(nodes):
        for place in range(index.valence[node]):
            halves[top + place] = links.halves[links.start[node] + place]
        links.start[node] = top
        index.room[node] = min(index.room[node], 2 * index.valence[node])
        top += index.room[node]
    index.counts[TOP] = top


@inlined
def _move_half(links: Links, index: EdgeIndex, half: int, place: int) -> None:
    """Swap `half` with the half-edge at this `place` of its node's list."""
    start = links.start[links.ends[half]]
    other = links.halves[start + place]
    old_place = index.place[half]
    links.halves[start + old_place] = other
    index.place[other] = old_place
    links.halves[start + place] = half
    index.place[half] = place


@inlined
def _swap_rows(links: Links, index: EdgeIndex, a: int, b: int) -> None:
    """Exchange the edges in two rows. Each keeps its number and its places in the nodes' lists."""
    ends, measured, weights, start, _, halves = links
    place, number = index.place, index.number
    for side in range(2):
        half_a, half_b = 2 * a + side, 2 * b + side
        ends[half_a], ends[half_b] = ends[half_b], ends[half_a]
        place[half_a], place[half_b] = place[half_b], place[half_a]
        halves[start[ends[half_a]] + place[half_a]] = half_a
        halves[start[ends[half_b]] + place[half_b]] = half_b
    q = load(measured, a)
    store(measured, a, load(measured, b))
    store(measured, b, q)
    weights[a], weights[b] = weights[b], weights[a]
    number[a], number[b] = number[b], number[a]
    index.row[number[a]] = a
    index.row[number[b]] = b


@inlined
def keep(links: Links, index: EdgeIndex, row: int, kept: int) -> None:
    """Make the edge in `row` the last kept one. It moves to row `kept`, the count so far."""
    _swap_rows(links, index, row, kept)
    for half in range(2 * kept, 2 * kept + 2):
        node = links.ends[half]
        _move_half(links, index, half, links.degree[node])
        links.degree[node] += 1


@frequent
def leave_out(links: Links, index: EdgeIndex, row: int, last: int) -> None:
    """Undo `keep`. The kept edge in the row `last` takes this one's `row`."""
    for half in range(2 * row, 2 * row + 2):
        node = links.ends[half]
        links.degree[node] -= 1
        _move_half(links, index, half, links.degree[node])
    _swap_rows(links, index, row, last)


@frequent
def delete(links: Links, index: EdgeIndex, number: int) -> None:
    """Remove an edge that is not kept."""
    counts, chain = index.counts, index.chain

    # Unlink it from the table of repeats.
    if index.digest[number] != DISTINCT:
        bucket = _bucket_of(links, index, number)
        before = index.bucket[bucket] - 1
        if before == number:
            index.bucket[bucket] = chain[number]
        else:
            while chain[before] - 1 != number:
                before = chain[before] - 1
            chain[before] = chain[number]

    # Swap it to the last row and to the ends of its nodes' lists, and shorten all three.
    counts[ROWS] -= 1
    last = counts[ROWS]
    _swap_rows(links, index, index.row[number], last)
    for half in range(2 * last, 2 * last + 2):
        node = links.ends[half]
        index.valence[node] -= 1
        _move_half(links, index, half, index.valence[node])

    # Free its number.
    index.row[number] = NONE
    chain[number] = counts[FREED]
    counts[FREED] = number + 1
