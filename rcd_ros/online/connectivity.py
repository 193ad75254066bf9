"""Connected components as edges come and go, at a cost that follows the smaller side."""

from __future__ import annotations

from typing import NamedTuple

from rcd_ros.geometry.quaternions import (
    IDENTITY,
    Quaternion,
    inverse,
    load,
    store,
    times,
    trimmed,
    twist,
    unit,
)
from rcd_ros.graph.edge_index import ROWS, EdgeIndex, insert, keep
from rcd_ros.graph.network import Links, Signed, seen_across
from rcd_ros.graph.priors import TILT, YAW
from rcd_ros.runtime.jit import Array, frequent, inlined, kernel
from rcd_ros.solver.descent.cost import Point, count_edge, turn_node

ALONE = 0  # The label of every node that has had no edge or prior.
# What its priors leave a component free to do: any turn, a turn about the vertical, or none.
FREE, LEVEL, FIXED = range(3)
NOT_ADDED, LEFT_OUT, CLOSED_LOOP, JOINED, JOINED_UNDER_STRAIN = range(5)


class Components(NamedTuple):
    label: Array  # By node.
    size: Array  # By label. A free label holds the next free one, and so does ALONE.
    first: Array  # By label: its oldest node. ALONE holds the highest label given out.
    held: Array  # By label: FREE, LEVEL or FIXED.
    queue: Array  # Scratch for searches,
    side: Array  # and which of two has reached a node. Zero between them.


@inlined
def _new_label(parts: Components, size: int, first: int) -> int:
    label = parts.size[ALONE]
    if label == ALONE:
        label = parts.first[ALONE] = parts.first[ALONE] + 1
    else:
        parts.size[ALONE] = parts.size[label]
    parts.size[label], parts.first[label], parts.held[label] = size, first, FREE
    return label


@inlined
def free_label(parts: Components, label: int) -> None:
    if label != ALONE:
        parts.size[label], parts.size[ALONE] = parts.size[ALONE], label


@inlined
def _inertia(parts: Components, node: int) -> tuple[int, int]:
    label = parts.label[node]
    return Signed(parts.held[label]), Signed(1 if label == ALONE else parts.size[label])


@inlined
def _allowed(parts: Components, node: int, turn: Quaternion) -> Quaternion:
    held = parts.held[parts.label[node]]
    return turn if held == FREE else twist(turn) if held == LEVEL else IDENTITY


@inlined
def _turn(
    links: Links, point: Point, parts: Components, entry: int, turn: Quaternion, new: int
) -> int:
    """Turn the component of `entry`, and give it the `new` label. Returns its size."""
    ends, _, _, start, degree, halves = links
    label, queue, old = parts.label, parts.queue, parts.label[entry]
    label[entry], queue[0], done, size = new, entry, 0, 1
    while done < size:
        node = Signed(queue[done])
        done += 1
        turn_node(links, point, node, trimmed(times(turn, load(point.rotations, node))))
        for at in range(start[node], start[node] + degree[node]):
            other = ends[halves[at] ^ 1]
            if label[other] == old:
                label[other], queue[size] = new, other
                size += 1
    free_label(parts, old)
    return size


@frequent
def link(
    links: Links, index: EdgeIndex, point: Point, parts: Components,
    number: int, kept: int, may_close: bool,
) -> tuple[int, int, int, int, float]:  # fmt: skip
    """Keep an edge. Returns its effect, how many nodes that turned, its ends and its weight.

    Of two components that it joins, the freer or else the smaller turns to meet it, if it may.
    """
    row, label, effect, turned = Signed(index.row[number]), parts.label, CLOSED_LOOP, 0
    i, j = Signed(links.ends[2 * row]), Signed(links.ends[2 * row + 1])
    if label[i] == ALONE or label[i] != label[j]:
        forwards = _inertia(parts, j) <= _inertia(parts, i)
        stays, entry = (i, j) if forwards else (j, i)
        target = seen_across(links.ends, links.measured, point.rotations, 2 * row + forwards)
        turn = _allowed(parts, entry, times(target, inverse(load(point.rotations, entry))))
        effect = JOINED if parts.held[label[entry]] == FREE else JOINED_UNDER_STRAIN
        if label[stays] == ALONE:
            label[stays] = _new_label(parts, 1, stays)
        new, first = label[stays], entry if label[entry] == ALONE else parts.first[label[entry]]
        if index.age[first] < index.age[parts.first[new]]:
            parts.first[new] = first
        turned = _turn(links, point, parts, entry, turn, Signed(new))
        parts.size[new] += turned
    elif not may_close:
        return LEFT_OUT, turned, i, j, 0.0
    keep(links, index, row, kept)
    count_edge(links, point, kept, 1.0)
    return effect, turned, i, j, links.weights[kept]


@frequent
def add(
    links: Links, index: EdgeIndex, point: Point, parts: Components, marks: Array,
    i: int, j: int, q: Quaternion, weight: float, digest: int, mark: int,
    kept: int, may_close: bool,
) -> tuple[int, int, int]:  # fmt: skip
    """`insert` and `link` in one call. Returns the number, the effect and how many nodes turned."""
    rows, number = index.counts[ROWS], insert(links, index, i, j, unit(q), weight, digest)
    if index.counts[ROWS] == rows:
        return number, NOT_ADDED, 0
    marks[number] = mark
    effect, turned, _, _, _ = link(links, index, point, parts, number, kept, may_close)
    return number, effect, turned


@frequent
def link_leaves(
    links: Links, index: EdgeIndex, point: Point, parts: Components, numbers: Array, kept: int
) -> tuple[int, float]:
    """`link` edges for as long as each leads to a new node. Returns their count and weight."""
    count, weight = 0, 0.0
    for number in numbers:
        i, j = links.ends[2 * index.row[number]], links.ends[2 * index.row[number] + 1]
        if parts.label[i] != ALONE and parts.label[j] != ALONE:
            break
        weight += link(links, index, point, parts, number, kept + count, False)[4]
        count += 1
    return count, weight


@kernel
def hold(
    links: Links, point: Point, parts: Components, node: int, target: Quaternion, held: int
) -> None:
    """Before a prior that holds a component more firmly than any so far, turn that to meet it."""
    old = parts.label[node]
    if held > parts.held[old]:
        turn = _allowed(parts, node, times(target, inverse(load(point.rotations, node))))
        new = _new_label(parts, 0, node if old == ALONE else Signed(parts.first[old]))
        parts.size[new], parts.held[new] = _turn(links, point, parts, node, turn, Signed(new)), held


@frequent
def split(links: Links, parts: Components, i: int, j: int) -> bool:
    """After an edge has gone: whether its ends have come apart. If so, label the smaller side.

    A search from each end reads one half-edge in turn, until they meet or one runs out. They fill
    the queue from its two ends. Afterwards `survey` is due.
    """
    ends, _, _, start, degree, halves = links
    queue, side, last = parts.queue, parts.side, len(parts.queue) - 1
    queue[0], queue[last], side[i], side[j] = i, j, 1, 2
    mine, done, size, at = 1, 0, 1, 0
    other_done, other_size, other_at = 0, 1, 0
    while done < size:
        node = queue[done if mine == 1 else last - done]
        if at == degree[node]:
            done, at = done + 1, 0
            continue
        near = ends[halves[start[node] + at] ^ 1]
        if side[near] == 3 - mine:
            break
        if not side[near]:
            side[near], queue[size if mine == 1 else last - size] = mine, near
            size += 1
        mine, done, other_done = 3 - mine, other_done, done
        size, other_size, at, other_at = other_size, size, other_at, at + 1
    apart, label = done == size, parts.label[i]
    if apart:
        parts.size[label] -= size
        label = _new_label(parts, size, i)
    for k in range(size):
        node = queue[k if mine == 1 else last - k]
        side[node], parts.label[node] = 0, label
    for k in range(other_size):
        side[queue[k if mine == 2 else last - k]] = 0
    return apart


@kernel
def survey(parts: Components, age: Array, prior_information: Array, nodes: int) -> None:
    """Work out `first` and `held` again."""
    for node in range(nodes):
        if parts.label[node] != ALONE:
            parts.first[parts.label[node]], parts.held[parts.label[node]] = node, FREE
    for node in range(nodes):
        label = parts.label[node]
        if label != ALONE and age[node] < age[parts.first[label]]:
            parts.first[label] = node
        if len(prior_information) and prior_information[node, TILT] > 0.0:
            parts.held[label] = max(
                parts.held[label], FIXED if prior_information[node, YAW] > 0.0 else LEVEL
            )


@frequent
def orientation(parts: Components, given: Array, rotations: Array, node: int) -> Quaternion:
    """A node's rotation, once its component has turned its first node towards the given one."""
    label = parts.label[node]
    oldest = node if label == ALONE else Signed(parts.first[label])
    if oldest == node and parts.held[label] == FREE:
        return load(given, node)
    turn = _allowed(parts, node, times(load(given, oldest), inverse(load(rotations, oldest))))
    return trimmed(times(turn, load(rotations, node)))


@kernel
def orientations(
    parts: Components, given: Array, rotations: Array, nodes: Array, out: Array
) -> None:
    for k in range(len(nodes)):
        store(out, k, orientation(parts, given, rotations, nodes[k]))
