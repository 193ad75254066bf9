"""The cost, its gradient, and steps in the world frame: `R_i <- exp(d_i) R_i`.

An edge with residual quaternion `(v, s)` costs `8 w |v|^2`. Summing that, and not a trace, keeps
the cost accurate however small it is. "Gradient" means a quarter of the true one, so that the
matching Hessian at zero residual is the weighted graph Laplacian.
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
    scaled,
    store,
    times,
    trimmed,
)
from rcd_ros.graph.network import Index, Links, Network, Signed, residual, seen_across
from rcd_ros.graph.priors import TILT, pull
from rcd_ros.runtime.jit import Array, frequent, inlined, kernel


class Point(NamedTuple):
    """Rotations with their cost and gradient, which follow a local change at a local price."""

    rotations: Array  # (n, 4)
    gradient: Array  # (3 n,)
    costs: Array  # (m,), or empty where no local change will come.
    total: Array  # Their sum as two floats, so that taking one out again leaves no trace.
    changed: Array  # A count, and then the nodes whose gradient a local change has touched.
    listed: Array  # (n,) whether a node is among those.
    prior_information: Array  # The graph's priors.


@inlined
def _sum(high: float, low: float, term: float) -> tuple[float, float]:
    """Knuth's addition, which keeps the rounding error in `low`."""
    total = high + term
    taken = total - high
    return total, low + ((high - (total - taken)) + (term - taken))


@inlined
def _add(gradient: Array, node: int, x: float, y: float, z: float) -> None:
    gradient[3 * node] += x
    gradient[3 * node + 1] += y
    gradient[3 * node + 2] += z


@inlined
def _term(error: Quaternion, weight: float) -> tuple[float, float, float, float]:
    """An edge's gradient at its source, and its cost."""
    x, y, z, s = error
    force = 2.0 * weight * s
    return force * x, force * y, force * z, 8.0 * weight * (x * x + y * y + z * z)


@inlined
def _note(changed: Array, listed: Array, node: int) -> None:
    if not listed[node]:
        changed[0] += 1
        changed[changed[0]], listed[node] = node, True


@frequent
def accumulate(links: Links, point: Point, first: int, last: int) -> None:
    """Add the cost and gradient of these edges."""
    ends, measured, weights, _, _, _ = links
    rotations, gradient, costs, total, _, _, _ = point
    high, low = total[0], total[1]
    error = residual(ends, measured, rotations, first) if first < last else IDENTITY
    for edge in range(max(first, 0), last):
        x, y, z, cost = _term(error, weights[edge])
        # One edge ahead, so that the processor works on two at once.
        error = residual(ends, measured, rotations, Index(min(edge + 1, last - 1)))
        if len(costs):
            costs[edge] = cost
            high, low = _sum(high, low, cost)
        else:
            high += cost
        _add(gradient, ends[2 * edge], x, y, z)
        _add(gradient, ends[2 * edge + 1], -x, -y, -z)
    total[0], total[1] = high, low


@frequent
def count_edge(links: Links, point: Point, edge: int, sign: float) -> None:
    """Add one edge's cost and gradient, or with a `sign` of -1 take them out."""
    ends, measured, weights, _, _, _ = links
    rotations, gradient, costs, total, changed, listed, _ = point
    x, y, z, cost = _term(residual(ends, measured, rotations, edge), sign * weights[edge])
    costs[edge] = cost if sign > 0.0 else -costs[edge]
    total[0], total[1] = _sum(total[0], total[1], costs[edge])
    _add(gradient, ends[2 * edge], x, y, z)
    _add(gradient, ends[2 * edge + 1], -x, -y, -z)
    _note(changed, listed, ends[2 * edge])
    _note(changed, listed, ends[2 * edge + 1])


@inlined
def _add_priors(point: Point, node: int, sign: float) -> None:
    if len(point.prior_information) and point.prior_information[node, TILT] > 0.0:
        q = load(point.rotations, node)
        force, square = pull(point.prior_information, node, q)
        x, y, z, _ = times(scaled(force, 2.0 * sign), inverse(q))
        _add(point.gradient, node, x, y, z)
        point.total[0], point.total[1] = _sum(point.total[0], point.total[1], 8.0 * sign * square)


@kernel
def accumulate_priors(point: Point, first: int, last: int) -> None:
    """As `accumulate`, for the priors at these nodes."""
    for node in range(first, last):
        _add_priors(point, node, 1.0)


@frequent
def count_priors(point: Point, node: int, sign: float) -> None:
    """As `count_edge`, for the priors at one node."""
    _add_priors(point, node, sign)
    _note(point.changed, point.listed, node)


@inlined
def turn_node(links: Links, point: Point, node: int, new: Quaternion) -> None:
    """Give one node a `new` rotation."""
    ends, measured, weights, start, degree, halves = links
    rotations, gradient, costs, total, changed, listed, _ = point
    old = load(rotations, node)
    count_priors(point, node, -1.0)
    store(rotations, node, new)
    count_priors(point, node, 1.0)
    high, low = total[0], total[1]
    for at in range(start[node], start[node] + degree[node]):
        half = halves[at]
        back, edge = inverse(seen_across(ends, measured, rotations, half)), half >> 1
        a, b, c, _ = _term(times(old, back), weights[edge])
        high, low = _sum(high, low, -costs[edge])
        x, y, z, costs[edge] = _term(times(new, back), weights[edge])
        high, low = _sum(high, low, costs[edge])
        _add(gradient, node, x - a, y - b, z - c)
        _add(gradient, ends[half ^ 1], a - x, b - y, c - z)
        _note(changed, listed, ends[half ^ 1])
    total[0], total[1] = high, low


@frequent
def fold(point: Point, gradient: Array, most: int) -> bool:
    """Move the point's gradient into `gradient`, at up to `most` changed nodes. True if all."""
    changed = point.changed
    for _ in range(min(most, changed[0])):
        node = changed[changed[0]]
        changed[0] -= 1
        point.listed[node] = False
        for at in range(3 * node, 3 * node + 3):
            gradient[at] += point.gradient[at]
            point.gradient[at] = 0.0
    return not changed[0]


@inlined
def stepped(rotations: Array, direction: Array, length: float, k: int) -> Quaternion:
    x, y, z = (
        length * direction[3 * k],
        length * direction[3 * k + 1],
        length * direction[3 * k + 2],
    )
    return trimmed(times(exp(x, y, z), load(rotations, k)))


@frequent
def move(
    rotations: Array, direction: Array, length: float, moved: Array, first: int, last: int
) -> None:
    """Write `exp(length * direction) * rotations` to `moved`, for these nodes."""
    for k in range(max(first, 0), last):
        store(moved, k, stepped(rotations, direction, length, k))


@kernel
def catch_up(
    links: Links, now: Point, trial: Point, direction: Array, length: float,
    old_nodes: int, nodes: int, old_edges: int, edges: int,
) -> None:  # fmt: skip
    """Repeat at `trial`, a step from `now`, the local changes made at `now` in the meantime."""
    ends, _, _, start, degree, halves = links
    touched = now.changed[0]
    for node in range(old_nodes, nodes):  # A new node turns with an older neighbour.
        q = load(now.rotations, node)
        for at in range(start[node], start[node] + degree[node]):
            older = ends[halves[at] ^ 1]
            if older < node:
                turn = times(load(trial.rotations, older), inverse(load(now.rotations, older)))
                q = trimmed(times(turn, q))
                break
        store(trial.rotations, node, q)
        trial.gradient[3 * node : 3 * node + 3] = 0.0
        _add_priors(trial, node, 1.0)
    accumulate(links, trial, old_edges, edges)
    for at in range(1, 1 + touched if length else 0):
        node = Signed(now.changed[at])
        if node < old_nodes:
            q = stepped(now.rotations, direction, length, node)
            if q != load(trial.rotations, node):
                turn_node(links, trial, node, q)


@kernel
def _residuals(ends: Array, measured: Array, rotations: Array, out: Array) -> None:
    for edge in range(len(out)):
        store(out, edge, residual(ends, measured, rotations, edge))


def residuals(graph: Network, rotations: Array) -> Array:
    """The (m, 4) residual rotations `R_i R_ij R_j^T`."""
    out = np.empty((graph.edges, 4))
    _residuals(graph.links.ends, graph.links.measured, rotations, out)
    return out


def evaluate(graph: Network, rotations: Array) -> tuple[float, Array]:
    """The cost and the (n, 3) gradient."""
    unused = np.empty(0, np.int32), np.empty(0, bool), graph.prior_information
    rotations = np.require(rotations, float, ("C", "W"))
    point = Point(rotations, np.zeros(3 * graph.nodes), np.empty(0), np.zeros(2), *unused)
    accumulate(graph.links, point, 0, graph.edges)
    if len(graph.prior_information):
        accumulate_priors(point, 0, graph.nodes)
    return float(point.total.sum()), point.gradient.reshape(-1, 3)
