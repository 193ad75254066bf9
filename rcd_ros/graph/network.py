"""The graph as the kernels read it, with nodes and edges numbered from zero.

Edge `e` from node i to node j measures `R_ij = R_i^T R_j`, where `R_i` maps the body frame of
node i to the world frame. `Network` is what a solver needs of a graph. `Graph` is one that never
changes, and `Store` (store.py) one that does.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import IDENTITY, Quaternion, inverse, load, times
from rcd_ros.graph.priors import NO_PRIOR_INFORMATION, TILT, Priors
from rcd_ros.runtime.jit import Array, inlined, kernel

# Unsigned indices spare numba the test for a negative one at every access.
Index: Any = np.uint32
Signed: Any = np.int64  # For an index that enters a subtraction, or meets a signed one.


class Links(NamedTuple):
    """Edge `e` runs from node `ends[2 e]` to node `ends[2 e + 1]`, its two half-edges.

    So half-edge `h` belongs to edge `h >> 1` and to node `ends[h]`, and `h ^ 1` is the other half.
    The half-edges at node `k` are `halves[start[k] : start[k] + degree[k]]`.
    """

    ends: Array  # (2 m,)
    measured: Array  # (m, 4) the quaternions of R_ij
    weights: Array  # (m,)
    start: Array  # (n,)
    degree: Array  # (n,)
    halves: Array  # (2 m,) or longer


@inlined
def predicted_rotation(ends: Array, measured: Array, rotations: Array, half: int) -> Quaternion:
    """Where the node at the other end, and the measurement, put the node at `half`.

    That is `R_i R_ij` for the target's half, and `R_j R_ij^T` for the source's. `rotations` is
    (n, 4), in the world frame.
    """
    q = load(measured, half >> 1)
    sign = 2.0 * (half & 1) - 1.0  # -1 at the source inverts q, with no branch to mispredict.
    return times(load(rotations, ends[half ^ 1]), (sign * q[0], sign * q[1], sign * q[2], q[3]))


@inlined
def residual(ends: Array, measured: Array, rotations: Array, edge: int) -> Quaternion:
    """`R_i R_ij R_j^T`: the edge's error, in the world frame."""
    predicted = times(load(rotations, ends[2 * edge]), load(measured, edge))
    return times(predicted, inverse(load(rotations, ends[2 * edge + 1])))


@kernel
def _build_adjacency(ends: Array, start: Array, degree: Array, halves: Array) -> None:
    """Fill in these arrays of `Links` by a counting sort of the half-edges. `degree` is zeroed."""
    for node in ends:
        degree[node] += 1
    total = 0
    for node in range(len(start)):
        start[node] = total
        total += degree[node]
        degree[node] = 0  # It counts up again as the node's list fills.
    for half in range(len(ends)):
        node = ends[half]
        halves[start[node] + degree[node]] = half
        degree[node] += 1


@kernel
def _find_components(links: Links, nodes: int, anchor: Array, stack: Array) -> int:
    """Write the lowest node of each node's component to `anchor` (n,), and count the components.

    It searches depth first from each node not yet reached. `stack` (n,) is scratch space.
    """
    ends, _, _, start, degree, halves = links
    unreached = nodes  # No node has this index.
    for node in range(nodes):
        anchor[node] = unreached
    components = 0
    for root in range(nodes):
        if anchor[root] != unreached:
            continue
        components += 1
        anchor[root] = root
        stack[0] = root
        size = 1
        while size:
            size -= 1
            node = stack[size]
            for place in range(start[node], start[node] + degree[node]):
                neighbour = ends[halves[place] ^ 1]
                if anchor[neighbour] == unreached:
                    anchor[neighbour] = root
                    stack[size] = neighbour
                    size += 1
    return components


@kernel
def _add_divergence(ends: Array, weights: Array, offsets: Array, sums: Array) -> None:
    """For each edge from i to j with the offset d: `sums[i] -= w d` and `sums[j] += w d`.

    `offsets` is (m, 3) and `sums` (n, 3), both in one frame.
    """
    for edge in range(len(offsets)):
        for axis in range(3):
            weighted = weights[edge] * offsets[edge, axis]
            sums[ends[2 * edge], axis] -= weighted
            sums[ends[2 * edge + 1], axis] += weighted


class Network:
    """Edges and adjacency. The arrays may be longer than `nodes` and `edges` need."""

    nodes: int
    edges: int
    links: Links
    given: Array  # (n, 4) where a node stays if it is the first of its component
    prior_information: Array  # The priors, summed for each node. No rows if there are none.
    total_weight: float  # Of edges and priors.

    @property
    def pairs(self) -> Array:
        """(m, 2) each edge's source and target."""
        return self.links.ends[: 2 * self.edges].reshape(-1, 2)

    @property
    def measured(self) -> Array:
        return self.links.measured[: self.edges]

    @property
    def weights(self) -> Array:
        return self.links.weights[: self.edges]

    def node_sums(self, values: Array) -> Array:
        """For each node, the sum of `values` (m,) over its edges."""
        sources, targets = self.pairs.T
        return np.bincount(sources, values, self.nodes) + np.bincount(targets, values, self.nodes)

    def differences(self, values: Array) -> Array:
        """For each edge, the (n, 3) `values` at its target less those at its source."""
        return values.take(self.pairs[:, 1], axis=0) - values.take(self.pairs[:, 0], axis=0)

    def divergence(self, offsets: Array) -> Array:
        """The weighted transpose of `differences`. The two together make the Laplacian."""
        sums = np.zeros((self.nodes, 3))
        _add_divergence(self.links.ends, self.links.weights, np.ascontiguousarray(offsets), sums)
        return sums


class Graph(Network):
    """A network that does not change, with its components and their gauge.

    `anchor[k]` is the lowest-numbered node of k's component, and stays at `given[anchor[k]]`.
    """

    def __init__(
        self,
        nodes: int,
        pairs: Array,
        measured: Array,
        weights: Array,
        given: Array | None = None,
        priors: Priors | None = None,
    ) -> None:
        self.nodes = nodes
        self.edges = len(weights)
        self.links = _links_of(nodes, pairs, measured, weights)
        self.given = np.tile(IDENTITY, (nodes, 1)) if given is None else given
        self.priors: Priors | None = None
        self.prior_information = NO_PRIOR_INFORMATION
        if priors is not None and len(priors.weights):
            self.priors = priors
            self.prior_information = priors.prior_information(nodes)
        self.total_weight = float(self.links.weights.sum() + self.prior_information[:, TILT].sum())
        self.anchor = np.empty(nodes, Index)
        self.components = _find_components(self.links, nodes, self.anchor, np.empty(nodes, Index))

    def with_edges(self, chosen: Array) -> Graph:
        """A copy that has all the nodes and priors, and the edges that `chosen` indexes."""
        edges = self.pairs[chosen], self.measured[chosen], self.weights[chosen]
        return Graph(self.nodes, *edges, self.given[: self.nodes].copy(), self.priors)


def _links_of(nodes: int, pairs: Array, measured: Array, weights: Array) -> Links:
    ends = np.ascontiguousarray(pairs, Index).reshape(-1)
    links = Links(
        ends=ends,
        measured=np.ascontiguousarray(measured, float),
        weights=np.ascontiguousarray(weights, float),
        start=np.empty(nodes, Index),
        degree=np.zeros(nodes, Index),
        halves=np.empty_like(ends),
    )
    _build_adjacency(ends, links.start, links.degree, links.halves)
    return links
