"""The residual test: small residuals on a well-connected graph prove optimality.

It bounds `trace(Y^T S Y)` (see `dual`) with no factor of `S`, which makes the proof of a dense
graph about 8 times as quick. The idea is Theorem 4.1 of Eriksson et al., which the RCD paper
restates. With no residuals, `S` is the graph's Laplacian `L` on each of three axes. Apart from the
gauge, its least eigenvalue is then the Fiedler value `lambda_2` of `L`. Residuals perturb `S`, and
it stays positive semidefinite while they take away less than that.

`theorem_angle` is the theorem's own angle, which we only report. The proof is
`residual_certificate`, a sharper form of the test:

1. Let `s` be the sine of half an edge's residual angle. For any *share* `c` up to 1, the edge's
   part of `S` is at least `c` times its part of `L`, less the identity at both its nodes times

       w (sqrt((1 - c)^2 + 4 c s^2) - (1 - c) + 2 s^2)

   A node's *perturbation* is the sum of this over its edges. The theorem has `c = 1`, and the
   largest residual in every term. At `c = 1/2` the terms are of second order in `s`.

2. Suppose that `c lambda_2` exceeds the largest perturbation by some `surplus`. Write each `Y_i` as
   the mean of them all plus `X_i`. With `G` the gradient of `dual`,

       trace(Y^T S Y) >= surplus |X|^2 - 2 |G| |X| >= -|G|^2 / surplus

   So `cost(R) - |G|^2 / surplus` is a lower bound, and it is tight where the gradient vanishes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import matrices
from rcd_ros.graph.network import Graph, Links, residual
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.solver.certificate.dual import rounded_down
from rcd_ros.solver.certificate.fiedler import fiedler_value, fiedler_value_exceeds
from rcd_ros.solver.certificate.world import Z_AXIS, World
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.split import split
from rcd_ros.sparse.blocks import UNIT_ROUNDOFF

MOST_DENSE_NODES = 8000  # The dense Laplacian then takes 512 MB.
SHARES = (0.5, 1.0)  # The values of `c` to try. The second is better if a few residuals are large.
# The surplus that is asked for. More of it tightens the bound, but needs a larger Fiedler value.
SURPLUS_PER_PERTURBATION = 0.02
SURPLUS_PER_DEGREE = 1e-4  # For a graph with no residuals.


class _NodeSums(NamedTuple):
    """What the test needs of each node, summed over its edges and priors."""

    degrees: Array  # (n,) of the edges alone
    costs: Array  # (n,)
    gradients: Array  # (n, 3) the vector `g_i` whose cross-product matrix is `G_i`
    perturbations: Array  # (len(SHARES), n)


@kernel
def _add_edges(links: Links, edges: int, rotations: Array, sums: _NodeSums) -> None:
    """Add each edge to `sums`, with its perturbation as in the module's docstring.

    With (v, q_w) the quaternion of the residual `R_i R_ij R_j^T`, so that `s = |v|`:
        cost_i += 8 w s^2,    g_i += 2 w q_w v,    g_j -= 2 w q_w v
    """
    ends, measured, weights = links.ends, links.measured, links.weights
    degrees, costs, gradients, perturbations = sums
    for edge in range(edges):
        i, j = ends[2 * edge], ends[2 * edge + 1]
        weight = weights[edge]
        error = residual(ends, measured, rotations, edge)
        square = error[0] * error[0] + error[1] * error[1] + error[2] * error[2]
        costs[i] += 8.0 * weight * square
        degrees[i] += weight
        degrees[j] += weight
        for axis in range(3):
            term = 2.0 * weight * error[3] * error[axis]
            gradients[i, axis] += term
            gradients[j, axis] -= term
        for k in range(len(SHARES)):
            c = SHARES[k]
            norm = math.sqrt((1.0 - c) ** 2 + 4.0 * c * square) - (1.0 - c) + 2.0 * square
            perturbations[k, i] += weight * norm
            perturbations[k, j] += weight * norm


def _add_priors(world: World, rotations: Array, sums: _NodeSums) -> float | None:
    """Add the priors to `sums`, so that the test needs the Fiedler value of the edges alone.

    Let `B` be the world's multiplier if no prior had a residual, and let its real multiplier be at
    least `k B`, with `0 < k <= 1`. Let `C` select the columns of `E` that a prior counts, so that
    `B = sum w C`. With `Y_0` for the world, Young's inequality gives for each prior

        2 trace(Y_i^T E C Y_0) <= k |C Y_0|^2 + |C E^T Y_i|^2 / k

    The world's multiplier outweighs the first terms, so the world drops out. The node is left with
    `w (sym(E C) - E C E^T / k)`, which is at least `-w (2 s + 1 / k - 1)`: its perturbation.

    The world's own gradient meets only blocks of bounded size, so it adds a multiple of its norm
    to the gap. Returns that, or None if there is no such `k`.
    """
    graph, first_prior = world.graph, world.original.edges
    errors = residuals(graph, world.rotations(rotations))[first_prior:]
    nodes = graph.pairs[first_prior:, 0]
    weights = graph.weights[first_prior:]
    is_orientation = np.arange(first_prior, graph.edges) < world.first_gravity_edge

    column_counts = np.ones((len(errors), 3))  # 1 for each column of `E` that is in the cost.
    column_counts[~is_orientation, :Z_AXIS] = 0.0
    blocks = matrices(errors) * (weights[:, None] * column_counts)[:, None, :]  # Those of `A`.
    world_sum = blocks.sum(axis=0)
    rounding = 4.0 * UNIT_ROUNDOFF * (len(weights) + 64) * weights.sum()  # In `world_sum`.

    # `B` is diagonal, and `k` is the least eigenvalue of `B^-1/2 multiplier B^-1/2`.
    axes = slice(0 if is_orientation.any() else Z_AXIS, 3)
    scale = (weights @ column_counts)[axes] ** -0.5
    multiplier = 0.5 * (world_sum + world_sum.T) - 3.0 * rounding * np.eye(3)
    k = min(1.0, np.linalg.eigvalsh(scale[:, None] * multiplier[axes, axes] * scale)[0])
    if k <= 0.0:
        return None

    yaw_squares = np.where(is_orientation, errors[:, 2] ** 2, 0.0)
    squares = errors[:, 0] ** 2 + errors[:, 1] ** 2 + yaw_squares
    np.add.at(sums.costs, nodes, np.where(is_orientation, 8.0, 4.0) * weights * squares)
    skew = 0.5 * (blocks - blocks.transpose(0, 2, 1))
    skew_vectors = np.column_stack([skew[:, 2, 1], skew[:, 0, 2], skew[:, 1, 0]])
    np.add.at(sums.gradients, nodes, skew_vectors)
    perturbations = weights * (2.0 * np.sqrt(squares) + 1.0 / k - 1.0)
    for of_one_share in sums.perturbations:
        np.add.at(of_one_share, nodes, perturbations)
    return 4.0 * float(np.linalg.norm(world_sum - world_sum.T) + rounding)


def _proven_surplus(graph: Graph, sums: _NodeSums) -> float | None:
    """Choose a share and a surplus, and prove the Fiedler value that they need. None if not."""
    nodes, least_degree = graph.nodes, sums.degrees.min()
    largest = sums.perturbations.max(axis=1)
    best = np.argmin(largest / SHARES)
    surplus = SURPLUS_PER_PERTURBATION * largest[best] + SURPLUS_PER_DEGREE * least_degree
    # In the sums, and in the dense Cholesky factor that proves the Fiedler value.
    rounding = 4.0 * UNIT_ROUNDOFF * (nodes * nodes + graph.edges + 64) * sums.degrees.max()
    needed = (largest[best] + surplus + rounding) / SHARES[best]
    greatest_possible = least_degree * nodes / (nodes - 1)  # Fiedler's own upper bound.
    if needed >= greatest_possible or not fiedler_value_exceeds(graph, needed):
        return None
    return float(surplus)


def residual_certificate(graph: Graph, rotations: Array) -> float | None:
    """A lower bound for a connected graph, if its Fiedler value outweighs the residuals."""
    nodes = graph.nodes
    if nodes < 2:
        return None
    world = World(graph)
    sums = _NodeSums(
        degrees=np.zeros(nodes),
        costs=np.zeros(nodes),
        gradients=np.zeros((nodes, 3)),
        perturbations=np.zeros((len(SHARES), nodes)),
    )
    world_gap = 0.0 if graph.priors is None else _add_priors(world, rotations, sums)
    if world_gap is None:
        return None
    _add_edges(graph.links, graph.edges, rotations, sums)
    surplus = _proven_surplus(graph, sums)
    if surplus is None:
        return None
    gradient_square = 2.0 * np.square(sums.gradients).sum()  # |G|^2
    gap = world_gap + 2.0 * gradient_square / surplus  # Doubled for rounding, as in `dual`.
    cost = rounded_down(sums.costs.sum(), world.graph.total_weight, world.graph.edges)
    return max(0.0, float(cost - gap))


def theorem_angle(graph: Graph) -> float | None:
    """The angle of Theorem 4.1: a stationary point with no larger residual is the global optimum.

        angle = 2 asin(sqrt(1/4 + lambda_2 / (2 d_max)) - 1/2)

    It is the least over the components that have a cycle, and None if there is none. It is for
    information: no proof rests on this estimate of the Fiedler value.
    """
    ratios = [
        max(fiedler_value(component), 0.0) / (2.0 * component.node_sums(component.weights).max())
        for _, component in split(graph)
        if component.edges >= component.nodes
    ]
    if not ratios:
        return None
    ratio = min(ratios)
    return 2.0 * math.asin(ratio / (math.sqrt(0.25 + ratio) + 0.5))  # This form does not cancel.
