"""Kernels that keep the store's rows, adjacency lists and table of repeats in step.

Edges fill the rows from zero without gaps, the kept ones first, and so do each node's half-edges
in its list. A change swaps two places, so it costs O(1), and a pass costs what the graph holds now.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import Quaternion, dot, load, store
from rcd_ros.graph.network import Links
from rcd_ros.runtime.jit import Array, frequent, inlined, kernel

MIXER = 0x1E3779B97F4A7C15  # Odd, with well-mixed bits: the upper part of a product is a hash.
NONE, NO_ROOM = -1, -2
# The counters: rows in use, the top of `halves`, numbers given out, edges ever added, and one more
# than the number freed last.
ROWS, TOP, NUMBERS, ARRIVALS, FREED = range(5)


class EdgeIndex(NamedTuple):
    """An edge's row changes. Its number does not, until it is removed."""

    counts: Array
    age: Array  # By node: how many came before it.
    valence: Array  # By node: its half-edges, kept or not.
    room: Array  # By node: the length of its segment of `halves`.
    place: Array  # By half-edge: where it stands in that segment.
    number: Array  # By row.
    row: Array  # By number, or NONE.
    arrival: Array  # By number: how many edges came before it.
    digest: Array  # By number: a hash of whatever else tells it from a repeat.
    bucket: Array  # By hash: one more than the first number with it.
    chain: Array  # By number: one more than the next with that hash, or than the next free one.


@inlined
def _hash(index: EdgeIndex, i: int, j: int, q: Quaternion, digest: int) -> int:
    mixed = index.age[i] * MIXER + index.age[j] + np.int64(dot(q, (1e15, 2e15, 4e15, 8e15)))
    return ((mixed * MIXER + digest) * MIXER >> 31) & (len(index.bucket) - 1)


@inlined
def _bucket_of(links: Links, index: EdgeIndex, number: int) -> int:
    row, ends = index.row[number], links.ends
    q = load(links.measured, row)
    return _hash(index, ends[2 * row], ends[2 * row + 1], q, index.digest[number])


@inlined
def _enter(links: Links, index: EdgeIndex, number: int) -> None:
    at = _bucket_of(links, index, number)
    index.chain[number], index.bucket[at] = index.bucket[at], number + 1


@frequent
def find(
    links: Links, index: EdgeIndex, i: int, j: int, q: Quaternion, w: float, digest: int
) -> int:
    """The number of the edge that this one repeats, or NONE. A digest of zero repeats nothing."""
    number = index.bucket[_hash(index, i, j, q, digest)] - 1
    while number != NONE:
        row = index.row[number]
        same_ends = links.ends[2 * row] == i and links.ends[2 * row + 1] == j
        same_values = load(links.measured, row) == q and links.weights[row] == w
        if same_ends and same_values and index.digest[number] == digest:
            break
        number = index.chain[number] - 1
    return number


@frequent
def insert(
    links: Links, index: EdgeIndex, i: int, j: int, q: Quaternion, w: float, digest: int
) -> int:
    """Append an edge, not kept, unless it is a repeat. Returns its number, or NO_ROOM."""
    counts, valence, start, halves = index.counts, index.valence, links.start, links.halves
    number = find(links, index, i, j, q, w, digest)
    if number != NONE:
        return number
    rows_full = counts[ROWS] == len(index.row)
    if rows_full or counts[TOP] + 2 * (valence[i] + valence[j]) + 8 > len(halves):
        return NO_ROOM
    number = counts[FREED] - 1
    if number == NONE:
        number = counts[NUMBERS]
        counts[NUMBERS] += 1
    else:
        counts[FREED] = index.chain[number]
    row = counts[ROWS]
    links.ends[2 * row], links.ends[2 * row + 1], links.weights[row] = i, j, w
    store(links.measured, row, q)
    index.number[row], index.row[number] = number, row
    index.arrival[number], index.digest[number] = counts[ARRIVALS], digest
    counts[ROWS] += 1
    counts[ARRIVALS] += 1
    if digest:
        _enter(links, index, number)
    for half in range(2 * row, 2 * row + 2):
        node = links.ends[half]
        if valence[node] == index.room[node]:
            for at in range(valence[node]):
                halves[counts[TOP] + at] = halves[start[node] + at]
            start[node], index.room[node] = counts[TOP], max(2, 2 * valence[node])
            counts[TOP] += index.room[node]
        halves[start[node] + valence[node]], index.place[half] = half, valence[node]
        valence[node] += 1
    return number


@kernel
def insert_many(
    links: Links, index: EdgeIndex, pairs: Array, values: Array, digests: Array,
    numbers: Array, fresh: Array, first: int, write: bool,
) -> int:  # fmt: skip
    """`insert` the edges from `first` on, or only `find` them. Returns where it ran out of room.

    `values` are those of `Edges`.
    """
    for k in range(first, len(pairs)):
        i, j, rows = pairs[k, 0], pairs[k, 1], index.counts[ROWS]
        q = values[k, 3], values[k, 4], values[k, 5], values[k, 6]
        if write:
            numbers[k] = insert(links, index, i, j, q, values[k, 7], digests[k])
        elif min(i, j) != NONE:
            numbers[k] = find(links, index, i, j, q, values[k, 7], digests[k])
        if numbers[k] == NO_ROOM:
            return k
        fresh[k] = index.counts[ROWS] > rows
    return len(pairs)


@kernel
def add_to_digests(bits: Array, digests: Array) -> None:
    """Mix each row of `bits`, which are floats seen as integers, into its digest."""
    for k in range(len(bits)):
        for word in bits[k]:
            mixed = (digests[k] + (word if word << 1 else 0)) * MIXER  # Minus zero is zero.
            digests[k] = (mixed ^ mixed >> 29) * MIXER >> 1 | 1


@kernel
def rehash(links: Links, index: EdgeIndex) -> None:
    for row in range(index.counts[ROWS]):
        if index.digest[index.number[row]]:
            _enter(links, index, index.number[row])


@kernel
def repack(links: Links, index: EdgeIndex, nodes: int, halves: Array) -> None:
    """Copy the adjacency lists to `halves`, without the segments that they have left behind."""
    top = 0
    for node in range(nodes):
        for at in range(index.valence[node]):
            halves[top + at] = links.halves[links.start[node] + at]
        links.start[node], index.room[node] = top, min(index.room[node], 2 * index.valence[node])
        top += index.room[node]
    index.counts[TOP] = top


@inlined
def _move_half(links: Links, index: EdgeIndex, half: int, place: int) -> None:
    """Swap `half` with the half-edge at this `place` of its node's list."""
    first = links.start[links.ends[half]]
    other, old = links.halves[first + place], index.place[half]
    links.halves[first + old], index.place[other] = other, old
    links.halves[first + place], index.place[half] = half, place


@inlined
def _swap_rows(links: Links, index: EdgeIndex, a: int, b: int) -> None:
    ends, measured, weights, start, _, halves = links
    place, number = index.place, index.number
    for side in range(2):
        g, h = 2 * a + side, 2 * b + side
        ends[g], ends[h], place[g], place[h] = ends[h], ends[g], place[h], place[g]
        halves[start[ends[g]] + place[g]], halves[start[ends[h]] + place[h]] = g, h
    q = load(measured, a)
    store(measured, a, load(measured, b))
    store(measured, b, q)
    weights[a], weights[b], number[a], number[b] = weights[b], weights[a], number[b], number[a]
    index.row[number[a]], index.row[number[b]] = a, b


@inlined
def keep(links: Links, index: EdgeIndex, row: int, kept: int) -> None:
    """Make the edge in `row` the last kept one, in row `kept`."""
    _swap_rows(links, index, row, kept)
    for half in range(2 * kept, 2 * kept + 2):
        _move_half(links, index, half, links.degree[links.ends[half]])
        links.degree[links.ends[half]] += 1


@frequent
def leave_out(links: Links, index: EdgeIndex, row: int, last: int) -> None:
    """Undo `keep`. The `last` kept edge takes the row."""
    for half in range(2 * row, 2 * row + 2):
        links.degree[links.ends[half]] -= 1
        _move_half(links, index, half, links.degree[links.ends[half]])
    _swap_rows(links, index, row, last)


@frequent
def delete(links: Links, index: EdgeIndex, number: int) -> None:
    """Remove an edge that is not kept."""
    counts, chain, row = index.counts, index.chain, index.row[number]
    if index.digest[number]:
        at = _bucket_of(links, index, number)
        before = index.bucket[at] - 1
        if before == number:
            index.bucket[at] = chain[number]
        else:
            while chain[before] != number + 1:
                before = chain[before] - 1
            chain[before] = chain[number]
    counts[ROWS] -= 1
    _swap_rows(links, index, row, counts[ROWS])
    for half in range(2 * counts[ROWS], 2 * counts[ROWS] + 2):
        index.valence[links.ends[half]] -= 1
        _move_half(links, index, half, index.valence[links.ends[half]])
    index.row[number], chain[number], counts[FREED] = NONE, counts[FREED], number + 1
