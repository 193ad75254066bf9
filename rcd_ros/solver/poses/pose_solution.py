"""`solve_poses`: a whole graph to its refined poses, in one call."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rcd_ros.errors import InputError, LimitError, UnknownIdError
from rcd_ros.graph.copying import snapshot_with_noise
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.batch import solve_snapshot
from rcd_ros.solver.poses.estimate import PoseEstimate, kept_graph
from rcd_ros.solver.poses.refinement import PoseProblem, Refinement
from rcd_ros.solver.solution import Solution


@dataclass(frozen=True, eq=False)
class PoseSolution:
    """`positions[k]` and `quaternions_xyzw[k]` are the refined pose of `ids[k]`, oldest first.

    They have no proof. That in `rotations` is of the rotation averaging that they started from.
    """

    ids: list[NodeId] = field(repr=False)
    positions: Array = field(repr=False)
    quaternions_xyzw: Array = field(repr=False)
    chi2: float  # `sum e^T Omega e` over the kept edges and the priors: twice GTSAM's `error`.
    initial_chi2: float  # The same before refinement.
    iterations: int  # The steps taken.
    rotations: Solution
    warnings: tuple[str, ...]
    _refinement: Refinement | None = field(repr=False)

    def covariance(self, node: NodeId) -> Array:
        """The pose's 6x6 marginal: translation first, along the world's axes as in ROS.

        It is zero in what is held: a fixed vertex, a component's first node as far as no prior
        places it, and z, roll and pitch in a planar graph. A direction that nothing measures has
        a huge variance, whose size means nothing.
        """
        place = self._places.get(checked_id(node))
        if place is None:
            raise UnknownIdError(f"the graph has no node {node!r}")
        if self._refinement is None:
            raise LimitError("there are no covariances: the graph is too large to factor")
        return self._refinement.covariance(place)

    @cached_property
    def _places(self) -> dict[NodeId, int]:
        return {node: place for place, node in enumerate(self.rotations.snapshot.ids)}


def solve_poses(graph: PoseGraph, robust: bool = False) -> PoseSolution:
    """Average the rotations, solve for positions, and go on to the optimum of whole poses.

    Args:
        graph: What `rcd_ros.formats.read_graph` gives.
        robust: Leave out false loop closures first.
    """
    if not isinstance(graph, PoseGraph):
        raise InputError(
            "solve_poses takes the graph that rcd_ros.formats.read_graph gives, "
            f"not {type(graph).__name__}"
        )
    rotations = solve_snapshot(snapshot_with_noise(graph), robust=robust)
    estimate = PoseEstimate.solved(rotations, refine=True)
    refinement = estimate.refinement
    if refinement is None:
        problem = PoseProblem(rotations.snapshot, kept_graph(rotations.snapshot))
        chi2 = initial_chi2 = problem.point(estimate.poses().rows).chi2
        iterations = 0
    else:
        chi2, initial_chi2 = refinement.chi2, refinement.initial_chi2
        iterations = refinement.iterations
    return PoseSolution(
        ids=rotations.ids.copy(),
        positions=np.array(estimate.positions),
        quaternions_xyzw=np.array(estimate.quaternions_xyzw),
        chi2=chi2,
        initial_chi2=initial_chi2,
        iterations=iterations,
        rotations=rotations,
        warnings=(*rotations.warnings, *estimate.warnings),
        _refinement=refinement,
    )
