"""When the closure gate reviews all loop closures afresh.

A review costs as much as a batch solve. Reviews come at a steady rate of growth, which makes
their total work a fixed multiple of the last one's. Where the gate has reason for doubt, more come.

Time is counted in *changes*: new closures and withdrawals. A review's *stamp* is that count when
its snapshot was taken, and so says which changes it has seen.
"""

from __future__ import annotations

# Smaller shares mend a wrong decision sooner, and cost more reviews.
GROWTH = 0.25  # A review is due once the changes since the last are this share of all closures,
DOUBT_SHARE = 0.06  # or the doubts since then are this share of the edges that it rejected.


class ReviewSchedule:
    """Counts changes and doubts. Only its methods write its fields."""

    def __init__(self) -> None:
        self.changes = 0
        self.begun = 0  # The stamp of the latest review that has begun,
        self.enforced = 0  # and of the latest that has been enforced in full.
        self._last_withdrawal = 0  # `changes`, just after it.
        self._doubts = 0
        self._allowed_doubts = 0.0
        self._demanded = False

    def is_due(self, closures: int) -> bool:
        """`closures` is about how many the graph has, kept or not."""
        unseen = self.changes - self.begun
        if unseen <= 0:
            return False
        return self._demanded or self._doubts > self._allowed_doubts or unseen > GROWTH * closures

    def withdrawn_since(self, stamp: int) -> bool:
        return self._last_withdrawal > stamp

    def note_closure(self) -> None:
        self.changes += 1

    def note_withdrawal(self) -> None:
        self.changes += 1
        self._last_withdrawal = self.changes

    def note_doubt(self) -> None:
        """Something hints that an edge is left out wrongly."""
        self._doubts += 1

    def demand_review(self) -> None:
        """Something is amiss that only a review can settle."""
        self._demanded = True

    def note_begun(self, stamp: int) -> None:
        """A review that has seen every change answers all doubts so far."""
        self.begun = max(self.begun, stamp)
        if stamp == self.changes:
            self._doubts = 0
            self._demanded = False

    def note_enforced(self, stamp: int, rejected: int) -> None:
        self.enforced = stamp
        self._allowed_doubts = DOUBT_SHARE * rejected
