"""Rotation averaging with vertices that `FIX` holds at their given rotations.

One such vertex in a component without priors only chooses the gauge, as the component's first
node. In any other component the fixed vertices are *eliminated*. With `G` the rotation of the
fixed end, an edge to a free node costs exactly what an orientation prior on that node does:

    i fixed:   w |G_i R_ij - R_j|^2                             a prior P = G_i R_ij at j
    j fixed:   w |R_i R_ij - G_j|^2 = w |R_i - G_j R_ij^T|^2    a prior P = G_j R_ij^T at i

An edge between two fixed vertices, and a prior at one, cost a constant. What is left is an ordinary
graph with priors, so the usual descent solves it and the usual certificate proves it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rcd_ros.geometry.quaternions import inverses, products
from rcd_ros.graph.network import Graph
from rcd_ros.graph.priors import Priors
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.dual import rounded_down
from rcd_ros.solver.descent.cost import evaluate
from rcd_ros.solver.optimise import Outcome, optimise
from rcd_ros.solver.placement import regauge


def beyond_the_gauge(graph: Graph, fixed: Array) -> Array:
    """The (n,) mask of the `fixed` nodes that the choice of the gauge cannot hold."""
    if not fixed.any():
        return fixed
    is_anchor = graph.anchor == np.arange(graph.nodes)
    overconstrained = np.zeros(graph.nodes, bool)  # By anchor.
    overconstrained[graph.anchor[fixed & ~is_anchor]] = True
    if graph.priors is not None:
        overconstrained[graph.anchor[graph.priors.nodes]] = True
    return fixed & overconstrained[graph.anchor]


class Elimination:
    """Splits the cost of a graph in two, with the `eliminated` nodes at their given rotations.

    `free` is the graph that is left to solve. It has all the nodes, but no term at an eliminated
    one, which so stays where it is given.
    """

    def __init__(self, graph: Graph, eliminated: Array) -> None:
        self._graph = graph
        self._eliminated = eliminated
        self.free = self._free_part() if eliminated.any() else graph

    def optimise(
        self,
        start: Array | None = None,
        method: str = "auto",
        certify: bool = True,
        seed: int = 0,
        reinitialise: bool = True,
    ) -> Sliced[Outcome]:
        """As the function `optimise`. The cost and the bound are those of the whole graph."""
        if self.free is self._graph:
            return (yield from optimise(self._graph, start, method, certify, seed, reinitialise))
        if start is not None:  # Turn each free component to fit the fixed vertices around it.
            start = regauge(self.free, start.copy())
        outcome = yield from optimise(self.free, start, method, certify, seed, reinitialise)
        # Each free component has come out as `q` or `-q` by chance. Follow the input's signs.
        outcome.rotations[(outcome.rotations * self._graph.given).sum(axis=1) < 0.0] *= -1.0
        constant, least_constant = self._constant_cost()
        bound = None if outcome.lower_bound is None else outcome.lower_bound + least_constant
        return replace(outcome, cost=outcome.cost + constant, lower_bound=bound)

    def _free_part(self) -> Graph:
        graph = self._graph
        sources, targets = graph.pairs.astype(np.int64).T
        source_fixed, target_fixed = self._eliminated[sources], self._eliminated[targets]

        crossing = np.flatnonzero(source_fixed != target_fixed)
        forward = source_fixed[crossing]  # From the fixed end to the free one.
        fixed_ends = np.where(forward, sources[crossing], targets[crossing])
        measured = graph.measured[crossing]
        fixed_to_free = np.where(forward[:, None], measured, inverses(measured))
        priors = Priors(
            nodes=np.where(forward, targets[crossing], sources[crossing]),
            targets=products(graph.given[fixed_ends], fixed_to_free),
            weights=graph.weights[crossing],
            whole=np.ones(len(crossing), bool),
        )
        if graph.priors is not None:
            own = _where(graph.priors, ~self._eliminated[graph.priors.nodes])
            priors = Priors(*map(np.concatenate, zip(own, priors, strict=True)))
        return self._part(~source_fixed & ~target_fixed, priors)

    def _constant_cost(self) -> tuple[float, float]:
        """The cost of the terms among eliminated nodes, and the same less its rounding error."""
        graph = self._graph
        priors = graph.priors and _where(graph.priors, self._eliminated[graph.priors.nodes])
        source_fixed, target_fixed = self._eliminated[graph.pairs].T
        part = self._part(source_fixed & target_fixed, priors)
        terms = part.edges + (len(priors.weights) if priors else 0)
        cost = evaluate(part, part.given)[0]
        return cost, max(0.0, float(rounded_down(cost, 2.0 * part.total_weight, terms)))

    def _part(self, chosen: Array, priors: Priors | None) -> Graph:
        """All the nodes, with the `chosen` edges and these priors."""
        graph = self._graph
        edges = graph.pairs[chosen], graph.measured[chosen], graph.weights[chosen]
        return Graph(graph.nodes, *edges, graph.given.copy(), priors)


def _where(priors: Priors, chosen: Array) -> Priors:
    return Priors(*(column[chosen] for column in priors))
