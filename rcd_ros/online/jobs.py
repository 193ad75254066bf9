"""Work on a copy of one moment's graph, which may run in any thread while the graph changes."""

from __future__ import annotations

from collections.abc import Callable

from rcd_ros.graph.store import Store
from rcd_ros.online.estimate import Estimate
from rcd_ros.slices import Sliced, finish
from rcd_ros.solver.components import Outcome, optimise
from rcd_ros.solver.robust.selection import Selection, select


class Copy:
    """Edge `k` of `problem` has the number `numbers[k]`, and node `k` the age `ages[k]`."""

    def __init__(self, store: Store) -> None:
        self.problem, self.numbers = store.problem(), store.numbers()
        self.ages = store.index.age[store.by_age()].copy()
        self.kept = store.index.row[self.numbers] < store.edges


class Review(Copy):
    """A fresh judgement of all loop closures."""

    selection: Selection

    def __init__(self, store: Store, scale: float | None, translations: bool, stamp: int) -> None:
        super().__init__(store)
        self.stamp, self.arrivals = stamp, store.index.arrival[self.numbers]
        self._scale, self._translations = scale, translations

    def run(self) -> Sliced[None]:
        yield
        self.selection = yield from select(self.problem, self._scale, self._translations)


class Certification:
    """Made by `Averager.certification`, and handed to `Averager.merge` once it has run.

    With a `review`, the proof is for the edges that the review keeps.
    """

    def __init__(self, estimate: Estimate, review: Review | None) -> None:
        self.owner, self.revision, self.review = estimate, estimate.revision, review
        self.copy = review or Copy(estimate.store)
        self._start = estimate.orientations(estimate.store.by_age())
        self.outcome: Outcome | None = None

    def run(self, pause: Callable[[], object] | None = None) -> None:
        """Prove, and escape if need be. `pause` is called between slices; it may sleep or raise."""
        kept, start = self.copy.kept, self._start
        if self.review is not None:
            finish(self.review.run(), pause)
            kept, start = self.review.selection.kept, self.review.selection.rotations
        graph = self.copy.problem.graph
        self.graph = graph if kept.all() else graph.with_edges(kept)
        self.outcome = finish(optimise(self.graph, start, self.owner.method), pause)
