"""Cholesky factors of matrices with the Laplacian's pattern in 3x3 blocks.

Every such matrix here has `-w E` at an edge, with `E` its `coupling`. Only the diagonal differs
between the certificate, the chordal start and the staircase.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.network import Graph, Signed
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import Sliced
from rcd_ros.sparse import supernodal
from rcd_ros.sparse.blas import blas
from rcd_ros.sparse.panels import MOST_COLUMNS, panels_of
from rcd_ros.sparse.pattern import Pattern, waiting_lists

UNIT_ROUNDOFF = 2.0**-53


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
    This holds for any order of summation, so for BLAS's; the zeros that pad a panel add nothing.
    """
    terms, total = np.full(pattern.nodes, 6.0), np.zeros(pattern.nodes)
    _count_roundings(pattern.start, pattern.rows, terms, total)
    forming = 128.0 + 6.0 * graph.links.degree[: graph.nodes]
    return 2.0 * UNIT_ROUNDOFF * (total[pattern.position] + forming)


class BlockFactor:
    """The factor for a graph with the (m, 4) residuals `errors`. See `coupling` for `whole`."""

    def __init__(self, graph: Graph, pattern: Pattern, errors: Array, whole: int) -> None:
        self.graph, self.pattern, self.errors, self.whole = graph, pattern, errors, whole
        self._panels = panels_of(pattern)
        self._values = np.empty(9 * self._panels.offset[-1])

    def compute(self, diagonal: Array, persist: bool = False) -> Sliced[bool]:
        """Factor with the (n, 3, 3) `diagonal`. False if the matrix is not positive definite.

        An infinite entry deletes its row and column, and makes solutions zero there. With
        `persist` it does not fail, but no solution is finite on a component that would.
        """
        panels, p = self._panels, 0
        heights = panels.start[1:] - panels.start[:-1]
        waiting, slot = waiting_lists(len(heights)), np.empty(self.pattern.nodes, Signed)
        update = np.empty(9 * MOST_COLUMNS * int(heights.max()))
        while 0 <= p < len(heights):
            yield
            p = supernodal.factor(
                self.graph.links, self.errors, self.whole, diagonal, panels, self._values,
                waiting, slot, blas(), update, persist, p,
            )  # fmt: skip
        return p >= 0

    def energies(self, right: Array) -> Array:
        """For (n, 3, p), each node's part of `trace(right^T (L L^T)^-1 right)`."""
        x = self._forward(right)
        return np.einsum("ijk,ijk->i", x, x).take(self._panels.position)

    def solve(self, right: Array) -> Array:
        """`(L L^T)^-1 right` for (n, 3, p)."""
        x = self._forward(right)
        supernodal.backward(self._panels, self._values, x)
        return x.take(self._panels.position, axis=0)

    def _forward(self, right: Array) -> Array:
        x = right.take(self._panels.order, axis=0)
        supernodal.forward(self._panels, self._values, x)
        return x
