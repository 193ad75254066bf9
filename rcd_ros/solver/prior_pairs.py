"""Compares priors with the edges, two priors at a time.

A solve hides a contradiction, for it bends the map until the stronger side fits. So the edges speak
alone here: chained along a spanning forest, they give each node a rotation `D_i`. Two priors `P_i`
and `P_j` agree with them if

    E = P_i (D_i^T D_j) P_j^T

is the identity, or for gravity a rotation about z. The *misfit* of the pair is the angle by which
`E` is not. It depends on no world frame, and on no loop closure where odometry chains the graph.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import angles, inverses, products
from rcd_ros.graph.dead_reckoning import chain_poses
from rcd_ros.graph.forest import order_along, spanning_forest
from rcd_ros.graph.network import Graph
from rcd_ros.graph.odometry import CHAIN_SHARE, find_odometry, least_rotation_weight
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import finish

# Odometry may drift by one deviation an edge, all in one direction, within these limits in radians.
_LEAST_DRIFT = 0.003  # Less would believe a front end that overstates its precision.
_MOST_DRIFT = 0.02  # More would let edges without a stated noise explain anything.
_PAIRS_PER_DISTANCE = 256  # More would take longer, and hardly change a mean.


def errors(rotations: Array, with_heading: bool) -> Array:
    """The (k,) angles of (k, 4) rotations of the world, or only by how much they tilt its z."""
    if with_heading:
        return angles(rotations)
    x, y, z, w = rotations.T
    return 2.0 * np.arctan2(np.hypot(x, y), np.hypot(z, w))


class Attitudes(NamedTuple):
    """k stated orientations, all with a heading or all without."""

    nodes: Array  # (k,) places in the snapshot
    targets: Array  # (k, 4)
    variances: Array  # (k,) about one axis
    with_heading: bool

    def at(self, rows: Array) -> Attitudes:
        return Attitudes(
            self.nodes[rows], self.targets[rows], self.variances[rows], self.with_heading
        )


class PriorPairs(NamedTuple):
    """k pairs of priors, each with what the edges say of its two nodes."""

    first: Attitudes
    second: Attitudes
    between: Array  # (k, 4) `D_i^T D_j`
    variances: Array  # (k,) of the two priors and the edges between them, about one axis
    drifts: Array  # (k,) the most that a bias of those edges adds up to, in radians

    def disagreements(self, first_targets: Array, second_targets: Array) -> Array:
        """The (k, 4) rotations `E`, for the priors' own targets or for others in their place."""
        return products(products(first_targets, self.between), inverses(second_targets))

    @property
    def with_heading(self) -> bool:
        return self.first.with_heading and self.second.with_heading

    def misfits(self) -> Array:
        rotations = self.disagreements(self.first.targets, self.second.targets)
        return errors(rotations, self.with_heading)


class Walk:
    """A depth-first walk along a spanning forest of the kept edges that measure a rotation.

    The forest is the odometry, where that chains the graph. Otherwise it has the edges with the
    least of the (m,) `edge_residuals`, which are the least likely to be false.
    """

    def __init__(self, snapshot: Snapshot, edge_residuals: Array) -> None:
        graph = snapshot.graph
        usable = snapshot.kept & (graph.weights >= least_rotation_weight(graph.weights))
        odometry = usable & finish(find_odometry(snapshot.ids, graph, snapshot.marks)).mask
        self.follows_odometry = odometry.sum() >= CHAIN_SHARE * (graph.nodes - graph.components)
        others = None
        if not self.follows_odometry:
            others = np.flatnonzero(usable & ~odometry)
            others = others[np.argsort(edge_residuals[others], kind="stable")]
        self.forest = graph.with_edges(spanning_forest(graph, odometry, others))
        _, self._rotations = chain_poses(self.forest, np.zeros((self.forest.edges, 3)))
        self._place = order_along(self.forest)
        variances = np.minimum(1.0 / self.forest.weights, math.pi**2)
        drifts = np.clip(np.sqrt(variances), _LEAST_DRIFT, _MOST_DRIFT)
        self._variance_so_far = _walked(self.forest, self._place, variances)
        self._drift_so_far = _walked(self.forest, self._place, drifts)

    def in_order(self, priors: Attitudes) -> Attitudes:
        """In the order of the walk, which the methods below need."""
        return priors.at(np.argsort(self._place[priors.nodes], kind="stable"))

    def neighbours(self, priors: Attitudes) -> PriorPairs:
        """Each prior with the next."""
        rows = np.arange(len(priors.nodes) - 1)
        return self._pairs(priors.at(rows), priors.at(rows + 1))

    def near_and_far(self, priors: Attitudes) -> PriorPairs:
        """A sample of the pairs that are 1, 2, 4, ... priors apart.

        Near pairs have little drift. Far ones show an error that needs a long bend to appear.
        """
        count = len(priors.nodes)
        firsts, seconds = [np.empty(0, int)], [np.empty(0, int)]
        distance = 1
        while distance < count:
            stride = math.ceil((count - distance) / _PAIRS_PER_DISTANCE)
            rows = np.arange(0, count - distance, stride)
            firsts.append(rows)
            seconds.append(rows + distance)
            distance *= 2
        return self._pairs(priors.at(np.concatenate(firsts)), priors.at(np.concatenate(seconds)))

    def nearest(self, priors: Attitudes, others: Attitudes) -> PriorPairs:
        """Each of the `priors` with the nearest of the `others`, which must not be empty."""
        places = self._place[others.nodes]
        midpoints = (places[1:] + places[:-1]) / 2
        return self._pairs(priors, others.at(midpoints.searchsorted(self._place[priors.nodes])))

    def _pairs(self, first: Attitudes, second: Attitudes) -> PriorPairs:
        """Row by row, without the pairs that the forest does not join."""
        joined = self.forest.anchor[first.nodes] == self.forest.anchor[second.nodes]
        first, second = first.at(joined), second.at(joined)
        i, j = first.nodes, second.nodes
        edge_variances = abs(self._variance_so_far[j] - self._variance_so_far[i])
        return PriorPairs(
            first,
            second,
            between=products(inverses(self._rotations[i]), self._rotations[j]),
            variances=first.variances + second.variances + edge_variances,
            drifts=abs(self._drift_so_far[j] - self._drift_so_far[i]),
        )


def _walked(forest: Graph, place: Array, lengths: Array) -> Array:
    """How far the walk has gone on first reaching each node, given the (m,) `lengths` of the edges.

    The difference for two nodes is at least the length of the path between them, and along a chain
    exactly that. The walk has gone down every edge so far, and back up all but those to the root:

        walked = 2 * (the sum of the edges so far) - depth
    """
    ends = np.sort(place[forest.pairs], axis=1)
    parents, children = ends.T  # From here on a node is known by its place.
    depth = np.zeros(forest.nodes)
    depth[children] = lengths
    so_far = np.cumsum(depth)
    # Each pass doubles the number of edges between a node and its `ancestor`, up to the root.
    ancestor = np.arange(forest.nodes)
    ancestor[children] = parents
    for _ in range(forest.nodes.bit_length()):
        depth = depth + depth[ancestor]
        ancestor = ancestor[ancestor]
    return (2.0 * so_far - depth)[place]
