"""Rotation Coordinate Descent, Algorithm 2 of Parra et al. (CVPR 2021), at O(degree) a step.

The paper's step rotates all other nodes together, which is only a change of gauge. What is left
is to give node `k` the rotation nearest to the weighted sum of its neighbours' opinions. With
those as quaternions `p`, that is the top eigenvector of the 4x4 matrix `sum w p p^T`. It is
always a proper rotation, and never raises the cost.
"""

from __future__ import annotations

from typing import NamedTuple

from rcd_ros.geometry.quaternions import Quaternion, dot, load, scaled, store, unit
from rcd_ros.graph.network import Links, Signed, predicted_rotation
from rcd_ros.graph.priors import TILT, root_row
from rcd_ros.runtime.jit import Array, frequent, inlined, kernel
from rcd_ros.solver.descent.cost import Point, has_priors, set_rotation

Matrix4 = tuple[Quaternion, Quaternion, Quaternion, Quaternion]

# The bits of `SweepScratch.flags`.
QUEUED = 1
MOVED = 2

MOST_SQUARINGS = 60  # Enough to part any two eigenvalues that differ as floats.
RANK_ONE_TOLERANCE = 1e-8  # Eigenvalues below this are lost in rounding once they are squared.
LEAST_SQUARED_OVERLAP = 0.01  # A shorter projection on the eigenvector has lost digits.


class SweepScratch(NamedTuple):
    """The working arrays of a local sweep."""

    queue: Array  # The nodes to visit. Its length bounds the sweep.
    flags: Array  # (n,) QUEUED and MOVED. Zero between sweeps.
    moved: Array  # The nodes that have moved,
    former: Array  # and their rotations before that.


@inlined
def _apply(m: Matrix4, q: Quaternion) -> Quaternion:
    return dot(m[0], q), dot(m[1], q), dot(m[2], q), dot(m[3], q)


@inlined
def _top_eigenvector(m: Matrix4, near: Quaternion) -> Quaternion:
    """The top eigenvector `u` of a positive semidefinite `m` of trace 1. Ties go to `near`.

    Repeating `m <- m^2 / trace(m^2)` leads to `u u^T`, whose rows are all multiples of `u`.
    """
    a, b, c, d = m
    for _ in range(MOST_SQUARINGS):
        aa, bb, cc, dd = dot(a, a), dot(b, b), dot(c, c), dot(d, d)
        ab, ac, ad, bc, bd, cd = dot(a, b), dot(a, c), dot(a, d), dot(b, c), dot(b, d), dot(c, d)
        trace = aa + bb + cc + dd
        normaliser = 1.0 / trace
        a, b = scaled((aa, ab, ac, ad), normaliser), scaled((ab, bb, bc, bd), normaliser)
        c, d = scaled((ac, bc, cc, cd), normaliser), scaled((ad, bd, cd, dd), normaliser)
        if trace > 1.0 - RANK_ONE_TOLERANCE:
            break
    best = _apply((a, b, c, d), near)
    if dot(best, best) < LEAST_SQUARED_OVERLAP:  # About 180 degrees off: take the longest row.
        best = a if dot(a, a) > dot(b, b) else b
        best = best if dot(best, best) > dot(c, c) else c
        best = best if dot(best, best) > dot(d, d) else d
    return unit(best)


@inlined
def _rcd_step(
    links: Links, prior_information: Array, rotations: Array, node: int
) -> tuple[Quaternion, float]:
    """The best rotation for a node that has edges or priors, and the fall in cost that it gives.

    With `p` the world-frame rotation that an edge and its other node ask for, and `F` the root of
    the priors, the node's cost is a constant less `8 q^T M q`, for `M = sum w p p^T - F^T F`.
    """
    ends, measured, weights, start, degree, halves = links
    xx = xy = xz = xs = yy = yz = ys = zz = zs = ss = 0.0  # The upper triangle of M.
    for at in range(start[node], start[node] + degree[node]):
        half = halves[at]
        x, y, z, s = predicted_rotation(ends, measured, rotations, half)
        wx, wy, wz, ws = scaled((x, y, z, s), weights[half >> 1])
        xx, xy, xz, xs = xx + wx * x, xy + wx * y, xz + wx * z, xs + wx * s
        yy, yz, ys = yy + wy * y, yz + wy * z, ys + wy * s
        zz, zs, ss = zz + wz * z, zs + wz * s, ss + ws * s
    if len(prior_information):
        # Adding this multiple of the identity keeps M positive semidefinite, and its eigenvectors.
        lift = prior_information[node, TILT]
        xx, yy, zz, ss = xx + lift, yy + lift, zz + lift, ss + lift
        for k in range(4):
            x, y, z, s = root_row(prior_information, node, k)
            xx, xy, xz, xs = xx - x * x, xy - x * y, xz - x * z, xs - x * s
            yy, yz, ys = yy - y * y, yz - y * z, ys - y * s
            zz, zs, ss = zz - z * z, zs - z * s, ss - s * s
    trace = xx + yy + zz + ss
    normaliser = 1.0 / trace
    m = (
        scaled((xx, xy, xz, xs), normaliser),
        scaled((xy, yy, yz, ys), normaliser),
        scaled((xz, yz, zz, zs), normaliser),
        scaled((xs, ys, zs, ss), normaliser),
    )
    old = load(rotations, node)
    new = _top_eigenvector(m, old)
    # The difference of two Rayleigh quotients, in a form that does not cancel.
    step = new[0] - old[0], new[1] - old[1], new[2] - old[2], new[3] - old[3]
    gain = dot(new, _apply(m, new)) * dot(step, step) - dot(step, _apply(m, step))
    return new, 8.0 * trace * gain


@inlined
def _has_terms(links: Links, prior_information: Array, node: int) -> bool:
    return links.degree[node] > 0 or has_priors(prior_information, node)


@kernel
def sweep(links: Links, first: int, last: int, rotations: Array, prior_information: Array) -> float:
    """Take the RCD step at the nodes `first` to `last - 1`, in the (n, 4) `rotations`.

    Returns the fall in cost.
    """
    total = 0.0
    for node in range(first, last):
        if _has_terms(links, prior_information, node):
            new, gain = _rcd_step(links, prior_information, rotations, node)
            store(rotations, node, new)
            total += gain
    return total


@frequent
def sweep_outwards(
    links: Links,
    point: Point,
    nodes: int,
    scratch: SweepScratch,
    size: int,
    work: int,
    least_gain: float,
) -> float:
    """Take the RCD step at the first `size` nodes of the queue, and outwards from there.

    A step that gains over `least_gain` queues its neighbours. The steps read at most `work`
    half-edges in all, so they skip a hub. The point's cost and gradient follow, as local
    changes. Returns the fall in cost.
    """
    ends, _, _, start, degree, halves = links
    queue, flags, moved, former = scratch
    rotations = point.rotations
    total = 0.0
    head = moved_count = 0
    while head < size:
        node = Signed(queue[head])
        head += 1
        if node >= nodes:  # It was removed after it was queued.
            continue
        flags[node] &= MOVED  # Clears QUEUED.
        if degree[node] > work or not _has_terms(links, point.prior_information, node):
            continue
        work -= degree[node]
        new, gain = _rcd_step(links, point.prior_information, rotations, node)
        if gain > 0.0:
            if not flags[node] & MOVED:
                flags[node] = MOVED
                moved[moved_count] = node
                store(former, moved_count, load(rotations, node))
                moved_count += 1
            store(rotations, node, new)
            total += gain
        if gain > least_gain:
            for at in range(start[node], start[node] + degree[node]):
                other = ends[halves[at] ^ 1]
                if not flags[other] & QUEUED and size < len(queue):
                    queue[size] = other
                    flags[other] |= QUEUED
                    size += 1

    # Cost and gradient follow once for each node, however many steps it took. So put all the moved
    # nodes back, with their latest rotations in `former`, and then set those one by one.
    for k in range(moved_count):
        latest = load(rotations, moved[k])
        store(rotations, moved[k], load(former, k))
        store(former, k, latest)
    for k in range(moved_count):
        set_rotation(links, point, Signed(moved[k]), load(former, k))
        flags[moved[k]] = 0
    return total
