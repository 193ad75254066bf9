"""The cost, its gradient, and steps in the world frame: `R_i <- exp(d_i) R_i`.

An edge with residual quaternion `(v, s)` costs `8 w |v|^2`. Summing that, and not a trace, keeps
the cost accurate however small it is. "Gradient" means a quarter of the true one, so that the
matching Hessian at zero residual is the weighted graph Laplacian.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.arrays import Graph, Links, residual
from rcd_ros.jit import Array, kernel
from rcd_ros.quaternions import exp, load, store, times, trimmed


@kernel
def accumulate(
    links: Links, rotations: Array, gradient: Array, clear: int, nodes: int, first: int, edges: int
) -> float:
    """Zero `gradient` (3 n,) from node `clear` on, add edges from `first` on, return their cost."""
    ends, measured, weights, _, _, _ = links
    for k in range(max(3 * clear, 0), 3 * nodes):
        gradient[k] = 0.0
    total = 0.0
    for edge in range(max(first, 0), edges):
        x, y, z, s = residual(ends, measured, rotations, edge)
        total += weights[edge] * (x * x + y * y + z * z)
        pull = 2.0 * weights[edge] * s
        i, j = 3 * ends[2 * edge], 3 * ends[2 * edge + 1]
        gradient[i] += pull * x
        gradient[i + 1] += pull * y
        gradient[i + 2] += pull * z
        gradient[j] -= pull * x
        gradient[j + 1] -= pull * y
        gradient[j + 2] -= pull * z
    return 8.0 * total


@kernel
def move(nodes: int, rotations: Array, direction: Array, length: float, moved: Array) -> None:
    """Write `exp(length * direction) * rotations` to `moved`."""
    for k in range(nodes):
        x, y, z = direction[3 * k], direction[3 * k + 1], direction[3 * k + 2]
        q = load(rotations, k)
        if x != 0.0 or y != 0.0 or z != 0.0:  # Anchors keep every bit.
            q = trimmed(times(exp(length * x, length * y, length * z), q))
        store(moved, k, q)


@kernel
def _residuals(ends: Array, measured: Array, rotations: Array, out: Array) -> None:
    for edge in range(len(out)):
        store(out, edge, residual(ends, measured, rotations, edge))


def residuals(graph: Graph, rotations: Array) -> Array:
    """The (m, 4) residual rotations `R_i R_ij R_j^T`."""
    out = np.empty((graph.edges, 4))
    _residuals(graph.links.ends, graph.links.measured, rotations, out)
    return out


def evaluate(graph: Graph, rotations: Array) -> tuple[float, Array]:
    """The cost and the (n, 3) gradient."""
    gradient = np.empty(3 * graph.nodes)
    cost = accumulate(graph.links, rotations, gradient, 0, graph.nodes, 0, graph.edges)
    return cost, gradient.reshape(-1, 3)
