"""Relaxed supernodes: columns with nearly the same rows, stored together as a dense panel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.graph.network import Index, Signed
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.sparse.pattern import Pattern

LEAST_ROWS = 6  # A shorter column stays by itself: a call to BLAS would cost more than it saves.
MOST_COLUMNS = 32
LEAST_FULLNESS = 0.85  # The share of its panel's rows in which a column must have entries.


class Panels(NamedTuple):
    """Panel `p` has the columns `first[p] : first[p + 1]`, each that of one node.

    Its rows are `rows[start[p] : start[p + 1]]`, ascending, and begin with those same columns.
    Its blocks, counted through all panels, begin at `offset[p]`.
    """

    order: Array  # Column to node. It differs from the pattern's, but gives the same fill.
    position: Array
    owner: Array  # Column to panel.
    first: Array
    start: Array
    rows: Array
    offset: Array


@inlined
def shape(panels: Panels, p: int) -> tuple[int, int, int, int]:
    """A panel's first column, its width, and where its rows begin and end."""
    first, start = panels.first, panels.start
    width = Signed(first[p + 1]) - Signed(first[p])
    return Signed(first[p]), width, Signed(start[p]), Signed(start[p + 1])


@kernel
def _gather(start: Array, rows: Array, last: Array, behind: Array, width: Array) -> int:
    """From the root down, put each column in its parent's panel if it fits. Counts the panels.

    For each column: the `last` of its panel, how many are `behind` it there, and if it is the
    last the panel's `width`.
    """
    panels = 0
    for k in range(len(last) - 1, -1, -1):
        count, last[k], width[k] = start[k + 1] - start[k], k, 0
        if count >= LEAST_ROWS:
            end = last[rows[start[k]]]
            height = width[end] + start[end + 1] - start[end]
            if width[end] < MOST_COLUMNS and count >= LEAST_FULLNESS * height:
                last[k] = end
        behind[k] = width[last[k]]
        width[last[k]] += 1
        panels += last[k] == k
    return panels


@kernel
def _lay_out(
    order: Array, start: Array, rows: Array, last: Array, behind: Array, width: Array, out: Panels
) -> None:
    column, p = Signed(len(order)), len(out.first) - 1
    out.first[p] = column
    for k in range(len(order) - 1, -1, -1):  # `behind` becomes the new number of the column.
        if last[k] == k:
            behind[k], column, p = column - 1, column - width[k], p - 1
            out.first[p] = column
        else:
            behind[k] = behind[last[k]] - behind[k]
        out.order[behind[k]], out.position[order[k]] = order[k], behind[k]
    top = out.start[0] = out.offset[0] = 0
    for k in range(len(order)):
        if last[k] == k:
            for own in range(out.first[p], out.first[p + 1]):
                out.rows[top], out.owner[own] = own, p
                top += 1
            for at in range(start[k], start[k + 1]):
                out.rows[top] = behind[rows[at]]
                top += 1
            out.start[p + 1] = top
            out.offset[p + 1] = out.offset[p] + (top - out.start[p]) * width[k]
            p += 1


def panels_of(pattern: Pattern) -> Panels:
    nodes = pattern.nodes
    last, behind, width = np.empty((3, nodes), Index)
    count = _gather(pattern.start, pattern.rows, last, behind, width)
    order, position, owner = np.empty((3, nodes), Index)
    first, start = np.empty((2, count + 1), Index)
    rows = np.empty(nodes + len(pattern.rows), Index)  # Room that is never written costs nothing.
    panels = Panels(order, position, owner, first, start, rows, np.empty(count + 1, Signed))
    _lay_out(pattern.order, pattern.start, pattern.rows, last, behind, width, panels)
    return panels
