"""A graph as the arrays that the batch solver takes."""

from __future__ import annotations

import numpy as np

from rcd_ros import Solution
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import IDENTITY, Pose


class Batch:
    """Edge numbers are places in `edges`."""

    def __init__(self, graph: PoseGraph) -> None:
        self.graph = graph
        self.nodes = list(graph.nodes)
        self.edges = list(graph.edges)
        pairs = [edge[:2] for edge in self.edges]
        # The solver numbers the nodes of an integer array without a Python loop.
        plain = all(isinstance(node, int) and node < 2**63 for node in self.nodes)
        self.pairs = np.array(pairs, dtype=np.int64) if plain else pairs
        self.quaternions_xyzw = np.array([edge.quaternion_xyzw for edge in self.edges])
        self.weights = np.array([edge.weight for edge in self.edges])

    def whole_poses(self, solution: Solution, robust: bool) -> dict[NodeId, Pose]:
        """The solved rotations, with the positions that best fit the kept edges."""
        from rcd_ros.solver.positions import recover_positions
        from rcd_ros.solver.robust.positions import recover_robust_positions

        rows = {node: row for row, node in enumerate(solution.ids)}
        rejected = set(solution.rejected)
        kept = [edge for number, edge in enumerate(self.edges) if number not in rejected]
        recover = recover_robust_positions if robust else recover_positions
        positions = recover(
            np.array([(rows[edge.source], rows[edge.target]) for edge in kept]),
            np.array([edge.translation for edge in kept]),
            np.array([edge.translation_weight for edge in kept]),
            solution.quaternions_xyzw,
            np.array([self.graph.poses.get(node, IDENTITY).translation for node in rows]),
        )
        solved = zip(rows, positions.tolist(), solution.quaternions_xyzw.tolist(), strict=True)
        return {node: Pose(tuple(position), tuple(turn)) for node, position, turn in solved}
