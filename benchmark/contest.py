"""Each batch solver on one graph, as a row of time, memory and final cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import rcd_ros
from benchmark import literal, peers
from benchmark.graphs import Graph, by_node
from benchmark.measure import Unfinished, measure
from benchmark.report import Row

OPTIMAL = 1e-6  # A cost this close to the optimum, relatively, is the optimum.
SHONAN_GOOD = 1e-4  # Shonan gets credit for a looser answer than we do.


class Contest:
    """No call may take over `limit` seconds; see `measure` for `patience`."""

    def __init__(self, graph: Graph, patience: float, limit: float) -> None:
        self._graph, self._patience, self._limit = graph, patience, limit
        proof = rcd_ros.solve(graph.pairs, graph.quaternions_xyzw)
        self._optimum = graph.cost(by_node(proof))

    def ours(self, **options: Any) -> Row:
        """Timed: all of `solve`, from numpy arrays to the solution, with its start and checks."""

        def judge(solution: rcd_ros.Solution) -> Row:
            work = {"epochs": solution.epochs, "refinements": solution.refinements}
            return {**self._judge(by_node(solution)), "status": solution.status, **work}

        pairs, quaternions = self._graph.pairs, self._graph.quaternions_xyzw
        return self._row(lambda: rcd_ros.solve(pairs, quaternions, **options), judge, self._limit)

    def shonan(self, settings: list[tuple[str, str]]) -> Row:
        return self._fastest(peers.shonan(self._graph, settings), SHONAN_GOOD)

    def fast_sync(self) -> Row:
        return self._fastest(peers.fast_sync(self._graph), np.inf)

    def literal_rcd(self) -> Row:
        """Runs to the optimum, or for as many epochs as fit in six times the patience."""
        solver = literal.LiteralRcd(self._graph)
        epochs = solver.epochs_until(
            lambda estimate: self._judge(estimate)["excess"] <= OPTIMAL, 6 * self._patience
        )

        def judge(stack: np.ndarray) -> Row:
            return {**self._judge(literal.quaternions_xyzw(stack)), "epochs": epochs}

        return self._row(lambda: solver.run(epochs), judge, self._limit)

    def _fastest(self, jobs: dict[str, peers.Job], good: float) -> Row:
        """The peer's fastest setting among those that end within `good` of the optimum."""

        def rank(row: Row) -> tuple[float, float]:
            return max(row.get("excess", np.inf), good), row.get("seconds", np.inf)

        rows, limit = [], self._limit
        for setting, job in jobs.items():
            row = self._row(job, lambda values: self._judge(peers.quaternions_xyzw(values)), limit)
            rows.append({**row, "setting": setting})
            if "seconds" in row and row["excess"] <= good:
                limit = min(limit, row["seconds"] + 0.5)  # A slower setting need not finish.
        return min(rows, key=rank)

    def _row(self, job: Callable, judge: Callable, limit: float) -> Row:
        try:
            return measure(job, judge, self._patience, limit).row()
        except Unfinished as reason:
            return {"status": f"{reason} (limit {limit:.0f} s)"}

    def _judge(self, estimate_xyzw: np.ndarray) -> Row:
        cost = self._graph.cost(estimate_xyzw)
        return {"cost": cost, "excess": cost / self._optimum - 1}
