"""The paper's test of optimality: small residuals on a well-connected graph.

`S` is the Laplacian, times the 3x3 identity, plus a part whose norm is at most the largest sum at
a node of `w (2 s + 2 s^2)`, with `s` the sine of half the residual angle. The paper puts the
largest residual in every term. Summing them as they are proves more, and allows for weights.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.arrays import Graph, Links, residual
from rcd_ros.jit import Array, kernel
from rcd_ros.solver.descent.cost import evaluate
from rcd_ros.solver.proof.certificate import rounded_down
from rcd_ros.solver.proof.fiedler import fiedler_value, fiedler_value_exceeds
from rcd_ros.solver.sparse.blocks import UNIT_ROUNDOFF
from rcd_ros.solver.split import split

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


def residual_certificate(graph: Graph, rotations: Array) -> float | None:
    """A lower bound for a connected graph, if its Fiedler value outweighs the residuals.

    With `slack` between the two, `trace(Y^T S Y) >= -|G|^2 / slack`.
    """
    nodes = graph.nodes
    degrees, norms = np.zeros(nodes), np.zeros(nodes)
    _node_totals(graph.links, graph.edges, rotations, degrees, norms)
    slack = 0.02 * norms.max() + 1e-4 * degrees.min()
    rounding = 4.0 * UNIT_ROUNDOFF * (nodes * nodes + graph.edges + 64) * degrees.max()
    needed = norms.max() + slack + rounding
    if needed >= degrees.min() * nodes / (nodes - 1):  # No Fiedler value is above this.
        return None
    if not fiedler_value_exceeds(graph, needed):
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
        max(fiedler_value(part), 0.0) / (2.0 * part.node_sums(part.weights).max())
        for _, part in split(graph)
    ]
    if not ratios:
        return None
    return 2.0 * math.asin(min(ratios) / (math.sqrt(0.25 + min(ratios)) + 0.5))
