"""Runs of loop closures: neighbours along the odometry at both ends, that agree with each other.

A run is true or false as a whole. Its members vouch for each other, so it is tested as one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rcd_ros.graph.arrays import Graph
from rcd_ros.jit import Array
from rcd_ros.quaternions import angles, inverses, products
from rcd_ros.slices import Sliced
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.placement import spanning_tree
from rcd_ros.solver.robust.mixture import LEAST_SPREAD, fit
from rcd_ros.solver.robust.odometry import join, spanning_forest

REACH = 16  # Poses between neighbouring closures of a run.
LONGEST = 128  # Poses in a run. Over more, drift would blur what its members have in common.
AGREEMENT = 0.1  # Radians within which two links between the same trips support each other.
MOST_LINKS = 400


@dataclass(frozen=True)
class Runs:
    closures: Array  # The edges that are not trusted.
    run: Array  # For each closure.
    sign: Array  # For each closure: -1 where it points back along the odometry.
    sizes: Array  # For each run.
    scale: float | None  # The noise seen in the short loops within runs.

    @staticmethod
    def single(closures: Array) -> Runs:
        count = len(closures)
        return Runs(closures, np.arange(count), np.ones(count), np.ones(count, int), None)


def _along_odometry(chains: Graph) -> tuple[Array, Array]:
    """Each node's place when the trips are laid end to end, and the variance summed up to it."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import depth_first_order

    nodes, trips = chains.nodes, np.flatnonzero(chains.anchor == np.arange(chains.nodes))
    ends = np.flatnonzero(chains.links.degree <= 1)  # Start each trip at one of its ends.
    starts = trips.copy()
    owners, first = np.unique(chains.anchor[ends], return_index=True)
    starts[np.searchsorted(trips, owners)] = ends[first]
    pairs = np.vstack([chains.pairs, np.column_stack([starts[:-1], starts[1:]])])
    matrix = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (nodes, nodes)).tocsr()
    place = np.empty(nodes, np.int64)
    place[depth_first_order(matrix, starts[0], False, False)] = np.arange(nodes)
    steps = np.bincount(place[chains.pairs].max(axis=1), 1.0 / chains.weights, nodes)
    return place, np.cumsum(steps)[place]


def _neighbours(low: Array, high: Array) -> Array:
    """Pairs of closures whose ends are both close, a few for each."""
    found = []
    for offset in (0, REACH):
        order = np.lexsort((low, high, (low + offset) // (2 * REACH)))
        found += [np.column_stack([order[:-gap], order[gap:]]) for gap in (1, 2, 3, 4)]
    a, b = np.concatenate(found).T
    close = (np.abs(low[a] - low[b]) <= REACH) & (np.abs(high[a] - high[b]) <= REACH)
    return np.column_stack(np.divmod(np.unique(a[close] * len(low) + b[close]), len(low)))


def find_runs(graph: Graph, trusted: Array, scale: float | None) -> Sliced[Runs]:
    closures = np.flatnonzero(~trusted)
    if not trusted.any():
        return Runs.single(closures)
    chains = graph.with_edges(spanning_forest(graph, np.flatnonzero(trusted)))
    yield
    place, variance = _along_odometry(chains)
    yield
    # Seen from the odometry's world frame, the members of a run have the same residual.
    errors, ends = residuals(graph, spanning_tree(chains))[closures], graph.pairs[closures]
    back = place[ends[:, 0]] > place[ends[:, 1]]
    errors[back], ends[back] = inverses(errors[back]), ends[back, ::-1]
    yield
    near = _neighbours(*place[ends].T)
    near = near[(chains.anchor[ends[near[:, 0]]] == chains.anchor[ends[near[:, 1]]]).all(axis=1)]
    if not len(near):
        return Runs.single(closures)
    yield
    a, b = near.T
    apart = angles(products(errors[a], inverses(errors[b])))
    loop = np.abs(variance[ends[a]] - variance[ends[b]]).sum(axis=1)
    loop += (1.0 / graph.weights[closures[near]]).sum(axis=1)
    mixture = yield from fit(apart, loop, np.zeros(len(near), int), scale)
    linked, _ = join(len(closures), near[mixture.odds(apart, loop, 0) > 1.0])
    later = place[ends[:, 1]]
    begins = np.full(len(closures), graph.nodes)
    np.minimum.at(begins, linked, later)
    pieces = linked + len(closures) * ((later - begins[linked]) // LONGEST)
    _, run, sizes = np.unique(pieces, return_inverse=True, return_counts=True)
    seen = (
        max(mixture.scale, LEAST_SPREAD / np.median(loop) ** 0.5) if mixture.gain > 10.0 else None
    )
    return Runs(closures, run, np.where(back, -1.0, 1.0), sizes, seen)


def backbone(graph: Graph, trusted: Array) -> Sliced[Array]:
    """The trusted edges, and as few others as connect the graph.

    Two trips are joined by the edge that most others between them agree with. Ties go to the
    edge that came first, which in a stream is the one that placed its node.
    """
    support = np.where(trusted, np.inf, 0.0)
    chains = graph.with_edges(trusted)
    if trusted.any() and chains.components > graph.components:
        errors, trips = residuals(graph, spanning_tree(chains)), chains.anchor[graph.pairs]
        back = trips[:, 0] > trips[:, 1]
        errors[back] = inverses(errors[back])
        links = np.flatnonzero(trips[:, 0] != trips[:, 1])
        key = trips[links].min(axis=1).astype(np.int64) * graph.nodes + trips[links].max(axis=1)
        order = np.argsort(key, kind="stable")
        for own in np.split(links[order], np.flatnonzero(np.diff(key[order])) + 1):
            if len(own) > 2:
                own = own[:: 1 + len(own) // MOST_LINKS]
                cosines = np.abs(np.einsum("ik,jk->ij", errors[own], errors[own]))
                support[own] = (cosines > np.cos(AGREEMENT / 2)).sum(axis=1)
                yield
    return trusted | spanning_forest(graph, np.argsort(-support, kind="stable"))
