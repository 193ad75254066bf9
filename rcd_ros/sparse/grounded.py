"""The Laplacian with priors on its diagonal: one factor for the two tilt axes, and one for yaw."""

from __future__ import annotations

from rcd_ros.graph.allocation import column
from rcd_ros.graph.network import Network
from rcd_ros.graph.priors import TILT
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced, spans
from rcd_ros.sparse.laplacian import SLICE, LaplacianFactor
from rcd_ros.sparse.pattern import Pattern


class GroundedFactor(LaplacianFactor):
    """It is itself the factor for tilt. `waiting` lists the nodes that have gained a prior."""

    def __init__(self, graph: Network, pattern: Pattern, growing: bool, waiting: list[int]) -> None:
        super().__init__(graph, pattern, growing)
        self._yaw, self._waiting = LaplacianFactor(graph, pattern, growing), waiting
        self.columns.axes[2] = self._yaw.columns.axes[:2] = 0.0
        self._held = column(len(self.columns.position), 2)  # The weights that are in the factors.

    def compute(self, grounding: Array | None = None) -> Sliced[None]:
        for first, last in spans(self.nodes):
            self._held[first:last] = self.graph.prior_information[first:last, TILT:]
            yield
        yield from super().compute(self._held[:, 0])
        yield from self._yaw.compute(self._held[:, 1])

    @property
    def energy(self) -> float:
        return super().energy + self._yaw.energy

    def apply_rank_one_updates(self) -> bool:
        if not (
            super().apply_rank_one_updates() and self._yaw.apply_rank_one_updates()
        ):  # One pattern: they end their slices alike.
            return False
        stop = self.update_work + SLICE
        while self._waiting and self.edges == self.graph.edges and self.update_work < stop:
            node = self._waiting.pop()
            weights = self.graph.prior_information[node, TILT:]
            for factor, gained in zip((self, self._yaw), weights - self._held[node], strict=True):
                if gained > 0.0:
                    factor.ground(node, gained)
            self._held[node] = weights
        return True

    def update_forward_solve(self, nodes: Array, change: Array) -> None:
        self._yaw.tracks_gradient = self.tracks_gradient
        self._yaw.update_forward_solve(nodes, change)
        super().update_forward_solve(nodes, change)

    def forward(self, vector: Array) -> Sliced[None]:
        self.tracks_gradient = False
        yield from self._yaw.forward(vector)
        yield from super().forward(vector)

    def backward(self, out: Array, sign: float = 1.0) -> Sliced[None]:
        yield from super().backward(out, sign)
        yield from self._yaw.backward(out, sign)
