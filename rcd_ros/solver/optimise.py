"""Solves and proves a graph one connected component at a time."""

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
from rcd_ros.solver.split import component_sums, overdetermined, parts, split


@dataclass
class Outcome:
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
        bounds.append((yield from _small(graph, start, unsolved, total)))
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
    if graph.components > 1 or not bounds:
        total.cost = evaluate(graph, total.rotations)[0]
    if certify and None not in bounds:
        total.lower_bound = float(sum(bound or 0.0 for bound in bounds))
    if not is_certified(total.cost, total.lower_bound, graph.total_weight):
        statuses.add(CONVERGED)
    total.status = next(s for s in (IN_PROGRESS, CONVERGED, CERTIFIED) if s in statuses)
    return total


def _small(graph: Graph, start: Array, unsolved: Array, total: Outcome) -> Sliced[float]:
    """Move the small components that are easy from `unsolved` to `total`. Returns their bound."""
    small, bound = unsolved & (component_sums(graph) <= MOST_TERMS), 0.0
    for members, part in parts(graph, np.where(small, 0, -1)):
        descent, solved, bound = yield from solve_together(part, start[members])
        total.rotations[members[solved]] = descent.rotations[solved]
        total.epochs, total.refinements = descent.epochs, descent.refinements
        unsolved[members[solved]] = False
    return bound


def _connected(
    graph: Graph, rotations: Array, method: str, certify: bool, seed: int, reinitialise: bool
) -> Sliced[Outcome]:
    descent = Descent(graph, rotations)
    proof = Proof(descent)
    if method == "bcd":
        baseline = BlockCoordinateDescent(graph, rotations)
        yield from baseline.run()
        descent.rotations, descent.epochs = baseline.rotations(), baseline.epochs
        descent.converged = baseline.converged
        proof.bound = baseline.bound() if certify else None
    else:
        yield from schedules.SCHEDULES[method](descent)
    if certify:
        yield from proof.check()
        if method == "auto":
            yield from proof.escape(seed, reinitialise)
    status = CERTIFIED if proof.certified else CONVERGED if descent.converged else IN_PROGRESS
    counts = descent.epochs, descent.refinements, proof.escapes
    return Outcome(regauge(graph, descent.rotations), descent.cost, proof.bound, status, *counts)
