"""Which stand-in for the Hessian refinement uses: the Laplacian's factor, or its diagonal.

Choices rest on counts of work, in multiply-adds, so that results do not depend on the clock.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.network import Links, Network
from rcd_ros.graph.priors import TILT, YAW
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import Sliced, spans
from rcd_ros.sparse.grounded import GroundedFactor
from rcd_ros.sparse.laplacian import LaplacianFactor
from rcd_ros.sparse.pattern import Pattern, analyse

STEP_WORK_PER_EDGE, STEP_WORK_PER_NODE = 20, 60  # One step of refinement with the diagonal.
DESCENT_DECADES = 10  # By about so many powers of ten a descent lowers the gradient's energy.
ORDERING_WORK_PER_EDGE = 200
FILL_SHARE = 0.4  # Of the work of rank-one updates, that a fresh ordering would spare.
TRIAL_STEPS = 12
CHEAP_FACTOR_STEPS = 100  # A factor that costs fewer steps than this is built without ado.


@kernel
def _add_weights(links: Links, first: int, last: int, degrees: Array) -> None:
    for half in range(2 * first, 2 * last):
        degrees[links.ends[half]] += links.weights[half >> 1]


@kernel
def _divide(
    vector: Array, degrees: Array, prior_information: Array, out: Array, first: int, last: int
) -> float:
    energy = 0.0
    for node in range(first, last):
        for axis in range(3):
            at, weight = 3 * node + axis, degrees[node]
            weight += (
                prior_information[node, YAW if axis == 2 else TILT]
                if len(prior_information)
                else 0.0
            )
            out[at] = vector[at] / weight if weight > 0.0 else 0.0
            energy += out[at] * vector[at]
    return energy


class Diagonal:
    """Solves as a `LaplacianFactor` does, with the Laplacian's diagonal alone."""

    tracks_gradient = False

    def __init__(self, graph: Network) -> None:
        self.graph, self.nodes, self.edges, self.energy = graph, graph.nodes, graph.edges, 0.0
        self._degrees, self._solution = np.empty(0), np.empty(3 * self.nodes)
        self._energies: list[float] = []

    def forward(self, vector: Array) -> Sliced[None]:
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
        for first, last in spans(3 * self.nodes):
            np.multiply(sign, self._solution[first:last], out=out[first:last])
            yield


Solver = LaplacianFactor | Diagonal


class Preconditioner:
    """Follows a graph that may gain edges. Tell it when the graph loses one."""

    def __init__(self, graph: Network, growing: bool = False) -> None:
        self.graph, self.growing = graph, growing
        self._factor_work = 0.0  # Of a factor that was put off,
        self._estimated_edges = 0  # when the graph had this many edges.
        self._diagonal_work = 0.0  # Spent on steps with the diagonal.
        self._fill_work = 0.0  # Spent on fill that a fresh ordering would not have.
        self.reset()

    def reset(self) -> None:
        self.factor: LaplacianFactor | None = None
        self._diagonal: Diagonal | None = None
        self._building: Sliced[None] | None = None
        self._pattern: Pattern | None = None
        self._analysed_edges, self._factor_work = -1, 0.0
        self._new_priors: list[int] = []

    def note_prior(self, node: int) -> None:
        """The priors at this node have gained weight. Call `reset` for the graph's first."""
        if self.factor is not None or self._building is not None:
            self._new_priors.append(node)

    def note_removal(self, row: int) -> None:
        """The graph's last edge is about to take this one's row. It may be its very replacement."""
        graph, factor, last = self.graph, self.factor, self.graph.edges - 1
        twins = graph.weights[row] == graph.weights[last] and {*graph.pairs[row]} == {
            *graph.pairs[last]
        }
        if factor is None or factor.edges > last or not twins:
            self.reset()

    def put_off(self) -> None:
        """Give the diagonal a trial, before any work goes into a factor."""
        self._estimated_edges = self.graph.edges
        trial = self._diagonal_work + TRIAL_STEPS * self._step_work()
        self._factor_work = max(self._factor_work, trial)

    def pattern(self) -> Sliced[Pattern | None]:
        """The symbolic analysis of the graph as it is now."""
        edges = self.graph.edges
        if self._analysed_edges != edges:
            self._pattern = yield from analyse(self.graph)
            self._analysed_edges = edges
        return self._pattern

    def prepare(self) -> bool:
        """Do one slice of whatever `solver` still needs. True if it covers the whole graph now."""
        graph, factor = self.graph, self.factor
        if factor and (
            factor.edges < graph.edges or factor.nodes < graph.nodes or self._new_priors
        ):
            if self._worth_keeping(factor) and factor.apply_rank_one_updates():
                return factor.edges == graph.edges and not self._new_priors
            self.reset()
            return False
        if factor is not None:
            return True
        if self._building is None:
            outgrown = graph.edges >= 1.5 * self._estimated_edges
            if self._diagonal_pays() and not outgrown:
                return True
            self._building = self._build()
        if next(self._building, True):
            self._building = None
        return False

    def solver(self) -> Solver:
        """For one solve, right after `prepare`."""
        graph, factor, diagonal = self.graph, self.factor, self._diagonal
        if factor is not None:
            if factor.edges > factor.pattern.edges and not factor.tracks_gradient:
                expected = len(factor.pattern.rows) * factor.edges / max(factor.pattern.edges, 1)
                self._fill_work += 4.0 * max(factor.entries - expected, 0.0)
            return factor
        if diagonal is None or (diagonal.nodes, diagonal.edges) != (graph.nodes, graph.edges):
            diagonal = self._diagonal = Diagonal(graph)
        self._diagonal_work += self._step_work()
        return diagonal

    def _step_work(self) -> float:
        return STEP_WORK_PER_EDGE * self.graph.edges + STEP_WORK_PER_NODE * self.graph.nodes

    def _diagonal_pays(self) -> bool:
        """Until it has cost as much as the factor would, or converges so slowly that it will."""
        ahead = 0.0 if self._diagonal is None else self._diagonal.steps_needed() * self._step_work()
        return self._factor_work == math.inf or max(self._diagonal_work, ahead) < self._factor_work

    def _worth_keeping(self, factor: LaplacianFactor) -> bool:
        """Rebuild once the extra fill, or the edges that wait, cost as much as rebuilding."""
        graph, pattern, spent = self.graph, factor.pattern, factor.update_work
        closures = graph.edges - factor.edges - (graph.nodes - factor.nodes)
        closures += len(self._new_priors)
        ahead = closures * (spent + 0.1 * factor.entries) / (factor.edges - pattern.edges + 1)
        wasted = self._fill_work + FILL_SHARE * spent
        return wasted + ahead < pattern.work + ORDERING_WORK_PER_EDGE * graph.edges

    def _build(self) -> Sliced[None]:
        pattern = yield from self.pattern()
        self._estimated_edges = self._analysed_edges
        self._factor_work = math.inf if pattern is None else pattern.work
        cheap = self._factor_work <= CHEAP_FACTOR_STEPS * self._step_work()
        # A dear factor means a well-connected graph, where the diagonal often does.
        if pattern is not None and (cheap or not self._diagonal_pays()):
            self._factor_work = self._fill_work = 0.0
            arguments = self.graph, pattern, self.growing
            grounded = len(self.graph.prior_information) > 0
            factor = (
                GroundedFactor(*arguments, self._new_priors)
                if grounded
                else LaplacianFactor(*arguments)
            )
            yield from factor.compute()
            self.factor, self._diagonal = factor, None
