"""A solution's rotations together with positions: whole poses at one moment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rcd_ros.graph.records import Poses
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.positions import recover_positions
from rcd_ros.solver.solution import Solution


@dataclass(frozen=True)
class PoseEstimate:
    """Nobody writes to one, so any thread may read it. The proof covers only its rotations."""

    solution: Solution
    positions: Array  # (n, 3), in the order of `solution.ids`

    @staticmethod
    def solved(solution: Solution) -> PoseEstimate:
        """With the positions that best fit the kept edges' translations, given the rotations."""
        snapshot = solution.snapshot
        kept = snapshot.kept
        positions = recover_positions(
            snapshot.pairs[kept],
            snapshot.translations[kept],
            snapshot.translation_weights[kept],
            solution.quaternions_xyzw,
            snapshot.given_positions,
        )
        return PoseEstimate(solution, positions)

    def poses(self) -> Poses:
        """Each node's id, with its row of `x, y, z, qx, qy, qz, qw` in the world frame."""
        return Poses(self.solution.ids, np.hstack([self.positions, self.solution.quaternions_xyzw]))
