"""Which stand-in for the Hessian refinement uses: the Laplacian's factor, or its diagonal.

Choices rest on counts of work, in multiply-adds, so that results do not depend on the clock.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.arrays import Graph, Links
from rcd_ros.jit import Array, kernel
from rcd_ros.slices import Sliced
from rcd_ros.solver.sparse.laplacian import LaplacianFactor, factorise
from rcd_ros.solver.sparse.pattern import Pattern, analyse

STEP_WORK_PER_EDGE = 20  # One step of refinement with the diagonal.
ORDERING_WORK_PER_EDGE = 200
TRIAL_STEPS = 12
CHEAP_FACTOR_STEPS = 100  # A factor that costs fewer steps than this is built without ado.


@kernel
def _divide_by_degree(links: Links, edges: int, anchor: Array, total: Array, vector: Array) -> None:
    ends, weights, nodes = links.ends, links.weights, len(total)
    for half in range(2 * edges):
        total[ends[half]] += weights[half >> 1]
    for node in range(nodes):
        for axis in range(3):
            vector[3 * node + axis] *= 1.0 / total[node] if total[node] > 0.0 else 0.0
    for node in range(nodes - 1, -1, -1):  # An anchor comes before its component.
        for axis in range(3):
            vector[3 * node + axis] -= vector[3 * anchor[node] + axis]


class Preconditioner:
    """Follows a graph that may gain edges. Call `reset` when it loses or changes one."""

    def __init__(self, graph: Graph, growing: bool = False) -> None:
        self.graph, self.growing = graph, growing
        self.factor: LaplacianFactor | None = None
        self._building: Sliced[None] | None = None
        self._pattern: Pattern | None = None
        self._analysed_edges = -1
        self._price = 0.0  # Of a factor that was put off,
        self._priced_edges = 0  # when the graph had this many edges.
        self._rent = 0.0  # Spent on steps with the diagonal.
        self._waste = 0.0  # Spent on fill that a fresh ordering would not have.

    def reset(self) -> None:
        self.factor = self._building = self._pattern = None
        self._analysed_edges, self._price = -1, 0.0

    def put_off(self) -> None:
        """Give the diagonal a trial, before any work goes into a factor."""
        edges = self._priced_edges = self.graph.edges
        self._price = max(self._price, self._rent + TRIAL_STEPS * STEP_WORK_PER_EDGE * edges)

    def pattern(self) -> Sliced[Pattern | None]:
        """The symbolic analysis of the graph as it is now."""
        edges = self.graph.edges
        if self._analysed_edges != edges:
            self._pattern = yield from analyse(self.graph)
            self._analysed_edges = edges
        return self._pattern

    def prepare(self) -> bool:
        """Do one slice of whatever `apply` still needs. True if it may be called now."""
        graph, factor = self.graph, self.factor
        if factor is not None and (factor.edges < graph.edges or factor.nodes < graph.nodes):
            if self._worth_keeping(factor) and factor.absorb():
                return factor.edges == graph.edges
            self.reset()
            return False
        if factor is not None:
            return True
        if self._building is None:
            if self._rent < self._price and graph.edges < 1.5 * self._priced_edges:
                return True
            self._building = self._build()
        if next(self._building, True):
            self._building = None
        return False

    def apply(self, vector: Array) -> None:
        """Replace `vector` (3 n,) by about `L^-1 vector`, zero at the anchors."""
        graph, factor = self.graph, self.factor
        if factor is None:
            _divide_by_degree(graph.links, graph.edges, graph.anchor, np.zeros(graph.nodes), vector)
            self._rent += STEP_WORK_PER_EDGE * graph.edges
        else:
            factor.solve(vector)
            if factor.edges > factor.pattern.edges:
                expected = len(factor.pattern.rows) * factor.edges / max(factor.pattern.edges, 1)
                self._waste += 4.0 * max(factor.entries - expected, 0.0)

    def _worth_keeping(self, factor: LaplacianFactor) -> bool:
        """Rebuild once the extra fill, or the edges that wait, cost as much as rebuilding."""
        graph, absorbed = self.graph, factor.edges - factor.pattern.edges
        closures = graph.edges - factor.edges - (graph.nodes - factor.nodes)
        ahead = closures * (factor.update_work + 0.1 * factor.entries) / (absorbed + 1)
        return self._waste + ahead < factor.pattern.work + ORDERING_WORK_PER_EDGE * graph.edges

    def _build(self) -> Sliced[None]:
        pattern = yield from self.pattern()
        self._priced_edges = self._analysed_edges
        self._price = math.inf if pattern is None else pattern.work
        cheap = CHEAP_FACTOR_STEPS * STEP_WORK_PER_EDGE * self.graph.edges
        # A dear factor means a well-connected graph, where the diagonal often does. Use that
        # until it has cost as much as the factor would: at worst twice the best choice.
        if pattern is not None and self._price <= max(cheap, self._rent):
            self._price = self._waste = 0.0
            self.factor = yield from factorise(self.graph, pattern, self.growing)
