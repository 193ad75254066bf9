"""Connected components as edges come and go, at a cost that follows the smaller side.

Each node carries the label of its component. A join rotates and relabels one of the two, and a
split relabels the side that a search exhausts first.

Rotating a whole component changes the cost of no edge, so the estimate's rotations are in any
*gauge*. `orientation` fixes it on reading: the oldest node of each component is put at its given
rotation, as far as the component's priors allow.
"""

from __future__ import annotations

from typing import NamedTuple

from rcd_ros.geometry.quaternions import (
    IDENTITY,
    Quaternion,
    inverse,
    load,
    renormalised,
    store,
    times,
    twist,
    unit,
)
from rcd_ros.graph.edge_index import ROWS, EdgeIndex, insert, keep
from rcd_ros.graph.network import Links, Signed, predicted_rotation
from rcd_ros.graph.priors import YAW
from rcd_ros.runtime.jit import Array, frequent, inlined, kernel
from rcd_ros.solver.descent.cost import Point, count_edge, has_priors, set_rotation

ALONE = 0  # The label of every node that has had no edge or prior.

# How its priors constrain a component, from the least to the most.
FREE = 0  # No priors: it may rotate in any way.
LEVEL = 1  # Gravity alone: it may rotate about the vertical.
FIXED = 2  # An orientation prior: it may not rotate.

# The effects of an edge.
NOT_ADDED = 0  # It repeats another, or the store has no room.
LEFT_OUT = 1  # It is in the store, but closes a loop and may not.
CLOSED_LOOP = 2
JOINED = 3  # It joins two components, and is met exactly.
JOINED_CONSTRAINED = 4  # It joins two that both have priors, so it may not be met.

# The values of `Components.side`.
UNREACHED = 0
FROM_I = 1
FROM_J = 2


class Components(NamedTuple):
    """Each array is (n + 1,). No component is labelled ALONE, so that entry manages the labels.

    `size[ALONE]` is a label that is free again, whose `size` is the next, and so on up to ALONE.
    `oldest[ALONE]` is the highest label given out.
    """

    label: Array  # By node.
    size: Array  # By label: how many nodes.
    oldest: Array  # By label: the node that fixes its gauge.
    constraint: Array  # By label: FREE, LEVEL or FIXED.
    queue: Array  # Scratch for searches.
    side: Array  # By node: which search of `split` has reached it. UNREACHED between calls.


@inlined
def _new_label(parts: Components, size: int, oldest: int) -> int:
    label = parts.size[ALONE]
    if label == ALONE:  # None is free.
        parts.oldest[ALONE] += 1
        label = parts.oldest[ALONE]
    else:
        parts.size[ALONE] = parts.size[label]
    parts.size[label] = size
    parts.oldest[label] = oldest
    parts.constraint[label] = FREE
    return label


@inlined
def free_label(parts: Components, label: int) -> None:
    if label != ALONE:
        parts.size[label] = parts.size[ALONE]
        parts.size[ALONE] = label


@inlined
def _oldest_with(parts: Components, node: int) -> int:
    """The oldest node of this node's component."""
    label = parts.label[node]
    return node if label == ALONE else Signed(parts.oldest[label])


@inlined
def _join_rank(parts: Components, node: int) -> tuple[int, int]:
    """The constraint and size of a node's component. In a join, the lower rank rotates."""
    label = parts.label[node]
    return Signed(parts.constraint[label]), Signed(1 if label == ALONE else parts.size[label])


@inlined
def _allowed_motion(parts: Components, node: int, motion: Quaternion) -> Quaternion:
    """The world-frame rotation nearest to `motion` that the node's component may make."""
    constraint = parts.constraint[parts.label[node]]
    if constraint == FREE:
        return motion
    if constraint == LEVEL:
        return twist(motion)
    return IDENTITY


@inlined
def _move_component(
    links: Links, point: Point, parts: Components, entry: int, motion: Quaternion, new_label: int
) -> int:
    """`R_k <- motion R_k` in the component of `entry`, which gets `new_label`. Returns its size."""
    ends, _, _, start, degree, halves = links
    label, queue = parts.label, parts.queue
    old_label = label[entry]
    label[entry] = new_label
    queue[0] = entry
    head, size = 0, 1
    while head < size:
        node = Signed(queue[head])
        head += 1
        set_rotation(links, point, node, renormalised(times(motion, load(point.rotations, node))))
        for at in range(start[node], start[node] + degree[node]):
            other = ends[halves[at] ^ 1]
            if label[other] == old_label:
                label[other] = new_label
                queue[size] = other
                size += 1
    free_label(parts, old_label)
    return size


@frequent
def link(
    links: Links, index: EdgeIndex, point: Point, parts: Components,
    number: int, kept: int, may_close: bool,
) -> tuple[int, int, int, int, float]:  # fmt: skip
    """Keep an edge of the store, as the next after the `kept` ones, and add it to `point`.

    Of two components that it joins, the less constrained or else the smaller rotates so that
    `R_j = R_i R_ij`, as far as its priors allow.
    Returns the effect, how many nodes rotated, the ends i and j, and the weight.
    """
    label = parts.label
    row = Signed(index.row[number])
    i, j = Signed(links.ends[2 * row]), Signed(links.ends[2 * row + 1])
    effect = CLOSED_LOOP
    rotated = 0
    if label[i] == ALONE or label[i] != label[j]:
        if _join_rank(parts, j) <= _join_rank(parts, i):
            stays, moves, moving_half = i, j, 2 * row + 1
        else:
            stays, moves, moving_half = j, i, 2 * row
        target = predicted_rotation(links.ends, links.measured, point.rotations, moving_half)
        motion = _allowed_motion(parts, moves, times(target, inverse(load(point.rotations, moves))))
        effect = JOINED if parts.constraint[label[moves]] == FREE else JOINED_CONSTRAINED
        if label[stays] == ALONE:
            label[stays] = _new_label(parts, 1, stays)
        joint = Signed(label[stays])
        oldest_moving = _oldest_with(parts, moves)
        if index.age[oldest_moving] < index.age[parts.oldest[joint]]:
            parts.oldest[joint] = oldest_moving
        rotated = _move_component(links, point, parts, moves, motion, joint)
        parts.size[joint] += rotated
    elif not may_close:
        return LEFT_OUT, rotated, i, j, 0.0
    keep(links, index, row, kept)
    count_edge(links, point, kept, 1.0)
    return effect, rotated, i, j, links.weights[kept]


@frequent
def add(
    links: Links, index: EdgeIndex, point: Point, parts: Components, marks: Array,
    i: int, j: int, q: Quaternion, weight: float, digest: int, mark: int,
    kept: int, may_close: bool,
) -> tuple[int, int, int]:  # fmt: skip
    """`insert` the measurement `q` of `R_i^T R_j`, and `link` it, for the price of one call.

    Returns what `insert` gives as its number, the effect, and how many nodes rotated.
    """
    rows_before = index.counts[ROWS]
    number = insert(links, index, i, j, unit(q), weight, digest)
    if index.counts[ROWS] == rows_before:
        return number, NOT_ADDED, 0
    marks[number] = mark
    effect, rotated, _, _, _ = link(links, index, point, parts, number, kept, may_close)
    return number, effect, rotated


@frequent
def link_leaves(
    links: Links, index: EdgeIndex, point: Point, parts: Components, numbers: Array, kept: int
) -> tuple[int, float]:
    """`link` edges for as long as each leads to a new node. Returns their count and weight."""
    count = 0
    total_weight = 0.0
    for number in numbers:
        i, j = links.ends[2 * index.row[number]], links.ends[2 * index.row[number] + 1]
        if parts.label[i] != ALONE and parts.label[j] != ALONE:
            break
        _, _, _, _, weight = link(links, index, point, parts, number, kept + count, False)
        total_weight += weight
        count += 1
    return count, total_weight


@kernel
def constrain(
    links: Links, point: Point, parts: Components, node: int, target: Quaternion, constraint: int
) -> None:
    """Call before adding a prior with this `target` P and `constraint` at a node.

    If it constrains the component more than any so far, the component first rotates by
    `P R_node^-1`, as far as its earlier priors allow.
    """
    if constraint > parts.constraint[parts.label[node]]:
        motion = _allowed_motion(parts, node, times(target, inverse(load(point.rotations, node))))
        label = Signed(_new_label(parts, 0, _oldest_with(parts, node)))
        parts.size[label] = _move_component(links, point, parts, node, motion, label)
        parts.constraint[label] = constraint


@inlined
def _slot(queue: Array, search: int, k: int) -> int:
    """Where a search has its k-th node. The two of them fill the queue from its two ends."""
    return k if search == FROM_I else len(queue) - 1 - k


@frequent
def split(links: Links, parts: Components, i: int, j: int) -> bool:
    """After an edge has gone: whether its ends have come apart. If so, relabel one side.

    Two breadth-first searches, from i and from j, take turns to read one half-edge. They go on
    until they meet, or until one has seen all of its side. After a split, `renew_gauges` is due.
    """
    ends, _, _, start, degree, halves = links
    queue, side = parts.queue, parts.side
    queue[_slot(queue, FROM_I, 0)] = i
    queue[_slot(queue, FROM_J, 0)] = j
    side[i] = FROM_I
    side[j] = FROM_J
    # A search has reached `size` nodes, and is at half-edge `at` of the one at `head`.
    search, head, size, at = FROM_I, 0, 1, 0
    other_search, other_head, other_size, other_at = FROM_J, 0, 1, 0
    while head < size:
        node = queue[_slot(queue, search, head)]
        if at == degree[node]:
            head += 1
            at = 0
            continue
        neighbour = ends[halves[start[node] + at] ^ 1]
        at += 1
        if side[neighbour] == other_search:
            break
        if side[neighbour] == UNREACHED:
            side[neighbour] = search
            queue[_slot(queue, search, size)] = neighbour
            size += 1
        search, other_search = other_search, search
        head, other_head = other_head, head
        size, other_size = other_size, size
        at, other_at = other_at, at

    apart = head == size
    label = parts.label[i]
    if apart:
        parts.size[label] -= size
        label = _new_label(parts, size, i)
    for k in range(size):
        node = queue[_slot(queue, search, k)]
        side[node] = UNREACHED
        parts.label[node] = label
    for k in range(other_size):
        side[queue[_slot(queue, other_search, k)]] = UNREACHED
    return apart


@kernel
def renew_gauges(parts: Components, age: Array, prior_information: Array, nodes: int) -> None:
    """Work out `oldest` and `constraint` for every component, from the (n,) ages and the priors."""
    for node in range(nodes):
        label = parts.label[node]
        if label != ALONE:
            parts.oldest[label] = node
            parts.constraint[label] = FREE
    for node in range(nodes):
        label = parts.label[node]
        if label != ALONE and age[node] < age[parts.oldest[label]]:
            parts.oldest[label] = node
        if has_priors(prior_information, node):
            constraint = FIXED if prior_information[node, YAW] > 0.0 else LEVEL
            parts.constraint[label] = max(parts.constraint[label], constraint)


@frequent
def orientation(parts: Components, given: Array, rotations: Array, node: int) -> Quaternion:
    """A node's rotation in the input's frame: `G_o R_o^-1 R_node`, from (n, 4) arrays.

    G is `given`, and o the oldest node of the component. Priors may limit the motion `G_o R_o^-1`.
    """
    oldest = _oldest_with(parts, node)
    if oldest == node and parts.constraint[parts.label[node]] == FREE:
        return load(given, node)  # Exactly, with no rounding.
    motion = times(load(given, oldest), inverse(load(rotations, oldest)))
    return renormalised(times(_allowed_motion(parts, node, motion), load(rotations, node)))


@kernel
def orientations(
    parts: Components, given: Array, rotations: Array, nodes: Array, out: Array
) -> None:
    """Write the `orientation` of each of the (k,) `nodes` to the (k, 4) `out`."""
    for k in range(len(nodes)):
        store(out, k, orientation(parts, given, rotations, nodes[k]))
