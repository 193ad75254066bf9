"""Rank-one updates of the Laplacian's factor, for a new edge or a new grounding.

An edge between columns `i` and `j` adds `w u u^T` to the Laplacian, with `u = e_i - e_j`. Grounding
column `i` does the same with `u = e_i`. Either changes only the columns on one path up the
elimination tree, and an edge may give those columns new rows.

All columns share one pool, `rows` and `values`. A column that outgrows its place moves to the free
end of the pool, and its old place is not used again.
"""

from __future__ import annotations

from rcd_ros.graph.network import Links, Signed
from rcd_ros.runtime.jit import Array, frequent, inlined
from rcd_ros.sparse.laplacian_columns import SLICE, Columns

# The array `counters` has these three numbers.
POOL_USED = 0  # Where the free end of the pool begins.
ENTRIES = 1  # Of `L`, below its diagonal.
UPDATE_WORK = 2  # Multiply-adds spent on updates.

POOL_FULL = -1  # Returned in place of a count. The factor is then unusable.
COLUMN_UPDATE_WORK = 20  # What updating a column costs beside its entries.


@inlined
def _keep_absent(rows: Array, first: int, last: int, new_rows: Array, count: int) -> int:
    """Drop from `new_rows[:count]` those in the ascending `rows[first:last]`. Counts the rest."""
    kept = 0
    for k in range(count):
        low, high = first, last
        if low < high and rows[high - 1] < new_rows[k]:  # The usual case: a new node.
            low = high
        while low < high:
            middle = (low + high) >> 1
            if rows[middle] < new_rows[k]:
                low = middle + 1
            else:
                high = middle
        if low == last or rows[low] != new_rows[k]:
            new_rows[kept] = new_rows[k]
            kept += 1
    return kept


@inlined
def _insert_rows(columns: Columns, k: int, new_rows: Array, count: int, counters: Array) -> int:
    """Give column `k` a zero in each of the ascending `new_rows[:count]` that it lacks.

    It leaves in `new_rows` the rows that the column's parent may lack in turn, and returns how
    many those are, or `POOL_FULL`.
    """
    start, end, limit = columns.start, columns.end, columns.limit
    rows, values = columns.rows, columns.values
    first, last = Signed(start[k]), Signed(end[k])
    count = _keep_absent(rows, first, last, new_rows, count)
    has_new_parent = count > 0 and (first == last or new_rows[0] < rows[first])

    if last + count > limit[k]:  # Move the column, with room to grow by half.
        moved = counters[POOL_USED]
        size = last - first
        counters[POOL_USED] += (size + count) * 3 // 2 + 4
        if counters[POOL_USED] > len(rows):
            return POOL_FULL
        limit[k] = counters[POOL_USED]
        for at in range(size):
            rows[moved + at], values[moved + at] = rows[first + at], values[first + at]
        first, last = moved, moved + size
    start[k], end[k] = first, last + count
    counters[ENTRIES] += count

    for left in range(count, 0, -1):  # Merge from the back, with so many rows `left` to insert.
        while last > first and rows[last - 1] > new_rows[left - 1]:
            last -= 1
            rows[last + left], values[last + left] = rows[last], values[last]
        rows[last + left - 1], values[last + left - 1] = new_rows[left - 1], 0.0

    if has_new_parent:  # The old parent had all the old rows, but this one may lack any of them.
        count = end[k] - first - 1
        for at in range(count):
            new_rows[at] = rows[first + 1 + at]
    return count


@inlined
def _add_rank_one(
    columns: Columns, i: int, j: int, weight: float, dense: Array, new_rows: Array, counters: Array
) -> bool:
    """Add an edge between columns `i` and `j`, or ground `i` if `i == j`. False: the pool is full.

    The update is that of Gill, Golub, Murray and Saunders. With `w` the weight, and `u` in `dense`,
    each column `k` on the path takes `p = u_k`, and then

        D'_k = D_k + w p^2,    keep = D_k / D'_k,    gain = w p / D'_k,    w' = keep w
        L'_rk = keep L_rk + gain u_r,    u'_r = u_r - p L_rk      for each of its rows r

    The forward solve `y` follows on the same path, with a running sum `s` that starts at zero:

        y'_k = y_k - p s,    s' = s + gain y'_k

    At the end the energy has fallen by `|s|^2 / w`. `dense` is all zero before and after.
    """
    _, start, end, _, rows, values, pivots, y, energy, _ = columns
    dense[j] = -1.0
    dense[i] = 1.0  # For a grounding it replaces the -1.
    grounded = i == j
    k = min(i, j)
    new_rows[0] = max(i, j)
    new_count = 0 if grounded else 1  # How many `new_rows` column `k` may lack.
    s0 = s1 = s2 = 0.0
    while True:
        if start[k] == end[k]:  # A root, unless it is about to gain rows.
            grounded = grounded or pivots[k] > 0.0
            if new_count == 0 and not grounded:
                break  # `u` sums to zero, so `p` is only rounding here. The pivot must stay zero.
        if new_count > 0:
            new_count = _insert_rows(columns, k, new_rows, new_count, counters)
            if new_count == POOL_FULL:
                return False

        p = dense[k]
        dense[k] = 0.0
        pivot = pivots[k] + weight * p * p
        if pivot > 0.0:
            keep, gain = pivots[k] / pivot, weight * p / pivot
        else:
            keep, gain = 1.0, 0.0
        for at in range(start[k], end[k]):
            row, value = rows[at], values[at]  # `value` is `-L_rk`.
            u_row = dense[row]
            dense[row] = u_row + p * value
            values[at] = keep * value - gain * u_row
        pivots[k] = pivot
        weight *= keep

        y0, y1, y2 = y[3 * k] - p * s0, y[3 * k + 1] - p * s1, y[3 * k + 2] - p * s2
        y[3 * k], y[3 * k + 1], y[3 * k + 2] = y0, y1, y2
        s0, s1, s2 = s0 + gain * y0, s1 + gain * y1, s2 + gain * y2

        if start[k] == end[k]:
            break
        counters[UPDATE_WORK] += COLUMN_UPDATE_WORK + end[k] - start[k]
        k = rows[start[k]]
    # A weight of zero means that the term only ties down a component that was free to move.
    # That changes no energy.
    if weight > 0.0:
        energy[0] -= (s0 * s0 + s1 * s1 + s2 * s2) / weight
    dense[k] = 0.0
    return True


@frequent
def add_edges(
    links: Links, old_nodes: int, nodes: int, edge: int, edges: int,
    columns: Columns, dense: Array, new_rows: Array, counters: Array,
) -> int:  # fmt: skip
    """Add one slice of the edges `edge` to `edges - 1`. Returns the next edge, or `POOL_FULL`.

    Each node from `old_nodes` on first gets an empty column, at the end of the order.
    """
    ends, position = links.ends, columns.position
    for node in range(old_nodes, nodes):
        position[node] = node
    work_limit = counters[UPDATE_WORK] + SLICE
    while edge < edges and counters[UPDATE_WORK] < work_limit:
        i, j = position[ends[2 * edge]], position[ends[2 * edge + 1]]
        if not _add_rank_one(columns, i, j, links.weights[edge], dense, new_rows, counters):
            return POOL_FULL
        edge += 1
    return edge


@frequent
def add_grounding(
    columns: Columns, node: int, weight: float, dense: Array, new_rows: Array, counters: Array
) -> None:
    """Add `weight` to the node's diagonal entry. That adds no rows, and so cannot fail."""
    k = columns.position[node]
    _add_rank_one(columns, k, k, weight, dense, new_rows, counters)
