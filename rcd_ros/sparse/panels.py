"""Relaxed supernodes: columns with nearly the same rows, stored together as a dense panel.

A column's rows, its parent aside, are all rows of its parent. So a column can join its parent's
panel, padded with zeros in the rows that it lacks. Products of panels then go to BLAS, which is far
quicker than a 3x3 block at a time. Rows and columns here count nodes, each of three numbers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.graph.network import Index, Signed
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.sparse.pattern import Pattern

LEAST_ROWS = 6  # A shorter column stays by itself: a call to BLAS would cost more than it saves.
MOST_COLUMNS = 32  # Wider panels make fewer products, but store a larger unused upper triangle.
# The share of its panel's rows in which a column must have entries. Less gives wider panels, and
# more arithmetic on zeros.
LEAST_FULLNESS = 0.85


class Panels(NamedTuple):
    """Panel `p` has the columns `first[p]` to `first[p + 1] - 1`, each that of one node.

    Its rows are `rows[start[p] : start[p + 1]]`, ascending, and begin with those same columns.
    The panels before it have `offset[p]` 3x3 blocks in all.
    """

    order: Array  # (n,) column to node. It differs from the pattern's, but gives the same fill.
    position: Array  # (n,) node to column
    panel_of: Array  # (n,) column to panel
    first: Array  # (panels + 1,)
    start: Array  # (panels + 1,)
    rows: Array
    offset: Array  # (panels + 1,)


class _Groups(NamedTuple):
    """Which columns share a panel. All are (n,), by the pattern's numbers for the columns."""

    leader: Array  # The last column of this column's panel. Its rows are the panel's lower rows.
    from_end: Array  # How many columns come after this one in its panel.
    width: Array  # At a leader, how many columns its panel has.


def panels_of(pattern: Pattern) -> Panels:
    nodes = pattern.nodes
    groups = _Groups(*np.empty((3, nodes), Index))
    count = _group_columns(pattern.start, pattern.rows, groups)
    panels = Panels(
        order=np.empty(nodes, Index),
        position=np.empty(nodes, Index),
        panel_of=np.empty(nodes, Index),
        first=np.empty(count + 1, Index),
        start=np.empty(count + 1, Index),
        rows=np.empty(nodes + len(pattern.rows), Index),  # Room that is not written costs nothing.
        offset=np.empty(count + 1, Signed),
    )
    _lay_out(pattern.order, pattern.start, pattern.rows, groups, panels)
    return panels


@inlined
def extent(panels: Panels, p: int) -> tuple[int, int, int, int]:
    """A panel's first column, its width, and where it begins and ends in `rows`."""
    first, start = panels.first, panels.start
    width = Signed(first[p + 1]) - Signed(first[p])
    return Signed(first[p]), width, Signed(start[p]), Signed(start[p + 1])


@kernel
def _group_columns(start: Array, rows: Array, groups: _Groups) -> int:
    """From the roots down, put each column in its parent's panel if it fits. Counts the panels."""
    leader, from_end, width = groups
    panels = 0
    for k in range(len(leader) - 1, -1, -1):
        leader[k] = k
        width[k] = 0
        entries = start[k + 1] - start[k]
        if entries >= LEAST_ROWS:
            candidate = leader[rows[start[k]]]
            height = width[candidate] + start[candidate + 1] - start[candidate]
            if width[candidate] < MOST_COLUMNS and entries >= LEAST_FULLNESS * height:
                leader[k] = candidate
        from_end[k] = width[leader[k]]
        width[leader[k]] += 1
        if leader[k] == k:
            panels += 1
    return panels


@kernel
def _lay_out(order: Array, start: Array, rows: Array, groups: _Groups, out: Panels) -> None:
    """Fill in `out`, from a pattern's `order`, `start` and `rows`.

    Panels keep the order of their leaders, and the other columns move up to join them. So each
    column still comes before its parent.
    """
    leader, from_end, width = groups
    nodes = len(order)

    # Number the columns anew, from the last one down.
    p = len(out.first) - 1
    out.first[p] = nodes
    for k in range(nodes - 1, -1, -1):
        if leader[k] == k:
            column = Signed(out.first[p]) - 1
            p -= 1
            out.first[p] = out.first[p + 1] - width[k]
        else:
            column = Signed(out.position[order[leader[k]]]) - Signed(from_end[k])
        out.order[column] = order[k]
        out.position[order[k]] = column

    # List each panel's rows: its own columns, and then the rows of its leader.
    out.start[0] = out.offset[0] = 0
    used = 0
    for k in range(nodes):
        if leader[k] != k:
            continue
        for column in range(out.first[p], out.first[p + 1]):
            out.panel_of[column] = p
            out.rows[used] = column
            used += 1
        for at in range(start[k], start[k + 1]):
            out.rows[used] = out.position[order[rows[at]]]
            used += 1
        out.start[p + 1] = used
        out.offset[p + 1] = out.offset[p] + (used - out.start[p]) * width[k]
        p += 1
