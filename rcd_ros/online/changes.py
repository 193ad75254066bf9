"""Which poses a consumer lacks, a bounded portion at a time.

New nodes are sent at once. Whenever old nodes may have moved, a scan compares every pose with the
one that was last sent. It goes from the last row to the first and round again, over many calls.
Nodes that have gone are named apart from the poses.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Poses
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.runtime.jit import Array

MOST_SENT = 1000  # Poses in a portion, which keeps a message far below what DDS has to divide.
MOST_COMPARED = 5000  # In one call. More would end a scan sooner, and hold up the next update.
UNSENT = 0.0  # Fills a row of `store.sent`. No pose is near it, as its quaternion is zero.
_POSITION = slice(0, 3)
_QUATERNION = slice(3, 7)


class PoseChanges:
    """Compares the engine's poses with the store's column of those that were `sent`."""

    def __init__(self, engine: PoseEngine) -> None:
        self.engine = engine
        self._store = engine.graph.store
        self._sent_age = 0  # Nodes from this age on have not been sent.
        self._version = engine.pose_version  # The one that the scan is for.
        self._scan_row = 0  # The scan goes on below this row.
        self._unchecked = 0  # How many rows it has yet to compare.
        self._skipped = False  # Whether `store.sent` is out of date after `skip`.

    @property
    def pending(self) -> bool:
        has_new_nodes = self._sent_age < self._store.next_age
        return has_new_nodes or self._unchecked > 0 or self._version != self.engine.pose_version

    def skip(self) -> None:
        """Nobody listens, and whoever comes later starts from the whole map. It takes O(1)."""
        self._sent_age = self._store.next_age
        self._version = self.engine.pose_version
        self._unchecked = 0
        self._skipped = True

    def take(self, angle: float, distance: float, moved: bool) -> Poses:
        """The next new nodes, and if asked for some that have `moved` by more than these."""
        store = self._store
        if self._skipped:
            self._resume()
        if self._version != self.engine.pose_version:
            self._restart_scan()
        rows = self._take_new_rows()
        room = MOST_SENT - len(rows)
        if moved and self._unchecked > 0 and room > 0:
            rows = np.append(self._scan(angle, distance, room), rows)
        return Poses([store.ids[row] for row in rows.tolist()], store.sent[rows])

    def _resume(self) -> None:
        """A listener has come, and has the whole map of some moment since the last `skip`."""
        store = self._store
        self._skipped = False
        if self._version == self.engine.pose_version:
            store.sent[: store.nodes] = self.engine.pose_rows(slice(store.nodes))
        else:  # The map has moved, so what the listener has of it is unknown.
            store.sent[: store.nodes] = UNSENT

    def _restart_scan(self) -> None:
        """Every row is due again. A scan under way keeps its place, so that it reaches them all."""
        if self._unchecked == 0:
            self._scan_row = self._store.nodes
        self._unchecked = self._store.nodes
        self._version = self.engine.pose_version

    def _take_new_rows(self) -> Array:
        store = self._store
        new = store.since(self._sent_age)
        rows = new[-MOST_SENT:]
        if len(new) > len(rows):  # The newest go first, and the scan finds the rest.
            store.sent[new] = UNSENT
            self._unchecked = store.nodes
        self._sent_age = store.next_age
        store.sent[rows] = self.engine.pose_rows(rows)
        return rows

    def _scan(self, angle: float, distance: float, most: int) -> Array:
        """Compare the next rows. Returns up to `most` that have moved, and notes them as sent."""
        store = self._store
        top = min(self._scan_row, store.nodes)
        if top == 0:  # Round again.
            top = store.nodes
        bottom = max(top - min(MOST_COMPARED, self._unchecked), 0)
        rows = np.arange(top - 1, bottom - 1, -1)
        now = self.engine.pose_rows(rows)
        found = np.flatnonzero(_differ(now, store.sent[rows], angle, distance))[:most]
        checked = found[-1] + 1 if len(found) == most else len(rows)
        self._scan_row = top - checked
        self._unchecked = self._unchecked - checked if store.nodes > 0 else 0
        store.sent[rows[found]] = now[found]
        return rows[found[::-1]]


class RemovedNodes:
    """The nodes that a consumer may still hold, though the graph has lost them."""

    def __init__(self) -> None:
        self._engine: PoseEngine | None = None
        self._unsent: list[NodeId] = []

    @property
    def pending(self) -> bool:
        return bool(self._unsent)

    def collect(self, engine: PoseEngine) -> None:
        """Note what `engine` has removed. If it replaces another, all nodes of that have gone."""
        former = self._engine
        if former is not None and former is not engine:
            self._unsent += former.take_removed_nodes()
            self._unsent += former.graph.store.ids
        self._engine = engine
        self._unsent += engine.take_removed_nodes()

    def skip(self) -> None:
        """Nobody listens."""
        self._unsent.clear()

    def take(self) -> list[NodeId]:
        """The next portion. A node that has come back is left out, as its new pose is sent."""
        portion = self._unsent[-MOST_SENT:]
        del self._unsent[-MOST_SENT:]
        present = self._engine.graph.store.rows if self._engine else {}
        return [node for node in dict.fromkeys(portion) if node not in present]


def _differ(poses: Array, others: Array, angle: float, distance: float) -> Array:
    """For two (k, 7) arrays of poses, the rows that are over `angle` or `distance` apart.

    Unit quaternions that are an angle `a` apart have `|p - q| = 2 sin(a / 4)`, for the nearer
    of `q` and `-q`.
    """
    p, q = poses[:, _QUATERNION], others[:, _QUATERNION]
    signs = np.copysign(1.0, np.einsum("ij,ij->i", p, q))
    chords = np.linalg.norm(p - signs[:, None] * q, axis=1)
    distances = np.linalg.norm(poses[:, _POSITION] - others[:, _POSITION], axis=1)
    return (chords > 2.0 * math.sin(angle / 4.0)) | (distances > distance)
