"""The engine as the node and `rcd replay` drive it: changes come in, and whole poses go out.

Rotations are kept up by `Engine`. Positions take a linear solve of the whole graph, which the
caller runs when it suits. Until then, each new node is placed by dead reckoning from an older one.
A `version` tells whether the positions of the last solve still fit the rotations.

Odometry is corrected by *settled* poses (settled_poses.py). Those are of one solve as a whole, and
with `refine_poses` they are the refined ones, which no other method but `solved_estimate` shows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import filterfalse, islice

import numpy as np

from rcd_ros.graph.dead_reckoning import place_across
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Links, Signed
from rcd_ros.graph.pose_graph import Delta, PoseGraph
from rcd_ros.graph.records import GraphChange, Poses, landmarks
from rcd_ros.online.connectivity import Components, orientation
from rcd_ros.online.engine import Engine, Report
from rcd_ros.online.noise_copy import NoiseCopy
from rcd_ros.online.settled_poses import SettledPose, SettledPoses, SolvedPoses
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.settings import Settings
from rcd_ros.solver.poses.estimate import PoseEstimate


@kernel
def _place_from_older(
    links: Links, number: Array, age: Array, translations: Array,
    gauge: tuple[Components, Array, Array], nodes: Array, positions: Array,
) -> None:  # fmt: skip
    """Place each of `nodes`, oldest first, by one kept edge to an older node, if it has one.

    The edge gives `p_j = p_i + R_i t_ij`, with the estimate's `R_i`. `positions`, (n, 3), are in
    the world frame. `translations` are by edge number, and `number` gives that of an edge's row.
    """
    ends, _, _, start, degree, halves = links
    for node in nodes:
        for half in halves[start[node] : start[node] + degree[node]]:
            if age[ends[half ^ 1]] < age[node]:
                edge = half >> 1
                source_rotation = orientation(*gauge, Signed(ends[2 * edge]))
                place_across(ends, half, source_rotation, translations[number[edge]], positions)
                break


class PoseEngine(Engine):
    """Its positions are the last ones solved for, continued along the newer edges."""

    def __init__(self, settings: Settings, graph: PoseGraph) -> None:
        """It takes up what `graph` holds already. Run the warm-up before timing an update."""
        store = graph.store
        scale = settings.inlier_scale or None  # The setting is zero for "fit it".
        super().__init__(
            store, settings.method, settings.robust, scale, settings.judges_translations
        )
        self.settings = settings
        self.graph = graph
        self._placed_age = 0  # Nodes from this age on have no position yet.
        self._has_translations = False
        self._moves = 0  # Counts the changes of the graph that may move old nodes.
        self._solved_version = self.version  # The one that the positions were solved for.
        self._noise = NoiseCopy(store)
        self._removed_nodes: list[NodeId] = []  # Since `take_removed_nodes`.
        # A graph that is taken up has no settled poses until it has been solved.
        is_new = store.nodes == 0
        self._settled = SettledPoses(store, settings, None) if is_new else None
        self._settled_version = self.version if is_new else None
        self._take_up(store.by_arrival(), store.by_arrival(priors=True), first_age=store.next_age)

    @property
    def version(self) -> tuple:
        """Changes whenever old nodes may have turned. A trajectory that only grows keeps it."""
        estimate, descent = self._estimate, self._estimate.descent
        work = descent.epoch_gain, descent.refinement_gain, estimate.adoptions
        return self._moves, estimate.revision, *work

    @property
    def pose_version(self) -> tuple:
        """The same for whole poses."""
        return self.version, self._solved_version, self._settled_version

    @property
    def positions_solved(self) -> bool:
        """Whether the positions need no linear solve."""
        wanted = self.settings.positions and self._has_translations
        return not wanted or self.version == self._solved_version

    @property
    def poses_settled(self) -> bool:
        """Whether the settled poses are those of the present estimate, or are not wanted."""
        wanted = self.settings.refine_poses or self.settings.odom_topic
        return not wanted or self.version == self._settled_version

    @property
    def chi2(self) -> float | None:
        """Of the settled poses, if they are refined."""
        return self._settled.chi2 if self._settled else None

    def apply(self, change: GraphChange) -> Delta:
        """Take in `change`, or raise `LimitError` and stay as before."""
        delta = self.graph.extend(change)
        self.follow(delta)
        return delta

    def follow(self, delta: Delta) -> None:
        """The second half of `apply`, for a caller that has extended the graph itself."""
        first_age = self._store.next_age - len(delta.added_nodes)
        self._take_up(delta.added, delta.added_priors, first_age)
        if delta.posed and not set(delta.added_nodes).issuperset(delta.posed):
            self._moves += 1  # An old node has got a pose, which may set its component's frame.
        if len(delta.removed) or delta.removed_nodes:
            self._remove(delta)

    def work(self, budget: float, idle: bool, input_waits: Callable[[], bool]) -> Report:
        """`update`, for a caller that knows best whether more edges are about to come.

        Work that is left over from earlier edges gives way to waiting input.
        """
        interrupted = None if self._has_new_edges else input_waits
        return self._update(budget, idle, interrupted)

    def poses(self) -> Poses:
        """A copy, oldest first."""
        return Poses(list(self._store.rows), self.pose_rows(self._store.by_age()))

    def pose_rows(self, rows: Array | slice) -> Array:
        """The (k, 7) poses of the nodes in these rows of the store."""
        self._place_new_nodes()
        return np.hstack([self._store.positions[rows], self._estimate.orientations(rows)])

    def newest_keyframe(self) -> Array:
        """An array with the row of the newest node that is no landmark. Empty if there is none."""
        rows = filterfalse(self._is_landmark, reversed(self._store.rows.values()))
        return np.fromiter(islice(rows, 1), np.int64)

    def take_removed_nodes(self) -> list[NodeId]:
        """The nodes that have been removed since the last call."""
        removed = self._removed_nodes
        self._removed_nodes = []
        return removed

    def settled_pose(self, node: NodeId) -> SettledPose | None:
        """From the last `settle`, and along the odometry since. None while a first one is due.

        Asking for one new keyframe after another takes O(1) for each. A covariance is known from
        the newest keyframe of the last `settle` on.
        """
        return self._settled.pose(self._store.rows[node]) if self._settled else None

    def settle(self, solved: SolvedPoses, version: tuple) -> None:
        """Take the poses of an estimate at `version`, as `adopt_positions` takes positions."""
        self._settled = SettledPoses(self._store, self.settings, solved)
        self._settled_version = version

    def pose_estimate(self) -> PoseEstimate:
        """A copy of the poses as they stand. Their positions may be for earlier rotations."""
        self._place_new_nodes()
        positions = self._store.positions[self._store.by_age()].copy()
        solution = self.solution()
        snapshot = self._noise.added_to(solution.snapshot)
        return PoseEstimate(replace(solution, snapshot=snapshot), positions)

    def solved_estimate(self) -> PoseEstimate:
        """A copy of the poses, with positions that fit the rotations, or else refined."""
        estimate = self.pose_estimate()
        if self.settings.refine_poses:
            return PoseEstimate.solved(estimate.solution, refine=True)
        return estimate if self.positions_solved else PoseEstimate.solved(estimate.solution)

    def adopt_positions(self, solved: PoseEstimate, version: tuple) -> None:
        """Take those of an estimate at `version`, which may have been solved in another thread."""
        store = self._store
        ages = store.index.age[: store.nodes]
        solved_ages = solved.solution.snapshot.ages
        newest_solved = solved_ages.max(initial=-1)
        old = np.flatnonzero(ages <= newest_solved)
        store.positions[old] = solved.positions[np.searchsorted(solved_ages, ages[old])]
        self._placed_age = newest_solved + 1
        self._solved_version = version

    def _is_landmark(self, row: int) -> bool:
        store = self._store
        numbers = store.at(row)
        return row in landmarks(store.ids, store.ends_of(numbers), store.marks[numbers])

    def _take_up(self, numbers: Array, priors: Array, first_age: int) -> None:
        """Admit new edges and priors. Nodes from `first_age` on came with them."""
        store = self._store
        self._admit(numbers)
        for number in priors.tolist():
            self._admit_prior(number)
        if not self._has_translations:
            self._has_translations = bool(store.translations[numbers, :3].any())
        if not self._only_extend(numbers, first_age):
            self._moves += 1

    def _only_extend(self, numbers: Array, first_age: int) -> bool:
        """Whether each edge brings a new node of its own, so that the trajectory has only grown."""
        store = self._store
        if len(numbers) > store.next_age - first_age:
            return False
        ends, row_of, age = store.links.ends, store.index.row, store.index.age
        new_nodes = set()
        for number in numbers.tolist():  # Most changes have one edge, too few for numpy to pay.
            half = 2 * row_of.item(number)
            younger_age = max(age.item(ends.item(half)), age.item(ends.item(half + 1)))
            if younger_age < first_age or younger_age in new_nodes:
                return False
            new_nodes.add(younger_age)
        return True

    def _remove(self, delta: Delta) -> None:
        for number in delta.removed.tolist():
            self._remove_edge(number)
        for node in delta.removed_nodes:
            self._remove_node(node)
        if delta.removed_nodes:
            self._removed_nodes += delta.removed_nodes
            self._moves += 1
        self.graph.prune(delta)

    def _place_new_nodes(self) -> None:
        store = self._store
        self._reconnect()
        if self.settings.positions and self._placed_age < store.next_age:
            self._place(store.since(self._placed_age))
            self._placed_age = store.next_age

    def _place(self, nodes: Array) -> None:
        """Dead reckoning for these rows. One with no older neighbour is where it was given."""
        store, index = self._store, self._store.index
        store.positions[nodes] = store.given_positions[nodes]
        gauge = self._estimate.gauge()
        _place_from_older(
            store.links, index.number, index.age, store.translations, gauge, nodes, store.positions
        )
