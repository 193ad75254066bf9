"""The one descent loop, for batch and online use: sweeps and refinement, a slice at a time."""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.arrays import Graph
from rcd_ros.jit import Array
from rcd_ros.slices import Sliced
from rcd_ros.solver.descent.cost import accumulate, move
from rcd_ros.solver.descent.curvature import Curvature
from rcd_ros.solver.descent.preconditioner import Preconditioner
from rcd_ros.solver.descent.sweep import sweep
from rcd_ros.solver.placement import regauge

TOLERANCE = 1e-10  # On the predicted decrease, relative to the cost.
ROUNDING_FLOOR = 1e-29  # Times the total weight: the cost of residuals that are rounding alone.
# Without the factor a slow mode can hide behind a fast one, so the test is this much stricter.
BLIND_MARGIN = 1e-3
IDLE_MARGIN = 1e-3  # A last step that would gain this much less again is not even tried.
DENSE_DEGREE = 12.0  # From this mean degree on, sweeps are tried before any factor is built.
PAYING_RATIO = 0.4  # Sweeps go on while each gains less than this share of the one before.
# Sweeps that converge this fast show a graph so well mixed that refinement with the diagonal does
# as much. It reads the edges in order, and so takes a quarter of the time.
MIXING_RATIO = 0.05
MOST_STEPS = 20_000


class Descent:
    """Lowers the cost of `rotations` on `graph`. Between steps they are always valid.

    The graph may gain nodes and edges between steps, followed by `reopen` if those leave
    something to gain. After any other change to it, or to the rotations, call `disturb`.
    """

    def __init__(
        self,
        graph: Graph,
        rotations: Array,
        tolerance: float = TOLERANCE,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self.graph, self.rotations, self.tolerance = graph, rotations, tolerance
        self.preconditioner = preconditioner or Preconditioner(graph)
        self.epochs = self.refinements = 0
        self._curvature = Curvature(depth=5)
        self._trial = self._gradient = self._trial_gradient = self._direction = np.empty(0)
        self._cost = self._slope = 0.0
        self._length = 0.0  # Of the next step along `_direction`; zero if there is no direction.
        self._nodes = self._edges = 0  # How much of the graph `_cost` and `_gradient` cover.
        self.reopen()

    def reopen(self) -> None:
        """There may be something to gain again."""
        self.converged = False
        self._sweeping: bool | None = None  # Not decided yet.
        self._last_gain = self._last_predicted = math.inf
        self.stalled = False
        self._drop_direction()

    def disturb(self) -> None:
        """The cost and gradient are out of date."""
        self._cost, self._nodes, self._edges = 0.0, 0, 0
        self._drop_direction()

    @property
    def cost(self) -> float:
        self._catch_up()
        return self._cost

    def run(self, most_steps: int = MOST_STEPS) -> Sliced[None]:
        """Step until converged, or until that has clearly failed."""
        limit = self.epochs + self.refinements + most_steps
        while not self.converged and self.epochs + self.refinements < limit:
            self.step()
            yield

    def step(self) -> None:
        """One epoch, one step of refinement, or one slice of work on the factor."""
        if self._sweeping is None:
            dense = 2 * self.graph.edges >= DENSE_DEGREE * self.graph.nodes
            self._sweeping = dense and self.preconditioner.factor is None
        if not self._sweeping:
            self.refine()
            return
        gain = self.epoch()
        paying = gain < PAYING_RATIO * self._last_gain
        if gain < MIXING_RATIO * self._last_gain < math.inf and not self.stalled:
            self.preconditioner.put_off()
            paying = False
        if gain <= self._negligible(1.0 if self.stalled else BLIND_MARGIN):
            self.converged = self.stalled or self._last_gain < math.inf
            paying = False  # One idle epoch alone says nothing of the slow modes.
        self._sweeping, self._last_gain, self.stalled = paying, gain, False

    def epoch(self) -> float:
        """Sweep every node once. Returns the gain, or zero if rounding would swallow it."""
        self._catch_up()
        graph = self.graph
        self._trial[: graph.nodes] = self.rotations[: graph.nodes]
        gain = sweep(graph.links, 0, graph.nodes, self._trial)
        regauge(graph, self._trial)  # Pinning the anchor in the sweep would slow it n times.
        self.epochs += 1
        self._drop_direction()
        cost = self._trial_cost()
        if not cost < self._cost:
            return 0.0
        self._accept(cost)
        return gain

    def refine(self) -> None:
        """Try one quasi-Newton step on all rotations at once, or prepare for it."""
        self._catch_up()
        if not self._length and not self._aim():
            return
        nodes, predicted = self.graph.nodes, -2.0 * self._slope
        margin = 1.0 if self.preconditioner.factor else BLIND_MARGIN
        if predicted <= self._negligible(IDLE_MARGIN * margin):
            self.converged, self._length = True, 0.0
            return
        final = predicted <= self._negligible(margin)
        move(nodes, self.rotations, self._direction, self._length, self._trial)
        cost = self._trial_cost()
        self.refinements += 1
        if cost < self._cost - 1e-4 * self._length * predicted:
            # Plain steps are cheaper, and enough while each leaves a hundredth of the last.
            if not final and (self._curvature or predicted > 0.01 * self._last_predicted):
                gradients = self._gradient, self._trial_gradient
                self._curvature.remember(3 * nodes, self._length, self._direction, *gradients)
            self._accept(cost)
            self._length, self._last_predicted = 0.0, predicted
        elif self._length > 1e-3:
            self._length *= 0.3
        else:  # Either rounding hides the gain or the model is poor here. An epoch will tell.
            self._sweeping = self.stalled = not self._curvature
            self._drop_direction()
        self.converged = final

    def stationary(self, margin: float = 1.0) -> Sliced[bool]:
        """Whether refinement would predict a negligible gain. Moves nothing."""
        self._catch_up()
        while not self._aim():
            yield
        self._drop_direction()
        return -2.0 * self._slope <= self._negligible(margin)

    def _aim(self) -> bool:
        if not self.preconditioner.prepare():
            self._drop_direction()
            return False
        self._slope = self._curvature.direction(
            3 * self.graph.nodes, self._gradient, self.preconditioner.apply, self._direction
        )
        self._length = 1.0
        return True

    def _drop_direction(self) -> None:
        self._length = 0.0
        self._curvature.forget()

    def _negligible(self, margin: float) -> float:
        return margin * self.tolerance * self._cost + ROUNDING_FLOOR * self.graph.total_weight

    def _catch_up(self) -> None:
        """Bring the cost and gradient up to date, at the price of the new edges alone."""
        graph = self.graph
        if len(self._trial) != len(self.rotations):
            self._trial = np.empty_like(self.rotations)
            vectors = [np.empty(3 * len(self.rotations)) for _ in range(3)]
            self._gradient, self._trial_gradient, self._direction = vectors
            self.disturb()
        if self._edges < graph.edges or self._nodes < graph.nodes:
            span = self._nodes, graph.nodes, self._edges, graph.edges
            self._cost += accumulate(graph.links, self.rotations, self._gradient, *span)
            self._nodes, self._edges = graph.nodes, graph.edges
            self._drop_direction()

    def _trial_cost(self) -> float:
        graph = self.graph
        span = 0, graph.nodes, 0, graph.edges
        return accumulate(graph.links, self._trial, self._trial_gradient, *span)

    def _accept(self, cost: float) -> None:
        self._cost = cost
        self.rotations, self._trial = self._trial, self.rotations
        self._gradient, self._trial_gradient = self._trial_gradient, self._gradient
