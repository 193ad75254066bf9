"""The paper's test of optimality: small residuals on a well-connected graph.

`S` is the Laplacian, times the 3x3 identity, plus a part whose norm is at most the largest sum at
a node of `w (2 s + 2 s^2)`, with `s` the sine of half the residual angle. The paper puts the
largest residual in every term. Summing them as they are proves more, and allows for weights.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.solver.blocks import UNIT_ROUNDOFF
from rcd_ros.solver.certificate import rounded_down
from rcd_ros.solver.cost import evaluate
from rcd_ros.solver.graph import Graph, Links, residual
from rcd_ros.solver.jit import Array, kernel
from rcd_ros.solver.laplacian import factorise
from rcd_ros.solver.pattern import analyse
from rcd_ros.solver.slices import finish

MOST_DENSE_NODES = 8000  # The dense Laplacian then takes 512 MB.


@kernel
def _node_totals(links: Links, edges: int, rotations: Array, degrees: Array, norms: Array) -> None:
    ends, measured, weights, _, _, _ = links
    for edge in range(edges):
        x, y, z, _ = residual(ends, measured, rotations, edge)
        square = x * x + y * y + z * z
        norm = 2.0 * weights[edge] * (math.sqrt(square) + square)
        for half in range(2 * edge, 2 * edge + 2):
            degrees[ends[half]] += weights[edge]
            norms[ends[half]] += norm


@kernel
def _add_laplacian(links: Links, edges: int, lower: Array) -> None:
    ends, _, weights, _, _, _ = links
    for edge in range(edges):
        i, j = ends[2 * edge], ends[2 * edge + 1]
        lower[max(i, j), min(i, j)] -= weights[edge]
        lower[i, i] += weights[edge]
        lower[j, j] += weights[edge]


def residual_certificate(graph: Graph, rotations: Array) -> float | None:
    """A lower bound for a connected graph, if its Fiedler value outweighs the residuals.

    With `slack` between the two, `trace(Y^T S Y) >= -|G|^2 / slack`.
    """
    from scipy.linalg.lapack import dpotrf

    nodes = graph.nodes
    degrees, norms = np.zeros(nodes), np.zeros(nodes)
    _node_totals(graph.links, graph.edges, rotations, degrees, norms)
    slack = 0.02 * norms.max() + 1e-4 * degrees.min()
    rounding = 4.0 * UNIT_ROUNDOFF * (nodes * nodes + graph.edges + 64) * degrees.max()
    needed = norms.max() + slack + rounding
    if needed >= degrees.min() * nodes / (nodes - 1):  # No Fiedler value is above this.
        return None
    # Lift the constant vector out of the way, and let a Cholesky factor prove the rest.
    shifted = np.full((nodes, nodes), 2.0 * needed / nodes)
    shifted.reshape(-1)[:: nodes + 1] -= needed
    _add_laplacian(graph.links, graph.edges, shifted)
    if dpotrf(shifted.T, lower=False, clean=False, overwrite_a=True)[1] != 0:
        return None
    cost, gradient = evaluate(graph, rotations)
    gap = 4.0 * float(np.square(gradient).sum()) / slack  # |G|^2 is 2 |g|^2; doubled for rounding.
    return max(0.0, rounded_down(graph, cost) - gap)


def residual_bound(graph: Graph) -> float | None:
    """The paper's angle: a stationary point with no larger residual is the global optimum.

    It is the least over the components that have a cycle, and None if there is none. It is for
    information: no proof rests on this estimate of the Fiedler value.
    """
    ratios = [
        max(_fiedler_value(part), 0.0) / (2.0 * part.node_sums(part.weights).max())
        for _, part in graph.split()
    ]
    if not ratios:
        return None
    return 2.0 * math.asin(min(ratios) / (math.sqrt(0.25 + min(ratios)) + 0.5))


def _fiedler_value(graph: Graph) -> float:
    nodes = graph.nodes
    if nodes <= 500:
        lower = np.zeros((nodes, nodes))
        _add_laplacian(graph.links, graph.edges, lower)
        return float(np.linalg.eigvalsh(lower)[1])

    from scipy.sparse import coo_matrix
    from scipy.sparse.linalg import LinearOperator, eigsh

    pattern = finish(analyse(graph))
    start = np.random.default_rng(0).normal(size=nodes)
    if pattern is None:  # Fill means a wide spectral gap, which plain Lanczos finds.
        degrees = graph.node_sums(graph.weights)
        upper = coo_matrix((graph.weights, tuple(graph.pairs.T)), (nodes, nodes)).tocsr()

        def lifted(x: Array) -> Array:
            return degrees * x - upper @ x - upper.T @ x + 2.0 * degrees.max() * x.mean()

        operator = LinearOperator((nodes, nodes), lifted, dtype=float)
        return float(eigsh(operator, 1, which="SA", v0=start, tol=1e-3)[0][0])
    factor = finish(factorise(graph, pattern))

    def inverted(x: Array) -> Array:
        vector = np.repeat(x - x.mean(), 3)
        factor.solve(vector)
        return vector[::3] - vector[::3].mean()

    operator = LinearOperator((nodes, nodes), inverted, dtype=float)
    return 1.0 / float(eigsh(operator, 1, v0=start, ncv=8, tol=1e-4)[0][0])
