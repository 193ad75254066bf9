"""Which poses a consumer lacks, a bounded portion at a time."""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.records import Poses
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.runtime.jit import Array

MOST_SENT = 1000  # Poses in a portion, which keeps a message far below what DDS has to divide.
MOST_COMPARED = 5000


class PoseChanges:
    """Compares the engine's poses with the store's column of those that were `sent`."""

    def __init__(self, engine: PoseEngine) -> None:
        self.engine, self._store = engine, engine.graph.store
        self._sent_age = 0  # Nodes from this age on have not been sent.
        self._version = engine.pose_version
        self._row = self._unchecked = 0  # A scan goes down from this row, for so many more.
        self._skipped = False

    @property
    def pending(self) -> bool:
        new = self._sent_age < self._store.next_age
        return new or self._unchecked > 0 or self._version != self.engine.pose_version

    def skip(self) -> None:
        """Nobody listens, and whoever comes later starts from the whole map. It takes O(1)."""
        self._sent_age, self._version = self._store.next_age, self.engine.pose_version
        self._unchecked, self._skipped = 0, True

    def take(self, angle: float, distance: float, moved: bool) -> Poses:
        """The next new nodes, and if asked for some that have `moved` by more than these."""
        store, engine = self._store, self.engine
        if self._skipped:  # If the map has moved since, what the listener has of it is unknown.
            unmoved, self._skipped = self._version == engine.pose_version, False
            store.sent[: store.nodes] = engine.pose_rows(slice(store.nodes)) if unmoved else 0.0
        if self._version != engine.pose_version:
            self._row = self._row if self._unchecked else store.nodes
            self._version, self._unchecked = engine.pose_version, store.nodes
        new = store.since(self._sent_age)
        rows = new[-MOST_SENT:]
        if len(new) > len(rows):  # The newest go first, and the scan finds the rest.
            store.sent[new], self._unchecked = 0.0, store.nodes
        self._sent_age = store.next_age
        store.sent[rows] = engine.pose_rows(rows)
        if moved and self._unchecked and len(rows) < MOST_SENT:
            rows = np.append(self._scan(angle, distance, MOST_SENT - len(rows)), rows)
        return Poses([store.ids[row] for row in rows.tolist()], store.sent[rows])

    def _scan(self, angle: float, distance: float, most: int) -> Array:
        store = self._store
        top = min(self._row, store.nodes) or store.nodes
        rows = np.arange(top - 1, max(top - min(MOST_COMPARED, self._unchecked), 0) - 1, -1)
        now, sent = self.engine.pose_rows(rows), store.sent[rows]
        signs = np.copysign(1.0, np.einsum("ij,ij->i", now[:, 3:], sent[:, 3:]))
        turned = np.linalg.norm(now[:, 3:] - signs[:, None] * sent[:, 3:], axis=1)
        shifted = np.linalg.norm(now[:, :3] - sent[:, :3], axis=1)
        found = np.flatnonzero((turned > 2.0 * math.sin(angle / 4.0)) | (shifted > distance))[:most]
        checked = found[-1] + 1 if len(found) == most else len(rows)
        self._row, self._unchecked = top - checked, self._unchecked - checked if checked else 0
        store.sent[rows[found]] = now[found]
        return rows[found[::-1]]
