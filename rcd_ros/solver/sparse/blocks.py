"""Cholesky factors of matrices with the Laplacian's pattern in 3x3 blocks.

Every such matrix here has `-w E` at an edge, with `E` its residual rotation. Only the diagonal
differs between the certificate, the chordal start and the staircase.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.arrays import Graph, Index, Links, Signed
from rcd_ros.jit import Array, inlined, kernel
from rcd_ros.quaternions import inverse, load, matrix
from rcd_ros.slices import Sliced
from rcd_ros.solver.sparse.pattern import (
    ENTRY,
    FIRST_WAITING,
    NEXT_WAITING,
    Pattern,
    wait,
    waiting_lists,
)

SLICE = 500_000  # Block products between pauses.
UNIT_ROUNDOFF = 2.0**-53

Block = tuple[float, float, float, float, float, float, float, float, float]


@inlined
def _block(v: Array, k: int) -> Block:
    at = 9 * k
    return (
        v[at], v[at + 1], v[at + 2], v[at + 3], v[at + 4],
        v[at + 5], v[at + 6], v[at + 7], v[at + 8],
    )  # fmt: skip


@inlined
def _subtract_product(target: Array, k: int, a: Block, b: Block) -> None:
    """Block `k` of `target` loses `a b^T`."""
    at = 9 * k
    t = _block(target, k)
    target[at] = t[0] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2]
    target[at + 1] = t[1] - a[0] * b[3] - a[1] * b[4] - a[2] * b[5]
    target[at + 2] = t[2] - a[0] * b[6] - a[1] * b[7] - a[2] * b[8]
    target[at + 3] = t[3] - a[3] * b[0] - a[4] * b[1] - a[5] * b[2]
    target[at + 4] = t[4] - a[3] * b[3] - a[4] * b[4] - a[5] * b[5]
    target[at + 5] = t[5] - a[3] * b[6] - a[4] * b[7] - a[5] * b[8]
    target[at + 6] = t[6] - a[6] * b[0] - a[7] * b[1] - a[8] * b[2]
    target[at + 7] = t[7] - a[6] * b[3] - a[7] * b[4] - a[8] * b[5]
    target[at + 8] = t[8] - a[6] * b[6] - a[7] * b[7] - a[8] * b[8]


@kernel
def _factor(
    links: Links, errors: Array, order: Array, position: Array, start: Array, rows: Array,
    values: Array, pivots: Array, waiting: Array, slot: Array, k: int, columns: int,
) -> int:  # fmt: skip
    """Factor one slice from column `k` on. Returns the next, or -1 if not positive definite.

    `pivots` comes in as the diagonal blocks, and leaves as their lower triangular factors with
    the diagonal inverted.
    """
    ends, _, weights, first_half, degree, halves = links
    work = 0
    while k < columns and work < SLICE:
        for at in range(start[k], start[k + 1]):
            slot[rows[at]] = at
            for entry in range(9):
                values[9 * at + entry] = 0.0
        node = order[k]
        for at in range(first_half[node], first_half[node] + degree[node]):
            half = halves[at]
            row = position[ends[half ^ 1]]
            if row > k:
                q = load(errors, half >> 1)
                error = matrix(q if half & 1 else inverse(q))
                for entry in range(9):
                    values[9 * slot[row] + entry] -= weights[half >> 1] * error[entry]

        column = waiting[k, FIRST_WAITING]
        while column >= 0:
            following, first = waiting[column, NEXT_WAITING], Index(waiting[column, ENTRY])
            top, last = _block(values, first), start[column + 1]
            _subtract_product(pivots, k, top, top)
            for at in range(first + 1, last):
                _subtract_product(values, slot[rows[at]], _block(values, at), top)
            work += last - first
            wait(waiting, rows, column, first + 1, last)
            column = following

        p = _block(pivots, k)
        a = 1.0 / math.sqrt(p[0])
        ba, ca = p[3] * a, p[6] * a
        b = 1.0 / math.sqrt(p[4] - ba * ba)
        cb = (p[7] - ca * ba) * b
        c = 1.0 / math.sqrt(p[8] - ca * ca - cb * cb)
        if not a + b + c < math.inf:  # A pivot that is not positive gave NaN or infinity.
            return -1
        pivots[9 * k], pivots[9 * k + 3], pivots[9 * k + 4] = a, ba, b
        pivots[9 * k + 6], pivots[9 * k + 7], pivots[9 * k + 8] = ca, cb, c
        for line in range(3 * start[k], 3 * start[k + 1]):
            x = values[3 * line] * a
            y = (values[3 * line + 1] - x * ba) * b
            z = (values[3 * line + 2] - x * ca - y * cb) * c
            values[3 * line], values[3 * line + 1], values[3 * line + 2] = x, y, z
        wait(waiting, rows, k, Signed(start[k]), start[k + 1])
        k, work = k + 1, work + 10
    return k


@kernel
def _forward(start: Array, rows: Array, values: Array, pivots: Array, size: int, x: Array) -> None:
    for k in range(size):
        p = _block(pivots, k)
        for c in range(x.shape[2]):
            u = x[k, 0, c] * p[0]
            v = (x[k, 1, c] - p[3] * u) * p[4]
            w = (x[k, 2, c] - p[6] * u - p[7] * v) * p[8]
            x[k, 0, c], x[k, 1, c], x[k, 2, c] = u, v, w
            for at in range(start[k], start[k + 1]):
                b, row = _block(values, at), rows[at]
                x[row, 0, c] -= b[0] * u + b[1] * v + b[2] * w
                x[row, 1, c] -= b[3] * u + b[4] * v + b[5] * w
                x[row, 2, c] -= b[6] * u + b[7] * v + b[8] * w


@kernel
def _backward(start: Array, rows: Array, values: Array, pivots: Array, size: int, x: Array) -> None:
    for k in range(size - 1, -1, -1):
        p = _block(pivots, k)
        for c in range(x.shape[2]):
            u, v, w = x[k, 0, c], x[k, 1, c], x[k, 2, c]
            for at in range(start[k], start[k + 1]):
                b, row = _block(values, at), rows[at]
                r, s, t = x[row, 0, c], x[row, 1, c], x[row, 2, c]
                u -= b[0] * r + b[3] * s + b[6] * t
                v -= b[1] * r + b[4] * s + b[7] * t
                w -= b[2] * r + b[5] * s + b[8] * t
            w *= p[8]
            v = (v - p[7] * w) * p[4]
            x[k, 0, c], x[k, 1, c], x[k, 2, c] = (u - p[3] * v - p[6] * w) * p[0], v, w


@kernel
def _count_roundings(start: Array, rows: Array, terms: Array, total: Array) -> None:
    for row in rows:
        terms[row] += 3.0
    for k in range(len(terms)):
        total[k] += 3.0 * terms[k]
        for at in range(start[k], start[k + 1]):
            shared = 3.0 * min(terms[k], terms[rows[at]])
            total[k] += shared
            total[rows[at]] += shared


def rounding_margin(graph: Graph, pattern: Pattern) -> Array:
    """For each node, how much rounding can add to the matrix, as a share of its diagonal.

    A computed Cholesky factor is exact for a matrix whose entry `(i, j)` is off by at most
    `t u sqrt(d_i d_j)`, with `t` the terms summed for it and `d` the diagonal. Adding those up
    along each row bounds the error from above by a diagonal matrix. Forming the blocks adds a
    few roundings an edge. The whole is doubled, which covers the terms of higher order.
    """
    terms, total = np.full(pattern.nodes, 6.0), np.zeros(pattern.nodes)
    _count_roundings(pattern.start, pattern.rows, terms, total)
    forming = 128.0 + 6.0 * graph.links.degree[: graph.nodes]
    return 2.0 * UNIT_ROUNDOFF * (total[pattern.position] + forming)


class BlockFactor:
    """The factor for a connected graph with the (m, 4) residuals `errors`."""

    def __init__(self, graph: Graph, pattern: Pattern, errors: Array) -> None:
        self.graph, self.pattern, self.errors = graph, pattern, errors
        self._values = np.empty(9 * len(pattern.rows))
        self._pivots = np.empty(0)
        self._size = 0

    def compute(self, diagonal: Array, pinned: bool = False) -> Sliced[bool]:
        """Factor with the (n, 3, 3) `diagonal`. False if the matrix is not positive definite.

        `pinned` deletes the rows and columns of the node that is eliminated last.
        """
        pattern, k = self.pattern, 0
        self._size = pattern.nodes - pinned
        self._pivots = diagonal.take(pattern.order, axis=0).reshape(-1)
        waiting, slot = waiting_lists(pattern.nodes), np.empty(pattern.nodes, Index)
        while 0 <= k < self._size:
            yield
            k = _factor(
                self.graph.links, self.errors, pattern.order, pattern.position, pattern.start,
                pattern.rows, self._values, self._pivots, waiting, slot, k, self._size,
            )  # fmt: skip
        return k >= 0

    def half_solve(self, right: Array) -> Array:
        """`L^-1 right` for (n, 3, p), in elimination order, and zero at a pinned node."""
        x = right.take(self.pattern.order, axis=0)
        _forward(self.pattern.start, self.pattern.rows, self._values, self._pivots, self._size, x)
        x[self._size :] = 0.0
        return x

    def solve(self, right: Array) -> Array:
        """`(L L^T)^-1 right` for (n, 3, p), and zero at a pinned node."""
        x = self.half_solve(right)
        _backward(self.pattern.start, self.pattern.rows, self._values, self._pivots, self._size, x)
        return x.take(self.pattern.position, axis=0)
