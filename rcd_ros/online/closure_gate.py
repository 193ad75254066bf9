"""Keeps false loop closures out of the running estimate.

An edge that closes a loop is held back. A quick test lets it in if the last review's model finds
its shortest loop true. A review judges all closures afresh, and may overturn any earlier decision.
Reviews come at a steady rate of growth, so their total work is a fixed multiple of the last one's.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice

import numpy as np

from rcd_ros.graph.copying import snapshot_in_slices, take_snapshot
from rcd_ros.graph.records import ODOMETRY
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.online.estimate import Estimate
from rcd_ros.online.jobs import Review
from rcd_ros.online.shortest_loops import load_kernel, shortest_loops
from rcd_ros.runtime.slices import SPAN, Sliced, finish, in_thread, restarted, spans
from rcd_ros.solver.robust.edges import Units
from rcd_ros.solver.robust.model import Model

# A review is due once the closures have grown by this share since the last, or the plausible ones
# that were refused are this share of those that it rejected.
GROWTH, GROWTH_IN_DOUBT = 0.25, 0.06
MOST_TESTED = 200  # In one slice.
MOST_EDGES_IN_SLICES = 10_000  # A review yields between passes, which take milliseconds from here.


class ClosureGate:
    """Decides which edges the estimate keeps. It works only in `step`."""

    def __init__(self, estimate: Estimate, scale: float | None, translations: bool) -> None:
        self._estimate, self._store = estimate, estimate.store
        self._given_scale, self._translations = scale, translations
        self.scale = scale
        self.warnings: tuple[str, ...] = ()
        self._fit: tuple[Units, Model] | None = None
        self.enforcing = False
        self._held: dict[int, int] = {}  # The number and arrival of each edge not tested yet.
        self._reviewing: Sliced[None] | None = None
        self._changes = self._reviewed = self._begun = 0  # Closures and withdrawals so far.
        self._withdrawn_at = 0
        self._doubts = self._allowed_doubts = 0.0
        self._splits = 0
        load_kernel(self._store)

    @property
    def busy(self) -> bool:
        return bool(self._held or self._reviewing) or self._review_due()

    @property
    def reviewed(self) -> bool:
        """Whether a review has seen every closure and withdrawal."""
        return self._reviewed == self._changes

    def hold(self, number: int) -> None:
        """A new edge closes a loop, and so was left out."""
        self._held[number] = self._store.index.arrival[number]
        self._changes += 1

    def note_withdrawal(self, number: int) -> None:
        if self._store.is_prior(number):
            return
        self._held.pop(number, None)
        self._changes = self._withdrawn_at = self._changes + 1
        store = self._store
        rejected = len(store) - store.prior_count - store.edges - len(self._held)
        self._doubts += rejected > 0 and store.is_kept(number)  # They may have lost out to it.

    def reconnect(self) -> None:
        """Where removals have cut the graph, let rejected edges join it again."""
        estimate, store = self._estimate, self._store
        if self._splits == estimate.splits:
            return
        self._splits, rejected = estimate.splits, store.left_out()
        sources, targets = estimate.parts.label[store.ends_of(rejected)].T
        for number in rejected[sources != targets].tolist():
            if estimate.keep(number, may_close=False):
                self._held.pop(number, None)
                self._changes += 1
                self._doubts = np.inf

    def step(self) -> None:
        """One slice of the most pressing work."""
        if self._held and not self.enforcing:
            self._test()
        else:
            self._reviewing = self._reviewing or self._review()
            if next(self._reviewing, True):
                self._reviewing = None

    def review(self) -> Review:
        self.reconnect()
        snapshot = take_snapshot(self._store)
        return Review(snapshot, self._given_scale, self._translations, self._changes)

    def adopt(self, review: Review) -> bool:
        """Enforce a review that ran elsewhere. False if a review or a withdrawal overtook it."""
        if review.stamp < self._reviewed:
            return False
        if self.enforcing or review.stamp >= self._begun:
            self._reviewing = None
        if review.stamp == self._changes:
            self._held, self._doubts = {}, 0.0
        self._begun = max(self._begun, review.stamp)
        finish(self._enforce(review))
        return self._withdrawn_at <= review.stamp

    def _review_due(self) -> bool:
        grown = self._changes - self._begun
        closures = len(self._store) - self._store.prior_count - self._store.nodes
        return grown > 0 and (self._doubts > self._allowed_doubts or grown > GROWTH * closures)

    def _review(self) -> Sliced[None]:
        store, stamp = self._store, self._changes
        self._begun, self._doubts = stamp, 0.0
        if len(store) <= MOST_EDGES_IN_SLICES:
            review = yield from self._judge(lambda: take_snapshot(store), stamp)
        else:
            copying = restarted(
                lambda: snapshot_in_slices(store), lambda: store.next_age - store.nodes
            )
            review = yield from in_thread(self._judge((yield from copying), stamp))
        if stamp > self._reviewed:
            yield from self._enforce(review)

    def _judge(self, assemble: Callable[[], Snapshot], stamp: int) -> Sliced[Review]:
        review = Review(assemble(), self._given_scale, self._translations, stamp)
        del assemble  # Returning the memory of a large copy takes a slice of its own.
        yield from review.run()
        return review

    def _enforce(self, review: Review) -> Sliced[None]:
        store, estimate, selection = self._store, self._estimate, review.selection
        self.enforcing, differed = True, False
        for keep in (True, False):  # Edges come in before others go, so no component falls apart.
            for first, last in spans(len(review.snapshot.numbers), 4 * SPAN):
                kept = store.index.row[review.snapshot.numbers[first:last]] < store.edges
                wrong = (selection.kept[first:last] == keep) & (kept != keep)
                for edge in (first + np.flatnonzero(wrong)).tolist():
                    self._decide(
                        int(review.snapshot.numbers[edge]),
                        review.snapshot.arrivals[edge],
                        keep,
                        review.stamp,
                    )
                    differed = True
                    yield
                yield
        self.reconnect()
        if differed:
            outcome = review.snapshot.ages, selection.rotations, review.snapshot.graph.anchor
            yield from restarted(lambda: estimate.adopt(*outcome), lambda: estimate.interruptions)
        self.scale, self.warnings, self._fit = selection.scale, selection.warnings, selection.fit
        self._allowed_doubts = GROWTH_IN_DOUBT * np.count_nonzero(~selection.kept)
        self._reviewed, self.enforcing = review.stamp, False

    def _decide(self, number: int, arrival: int, keep: bool, stamp: int = 0) -> None:
        """Unless the edge has been withdrawn, and its number perhaps given to another.

        What a review at `stamp` leaves out is no bridge, unless others were withdrawn since.
        """
        store, estimate = self._store, self._estimate
        same = store.holds(number) and store.index.arrival[number] == arrival
        if same and keep and not store.is_kept(number):
            estimate.keep(number)
        elif same and not keep and store.is_kept(number):
            estimate.leave_out(number, may_split=self._withdrawn_at > stamp)

    def _test(self) -> None:
        """Let in those of the first held edges whose shortest loop is likely true."""
        if self._fit is None:
            self._held, self._doubts = {}, np.inf
            return
        store, (units, model) = self._store, self._fit
        numbers, rotations = list(islice(self._held, MOST_TESTED)), self._estimate.descent.rotations
        loops, found = shortest_loops(store, rotations, store.index.row[numbers], units)
        likely, plausible = found & (model.log_odds(loops) > 0.0), model.evidence(loops) > 0.0
        for number, passed, doubtful in zip(numbers, likely, plausible | ~found, strict=False):
            arrival = self._held.pop(number)
            if passed:
                self._decide(number, arrival, True)
            else:  # Where odometry is at odds with the estimate, the estimate is wrong.
                self._doubts += np.inf if store.marks[number] == ODOMETRY else float(doubtful)
