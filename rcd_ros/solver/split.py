"""A graph's connected components, each as a graph of its own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rcd_ros.graph.arrays import Graph, Index
from rcd_ros.jit import Array


def split(graph: Graph) -> Iterator[tuple[Array | slice, Graph]]:
    """Each component that has a cycle: its nodes, and itself as a connected graph."""
    if graph.components == 1:
        if graph.edges >= graph.nodes or graph.priors:
            yield slice(0, graph.nodes), graph
        return
    anchor = graph.anchor[: graph.nodes]
    owner = anchor[graph.pairs[:, 0]]
    nodes, edges = np.argsort(anchor, kind="stable"), np.argsort(owner, kind="stable")
    node_count = np.bincount(anchor, minlength=graph.nodes)
    edge_count = np.bincount(owner, minlength=graph.nodes)
    node_end, edge_end = np.cumsum(node_count), np.cumsum(edge_count)
    local = np.empty(graph.nodes, Index)
    for root in np.flatnonzero((node_count > 0) & (edge_count >= node_count)):
        members = nodes[node_end[root] - node_count[root] : node_end[root]]
        own = edges[edge_end[root] - edge_count[root] : edge_end[root]]
        local[members] = np.arange(len(members))
        part = local[graph.pairs[own]], graph.measured[own], graph.weights[own]
        yield members, Graph(len(members), *part, graph.given[members])
