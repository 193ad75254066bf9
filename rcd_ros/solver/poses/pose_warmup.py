"""Reaches the kernels of whole poses, for the warm-up."""

from __future__ import annotations

from rcd_ros.geometry.quaternions import exp
from rcd_ros.solver.batch import solve_snapshot
from rcd_ros.solver.intake import take_in
from rcd_ros.solver.poses.estimate import PoseEstimate


def warm_up_poses() -> None:
    """Refine a triangle. The position solve with fixes has no kernel that this does not reach."""
    triangle = take_in(
        [(0, 1), (1, 2), (2, 0)],
        [exp(0.0, 0.0, 2.0)] * 3,
        None,
        translations=[(1.0, 0.0, 0.0)] * 3,
        translation_weights=[1.0] * 3,
    )
    PoseEstimate.solved(solve_snapshot(triangle, certify=False), refine=True)
