"""From good poses to the least-squares optimum of whole poses, and the covariances there.

It minimises `chi2 = sum e^T Omega e` over the kept edges and the priors. Each Gauss-Newton step
solves `H x = -g`, with `H = sum J^T Omega J` and `g = sum J^T Omega e`. A step is taken only if it
lowers chi2. Otherwise it is shortened, and then damped as by Levenberg and Marquardt. The result is
a local optimum, with no proof.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rcd_ros.errors import RcdError
from rcd_ros.graph.network import Graph
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.graph.weights import UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.information import edge_information
from rcd_ros.solver.poses.linearisation import Errors, errors_of, gradient_of, hessian_of, stepped
from rcd_ros.solver.poses.terms import PriorTerms, Terms
from rcd_ros.sparse.normal_equations import MOST_DAMPING, Held, NormalEquations

# It stops when a further step promises less than this share of chi2. Less costs more factors.
TOLERANCE = 1e-6
LEAST_STEP = 1e-8  # Metres and radians. This ends it where chi2 is zero but for rounding.
MOST_ITERATIONS = 100

STEP_LENGTHS = (1.0, 0.5, 0.25, 0.125)  # Trying one costs far less than a damped factor does.
FIRST_DAMPING = 1e-9
DAMPING_FACTOR = 10.0

# A direction that an edge does not measure gets a weak spring in `H` alone, which keeps both nodes
# where they are unless another term moves them. This is its share of the edge's information.
# Less would drown in rounding, and more would slow the steps and show in the covariances.
_SPRING_SHARE = 1e-11


class _Point(NamedTuple):
    poses: Array  # (n, 7)
    frame_poses: Array  # Those, and the world's and the sensors'.
    errors: Errors
    chi2: float


class PoseProblem:
    """chi2 and its derivatives. `graph` has the snapshot's kept edges."""

    def __init__(self, snapshot: Snapshot, graph: Graph, is_planar: bool = False) -> None:
        self.graph = graph
        information = edge_information(snapshot)
        self.indefinite_edges = graph.pairs[information.indefinite]
        self._priors = PriorTerms.of(snapshot)
        self._terms = Terms.of(snapshot, information.matrices, self._priors, is_planar)

        singular = information.singular
        traces = np.einsum("kii->k", information.matrices[singular])
        weights = np.maximum(UNKNOWN_WEIGHT, _SPRING_SHARE * traces)
        stiffness = weights[:, None, None] * information.unmeasured
        self._edge_of_spring = singular.repeat(2)  # One at each end.
        self._springs = self._terms.springs(
            self._edge_of_spring, graph.pairs[singular].ravel(), stiffness.repeat(2, 0), graph.nodes
        )

    def point(self, poses: Array) -> _Point:
        frame_poses = self._priors.frame_poses(poses)
        return _Point(poses, frame_poses, *errors_of(self._terms, frame_poses))

    def gradient(self, point: _Point) -> Array:
        return gradient_of(self._terms, point.frame_poses, point.errors, self.graph.nodes)

    def hessian(self, point: _Point) -> tuple[Array, Array]:
        """The (n, 6, 6) diagonal blocks of `H`, and the (m, 6, 6) couplings of the edges."""
        nodes = self.graph.nodes
        diagonal, couplings = hessian_of(self._terms, point.frame_poses, point.errors, nodes)
        if len(self._edge_of_spring):
            errors = point.errors.chosen(self._edge_of_spring)
            diagonal += hessian_of(self._springs, point.frame_poses, errors, nodes)[0]
        return diagonal, couplings[: self.graph.edges]


class Refinement:
    """The refined (n, 7) `poses`, their `chi2`, and the steps that it took from `initial_chi2`."""

    def __init__(
        self, problem: PoseProblem, equations: NormalEquations, held: Held, poses: Array
    ) -> None:
        self._problem = problem
        self._held = held
        start = problem.point(poses)
        end, self.iterations, self.converged = _minimise(problem, equations, held, start)
        self.initial_chi2 = start.chi2
        self.chi2 = end.chi2
        self.poses = end.poses

    def covariance(self, place: int) -> Array:
        """The node's (6, 6) marginal: its block of `H^-1`, translation first, on the world's axes.

        It is zero in a direction that is held. One that no term measures has the variance of the
        weak springs alone, which is huge but finite.
        """
        right = np.zeros((len(self.poses), 6, 6))
        right[place] = np.eye(6)
        block = self._final_equations.solve(right)[place]
        return 0.5 * (block + block.T)

    @cached_property
    def _final_equations(self) -> NormalEquations:
        """At the final poses and undamped. Only a caller who wants covariances pays for it."""
        problem = self._problem
        equations = NormalEquations.of(problem.graph, 6)
        hessian = problem.hessian(problem.point(self.poses))
        if equations is None or not equations.factorise(*hessian, self._held):
            raise RcdError("there is no covariance: the information of these poses overflows")
        return equations


def _minimise(
    problem: PoseProblem, equations: NormalEquations, held: Held, point: _Point
) -> tuple[_Point, int, bool]:
    """The last point, the steps that were taken, and whether it has converged."""
    gradient = problem.gradient(point)
    damping = 0.0
    iterations = 0
    while iterations < MOST_ITERATIONS and damping <= MOST_DAMPING:
        if not equations.factorise(*problem.hessian(point), held, damping):
            break
        step = equations.solve(-gradient)
        if _is_negligible(step, gradient, point):
            return point, iterations, True
        better, length = _search_along(problem, point, step)
        if better is not None:
            point = better
            gradient = problem.gradient(point)
            iterations += 1
        # Near the optimum `H` hardly changes, so the old factor can tell that no new one is needed.
        was_plain_step = length == 1.0 and damping == 0.0
        if was_plain_step and _is_negligible(equations.solve(-gradient), gradient, point):
            return point, iterations, True
        damping = _next_damping(damping, length)
    return point, iterations, False


def _next_damping(damping: float, length: float) -> float:
    """Less after a whole step, and more after one of which less than half could be taken."""
    if length == 1.0:
        return damping / DAMPING_FACTOR if damping > FIRST_DAMPING else 0.0
    if length < 0.5:
        return max(FIRST_DAMPING, DAMPING_FACTOR * damping)
    return damping


def _is_negligible(step: Array, gradient: Array, point: _Point) -> bool:
    promised_gain = -float(np.einsum("ni,ni->", step, gradient))
    return promised_gain <= TOLERANCE * point.chi2 or abs(step).max(initial=0.0) <= LEAST_STEP


def _search_along(problem: PoseProblem, point: _Point, step: Array) -> tuple[_Point | None, float]:
    """The point after the longest share of `step` that lowers chi2, if any does, and that share."""
    for length in STEP_LENGTHS:
        trial = problem.point(stepped(point.poses, length * step))
        if trial.chi2 < point.chi2:
            return trial, length
    return None, 0.0
