"""Keeps false loop closures out of the running estimate.

An edge that closes a loop is held back. A quick test lets it in if the estimate predicts it well
enough. A review then judges all closures afresh, and may overturn any earlier decision. Reviews
come at a steady rate of growth, so that their total work is a fixed multiple of the last one's.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.records import Vector
from rcd_ros.jit import Array
from rcd_ros.online.growing import doubled
from rcd_ros.online.ledger import Ledger, Record
from rcd_ros.online.review import Review
from rcd_ros.quaternions import angles, inverses, products
from rcd_ros.slices import Sliced, finish
from rcd_ros.solver.robust.mixture import Mixture

# A review is due once the closures, or the refused ones, have grown by this share since the last.
GROWTH, GROWTH_IN_DOUBT = 0.25, 0.06
MOST_TESTED = 400  # More than this at once are left to a review.
SLICE = 300  # Edges let in or taken out between pauses.


class Screen:
    """Works only in `step`, which takes over from the descent's own."""

    def __init__(self, ledger: Ledger, scale: float | None) -> None:
        self._ledger, self._estimator, self._given_scale = ledger, ledger.estimator, scale
        self.mixture, self._unit_weight = Mixture(scale or 0.0), 0.0
        self._follows = np.zeros(256, bool)  # By edge number: whether its ids are consecutive.
        self._translations = np.zeros((256, 3))  # Likewise. Only reviews look at them.
        self._held: dict[int, Record] = {}  # Not tested yet.
        self._testing: Sliced[None] | None = None
        self._reviewing: Sliced[None] | None = None
        self._enforcing = False
        self._changes = self._reviewed = self._begun = 0  # Closures and withdrawals so far.
        self._doubts = self._allowed_doubts = 0.0
        self._splits = 0

    @property
    def busy(self) -> bool:
        return bool(self._held or self._testing or self._reviewing) or self._review_due()

    @property
    def reviewed(self) -> bool:
        """Whether a review has seen every closure and withdrawal."""
        return self._reviewed == self._changes

    def enter(
        self, record: Record, mark: int, distinct: bool, follows: bool, translation: Vector
    ) -> int:
        self.reconnect()
        anchor = self._estimator.graph.anchor
        closes_loop = anchor[record[0]] == anchor[record[1]]
        number = self._ledger.enter(record, mark, distinct, keep=not closes_loop)
        if number == len(self._follows):
            self._follows, self._translations = doubled(self._follows), doubled(self._translations)
        self._follows[number], self._translations[number] = follows, translation
        if closes_loop:
            self._held[number] = record
            self._changes += 1
        return number

    def note_withdrawal(self, number: int) -> None:
        self._held.pop(number, None)
        self._changes += 1
        self._doubts += number not in self._ledger.rejected  # Others may have lost out to it.

    def reconnect(self) -> None:
        """Catch up with removals. Where they cut the graph, let rejected edges join it again."""
        estimator, ledger = self._estimator, self._ledger
        estimator.settle()
        if self._splits == estimator.splits:
            return
        self._splits, anchor = estimator.splits, estimator.graph.anchor
        for number, record in list(ledger.rejected.items()):
            if anchor[record[0]] != anchor[record[1]]:
                ledger.keep(number)
                self._changes += 1
                self._doubts = np.inf

    def step(self) -> None:
        """One slice of the most pressing work."""
        descent = self._estimator.descent
        if not descent.converged and not self._enforcing:
            descent.step()
        elif (self._testing or self._held) and not self._enforcing:
            self._testing = self._testing or self._test()
            if next(self._testing, True):
                self._testing = None
        else:
            self._reviewing = self._reviewing or self._review()
            if next(self._reviewing, True):
                self._reviewing = None

    def snapshot(self) -> Review:
        self.reconnect()
        return Review(
            self._ledger, self._follows, self._translations, self._given_scale, self._changes
        )

    def adopt(self, review: Review) -> bool:
        """Enforce a review that ran elsewhere. False if a review or a withdrawal overtook it."""
        if review.stamp < self._reviewed:
            return False
        if self._enforcing or review.stamp >= self._begun:
            self._reviewing = None
        if review.stamp == self._changes:
            self._held, self._testing, self._doubts = {}, None, 0.0
        self._begun = max(self._begun, review.stamp)
        finish(self._enforce(review))
        return review.withdrawals == self._ledger.withdrawals

    def _review_due(self) -> bool:
        grown = self._changes - self._begun
        closures = len(self._ledger) - self._estimator.graph.nodes
        return grown > 0 and (self._doubts > self._allowed_doubts or grown > GROWTH * closures)

    def _review(self) -> Sliced[None]:
        review, self._begun, self._doubts = self.snapshot(), self._changes, 0.0
        yield from review.run()
        if review.stamp > self._reviewed:
            yield from self._enforce(review)

    def _enforce(self, review: Review) -> Sliced[None]:
        ledger, selection = self._ledger, review.selection
        self._enforcing = True
        differing = np.flatnonzero(selection.kept != ledger.holds(review.numbers))
        # Edges come in before others go, so that the graph is never in pieces.
        differing = differing[np.argsort(~selection.kept[differing], kind="stable")]
        for count, edge in enumerate(differing.tolist(), 1):
            number = int(review.numbers[edge])
            if ledger.unchanged(number, review.withdrawals):
                (ledger.keep if selection.kept[edge] else ledger.reject)(number)
            if count % SLICE == 0:
                yield
        self.reconnect()
        if len(differing):
            self._estimator.restart_from(selection.rotations, review.graph.anchor)
        self.mixture, self._unit_weight = selection.mixture, selection.unit_weight
        self._allowed_doubts = GROWTH_IN_DOUBT * np.count_nonzero(~selection.kept)
        self._reviewed, self._enforcing = review.stamp, False

    def _test(self) -> Sliced[None]:
        """Let in the held edges that the last review's mixture finds likely."""
        held, self._held = self._held, {}
        if not self._unit_weight or not self.mixture.scale or len(held) > MOST_TESTED:
            self._doubts = np.inf
            return
        ledger, rotations = self._ledger, self._estimator.descent.rotations
        rows = np.array(list(held.values()))
        pairs, own = rows[:, :2].astype(int), self._unit_weight / rows[:, 6]
        ahead = products(rotations[pairs[:, 0]], rows[:, 2:6])
        off = angles(products(ahead, inverses(rotations[pairs[:, 1]])))
        # An edge that passes even if the estimate were exact needs no solve.
        likely = self.mixture.odds(off, own, 0) > 1.0
        unsure = np.flatnonzero(~likely)
        for first in range(0, len(unsure), 3):
            yield
            few = unsure[first : first + 3]
            resistances = yield from self._resistances(pairs[few])
            variances = own[few] + self._unit_weight * resistances
            likely[few] = self.mixture.odds(off[few], variances, 0) > 1.0
        for (number, record), passed in zip(held.items(), likely.tolist(), strict=True):
            if ledger.records[number] is not record:
                continue
            if passed:
                ledger.keep(number)
            else:  # Where odometry is at odds with the estimate, the estimate is wrong.
                self._doubts += np.inf if ledger.marks[number] == 1 else 1.0

    def _resistances(self, pairs: Array) -> Sliced[Array]:
        """The variance of the estimate between each of up to three pairs of nodes."""
        preconditioner = self._estimator.descent.preconditioner
        while not preconditioner.prepare():
            yield
        currents, axes = np.zeros((self._estimator.graph.nodes, 3)), np.arange(len(pairs))
        currents[pairs[:, 0], axes], currents[pairs[:, 1], axes] = 1.0, -1.0
        preconditioner.apply(currents.reshape(-1))
        return np.abs(currents[pairs[:, 0], axes] - currents[pairs[:, 1], axes])
