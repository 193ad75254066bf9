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
from rcd_ros.geometry.poses import compose_rows
from rcd_ros.geometry.quaternions import IDENTITY
from rcd_ros.graph.network import Graph
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.graph.weights import UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.information import edge_information
from rcd_ros.solver.poses.linearisation import (
    Errors,
    errors_of,
    jacobians,
    lever_matrices,
    stepped,
    times_vectors,
)
from rcd_ros.solver.poses.sums import NodeSums
from rcd_ros.solver.poses.terms import PriorTerms, Terms
from rcd_ros.sparse.normal_equations import MOST_DAMPING, Held, NormalEquations

# It stops when a further step promises less than this share of chi2. Less costs more factors.
TOLERANCE = 1e-6
LEAST_STEP = 1e-8  # Metres and radians. This ends it where chi2 is zero but for rounding.
MOST_ITERATIONS = 100

STEP_LENGTHS = (1.0, 0.5, 0.25, 0.125)  # Trying one costs far less than a damped factor does.
FIRST_DAMPING = 1e-9
DAMPING_FACTOR = 10.0  # Up after a step that failed, and down after a whole one.

# A direction that an edge does not measure gets a weak spring in `H` alone, which keeps both nodes
# where they are unless another term moves them. This is its share of the edge's information.
# Less would drown in rounding, and more would slow the steps and show in the covariances.
_SPRING_SHARE = 1e-11


class _Point(NamedTuple):
    poses: Array  # (n, 7)
    edge_errors: Errors
    prior_errors: Errors

    @property
    def chi2(self) -> float:
        return self.edge_errors.chi2 + self.prior_errors.chi2


class _Slopes(NamedTuple):
    """The derivatives at one point.

    Moving an edge's source changes its error as moving its target the other way would, on a rigid
    arm. So with `J` for the target and the lever matrix `G`, the source has `-J G`.
    """

    edge_jacobians: Array  # (m, 6, 6) `J`
    levers: Array  # (m, 6, 6) `G`
    prior_jacobians: Array  # (p, 6, 6) by the step of the node
    gradient: Array  # (n, 6)


class PoseProblem:
    """chi2 and its derivatives. `graph` has the snapshot's kept edges."""

    def __init__(self, snapshot: Snapshot, graph: Graph) -> None:
        self.graph = graph
        information = edge_information(snapshot)
        self.indefinite_edges = graph.pairs[information.indefinite]
        measured = np.hstack([snapshot.translations, snapshot.measured])[snapshot.kept]
        self._edges = Terms.of(measured, information.matrices)
        self._priors = PriorTerms.of(snapshot)

        self._singular = information.singular
        traces = np.einsum("kii->k", information.matrices[information.singular])
        stiffness = np.maximum(UNKNOWN_WEIGHT, _SPRING_SHARE * traces)
        self._springs = stiffness[:, None, None] * information.unmeasured

        self._sources, self._targets = graph.pairs.T.astype(np.int64)
        self._at_sources = NodeSums(self._sources, graph.nodes)
        self._at_targets = NodeSums(self._targets, graph.nodes)
        self._at_priors = NodeSums(self._priors.nodes, graph.nodes)

    def point(self, poses: Array) -> _Point:
        sources, targets = poses.take(self._sources, axis=0), poses.take(self._targets, axis=0)
        sensors = self._sensors(poses)
        world = np.tile((0.0, 0.0, 0.0, *IDENTITY), (len(sensors), 1))
        edge_errors = errors_of(self._edges, sources, targets)
        return _Point(poses, edge_errors, errors_of(self._priors.terms, world, sensors))

    def slopes(self, point: _Point) -> _Slopes:
        positions = point.poses[:, :3]
        edge_jacobians = jacobians(self._edges, point.edge_errors)
        levers = lever_matrices(self.graph.differences(positions))
        sensor_arms = self._sensors(point.poses)[:, :3] - positions[self._priors.nodes]
        sensor_jacobians = jacobians(self._priors.terms, point.prior_errors)
        prior_jacobians = sensor_jacobians @ lever_matrices(sensor_arms)

        on_targets = times_vectors(_transposed(edge_jacobians), point.edge_errors.weighted)
        on_sources = -times_vectors(_transposed(levers), on_targets)
        on_nodes = times_vectors(_transposed(prior_jacobians), point.prior_errors.weighted)
        gradient = self._at_targets(on_targets) + self._at_sources(on_sources)
        return _Slopes(
            edge_jacobians, levers, prior_jacobians, gradient + self._at_priors(on_nodes)
        )

    def hessian(self, slopes: _Slopes) -> tuple[Array, Array]:
        """The (n, 6, 6) diagonal blocks of `H`, and its (m, 6, 6) couplings.

        With `M = J^T Omega J`, an edge has `M` at its target, `G^T M G` at its source, and the
        coupling `G^T M`.
        """
        singular = self._singular
        on_targets = _congruent(self._edges.information, slopes.edge_jacobians)
        couplings = _transposed(slopes.levers) @ on_targets
        on_sources = couplings @ slopes.levers
        springs = _congruent(self._springs, slopes.edge_jacobians[singular])
        on_targets[singular] += springs
        on_sources[singular] += _congruent(springs, slopes.levers[singular])
        on_nodes = _congruent(self._priors.terms.information, slopes.prior_jacobians)
        diagonal = self._at_targets(on_targets) + self._at_sources(on_sources)
        return diagonal + self._at_priors(on_nodes), couplings

    def _sensors(self, poses: Array) -> Array:
        return compose_rows(poses[self._priors.nodes], self._priors.offsets)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)


def _congruent(matrices: Array, by: Array) -> Array:
    """`B^T M B`, row by row."""
    return _transposed(by) @ (matrices @ by)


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
        hessian = problem.hessian(problem.slopes(problem.point(self.poses)))
        if equations is None or not equations.factorise(*hessian, self._held):
            raise RcdError("there is no covariance: the information of these poses overflows")
        return equations


def _minimise(
    problem: PoseProblem, equations: NormalEquations, held: Held, point: _Point
) -> tuple[_Point, int, bool]:
    """The last point, the steps that were taken, and whether it has converged."""
    slopes = problem.slopes(point)
    damping = 0.0
    iterations = 0
    while iterations < MOST_ITERATIONS and damping <= MOST_DAMPING:
        if not equations.factorise(*problem.hessian(slopes), held, damping):
            break
        step = equations.solve(-slopes.gradient)
        if _is_negligible(step, slopes, point):
            return point, iterations, True
        better, length = _search_along(problem, point, step)
        if better is None:
            damping = max(FIRST_DAMPING, DAMPING_FACTOR * damping)
            continue
        point = better
        iterations += 1
        slopes = problem.slopes(point)
        if length < 1.0:
            continue
        if damping > 0.0:
            damping = damping / DAMPING_FACTOR if damping > FIRST_DAMPING else 0.0
        # Near the optimum `H` hardly changes, so the old factor can tell that no new one is needed.
        elif _is_negligible(equations.solve(-slopes.gradient), slopes, point):
            return point, iterations, True
    return point, iterations, False


def _is_negligible(step: Array, slopes: _Slopes, point: _Point) -> bool:
    promised_gain = -float(np.einsum("ni,ni->", step, slopes.gradient))
    return promised_gain <= TOLERANCE * point.chi2 or abs(step).max(initial=0.0) <= LEAST_STEP


def _search_along(problem: PoseProblem, point: _Point, step: Array) -> tuple[_Point | None, float]:
    """The point after the longest share of `step` that lowers chi2, if any does, and that share."""
    for length in STEP_LENGTHS:
        trial = problem.point(stepped(point.poses, length * step))
        if trial.chi2 < point.chi2:
            return trial, length
    return None, 0.0
