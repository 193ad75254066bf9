"""The graphs that every solver is given, and the cost that all are judged by."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csgraph, csr_matrix
from scipy.spatial.transform import Rotation

from rcd_ros import Solution
from rcd_ros.formats import read_graph
from rcd_ros.simulate import Simulation


@dataclass(frozen=True)
class Graph:
    """A connected graph on the nodes 0 to n - 1, with edges sorted by their later node."""

    pairs: np.ndarray
    quaternions_xyzw: np.ndarray
    odometry: np.ndarray
    weights: np.ndarray | None = None  # Only the robust section uses any but unit weights.

    @property
    def nodes(self) -> int:
        return int(self.pairs.max()) + 1

    def first(self, edges: int) -> Graph:
        return Graph(self.pairs[:edges], self.quaternions_xyzw[:edges], self.odometry[:edges])

    def keyframes(self) -> list[range]:
        """For each node after the first, the rows of its edges to earlier nodes."""
        ends = np.cumsum(np.bincount(self.pairs.max(axis=1))).tolist()
        return [range(start, end) for start, end in zip(ends, ends[1:], strict=False)]

    def cost(self, estimate_xyzw: np.ndarray) -> float:
        """The unit-weight cost, by code that no solver shares."""
        estimate = Rotation.from_quat(estimate_xyzw).as_matrix()
        measured = Rotation.from_quat(self.quaternions_xyzw).as_matrix()
        return float(
            ((estimate[self.pairs[:, 0]] @ measured - estimate[self.pairs[:, 1]]) ** 2).sum()
        )

    def tree_start(self, usable: np.ndarray | None = None) -> Rotation:
        """Rotations composed along a breadth-first tree of the `usable` edges."""
        rows = np.arange(len(self.pairs)) if usable is None else np.flatnonzero(usable)
        row_of = dict(zip(map(tuple, self.pairs[rows].tolist()), rows.tolist(), strict=True))
        links = csr_matrix((np.ones(len(rows)), self.pairs[rows].T), shape=(self.nodes,) * 2)
        order, parents = csgraph.breadth_first_order(links, 0, directed=False)
        measured = Rotation.from_quat(self.quaternions_xyzw).as_matrix()
        start = np.tile(np.eye(3), (self.nodes, 1, 1))
        for node in order[1:]:
            parent = parents[node]
            forward = row_of.get((parent, node))
            step = measured[row_of[node, parent]].T if forward is None else measured[forward]
            start[node] = start[parent] @ step
        return Rotation.from_matrix(start)


def from_simulation(simulation: Simulation) -> Graph:
    return Graph(simulation.pairs, simulation.quaternions_xyzw, simulation.odometry)


def from_file(path: Path, max_nodes: int | None = None) -> Graph:
    """A public graph, whose ids count from 0; only its first `max_nodes` if that is given."""
    edges = [
        edge
        for edge in read_graph(path).edges
        if max_nodes is None or max(edge.source, edge.target) < max_nodes
    ]
    edges.sort(key=lambda edge: (max(edge.source, edge.target), -min(edge.source, edge.target)))
    pairs = np.array([(edge.source, edge.target) for edge in edges])
    consecutive = np.abs(pairs[:, 0] - pairs[:, 1]) == 1
    return Graph(
        pairs,
        Rotation.from_quat([edge.quaternion_xyzw for edge in edges]).as_quat(),
        # Consecutive ids are odometry only where they chain the whole graph.
        consecutive & (consecutive.sum() >= pairs.max()),
        np.array([edge.weight for edge in edges]),
    )


def by_node(solution: Solution) -> np.ndarray:
    """A solution's quaternions in the order of their ids."""
    return solution.quaternions_xyzw[np.argsort(solution.ids)]
