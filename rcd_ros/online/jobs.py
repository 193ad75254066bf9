"""Work on a copy of one moment's graph, which may run in any thread while the graph changes."""

from __future__ import annotations

from collections.abc import Callable

from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.network import Graph
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.online.estimate import Estimate
from rcd_ros.runtime.slices import Sliced, finish
from rcd_ros.solver.checks import check_pause
from rcd_ros.solver.optimise import Outcome, optimise
from rcd_ros.solver.robust.selection import Selection, select


class Review:
    """A fresh judgement of all loop closures in `snapshot`.

    `stamp` is the closure gate's count of changes when the snapshot was taken.
    """

    selection: Selection  # Set by `run`.

    def __init__(
        self, snapshot: Snapshot, scale: float | None, translations: bool, stamp: int
    ) -> None:
        self.snapshot = snapshot
        self.stamp = stamp
        self._scale = scale
        self._translations = translations

    def run(self) -> Sliced[None]:
        yield  # Taking the snapshot was a slice of its own.
        self.selection = yield from select(self.snapshot, self._scale, self._translations)


class Certification:
    """Made by `Averager.certification`, and handed to `Averager.merge` once it has run.

    With a `review`, the proof is for the edges that the review keeps.
    """

    graph: Graph  # The kept edges, which `outcome` is for. Set by `run`.

    def __init__(self, estimate: Estimate, review: Review | None) -> None:
        self.owner = estimate
        self.revision = estimate.revision
        self.review = review
        self.snapshot = review.snapshot if review else take_snapshot(estimate.store)
        self._start = estimate.orientations(estimate.store.by_age())
        self.outcome: Outcome | None = None

    def run(self, pause: Callable[[], object] | None = None) -> None:
        """Prove, and escape if need be. `pause` is called between slices; it may sleep or raise."""
        check_pause(pause)
        kept, start = self.snapshot.kept, self._start
        if self.review is not None:
            finish(self.review.run(), pause)
            kept, start = self.review.selection.kept, self.review.selection.rotations
        graph = self.snapshot.graph
        self.graph = graph if kept.all() else graph.with_edges(kept)
        self.outcome = finish(optimise(self.graph, start, self.owner.method), pause)
