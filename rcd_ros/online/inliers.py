"""Keeps false loop closures out of the running estimate.

An edge that closes a loop is held back. A quick test lets it in if the estimate predicts it well
enough. A review then judges all closures afresh, and may overturn any earlier decision. Reviews
come at a steady rate of growth, so that their total work is a fixed multiple of the last one's.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.columns import column, grown
from rcd_ros.graph.records import ODOMETRY
from rcd_ros.jit import Array
from rcd_ros.online.estimate import Estimate
from rcd_ros.online.jobs import Review
from rcd_ros.quaternions import angles, inverses, products
from rcd_ros.slices import Sliced, finish
from rcd_ros.solver.robust.mixture import Mixture
from rcd_ros.solver.robust.odometry import consecutive

# A review is due once the closures, or the refused ones, have grown by this share since the last.
GROWTH, GROWTH_IN_DOUBT = 0.25, 0.06
MOST_TESTED = 400  # More than this at once are left to a review.


class Inliers:
    """Decides which edges the estimate keeps. It works only in `step`."""

    def __init__(self, estimate: Estimate, scale: float | None, translations: bool) -> None:
        self._estimate, self._store = estimate, estimate.store
        self._given_scale, self._translations = scale, translations
        self.mixture, self._unit_weight = Mixture(scale or 0.0), 0.0
        self.enforcing = False
        self.warnings: tuple[str, ...] = ()
        self._follows = column(0, dtype=bool)  # By edge number: whether its ids are consecutive.
        self._held: dict[int, int] = {}  # The number and arrival of each edge not tested yet.
        self._testing: Sliced[None] | None = None
        self._reviewing: Sliced[None] | None = None
        self._changes = self._reviewed = self._begun = 0  # Closures and withdrawals so far.
        self._withdrawn_at = 0
        self._doubts = self._allowed_doubts = 0.0
        self._splits = 0

    @property
    def busy(self) -> bool:
        return bool(self._held or self._testing or self._reviewing) or self._review_due()

    @property
    def reviewed(self) -> bool:
        """Whether a review has seen every closure and withdrawal."""
        return self._reviewed == self._changes

    def admit(self, number: int) -> None:
        store = self._store
        self.reconnect()
        if len(self._follows) < len(store.marks):
            self._follows = grown(self._follows, len(store.marks))
        row = 2 * store.index.row[number]
        self._follows[number] = consecutive(
            *(store.ids[k] for k in store.links.ends[row : row + 2])
        )
        if not self._estimate.keep(number, may_close=False):
            self._held[number] = store.index.arrival[number]
            self._changes += 1

    def note_withdrawal(self, number: int) -> None:
        self._held.pop(number, None)
        self._changes = self._withdrawn_at = self._changes + 1
        self._doubts += self._store.is_kept(number)  # Others may have lost out to it.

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
        if (self._testing or self._held) and not self.enforcing:
            self._testing = self._testing or self._test()
            if next(self._testing, True):
                self._testing = None
        else:
            self._reviewing = self._reviewing or self._review()
            if next(self._reviewing, True):
                self._reviewing = None

    def review(self) -> Review:
        self.reconnect()
        settings = self._given_scale, self._translations
        return Review(self._store, self._follows, *settings, self._changes)

    def adopt(self, review: Review) -> bool:
        """Enforce a review that ran elsewhere. False if a review or a withdrawal overtook it."""
        if review.stamp < self._reviewed:
            return False
        if self.enforcing or review.stamp >= self._begun:
            self._reviewing = None
        if review.stamp == self._changes:
            self._held, self._testing, self._doubts = {}, None, 0.0
        self._begun = max(self._begun, review.stamp)
        finish(self._enforce(review))
        return self._withdrawn_at <= review.stamp

    def _review_due(self) -> bool:
        grown = self._changes - self._begun
        closures = len(self._store) - self._store.nodes
        return grown > 0 and (self._doubts > self._allowed_doubts or grown > GROWTH * closures)

    def _review(self) -> Sliced[None]:
        review, self._begun, self._doubts = self.review(), self._changes, 0.0
        yield from review.run()
        if review.stamp > self._reviewed:
            yield from self._enforce(review)

    def _enforce(self, review: Review) -> Sliced[None]:
        store, selection = self._store, review.selection
        self.enforcing = True
        differing = np.flatnonzero(
            selection.kept != (store.index.row[review.numbers] < store.edges)
        )
        # Edges come in before others go, so that the graph is never in pieces.
        for edge in differing[np.argsort(~selection.kept[differing], kind="stable")].tolist():
            self._decide(int(review.numbers[edge]), review.arrivals[edge], selection.kept[edge])
            yield
        self.reconnect()
        if len(differing):
            self._estimate.adopt(review.ages, selection.rotations, review.problem.graph.anchor)
        self.mixture, self._unit_weight = selection.mixture, selection.unit_weight
        self._allowed_doubts = GROWTH_IN_DOUBT * np.count_nonzero(~selection.kept)
        self._reviewed, self.enforcing = review.stamp, False

    def _decide(self, number: int, arrival: int, keep: bool) -> None:
        """Unless the edge has been withdrawn, and its number perhaps given to another."""
        store, estimate = self._store, self._estimate
        same = store.holds(number) and store.index.arrival[number] == arrival
        if same and store.is_kept(number) != keep:
            (estimate.keep if keep else estimate.leave_out)(number)

    def _test(self) -> Sliced[None]:
        """Let in the held edges that the last review's mixture finds likely."""
        held, self._held = self._held, {}
        if not self._unit_weight or not self.mixture.scale or len(held) > MOST_TESTED:
            self._doubts = np.inf
            return
        store, rotations, numbers = self._store, self._estimate.descent.rotations, list(held)
        rows, pairs = store.index.row[numbers], store.ends_of(numbers)
        own = self._unit_weight / store.links.weights[rows]
        ahead = products(rotations[pairs[:, 0]], store.links.measured[rows])
        off = angles(products(ahead, inverses(rotations[pairs[:, 1]])))
        # An edge that passes even if the estimate were exact needs no solve.
        likely = self.mixture.odds(off, own, 0) > 1.0
        unsure = np.flatnonzero(~likely)
        for first in range(0, len(unsure), 3):
            yield
            few = unsure[first : first + 3]
            resistances = yield from self._resistances([numbers[k] for k in few])
            variances = own[few] + self._unit_weight * resistances
            likely[few] = self.mixture.odds(off[few], variances, 0) > 1.0
        for (number, arrival), passed in zip(held.items(), likely.tolist(), strict=True):
            if passed:
                self._decide(number, arrival, True)
            else:  # Where odometry is at odds with the estimate, the estimate is wrong.
                self._doubts += np.inf if store.marks[number] == ODOMETRY else 1.0

    def _resistances(self, numbers: list[int]) -> Sliced[Array]:
        """The variance of the estimate between the ends of each of up to three edges."""
        store, preconditioner = self._store, self._estimate.descent.preconditioner
        while not preconditioner.prepare():
            yield
        currents, axes = np.zeros((store.nodes, 3)), np.arange(len(numbers))
        if not all(map(store.holds, numbers)):
            return np.zeros(len(numbers))
        sources, targets = store.ends_of(numbers).T
        currents[sources, axes], currents[targets, axes] = 1.0, -1.0
        solver = preconditioner.solver()
        finish(solver.forward(currents.reshape(-1)))
        finish(solver.backward(currents.reshape(-1)))
        return np.abs(currents[sources, axes] - currents[targets, axes])
