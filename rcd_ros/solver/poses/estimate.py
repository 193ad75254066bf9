"""A solution's rotations together with positions: whole poses at one moment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rcd_ros.graph.keys import shown
from rcd_ros.graph.network import Graph
from rcd_ros.graph.records import Poses
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.fixes import Fixes, misfit_warnings
from rcd_ros.solver.poses.gauge import (
    Gauge,
    choose_gauge,
    held_in_plane,
    lies_in_plane,
    released_for_compasses,
)
from rcd_ros.solver.poses.position_fit import PartialEdges, PositionFit
from rcd_ros.solver.poses.positions import recover_positions
from rcd_ros.solver.poses.refinement import PoseProblem, Refinement
from rcd_ros.solver.solution import Solution
from rcd_ros.sparse.normal_equations import NormalEquations


@dataclass(frozen=True)
class PoseEstimate:
    """Nobody writes to one, so any thread may read it. The proof covers only its `solution`."""

    solution: Solution
    positions: Array  # (n, 3), in the order of `solution.ids`
    # (n, 4) after refinement, or where fixes may have turned a component. None: the solution's.
    own_quaternions_xyzw: Array | None = None
    warnings: tuple[str, ...] = ()  # About the positions, the fixes and the refinement.
    refinement: Refinement | None = None  # None too where the graph was too large to refine.

    @staticmethod
    def solved(solution: Solution, refine: bool = False) -> PoseEstimate:
        """With the positions that best fit the kept edges and the fixes, given the rotations.

        With `refine`, it goes on to the optimum of whole poses. A snapshot without its `noise`
        has every edge weighed by its two weights alone.
        """
        snapshot = solution.snapshot
        kept = snapshot.kept
        positions = recover_positions(
            snapshot.pairs[kept],
            snapshot.translations[kept],
            snapshot.translation_weights[kept],
            solution.quaternions_xyzw,
            snapshot.given_positions,
        )
        fixes, partial = Fixes.of(snapshot), PartialEdges.of(snapshot)
        fixed = snapshot.fixed
        moves_fixed = not np.array_equal(positions[fixed], snapshot.given_positions[fixed])
        needs_fit = fixes is not None or partial is not None or moves_fixed
        if not needs_fit and not refine:
            return PoseEstimate(solution, positions)

        graph = kept_graph(snapshot)
        poses = np.hstack([positions, solution.quaternions_xyzw])
        gauge = choose_gauge(snapshot, graph, poses, fixes=None)
        if needs_fit:
            gauge = _fitted(snapshot, graph, gauge, partial, fixes)
        poses, warnings = gauge.poses, list(gauge.warnings)

        refinement = None
        if refine:
            refinement, refinement_warnings = _refined(snapshot, graph, gauge)
            warnings += refinement_warnings
        if refinement is not None:
            poses = refinement.poses
        if fixes is not None:
            warnings += misfit_warnings(snapshot, graph, fixes, poses, refinement is not None)
        may_have_turned = refinement is not None or fixes is not None
        quaternions = poses[:, 3:].copy() if may_have_turned else None
        return PoseEstimate(solution, poses[:, :3].copy(), quaternions, tuple(warnings), refinement)

    @property
    def quaternions_xyzw(self) -> Array:
        """(n, 4), the orientations that go with `positions`."""
        own = self.own_quaternions_xyzw
        return self.solution.quaternions_xyzw if own is None else own

    def poses(self) -> Poses:
        """Each node's id, with its row of `x, y, z, qx, qy, qz, qw` in the world frame."""
        return Poses(self.solution.ids, np.hstack([self.positions, self.quaternions_xyzw]))


def kept_graph(snapshot: Snapshot) -> Graph:
    return snapshot.graph if snapshot.kept.all() else snapshot.graph.with_edges(snapshot.kept)


def _fitted(
    snapshot: Snapshot,
    graph: Graph,
    start: Gauge,
    partial: PartialEdges | None,
    fixes: Fixes | None,
) -> Gauge:
    """The linear solve with all that the plain one leaves out. `start` knows of no fixes."""
    fit = PositionFit(snapshot, graph, partial)
    poses = start.poses.copy()
    fixed = snapshot.fixed
    poses[fixed, :3] = snapshot.given_positions[fixed]
    if fixes is not None and partial is not None:  # Find the true shape, before it is turned.
        poses = fit.solved(poses, start.held, fixes=None)
    gauge = choose_gauge(snapshot, graph, poses, fixes)
    return gauge._replace(poses=fit.solved(gauge.poses, gauge.held, fixes))


def _refined(snapshot: Snapshot, graph: Graph, gauge: Gauge) -> tuple[Refinement | None, list[str]]:
    """The refinement, if the graph is not too large for one, and its warnings."""
    equations = NormalEquations.of(graph, 6)
    if equations is None:
        return None, [
            f"the poses are not refined: this graph of {graph.nodes:,} nodes and "
            f"{graph.edges:,} edges is too large, or too densely linked, to factor"
        ]
    is_planar = lies_in_plane(snapshot, graph, gauge.poses)
    problem = PoseProblem(snapshot, graph, is_planar)
    held = released_for_compasses(snapshot, graph, gauge.held)
    if is_planar:
        held = held_in_plane(graph, held)
    refinement = Refinement(problem, equations, held, gauge.poses)

    warnings = []
    if len(problem.indefinite_edges):
        source, target = (shown(snapshot.ids[place]) for place in problem.indefinite_edges[0])
        warnings.append(
            f"the information of {len(problem.indefinite_edges):,} of {graph.edges:,} edges is "
            f"indefinite, first at {source} -> {target}. Refinement leaves out their terms between "
            "translation and rotation, and puts a weight in place of a block that stays indefinite"
        )
    if not refinement.converged:
        warnings.append(
            f"refinement has not converged after {refinement.iterations} steps, in which chi2 went "
            f"from {refinement.initial_chi2:.6g} to {refinement.chi2:.6g}. False loop closures "
            "and wrong fixes are common causes"
        )
    return refinement, warnings
