"""Which stand-in for the Hessian refinement uses: the Laplacian's factor, or its diagonal.

The factor converges in a few steps, but must be built. The diagonal is free, and may need many
steps. So a cheap factor is built at once, and a dear one when the diagonal has cost as much, or
soon will. As the graph grows the factor takes rank-one updates, until a new one would be cheaper.

Choices rest on counts of work, in multiply-adds, so that results do not depend on the clock.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.network import Links, Network
from rcd_ros.graph.priors import TILT, YAW
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import Sliced, advance, spans
from rcd_ros.sparse.grounded import GroundedFactor
from rcd_ros.sparse.laplacian import LaplacianFactor
from rcd_ros.sparse.pattern import Pattern, analyse

# Estimates of work. An error in them costs time, and never accuracy.
STEP_WORK_PER_EDGE = 20  # These two make one refinement with the diagonal.
STEP_WORK_PER_NODE = 60
ORDERING_WORK_PER_EDGE = 200
SOLVE_WORK_PER_ENTRY = 4.0  # Of the factor, for one solve.
FIRST_UPDATE_SHARE = 0.1  # Of the factor's entries, that a first rank-one update touches.
FILL_SHARE = 0.4  # Of the work of rank-one updates, that a fresh ordering would spare.
DESCENT_DECADES = 10  # By about so many powers of ten a descent lowers the gradient's energy.

TRIAL_STEPS = 12  # With the diagonal. More would show its rate better, and delay a needed factor.
CHEAP_FACTOR_STEPS = 100  # A factor that costs fewer steps than this is built without a trial.
REESTIMATE_GROWTH = 1.5  # After such growth, the factor's price is worth another analysis.


@kernel
def _add_weights(links: Links, first: int, last: int, degrees: Array) -> None:
    """Add the weights of the edges `first` to `last - 1` to the (n,) `degrees` of both ends."""
    for half in range(2 * first, 2 * last):
        degrees[links.ends[half]] += links.weights[half >> 1]


@kernel
def _divide(
    vector: Array, degrees: Array, prior_information: Array, out: Array, first: int, last: int
) -> float:
    """`out = D^-1 b` at the nodes `first` to `last - 1`, for the (3 n,) `vector` b.

    D is the weighted degree plus the priors' weight about each world axis. Returns `b^T D^-1 b`.
    """
    energy = 0.0
    for node in range(first, last):
        for axis in range(3):
            at = 3 * node + axis
            weight = degrees[node]
            if len(prior_information):
                weight += prior_information[node, YAW if axis == 2 else TILT]
            out[at] = vector[at] / weight if weight > 0.0 else 0.0
            energy += out[at] * vector[at]
    return energy


class Diagonal:
    """Solves as a `LaplacianFactor` does, with the Laplacian's diagonal alone."""

    tracks_gradient = False

    def __init__(self, graph: Network) -> None:
        self.graph = graph
        self.nodes, self.edges = graph.nodes, graph.edges
        self.energy = 0.0  # `b^T D^-1 b`, for the latest right-hand side.
        self._degrees = np.empty(0)  # Summed by the first solve.
        self._solution = np.empty(3 * self.nodes)
        self._energies: list[float] = []

    def forward(self, vector: Array) -> Sliced[None]:
        """Begin a solve for the (3 n,) `vector`, which gives its `energy`."""
        if not len(self._degrees):
            degrees = np.zeros(self.nodes)
            for first, last in spans(self.edges):
                _add_weights(self.graph.links, first, last, degrees)
                yield
            self._degrees = degrees
        self.energy = 0.0
        for first, last in spans(self.nodes):
            self.energy += _divide(
                vector, self._degrees, self.graph.prior_information, self._solution, first, last
            )
            yield
        self._energies.append(self.energy)

    def steps_needed(self) -> float:
        """For a whole descent, at the rate of the later half of these solves. 0 before a trial."""
        steps = len(self._energies) // 2
        if 2 * steps < TRIAL_STEPS or not self._energies[-1] > 0.0:
            return 0.0
        fall = self._energies[-1 - steps] / self._energies[-1]
        return steps * DESCENT_DECADES / math.log10(fall) if fall > 1.0 else math.inf

    def backward(self, out: Array, sign: float = 1.0) -> Sliced[None]:
        """End the solve: write `sign` times the solution to `out`."""
        for first, last in spans(3 * self.nodes):
            np.multiply(sign, self._solution[first:last], out=out[first:last])
            yield


Solver = LaplacianFactor | Diagonal


class Preconditioner:
    """Follows a graph that may gain edges. Tell it when the graph loses one."""

    def __init__(self, graph: Network, growing: bool = False) -> None:
        self.graph = graph
        self.growing = growing
        self._estimated_edges = 0  # The graph's size when `_factor_work` was last estimated.
        self._diagonal_work = 0.0  # Spent on steps with the diagonal.
        self._fill_work = 0.0  # Spent on fill that a fresh ordering would not have.
        self.reset()

    def reset(self) -> None:
        """Drop the factor, and all that was known about its price."""
        self.factor: LaplacianFactor | None = None
        self._diagonal: Diagonal | None = None
        self._building: Sliced[None] | None = None
        self._pattern: Pattern | None = None
        self._analysed_edges: int | None = None  # The graph's size for `_pattern`.
        # The work that the diagonal may take before a factor is built. It is zero until the
        # factor's price is known, then that price, and infinite for a graph too large to factor.
        # `try_diagonal_first` raises it.
        self._factor_work = 0.0
        self._new_priors: list[int] = []  # Their nodes. The factor empties this list.

    def stop_tracking_gradient(self) -> None:
        """The factor's forward solve is not for the gradient, and must be done anew."""
        if self.factor is not None:
            self.factor.tracks_gradient = False

    def note_prior(self, node: int) -> None:
        """The priors at this node have gained weight. Call `reset` for the graph's first."""
        if self.factor is not None or self._building is not None:
            self._new_priors.append(node)

    def note_removal(self, row: int) -> None:
        """The edge in this row is about to go, and the graph's last edge to take its row.

        The factor stays right if the last edge is not in it yet, and has the same ends and weight
        as the edge that goes. That is the case after `replace_edge`.
        """
        graph = self.graph
        last = graph.edges - 1
        same_ends = set(graph.pairs[row]) == set(graph.pairs[last])
        is_replacement = same_ends and graph.weights[row] == graph.weights[last]
        if self.factor is None or self.factor.edges > last or not is_replacement:
            self.reset()

    def try_diagonal_first(self) -> None:
        """Give the diagonal a trial, before any work goes into a factor."""
        self._estimated_edges = self.graph.edges
        work_after_trial = self._diagonal_work + TRIAL_STEPS * self._step_work()
        self._factor_work = max(self._factor_work, work_after_trial)

    def pattern(self) -> Sliced[Pattern | None]:
        """The symbolic analysis of the graph as it is now. None if its factor is too large."""
        edges = self.graph.edges
        if self._analysed_edges != edges:
            self._pattern = yield from analyse(self.graph)
            self._analysed_edges = edges
        return self._pattern

    def prepare(self) -> bool:
        """Do one slice of whatever `solver` still needs. True if it covers the whole graph now."""
        if self.factor is not None:
            return self._update_factor(self.factor)
        if self._building is None:
            outgrown = self.graph.edges >= REESTIMATE_GROWTH * self._estimated_edges
            if self._diagonal_pays() and not outgrown:
                return True
            self._building = self._build()
        if not advance(self._building):
            self._building = None
        return False

    def _update_factor(self, factor: LaplacianFactor) -> bool:
        """One slice of rank-one updates, or else drop the factor. True if it is up to date."""
        graph = self.graph
        behind = factor.edges < graph.edges or factor.nodes < graph.nodes or self._new_priors
        if not behind:
            return True
        if self._worth_keeping(factor) and factor.apply_rank_one_updates():
            return factor.edges == graph.edges and not self._new_priors
        self.reset()
        return False

    def solver(self) -> Solver:
        """For one solve, right after `prepare`. It books the work of that solve."""
        graph, factor, diagonal = self.graph, self.factor, self._diagonal
        if factor is not None:
            pattern = factor.pattern
            if factor.edges > pattern.edges and not factor.tracks_gradient:
                fresh_entries = len(pattern.rows) * factor.edges / max(pattern.edges, 1)
                self._fill_work += SOLVE_WORK_PER_ENTRY * max(factor.entries - fresh_entries, 0.0)
            return factor
        if diagonal is None or (diagonal.nodes, diagonal.edges) != (graph.nodes, graph.edges):
            diagonal = self._diagonal = Diagonal(graph)
        self._diagonal_work += self._step_work()
        return diagonal

    def _step_work(self) -> float:
        return STEP_WORK_PER_EDGE * self.graph.edges + STEP_WORK_PER_NODE * self.graph.nodes

    def _diagonal_pays(self) -> bool:
        """Until it has cost as much as the factor would, or converges so slowly that it will."""
        if self._factor_work == math.inf:
            return True
        steps = 0.0 if self._diagonal is None else self._diagonal.steps_needed()
        return max(self._diagonal_work, steps * self._step_work()) < self._factor_work

    def _worth_keeping(self, factor: LaplacianFactor) -> bool:
        """Until the extra fill, and the updates that wait, cost as much as a new factor."""
        graph, pattern = self.graph, factor.pattern
        spent = factor.update_work
        # An edge to a new node costs next to nothing, so only closures and priors count.
        waiting = graph.edges - factor.edges - (graph.nodes - factor.nodes) + len(self._new_priors)
        updates = factor.edges - pattern.edges
        ahead = waiting * (spent + FIRST_UPDATE_SHARE * factor.entries) / (updates + 1)
        wasted = self._fill_work + FILL_SHARE * spent
        return wasted + ahead < pattern.work + ORDERING_WORK_PER_EDGE * graph.edges

    def _build(self) -> Sliced[None]:
        """Find the factor's price, and compute the factor if it is worth that."""
        edges = self.graph.edges
        pattern = yield from self.pattern()
        self._estimated_edges = edges
        if pattern is None:
            self._factor_work = math.inf
            return
        self._factor_work = pattern.work
        cheap = pattern.work <= CHEAP_FACTOR_STEPS * self._step_work()
        if not cheap and self._diagonal_pays():
            return  # A dear factor means a well-connected graph, where the diagonal often does.
        self._factor_work = self._fill_work = 0.0
        factor: LaplacianFactor
        if len(self.graph.prior_information):
            factor = GroundedFactor(self.graph, pattern, self.growing, self._new_priors)
        else:
            factor = LaplacianFactor(self.graph, pattern, self.growing)
        yield from factor.compute()
        self.factor = factor
        self._diagonal = None
