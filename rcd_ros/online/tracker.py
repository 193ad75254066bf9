"""A pose graph and its running estimate, without ROS: what the node and `rcd replay` drive."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

import rcd_ros
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import Delta, PoseGraph
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.online.snapshot import Snapshot, chain_positions
from rcd_ros.settings import Settings

if TYPE_CHECKING:
    from rcd_ros import Report


class Tracker:
    """Mirrors `graph` into `averager`, and keeps what positions need. One thread at a time."""

    def __init__(self, settings: Settings | None = None, graph: PoseGraph | None = None) -> None:
        """What a given `graph` holds already, the caller passes to `mirror`."""
        self.settings = settings or Settings()
        self.graph = PoseGraph() if graph is None else graph
        self.averager = rcd_ros.Averager(
            robust=self.settings.robust, inlier_scale=self.settings.inlier_scale or None
        )
        self._rows: dict[NodeId, int] = {}
        self._positions = np.empty((0, 3))
        self._given = np.empty((0, 3))  # A row is never written twice, so snapshots share it.
        self._stamps = np.empty(0)
        self._placed = 0  # Rows from here on still hold the input's position, or the origin.
        self._numbers: dict[Edge, int] = {}
        self._edges: list[Edge | None] = []
        self._pairs = np.empty((0, 2), dtype=np.int64)
        self._translations = np.empty((0, 4))
        self._has_translations = False
        self._shape = self._solved_shape = 0
        self._work = self._work_done()

    @property
    def shape(self) -> int:
        """Goes up whenever old nodes may have moved; a trajectory that only grows keeps it."""
        if (work := self._work_done()) != self._work:
            self._work = work
            self._shape += 1
        return self._shape

    @property
    def positions_solved(self) -> bool:
        """Whether a snapshot's positions need no linear solve."""
        wanted = self.settings.positions and self._has_translations
        return not wanted or self.shape == self._solved_shape

    def apply(self, change: GraphChange) -> Delta:
        """Take in `change`, or raise `LimitError` and stay as before."""
        delta = self.graph.apply(change)
        self.mirror(delta)
        return delta

    def mirror(self, delta: Delta) -> None:
        """The second half of `apply`, for a caller that has just changed `graph` itself."""
        known = len(self._rows)
        for node in delta.added_nodes:
            self._add_node(node)
        for node in delta.stamped:
            self._stamps[self._rows[node]] = self.graph.stamps[node]
        younger_ends = [self._add_edge(edge) for edge in delta.added_edges]
        for edge in delta.removed_edges:
            self._remove_edge(edge)
        if delta.removed_nodes:
            self._remove_nodes(delta.removed_nodes)
        only_grew = len({row for row in younger_ends if row >= known}) == len(younger_ends)
        if delta.removed_edges or delta.removed_nodes or not only_grew:
            self._shape += 1

    def update(self, budget: float | None = 0.02) -> Report:
        """As `Averager.update`."""
        return self.averager.update(budget)

    def snapshot(self) -> Snapshot:
        """A copy. Its positions are the last ones adopted, continued along the newer edges."""
        nodes, edges = len(self._rows), len(self._edges)
        wanted = self.settings.positions
        snapshot = Snapshot(
            solution=self.averager.solution(),
            positions=self._positions[:nodes].copy() if wanted else np.zeros((nodes, 3)),
            given_positions=self._given[:nodes],
            stamps=self._stamps[:nodes].copy(),
            edges=self._edges.copy(),
            pairs=self._pairs[:edges].copy(),
            translations=self._translations[:edges].copy(),
            positions_solved=self.positions_solved,
            shape=self.shape,
            robust=self.settings.judges_translations,
        )
        if wanted and self._placed < nodes:
            chain_positions(snapshot, self._placed)
            self._positions[self._placed : nodes] = snapshot.positions[self._placed :]
            self._placed = nodes
        return snapshot

    def adopt_positions(self, solved: Snapshot) -> None:
        """Take the positions from `with_solved_positions`, which may have run in another thread."""
        ids = solved.solution.ids
        if not ids or self._rows.get(ids[-1]) == len(ids) - 1:  # No node was removed since.
            self._positions[: len(ids)] = solved.positions
            self._placed = len(ids)
        else:
            rows = np.array([self._rows.get(node, -1) for node in ids])
            self._positions[rows[rows >= 0]] = solved.positions[rows >= 0]
            self._placed = min(self._placed, int((rows >= 0).sum()))
        self._solved_shape = solved.shape

    def _work_done(self) -> tuple[int, ...]:
        report = self.averager.report()
        return report.epochs, report.refinements, report.escapes, report.rejected

    def _add_node(self, node: NodeId) -> None:
        pose = self.graph.poses.get(node)
        self.averager.add_node(node, pose.quaternion_xyzw if pose else None)
        row = self._rows[node] = len(self._rows)
        self._positions = _with_row(self._positions, row)
        self._given = _with_row(self._given, row)
        self._stamps = _with_row(self._stamps, row)
        self._positions[row] = self._given[row] = pose.translation if pose else 0.0
        self._stamps[row] = np.nan

    def _add_edge(self, edge: Edge) -> int:
        """Returns the row of the edge's younger end."""
        number = self._numbers[edge] = self.averager.add_edge(
            edge.source,
            edge.target,
            edge.quaternion_xyzw,
            edge.weight,
            odometry=edge.odometry,
            translation=edge.known_translation if self.settings.judges_translations else None,
            distinct=True,
        )
        if number == len(self._edges):
            self._edges.append(None)
            self._pairs = _with_row(self._pairs, number)
            self._translations = _with_row(self._translations, number)
        self._edges[number] = edge
        rows = self._pairs[number] = self._rows[edge.source], self._rows[edge.target]
        self._translations[number] = (*edge.translation, edge.translation_weight)
        self._has_translations = self._has_translations or any(edge.translation)
        return max(rows)

    def _remove_edge(self, edge: Edge) -> None:
        number = self._numbers.pop(edge)
        self.averager.withdraw(number)
        self._edges[number] = None
        self._pairs[number] = -1

    def _remove_nodes(self, nodes: list[NodeId]) -> None:
        stays = np.ones(len(self._rows), dtype=bool)
        for node in nodes:
            self.averager.remove_node(node)
            stays[self._rows.pop(node)] = False
        self._rows = {node: row for row, node in enumerate(self._rows)}
        self._positions = self._positions[: len(stays)][stays]
        self._given = self._given[: len(stays)][stays]
        self._stamps = self._stamps[: len(stays)][stays]
        self._placed = int(stays[: self._placed].sum())
        new_rows = np.append(np.cumsum(stays) - 1, -1)  # The last entry keeps a gap's -1.
        self._pairs = new_rows[self._pairs[: len(self._edges)]]


def _with_row(array: np.ndarray, row: int) -> np.ndarray:
    """`array`, or a copy twice as long if it is too short to have `row`."""
    if row < len(array):
        return array
    longer = np.empty((max(256, 2 * row), *array.shape[1:]), dtype=array.dtype)
    longer[: len(array)] = array
    return longer
