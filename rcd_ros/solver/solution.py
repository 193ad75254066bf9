"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.problem import Problem
from rcd_ros.jit import Array
from rcd_ros.quaternions import angles
from rcd_ros.slices import finish
from rcd_ros.solver.descent import cost as costs
from rcd_ros.solver.proof.residual_bound import residual_bound
from rcd_ros.solver.robust.selection import suspects

CERTIFIED, CONVERGED, IN_PROGRESS = "certified", "converged", "in_progress"


@dataclass(frozen=True)
class Evidence:
    """A private copy of the problem, from which a solution derives its dearer fields on demand."""

    problem: Problem
    rotations: Array
    kept: Array  # For each edge, False if it was rejected.

    @cached_property
    def residuals(self) -> Array:
        """The angle in radians, for each edge."""
        return angles(costs.residuals(self.problem.graph, self.rotations))


@dataclass(frozen=True, eq=False)
class Solution:
    """`quaternions_xyzw[k]` is the orientation of `ids[k]`.

    With `robust`, the cost, bound and status refer to the edges that were kept. An edge number
    is a row of the arrays given to `solve`, or what `Averager.add_edge` returned.
    """

    ids: list[NodeId] = field(repr=False)
    quaternions_xyzw: Array = field(repr=False)
    cost: float
    lower_bound: float | None
    status: str
    components: int
    epochs: int
    refinements: int
    escapes: int
    seconds: float
    evidence: Evidence = field(repr=False)
    inlier_scale: float | None = None
    optimum: float | None = None  # From `certify` alone: the least cost that solving found.
    warnings: tuple[str, ...] = ()  # With `robust`, the doubts about its verdict.

    @property
    def nodes(self) -> int:
        return len(self.ids)

    @property
    def edges(self) -> int:
        """Distinct edges, rejected ones included."""
        return len(self.evidence.problem.weights)

    @cached_property
    def residuals(self) -> Array:
        """The residual angle in radians, by edge number."""
        return np.append(self.evidence.residuals, 0.0)[self.evidence.problem.edge_of_number]

    @cached_property
    def rejected(self) -> Array:
        """The numbers of the edges that `robust` left out."""
        return np.flatnonzero(
            ~np.append(self.evidence.kept, True)[self.evidence.problem.edge_of_number]
        )

    @cached_property
    def suspects(self) -> Array:
        """The numbers of edges that look like false loop closures, worst first."""
        evidence, problem = self.evidence, self.evidence.problem
        if not evidence.kept.all():
            return np.empty(0, int)  # They were looked for, and are in `rejected`.
        edges = finish(suspects(problem, evidence.rotations))
        used, numbers = np.unique(problem.edge_of_number, return_index=True)
        return numbers[used >= 0][edges]

    @cached_property
    def density(self) -> float:
        """The paper's measure: 0 for a single loop or less, 1 for a complete graph."""
        low, high = np.sort(self.evidence.problem.pairs, axis=1).astype(np.int64).T
        keys, n = np.sort(low * self.nodes + high), self.nodes
        joined = int(np.count_nonzero(np.diff(keys, prepend=-1)))
        complete = n * (n - 1) // 2
        return max(0.0, (joined - n) / (complete - n)) if n > 3 else float(0 < joined == complete)

    @cached_property
    def residual_bound(self) -> float | None:
        """The paper's bound in radians, or None for a graph without a cycle."""
        return residual_bound(self.evidence.problem.graph.with_edges(self.evidence.kept))
