"""Solves and proves many small components at once.

One at a time, Python's overhead for each outweighs its arithmetic, and a graph of many small
components takes 58 times as long. Any that this does not settle is solved by itself afterwards.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.dual import Dual, allowed_gap, rounded_down
from rcd_ros.solver.descent.schedule import ROUNDING_COST, TOLERANCE, Descent
from rcd_ros.solver.placement import regauge
from rcd_ros.solver.split import component_sums

MOST_TERMS = 300  # Edges and priors in a small component. A larger one outweighs its overhead.
MOST_STEPS = 50  # A component that needs more is better off by itself.
JOINT_TOLERANCE = 1e-4 * TOLERANCE  # The gain that is left in the sum may all be one component's.


class JointResult(NamedTuple):
    descent: Descent
    solved: Array  # For each node, whether its component has converged and is certified.
    lower_bound: float  # For those components.


def solve_together(graph: Graph, rotations: Array) -> Sliced[JointResult]:
    """One descent and one factor for all of `graph`, which then judge each component by itself."""
    descent = Descent(graph, rotations, JOINT_TOLERANCE)
    yield from descent.run(MOST_STEPS)
    descent.replace_rotations(regauge(graph, descent.rotations))
    pattern = yield from descent.preconditioner.pattern()
    if pattern is None:
        return JointResult(descent, np.zeros(graph.nodes, bool), 0.0)
    dual = Dual(graph, pattern, descent.rotations)
    gaps = yield from dual.pinned_gaps(persist=True)

    def sums(values: Array) -> Array:
        """For each node, the sum of the dual's `values` over its component."""
        return np.bincount(dual.graph.anchor, values)[graph.anchor]

    # Each of these is (n,), and the same for all nodes of a component.
    cost = sums(dual.costs)
    duality_gap = sums(gaps)
    weight = component_sums(graph, weighted=True)
    terms = component_sums(graph)
    bound = np.fmax(rounded_down(cost, 2.0 * weight, terms) - duality_gap, 0.0)
    converged = np.fmin(duality_gap, cost) <= 2.0 * TOLERANCE * cost + ROUNDING_COST * weight
    solved = converged & (cost - bound <= allowed_gap(cost, weight))
    is_anchor = graph.anchor == np.arange(graph.nodes)
    return JointResult(descent, solved, float(bound[solved & is_anchor].sum()))
