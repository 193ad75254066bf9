"""What a solve returns: the orientations, how good they are, and diagnostics on demand."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rcd_ros.geometry.quaternions import angles
from rcd_ros.graph.edge_index import NONE
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import finish
from rcd_ros.solver.certificate.residual_bound import theorem_angle
from rcd_ros.solver.descent import cost as costs
from rcd_ros.solver.prior_check import prior_warnings
from rcd_ros.solver.robust.selection import suspects

CERTIFIED = "certified"  # Proven to be the global optimum, within the certificate's tolerance.
CONVERGED = "converged"  # A stationary point, but not proven.
IN_PROGRESS = "in_progress"  # Valid rotations, whose cost can still be lowered.


@dataclass(frozen=True, eq=False)
class Solution:
    """`quaternions_xyzw[k]` is the orientation of `ids[k]`.

    With `robust`, the cost, bound and status refer to the edges that were kept. An edge number
    is a row of the arrays given to `solve`, or what `Averager.add_edge` returned.
    """

    ids: list[NodeId] = field(repr=False)
    quaternions_xyzw: Array = field(repr=False)
    cost: float
    lower_bound: float | None  # No rotations cost less. None if nothing was proven.
    status: str
    components: int
    epochs: int  # Passes of coordinate descent over all nodes.
    refinements: int  # Steps that moved all nodes at once.
    escapes: int  # Local minima that were left.
    seconds: float
    # The properties below are derived on demand from these two, which the caller is not to edit.
    snapshot: Snapshot = field(repr=False)
    solved_rotations: Array = field(repr=False)
    inlier_scale: float | None = None  # With `robust`, a typical true edge's noise in radians.
    optimum: float | None = None  # From `certify` alone: the least cost that solving found.
    solver_warnings: tuple[str, ...] = ()  # Input that was not used, and the doubts of `robust`.

    @property
    def nodes(self) -> int:
        return len(self.ids)

    @property
    def edges(self) -> int:
        """Distinct edges, rejected ones included."""
        return len(self.snapshot.weights)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Priors that contradict the graph, and the `solver_warnings`, as sentences."""
        return (*prior_warnings(self.snapshot, self.solved_rotations), *self.solver_warnings)

    @cached_property
    def edge_residuals(self) -> Array:
        """The residual angle in radians, for each edge of the snapshot."""
        return angles(costs.residuals(self.snapshot.graph, self.solved_rotations))

    @cached_property
    def residuals(self) -> Array:
        """The residual angle in radians, by edge number."""
        return self._by_number(self.edge_residuals, unused=0.0)

    @cached_property
    def rejected(self) -> Array:
        """The numbers of the edges that `robust` left out."""
        return np.flatnonzero(self._by_number(~self.snapshot.kept, unused=False))

    @cached_property
    def suspects(self) -> Array:
        """The numbers of edges that look like false loop closures, worst first."""
        if not self.snapshot.kept.all():
            return np.empty(0, int)  # They were looked for, and are in `rejected`.
        return self.snapshot.numbers[finish(suspects(self.snapshot, self.solved_rotations))]

    @cached_property
    def density(self) -> float:
        """The paper's measure: 0 for a single loop or less, 1 for a complete graph.

        It is `(joined - n) / (n (n - 1) / 2 - n)`, where `joined` pairs of nodes have an edge.
        """
        n = self.nodes
        low, high = np.sort(self.snapshot.pairs, axis=1).astype(np.int64).T
        pair_keys = np.sort(low * n + high)
        joined = int(np.count_nonzero(np.diff(pair_keys, prepend=-1)))  # The distinct keys.
        complete = n * (n - 1) // 2
        if complete <= n:  # Up to three nodes, for which the formula has no meaning.
            return 1.0 if 0 < joined == complete else 0.0
        return max(0.0, (joined - n) / (complete - n))

    @cached_property
    def residual_bound(self) -> float | None:
        """The paper's bound in radians, or None for a graph without a cycle."""
        return theorem_angle(self.snapshot.graph.with_edges(self.snapshot.kept))

    def _by_number(self, values: Array, unused: float) -> Array:
        """Reorder the (m,) `values` of the snapshot's edges. A number of no edge gets `unused`."""
        edge_of_number = self.snapshot.edge_of_number
        is_edge = edge_of_number != NONE
        by_number = np.full(len(edge_of_number), unused, values.dtype)
        by_number[is_edge] = values[edge_of_number[is_edge]]
        return by_number
