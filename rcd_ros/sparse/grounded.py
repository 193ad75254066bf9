"""The Laplacian with priors on its diagonal: one factor for the two tilt axes, and one for yaw.

Every prior grounds its node about the world's x and y axes, but only an orientation prior does so
about z. That makes two matrices with one pattern. Each factor masks the axes of the other.
"""

from __future__ import annotations

from rcd_ros.graph.allocation import column
from rcd_ros.graph.network import Network
from rcd_ros.graph.priors import TILT, YAW
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced, spans
from rcd_ros.sparse.laplacian import LaplacianFactor
from rcd_ros.sparse.laplacian_columns import SLICE
from rcd_ros.sparse.pattern import Pattern


class GroundedFactor(LaplacianFactor):
    """It is itself the factor for tilt, and passes each call on to the factor for yaw.

    The caller appends to `new_priors` each node that gains a prior, and this class empties it.
    """

    def __init__(
        self, graph: Network, pattern: Pattern, growing: bool, new_priors: list[int]
    ) -> None:
        super().__init__(graph, pattern, growing)
        self._yaw = LaplacianFactor(graph, pattern, growing)
        self.columns.axis_mask[:] = 1.0, 1.0, 0.0
        self._yaw.columns.axis_mask[:] = 0.0, 0.0, 1.0
        self._new_priors = new_priors
        # By node, the weights that are in the two factors so far.
        self._tilt_grounding = column(len(self.columns.position))
        self._yaw_grounding = column(len(self.columns.position))

    def compute(self, grounding: Array | None = None) -> Sliced[None]:
        """The grounding comes from the graph's priors, and the argument is not used."""
        for first, last in spans(self.nodes):
            self._tilt_grounding[first:last] = self.graph.prior_information[first:last, TILT]
            self._yaw_grounding[first:last] = self.graph.prior_information[first:last, YAW]
            yield
        yield from super().compute(self._tilt_grounding)
        yield from self._yaw.compute(self._yaw_grounding)

    @property
    def energy(self) -> float:
        return super().energy + self._yaw.energy

    def apply_rank_one_updates(self) -> bool:
        """Take in a slice of the new edges, and once they are all in, one of the new priors."""
        # The two factors have one pattern, so their slices end at the same edge.
        if not super().apply_rank_one_updates() or not self._yaw.apply_rank_one_updates():
            return False
        if self.edges == self.graph.edges:
            work_limit = self.update_work + SLICE
            while self._new_priors and self.update_work < work_limit:
                self._take_in_priors(self._new_priors.pop())
        return True

    def _take_in_priors(self, node: int) -> None:
        """Ground the node in each factor by whatever weight it has gained."""
        tilt = self.graph.prior_information[node, TILT]
        yaw = self.graph.prior_information[node, YAW]
        if tilt > self._tilt_grounding[node]:
            self.ground(node, tilt - self._tilt_grounding[node])
        if yaw > self._yaw_grounding[node]:
            self._yaw.ground(node, yaw - self._yaw_grounding[node])
        self._tilt_grounding[node] = tilt
        self._yaw_grounding[node] = yaw

    def update_forward_solve(self, nodes: Array, change: Array) -> None:
        self._yaw.tracks_gradient = self.tracks_gradient  # The caller may have cleared ours.
        self._yaw.update_forward_solve(nodes, change)
        super().update_forward_solve(nodes, change)

    def forward(self, vector: Array) -> Sliced[None]:
        self.tracks_gradient = False
        yield from self._yaw.forward(vector)
        yield from super().forward(vector)

    def backward(self, out: Array, sign: float = 1.0) -> Sliced[None]:
        yield from super().backward(out, sign)
        yield from self._yaw.backward(out, sign)
