"""One moment's graph, as the solver takes it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from rcd_ros.graph.arrays import Graph
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.priors import Priors
from rcd_ros.jit import Array


@dataclass
class Problem:
    """A checked copy, with the oldest node first. Any thread may read it."""

    ids: list[NodeId]
    pairs: Array  # (m, 2) places in `ids`
    measured: Array  # (m, 4)
    weights: Array
    given: Array  # (n, 4) the input's orientation, or the identity
    posed: Array  # (n,) whether it is the input's
    edge_of_number: Array  # For each of the caller's edge numbers; -1 where one is not in use.
    marks: Array  # (m,) 1 odometry, 0 not, -1 not said
    translations: Array  # (m, 3)
    translation_weights: Array  # (m,) zero without a translation, and NaN where none is stated
    priors: Priors | None = None

    @cached_property
    def graph(self) -> Graph:
        return Graph(
            len(self.ids), self.pairs, self.measured, self.weights, self.given, self.priors
        )

    def bound(self) -> Array:
        """For each node, whether it has an edge or a prior."""
        bound = self.graph.links.degree > 0
        if self.priors is not None:
            bound[self.priors.nodes] = True
        return bound
