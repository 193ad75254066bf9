"""A proof of one moment's graph, which may run in another thread while the graph grows."""

from __future__ import annotations

from collections.abc import Callable

from rcd_ros.graph.arrays import Graph
from rcd_ros.jit import Array
from rcd_ros.online.review import Review
from rcd_ros.slices import finish
from rcd_ros.solver.components import Outcome, optimise


class Certification:
    """Made by `Averager.certification`, and handed to `Averager.merge` once it has run.

    With a `review`, the proof is for the edges that the review keeps.
    """

    def __init__(
        self, graph: Graph, rotations: Array, revision: int, review: Review | None
    ) -> None:
        self.owner, self.revision, self.review = graph, revision, review
        self.nodes, self.edges = graph.nodes, graph.edges
        self.anchor = graph.anchor[: self.nodes].copy()
        self._arrays = [a.copy() for a in (graph.pairs, graph.measured, graph.weights)]
        self._given, self._start = graph.given[: self.nodes].copy(), rotations[: self.nodes].copy()
        self.outcome: Outcome | None = None

    def run(self, pause: Callable[[], object] | None = None) -> None:
        """Prove, and escape if need be. `pause` is called between slices; it may sleep or raise."""
        if self.review is None:
            pairs, measured, weights = self._arrays
            graph, start = Graph(self.nodes, pairs, measured, weights, self._given), self._start
        else:
            finish(self.review.run(), pause)
            graph = self.review.graph.with_edges(self.review.selection.kept)
            self.edges, start = graph.edges, self.review.selection.rotations
        self.outcome = finish(optimise(graph, start), pause)
