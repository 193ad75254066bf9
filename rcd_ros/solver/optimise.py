"""Solves and proves a graph one connected component at a time.

A component without a cycle is solved by its spanning tree. Small ones are tried all together.
Each of the rest gets a descent and a proof of its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.dual import is_certified
from rcd_ros.solver.certificate.escape import Proof
from rcd_ros.solver.descent.cost import evaluate
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.paper import schedules
from rcd_ros.solver.paper.bcd import BlockCoordinateDescent
from rcd_ros.solver.placement import regauge, spanning_tree
from rcd_ros.solver.small_components import MOST_TERMS, solve_together
from rcd_ros.solver.solution import CERTIFIED, CONVERGED, IN_PROGRESS
from rcd_ros.solver.split import NO_PART, component_sums, overdetermined, parts, split

_WEAKEST_FIRST = (IN_PROGRESS, CONVERGED, CERTIFIED)


@dataclass
class Outcome:
    """The (n, 4) rotations that `optimise` found, what is proven of them, and the work it took."""

    rotations: Array
    cost: float = 0.0
    lower_bound: float | None = None
    status: str = CERTIFIED
    epochs: int = 0
    refinements: int = 0
    escapes: int = 0


def optimise(
    graph: Graph,
    start: Array | None = None,
    method: str = "auto",
    certify: bool = True,
    seed: int = 0,
    reinitialise: bool = True,
) -> Sliced[Outcome]:
    """Run `method` from the rotations `start`, or from a spanning tree.

    The result is certified only if each component is, however little it weighs in the whole.
    """
    total = Outcome(spanning_tree(graph))  # Final where a component has nothing to reconcile.
    start = total.rotations if start is None else start
    bounds: list[float | None] = []
    statuses = {CERTIFIED if certify else CONVERGED}
    unsolved = overdetermined(graph)
    if method == "auto" and graph.components > 1:
        small_bound = yield from _solve_small(graph, start, unsolved, total)
        bounds.append(small_bound)
    for members, part in split(graph, unsolved):
        rotations = start[members].copy()
        outcome = yield from _connected(part, rotations, method, certify, seed, reinitialise)
        total.rotations[members] = outcome.rotations
        total.cost += outcome.cost
        total.epochs += outcome.epochs
        total.refinements += outcome.refinements
        total.escapes += outcome.escapes
        bounds.append(outcome.lower_bound)
        statuses.add(outcome.status)
    if graph.components > 1 or not bounds:  # The sum above lacks the trees and the small ones.
        total.cost = evaluate(graph, total.rotations)[0]
    if certify and None not in bounds:
        total.lower_bound = float(sum(bound for bound in bounds if bound is not None))
    if not is_certified(total.cost, total.lower_bound, graph.total_weight):
        statuses.add(CONVERGED)
    total.status = min(statuses, key=_WEAKEST_FIRST.index)
    return total


def _solve_small(graph: Graph, start: Array, unsolved: Array, total: Outcome) -> Sliced[float]:
    """Move the small components that are easy from `unsolved` to `total`. Returns their bound."""
    small = unsolved & (component_sums(graph) <= MOST_TERMS)
    bound = 0.0
    for members, part in parts(graph, np.where(small, 0, NO_PART)):  # One part, or none.
        descent, solved, bound = yield from solve_together(part, start[members])
        total.rotations[members[solved]] = descent.rotations[solved]
        total.epochs, total.refinements = descent.epochs, descent.refinements
        unsolved[members[solved]] = False
    return bound


def _connected(
    graph: Graph, rotations: Array, method: str, certify: bool, seed: int, reinitialise: bool
) -> Sliced[Outcome]:
    """Solve and prove one component. Only `auto` leaves a local minimum."""
    descent = Descent(graph, rotations)
    proof = Proof(descent)
    if method == "bcd":
        baseline = BlockCoordinateDescent(graph, rotations)
        yield from baseline.run()
        descent.replace_rotations(baseline.rotations())
        descent.add_work(baseline.epochs, refinements=0)
        descent.conclude(baseline.converged)
        if certify:
            proof.raise_bound(baseline.bound())
    else:
        yield from schedules.SCHEDULES[method](descent)
    if certify:
        yield from proof.check()
        if method == "auto":
            yield from proof.escape(seed, reinitialise)
    if proof.certified:
        status = CERTIFIED
    elif descent.converged:
        status = CONVERGED
    else:
        status = IN_PROGRESS
    return Outcome(
        rotations=regauge(graph, descent.rotations),
        cost=descent.cost,
        lower_bound=proof.bound,
        status=status,
        epochs=descent.epochs,
        refinements=descent.refinements,
        escapes=proof.escapes,
    )
