"""The one descent loop, for batch and online use: when to sweep, and when to refine."""

from __future__ import annotations

import math
from typing import Generic, TypeVar

import numpy as np

from rcd_ros.graph.network import Network
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import SPAN, Sliced, spans
from rcd_ros.solver.descent.cost import move
from rcd_ros.solver.descent.iterate import Iterate
from rcd_ros.solver.descent.lbfgs import Lbfgs
from rcd_ros.solver.descent.preconditioner import Diagonal, Preconditioner, Solver
from rcd_ros.solver.descent.safety_factor import SafetyFactor
from rcd_ros.solver.descent.sweep import Front, sweep, sweep_outwards

AnyNetwork = TypeVar("AnyNetwork", bound=Network)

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
SWEEP_WORK_PER_SEED = 100  # Half-edges that a local sweep reads for each node that it starts at.
LEAST_SWEEP_GAIN = 5e-7  # Share of the cost below which a step disturbs no neighbour.


class Descent(Generic[AnyNetwork]):
    """Lowers the cost of `rotations` on `graph`, in any gauge. Between slices they are valid.

    With a `slack`, it counts as converged within that share of the lowest cost in its basin.
    Call `reopen` after a local change that leaves something to gain.
    """

    def __init__(
        self,
        graph: AnyNetwork,
        rotations: Array,
        tolerance: float = TOLERANCE,
        preconditioner: Preconditioner | None = None,
        growing: bool = False,
    ) -> None:
        self.graph, self.tolerance, self.slack = graph, tolerance, 0.0
        self.preconditioner = preconditioner or Preconditioner(graph, growing)
        self.iterate = Iterate(graph, rotations, growing)
        self.epochs = self.refinements = 0
        self.epoch_gain = self.refinement_gain = 0.0
        self.floor = 0.0  # The lowest cost in the basin is above this. No new edge lowers it.
        self._curvature, self._curvature_of = Lbfgs(depth=5), (0, 0)
        self._caution, self._reopened = SafetyFactor(), 0
        self._stop_tracking_gradient()  # A shared factor may track another descent's.
        self.reopen()

    @property
    def rotations(self) -> Array:
        return self.iterate.point.rotations

    @rotations.setter
    def rotations(self, rotations: Array) -> None:
        self.iterate.point = self.iterate.point._replace(rotations=np.ascontiguousarray(rotations))
        self.disturb()

    @property
    def cost(self) -> float:
        return self.iterate.cost

    def reopen(self) -> None:
        """There may be something to gain again."""
        self.converged = self.stalled = False
        self._sweeping: bool | None = None  # Not decided yet.
        self._last_gain = self._last_predicted = math.inf
        self._reopened += 1

    def disturb(self) -> None:
        """The cost and gradient are out of date."""
        self.iterate.evaluated, self.floor = False, 0.0
        self._reopened += 1
        self._stop_tracking_gradient()

    def near_enough(self) -> bool:
        """Whether the cost itself shows that nothing worth having is left."""
        if (cost := self.iterate.cost) < self.floor:  # It has found another basin.
            self.floor = 0.0
        left = cost - self.floor if self.slack else cost
        return left <= self.slack * self.floor + ROUNDING_FLOOR * self.graph.total_weight

    def run(self, most_steps: int = MOST_STEPS) -> Sliced[None]:
        """Step until converged, or until that has clearly failed."""
        limit = self.epochs + self.refinements + most_steps
        while not self.converged and self.epochs + self.refinements < limit:
            yield from self.step()
        self._curvature.clear()

    def step(self) -> Sliced[None]:
        """One epoch, or one step of refinement."""
        if not self.iterate.evaluated:
            yield from self.iterate.evaluate()
        if self.near_enough():
            self.converged = True
            return
        if self._sweeping is None:
            dense = 2 * self.graph.edges >= DENSE_DEGREE * self.graph.nodes
            self._sweeping = dense and self.preconditioner.factor is None
        yield from self._sweep_while_it_pays() if self._sweeping else self.refine()

    def sweep_from(self, front: Front, seeds: int) -> None:
        """An epoch over the first `seeds` nodes in the queue, and those that they disturb."""
        graph, work = self.graph, min(SWEEP_WORK_PER_SEED * seeds, len(front.queue))
        least_gain = LEAST_SWEEP_GAIN * self.floor + ROUNDING_FLOOR * graph.total_weight
        self.epoch_gain += sweep_outwards(
            graph.links, self.iterate.point, graph.nodes, front, seeds, work, least_gain
        )
        self.epochs += 1

    def epoch(self) -> Sliced[float]:
        """Sweep every node once. Returns the gain, or zero if rounding would swallow it."""
        graph, iterate = self.graph, self.iterate
        if not iterate.evaluated:
            yield from iterate.evaluate()
        self._stop_tracking_gradient()
        while not iterate.fold():
            yield
        nodes, edges, gain = graph.nodes, graph.edges, 0.0
        yield from iterate.copy_to_trial(self.rotations)
        for first, last in spans(nodes, 1 + SPAN * nodes // (4 * (nodes + edges) + 1)):
            if graph.nodes > nodes:  # The sweep reads the neighbours that have come since.
                iterate.trial.rotations[nodes : graph.nodes] = self.rotations[nodes : graph.nodes]
            gain += sweep(
                graph.links, first, last, iterate.trial.rotations, graph.prior_information
            )
            yield
        self.epochs += 1
        if (fall := (yield from iterate.attempt(nodes, edges))) is None:
            return 0.0
        self.epoch_gain += fall
        self._curvature.clear()
        return gain

    def consider(self, rotations: Array, edges: int) -> Sliced[bool]:
        """Go on from other `rotations`, if they cost less. They are for the first `edges`."""
        yield from self.iterate.copy_to_trial(rotations)
        self._stop_tracking_gradient()
        while not self.iterate.fold():
            yield
        if (yield from self.iterate.attempt(len(rotations), edges)) is None:
            return False
        self.floor = 0.0
        self.reopen()
        return True

    def refine(self) -> Sliced[None]:
        """Try one quasi-Newton step on all rotations at once, unless too little is left."""
        iterate, solver = self.iterate, (yield from self._prepare())
        nodes, edges, reopened = solver.nodes, solver.edges, self._reopened
        margin = BLIND_MARGIN if isinstance(solver, Diagonal) else 1.0
        cost, predicted = self.cost, (yield from self._predict(solver))
        floor = cost - self._caution.factor * predicted / margin
        if self._within_slack(cost, floor) or predicted <= self._negligible(IDLE_MARGIN * margin):
            self.floor, self.converged = max(floor, self.floor), reopened == self._reopened
            return
        if not self._curvature:
            yield from solver.backward(iterate.direction, -1.0)
        final, length = predicted <= self._negligible(margin), 1.0
        while True:
            for first, last in spans(nodes):
                if first:
                    yield
                move(
                    self.rotations, iterate.direction, length, iterate.trial.rotations, first, last
                )
            self.refinements += 1
            gain = yield from iterate.attempt(nodes, edges, 1e-4 * length * predicted, length)
            if gain is not None or final or reopened != self._reopened or length <= 1e-3:
                break
            length *= 0.3
        self.refinement_gain += gain or 0.0
        if reopened != self._reopened:
            return
        if margin == 1.0 and not (final or self._curvature):
            self._caution.observe(predicted, gain if gain and length == 1.0 else 0.0)
            floor = cost - self._caution.factor * predicted
        if final or self._within_slack(cost - (gain or 0.0), floor):
            self.floor, self.converged = max(floor, self.floor), True
        elif gain is None:  # Rounding hides the gain, or the model is poor. An epoch will tell.
            self._sweeping = self.stalled = not self._curvature
            self._curvature.clear()
        else:
            # Plain steps are cheaper, and enough while each leaves a hundredth of the last.
            slow, self._last_predicted = predicted > 0.01 * self._last_predicted, predicted
            if slow or self._curvature:
                gradients = iterate.trial.gradient, iterate.gradient
                yield from self._curvature.remember(
                    3 * nodes, length, iterate.direction, *gradients
                )

    def stationary(self, margin: float = 1.0) -> Sliced[bool]:
        """Whether refinement would predict a negligible gain. Moves nothing."""
        solver, reopened = (yield from self._prepare()), self._reopened
        predicted = yield from self._predict(solver)
        return predicted <= self._negligible(margin) and reopened == self._reopened

    def _sweep_while_it_pays(self) -> Sliced[None]:
        reopened, gain = self._reopened, (yield from self.epoch())
        if reopened != self._reopened:
            return
        paying = gain < PAYING_RATIO * self._last_gain
        if gain < MIXING_RATIO * self._last_gain < math.inf and not self.stalled:
            self.preconditioner.put_off()
            paying = False
        if gain <= self._negligible(1.0 if self.stalled else BLIND_MARGIN):
            self.converged = self.stalled or self._last_gain < math.inf
            paying = False  # One idle epoch alone says nothing of the slow modes.
        self._sweeping, self._last_gain, self.stalled = paying, gain, False

    def _prepare(self) -> Sliced[Solver]:
        """Bring the preconditioner and the gradient up to date, at one and the same moment."""
        iterate, preconditioner = self.iterate, self.preconditioner
        if not iterate.evaluated:
            yield from iterate.evaluate()
        while True:
            while not preconditioner.prepare():
                yield
            if not len(changed := iterate.changed):
                break
            if preconditioner.factor is not None:
                preconditioner.factor.update_forward_solve(changed, iterate.point.gradient)
            if iterate.fold():
                break
            yield
        if self._curvature_of != (now := (self._reopened, self.graph.nodes)):
            self._curvature_of = now
            self._curvature.clear()
        return preconditioner.solver()

    def _predict(self, solver: Solver) -> Sliced[float]:
        """The gain of a whole step. With curvature in memory, this also finds its direction."""
        gradient, direction = self.iterate.gradient, self.iterate.direction
        if not self._curvature:
            if not solver.tracks_gradient:
                yield from solver.forward(gradient)
            return 2.0 * solver.energy

        def solve(vector: Array) -> Sliced[None]:
            yield from solver.forward(vector)
            self._stop_tracking_gradient()
            yield from solver.backward(vector)

        slope = yield from self._curvature.direction(3 * solver.nodes, gradient, solve, direction)
        return -2.0 * slope

    def _stop_tracking_gradient(self) -> None:
        if self.preconditioner.factor is not None:
            self.preconditioner.factor.tracks_gradient = False

    def _within_slack(self, cost: float, floor: float) -> bool:
        return 0.0 <= cost - floor <= self.slack * floor

    def _negligible(self, margin: float) -> float:
        return margin * self.tolerance * self.cost + ROUNDING_FLOOR * self.graph.total_weight
