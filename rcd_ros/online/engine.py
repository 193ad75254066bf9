"""The online engine: keeps the estimate up with the store, within a time budget.

An update runs slices of work, the most pressing first, until none is left or the time is up.
A proof takes longer, so it runs on a snapshot: `certification` makes the job, any thread runs it,
and `merge` brings its result back.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.edge_index import ROWS
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.store import Store
from rcd_ros.online.closure_gate import ClosureGate
from rcd_ros.online.estimate import Estimate
from rcd_ros.online.jobs import Certification
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import finish
from rcd_ros.solver.certificate.dual import is_certified
from rcd_ros.solver.paper.schedules import SCHEDULES
from rcd_ros.solver.robust.selection import checked_scale
from rcd_ros.solver.solution import CERTIFIED, CONVERGED, IN_PROGRESS, Solution

# While edges keep coming, an update aims to end within this share of the lowest cost. A smaller
# share would have more updates refine the whole graph.
EXCESS_TOLERANCE = 1e-4


class Report(NamedTuple):
    """The averager's state. Counts of work are totals since it was made."""

    status: str
    cost: float
    lower_bound: float | None
    nodes: int
    edges: int
    components: int
    rejected: int
    epochs: int
    refinements: int
    escapes: int
    certified_nodes: int  # The size of the latest graph whose optimum was proven.
    certified_edges: int
    epoch_gain: float = 0.0  # How far the epochs of all updates have lowered the cost,
    refinement_gain: float = 0.0  # and their refinements.


class Engine:
    """Use it from one thread at a time. Its subclasses are the ways in for edges."""

    def __init__(
        self, store: Store, method: str, robust: bool, scale: float | None, translations: bool
    ) -> None:
        if not isinstance(method, str) or method not in SCHEDULES:
            raise InputError(f"method must be one of {', '.join(SCHEDULES)}, not {method!r}")
        scale = checked_scale(scale)
        self._store = store
        self._estimate = Estimate(store, method)
        # With `robust`, the gate decides which loop closures are inliers.
        self._gate = ClosureGate(self._estimate, scale, translations) if robust else None
        self._has_new_edges = False  # Since the last update.
        self._tried_revision = 0  # The estimate's latest revision that a proof was tried for.
        self._escapes = 0
        self._seconds = 0.0  # Spent in updates and in `certify`.

    @property
    def warnings(self) -> tuple[str, ...]:
        """With `robust`, the doubts about its latest verdict."""
        return self._gate.warnings if self._gate else ()

    def update(self, budget: float | None = 0.02) -> Report:
        """Work until converged, or for `budget` seconds. The next call goes on from there.

        With a budget and new edges, it aims at a cost within 1e-4 of the lowest in the basin, and
        otherwise within 1e-6. It judges that by an estimate, which is no guarantee: on a very noisy
        graph it can end somewhat above. Only a certificate is a proof.
        """
        if budget is not None and not _is_seconds(budget):
            raise InputError(f"budget must be None or seconds from 0 up, not {budget!r}")
        return self._update(budget, polish=budget is None or not self._has_new_edges)

    def _update(
        self, budget: float | None, polish: bool, interrupted: Callable[[], bool] | None = None
    ) -> Report:
        """With `polish`, go all the way to the optimum. `interrupted()` may end it early."""
        now = began = perf_counter()
        deadline = math.inf if budget is None else began + budget
        longest_slice = 0.0
        self._has_new_edges = False
        self._reconnect()
        self._estimate.aim(0.0 if polish else EXCESS_TOLERANCE)
        while self._work_one_slice():
            before, now = now, perf_counter()
            longest_slice = max(longest_slice, now - before)
            if now + longest_slice > deadline or (interrupted is not None and interrupted()):
                break
        self._seconds += now - began
        return self.report()

    def _work_one_slice(self) -> bool:
        """The steps of an update, the most pressing first. False when none is left."""
        estimate, gate = self._estimate, self._gate
        if gate and gate.enforcing:
            gate.step()  # Finish letting in and leaving out what a review has decided.
        elif estimate.seeds:
            estimate.sweep()  # RCD steps, from the changed edges outwards.
        elif estimate.busy:
            return estimate.descend()  # Refine all nodes, if the gain that is left calls for it.
        elif gate and gate.busy:
            gate.step()  # Judge the closures that were held back, or review them all.
        else:
            return False
        return True

    def restart_descent(self) -> None:
        """Have the next update factor the graph anew, and not carry its work over the changes.

        That is slower, but does without the kernels for rank-one updates while they are compiled.
        """
        self._estimate.restart_descent()

    def report(self) -> Report:
        """The state of things, in O(1)."""
        self._reconnect()
        store, estimate = self._store, self._estimate
        descent = estimate.descent
        cost = descent.iterate.cost
        status, bound = self._status_and_bound(cost)
        edges = store.counts[ROWS] - store.prior_count
        rejected = edges - store.edges
        proven_size = (store.nodes, store.edges) if estimate.proven else estimate.last_proven
        return Report(  # By position, as keywords would cost each update a microsecond.
            status, cost, bound, store.nodes, edges, estimate.components, rejected,
            descent.epochs, descent.refinements, self._escapes, *proven_size,
            descent.epoch_gain, descent.refinement_gain,
        )  # fmt: skip

    def _status_and_bound(self, cost: float) -> tuple[str, float | None]:
        """There is no bound while the edges to keep are not settled."""
        estimate, gate = self._estimate, self._gate
        bound = estimate.lower_bound
        if gate and gate.busy:
            return IN_PROGRESS, None
        if estimate.busy:
            return IN_PROGRESS, bound
        if gate and not gate.reviewed:
            return CONVERGED, None
        if estimate.proven and is_certified(cost, bound, self._store.total_weight):
            return CERTIFIED, bound
        return CONVERGED, bound

    def solution(self) -> Solution:
        """A copy of the whole estimate as it stands, with the oldest node first."""
        report = self.report()
        snapshot = take_snapshot(self._store)
        rotations = self._estimate.orientations(self._store.by_age())
        return Solution(
            ids=snapshot.ids.copy(),
            quaternions_xyzw=rotations.copy(),
            cost=report.cost,
            lower_bound=report.lower_bound,
            status=report.status,
            components=report.components,
            epochs=report.epochs,
            refinements=report.refinements,
            escapes=report.escapes,
            seconds=self._seconds,
            snapshot=snapshot,
            solved_rotations=rotations,
            solver_warnings=self.warnings,
            inlier_scale=self._gate.scale if self._gate else None,
        )

    def certify(self, pause: Callable[[], object] | None = None) -> Solution:
        """Prove the estimate optimal, leaving a local minimum first if it is in one."""
        began = perf_counter()
        job = self.certification()
        if job is not None:
            job.run(pause)
            self.merge(job)
        self._seconds += perf_counter() - began
        return self.solution()

    def certification(self) -> Certification | None:
        """A snapshot whose `run` may be called in any thread. None if this graph was tried."""
        self._reconnect()
        gate = self._gate
        review = gate.review() if gate and not gate.reviewed else None
        if self._tried_revision == self._estimate.revision and review is None:
            return None
        return Certification(self._estimate, review)

    def merge(self, job: Certification) -> bool:
        """Combine a finished `job` with the changes made since. True if anything changed."""
        estimate = self._estimate
        is_ours = isinstance(job, Certification) and job.owner is estimate
        if not is_ours or job.outcome is None:
            raise InputError("merge takes a certification of this averager that has run to its end")
        self._reconnect()
        if job.review is None or self._gate is None:
            return self._merge(job, job.revision)
        unchanged = job.revision == estimate.revision
        if self._gate.adopt(job.review):  # The graph is now the job's, with what came since.
            # Enforcing the review raises the revision, but the job has seen those changes.
            self._merge(job, estimate.revision if unchanged else job.revision)
        return True

    def _merge(self, job: Certification, revision: int) -> bool:
        """`job` is for the graph as it was at `revision`. True if the estimate has changed."""
        estimate, outcome = self._estimate, job.outcome
        if outcome is None or revision <= self._tried_revision:
            return False
        self._tried_revision = revision
        is_current = revision == estimate.revision
        estimate.descent.add_work(outcome.epochs, outcome.refinements)
        if outcome.status == CERTIFIED:
            estimate.note_proven_size(job.graph.nodes, job.graph.edges)
        if not is_current and outcome.escapes == 0:
            return False  # The running estimate is in the same basin, and further on.
        adopted = finish(estimate.adopt(job.snapshot.ages, outcome.rotations, job.graph.anchor))
        if adopted:
            self._escapes += outcome.escapes
        if is_current:
            estimate.accept_verdict(outcome.status, outcome.lower_bound)
        return is_current or adopted

    def _admit(self, numbers: Array) -> None:
        """Take up edges that have just been added to the store. A gate holds back the closures."""
        estimate, gate = self._estimate, self._gate
        numbers = np.ascontiguousarray(numbers, np.int64)
        if len(numbers) > 0:
            self._has_new_edges = True
        estimate.make_room()
        self._reconnect()
        done = estimate.keep_leaves(numbers)
        while done < len(numbers):  # The next edge closes a loop, or joins two components.
            number = int(numbers[done])
            kept = estimate.keep(number, may_close=gate is None)
            if gate and not kept:
                gate.hold(number)
            done += 1
            done += estimate.keep_leaves(numbers[done:])

    def _admit_prior(self, number: int) -> None:
        self._has_new_edges = True
        self._estimate.make_room()
        self._estimate.add_prior(number)

    def _remove_edge(self, number: int) -> None:
        """Remove the edge or the prior with this number."""
        if self._gate:
            self._gate.note_withdrawal(number)
        if self._store.is_prior(number):
            self._estimate.remove_prior(number)
        elif self._store.is_kept(number):
            self._estimate.leave_out(number)
        self._store.remove_edge(number)

    def _remove_node(self, node: NodeId) -> None:
        for number in self._store.at(self._store.rows[node]):
            self._remove_edge(number)
        self._estimate.remove_node(node)

    def _reconnect(self) -> None:
        """Where removals have cut the graph, let rejected edges join it again."""
        if self._gate:
            self._gate.reconnect()


def _is_seconds(budget: Any) -> bool:
    """Whether it is a single number from 0 up."""
    if isinstance(budget, np.ndarray) and budget.shape == ():
        budget = budget.item()
    is_number = isinstance(budget, (float, Real))  # `float` is the quick test.
    return is_number and bool(budget >= 0.0)
