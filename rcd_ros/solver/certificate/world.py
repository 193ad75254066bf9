"""Priors as edges to a *world* node, so that one relaxation covers edges and priors alike.

An orientation prior `P` is an edge that measures `P^T`, from its node to a world at the identity.
A gravity term is the same edge with twice the weight, of whose block only the last column counts.
The world turns with the other nodes, which gives the cost back its freedom of gauge.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.geometry.quaternions import IDENTITY, inverses
from rcd_ros.graph.network import Graph, Index
from rcd_ros.runtime.jit import Array
from rcd_ros.sparse.pattern import Pattern


class World:
    """`graph` is the `original`, followed by a world for each component if it has any priors.

    Its edges from number `whole` on are gravity terms.
    """

    def __init__(self, original: Graph) -> None:
        self.original = self.graph = original
        self.whole, priors, nodes = original.edges, original.priors, original.nodes
        if priors is None:
            return
        first = original.anchor == np.arange(nodes)
        self._world_of = (nodes - 1 + np.cumsum(first))[original.anchor].astype(Index)
        order = np.argsort(~priors.whole, kind="stable")
        pairs = np.column_stack([priors.nodes, self._world_of[priors.nodes]])
        weights = np.where(priors.whole, 1.0, 2.0) * priors.weights
        self.whole += int(priors.whole.sum())
        self.graph = Graph(
            nodes + original.components,
            np.concatenate([original.pairs, pairs[order]]),
            np.concatenate([original.measured, inverses(priors.targets[order])]),
            np.concatenate([original.weights, weights[order]]),
        )

    def rotations(self, rotations: Array) -> Array:
        """Those of the original nodes, and then the worlds'."""
        if self.graph is self.original:
            return rotations
        worlds = np.tile(IDENTITY, (self.original.components, 1))
        return np.concatenate([rotations[: self.original.nodes], worlds])

    def pattern(self, pattern: Pattern) -> Pattern:
        """The original's `pattern`, with each world as the last row in its component's columns."""
        if self.graph is self.original:
            return pattern
        nodes, worlds = pattern.nodes, np.arange(pattern.nodes, self.graph.nodes, dtype=Index)
        rows = np.insert(pattern.rows, pattern.start[1:].astype(int), self._world_of[pattern.order])
        start = np.full(self.graph.nodes + 1, len(rows), Index)
        start[:nodes] = pattern.start[:-1] + np.arange(nodes)
        order, position = np.append(pattern.order, worlds), np.append(pattern.position, worlds)
        work = pattern.work + len(rows)
        return Pattern(self.graph.nodes, self.graph.edges, order, position, start, rows, work)

    def held(self, pattern: Pattern) -> tuple[Array, Array]:
        """The nodes and axes of the rows to hold, so that the cost has no free gauge left.

        A component with an orientation prior holds its world. Any other holds the node that the
        original's `pattern` eliminates last, and the rows of its world that are in no term.
        """
        roots = pattern.order[pattern.start[1:] == pattern.start[:-1]]
        if self.graph is self.original:
            return roots[:, None], np.arange(3)
        worlds = self.graph.pairs[self.original.edges :, 1]
        oriented, upright = np.split(worlds, [self.whole - self.original.edges])
        held = np.zeros((self.graph.nodes, 3), bool)
        held[roots[~np.isin(self._world_of[roots], oriented)]] = True
        held[self.original.nodes :] = True
        held[np.setdiff1d(upright, oriented), 2] = False
        return np.divmod(np.flatnonzero(held), 3)
