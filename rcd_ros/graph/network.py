"""The graph as the kernels read it, with nodes and edges numbered from zero."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import IDENTITY, Quaternion, inverse, load, times
from rcd_ros.graph.priors import NO_PRIOR_INFORMATION, TILT, Priors
from rcd_ros.runtime.jit import Array, inlined, kernel

# Unsigned indices spare numba the test for a negative one at every access.
Index: Any = np.uint32
Signed: Any = np.int64


class Links(NamedTuple):
    """Edge `e` runs from node `ends[2 e]` to node `ends[2 e + 1]`, its two half-edges.

    The half-edges at node `k` are `halves[start[k] : start[k] + degree[k]]`.
    """

    ends: Array  # (2 m,)
    measured: Array  # (m, 4)
    weights: Array  # (m,)
    start: Array  # (n,)
    degree: Array  # (n,)
    halves: Array


@inlined
def seen_across(ends: Array, measured: Array, rotations: Array, half: int) -> Quaternion:
    """Where the node at the other end, and the measurement, put the node at `half`."""
    q = load(measured, half >> 1)
    sign = 2.0 * (half & 1) - 1.0
    return times(load(rotations, ends[half ^ 1]), (sign * q[0], sign * q[1], sign * q[2], q[3]))


@inlined
def residual(ends: Array, measured: Array, rotations: Array, edge: int) -> Quaternion:
    """`R_i R_ij R_j^T`: the edge's error, in the world frame."""
    ahead = times(load(rotations, ends[2 * edge]), load(measured, edge))
    return times(ahead, inverse(load(rotations, ends[2 * edge + 1])))


@kernel
def _link(ends: Array, start: Array, degree: Array, halves: Array) -> None:
    for node in ends:
        degree[node] += 1
    total = 0
    for node in range(len(start)):
        start[node] = total
        total += degree[node]
        degree[node] = 0
    for half in range(len(ends)):
        node = ends[half]
        halves[start[node] + degree[node]] = half
        degree[node] += 1


@kernel
def _label(links: Links, nodes: int, anchor: Array, queue: Array) -> int:
    ends, _, _, start, degree, halves = links
    for node in range(nodes):
        anchor[node] = nodes
    components = 0
    for root in range(nodes):
        if anchor[root] != nodes:
            continue
        components += 1
        anchor[root] = queue[0] = root
        size = 1
        while size:
            size -= 1
            node = queue[size]
            for at in range(start[node], start[node] + degree[node]):
                other = ends[halves[at] ^ 1]
                if anchor[other] == nodes:
                    anchor[other] = root
                    queue[size] = other
                    size += 1
    return components


@kernel
def _add_flows(ends: Array, weights: Array, offsets: Array, sums: Array) -> None:
    for edge in range(len(offsets)):
        for axis in range(3):
            flow = weights[edge] * offsets[edge, axis]
            sums[ends[2 * edge], axis] -= flow
            sums[ends[2 * edge + 1], axis] += flow


class Network:
    """Edges and adjacency. The arrays may be longer than `nodes` and `edges` need."""

    nodes: int
    edges: int
    links: Links
    given: Array  # (n, 4) where a node stays if it is the first of its component
    prior_information: Array  # The priors, summed for each node. It has no rows without any.
    total_weight: float  # Of edges and priors.

    @property
    def pairs(self) -> Array:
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
        _add_flows(self.links.ends, self.links.weights, np.ascontiguousarray(offsets), sums)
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
        self.nodes, self.edges = nodes, len(weights)
        ends = np.ascontiguousarray(pairs, Index).reshape(-1)
        start, degree, halves = np.empty(nodes, Index), np.zeros(nodes, Index), np.empty_like(ends)
        _link(ends, start, degree, halves)
        measured, weights = (np.ascontiguousarray(values, float) for values in (measured, weights))
        self.links = Links(ends, measured, weights, start, degree, halves)
        self.given = np.tile(IDENTITY, (nodes, 1)) if given is None else given
        self.priors = priors if priors is not None and len(priors.weights) else None
        self.prior_information = (
            self.priors.prior_information(nodes) if self.priors else NO_PRIOR_INFORMATION
        )
        self.total_weight = float(weights.sum() + self.prior_information[:, TILT].sum())
        self.anchor = np.empty(nodes, Index)
        self.components = _label(self.links, nodes, self.anchor, np.empty(nodes, Index))

    def with_edges(self, chosen: Array) -> Graph:
        """A copy that has all the nodes and priors, and the edges that `chosen` indexes."""
        edges = self.pairs[chosen], self.measured[chosen], self.weights[chosen]
        return Graph(self.nodes, *edges, self.given[: self.nodes].copy(), self.priors)
