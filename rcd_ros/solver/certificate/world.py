"""Priors as edges to a *world* node, so that one relaxation covers edges and priors alike.

A prior ties a node to the world frame, which makes the cost linear in that rotation, where the
certificate needs a quadratic form. So each component gains a node that stands for the world frame,
at the identity, and each prior of weight `w` becomes an edge from its node to that world:

    orientation   w |R_i - P|^2      an ordinary edge of weight `w` that measures `P^T`
    gravity       2 w |R_i u - z|^2  a *gravity edge* of weight `2 w` that measures `P^T`

Here `u` is the vertical in the node's frame, and gravity's `P` is any rotation with `P u = z`.
Of a gravity edge's residual `E = R_i P^T` only the last column counts, which is `E z = R_i u`.

The world may rotate like any other node. That lowers no cost, since rotating the whole component
takes the world back to the identity. So the larger graph has the same optimum as the original.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.geometry.quaternions import IDENTITY, inverses
from rcd_ros.graph.network import Graph, Index
from rcd_ros.runtime.jit import Array
from rcd_ros.sparse.pattern import Pattern

Z_AXIS = 2


class World:
    """`graph` is the `original` with its priors as edges. Without priors it is the original itself.

    Its nodes are the original's, and then one world for each component. Its edges are the
    original's, then the orientation priors, and from `first_gravity_edge` on the gravity edges.
    """

    def __init__(self, original: Graph) -> None:
        self.original = original
        self.graph = original
        self.first_gravity_edge = original.edges
        priors = original.priors
        if priors is None:
            return
        is_anchor = original.anchor == np.arange(original.nodes)
        component_of = (np.cumsum(is_anchor) - 1)[original.anchor]
        self._world_of = (original.nodes + component_of).astype(Index)

        is_orientation = priors.whole
        gravity_last = np.argsort(~is_orientation, kind="stable")
        pairs = np.column_stack([priors.nodes, self._world_of[priors.nodes]])
        weights = np.where(is_orientation, 1.0, 2.0) * priors.weights
        self.first_gravity_edge += int(is_orientation.sum())
        self.graph = Graph(
            original.nodes + original.components,
            np.concatenate([original.pairs, pairs[gravity_last]]),
            np.concatenate([original.measured, inverses(priors.targets[gravity_last])]),
            np.concatenate([original.weights, weights[gravity_last]]),
        )

    def rotations(self, rotations: Array) -> Array:
        """The (n, 4) rotations of the original nodes, and then the identity for each world."""
        if self.graph is self.original:
            return rotations
        worlds = np.tile(IDENTITY, (self.original.components, 1))
        return np.concatenate([rotations[: self.original.nodes], worlds])

    def pattern(self, pattern: Pattern) -> Pattern:
        """The factor's pattern for `graph`, from the original's.

        The worlds are eliminated last, so each only adds a last row to its component's columns.
        """
        if self.graph is self.original:
            return pattern
        nodes = pattern.nodes
        column_ends = pattern.start[1:].astype(int)
        rows = np.insert(pattern.rows, column_ends, self._world_of[pattern.order])
        start = np.full(self.graph.nodes + 1, len(rows), Index)
        start[:nodes] = pattern.start[:-1] + np.arange(nodes)
        worlds = np.arange(nodes, self.graph.nodes, dtype=Index)
        return Pattern(
            nodes=self.graph.nodes,
            edges=self.graph.edges,
            order=np.append(pattern.order, worlds),
            position=np.append(pattern.position, worlds),
            start=start,
            rows=rows,
            work=pattern.work + len(rows),
        )

    def pinned_rows(self, pattern: Pattern) -> tuple[Array, Array]:
        """The rows of `S` to delete so that no gauge freedom is left, as nodes and axes.

        A component with an orientation prior pins its world. Any other pins its root, the node
        that the original's `pattern` eliminates last. Rows of a world that are in no term go too:
        x and y with gravity alone, and all three with no prior.
        """
        roots = pattern.order[pattern.start[1:] == pattern.start[:-1]]  # Their columns are empty.
        if self.graph is self.original:
            return roots[:, None], np.arange(3)
        targets = self.graph.pairs[:, 1]
        worlds_with_orientation = targets[self.original.edges : self.first_gravity_edge]
        worlds_with_gravity = targets[self.first_gravity_edge :]
        pinned = np.zeros((self.graph.nodes, 3), bool)
        pinned[roots[~np.isin(self._world_of[roots], worlds_with_orientation)]] = True
        pinned[self.original.nodes :] = True
        pinned[np.setdiff1d(worlds_with_gravity, worlds_with_orientation), Z_AXIS] = False
        nodes, axes = np.nonzero(pinned)
        return nodes, axes
