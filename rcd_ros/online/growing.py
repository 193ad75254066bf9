"""A `Graph` that gains and loses edges in place."""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.arrays import Graph, Index, Links, seen_across
from rcd_ros.jit import Array, inlined, kernel
from rcd_ros.quaternions import IDENTITY, Quat, inverse, load, store, times, trimmed, unit

# What a new edge did.
FULL, CLOSED_LOOP, PLACED_NODE, JOINED_COMPONENTS = range(4)
FIRST_CAPACITY = 256


@inlined
def _turn_component(
    links: Links, half: int, anchor: Array, rotations: Array, queue: Array
) -> int:  # fmt: skip
    """Turn the component at `half` to satisfy that edge, and relabel it. Returns its size."""
    ends, measured, _, start, degree, halves = links
    entry, old, new = ends[half], anchor[ends[half]], anchor[ends[half ^ 1]]
    turn = times(seen_across(ends, measured, rotations, half), inverse(load(rotations, entry)))
    anchor[entry], queue[0] = new, entry
    done, size = 0, 1
    while done < size:
        node = queue[done]
        done += 1
        store(rotations, node, trimmed(times(turn, load(rotations, node))))
        for at in range(start[node], start[node] + degree[node]):
            other = ends[halves[at] ^ 1]
            if anchor[other] == old:
                anchor[other], queue[size] = new, other
                size += 1
    return size


@kernel
def _append(
    links: Links, room: Array, anchor: Array, rotations: Array, queue: Array,
    edge: int, i: int, j: int, q: Quat, weight: float,
) -> int:  # fmt: skip
    """`room[k]` is the space that node k has in `halves`, and `room[-1]` the top of that pool."""
    ends, measured, weights, start, degree, halves = links
    if room[-1] + 2 * (degree[i] + degree[j]) + 8 > len(halves):
        return FULL
    ends[2 * edge], ends[2 * edge + 1], weights[edge] = i, j, weight
    store(measured, edge, unit(q))
    for half in range(2 * edge, 2 * edge + 2):
        node = ends[half]
        if degree[node] == room[node]:
            for at in range(degree[node]):
                halves[room[-1] + at] = halves[start[node] + at]
            start[node], room[node] = room[-1], max(4, 2 * degree[node])
            room[-1] += room[node]
        halves[start[node] + degree[node]] = half
        degree[node] += 1
    if anchor[i] == anchor[j]:
        return CLOSED_LOOP
    younger = 2 * edge + (1 if anchor[j] > anchor[i] else 0)
    size = _turn_component(links, younger, anchor, rotations, queue)
    return PLACED_NODE if size == 1 else JOINED_COMPONENTS


@kernel
def _delete(links: Links, edge: int, last: int) -> None:
    """Unlink `edge`, and move the `last` edge into its place."""
    ends, measured, weights, start, degree, halves = links
    for side in range(2):
        node, at = ends[2 * edge + side], np.int64(start[ends[2 * edge + side]])
        while halves[at] != 2 * edge + side:
            at += 1
        degree[node] -= 1
        halves[at] = halves[start[node] + degree[node]]
    if edge == last:
        return
    for side in range(2):
        node = ends[2 * edge + side] = ends[2 * last + side]
        at = np.int64(start[node])
        while halves[at] != 2 * last + side:
            at += 1
        halves[at] = 2 * edge + side
    store(measured, edge, load(measured, last))
    weights[edge] = weights[last]


def doubled(array: Array) -> Array:
    """Twice as long. The new half is zero, and costs no memory or time until it is used."""
    longer = np.zeros((2 * len(array), *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


class GrowingGraph(Graph):
    """Every array doubles when full, so a node or an edge costs amortised O(1)."""

    def __init__(self) -> None:
        size = FIRST_CAPACITY
        super().__init__(0, np.empty((0, 2)), np.empty((0, 4)), np.empty(0))
        self.links = Links(
            np.zeros(2 * size, Index), np.zeros((size, 4)), np.zeros(size),
            np.zeros(size, Index), np.zeros(size, Index), np.zeros(4 * size, Index),
        )  # fmt: skip
        self.given, self.anchor = np.zeros((size, 4)), np.zeros(size, Index)
        self._room, self._queue = np.zeros(size + 1, Index), np.zeros(size, Index)

    def add_node(self, given: Quat = IDENTITY) -> int:
        node = self.nodes
        if node == len(self.anchor):
            self._double("start", "degree")
            self.given, self.anchor = doubled(self.given), doubled(self.anchor)
            self._queue, self._room = np.empty(2 * node, Index), doubled(self._room)[:-1]
            self._room[-1], self._room[node] = self._room[node], 0
        self.given[node], self.anchor[node] = given, node
        self.nodes += 1
        self.components += 1
        return node

    def add_edge(self, i: int, j: int, q: Quat, weight: float, rotations: Array) -> int:
        """Append an edge. If it joins two components, turn the younger one in `rotations`."""
        if self.edges == len(self.links.weights):
            self._double("ends", "measured", "weights")
        while True:
            effect = _append(
                self.links, self._room, self.anchor, rotations, self._queue,
                self.edges, i, j, q, weight,
            )  # fmt: skip
            if effect != FULL:
                break
            self._double("halves")
        self.edges += 1
        self.total_weight += weight
        self.components -= effect != CLOSED_LOOP
        return effect

    def remove_edge(self, edge: int) -> None:
        """The last edge takes its number. Call `label` before the components are next used."""
        self.edges -= 1
        _delete(self.links, edge, self.edges)

    def label(self) -> None:
        super().label()
        self.total_weight = float(self.weights.sum())  # Subtracting a heavy edge would cancel.

    def _double(self, *names: str) -> None:
        self.links = self.links._replace(**{n: doubled(getattr(self.links, n)) for n in names})
