"""The one descent loop, for batch and online use: when to sweep, when to refine, when to stop.

There are two ways to lower the cost, as in Algorithm 3 (RCDL) of Parra et al., CVPR 2021:

- An *epoch* sweeps over the nodes, and gives each its best rotation while the others stand still.
  That is Algorithm 2 (RCD). It is quick on dense graphs, and crawls along long loops.
- A *refinement* rotates all nodes at once by the quasi-Newton step `d = -H^-1 g`. Here `g` is the
  gradient, and `H` is the graph Laplacian or its diagonal, which L-BFGS may correct.

A *gain* is a fall in cost. Before it moves anything, a refinement predicts its gain as
`2 g^T H^-1 g`. The descent has converged once one of these holds:

- The predicted gain is at most `tolerance * cost`, or `SLOW_MODE_MARGIN` of that with the diagonal.
- An epoch gains next to nothing, and follows another epoch or a refinement that failed.
- The cost is rounding alone.
- Online: `cost - lower_estimate <= excess_tolerance * lower_estimate`, where an earlier refinement
  has set `lower_estimate = its cost - safety factor * its predicted gain`.

All of these speak of the *basin*, the nearest local minimum. Only a certificate shows it is global.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import Generic, TypeVar

from rcd_ros.graph.network import Network
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import SPAN, Sliced, spans
from rcd_ros.solver.descent.iterate import Iterate
from rcd_ros.solver.descent.lbfgs import Lbfgs
from rcd_ros.solver.descent.preconditioner import Diagonal, Preconditioner, Solver
from rcd_ros.solver.descent.safety_factor import SafetyFactor
from rcd_ros.solver.descent.sweep import SweepScratch, sweep, sweep_outwards

AnyNetwork = TypeVar("AnyNetwork", bound=Network)

# Stopping. A smaller share buys a more accurate answer with more steps.
TOLERANCE = 1e-10  # On the predicted gain, as a share of the cost.
ROUNDING_COST = 1e-29  # Times the total weight: the cost of residuals that are rounding alone.
# Sweeps and the diagonal hardly see a slow mode of the graph, so they must be this much stricter.
SLOW_MODE_MARGIN = 1e-3
# A step within the tolerance is still taken, as the last. One this much smaller is not even tried.
SKIPPED_STEP_MARGIN = 1e-3
MOST_STEPS = 20_000  # A descent that needs more has failed.

# Sweeping or refining.
DENSE_DEGREE = 12.0  # From this mean degree on, sweeps may spare us the building of a factor.
PAYING_RATIO = 0.4  # Sweeps go on while each gains less than this share of the one before.
# Sweeps that converge this fast show a graph so well mixed that refinement with the diagonal does
# as much. It reads the edges in order, and so takes a quarter of the time.
MIXING_RATIO = 0.05

# Local sweeps. One that reaches further takes longer, and leaves less to refinement.
SWEEP_WORK_PER_SEED = 100  # Half-edges that it reads for each node that it starts at.
LEAST_SWEEP_GAIN = 5e-7  # Share of the cost below which a step does not queue the neighbours.

# Refinement. Each try of the line search costs a pass over the edges.
SUFFICIENT_GAIN = 1e-4  # Armijo's rule: a step must gain this share of `length * predicted`.
BACKTRACKING = 0.3  # A step that fails is shortened to this share,
SHORTEST_STEP = 1e-3  # and given up at this length.
LBFGS_DEPTH = 5  # Each remembered step adds four passes over the nodes to a refinement.
# Plain steps are cheaper than those of L-BFGS, and enough while each prediction is at most this
# share of the one before.
PLAIN_STEP_RATIO = 0.01


class DescentPhase(Enum):
    """What `Descent.step` does next. `Descent.reopen` leads from any phase back to UNDECIDED."""

    UNDECIDED = auto()  # Choose SWEEP on a dense graph that has no factor yet, else REFINE.
    SWEEP = auto()  # Epochs while PAYING_RATIO and MIXING_RATIO allow. Then REFINE, or CONVERGED.
    REFINE = auto()  # Refinements, until CONVERGED or CONFIRM_BY_SWEEP.
    # A plain refinement has failed: rounding hides its gain, or its model is poor. If an epoch
    # gains nothing either, CONVERGED. Else SWEEP or REFINE.
    CONFIRM_BY_SWEEP = auto()
    CONVERGED = auto()


class Descent(Generic[AnyNetwork]):
    """Lowers the cost of the (n, 4) `rotations` on `graph`, in any gauge.

    Its long methods are generators, and the rotations are valid between their slices. There a
    `growing` graph may gain nodes and edges, and single nodes may be rotated (see `Iterate`).
    Call `reopen` after such a change if it leaves something to gain. A step that is under way
    then keeps what it gains, but draws no conclusion: it saw the problem before the change.

    Other modules read the attributes, and change them only through the methods.
    """

    def __init__(
        self,
        graph: AnyNetwork,
        rotations: Array,
        tolerance: float = TOLERANCE,
        preconditioner: Preconditioner | None = None,
        growing: bool = False,
    ) -> None:
        self.graph = graph
        self.tolerance = tolerance
        self.excess_tolerance = 0.0  # Zero switches off the test against the lower estimate.
        self.iterate = Iterate(graph, rotations, growing)
        self.preconditioner = preconditioner or Preconditioner(graph, growing)
        self.preconditioner.stop_tracking_gradient()  # A shared one may track another descent's.

        # The work done so far, and how far each kind has lowered the cost.
        self.epochs = 0
        self.refinements = 0  # Each try of a line search counts as one.
        self.epoch_gain = self.refinement_gain = 0.0

        self._phase = DescentPhase.UNDECIDED
        self._version = 0  # Counts the changes from outside, so that a step can notice one.
        self._last_epoch_gain: float | None = None  # Since `reopen`, as is the next.
        self._last_predicted: float | None = None
        # Of the lowest cost in the basin. It is no proven bound. As a new edge can only raise
        # that cost, the estimate stays good while the graph grows.
        self._lower_estimate = 0.0
        self._safety = SafetyFactor()
        self._lbfgs = Lbfgs(LBFGS_DEPTH)
        self._lbfgs_problem = (self._version, graph.nodes)  # What its history is valid for.

    @property
    def rotations(self) -> Array:
        return self.iterate.point.rotations

    @property
    def cost(self) -> float:
        return self.iterate.cost

    @property
    def converged(self) -> bool:
        return self._phase is DescentPhase.CONVERGED

    @property
    def stalled(self) -> bool:
        """Whether a plain refinement has just failed to lower the cost."""
        return self._phase is DescentPhase.CONFIRM_BY_SWEEP

    # What others tell the descent.

    def reopen(self) -> None:
        """There may be something to gain again."""
        self._phase = DescentPhase.UNDECIDED
        self._last_epoch_gain = self._last_predicted = None
        self._version += 1

    def conclude(self, converged: bool) -> None:
        """Take the verdict of another schedule or solver on the present rotations."""
        if converged:
            self._phase = DescentPhase.CONVERGED
        elif self.converged:
            self.reopen()

    def set_excess_tolerance(self, share: float) -> None:
        """From now on, count as converged within this share of the lowest cost in the basin."""
        self.excess_tolerance = share

    def add_work(self, epochs: int, refinements: int) -> None:
        """Count steps that another solver took on our behalf."""
        self.epochs += epochs
        self.refinements += refinements

    def forget_lower_estimate(self) -> None:
        """The lowest cost may have fallen, as it does when an edge is withdrawn."""
        self._lower_estimate = 0.0

    def invalidate(self) -> None:
        """Have the cost and gradient worked out afresh when they are next needed."""
        self.iterate.invalidate()
        self.forget_lower_estimate()
        self.preconditioner.stop_tracking_gradient()
        self._version += 1

    def replace_rotations(self, rotations: Array) -> None:
        """Take these rotations whatever they cost. The phase stays as it is."""
        self.iterate.replace_rotations(rotations)
        self.invalidate()

    def adopt_if_better(self, rotations: Array, edges: int) -> Sliced[bool]:
        """Go on from other `rotations`, if they cost less. They were made for the first `edges`."""
        yield from self.iterate.copy_to_trial(rotations)
        yield from self._merge_local_changes()
        gain = yield from self.iterate.accept_trial_if_better(len(rotations), edges)
        if gain is None:
            return False
        self.forget_lower_estimate()
        self.reopen()
        return True

    # The schedule `auto`.

    def run(self, most_steps: int = MOST_STEPS) -> Sliced[None]:
        """Step until converged, or until `epochs + refinements` has grown by `most_steps`."""
        limit = self.epochs + self.refinements + most_steps
        while not self.converged and self.epochs + self.refinements < limit:
            yield from self.step()
        self._lbfgs.clear()

    def step(self) -> Sliced[None]:
        """One epoch or one refinement, as the phase says."""
        if not self.iterate.evaluated:
            yield from self.iterate.evaluate()
        cost = self.iterate.cost
        if cost < self._lower_estimate:  # The estimate was for another basin.
            self.forget_lower_estimate()
        if self._is_near_enough(cost):
            self._phase = DescentPhase.CONVERGED
            return
        if self._phase is DescentPhase.UNDECIDED:
            self._phase = self._first_phase()
        if self._phase in (DescentPhase.SWEEP, DescentPhase.CONFIRM_BY_SWEEP):
            yield from self._sweep_and_judge()
        else:
            yield from self.refine()

    def _is_near_enough(self, cost: float) -> bool:
        """Whether the cost itself, against the stored lower estimate, shows that we are done."""
        rounding = ROUNDING_COST * self.graph.total_weight
        if self.excess_tolerance == 0.0:
            return cost <= rounding
        excess = cost - self._lower_estimate
        return excess <= self.excess_tolerance * self._lower_estimate + rounding

    def _first_phase(self) -> DescentPhase:
        dense = 2 * self.graph.edges >= DENSE_DEGREE * self.graph.nodes
        if dense and self.preconditioner.factor is None:
            return DescentPhase.SWEEP
        return DescentPhase.REFINE

    def _negligible_gain(self, margin: float) -> float:
        return margin * self.tolerance * self.iterate.cost + ROUNDING_COST * self.graph.total_weight

    # Sweeps.

    def sweep_from(self, scratch: SweepScratch, seed_count: int) -> None:
        """A local epoch: over the first `seed_count` nodes in the queue, and outwards from them."""
        graph = self.graph
        work = min(SWEEP_WORK_PER_SEED * seed_count, len(scratch.queue))
        least_gain = LEAST_SWEEP_GAIN * self._lower_estimate + ROUNDING_COST * graph.total_weight
        self.epoch_gain += sweep_outwards(
            graph.links, self.iterate.point, graph.nodes, scratch, seed_count, work, least_gain
        )
        self.epochs += 1

    def epoch(self) -> Sliced[float]:
        """One epoch of Algorithm 2 (RCD). Returns the gain, or zero if `Iterate` refuses it.

        It sweeps the trial rotations, so the current ones keep their cost and gradient meanwhile.
        """
        graph, iterate = self.graph, self.iterate
        if not iterate.evaluated:
            yield from iterate.evaluate()
        yield from self._merge_local_changes()
        nodes, edges = graph.nodes, graph.edges
        yield from iterate.copy_to_trial(self.rotations)
        nodes_per_slice = 1 + SPAN * nodes // (4 * (nodes + edges) + 1)  # Fewer, the denser.
        summed_gain = 0.0  # Over the steps. It is more accurate than a difference of two costs.
        for first, last in spans(nodes, nodes_per_slice):
            trial = iterate.trial.rotations
            if graph.nodes > nodes:  # The sweep reads the neighbours that have come since.
                trial[nodes : graph.nodes] = self.rotations[nodes : graph.nodes]
            summed_gain += sweep(graph.links, first, last, trial, graph.prior_information)
            yield
        self.epochs += 1
        gain = yield from iterate.accept_trial_if_better(nodes, edges)
        if gain is None:
            return 0.0
        self.epoch_gain += gain
        self._lbfgs.clear()
        return summed_gain

    def _sweep_and_judge(self) -> Sliced[None]:
        version = self._version
        nodes, edges = self.graph.nodes, self.graph.edges
        gain = yield from self.epoch()
        outgrown = self.iterate.has_outgrown(nodes, edges)  # Then its gain says nothing.
        if version == self._version and not outgrown:
            self._judge_epoch(gain)

    def _judge_epoch(self, gain: float) -> None:
        """Choose the next phase, by how this epoch's gain compares with the last epoch's.

        A confirming epoch needs no margin for slow modes, as a refinement has just tried those.
        """
        confirming = self._phase is DescentPhase.CONFIRM_BY_SWEEP
        previous = self._last_epoch_gain
        self._last_epoch_gain = gain

        paying = previous is None or gain < PAYING_RATIO * previous
        well_mixed = previous is not None and not confirming and gain < MIXING_RATIO * previous
        negligible = gain <= self._negligible_gain(1.0 if confirming else SLOW_MODE_MARGIN)
        if well_mixed:
            self.preconditioner.try_diagonal_first()
        # One idle epoch alone says nothing of the slow modes.
        if negligible and (confirming or previous is not None):
            self._phase = DescentPhase.CONVERGED
        elif paying and not well_mixed and not negligible:
            self._phase = DescentPhase.SWEEP
        else:
            self._phase = DescentPhase.REFINE

    def _merge_local_changes(self) -> Sliced[None]:
        """Bring the gradient up to date before all nodes move, which the factor cannot follow."""
        self.preconditioner.stop_tracking_gradient()
        while not self.iterate.merge_changes():
            yield

    # Refinement.

    def refine(self) -> Sliced[None]:
        """One quasi-Newton step on all rotations: predict its gain, search along it, judge it."""
        solver = yield from self._prepare_solver()
        nodes, edges = solver.nodes, solver.edges
        version = self._version
        exact_laplacian = not isinstance(solver, Diagonal)
        margin = 1.0 if exact_laplacian else SLOW_MODE_MARGIN

        # Predict. Most online updates end here, without a pass over the whole graph.
        cost = self.iterate.cost
        predicted = yield from self._predict_gain(solver)
        lower_estimate = cost - self._safety.factor * predicted / margin
        close_enough = self._is_within_excess(cost, lower_estimate)
        if close_enough or predicted <= self._negligible_gain(SKIPPED_STEP_MARGIN * margin):
            # It holds even if edges have come meanwhile. A removal would have ended this pass.
            self._lower_estimate = max(lower_estimate, self._lower_estimate)
            if version == self._version:
                self._phase = DescentPhase.CONVERGED
            return

        # Search.
        plain = not self._lbfgs.has_history
        if plain:  # With L-BFGS the prediction has left the direction. Here it took half a solve.
            yield from solver.backward(self.iterate.direction, -1.0)
        # A step this small is taken once, for its last digits, and then the descent ends.
        is_last = predicted <= self._negligible_gain(margin)
        gain, length = yield from self._line_search(nodes, edges, predicted, is_last, version)
        self.refinement_gain += gain
        if version != self._version or self.iterate.has_outgrown(nodes, edges):
            return

        # Judge.
        if exact_laplacian and plain and not is_last:  # Only such a step tests the prediction.
            self._safety.observe(predicted, gain if length == 1.0 else 0.0)
            lower_estimate = cost - self._safety.factor * predicted  # With the factor just learnt.
        if is_last or self._is_within_excess(cost - gain, lower_estimate):
            self._lower_estimate = max(lower_estimate, self._lower_estimate)
            self._phase = DescentPhase.CONVERGED
        elif gain > 0.0:
            yield from self._learn_from_step(nodes, length, predicted)
        elif plain:
            self._phase = DescentPhase.CONFIRM_BY_SWEEP
        else:
            self._lbfgs.clear()  # Try again with a plain step.

    def stationary(self, margin: float = 1.0) -> Sliced[bool]:
        """Whether the predicted gain is within `margin` times the tolerance. Moves nothing."""
        solver = yield from self._prepare_solver()
        version = self._version
        predicted = yield from self._predict_gain(solver)
        return predicted <= self._negligible_gain(margin) and version == self._version

    def _prepare_solver(self) -> Sliced[Solver]:
        """Bring the preconditioner and the gradient up to date, at one and the same moment."""
        iterate, preconditioner = self.iterate, self.preconditioner
        if not iterate.evaluated:
            yield from iterate.evaluate()
        while True:  # Any slice may be followed by new edges, which put both behind again.
            while not preconditioner.prepare():
                yield
            changed = iterate.changed_nodes
            if len(changed) == 0:
                break
            if preconditioner.factor is not None:
                preconditioner.factor.update_forward_solve(changed, iterate.point.gradient)
            if iterate.merge_changes():
                break
            yield
        problem = (self._version, self.graph.nodes)
        if problem != self._lbfgs_problem:
            self._lbfgs_problem = problem
            self._lbfgs.clear()
        return preconditioner.solver()

    def _predict_gain(self, solver: Solver) -> Sliced[float]:
        """`2 g^T H^-1 g`, the gain of a full step if the cost were quadratic.

        The 2 is there because `g` and `H` are a quarter of the true ones (see cost.py).
        With an L-BFGS history, this also writes the step to `iterate.direction`.
        """
        gradient = self.iterate.gradient
        if not self._lbfgs.has_history:
            if not solver.tracks_gradient:  # Else its forward solve has followed each change.
                yield from solver.forward(gradient)
            return 2.0 * solver.energy

        def solve(vector: Array) -> Sliced[None]:
            yield from solver.forward(vector)
            self.preconditioner.stop_tracking_gradient()  # This vector is not the gradient.
            yield from solver.backward(vector)

        direction = self.iterate.direction
        slope = yield from self._lbfgs.direction(3 * solver.nodes, gradient, solve, direction)
        return -2.0 * slope

    def _line_search(
        self, nodes: int, edges: int, predicted: float, is_last: bool, version: int
    ) -> Sliced[tuple[float, float]]:
        """Backtrack from the full step until one is accepted. Each try counts as a refinement.

        Returns the gain, which is zero if none was accepted, and the last length tried.
        """
        length = 1.0
        while True:
            yield from self.iterate.step_to_trial(nodes, length)
            self.refinements += 1
            least_gain = SUFFICIENT_GAIN * length * predicted
            gain = yield from self.iterate.accept_trial_if_better(nodes, edges, least_gain, length)
            if gain is not None:
                return gain, length
            if is_last or version != self._version or length <= SHORTEST_STEP:
                return 0.0, length
            length *= BACKTRACKING

    def _learn_from_step(self, nodes: int, length: float, predicted: float) -> Sliced[None]:
        """Give L-BFGS the step just taken, unless plain steps converge quickly enough."""
        previous = self._last_predicted
        self._last_predicted = predicted
        slow = previous is not None and predicted > PLAIN_STEP_RATIO * previous
        if slow or self._lbfgs.has_history:
            iterate = self.iterate
            yield from self._lbfgs.remember(
                3 * nodes, length, iterate.direction, iterate.previous_gradient, iterate.gradient
            )

    def _is_within_excess(self, cost: float, lower_estimate: float) -> bool:
        """Whether a `lower_estimate` from the present prediction shows that we are done."""
        return 0.0 <= cost - lower_estimate <= self.excess_tolerance * lower_estimate
