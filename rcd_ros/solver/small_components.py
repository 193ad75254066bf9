"""Solves and proves many small components at once, as Python's time for each would outweigh it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.dual import Dual, allowed_gap, rounded_down
from rcd_ros.solver.descent.schedule import ROUNDING_FLOOR, TOLERANCE, Descent
from rcd_ros.solver.placement import regauge
from rcd_ros.solver.split import component_sums

MOST_TERMS = 300  # Edges and priors in a small component.
MOST_STEPS = 50  # A component that needs more is better off by itself.
JOINT_TOLERANCE = 1e-4 * TOLERANCE  # The gain that is left in the sum may all be one component's.


class Together(NamedTuple):
    descent: Descent
    solved: Array  # For each node, whether its component has converged and is certified.
    lower_bound: float  # For those components.


def solve_together(graph: Graph, rotations: Array) -> Sliced[Together]:
    """One descent and one factor for all of `graph`, which then judge each component by itself."""
    descent = Descent(graph, rotations, JOINT_TOLERANCE)
    yield from descent.run(MOST_STEPS)
    descent.rotations = regauge(graph, descent.rotations)
    pattern = yield from descent.preconditioner.pattern()
    if pattern is None:
        return Together(descent, np.zeros(graph.nodes, bool), 0.0)
    dual = Dual(graph, pattern, descent.rotations)
    gaps = yield from dual.pinned_gaps(persist=True)

    def sums(values: Array) -> Array:
        return np.bincount(dual.graph.anchor, values)[graph.anchor]

    cost, gap, weight = sums(dual.costs), sums(gaps), component_sums(graph, weighted=True)
    terms = component_sums(graph)
    bound = np.fmax(rounded_down(cost, 2.0 * weight, terms) - gap, 0.0)
    converged = np.fmin(gap, cost) <= 2.0 * TOLERANCE * cost + ROUNDING_FLOOR * weight
    solved = converged & (cost - bound <= allowed_gap(cost, weight))
    first = graph.anchor == np.arange(graph.nodes)
    return Together(descent, solved, float(bound[solved & first].sum()))
