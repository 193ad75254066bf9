"""A graph at one moment, at half the memory of its store, for solving and then writing it."""

from __future__ import annotations

from contextlib import suppress
from tempfile import TemporaryFile

import numpy as np

from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edges, landmarks
from rcd_ros.jit import Array

_LARGE = 2**24  # bytes


class Contents:
    """The `problem`, and what a file says beyond it. It is a copy, so any thread may read it."""

    def __init__(self, graph: PoseGraph) -> None:
        store = graph.store
        self.problem = store.problem()
        self.by_arrival = store.by_arrival().astype(np.int32)  # edge numbers
        self.positions = store.given_positions[store.by_age()].copy()
        times = store.stamps[store.by_age()]  # Zero is none, and new zeros take no memory.
        self.times = times.copy() if times.any() else np.zeros(len(times))
        numbers = store.numbers()
        self.planar = store.planar[numbers]
        # Sources tend to repeat one matrix, and a run of edges then shares it.
        information, new = store.information[numbers], np.ones(len(numbers), bool)
        new[1:] = (information[1:] != information[:-1]).any(axis=1)
        self._matrices, self._matrix_of = information[new], np.cumsum(new, dtype=np.int32) - 1

    @staticmethod
    def of(graph: PoseGraph | Contents) -> Contents:
        return graph if isinstance(graph, Contents) else Contents(graph)

    def set_aside(self) -> None:
        """Move what only writing needs to temporary files, where it is large."""
        self._matrices, self.positions = _on_disk(self._matrices), _on_disk(self.positions)

    def edges(self, numbers: Array) -> Edges:
        problem = self.problem
        rows = problem.edge_of_number[numbers]
        named, pairs = np.unique(problem.pairs[rows], return_inverse=True)
        return Edges.from_columns(
            [problem.ids[place] for place in named.tolist()], pairs.reshape(-1, 2),
            problem.translations[rows], problem.measured[rows],
            self._matrices[self._matrix_of[rows]], problem.weights[rows],
            problem.translation_weights[rows], problem.marks[rows], self.planar[rows],
        )  # fmt: skip

    def priors(self) -> Priors:
        """With ids for their nodes."""
        priors = self.problem.priors or Priors.of([])
        return priors._replace(nodes=[self.problem.ids[place] for place in priors.nodes])

    def stamps(self) -> dict[NodeId, float]:
        stamps = zip(self.problem.ids, self.times.tolist(), strict=True)
        return {node: stamp for node, stamp in stamps if stamp}

    def landmarks(self) -> set[NodeId]:
        problem = self.problem
        return {problem.ids[k] for k in landmarks(problem.ids, problem.pairs, problem.marks)}


def _on_disk(array: Array) -> Array:
    if array.nbytes >= _LARGE:
        with suppress(OSError), TemporaryFile() as file:  # Without room there, it stays in memory.
            file.write(array.data)
            file.flush()
            return np.asarray(np.memmap(file, array.dtype, "c", shape=array.shape))
    return array
