"""Rotations from measurements alone: spanning trees, joins of components, and the gauge."""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.arrays import Graph, Index, Links, Network, seen_across
from rcd_ros.jit import Array, kernel
from rcd_ros.quaternions import inverse, load, store, times, trimmed


@kernel
def _spread(
    links: Links, given: Array, group: Array, rotations: Array, placed: Array, queue: Array
) -> None:
    ends, measured, _, start, degree, halves = links
    size = head = at = 0  # Breadth first: `at` counts through the half-edges of `queue[head]`.
    root = 0
    while size < len(group):
        if head == size:
            while placed[root]:
                root += 1
            entry, target = root, load(given, root)
        else:
            node = queue[head]
            if at == degree[node]:
                head, at = head + 1, 0
                continue
            half = halves[start[node] + at] ^ 1
            at += 1
            entry = ends[half]
            if placed[entry]:
                continue
            target = trimmed(seen_across(ends, measured, rotations, half))
        turn = times(target, inverse(load(rotations, entry)))
        store(rotations, entry, target)
        placed[entry], queue[size] = True, entry
        flooded, size = size, size + 1
        while flooded < size and group[entry] >= 0:
            node = queue[flooded]
            flooded += 1
            for near in range(start[node], start[node] + degree[node]):
                other = ends[halves[near] ^ 1]
                if not placed[other] and group[other] == group[entry]:
                    store(rotations, other, trimmed(times(turn, load(rotations, other))))
                    placed[other], queue[size] = True, other
                    size += 1


def assemble(graph: Network, rotations: Array, group: Array) -> None:
    """Put each component's first node at its given rotation, and the others where the edges say.

    Connected nodes with the same `group` number turn as one rigid body, keeping the relative
    rotations they have in `rotations`. A node with a negative number is placed by itself.
    """
    scratch = np.zeros(graph.nodes, np.bool_), np.empty(graph.nodes, Index)
    _spread(graph.links, graph.given, group.astype(np.int64), rotations, *scratch)


def spanning_tree(graph: Graph) -> Array:
    """The rotations that satisfy a breadth-first tree of each component exactly."""
    rotations = graph.given[: graph.nodes].copy()
    assemble(graph, rotations, np.full(graph.nodes, -1))
    return rotations


@kernel
def _regauge(nodes: int, anchor: Array, given: Array, rotations: Array) -> None:
    for node in range(nodes - 1, -1, -1):  # An anchor comes before its component: it turns last.
        root = anchor[node]
        if root == node:
            store(rotations, node, load(given, node))
        else:
            turn = times(load(given, root), inverse(load(rotations, root)))
            store(rotations, node, trimmed(times(turn, load(rotations, node))))


def regauge(graph: Graph, rotations: Array) -> Array:
    """Turn each component, in place, so that its first node is at its given rotation."""
    _regauge(graph.nodes, graph.anchor, graph.given, rotations)
    return rotations
