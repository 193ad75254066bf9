"""The edges that a caller has added, by number, and which of them the estimator holds."""

from __future__ import annotations

from array import array

import numpy as np

from rcd_ros.graph.ids import NodeId
from rcd_ros.jit import Array
from rcd_ros.online.estimator import Estimator
from rcd_ros.online.growing import doubled
from rcd_ros.quaternions import Quat, unit
from rcd_ros.solver.solution import Evidence

# Source and target index, quaternion as given, and weight. Flat, so that the garbage collector
# soon stops looking at it.
Record = tuple[int, int, float, float, float, float, float]


class Ledger:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator = estimator
        self.records: list[Record | None] = []
        self.marks = array("b")  # By number: 1 odometry, 0 not, -1 not said.
        self.rejected: dict[int, Record] = {}
        self.numbers: dict[Record, int] = {}  # Of the edges whose repeats are to be noticed.
        self.withdrawals = 0
        self._withdrawn_at: dict[int, int] = {}
        self._rows = np.zeros((256, 7))  # By number: the rejected records, ready to copy.
        self._free: list[int] = []
        self._edge_of_number, self._number_of_edge = array("q"), array("q")

    def __len__(self) -> int:
        return len(self.records) - len(self._free)

    def enter(self, record: Record, mark: int, distinct: bool, keep: bool) -> int:
        if self._free:
            number = self._free.pop()
            self.records[number], self.marks[number] = record, mark
        else:
            number = len(self.records)
            self.records.append(record)
            self.marks.append(mark)
            self._edge_of_number.append(-1)
        if not distinct:
            self.numbers[record] = number
        if keep:
            self._insert(number, record)
        else:
            self._set_aside(number, record)
        return number

    def erase(self, number: int) -> None:
        self.reject(number)
        record = self.rejected.pop(number)
        if self.numbers.get(record) == number:
            del self.numbers[record]
        self.records[number] = None
        self._free.append(number)
        self.withdrawals = self._withdrawn_at[number] = self.withdrawals + 1

    def keep(self, number: int) -> None:
        if number in self.rejected:
            self._insert(number, self.rejected.pop(number))

    def reject(self, number: int) -> None:
        edge, record = self._edge_of_number[number], self.records[number]
        if edge < 0 or record is None:
            return
        self.estimator.remove_edge(edge)
        moved = self._number_of_edge[edge] = self._number_of_edge[-1]
        self._number_of_edge.pop()
        self._edge_of_number[moved], self._edge_of_number[number] = edge, -1
        self._set_aside(number, record)

    def touching(self, node: int) -> dict[int, Record]:
        """The edges at a node, rejected ones included."""
        links = self.estimator.graph.links
        halves = links.halves[links.start[node] :][: links.degree[node]]
        numbers = [self._number_of_edge[half >> 1] for half in halves.tolist()]
        found = {number: record for number in numbers if (record := self.records[number])}
        return found | {n: record for n, record in self.rejected.items() if node in record[:2]}

    def holds(self, numbers: Array) -> Array:
        """Whether the estimator has each of these edges."""
        return np.array(self._edge_of_number)[numbers] >= 0

    def marks_of(self, numbers: Array) -> Array:
        return np.array(self.marks)[numbers]

    def unchanged(self, number: int, withdrawals: int) -> bool:
        """Whether `number` names the edge that it did after so many `withdrawals`."""
        return self._withdrawn_at.get(number, 0) <= withdrawals

    def all_numbers(self) -> Array:
        """The kept edges in the graph's order, then the rejected ones."""
        return np.concatenate([np.array(self._number_of_edge), self._rejected_numbers()])

    def all_edges(self) -> tuple[Array, Array, Array]:
        """Copies of the pairs, unit quaternions and weights, in the order of `all_numbers`."""
        graph, out = self.estimator.graph, self._rows[self._rejected_numbers()]
        return (
            np.concatenate([graph.pairs, out[:, :2].astype(graph.pairs.dtype)]),
            np.concatenate([graph.measured, out[:, 2:6]]),
            np.concatenate([graph.weights, out[:, 6]]),
        )

    def evidence(self, ids: list[NodeId]) -> Evidence:
        graph, numbers = self.estimator.graph, self.all_numbers()
        edge_of_number = np.full(len(self.records), -1)
        edge_of_number[numbers] = np.arange(len(numbers))
        rotations = self.estimator.descent.rotations[: graph.nodes].copy()
        kept, marks = np.arange(len(numbers)) < graph.edges, self.marks_of(numbers)
        return Evidence(ids, *self.all_edges(), marks, rotations, kept, edge_of_number)

    def _rejected_numbers(self) -> Array:
        return np.fromiter(self.rejected, np.int64, len(self.rejected))

    def _set_aside(self, number: int, record: Record) -> None:
        while number >= len(self._rows):
            self._rows = doubled(self._rows)
        self.rejected[number] = record
        self._rows[number] = (*record[:2], *unit(record[2:6]), record[6])

    def _insert(self, number: int, record: Record) -> None:
        q: Quat = record[2:6]
        self._edge_of_number[number] = len(self._number_of_edge)
        self._number_of_edge.append(number)
        self.estimator.add_edge(record[0], record[1], q, record[6])
