"""Online rotation averaging: add edges as they come, and update within a time budget."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

from rcd_ros import limits
from rcd_ros.errors import InputError, UnknownIdError
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.records import UNKNOWN
from rcd_ros.jit import Array
from rcd_ros.online.certification import Certification
from rcd_ros.online.estimator import Estimator
from rcd_ros.online.ledger import Ledger
from rcd_ros.online.screen import Screen
from rcd_ros.quaternions import IDENTITY, Quat, unit
from rcd_ros.solver.descent.schedule import MOST_STEPS
from rcd_ros.solver.intake import (
    check_ends,
    check_size,
    checked_quaternion,
    checked_translation,
    checked_weight,
)
from rcd_ros.solver.robust.odometry import consecutive
from rcd_ros.solver.robust.selection import checked_scale
from rcd_ros.solver.solution import CERTIFIED, CONVERGED, IN_PROGRESS, Solution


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


class Averager:
    """A growing graph and its rotations. Use it from one thread at a time.

    The first one in a process loads the compiled kernels, so that no update has to.

    Args:
        robust: Leave out false loop closures.
        inlier_scale: The noise of a typical true edge in radians, or None to estimate it.
    """

    def __init__(self, robust: bool = False, inlier_scale: float | None = None) -> None:
        from rcd_ros.online.warmup import load_kernels

        self._estimator = Estimator()
        self._ledger = Ledger(self._estimator)
        scale = checked_scale(inlier_scale)
        self._screen = Screen(self._ledger, scale) if robust else None
        self._index: dict[NodeId, int] = {}
        self._ids: list[NodeId] = []  # By row. Those of removed nodes stay.
        self._seconds = 0.0
        load_kernels(robust)

    def add_node(self, node: NodeId, quaternion_xyzw: Any = None) -> None:
        """Declare a node, and where it stays if it is its component's first. Optional."""
        node = checked_id(node)
        if node in self._index:
            return
        try:
            given = IDENTITY if quaternion_xyzw is None else checked_quaternion(quaternion_xyzw)
        except InputError as error:
            raise InputError(f"node {node!r}: {error}") from None
        check_size(len(self._index) + 1, 0)
        self._new_node(node, unit(given))

    def add_edge(
        self,
        i: NodeId,
        j: NodeId,
        quaternion_xyzw: Any,
        weight: float = 1.0,
        *,
        odometry: bool | None = None,
        translation: Any = None,
        distinct: bool = False,
    ) -> int:
        """Add a measurement of `R_i^T R_j`, and return its number. A new node is placed at once.

        An exact repeat returns the number it has already, unless `distinct` is set. `odometry`
        tells `robust` whether to trust the edge; None leaves that to the ids. A `translation`, in
        the frame of `i`, is more evidence for it.
        """
        index, ledger = self._index, self._ledger
        try:
            i, j = checked_id(i), checked_id(j)
            check_ends(i, j)
            values = *checked_quaternion(quaternion_xyzw), checked_weight(weight)
            move = UNKNOWN if translation is None else checked_translation(translation)
        except InputError as error:
            raise type(error)(f"edge from {_short(i)} to {_short(j)}: {error}") from None
        source, target = index.get(i, -1), index.get(j, -1)
        if not distinct and (number := ledger.numbers.get((source, target, *values))) is not None:
            return number
        if len(index) + 2 > limits.MAX_NODES or len(ledger.records) >= limits.MAX_EDGES:
            check_size(len(index) + (source < 0) + (target < 0), len(ledger) + 1)
        if source < 0:
            source = self._new_node(i, IDENTITY)
        if target < 0:
            target = self._new_node(j, IDENTITY)
        mark = -1 if odometry is None else bool(odometry)
        record = source, target, *values
        if self._screen:
            return self._screen.enter(record, mark, distinct, consecutive(i, j), move)
        return ledger.enter(record, mark, distinct, keep=True)

    def withdraw(self, number: int) -> None:
        """Take back the edge with this number, which a later edge may then be given."""
        records = self._ledger.records
        if not 0 <= number < len(records) or records[number] is None:
            raise UnknownIdError(f"there is no edge number {number}")
        self._erase(number)

    def remove_edge(self, i: NodeId, j: NodeId, quaternion_xyzw: Any = None) -> int:
        """Withdraw all edges between two nodes, or those from `i` to `j` with this quaternion.

        Returns how many there were. The nodes stay, and their component may split.
        """
        numbers = self._between(i, j, quaternion_xyzw)
        for number in numbers:
            self._erase(number)
        return len(numbers)

    def replace_edge(
        self,
        i: NodeId,
        j: NodeId,
        quaternion_xyzw: Any,
        weight: float = 1.0,
        *,
        odometry: bool | None = None,
        translation: Any = None,
    ) -> int:
        """Make this the only edge between two nodes, and return its number."""
        number = self.add_edge(
            i, j, quaternion_xyzw, weight, odometry=odometry, translation=translation
        )
        for old in self._between(i, j, None):
            if old != number:
                self._erase(old)
        return number

    def remove_node(self, node: NodeId) -> None:
        """Withdraw a node and its edges."""
        for number in self._ledger.touching(self._row(node)):
            self._erase(number)
        del self._index[checked_id(node)]  # Its row stays behind, as a component of its own.

    def update(self, budget: float | None = 0.02) -> Report:
        """Work until converged, or for `budget` seconds. The next call goes on from there.

        The work comes in slices of about one pass over the graph. A call runs at least one, and
        starts no other that looks too long for the time left.
        """
        if budget is not None and not budget >= 0.0:
            raise InputError(f"budget must be None or seconds from 0 up, not {budget!r}")
        now = began = perf_counter()
        deadline = math.inf if budget is None else began + budget
        self._settle()
        descent, screen, longest = self._estimator.descent, self._screen, 0.0
        limit = descent.epochs + descent.refinements + MOST_STEPS
        while not descent.converged or (screen and screen.busy):
            (screen or descent).step()
            before, now = now, perf_counter()
            longest = max(longest, now - before)
            if now + longest > deadline or descent.epochs + descent.refinements >= limit:
                break
        self._seconds += now - began
        return self.report()

    def report(self) -> Report:
        """The state of things, in O(1)."""
        estimator, ledger = self._estimator, self._ledger
        self._settle()
        graph, descent, screen = estimator.graph, estimator.descent, self._screen
        status, bound = estimator.status, estimator.lower_bound
        if screen and screen.busy:
            status, bound = IN_PROGRESS, None
        elif screen and not screen.reviewed and status == CERTIFIED:
            status, bound = CONVERGED, None  # The edges to keep are not settled yet.
        nodes, edges = estimator.reach
        removed = graph.nodes - len(self._index)
        return Report(
            status, descent.cost, bound,
            len(self._index), len(ledger), graph.components - removed, len(ledger.rejected),
            descent.epochs, descent.refinements, estimator.escapes, max(nodes - removed, 0), edges,
        )  # fmt: skip

    def orientation(self, node: NodeId) -> Array:
        """The node's quaternion `x, y, z, w`, in O(1)."""
        row = self._row(node)
        self._settle()
        return self._estimator.descent.rotations[row].copy()

    def solution(self) -> Solution:
        """A copy of the whole estimate as it stands, with the oldest node first."""
        report, evidence = self.report(), self._ledger.evidence(self._ids.copy())
        whole = len(self._index) == len(self._ids)
        rows = slice(None) if whole else list(self._index.values())
        return Solution(
            ids=list(self._index),
            quaternions_xyzw=evidence.rotations[rows].copy(),
            cost=report.cost,
            lower_bound=report.lower_bound,
            status=report.status,
            components=report.components,
            epochs=report.epochs,
            refinements=report.refinements,
            escapes=report.escapes,
            seconds=self._seconds,
            _evidence=evidence,
            inlier_scale=(self._screen.mixture.scale or None) if self._screen else None,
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
        self._settle()
        estimator, screen = self._estimator, self._screen
        review = screen.snapshot() if screen and not screen.reviewed else None
        if estimator.tried and review is None:
            return None
        rotations = estimator.descent.rotations
        return Certification(estimator.graph, rotations, estimator.revision, review)

    def merge(self, job: Certification) -> bool:
        """Combine a finished `job` with the edges added since. True if anything changed."""
        estimator = self._estimator
        if job.owner is not estimator.graph or job.outcome is None:
            raise InputError("merge takes a certification of this averager that has run to its end")
        self._settle()
        if job.review is None or self._screen is None:
            return estimator.merge(job, job.revision)
        current = job.revision == estimator.revision
        if self._screen.adopt(job.review):  # The graph is now the job's, with what came since.
            estimator.merge(job, estimator.revision if current else job.revision)
        return True

    def _settle(self) -> None:
        if self._screen:
            self._screen.reconnect()
        else:
            self._estimator.settle()

    def _erase(self, number: int) -> None:
        if self._screen:
            self._screen.note_withdrawal(number)
        self._ledger.erase(number)

    def _new_node(self, node: NodeId, given: Quat) -> int:
        row = self._index[node] = self._estimator.add_node(given)
        self._ids.append(node)
        return row

    def _row(self, node: NodeId) -> int:
        row = self._index.get(checked_id(node))
        if row is None:
            raise UnknownIdError(f"there is no node {node!r}")
        return row

    def _between(self, i: NodeId, j: NodeId, quaternion_xyzw: Any) -> list[int]:
        source, target = self._row(i), self._row(j)
        near = self._ledger.touching(source).items()
        if quaternion_xyzw is None:
            numbers = [n for n, record in near if {*record[:2]} == {source, target}]
        else:
            wanted = source, target, *checked_quaternion(quaternion_xyzw)
            numbers = [n for n, record in near if record[:6] == wanted]
        if not numbers:
            raise UnknownIdError(f"there is no such edge between {i!r} and {j!r}")
        return numbers


def _short(node: object) -> str:
    return repr(node[:40] if isinstance(node, str) else node)
