"""A fresh judgement of all loop closures at one moment, while the graph goes on changing."""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.arrays import Graph
from rcd_ros.jit import Array
from rcd_ros.online.ledger import Ledger
from rcd_ros.slices import Sliced
from rcd_ros.solver.robust.selection import Selection, select


class Review:
    """Holds copies, so `run` may go on in any thread. Edge `k` is the ledger's `numbers[k]`."""

    selection: Selection

    def __init__(
        self, ledger: Ledger, follows: Array, translations: Array, scale: float | None, stamp: int
    ) -> None:
        """`follows` and `translations` go by edge number."""
        graph = ledger.estimator.graph
        self.stamp = stamp
        self.numbers, self._edges = ledger.all_numbers(), ledger.all_edges()
        self.withdrawals = ledger.withdrawals
        self._marks, self._follows = ledger.marks_of(self.numbers), follows[self.numbers]
        self._translations = translations[: len(ledger.records)].copy()
        self._given, self._scale = graph.given[: graph.nodes].copy(), scale

    def run(self) -> Sliced[None]:
        yield
        # In order of arrival, so that the outcome does not depend on earlier decisions.
        order = np.argsort(self.numbers, kind="stable")
        self.numbers, marks, follows = self.numbers[order], self._marks[order], self._follows[order]
        pairs, measured, weights = (part.take(order, axis=0) for part in self._edges)
        yield
        self.graph = Graph(len(self._given), pairs, measured, weights, self._given)
        yield
        translations = self._translations.take(self.numbers, axis=0)
        self.selection = yield from select(self.graph, marks, follows, self._scale, translations)
