"""Connected components as edges come and go, at a cost that follows the smaller side."""

from __future__ import annotations

from typing import NamedTuple

from rcd_ros.graph.arrays import Links, Signed
from rcd_ros.graph.index import EdgeIndex, keep
from rcd_ros.jit import Array, frequent, inlined, kernel
from rcd_ros.quaternions import Quat, inverse, load, store, times, trimmed
from rcd_ros.solver.descent.cost import Point, count_edge, turn_node

ALONE = 0  # The label of every node that has had no edge.
LEFT_OUT, CLOSED_LOOP = -1, 0


class Components(NamedTuple):
    label: Array  # By node.
    size: Array  # By label. A free label holds the next free one, and so does ALONE.
    first: Array  # By label: its oldest node. ALONE holds the highest label given out.
    queue: Array  # Scratch for searches,
    side: Array  # and which of two has reached a node. Zero between them.


@inlined
def _new_label(parts: Components, size: int, first: int) -> int:
    label = parts.size[ALONE]
    if label == ALONE:
        label = parts.first[ALONE] = parts.first[ALONE] + 1
    else:
        parts.size[ALONE] = parts.size[label]
    parts.size[label], parts.first[label] = size, first
    return label


@inlined
def free_label(parts: Components, label: int) -> None:
    if label != ALONE:
        parts.size[label], parts.size[ALONE] = parts.size[ALONE], label


@inlined
def _size(parts: Components, node: int) -> int:
    return 1 if parts.label[node] == ALONE else parts.size[parts.label[node]]


@inlined
def _join(
    links: Links, age: Array, point: Point, parts: Components, stays: int, entry: int, target: Quat
) -> int:
    """Turn the component of `entry` so that it is at `target`, into that of `stays`."""
    ends, _, _, start, degree, halves = links
    label, queue = parts.label, parts.queue
    if label[stays] == ALONE:
        label[stays] = _new_label(parts, 1, stays)
    old, new = label[entry], label[stays]
    first = entry if old == ALONE else Signed(parts.first[old])
    if age[first] < age[parts.first[new]]:
        parts.first[new] = first
    turn = times(target, inverse(load(point.rotations, entry)))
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
    parts.size[new] += size
    free_label(parts, old)
    return size


@frequent
def link(
    links: Links, index: EdgeIndex, point: Point, parts: Components,
    number: int, kept: int, may_close: bool,
) -> tuple[int, int, int, float]:  # fmt: skip
    """Keep an edge. Returns its effect, its ends and its weight.

    If it joins two components, the smaller one turns to meet it, and the effect is its size.
    """
    row = Signed(index.row[number])
    i, j = Signed(links.ends[2 * row]), Signed(links.ends[2 * row + 1])
    q, effect, weight = load(links.measured, row), CLOSED_LOOP, links.weights[row]
    if parts.label[i] == ALONE or parts.label[i] != parts.label[j]:
        forwards = _size(parts, j) <= _size(parts, i)
        stays, entry = (i, j) if forwards else (j, i)
        target = times(load(point.rotations, stays), q if forwards else inverse(q))
        effect = _join(links, index.age, point, parts, stays, entry, target)
    elif not may_close:
        return LEFT_OUT, i, j, weight
    keep(links, index, row, kept)
    count_edge(links, point, kept, 1.0)
    return effect, i, j, weight


@frequent
def split(links: Links, parts: Components, i: int, j: int) -> bool:
    """After an edge has gone: whether its ends have come apart. If so, label the smaller side.

    A search from each end reads one half-edge in turn, until they meet or one runs out. They fill
    the queue from its two ends. Afterwards `first` is out of date.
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
def find_firsts(parts: Components, age: Array, nodes: int) -> None:
    for sweep in range(2):  # The first gives each label a node that really is its own.
        for node in range(nodes):
            label = parts.label[node]
            if label != ALONE and (sweep == 0 or age[node] < age[parts.first[label]]):
                parts.first[label] = node


@inlined
def _in_gauge(label: Array, first: Array, given: Array, rotations: Array, node: int) -> Quat:
    oldest = node if label[node] == ALONE else Signed(first[label[node]])
    if oldest == node:
        return load(given, node)
    turn = times(load(given, oldest), inverse(load(rotations, oldest)))
    return trimmed(times(turn, load(rotations, node)))


@frequent
def orientation(label: Array, first: Array, given: Array, rotations: Array, node: int) -> Quat:
    """A node's rotation, once its component has turned to put its first node where it is given."""
    return _in_gauge(label, first, given, rotations, node)


@kernel
def orientations(
    label: Array, first: Array, given: Array, rotations: Array, nodes: Array, out: Array
) -> None:
    for k in range(len(nodes)):
        store(out, k, _in_gauge(label, first, given, rotations, nodes[k]))
