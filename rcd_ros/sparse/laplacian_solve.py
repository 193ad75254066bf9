"""The kernels that solve `L D L^T x = b` with the Laplacian's factor, for three axes at once.

The forward half finds `y = L^-1 b`, and with it the energy `b^T x`. The backward half finds `x`.
Between the two, a change of `b` at a few nodes needs only an incremental forward solve.
"""

from __future__ import annotations

from rcd_ros.graph.network import Index
from rcd_ros.runtime.jit import Array, frequent, inlined
from rcd_ros.runtime.slices import SPAN
from rcd_ros.sparse.laplacian_columns import Columns

SOLVE_SLICE = 250_000  # Entries between pauses. Each takes three multiply-adds.
COLUMN_WORK = 4  # What a column costs beside its entries, counted in entries.


@inlined
def _column_energy(y: Array, pivots: Array, k: int) -> float:
    """`|y_k|^2 / D_k`, or zero at a root with no pivot."""
    square = y[3 * k] ** 2 + y[3 * k + 1] ** 2 + y[3 * k + 2] ** 2
    return square / pivots[k] if pivots[k] > 0.0 else 0.0


@inlined
def _substitute(start: Array, end: Array, rows: Array, values: Array, y: Array, k: int) -> None:
    """One column of forward substitution: `y_i -= L_ik y_k` for each of its rows `i`."""
    y0, y1, y2 = y[3 * k], y[3 * k + 1], y[3 * k + 2]
    for at in range(start[k], end[k]):
        row, value = 3 * rows[at], values[at]
        y[row] += value * y0
        y[row + 1] += value * y1
        y[row + 2] += value * y2


@frequent
def forward_slice(columns: Columns, nodes: int, vector: Array, done: int) -> int:
    """One slice of `forward = L^-1 vector`, for `vector` (3 n,) by node. It adds to `energy`.

    Of the 2 n steps, the first n copy a node to its column, and the others substitute a column.
    `done` of them are done already. Returns how many are done afterwards.
    """
    position, start, end, _, rows, values, pivots, y, energy, axis_mask = columns
    if done < nodes:
        last = min(nodes, done + SPAN)
        for node in range(max(done, 0), last):  # `max` spares numba its tests for negative indices.
            at = 3 * position[node]
            for axis in range(3):
                y[at + axis] = axis_mask[axis] * vector[3 * node + axis]
        done = last
    work = 0
    slice_energy = 0.0
    while nodes <= done < 2 * nodes and work < SOLVE_SLICE:
        k = Index(done - nodes)
        _substitute(start, end, rows, values, y, k)
        slice_energy += _column_energy(y, pivots, k)
        work += COLUMN_WORK + end[k] - start[k]
        done += 1
    energy[0] += slice_energy
    return done


@frequent
def backward_slice(columns: Columns, nodes: int, sign: float, out: Array, done: int) -> int:
    """One slice of `out = sign (D L^T)^-1 forward`, for `out` (3 n,) by node.

        x_k = sign y_k / D_k - sum_i L_ik x_i

    `x` overwrites `forward`. Of the 2 n steps, the first n solve a column, from the last one down,
    and the others copy a column to its node. Returns how many are `done`.
    """
    position, start, end, _, rows, values, pivots, x, _, axis_mask = columns
    work = 0
    while done < nodes and work < SOLVE_SLICE:
        k = Index(nodes - 1 - done)
        scale = sign / pivots[k] if pivots[k] > 0.0 else 0.0
        x0, x1, x2 = scale * x[3 * k], scale * x[3 * k + 1], scale * x[3 * k + 2]
        # The parent comes last: its value was stored most recently, and may not be ready yet.
        for from_end in range(end[k] - start[k]):
            at = Index(end[k] - 1 - from_end)
            row, value = 3 * rows[at], values[at]
            x0 += value * x[row]
            x1 += value * x[row + 1]
            x2 += value * x[row + 2]
        x[3 * k], x[3 * k + 1], x[3 * k + 2] = x0, x1, x2
        work += COLUMN_WORK + end[k] - start[k]
        done += 1
    if done < nodes:
        return done
    last = min(2 * nodes, done + SPAN)
    for node in range(max(done - nodes, 0), last - nodes):
        at = 3 * position[node]
        for axis in range(3):
            if axis_mask[axis]:
                out[3 * node + axis] = x[at + axis]
    return last


@frequent
def incremental_forward(
    columns: Columns, nodes: Array, change: Array, dense: Array, reached: Array, stack: Array
) -> int:
    """`forward += L^-1 change`, with `energy` to match. `change` (3 n,) is zero but at `nodes`.

    That touches only their paths up the elimination tree. Returns the work. If that is more than
    `SOLVE_SLICE`, none of it was done.

    `dense` (3 n,) and `reached` (n,) are all zero before and after. `stack` (n,) is scratch.
    """
    position, start, end, _, rows, values, pivots, forward, energy, axis_mask = columns

    # List the columns in `stack[top:]`, each before its parent. A path is collected at the bottom
    # of the stack, and then goes in front of the paths that it runs into.
    top = len(stack)
    work = 0
    for node in nodes:
        k = position[node]
        length = 0
        while not reached[k] and work <= SOLVE_SLICE:
            reached[k] = True
            stack[length] = k
            length += 1
            work += COLUMN_WORK + end[k] - start[k]
            if start[k] < end[k]:  # At the root `k` stays, which ends the path.
                k = rows[start[k]]
        for at in range(length):
            top -= 1
            stack[top] = stack[length - 1 - at]
    for k in stack[top:]:
        reached[k] = False
    if work > SOLVE_SLICE:
        return work

    for node in nodes:
        for axis in range(3):
            dense[3 * position[node] + axis] = axis_mask[axis] * change[3 * node + axis]
    for k in stack[top:]:
        _substitute(start, end, rows, values, dense, k)
        energy[0] -= _column_energy(forward, pivots, k)
        for at in range(3 * k, 3 * k + 3):
            forward[at] += dense[at]
            dense[at] = 0.0
        energy[0] += _column_energy(forward, pivots, k)
    return work
