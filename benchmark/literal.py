"""The paper's RCD step as it is written, O(n) for each node, compiled: the baseline."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from numba import njit
from scipy.spatial.transform import Rotation

from benchmark.graphs import Graph


class LiteralRcd:
    """`stack` is the paper's 3n x 3 matrix X of transposed rotations, from a spanning tree."""

    def __init__(self, graph: Graph) -> None:
        measured = Rotation.from_quat(graph.quaternions_xyzw).as_matrix()
        rows, columns = np.vstack([graph.pairs, graph.pairs[:, ::-1]]).T
        order = np.argsort(columns, kind="stable")
        self._starts = np.searchsorted(columns[order], np.arange(graph.nodes + 1))
        self._rows = rows[order]
        self._blocks = np.concatenate([measured, measured.transpose(0, 2, 1)])[order]
        self._tree = np.ascontiguousarray(graph.tree_start().inv().as_matrix())

    def run(self, epochs: int) -> np.ndarray:
        """What the benchmark times: just the epochs."""
        stack = self._tree.copy()
        for _ in range(epochs):
            _epoch(stack, self._starts, self._rows, self._blocks)
        return stack

    def epochs_until(self, good_enough: Callable[[np.ndarray], bool], seconds: float) -> int:
        """How many epochs it needs, to within 5%, or how many fit in `seconds`.

        Finding this out beforehand spares the timed run a stopping test of its own.
        """
        self.run(1)
        stack, epochs = self._tree.copy(), 0
        while True:
            start = time.perf_counter()
            for _ in range(1 + epochs // 20):  # A check costs more than an epoch.
                _epoch(stack, self._starts, self._rows, self._blocks)
                epochs += 1
            seconds -= time.perf_counter() - start
            if seconds < 0 or good_enough(quaternions_xyzw(stack)):
                return epochs


def quaternions_xyzw(stack: np.ndarray) -> np.ndarray:
    return Rotation.from_matrix(stack).inv().as_quat()


@njit(cache=True)
def _epoch(stack: np.ndarray, starts: np.ndarray, rows: np.ndarray, blocks: np.ndarray) -> None:
    for node in range(len(stack)):
        # With W the node's block column and M = X^T W: Z = X M, and W^T Z = M^T M.
        pull = np.zeros((3, 3))
        for entry in range(starts[node], starts[node + 1]):
            for a in range(3):
                for b in range(3):
                    for c in range(3):
                        pull[a, b] += stack[rows[entry], c, a] * blocks[entry, c, b]
        # So S = Z (W^T Z)^(-1/2) = X U V^T, with one pass over X rather than two.
        left, _, right = np.linalg.svd(pull)
        turn = left @ right
        # Every block of X has determinant 1, so those of S all change sign together.
        _turn_all(stack, turn if np.linalg.det(turn) > 0 else -turn)
        stack[node] = np.eye(3)


@njit(cache=True)
def _turn_all(stack: np.ndarray, turn: np.ndarray) -> None:
    (a, b, c), (d, e, f), (g, h, i) = turn[0], turn[1], turn[2]
    flat = stack.reshape(-1, 3)
    for row in range(len(flat)):
        x, y, z = flat[row, 0], flat[row, 1], flat[row, 2]
        flat[row, 0] = x * a + y * d + z * g
        flat[row, 1] = x * b + y * e + z * h
        flat[row, 2] = x * c + y * f + z * i
