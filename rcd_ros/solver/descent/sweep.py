"""Rotation Coordinate Descent (Parra et al., CVPR 2021) at O(degree) a step.

The paper's step turns all other nodes together, which is only a change of gauge. What is left
is to give node `k` the rotation nearest to the weighted sum of its neighbours' opinions. With
those as quaternions `p`, that is the top eigenvector of the 4x4 matrix `sum w p p^T`. It is
always a proper rotation, and never raises the cost.
"""

from __future__ import annotations

from typing import NamedTuple

from rcd_ros.geometry.quaternions import Quaternion, dot, load, scaled, store, unit
from rcd_ros.graph.network import Links, Signed, seen_across
from rcd_ros.graph.priors import TILT, root_row
from rcd_ros.runtime.jit import Array, frequent, inlined, kernel
from rcd_ros.solver.descent.cost import Point, turn_node

Matrix = tuple[Quaternion, Quaternion, Quaternion, Quaternion]
QUEUED, MOVED = 1, 2


class Front(NamedTuple):
    """Scratch for a local sweep."""

    queue: Array
    flags: Array  # By node: QUEUED and MOVED. Zero between sweeps.
    moved: Array  # The nodes that have moved,
    former: Array  # and their rotations before that.


@inlined
def _apply(m: Matrix, q: Quaternion) -> Quaternion:
    return dot(m[0], q), dot(m[1], q), dot(m[2], q), dot(m[3], q)


@inlined
def _top_eigenvector(m: Matrix, near: Quaternion) -> Quaternion:
    """By repeated squaring, for a positive semidefinite `m` of trace 1. Ties go to `near`."""
    a, b, c, d = m
    for _ in range(60):
        aa, bb, cc, dd = dot(a, a), dot(b, b), dot(c, c), dot(d, d)
        ab, ac, ad, bc, bd, cd = dot(a, b), dot(a, c), dot(a, d), dot(b, c), dot(b, d), dot(c, d)
        trace = aa + bb + cc + dd
        shrink = 1.0 / trace
        a, b = scaled((aa, ab, ac, ad), shrink), scaled((ab, bb, bc, bd), shrink)
        c, d = scaled((ac, bc, cc, cd), shrink), scaled((ad, bd, cd, dd), shrink)
        if trace > 1.0 - 1e-8:  # The other eigenvalues were below 1e-8, and are now squared.
            break
    best = _apply((a, b, c, d), near)
    if dot(best, best) < 0.01:  # Half a turn from `near`: a long row is the safer guide.
        best = a if dot(a, a) > dot(b, b) else b
        best = best if dot(best, best) > dot(c, c) else c
        best = best if dot(best, best) > dot(d, d) else d
    return unit(best)


@inlined
def _step(
    links: Links, prior_information: Array, rotations: Array, node: int
) -> tuple[Quaternion, float]:
    """The best rotation for a node that has edges or priors, and the fall in cost that it gives."""
    ends, measured, weights, start, degree, halves = links
    xx = xy = xz = xs = yy = yz = ys = zz = zs = ss = 0.0
    for at in range(start[node], start[node] + degree[node]):
        half = halves[at]
        x, y, z, s = seen_across(ends, measured, rotations, half)
        wx, wy, wz, ws = scaled((x, y, z, s), weights[half >> 1])
        xx, xy, xz, xs = xx + wx * x, xy + wx * y, xz + wx * z, xs + wx * s
        yy, yz, ys = yy + wy * y, yz + wy * z, ys + wy * s
        zz, zs, ss = zz + wz * z, zs + wz * s, ss + ws * s
    if len(
        prior_information
    ):  # Less `F^T F`, and enough of the identity to stay positive semidefinite.
        lift = prior_information[node, TILT]
        xx, yy, zz, ss = xx + lift, yy + lift, zz + lift, ss + lift
        for k in range(4):
            x, y, z, s = root_row(prior_information, node, k)
            xx, xy, xz, xs = xx - x * x, xy - x * y, xz - x * z, xs - x * s
            yy, yz, ys = yy - y * y, yz - y * z, ys - y * s
            zz, zs, ss = zz - z * z, zs - z * s, ss - s * s
    total = xx + yy + zz + ss
    shrink = 1.0 / total
    m = (
        scaled((xx, xy, xz, xs), shrink),
        scaled((xy, yy, yz, ys), shrink),
        scaled((xz, yz, zz, zs), shrink),
        scaled((xs, ys, zs, ss), shrink),
    )
    old = load(rotations, node)
    new = _top_eigenvector(m, old)
    # The difference of two Rayleigh quotients, in a form that does not cancel.
    step = new[0] - old[0], new[1] - old[1], new[2] - old[2], new[3] - old[3]
    gain = dot(new, _apply(m, new)) * dot(step, step) - dot(step, _apply(m, step))
    return new, 8.0 * total * gain


@inlined
def _is_bound(links: Links, prior_information: Array, node: int) -> bool:
    return links.degree[node] > 0 or (
        len(prior_information) > 0 and prior_information[node, TILT] > 0.0
    )


@kernel
def sweep(links: Links, first: int, last: int, rotations: Array, prior_information: Array) -> float:
    """Take the step at nodes `first` to `last - 1`, in place. Returns the fall in cost."""
    total = 0.0
    for node in range(first, last):
        if _is_bound(links, prior_information, node):
            new, gain = _step(links, prior_information, rotations, node)
            store(rotations, node, new)
            total += gain
    return total


@frequent
def sweep_outwards(
    links: Links, point: Point, nodes: int, front: Front, size: int, work: int, least_gain: float
) -> float:
    """Take the step at the first `size` nodes of the queue, and wherever it disturbs. As `sweep`.

    A step that gains over `least_gain` queues its neighbours. The steps read `work` half-edges in
    all, so they pass by a hub.
    """
    ends, _, _, start, degree, halves = links
    rotations, prior_information, (queue, flags, moved, former) = (
        point.rotations,
        point.prior_information,
        front,
    )
    total, head, count = 0.0, 0, 0
    while head < size:
        node = Signed(queue[head])
        head += 1
        if node >= nodes:  # It was removed after it was queued.
            continue
        flags[node] &= MOVED
        if degree[node] > work or not _is_bound(links, prior_information, node):
            continue
        work -= degree[node]
        new, gain = _step(links, prior_information, rotations, node)
        if gain > 0.0:
            if not flags[node]:
                store(former, count, load(rotations, node))
                moved[count], flags[node], count = node, MOVED, count + 1
            store(rotations, node, new)
            total += gain
        for at in range(start[node], start[node] + degree[node] * (gain > least_gain)):
            other = ends[halves[at] ^ 1]
            if not flags[other] & QUEUED and size < len(queue):
                queue[size] = other
                flags[other] |= QUEUED
                size += 1
    # Cost and gradient follow once for each node, however many steps it took.
    for k in range(count):
        latest = load(rotations, moved[k])
        store(rotations, moved[k], load(former, k))
        store(former, k, latest)
    for k in range(count):
        turn_node(links, point, Signed(moved[k]), load(former, k))
        flags[moved[k]] = 0
    return total
