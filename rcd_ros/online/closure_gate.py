"""Keeps false loop closures out of the running estimate.

The store holds every edge, and the estimate uses only the *kept* ones. The others are *left out*.
An edge that closes no loop is kept at once. One that closes a loop is left out: it is *held* until
one of two judges has seen it, and is then kept or *rejected*.

- The **quick test** looks at the shortest loop that the edge closes along kept edges. It lets the
  edge in if the latest review's noise model finds that loop true. Else the edge stays out.
- A **review** judges all closures of a snapshot afresh, as a batch solve would, and fits the model
  again. It may overturn any earlier decision, either way. `ReviewSchedule` says when one is due.

The engine calls `step` for one slice of work at a time, and the graph may change between any two:

    IDLE --a review is due--> JUDGING --its verdict is ready--> ENFORCING --> IDLE

But for ENFORCING, the engine gives the gate a slice only once the descent is idle. So under load
closures stay held, and a report counts them as rejected. The gate then tests held edges first.

A certification brings a review of its own, which runs elsewhere: `review` makes it, and `adopt`
enforces it in one piece.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from itertools import islice

import numpy as np

from rcd_ros.graph.copying import snapshot_in_slices, take_snapshot
from rcd_ros.graph.odometry import IdSequence
from rcd_ros.graph.records import ODOMETRY
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.online.estimate import Estimate
from rcd_ros.online.jobs import Review
from rcd_ros.online.review_schedule import ReviewSchedule
from rcd_ros.online.shortest_loops import shortest_loops
from rcd_ros.runtime.slices import SPAN, Sliced, advance, finish, in_thread, restarted, spans
from rcd_ros.solver.robust.selection import LoopTest

MOST_TESTED = 200  # Held edges in one slice. More share its overhead, and make it longer.
# A review yields only between passes over the graph. From this size on a pass takes milliseconds,
# so the review runs in a second thread, which an update can stop waiting for.
MOST_EDGES_IN_SLICES = 10_000
EDGES_COMPARED_PER_SLICE = 4 * SPAN


class GatePhase(Enum):
    IDLE = auto()  # No review is under way.
    JUDGING = auto()  # A review works on its snapshot, and has not touched the estimate.
    ENFORCING = auto()  # Its verdict is partly applied, so this goes before all other work.


# The engine asks for the phase in every slice, and a look-up in an Enum is slow.
_IDLE = GatePhase.IDLE
_ENFORCING = GatePhase.ENFORCING


class ClosureGate:
    """Decides which edges the estimate keeps. An edge is known by its number in the store."""

    def __init__(self, estimate: Estimate, scale: float | None, translations: bool) -> None:
        """`scale` is the caller's inlier scale, if any. `translations` says to judge those too."""
        self._estimate = estimate
        self._store = estimate.store
        self._given_scale = scale
        self._judges_translations = translations

        self._phase = _IDLE
        self._review_work: Sliced[None] | None = None  # The review under way, unless IDLE.
        self._schedule = ReviewSchedule()
        self._held: dict[int, None] = {}  # The edges that await the quick test, oldest first.
        self._id_sequence = IdSequence(self._store)  # Tells the quick test what is odometry.
        self._splits_seen = 0  # Of `estimate.splits`, by `reconnect`.

        # What the latest review found.
        self.scale = scale
        self.warnings: tuple[str, ...] = ()
        self._loop_test: LoopTest | None = None

    @property
    def busy(self) -> bool:
        """Whether `step` has anything to do."""
        if self._held or self._phase is not _IDLE:
            return True
        store = self._store
        all_edges = len(store) - store.prior_count
        return self._schedule.is_due(closures=all_edges - store.nodes)

    @property
    def enforcing(self) -> bool:
        return self._phase is _ENFORCING

    @property
    def reviewed(self) -> bool:
        """Whether a review that has seen every closure and withdrawal is in force."""
        return self._schedule.enforced == self._schedule.changes

    def hold(self, number: int) -> None:
        """A new edge closes a loop, and so was left out."""
        self._held[number] = None
        self._schedule.note_closure()

    def note_withdrawal(self, number: int) -> None:
        """Call before an edge or a prior leaves the store."""
        store = self._store
        if store.is_prior(number):
            return
        self._held.pop(number, None)
        self._schedule.note_withdrawal()
        left_out = len(store) - store.prior_count - store.edges  # `store.edges` are the kept.
        rejected = left_out - len(self._held)
        if rejected > 0 and store.is_kept(number):  # A rejected edge may have lost out to this one.
            self._schedule.note_doubt()

    def reconnect(self) -> None:
        """Where removals have cut the graph, let left-out edges join it again, untested."""
        estimate, store = self._estimate, self._store
        if self._splits_seen == estimate.splits:
            return
        self._splits_seen = estimate.splits
        left_out = store.left_out()
        source_parts, target_parts = estimate.parts.label[store.ends_of(left_out)].T
        for number in left_out[source_parts != target_parts].tolist():
            if estimate.keep(number, may_close=False):
                self._held.pop(number, None)
                self._schedule.note_closure()
                self._schedule.demand_review()

    def step(self) -> None:
        """One slice of the most pressing work. Call it only while `busy`."""
        if self._held and self._phase is not _ENFORCING:
            self._test_held_edges()
            return
        if self._review_work is None:
            self._phase = GatePhase.JUDGING
            self._review_work = self._judge_and_enforce()
        if not advance(self._review_work):
            self._end_review()

    def review(self) -> Review:
        """A review of the graph as it stands, to be run in any thread and given to `adopt`."""
        self.reconnect()
        return self._review_of(take_snapshot(self._store), self._schedule.changes)

    def adopt(self, review: Review) -> bool:
        """Enforce a review that ran elsewhere. True if the estimate then keeps what it keeps.

        It does not if a later review was in force already, or an edge has been withdrawn since.
        """
        schedule = self._schedule
        if self._phase is _ENFORCING and self._review_work is not None:
            finish(self._review_work)  # Half a verdict is none, and this one may be the later.
            self._end_review()
        if review.stamp < schedule.enforced:
            return False
        own_review_goes_on = self._phase is GatePhase.JUDGING and schedule.begun > review.stamp
        if not own_review_goes_on:
            self._end_review()
        self._release_edges_judged_by(review)
        schedule.note_begun(review.stamp)
        finish(self._enforce(review))
        return not schedule.withdrawn_since(review.stamp)

    def _release_edges_judged_by(self, review: Review) -> None:
        """A held edge that a review has seen needs no quick test, which could only overrule it."""
        last_seen = review.snapshot.arrivals.max(initial=-1)
        arrival = self._store.index.arrival
        self._held = {number: None for number in self._held if arrival[number] > last_seen}

    def _test_held_edges(self) -> None:
        """The quick test of the oldest held edges. Each is then kept, or waits for a review."""
        store, schedule, test = self._store, self._schedule, self._loop_test
        if test is None:  # No review has fitted a model yet.
            self._held.clear()
            schedule.demand_review()
            return
        if not self._id_sequence.catch_up():
            return
        numbers = list(islice(self._held, MOST_TESTED))
        rotations = self._estimate.descent.rotations
        loops, found, can_be_judged = shortest_loops(
            store, rotations, numbers, test, self._id_sequence
        )
        likely = found & (test.model.log_odds(loops) > 0.0)
        # A plausible edge stays out only because true closures are rare, or for want of a loop.
        plausible = ~found | (test.model.evidence(loops) > 0.0)
        for k, number in enumerate(numbers[: len(found)]):
            del self._held[number]
            if likely[k] or not can_be_judged[k]:
                self._keep(number)
            elif store.marks[number] == ODOMETRY:
                # A review always keeps it, and finds what is wrong with the estimate instead.
                schedule.demand_review()
            elif plausible[k]:
                schedule.note_doubt()

    def _judge_and_enforce(self) -> Sliced[None]:
        """The gate's own review, from its snapshot to its last change of the estimate."""
        store, stamp = self._store, self._schedule.changes
        self._schedule.note_begun(stamp)
        if len(store) <= MOST_EDGES_IN_SLICES:
            review = yield from self._judge(lambda: take_snapshot(store), stamp)
        else:
            copying = restarted(lambda: snapshot_in_slices(store), self._removed_nodes)
            review = yield from in_thread(self._judge((yield from copying), stamp))
        if stamp > self._schedule.enforced:  # Else an adopted review has overtaken it.
            self._phase = _ENFORCING
            yield from self._enforce(review)

    def _removed_nodes(self) -> int:
        """How many the store has lost so far. A copy in slices is spoilt if that changes."""
        return self._store.next_age - self._store.nodes

    def _end_review(self) -> None:
        self._phase = _IDLE
        self._review_work = None

    def _review_of(self, snapshot: Snapshot, stamp: int) -> Review:
        return Review(snapshot, self._given_scale, self._judges_translations, stamp)

    def _judge(self, make_snapshot: Callable[[], Snapshot], stamp: int) -> Sliced[Review]:
        review = self._review_of(make_snapshot(), stamp)
        del make_snapshot  # It holds the pieces of a large copy, which are freed in this slice.
        yield from review.run()
        return review

    def _enforce(self, review: Review) -> Sliced[None]:
        """Make the estimate keep what the review keeps. Edges that came since stay as they are."""
        estimate, snapshot, selection = self._estimate, review.snapshot, review.selection
        # Edges come in before others go, so that no component falls apart.
        let_in = yield from self._overturn(review, keep=True)
        left_out = yield from self._overturn(review, keep=False)
        self.reconnect()
        if let_in or left_out:  # The review's rotations may be in a better basin.
            yield from restarted(
                lambda: estimate.adopt(snapshot.ages, selection.rotations, snapshot.graph.anchor),
                lambda: estimate.interruptions,
            )
        self.scale = selection.scale
        self.warnings = selection.warnings
        self._loop_test = selection.loop_test
        if self._id_sequence.has_lost_nodes:
            self._id_sequence = IdSequence(self._store)
        self._schedule.note_enforced(review.stamp, int(np.count_nonzero(~selection.kept)))

    def _overturn(self, review: Review, keep: bool) -> Sliced[bool]:
        """Let in, or leave out, the edges that the review wants so. True if any was otherwise."""
        store, snapshot = self._store, review.snapshot
        differed = False
        for first, last in spans(len(snapshot.numbers), EDGES_COMPARED_PER_SLICE):
            is_kept = store.index.row[snapshot.numbers[first:last]] < store.edges
            differs = (review.selection.kept[first:last] == keep) & (is_kept != keep)
            for edge in (first + np.flatnonzero(differs)).tolist():
                differed = True
                number = int(snapshot.numbers[edge])
                # It may have been withdrawn since, and its number given to another edge.
                if store.holds(number) and store.index.arrival[number] == snapshot.arrivals[edge]:
                    if keep:
                        self._keep(number)
                    else:
                        self._leave_out(number, review.stamp)
                yield
            yield
        return differed

    def _keep(self, number: int) -> None:
        if not self._store.is_kept(number):
            self._estimate.keep(number)

    def _leave_out(self, number: int, stamp: int) -> None:
        """A review keeps each component in one piece, so only a later withdrawal can split one."""
        if self._store.is_kept(number):
            self._estimate.leave_out(number, may_split=self._schedule.withdrawn_since(stamp))
