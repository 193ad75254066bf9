"""A graph's connected components, each as a graph of its own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rcd_ros.graph.network import Graph, Index
from rcd_ros.graph.priors import Priors
from rcd_ros.runtime.jit import Array


def component_sums(graph: Graph, weighted: bool = False) -> Array:
    """For each node, how many edges and priors its component has, or their weight."""
    nodes, weights = graph.pairs[:, 0], graph.weights
    if graph.priors is not None:
        nodes = np.concatenate([nodes, graph.priors.nodes])
        weights = np.concatenate([weights, graph.priors.weights])
    sums = np.bincount(graph.anchor[nodes], weights if weighted else None, graph.nodes)
    return sums[graph.anchor]


def overdetermined(graph: Graph) -> Array:
    """For each node, whether its component has a cycle or two priors. A tree fits any other."""
    if graph.components == 1 and graph.edges >= graph.nodes:
        return np.ones(graph.nodes, bool)

    def counts(nodes: Array) -> Array:
        return np.bincount(graph.anchor[nodes], minlength=graph.nodes)

    found = counts(graph.pairs[:, 0]) >= counts(np.arange(graph.nodes))
    if graph.priors is not None:
        found |= counts(graph.priors.nodes) > 1
    return found[graph.anchor]


def split(graph: Graph, chosen: Array | None = None) -> Iterator[tuple[Array | slice, Graph]]:
    """Each component whose nodes are `chosen`, or else `overdetermined`: its nodes, and itself."""
    chosen = overdetermined(graph) if chosen is None else chosen
    if graph.components > 1:
        yield from parts(graph, np.where(chosen, graph.anchor.astype(int), -1))
    elif chosen.any():
        yield slice(0, graph.nodes), graph


def parts(graph: Graph, labels: Array) -> Iterator[tuple[Array, Graph]]:
    """For each of the nodes' `labels` from 0 up, its nodes and their graph. No edge joins two."""
    wanted, priors = np.unique(labels[labels >= 0]), graph.priors
    if not len(wanted):
        return

    def grouped(owners: Array) -> Iterator[Array]:
        order = np.argsort(owners, kind="stable")
        ends = [np.searchsorted(owners[order], wanted, side) for side in ("left", "right")]
        return (order[first:last] for first, last in zip(*ends, strict=True))

    local = np.empty(graph.nodes, Index)
    at_priors = labels[:0] if priors is None else labels[priors.nodes]
    groups = map(grouped, (labels, labels[graph.pairs[:, 0]], at_priors))
    for members, edges, rows in zip(*groups, strict=True):
        local[members] = np.arange(len(members))
        own = priors and Priors(local[priors.nodes[rows]], *(column[rows] for column in priors[1:]))
        part = local[graph.pairs[edges]], graph.measured[edges], graph.weights[edges]
        yield members, Graph(len(members), *part, graph.given[members], own)
