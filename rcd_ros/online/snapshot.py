"""The graph and its estimate at one moment, as whole poses. Any thread may read one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rcd_ros.graph.records import Poses
from rcd_ros.graph.store import Store
from rcd_ros.jit import Array
from rcd_ros.solver.positions import recover_positions
from rcd_ros.solver.solution import Solution


@dataclass(frozen=True)
class Snapshot:
    """Node rows follow `solution.ids`."""

    solution: Solution
    ages: Array
    stamps: Array  # Seconds, or zero where the input gave none.
    given_positions: Array  # The input's, or the origin: where a first node stays.
    positions: Array

    @staticmethod
    def of(store: Store, solution: Solution) -> Snapshot:
        columns = store.index.age, store.stamps, store.given_positions, store.positions
        order = store.by_age()
        ages, stamps, given, positions = (values[order].copy() for values in columns)
        return Snapshot(solution, ages, stamps, given, positions)

    def with_solved_positions(self) -> Snapshot:
        """The positions that best fit the kept edges' translations, given these rotations."""
        problem, kept = self.solution.evidence.problem, self.solution.evidence.kept
        edges = problem.pairs[kept], problem.translations[kept], problem.translation_weights[kept]
        positions = recover_positions(*edges, self.solution.quaternions_xyzw, self.given_positions)
        return replace(self, positions=positions)

    def poses(self) -> Poses:
        return Poses(self.solution.ids, np.hstack([self.positions, self.solution.quaternions_xyzw]))
