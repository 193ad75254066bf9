"""How the Laplacian's factor `L D L^T` is stored, and the kernel that computes it."""

from __future__ import annotations

from typing import NamedTuple

from rcd_ros.graph.network import Index, Links, Signed
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.sparse.waiting import END_OF_LIST, ENTRY, FIRST_WAITING, NEXT_WAITING, wait_for

SLICE = 500_000  # Multiply-adds between pauses. More would save calls, and delay other work.


class Columns(NamedTuple):
    """The factor, and the first half of a solve with it.

    `L` has ones on its diagonal, which are not stored. Below it, column `k` has the ascending rows
    `rows[start[k] : end[k]]`, and may grow in place as far as `limit[k]`. `values` holds the
    entries negated, so none is negative. The root column of each component is empty.

    Vectors have three axes side by side: those of column or node `k` are at `3 k` to `3 k + 2`.
    """

    position: Array  # (n,) the column of each node
    start: Array  # (n,)
    end: Array  # (n,)
    limit: Array  # (n,)
    rows: Array
    values: Array
    pivots: Array  # (n,) the diagonal `D`; zero at the root of a component that is not grounded
    forward: Array  # (3 n,) `y = L^-1 b` for the latest right-hand side `b`, by column
    energy: Array  # (1,) `b^T (L D L^T)^-1 b`, which is `sum |y_k|^2 / D_k`
    axis_mask: Array  # (3,) one for each axis that this factor solves for, else zero


@kernel
def factor_columns(
    links: Links, edges: int, order: Array, columns: Columns, waiting: Array, dense: Array, k: int
) -> int:
    """Compute one slice of columns from `k` on, for the first `edges`. Returns the next column.

    With `l = -L`, and `g` the grounding, which `pivots` holds until a column is computed:

        a_i = w_ik + sum_{j < k} l_ij D_j l_kj      for each row i > k
        D_k = g_k + sum_i a_i,    l_ik = a_i / D_k,    g_i += l_ik g_k

    What remains after an elimination is a grounded Laplacian again, which is why the pivot is its
    column's sum. Nothing is ever subtracted, so the factor is accurate however far apart the
    weights are. `dense` (n,) holds `a`, and is all zero between columns.
    """
    ends, _, weights, first_half, degree, halves = links
    position, start, end = columns.position, columns.start, columns.end
    rows, values, pivots = columns.rows, columns.values, columns.pivots
    work = 0
    while k < len(order) and work < SLICE:
        node = order[k]
        for at in range(first_half[node], first_half[node] + degree[node]):
            half = halves[at]
            if half < 2 * edges and position[ends[half ^ 1]] > k:
                dense[position[ends[half ^ 1]]] += weights[half >> 1]

        earlier = waiting[k, FIRST_WAITING]
        while earlier != END_OF_LIST:
            next_earlier = waiting[earlier, NEXT_WAITING]
            entry = Index(waiting[earlier, ENTRY])
            scale = values[entry] * pivots[earlier]
            for at in range(entry + 1, end[earlier]):
                dense[rows[at]] += scale * values[at]
            work += 10 + end[earlier] - entry
            if entry + 1 < end[earlier]:
                wait_for(waiting, rows[entry + 1], earlier, Signed(entry + 1))
            earlier = next_earlier

        grounding = pivots[k]
        pivot = grounding
        for at in range(start[k], end[k]):
            pivot += dense[rows[at]]
        pivots[k] = pivot
        for at in range(start[k], end[k]):
            values[at] = dense[rows[at]] / pivot
            dense[rows[at]] = 0.0
        if grounding != 0.0:
            for at in range(start[k], end[k]):
                pivots[rows[at]] += values[at] * grounding
        if start[k] < end[k]:
            wait_for(waiting, rows[start[k]], k, Signed(start[k]))
        k += 1
        work += 30
    return k
