"""The paper's test of optimality, sharpened: small residuals on a well-connected graph.

Let `s` be the sine of half an edge's residual angle. For any share `c` up to 1, the edge's part of
`S` is at least `c` times its part of the Laplacian, less the identity at both its nodes times

    w (sqrt((1 - c)^2 + 4 c s^2) - (1 - c) + 2 s^2)

So `c` times the Fiedler value must outweigh the largest sum of these norms at a node. The paper has
`c = 1`, and the largest residual in every term. At `c = 1/2` the norms are of second order in `s`.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.geometry.quaternions import matrices
from rcd_ros.graph.network import Graph, Links, residual
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.solver.certificate.dual import rounded_down
from rcd_ros.solver.certificate.fiedler import fiedler_value, fiedler_value_exceeds
from rcd_ros.solver.certificate.world import World
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.split import split
from rcd_ros.sparse.blocks import UNIT_ROUNDOFF

MOST_DENSE_NODES = 8000  # The dense Laplacian then takes 512 MB.
SHARES = (0.5, 1.0)  # The second is better where a few residuals are large.
# The columns of each node's totals. The gradient has three, and the norms one for each share.
DEGREE, COST, GRADIENT, NORMS = 0, 1, 2, 5


@kernel
def _add_edges(links: Links, edges: int, rotations: Array, totals: Array) -> None:
    ends, measured, weights, _, _, _ = links
    for edge in range(edges):
        error = residual(ends, measured, rotations, edge)
        square = error[0] * error[0] + error[1] * error[1] + error[2] * error[2]
        i, j, weight = ends[2 * edge], ends[2 * edge + 1], weights[edge]
        totals[i, COST] += 8.0 * weight * square
        totals[i, DEGREE] += weight
        totals[j, DEGREE] += weight
        for axis in range(3):
            pull = 2.0 * weight * error[3] * error[axis]
            totals[i, GRADIENT + axis] += pull
            totals[j, GRADIENT + axis] -= pull
        for k in range(len(SHARES)):
            c = SHARES[k]
            norm = math.sqrt((1.0 - c) ** 2 + 4.0 * c * square) - (1.0 - c) + 2.0 * square
            totals[i, NORMS + k] += weight * norm
            totals[j, NORMS + k] += weight * norm


def _add_priors(world: World, rotations: Array, totals: Array) -> float | None:
    """Their norms are the most that they take from `S` at each node, wherever the world is.

    Let `B` be the world's multiplier at zero residual, and `k B` be below its real one. Then
    Young's inequality moves each term onto its node, at the price of `w (2 s + 1 / k - 1)`.
    Returns a bound on the gap that the world's gradient leaves, or None if `k` is not positive.
    """
    graph, first = world.graph, world.original.edges
    errors = residuals(graph, world.rotations(rotations))[first:]
    nodes, weights = graph.pairs[first:, 0], graph.weights[first:]
    counted = np.ones((len(errors), 3))  # The columns of each block.
    counted[world.whole - first :, :2] = 0.0
    pulls = matrices(errors) * (weights[:, None] * counted)[:, None, :]
    pull, rounding = pulls.sum(axis=0), 4.0 * UNIT_ROUNDOFF * (len(weights) + 64) * weights.sum()

    axes = slice(0 if world.whole > first else 2, 3)
    scale = (weights @ counted)[axes] ** -0.5
    multiplier = 0.5 * (pull + pull.T) - 3.0 * rounding * np.eye(3)
    k = min(1.0, np.linalg.eigvalsh(scale[:, None] * multiplier[axes, axes] * scale)[0])
    if k <= 0.0:
        return None

    whole = counted[:, 0]
    squares = errors[:, 0] ** 2 + errors[:, 1] ** 2 + whole * errors[:, 2] ** 2
    own = np.zeros((len(nodes), totals.shape[1]))
    own[:, COST] = 4.0 * (1.0 + whole) * weights * squares
    own[:, GRADIENT:NORMS] = 0.5 * (pulls - pulls.transpose(0, 2, 1))[:, [2, 0, 1], [1, 2, 0]]
    own[:, NORMS:] = (weights * (2.0 * np.sqrt(squares) + 1.0 / k - 1.0))[:, None]
    np.add.at(totals, nodes, own)
    return 4.0 * float(np.linalg.norm(pull - pull.T) + rounding)


def residual_certificate(graph: Graph, rotations: Array) -> float | None:
    """A lower bound for a connected graph, if its Fiedler value outweighs the residuals.

    With `slack` between the two, `trace(Y^T S Y) >= -|G|^2 / slack`.
    """
    nodes, world, totals = graph.nodes, World(graph), np.zeros((graph.nodes, NORMS + len(SHARES)))
    gap = 0.0 if graph.priors is None else _add_priors(world, rotations, totals)
    if gap is None or nodes < 2:
        return None
    _add_edges(graph.links, graph.edges, rotations, totals)
    degrees, norms = totals[:, DEGREE], totals[:, NORMS:].max(axis=0)
    best = np.argmin(norms / SHARES)
    slack = 0.02 * norms[best] + 1e-4 * degrees.min()
    rounding = 4.0 * UNIT_ROUNDOFF * (nodes * nodes + graph.edges + 64) * degrees.max()
    needed = (norms[best] + slack + rounding) / SHARES[best]
    if needed >= degrees.min() * nodes / (nodes - 1):  # No Fiedler value is above this.
        return None
    if not fiedler_value_exceeds(graph, needed):
        return None
    gap += 4.0 * np.square(totals[:, GRADIENT:NORMS]).sum() / slack  # |G|^2 is 2 |g|^2; doubled.
    cost = rounded_down(totals[:, COST].sum(), world.graph.total_weight, world.graph.edges)
    return max(0.0, float(cost - gap))


def residual_bound(graph: Graph) -> float | None:
    """The paper's angle: a stationary point with no larger residual is the global optimum.

    It is the least over the components that have a cycle, and None if there is none. It is for
    information: no proof rests on this estimate of the Fiedler value.
    """
    ratios = [
        max(fiedler_value(part), 0.0) / (2.0 * part.node_sums(part.weights).max())
        for _, part in split(graph)
        if part.edges >= part.nodes
    ]
    if not ratios:
        return None
    return 2.0 * math.asin(min(ratios) / (math.sqrt(0.25 + min(ratios)) + 0.5))
