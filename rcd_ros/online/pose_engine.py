"""The engine as the node and `rcd replay` drive it: changes come in, and whole poses go out."""

from __future__ import annotations

from collections.abc import Callable
from itertools import filterfalse, islice

import numpy as np

from rcd_ros.geometry.quaternions import matrix
from rcd_ros.graph.network import Links, Signed
from rcd_ros.graph.pose_graph import Delta, PoseGraph
from rcd_ros.graph.records import GraphChange, Poses, landmarks
from rcd_ros.online.connectivity import Components, orientation
from rcd_ros.online.engine import Engine, Report
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.settings import Settings
from rcd_ros.solver.poses.estimate import PoseEstimate


@kernel
def _dead_reckon(
    links: Links, number: Array, age: Array, translations: Array,
    gauge: tuple[Components, Array, Array], nodes: Array, positions: Array,
) -> None:  # fmt: skip
    """Place each of `nodes`, oldest first, by one kept edge to an older node, if it has one."""
    ends, _, _, start, degree, halves = links
    for node in nodes:
        for half in halves[start[node] : start[node] + degree[node]]:
            older, edge = ends[half ^ 1], half >> 1
            if age[older] < age[node]:
                turn = matrix(orientation(*gauge, Signed(ends[2 * edge])))
                x, y, z, _ = translations[number[edge]]
                for axis in range(3):
                    step = turn[3 * axis] * x + turn[3 * axis + 1] * y + turn[3 * axis + 2] * z
                    positions[node, axis] = positions[older, axis] + (step if half & 1 else -step)
                break


class PoseEngine(Engine):
    """Its positions are the last ones solved for, continued along the newer edges."""

    def __init__(self, settings: Settings, graph: PoseGraph) -> None:
        """It takes up what `graph` holds already. Call `load_kernels` before timing an update."""
        scale, judged = settings.inlier_scale or None, settings.judges_translations
        super().__init__(graph.store, settings.method, settings.robust, scale, judged)
        self.settings, self.graph = settings, graph
        self._placed_age = 0  # Nodes from this age on have no position yet.
        self._has_translations = False
        self._moves = 0
        self._solved_version = self.version
        self._take_up(
            graph.store.by_arrival(),
            graph.store.by_arrival(priors=True),
            first_age=graph.store.next_age,
        )
        self._place(np.empty(0, np.int64))

    @property
    def version(self) -> tuple:
        """Changes whenever old nodes may have turned. A trajectory that only grows keeps it."""
        estimate, descent = self._estimate, self._estimate.descent
        work = descent.epoch_gain, descent.refinement_gain, estimate.adoptions
        return self._moves, estimate.revision, *work

    @property
    def pose_version(self) -> tuple:
        """The same for whole poses."""
        return self.version, self._solved_version

    @property
    def positions_solved(self) -> bool:
        """Whether the positions need no linear solve."""
        wanted = self.settings.positions and self._has_translations
        return not wanted or self.version == self._solved_version

    def apply(self, change: GraphChange) -> Delta:
        """Take in `change`, or raise `LimitError` and stay as before."""
        delta = self.graph.extend(change)
        self.follow(delta)
        return delta

    def follow(self, delta: Delta) -> None:
        """The second half of `apply`, for a caller that has extended the graph itself."""
        self._take_up(
            delta.added, delta.added_priors, self._store.next_age - len(delta.added_nodes)
        )
        for number in delta.removed.tolist():
            self._remove_edge(number)
        for node in delta.removed_nodes:
            self._remove_node(node)
        self._moves += bool(delta.removed_nodes or set(delta.posed).difference(delta.added_nodes))
        self.graph.prune(delta)

    def work(self, budget: float, idle: bool, input_waits: Callable[[], bool]) -> Report:
        """`update`, for a caller that knows best whether more edges are about to come.

        Work that is left over from earlier edges gives way to waiting input.
        """
        return self._update(budget, idle, bool if self._has_new_edges else input_waits)

    def poses(self) -> Poses:
        """A copy, oldest first."""
        return Poses(list(self._store.rows), self.pose_rows(self._store.by_age()))

    def pose_rows(self, rows: Array | slice) -> Array:
        """The (k, 7) poses of the nodes in these rows of the store."""
        self._place_new_nodes()
        return np.hstack([self._store.positions[rows], self._estimate.orientations(rows)])

    def newest_keyframe(self) -> Array:
        """Its row, or none in an empty graph."""
        rows = filterfalse(self._is_landmark, reversed(self._store.rows.values()))
        return np.fromiter(islice(rows, 1), np.int64)

    def pose_estimate(self) -> PoseEstimate:
        """A copy of the poses as they stand. Their positions may be for earlier rotations."""
        self._place_new_nodes()
        positions = self._store.positions[self._store.by_age()].copy()
        return PoseEstimate(self.solution(), positions)

    def solved_estimate(self) -> PoseEstimate:
        """A copy of the poses, with positions that fit the rotations."""
        estimate = self.pose_estimate()
        return estimate if self.positions_solved else PoseEstimate.solved(estimate.solution)

    def adopt_positions(self, solved: PoseEstimate, version: tuple) -> None:
        """Take those of an estimate at `version`, which may have been solved in another thread."""
        store, ages = self._store, self._store.index.age[: self._store.nodes]
        solved_ages = solved.solution.snapshot.ages
        newest_solved = solved_ages.max(initial=-1)
        old = np.flatnonzero(ages <= newest_solved)
        store.positions[old] = solved.positions[np.searchsorted(solved_ages, ages[old])]
        self._placed_age = newest_solved + 1
        self._solved_version = version

    def _is_landmark(self, row: int) -> bool:
        store, numbers = self._store, self._store.at(row)
        return row in landmarks(store.ids, store.ends_of(numbers), store.marks[numbers])

    def _take_up(self, numbers: Array, priors: Array, first_age: int) -> None:
        """Admit new edges and priors. Nodes from `first_age` on came with them."""
        store = self._store
        self._admit(numbers)
        for number in priors.tolist():
            self._admit_prior(number)
        self._has_translations |= bool(store.translations[numbers, :3].any())
        younger = store.index.age[store.ends_of(numbers)].max(axis=1)
        self._moves += len(set(younger[younger >= first_age].tolist())) < len(numbers)

    def _place_new_nodes(self) -> None:
        store = self._store
        self._reconnect()
        if self.settings.positions and self._placed_age < store.next_age:
            self._place(store.since(self._placed_age))
            self._placed_age = store.next_age

    def _place(self, nodes: Array) -> None:
        store, index = self._store, self._store.index
        store.positions[nodes] = store.given_positions[nodes]
        gauge = self._estimate.gauge()
        _dead_reckon(
            store.links, index.number, index.age, store.translations, gauge, nodes, store.positions
        )
