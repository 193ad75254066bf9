"""The cost, its gradient, and steps in the world frame: `R_i <- exp(d_i) R_i`.

With `(v, s)` the quaternion of an edge's residual `R_i R_ij R_j^T`, and `w` its weight:

    cost += 8 w |v|^2,    g_i += 2 w s v,    g_j -= 2 w s v

That cost is the chordal one, `w |R_i R_ij - R_j|_F^2`. Summing it, and not a trace, keeps it
accurate however small it is. The "gradient" `g` is a quarter of the true one, so that the matching
Hessian at zero residual is the weighted graph Laplacian. Node `k` has its entries `3 k : 3 k + 3`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import (
    IDENTITY,
    Quaternion,
    exp,
    inverse,
    load,
    renormalised,
    scaled,
    store,
    times,
)
from rcd_ros.graph.network import Index, Links, Network, Signed, predicted_rotation, residual
from rcd_ros.graph.priors import TILT, gradient_and_square
from rcd_ros.runtime.jit import Array, frequent, inlined, kernel


class Point(NamedTuple):
    """Rotations with their cost and gradient, which follow a local change at a local price."""

    rotations: Array  # (n, 4)
    gradient: Array  # (3 n,)
    costs: Array  # (m,) of each edge, or empty where no local change will come.
    total: Array  # (2,) the cost as `high + low`, so that taking a term out leaves no trace.
    changed: Array  # (1 + n,) a count, then the nodes whose gradient a local change has altered.
    listed: Array  # (n,) whether a node is among those.
    prior_information: Array  # The graph's, which has no rows if it has no priors.


@inlined
def _two_sum(high: float, low: float, term: float) -> tuple[float, float]:
    """`(high + low) + term` by Knuth's two-sum, which keeps the rounding error in `low`."""
    total = high + term
    taken = total - high
    return total, low + ((high - (total - taken)) + (term - taken))


@inlined
def _add_gradient(gradient: Array, node: int, x: float, y: float, z: float) -> None:
    gradient[3 * node] += x
    gradient[3 * node + 1] += y
    gradient[3 * node + 2] += z


@inlined
def _edge_term(error: Quaternion, weight: float) -> tuple[float, float, float, float]:
    """For the residual `(v, s)`: the gradient `2 w s v` at the source, then `8 w |v|^2`."""
    x, y, z, s = error
    scale = 2.0 * weight * s
    return scale * x, scale * y, scale * z, 8.0 * weight * (x * x + y * y + z * z)


@inlined
def _list_as_changed(changed: Array, listed: Array, node: int) -> None:
    if not listed[node]:
        changed[0] += 1
        changed[changed[0]] = node
        listed[node] = True


@frequent
def accumulate(links: Links, point: Point, first: int, last: int) -> None:
    """Add the edges `first` to `last - 1` to `point.total` and `point.gradient`, of shape (3 n,).

    With (v, s) the quaternion of the residual R_i R_ij R_j^T:
        cost += 8 w |v|^2,    g_i += 2 w s v,    g_j -= 2 w s v
    """
    ends, measured, weights, _, _, _ = links
    rotations, gradient, costs, total, _, _, _ = point
    high, low = total[0], total[1]
    error = residual(ends, measured, rotations, first) if first < last else IDENTITY
    for edge in range(max(first, 0), last):  # `max` spares numba its tests for a negative index.
        x, y, z, cost = _edge_term(error, weights[edge])
        # One edge ahead, so that the processor works on two at once.
        error = residual(ends, measured, rotations, Index(min(edge + 1, last - 1)))
        if len(costs):
            costs[edge] = cost
            high, low = _two_sum(high, low, cost)
        else:
            high += cost
        _add_gradient(gradient, ends[2 * edge], x, y, z)
        _add_gradient(gradient, ends[2 * edge + 1], -x, -y, -z)
    total[0], total[1] = high, low


@frequent
def count_edge(links: Links, point: Point, edge: int, sign: float) -> None:
    """A local change: add one edge as `accumulate` does, or with a `sign` of -1 take it out."""
    ends, measured, weights, _, _, _ = links
    rotations, gradient, costs, total, changed, listed, _ = point
    x, y, z, cost = _edge_term(residual(ends, measured, rotations, edge), sign * weights[edge])
    costs[edge] = cost if sign > 0.0 else -costs[edge]
    total[0], total[1] = _two_sum(total[0], total[1], costs[edge])
    _add_gradient(gradient, ends[2 * edge], x, y, z)
    _add_gradient(gradient, ends[2 * edge + 1], -x, -y, -z)
    _list_as_changed(changed, listed, ends[2 * edge])
    _list_as_changed(changed, listed, ends[2 * edge + 1])


@inlined
def has_priors(prior_information: Array, node: int) -> bool:
    return len(prior_information) > 0 and prior_information[node, TILT] > 0.0


@inlined
def _add_priors(point: Point, node: int, sign: float) -> None:
    """Add `sign` times a node's priors. With `q` its quaternion and `F` as in graph/priors.py:

    cost += 8 |F q|^2,    g += the vector part of 2 (F^T F q) q^-1
    """
    if has_priors(point.prior_information, node):
        q = load(point.rotations, node)
        half_gradient, square = gradient_and_square(point.prior_information, node, q)
        x, y, z, _ = times(scaled(half_gradient, 2.0 * sign), inverse(q))
        _add_gradient(point.gradient, node, x, y, z)
        point.total[0], point.total[1] = _two_sum(
            point.total[0], point.total[1], 8.0 * sign * square
        )


@kernel
def accumulate_priors(point: Point, first: int, last: int) -> None:
    """Add the priors at the nodes `first` to `last - 1`, each by `_add_priors`."""
    for node in range(first, last):
        _add_priors(point, node, 1.0)


@frequent
def count_priors(point: Point, node: int, sign: float) -> None:
    """A local change: add the priors at one node, or with a `sign` of -1 take them out."""
    _add_priors(point, node, sign)
    _list_as_changed(point.changed, point.listed, node)


@inlined
def set_rotation(links: Links, point: Point, node: int, new: Quaternion) -> None:
    """A local change: give one node a `new` rotation, and renew the terms of its edges."""
    ends, measured, weights, start, degree, halves = links
    rotations, gradient, costs, total, changed, listed, _ = point
    old = load(rotations, node)
    count_priors(point, node, -1.0)
    store(rotations, node, new)
    count_priors(point, node, 1.0)
    high, low = total[0], total[1]
    for at in range(start[node], start[node] + degree[node]):
        half = halves[at]
        edge = half >> 1
        # With `p` the rotation that the neighbour asks for, `q p^-1` is the residual from here.
        inverse_wanted = inverse(predicted_rotation(ends, measured, rotations, half))
        old_x, old_y, old_z, _ = _edge_term(times(old, inverse_wanted), weights[edge])
        high, low = _two_sum(high, low, -costs[edge])
        x, y, z, costs[edge] = _edge_term(times(new, inverse_wanted), weights[edge])
        high, low = _two_sum(high, low, costs[edge])
        _add_gradient(gradient, node, x - old_x, y - old_y, z - old_z)
        _add_gradient(gradient, ends[half ^ 1], old_x - x, old_y - y, old_z - z)
        _list_as_changed(changed, listed, ends[half ^ 1])
    total[0], total[1] = high, low


@frequent
def merge_gradient(point: Point, gradient: Array, most: int) -> bool:
    """`gradient += point.gradient`, and zero the latter, at up to `most` of the changed nodes.

    Both are (3 n,). True if no changed node is left.
    """
    changed = point.changed
    for _ in range(min(most, changed[0])):
        node = changed[changed[0]]
        changed[0] -= 1
        point.listed[node] = False
        for at in range(3 * node, 3 * node + 3):
            gradient[at] += point.gradient[at]
            point.gradient[at] = 0.0
    return changed[0] == 0


@inlined
def stepped(rotations: Array, direction: Array, length: float, k: int) -> Quaternion:
    """`exp(length * d_k) R_k`, for the (3 n,) `direction` d in the world frame."""
    x = length * direction[3 * k]
    y = length * direction[3 * k + 1]
    z = length * direction[3 * k + 2]
    return renormalised(times(exp(x, y, z), load(rotations, k)))


@frequent
def move(
    rotations: Array, direction: Array, length: float, moved: Array, first: int, last: int
) -> None:
    """Write `exp(length * d_k) R_k` to the (n, 4) `moved`, for k from `first` to `last - 1`."""
    for k in range(max(first, 0), last):  # `max` spares numba its tests for a negative index.
        store(moved, k, stepped(rotations, direction, length, k))


@kernel
def catch_up(
    links: Links, now: Point, trial: Point, direction: Array, length: float,
    old_nodes: int, nodes: int, old_edges: int, edges: int,
) -> None:  # fmt: skip
    """Repeat at `trial` the local changes made at `now` since the graph had its old size.

    A new node k moves rigidly with an older neighbour o, `T_k = T_o R_o^-1 R_k`, where R is `now`
    and T is `trial`. New edges are added. If the trial is the step `length * direction`, an old
    node that has been rotated takes that step again, from where it is now.
    """
    ends, _, _, start, degree, halves = links
    changed_count = now.changed[0]
    for node in range(old_nodes, nodes):
        q = load(now.rotations, node)
        for at in range(start[node], start[node] + degree[node]):
            older = ends[halves[at] ^ 1]
            if older < node:
                motion = times(load(trial.rotations, older), inverse(load(now.rotations, older)))
                q = renormalised(times(motion, q))
                break
        store(trial.rotations, node, q)
        trial.gradient[3 * node : 3 * node + 3] = 0.0
        _add_priors(trial, node, 1.0)
    accumulate(links, trial, old_edges, edges)
    if length == 0.0:
        return
    for at in range(1, 1 + changed_count):
        node = Signed(now.changed[at])
        if node < old_nodes:
            q = stepped(now.rotations, direction, length, node)
            if q != load(trial.rotations, node):
                set_rotation(links, trial, node, q)


@kernel
def _residuals(ends: Array, measured: Array, rotations: Array, out: Array) -> None:
    """Write the quaternion of `R_i R_ij R_j^T` for each edge to the (m, 4) `out`."""
    for edge in range(len(out)):
        store(out, edge, residual(ends, measured, rotations, edge))


def residuals(graph: Network, rotations: Array) -> Array:
    """The (m, 4) residual rotations `R_i R_ij R_j^T`."""
    out = np.empty((graph.edges, 4))
    _residuals(graph.links.ends, graph.links.measured, rotations, out)
    return out


def evaluate(graph: Network, rotations: Array) -> tuple[float, Array]:
    """The cost and the (n, 3) gradient."""
    point = Point(
        rotations=np.require(rotations, float, ("C", "W")),
        gradient=np.zeros(3 * graph.nodes),
        costs=np.empty(0),
        total=np.zeros(2),
        changed=np.empty(0, np.int32),
        listed=np.empty(0, bool),
        prior_information=graph.prior_information,
    )
    accumulate(graph.links, point, 0, graph.edges)
    if len(graph.prior_information):
        accumulate_priors(point, 0, graph.nodes)
    return float(point.total.sum()), point.gradient.reshape(-1, 3)
