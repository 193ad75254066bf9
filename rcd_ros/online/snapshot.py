"""The graph and its estimate at one moment, as whole poses. Any thread may read one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edge, Pose
from rcd_ros.solver.positions import recover_positions, world_offsets
from rcd_ros.solver.robust.positions import recover_robust_positions

if TYPE_CHECKING:
    from rcd_ros import Solution


@dataclass(frozen=True)
class Snapshot:
    """Node rows follow `solution.ids`. Edge rows follow the edge numbers of `solution`."""

    solution: Solution
    positions: np.ndarray  # (n, 3)
    given_positions: np.ndarray  # (n, 3) the input's, or the origin: where a first node stays
    stamps: np.ndarray  # (n,) seconds; NaN where the input gave none
    edges: list[Edge | None]  # None where a withdrawal left a gap
    pairs: np.ndarray  # (m, 2) node rows; -1 in a gap
    translations: np.ndarray  # (m, 4): x, y, z and the weight
    positions_solved: bool  # False: they fit an earlier estimate, or a spanning tree alone
    shape: int  # which `Tracker.shape` this is
    robust: bool  # whether positions leave out the closures that contradict the others

    def kept(self) -> np.ndarray:
        """The numbers of the edges that are neither withdrawn nor rejected."""
        keep = self.pairs[:, 0] >= 0
        keep[np.asarray(self.solution.rejected, dtype=np.intp)] = False
        return np.flatnonzero(keep)

    def numbered(self, numbers: np.ndarray | list[int]) -> list[Edge]:
        return [edge for number in numbers if (edge := self.edges[number]) is not None]

    def rejected_edges(self) -> list[Edge]:
        return self.numbered(self.solution.rejected)

    def with_solved_positions(self) -> Snapshot:
        """The positions that best fit the kept edges' translations, given these rotations."""
        if self.positions_solved:
            return self
        kept = self.kept()
        recover = recover_robust_positions if self.robust else recover_positions
        positions = recover(
            self.pairs[kept],
            self.translations[kept, :3],
            self.translations[kept, 3],
            self.solution.quaternions_xyzw,
            self.given_positions,
        )
        return replace(self, positions=positions, positions_solved=True)

    def pose_rows(self) -> np.ndarray:
        """(n, 7): x, y, z, then the quaternion."""
        return np.hstack([self.positions, self.solution.quaternions_xyzw])

    def poses(self) -> dict[NodeId, Pose]:
        rows = zip(self.solution.ids, self.pose_rows().tolist(), strict=True)
        return {node: Pose(tuple(row[:3]), tuple(row[3:])) for node, row in rows}


def chain_positions(snapshot: Snapshot, first: int) -> None:
    """Place each node from row `first` on by one edge to an older node, where it has one."""
    kept = snapshot.kept()
    sources, targets = snapshot.pairs[kept].T
    younger = np.maximum(sources, targets)
    recent = np.flatnonzero(younger >= first)
    nodes, choice = np.unique(younger[recent], return_index=True)
    chosen = recent[choice]
    sources, targets = sources[chosen], targets[chosen]
    edges, rotations = kept[chosen], snapshot.solution.quaternions_xyzw
    steps = world_offsets(snapshot.pairs[edges], snapshot.translations[edges, :3], rotations)
    steps[sources > targets] *= -1.0
    positions = snapshot.positions
    for node, older, step in zip(nodes, np.minimum(sources, targets), steps, strict=True):
        positions[node] = positions[older] + step
