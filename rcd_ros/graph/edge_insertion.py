"""Puts `Edges` in the store, or finds them there, in one call of a kernel.

Most changes hold one edge. For so few, each step in numpy would take as long as all of this does.
"""

from __future__ import annotations

from rcd_ros.graph.edge_index import NO_ROOM, NONE, ROWS, EdgeIndex, find, insert
from rcd_ros.graph.network import Links
from rcd_ros.graph.records import (
    INFORMATION_WIDTH,
    MARK_COLUMN,
    PLANAR_COLUMN,
    QW_COLUMN,
    QX_COLUMN,
    QY_COLUMN,
    QZ_COLUMN,
    TRANSLATION_WEIGHT_COLUMN,
    WEIGHT_COLUMN,
    X_COLUMN,
)
from rcd_ros.graph.repeats import with_row
from rcd_ros.runtime.jit import Array, frequent, inlined

# The store's `translations`, `marks`, `planar` and `information`, all by an edge's number.
ColumnsByNumber = tuple[Array, Array, Array, Array]


@inlined
def _fill_columns(
    columns: ColumnsByNumber, number: int, values: Array, information: Array, k: int
) -> None:
    """Copy the k-th edge to the columns, whose floats are zero at a number that was unused."""
    translations, marks, planar, stored_information = columns
    for axis in range(3):
        translations[number, axis] = values[k, X_COLUMN + axis]
    translations[number, 3] = values[k, TRANSLATION_WEIGHT_COLUMN]
    marks[number] = int(values[k, MARK_COLUMN])
    planar[number] = values[k, PLANAR_COLUMN] != 0.0
    is_stated = False
    for place in range(INFORMATION_WIDTH):
        is_stated |= information[k, place] != 0.0
    if is_stated:  # Writing zeros would cost the pages.
        for place in range(INFORMATION_WIDTH):
            stored_information[number, place] = information[k, place]


@frequent
def insert_many(
    links: Links, index: EdgeIndex, columns: ColumnsByNumber,
    node_rows: Array, pairs: Array, values: Array, information: Array,
    numbers: Array, is_new: Array, first: int, write: bool,
) -> int:  # fmt: skip
    """`insert` the edges from `first` on if `write`, and else only `find` them.

    `pairs`, `values` and `information` are those of m `Edges`, and `node_rows` has a row or NONE
    for each of their ids. It fills in the (m,) `numbers`, with NONE for an edge that is not found,
    and `is_new`. Returns m, or the edge at which it ran out of room.
    """
    for k in range(first, len(pairs)):
        i, j = node_rows[pairs[k, 0]], node_rows[pairs[k, 1]]
        q = values[k, QX_COLUMN], values[k, QY_COLUMN], values[k, QZ_COLUMN], values[k, QW_COLUMN]
        weight = values[k, WEIGHT_COLUMN]
        digest = with_row(with_row(0, values, k), information, k)
        rows_before = index.counts[ROWS]
        number = NONE
        if write:
            number = insert(links, index, i, j, q, weight, digest)
        elif i != NONE and j != NONE:
            number = find(links, index, i, j, q, weight, digest)
        if number == NO_ROOM:
            return k
        numbers[k] = number
        is_new[k] = index.counts[ROWS] > rows_before
        if is_new[k]:
            _fill_columns(columns, number, values, information, k)
    return len(pairs)
