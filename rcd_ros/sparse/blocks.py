"""Cholesky factors `L L^T` of matrices with the Laplacian's pattern in 3x3 blocks.

For each edge from `i` to `j`, every such matrix here has `-w E` in block `(i, j)` and its transpose
in `(j, i)`. For the certificate, the chordal start and the staircase, `E` is the edge's
`supernodal.coupling`, and only the diagonal blocks differ. For whole poses it is any block.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.network import Graph, Signed
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import Sliced
from rcd_ros.sparse import supernodal
from rcd_ros.sparse.blas import blas
from rcd_ros.sparse.panels import MOST_COLUMNS, panels_of
from rcd_ros.sparse.pattern import Pattern
from rcd_ros.sparse.waiting import waiting_lists

UNIT_ROUNDOFF = 2.0**-53
# As a diagonal entry, this deletes its row and column: dividing by it makes them zero in `L`.
DELETED = math.inf
_NO_BLOCKS = np.empty((0, 9))

# Generous counts of roundings. More would only weaken the bounds a little.
ROUNDINGS_IN_DIAGONAL_BLOCK = 6.0  # For one entry, beside the products with earlier blocks.
FORMING_ROUNDINGS = 128.0  # From quaternions to a node's row of blocks,
FORMING_ROUNDINGS_PER_EDGE = 6.0  # and in summing them.


@kernel
def _count_roundings(start: Array, rows: Array, terms: Array, total: Array) -> None:
    """For a pattern's `start` and `rows`, add to `terms` and `total`, both (n,) by column.

    `terms[k]` gains the entries in one row of node `k` in `L`: three for each block. An entry of
    block `(i, k)` sums at most `min(terms[i], terms[k])` products. `total[k]` gains the sum of
    those counts along one row of node `k` in `L + L^T`.
    """
    for row in rows:
        terms[row] += 3.0
    for k in range(len(terms)):
        total[k] += 3.0 * terms[k]
        for at in range(start[k], start[k + 1]):
            in_block_row = 3.0 * min(terms[k], terms[rows[at]])
            total[k] += in_block_row
            total[rows[at]] += in_block_row


def rounding_margin(graph: Graph, pattern: Pattern) -> Array:
    """For each node, how much rounding can add to the matrix, as a share of its diagonal.

    A computed Cholesky factor is exact for a matrix whose entry `(i, j)` is off by at most
    `t u sqrt(d_i d_j)`, with `t` the terms summed for it, `u` the unit roundoff and `d` the
    diagonal. Adding up `t u` along each row bounds the error from above by a diagonal matrix.
    Forming the blocks adds a few roundings an edge. The sum is doubled, which covers the terms of
    higher order.

    This holds for any order of summation, so for BLAS's. The zeros that pad a panel add nothing.
    """
    terms = np.full(pattern.nodes, ROUNDINGS_IN_DIAGONAL_BLOCK)
    factoring = np.zeros(pattern.nodes)
    _count_roundings(pattern.start, pattern.rows, terms, factoring)
    forming = FORMING_ROUNDINGS + FORMING_ROUNDINGS_PER_EDGE * graph.links.degree[: graph.nodes]
    return 2.0 * UNIT_ROUNDOFF * (factoring[pattern.position] + forming)


class BlockFactor:
    """The factor for a graph whose edges have the residual quaternions `errors` (m, 4).

    Edges from `first_gravity_edge` on are gravity terms. All arguments and results go by node.
    `of_blocks` makes the factor of a matrix whose blocks are no rotations.
    """

    def __init__(
        self,
        graph: Graph,
        pattern: Pattern,
        errors: Array,
        first_gravity_edge: int,
        blocks: Array = _NO_BLOCKS,
    ) -> None:
        self.graph = graph
        self.pattern = pattern
        self._errors = errors
        self._first_gravity_edge = first_gravity_edge
        self._blocks = blocks
        self._panels = panels_of(pattern)
        self._values = np.empty(9 * self._panels.offset[-1])

    @staticmethod
    def of_blocks(graph: Graph, pattern: Pattern, blocks: Array) -> BlockFactor:
        """Each `compute` reads the edges' `E`, row by row, from the (m, 9) `blocks`."""
        return BlockFactor(graph, pattern, np.empty((0, 4)), graph.edges, blocks)

    def compute(self, diagonal: Array, persist: bool = False) -> Sliced[bool]:
        """Factor with the (n, 3, 3) `diagonal`. False if the matrix is not positive definite.

        Solutions are zero in the rows whose diagonal entry is `DELETED`. With `persist` it does
        not fail, but no solution is finite on a component that would.
        """
        panels = self._panels
        heights = np.diff(panels.start)
        waiting = waiting_lists(len(heights))
        row_offset = np.empty(self.pattern.nodes, Signed)
        update = np.empty(9 * MOST_COLUMNS * int(heights.max(initial=0)))
        p = 0
        while p < len(heights):
            yield
            p = supernodal.factor(
                self.graph.links, self._errors, self._first_gravity_edge, self._blocks, diagonal,
                panels, self._values, waiting, row_offset, blas(), update, persist, p,
            )  # fmt: skip
            if p == supernodal.NOT_POSITIVE_DEFINITE:
                return False
        return True

    def energies(self, right: Array) -> Array:
        """For (n, 3, p), each node's part of `trace(right^T (L L^T)^-1 right) = |L^-1 right|^2`."""
        x = self._forward(right)
        return np.einsum("ijk,ijk->i", x, x).take(self._panels.position)

    def solve(self, right: Array) -> Array:
        """`(L L^T)^-1 right` for (n, 3, p)."""
        x = self._forward(right)
        supernodal.backward(self._panels, self._values, x)
        return x.take(self._panels.position, axis=0)

    def _forward(self, right: Array) -> Array:
        """`L^-1 right`, by column."""
        x = right.take(self._panels.order, axis=0)
        supernodal.forward(self._panels, self._values, x)
        return x
