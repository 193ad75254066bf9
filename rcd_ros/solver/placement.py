"""Rotations from measurements alone: spanning trees, joins of components, and the gauge."""

from __future__ import annotations

import numpy as np

from rcd_ros.geometry.quaternions import (
    IDENTITY,
    inverse,
    inverses,
    load,
    matrices,
    nearest_rotations,
    products,
    store,
    times,
    trimmed,
    upright,
)
from rcd_ros.graph.network import Graph, Index, Links, Network, seen_across
from rcd_ros.graph.priors import Priors
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import SPAN, Sliced, finish


@kernel
def _spread(
    links: Links, given: Array, group: Array, preferred: Array, rotations: Array,
    placed: Array, queue: Array, cursor: Array, turn: Array,
) -> bool:  # fmt: skip
    """One slice of a breadth-first search, which floods each group on entering it. True if done."""
    ends, measured, _, start, degree, halves = links
    size, flooded, head, at, root = cursor  # `at` counts through the half-edges of `queue[head]`.
    nodes, work = len(group), 0
    while size < nodes and work < SPAN:
        work += 1
        if flooded < size:
            node, flooded = queue[flooded], flooded + 1
            for near in range(start[node], start[node] + degree[node] * (group[node] >= 0)):
                other, work = ends[halves[near] ^ 1], work + 1
                if other < nodes and not placed[other] and group[other] == group[node]:
                    store(rotations, other, trimmed(times(load(turn, 0), load(rotations, other))))
                    placed[other], queue[size], size = True, other, size + 1
            continue
        if head == size:
            while placed[root % nodes] or (root < nodes and not preferred[root]):
                root += 1
            entry, target = root % nodes, load(given, root % nodes)
        elif at == degree[queue[head]]:
            head, at = head + 1, 0
            continue
        else:
            half, at = halves[start[queue[head]] + at] ^ 1, at + 1
            entry = ends[half]
            if entry >= nodes or placed[entry]:
                continue
            target = trimmed(seen_across(ends, measured, rotations, half))
        store(turn, 0, times(target, inverse(load(rotations, entry))))
        store(rotations, entry, target)
        placed[entry], queue[size], size = True, entry, size + 1
    cursor[0], cursor[1], cursor[2], cursor[3], cursor[4] = size, flooded, head, at, root
    return size == nodes


def assemble(
    graph: Network, rotations: Array, group: Array, held: Array | None = None
) -> Sliced[None]:
    """Put each component's first node at its given rotation, and the others where the edges say.

    Connected nodes with the same `group` number turn as one rigid body, keeping the relative
    rotations they have in `rotations`. A node with a negative number is placed by itself.
    With the mask `held`, one node of each component stays as it is instead: a held one, if any is.
    The graph may grow meanwhile.
    """
    nodes, group = len(group), np.asarray(group, np.int64)
    given, preferred = (graph.given, np.ones(nodes, bool)) if held is None else (rotations, held)
    state = np.zeros(nodes, bool), np.empty(nodes, Index), np.zeros(5, np.int64), np.empty((1, 4))
    while not _spread(graph.links, given, group, preferred, rotations, *state):
        yield


def spanning_tree(graph: Graph) -> Array:
    """The rotations that satisfy a breadth-first tree of each component exactly."""
    rotations = graph.given[: graph.nodes].copy()
    finish(assemble(graph, rotations, np.full(graph.nodes, -1)))
    return regauge(graph, rotations) if graph.priors else rotations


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
    """Turn each component, in place, to fit its priors, and so its first node as it is given.

    Gravity leaves that node its heading, and an orientation prior nothing.
    """
    given = graph.given
    if graph.priors:
        firsts, turns, whole = _best_turns(graph.priors, graph.anchor, rotations)
        given, level = given.copy(), products(turns, rotations[firsts])
        heading = products(given[firsts], inverses(level)) * [0.0, 0.0, 1.0, 1.0]
        heading[whole | ~heading.any(axis=1)] = IDENTITY
        given[firsts] = products(heading / np.linalg.norm(heading, axis=1, keepdims=True), level)
    _regauge(graph.nodes, graph.anchor, given, rotations)
    return rotations


def _best_turns(priors: Priors, labels: Array, rotations: Array) -> tuple[Array, Array, Array]:
    """The labels of the components with priors, their best turns, and if those fix the heading."""
    owners, owner = np.unique(labels[priors.nodes], return_inverse=True)
    wishes = matrices(products(priors.targets, inverses(rotations[priors.nodes])))
    wishes[~priors.whole] *= np.array([[0.0], [0.0], [2.0]])  # Gravity minds the last row alone.
    sums = np.zeros((len(owners), 3, 3))
    np.add.at(sums, owner, wishes * priors.weights[:, None, None])
    whole, turns = np.bincount(owner, priors.whole) > 0, nearest_rotations(sums)
    for k in np.flatnonzero(~whole & sums[:, 2].any(axis=1)):  # Of the equally good, the least.
        turns[k] = upright(sums[k, 2].tolist())
    return owners, turns, whole
