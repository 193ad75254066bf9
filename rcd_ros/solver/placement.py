"""Rotations from measurements alone: spanning trees, joins of components, and the gauge.

Rotating a whole component, `R_k <- Q R_k`, changes the cost of no edge. To choose that *motion* Q
is to fix the gauge. `assemble` places nodes along edges, and `regauge` chooses the motion.
"""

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
    renormalised,
    store,
    times,
    upright,
)
from rcd_ros.graph.network import Graph, Index, Links, Network, Signed, predicted_rotation
from rcd_ros.graph.priors import Priors
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import SPAN, Sliced, finish

UNGROUPED = -1  # The group of a node that is placed by itself.


@kernel
def _place_slice(
    links: Links, given: Array, group: Array, preferred: Array, rotations: Array,
    placed: Array, queue: Array, cursor: Array, motion: Array,
) -> bool:  # fmt: skip
    """One slice of a breadth-first search that places the (n, 4) `rotations`. True if done.

    A root goes to its `given` rotation, and any other node to `R_j = R_i R_ij` from one that is
    placed. The rest of its group follows at once, by the same world-frame `motion` (1, 4).

    `cursor` (5,) carries these from one slice to the next:
        size      nodes in `queue`, which are the placed ones
        followed  how many of them have passed the motion on to their group
        head, at  the search is at half-edge `at` of `queue[head]`
        root      counts twice through the nodes: first for `preferred` roots, then for any
    """
    ends, measured, _, start, degree, halves = links
    size, followed, head, at, root = cursor
    nodes = len(group)  # Any beyond these have come since the search began.
    work = 0
    while size < nodes and work < SPAN:
        work += 1
        if followed < size:  # Move the neighbours that are in the same group.
            node = queue[followed]
            followed += 1
            if group[node] < 0:
                continue
            for near in range(start[node], start[node] + degree[node]):
                work += 1
                other = ends[halves[near] ^ 1]
                if other < nodes and not placed[other] and group[other] == group[node]:
                    store(
                        rotations,
                        other,
                        renormalised(times(load(motion, 0), load(rotations, other))),
                    )
                    placed[other] = True
                    queue[size] = other
                    size += 1
            continue
        if head == size:  # Begin another component.
            while placed[root % nodes] or (root < nodes and not preferred[root]):
                root += 1
            entry = root % nodes
            target = load(given, entry)
        elif at == degree[queue[head]]:  # This node has no more edges.
            head += 1
            at = 0
            continue
        else:  # Cross its next edge.
            half = halves[start[queue[head]] + at] ^ 1
            at += 1
            entry = Signed(ends[half])
            if entry >= nodes or placed[entry]:
                continue
            target = renormalised(predicted_rotation(ends, measured, rotations, half))
        store(motion, 0, times(target, inverse(load(rotations, entry))))
        store(rotations, entry, target)
        placed[entry] = True
        queue[size] = entry
        size += 1
    cursor[0], cursor[1], cursor[2], cursor[3], cursor[4] = size, followed, head, at, root
    return size == nodes


def assemble(
    graph: Network, rotations: Array, group: Array, pinned: Array | None = None
) -> Sliced[None]:
    """Put each component's first node at its given rotation, and the others where the edges say.

    Connected nodes with the same `group` number move as one rigid body, keeping the relative
    rotations they have in `rotations`. A node with a negative number is placed by itself.
    With the mask `pinned`, one node of each component stays as it is instead: a pinned one, if
    there is any. The graph may grow meanwhile.
    """
    nodes = len(group)
    group = np.asarray(group, np.int64)
    if pinned is None:
        given, preferred = graph.given, np.ones(nodes, bool)
    else:
        given, preferred = rotations, pinned
    placed = np.zeros(nodes, bool)
    queue = np.empty(nodes, Index)
    cursor = np.zeros(5, np.int64)
    motion = np.empty((1, 4))
    while not _place_slice(
        graph.links, given, group, preferred, rotations, placed, queue, cursor, motion
    ):
        yield


def spanning_tree(graph: Graph) -> Array:
    """The rotations that satisfy a breadth-first tree of each component exactly."""
    rotations = graph.given[: graph.nodes].copy()
    finish(assemble(graph, rotations, np.full(graph.nodes, UNGROUPED)))
    return regauge(graph, rotations) if graph.priors else rotations


@kernel
def _regauge(nodes: int, anchor: Array, given: Array, rotations: Array) -> None:
    """`R_k <- G_a R_a^-1 R_k` in the (n, 4) `rotations`, with G `given` and a the anchor of k."""
    for node in range(nodes - 1, -1, -1):  # An anchor comes before its component: it moves last.
        root = anchor[node]
        if root == node:
            store(rotations, node, load(given, node))
        else:
            motion = times(load(given, root), inverse(load(rotations, root)))
            store(rotations, node, renormalised(times(motion, load(rotations, node))))


def regauge(graph: Graph, rotations: Array) -> Array:
    """Rotate each component, in place, so that its first node is at its given rotation.

    Priors come first. With gravity alone that node gets only its given heading, and with an
    orientation prior its given rotation is not used.
    """
    targets = graph.given
    if graph.priors:
        anchors, motions, has_heading = _best_motions(graph.priors, graph.anchor, rotations)
        fitted = products(motions, rotations[anchors])
        # The rotation about z that is nearest to the one from `fitted` to the given rotation.
        yaws = products(graph.given[anchors], inverses(fitted)) * [0.0, 0.0, 1.0, 1.0]
        yaws[has_heading | ~yaws.any(axis=1)] = IDENTITY
        targets = graph.given.copy()
        targets[anchors] = products(yaws / np.linalg.norm(yaws, axis=1, keepdims=True), fitted)
    _regauge(graph.nodes, graph.anchor, targets, rotations)
    return rotations


def _best_motions(priors: Priors, anchor: Array, rotations: Array) -> tuple[Array, Array, Array]:
    """For each component with priors: its anchor, its best motion, and if that fixes its heading.

    The motion that fits the priors P best is the rotation nearest to `sum w P R^T`.
    """
    anchors, component = np.unique(anchor[priors.nodes], return_inverse=True)
    wanted = matrices(products(priors.targets, inverses(rotations[priors.nodes])))
    wanted[~priors.whole] *= np.array([[0.0], [0.0], [2.0]])  # Gravity minds the last row alone.
    sums = np.zeros((len(anchors), 3, 3))
    np.add.at(sums, component, wanted * priors.weights[:, None, None])
    motions = nearest_rotations(sums)
    has_heading = np.bincount(component, priors.whole) > 0
    verticals = sums[:, 2]
    # With gravity alone every heading is as good, so take the least rotation.
    for k in np.flatnonzero(~has_heading & verticals.any(axis=1)):
        motions[k] = upright(verticals[k].tolist())
    return anchors, motions, has_heading
