"""The matrix `H` of a least-squares problem on a graph, with 3 or 6 unknowns at each node.

An edge from `i` to `j` puts `-C` in block `(i, j)` of `H`, and its transpose in `(j, i)`. `C` is
its *coupling*. The block factor takes 3x3 blocks, so a node with six unknowns is split into two
*parts* that are eliminated one after the other, and a 6x6 block into four.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcd_ros.graph.network import Graph, Index
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import finish
from rcd_ros.sparse import pattern as patterns
from rcd_ros.sparse.blocks import DELETED, BlockFactor
from rcd_ros.sparse.pattern import Pattern

# Damping adds this share of each part's mean diagonal entry to its diagonal. The least makes up
# for rounding, where the information spans more digits than a double has.
LEAST_DAMPING = 1e-14
DAMPING_GROWTH = 30.0
MOST_DAMPING = 1e6  # Only a matrix that is not finite has no factor with this much.

# A held direction that is no coordinate axis gets a spring, this many times as stiff as its part.
# A stiffer one would give way less, and round away more of the other directions.
_STIFFNESS = 1e8
_WHOLLY = 1.0 - 1e-12  # A projector with this on its diagonal holds that axis.


class Held(NamedTuple):
    """Directions in which the solution is zero."""

    nodes: Array  # (h,) distinct
    projectors: Array  # (h, size, size) onto those directions, none of which spans two parts


class NormalEquations:
    """Factors `H` and solves with it, as often as its values change."""

    def __init__(self, graph: Graph, pattern: Pattern, parts: int) -> None:
        self._edges = graph.edges
        self._parts = parts
        if parts == 2:
            pairs = _split_pairs(graph)
            pattern = _split_pattern(pattern, len(pairs))
        else:
            pairs = graph.pairs
        split_graph = Graph(pattern.nodes, pairs, np.empty((0, 4)), np.ones(len(pairs)))
        self._blocks = np.empty((len(pairs), 3, 3))
        self._factor = BlockFactor.of_blocks(split_graph, pattern, self._blocks.reshape(-1, 9))

    @staticmethod
    def of(graph: Graph, size: int) -> NormalEquations | None:
        """For `size` unknowns a node, or None if the factor would be too large."""
        parts = size // 3
        pattern = finish(patterns.analyse(graph))
        if pattern is None:
            return None
        entries = parts**2 * pattern.entries
        if entries > patterns.most_entries_for(parts**2 * graph.edges):
            return None
        if parts**3 * pattern.work > patterns.MOST_WORK:
            return None
        return NormalEquations(graph, pattern, parts)

    def factorise(
        self, diagonal: Array, couplings: Array, held: Held, damping: float = 0.0
    ) -> bool:
        """Take the (n, size, size) `diagonal` and the (m, size, size) `couplings`.

        Where rounding leaves `H` short of positive definite, it gets as much more damping as that
        takes. False if none is enough.
        """
        parts = self._parts
        between_nodes = parts**2 * self._edges
        self._blocks[:between_nodes].reshape(-1, parts, parts, 3, 3)[:] = _quarters(couplings)
        if parts == 2:
            self._blocks[between_nodes:] = -diagonal[:, :3, 3:]
        own_blocks = _diagonal_quarters(diagonal)
        scales = np.einsum("npii->np", own_blocks)[:, :, None, None] / 3.0
        own_blocks[held.nodes] = _holding(own_blocks[held.nodes], scales[held.nodes], held)
        while damping <= MOST_DAMPING:
            damped = own_blocks + damping * scales * np.eye(3)
            if finish(self._factor.compute(damped.reshape(-1, 3, 3))):
                return True
            damping = max(LEAST_DAMPING, DAMPING_GROWTH * damping)
        return False

    def solve(self, right: Array) -> Array:
        """`H^-1 right`, for (n, size) or (n, size, p). Any thread may call it."""
        columns = math.prod(right.shape[2:])
        by_part = right.reshape(self._parts * len(right), 3, columns)
        return self._factor.solve(by_part).reshape(right.shape)


def _quarters(blocks: Array) -> Array:
    """A view of (k, size, size) as (k, parts, parts, 3, 3)."""
    parts = blocks.shape[1] // 3
    return blocks.reshape(-1, parts, 3, parts, 3).swapaxes(2, 3)


def _diagonal_quarters(blocks: Array) -> Array:
    """A copy, (k, parts, 3, 3), of the 3x3 blocks on the diagonals of (k, size, size)."""
    return np.einsum("kppij->kpij", _quarters(blocks)).copy()


def _holding(blocks: Array, scales: Array, held: Held) -> Array:
    """The (h, parts, 3, 3) diagonal `blocks` of the held nodes, changed so that they are held."""
    projectors = _diagonal_quarters(held.projectors)
    is_held_axis = projectors * np.eye(3) >= _WHOLLY
    return np.where(is_held_axis, DELETED, blocks + _STIFFNESS * scales * projectors)


def _split_pairs(graph: Graph) -> Array:
    """The edges between parts, where node k has the parts 2k and 2k + 1.

    Each edge gives four, in the order of `_quarters`. Then each node gives one between its own.
    """
    quarters = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], Index)
    between_nodes = 2 * graph.pairs[:, None, :] + quarters
    within_nodes = np.arange(2 * graph.nodes, dtype=Index)
    return np.vstack([between_nodes.reshape(-1, 2), within_nodes.reshape(-1, 2)])


def _split_pattern(pattern: Pattern, edges: int) -> Pattern:
    """Column k becomes 2k and 2k + 1, and so does each of its rows. 2k has the row 2k + 1 too."""
    start = pattern.start.astype(np.int64)
    counts = np.diff(start)
    split_counts = np.column_stack([2 * counts + 1, 2 * counts]).ravel()
    split_start = np.append(0, np.cumsum(split_counts))

    rows = np.empty(split_start[-1], Index)
    rows[split_start[:-1:2]] = np.arange(1, 2 * pattern.nodes, 2)
    # Both columns end with the same rows, so count each entry's place back from the end.
    from_end = 2 * (start[1:].repeat(counts) - np.arange(pattern.entries))
    for column_ends in (split_start[1::2], split_start[2::2]):
        places = column_ends.repeat(counts) - from_end
        rows[places] = 2 * pattern.rows
        rows[places + 1] = 2 * pattern.rows + 1

    def split(indices: Array) -> Array:
        return np.column_stack([2 * indices, 2 * indices + 1]).ravel()

    return Pattern(
        nodes=2 * pattern.nodes,
        edges=edges,
        order=split(pattern.order),
        position=split(pattern.position),
        start=split_start.astype(Index),
        rows=rows,
        work=8.0 * pattern.work,
    )
