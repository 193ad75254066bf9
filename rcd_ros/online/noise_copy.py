"""The edges' information matrices, for a series of snapshots of one store.

They are most of an edge's size, and copying them for each snapshot would hold up the updates. But
an edge's matrix never changes. So each is copied once, into a table that is only appended to, and
that all the snapshots share.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rcd_ros.graph.allocation import capacity_for, column, grown
from rcd_ros.graph.edge_index import ARRIVALS
from rcd_ros.graph.records import INFORMATION_WIDTH
from rcd_ros.graph.snapshot import Snapshot, StatedNoise
from rcd_ros.graph.store import Store
from rcd_ros.runtime.jit import Array

# Removed edges leave their matrices behind. At so many for each edge, a new table is begun.
# More would copy less often, and keep more memory.
_MOST_MATRICES_PER_EDGE = 2


class NoiseCopy:
    """For the thread that changes the store. Any thread may read the snapshots."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._begin_table()

    def added_to(self, snapshot: Snapshot) -> Snapshot:
        """The same with its `noise`. It must be of the store as that is now."""
        numbers = snapshot.numbers
        if self._matrix_count > _MOST_MATRICES_PER_EDGE * len(numbers):
            self._begin_table()
        self._copy(numbers[snapshot.arrivals >= self._next_arrival])
        matrices = self._matrices[: self._matrix_count]
        noise = StatedNoise(matrices, self._matrix_of_number[numbers], self._store.planar[numbers])
        return replace(snapshot, noise=noise)

    def _begin_table(self) -> None:
        self._matrices = column(0, INFORMATION_WIDTH)
        self._matrix_count = 0
        self._matrix_of_number = column(0, dtype=np.int32)
        self._next_arrival = 0  # Edges from this arrival on have not been copied.

    def _copy(self, numbers: Array) -> None:
        store = self._store
        new = StatedNoise.of(store.information[numbers], store.planar[numbers])
        first, last = self._matrix_count, self._matrix_count + len(new.matrices)
        if last > len(self._matrices):
            self._matrices = grown(self._matrices, capacity_for(last))
        if len(store.marks) > len(self._matrix_of_number):
            self._matrix_of_number = grown(self._matrix_of_number, len(store.marks))
        self._matrices[first:last] = new.matrices
        self._matrix_of_number[numbers] = first + new.matrix_of_edge
        self._matrix_count = last
        self._next_arrival = store.counts[ARRIVALS]
