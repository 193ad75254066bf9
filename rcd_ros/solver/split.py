"""A graph's connected components, each as a graph of its own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rcd_ros.graph.network import Graph, Index
from rcd_ros.graph.priors import Priors
from rcd_ros.runtime.jit import Array

NO_PART = -1  # The label of a node that `parts` is to leave out.


def component_sums(graph: Graph, weighted: bool = False) -> Array:
    """For each node, how many edges and priors its component has, or their weight."""
    nodes, weights = graph.pairs[:, 0], graph.weights
    if graph.priors is not None:
        nodes = np.concatenate([nodes, graph.priors.nodes])
        weights = np.concatenate([weights, graph.priors.weights])
    sums = np.bincount(graph.anchor[nodes], weights if weighted else None, graph.nodes)
    return sums[graph.anchor]


def overdetermined(graph: Graph) -> Array:
    """For each node, whether its component has a cycle or two priors. If not, it can cost zero."""
    if graph.components == 1 and graph.edges >= graph.nodes:
        return np.ones(graph.nodes, bool)

    def counts(nodes: Array) -> Array:
        """By anchor, how many of `nodes` are in its component."""
        return np.bincount(graph.anchor[nodes], minlength=graph.nodes)

    edge_counts = counts(graph.pairs[:, 0])
    node_counts = counts(np.arange(graph.nodes))
    found = edge_counts >= node_counts  # A tree has one edge fewer than nodes.
    if graph.priors is not None:
        found |= counts(graph.priors.nodes) > 1
    return found[graph.anchor]


def split(graph: Graph, chosen: Array | None = None) -> Iterator[tuple[Array | slice, Graph]]:
    """Each component whose nodes are `chosen`, or else `overdetermined`: its nodes, and itself."""
    chosen = overdetermined(graph) if chosen is None else chosen
    if graph.components > 1:
        yield from parts(graph, np.where(chosen, graph.anchor.astype(int), NO_PART))
    elif chosen.any():
        yield slice(0, graph.nodes), graph


def parts(graph: Graph, labels: Array) -> Iterator[tuple[Array, Graph]]:
    """For each of the (n,) `labels` but NO_PART, in order: its nodes, and their graph.

    No edge may join nodes of two labels.
    """
    wanted = np.unique(labels[labels != NO_PART])
    if not len(wanted):
        return
    priors = graph.priors
    prior_labels = np.empty(0, int) if priors is None else labels[priors.nodes]
    node_groups = _grouped(labels, wanted)
    edge_groups = _grouped(labels[graph.pairs[:, 0]], wanted)
    prior_groups = _grouped(prior_labels, wanted)
    local = np.empty(graph.nodes, Index)  # Each node's index within its part.
    for members, edges, rows in zip(node_groups, edge_groups, prior_groups, strict=True):
        local[members] = np.arange(len(members))
        own_priors = None
        if priors is not None:
            nodes, *columns = (column[rows] for column in priors)
            own_priors = Priors(local[nodes], *columns)
        own_edges = local[graph.pairs[edges]], graph.measured[edges], graph.weights[edges]
        yield members, Graph(len(members), *own_edges, graph.given[members], own_priors)


def _grouped(labels: Array, wanted: Array) -> Iterator[Array]:
    """For each `wanted` label, the indices at which `labels` has it."""
    order = np.argsort(labels, kind="stable")
    firsts = np.searchsorted(labels[order], wanted, "left")
    lasts = np.searchsorted(labels[order], wanted, "right")
    return (order[first:last] for first, last in zip(firsts, lasts, strict=True))
