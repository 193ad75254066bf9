"""The running estimate of a changing graph, and what is proven about it. Nodes are indices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rcd_ros.jit import Array
from rcd_ros.online.growing import CLOSED_LOOP, JOINED_COMPONENTS, GrowingGraph, doubled
from rcd_ros.quaternions import Quat
from rcd_ros.solver.descent.preconditioner import Preconditioner
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.placement import assemble
from rcd_ros.solver.proof.certificate import is_certified
from rcd_ros.solver.solution import CERTIFIED, CONVERGED, IN_PROGRESS

if TYPE_CHECKING:
    from rcd_ros.online.certification import Certification

# An update ends with the step that was predicted to gain less than this share of the cost.
TOLERANCE = 1e-6


class Estimator:
    def __init__(self) -> None:
        self.graph = graph = GrowingGraph()
        preconditioner = Preconditioner(graph, growing=True)
        self.descent = Descent(graph, np.zeros_like(graph.given), TOLERANCE, preconditioner)
        self.descent.converged = True
        self.escapes = self.splits = 0
        # An edge that closes no loop is met exactly and moves no optimum, so these outlive it.
        self.lower_bound: float | None = 0.0
        self._proven = True
        self.revision = self._tried = 0  # Counts the changes that can move the optimum.
        self._reach = 0, 0
        self._labelled = True

    def add_node(self, given: Quat) -> int:
        node, descent = self.graph.add_node(given), self.descent
        if node == len(descent.rotations):
            descent.rotations = doubled(descent.rotations)
        descent.rotations[node] = given
        return node

    def add_edge(self, i: int, j: int, q: Quat, weight: float) -> None:
        self.settle()
        effect = self.graph.add_edge(i, j, q, weight, self.descent.rotations)
        if effect == CLOSED_LOOP:
            self._lapse(added=1)
        elif effect == JOINED_COMPONENTS:
            self.descent.disturb()

    def remove_edge(self, edge: int) -> None:
        """The graph's last edge takes its number."""
        self._lapse(added=0)
        self.graph.remove_edge(edge)
        self._labelled = False

    def settle(self) -> None:
        """Catch up with removals, once for any number of them."""
        if self._labelled:
            return
        graph, components = self.graph, self.graph.components
        graph.label()
        if graph.components != components:  # What broke off has a first node of its own now.
            assemble(graph, self.descent.rotations, np.zeros(graph.nodes))
            self.splits += 1
        self.descent.preconditioner.reset()
        self.descent.disturb()
        self._labelled = True

    @property
    def status(self) -> str:
        if not self.descent.converged:
            return IN_PROGRESS
        weight = self.graph.total_weight
        proven = self._proven and is_certified(self.descent.cost, self.lower_bound, weight)
        return CERTIFIED if proven else CONVERGED

    @property
    def reach(self) -> tuple[int, int]:
        """The nodes and edges of the latest graph whose optimum was proven."""
        return (self.graph.nodes, self.graph.edges) if self._proven else self._reach

    @property
    def tried(self) -> bool:
        """Whether a proof of this very graph was attempted."""
        return self._tried == self.revision

    def merge(self, job: Certification, revision: int) -> bool:
        """Take the finished `job`, which is for the graph as it was at `revision`."""
        outcome, descent = job.outcome, self.descent
        if outcome is None or revision <= self._tried:
            return False
        self.settle()
        self._tried, current = revision, revision == self.revision
        descent.epochs += outcome.epochs
        descent.refinements += outcome.refinements
        self.escapes += outcome.escapes
        if outcome.status == CERTIFIED:
            self._reach = job.nodes, job.edges
        if not current and not outcome.escapes:
            return False  # The running estimate is in the same basin, and further on.
        self._continue(outcome.rotations, job.anchor)
        if current:
            descent.converged = outcome.status != IN_PROGRESS
            self.lower_bound, self._proven = outcome.lower_bound, outcome.status == CERTIFIED
        return True

    def restart_from(self, rotations: Array, anchor: Array) -> None:
        """Go on from the `rotations` of an older graph, whose components `anchor` names."""
        self._lapse(added=0)
        self._continue(rotations, anchor)

    def _continue(self, rotations: Array, anchor: Array) -> None:
        """As if the newer edges arrived now: old components stay rigid, and new nodes follow."""
        descent, group = self.descent, np.full(self.graph.nodes, -1)
        group[: len(anchor)], descent.rotations[: len(anchor)] = anchor, rotations
        assemble(self.graph, descent.rotations, group)
        descent.disturb()
        descent.reopen()

    def _lapse(self, added: int) -> None:
        if self._proven:
            self._reach = self.graph.nodes, self.graph.edges - added
        self.lower_bound, self._proven = None, False
        self.revision += 1
        self.descent.reopen()
