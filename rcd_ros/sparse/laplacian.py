"""`L D L^T` of the weighted graph Laplacian, kept up to date as edges arrive.

The Laplacian is singular, so the last column of each component is empty and has a zero pivot.
That needs no anchor, and lets an edge that joins two components be one more rank-one update.
A node may also be *grounded* by a weight on the diagonal, which gives that column a pivot.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.graph.allocation import column, plain_column
from rcd_ros.graph.network import Index, Links, Network, Signed
from rcd_ros.runtime.jit import Array, frequent, inlined, kernel
from rcd_ros.runtime.slices import SPAN, Sliced, finish, spans
from rcd_ros.sparse.pattern import (
    ENTRY,
    FIRST_WAITING,
    NEXT_WAITING,
    Pattern,
    wait,
    waiting_lists,
)

SLICE = 500_000  # Multiply-adds between pauses.
SOLVE_SLICE = 250_000  # Entries, each of which takes three.
TOP, ENTRIES, WORK = range(3)


class Columns(NamedTuple):
    """Column `k` of `-L` is `rows` and `values` at `start[k] : end[k]`, with room to `limit[k]`."""

    position: Array  # Node to column.
    start: Array
    end: Array
    limit: Array
    rows: Array
    values: Array
    pivots: Array
    forward: Array  # (3 n,) `L^-1 b` for the latest right-hand side, by column.
    energy: Array  # (1,) `b^T (L D L^T)^-1 b`, which is its square over the pivots.
    axes: Array  # (3,) one for each axis that it solves for, else zero.


@kernel
def _factor(
    links: Links, edges: int, order: Array, columns: Columns, waiting: Array, dense: Array, k: int
) -> int:
    """One slice of columns from `k` on. `pivots` comes in as their grounding."""
    ends, _, weights, first_half, degree, halves = links
    position, start, end, _, rows, values, pivots, _, _, _ = columns
    work = 0
    while k < len(order) and work < SLICE:
        node = order[k]
        for at in range(first_half[node], first_half[node] + degree[node]):
            half = halves[at]
            if half < 2 * edges and position[ends[half ^ 1]] > k:
                dense[position[ends[half ^ 1]]] += weights[half >> 1]
        column = waiting[k, FIRST_WAITING]
        while column >= 0:
            following, entry = waiting[column, NEXT_WAITING], Index(waiting[column, ENTRY])
            scale = values[entry] * pivots[column]
            for at in range(entry + 1, end[column]):
                dense[rows[at]] += scale * values[at]
            work += 10 + end[column] - entry
            wait(waiting, rows, column, entry + 1, end[column])
            column = following
        # What remains is a Laplacian again, so the pivot is its column's sum. With nothing ever
        # subtracted, the factor is accurate however far apart the weights are.
        pivot = grounded = pivots[k]
        for at in range(start[k], end[k]):
            pivot += dense[rows[at]]
        for at in range(start[k], end[k]):
            values[at] = dense[rows[at]] / pivot
            dense[rows[at]] = 0.0
        for at in range(start[k], end[k] if grounded else start[k]):
            pivots[rows[at]] += values[at] * grounded
        pivots[k] = pivot
        wait(waiting, rows, k, Signed(start[k]), end[k])
        k, work = k + 1, work + 30
    return k


@inlined
def _energy(x: Array, pivots: Array, k: int) -> float:
    square = x[3 * k] ** 2 + x[3 * k + 1] ** 2 + x[3 * k + 2] ** 2
    return square / pivots[k] if pivots[k] > 0.0 else 0.0


@inlined
def _eliminate(start: Array, end: Array, rows: Array, values: Array, x: Array, k: int) -> None:
    a, b, c = x[3 * k], x[3 * k + 1], x[3 * k + 2]
    for at in range(start[k], end[k]):
        row, value = 3 * rows[at], values[at]
        x[row] += value * a
        x[row + 1] += value * b
        x[row + 2] += value * c


@frequent
def _forward(columns: Columns, nodes: int, vector: Array, done: int) -> int:
    """One slice of the 2 n steps that permute `vector` and solve with `L`. Returns those done."""
    position, start, end, _, rows, values, pivots, x, energy, axes = columns
    last = min(nodes, done + SPAN)
    for node in range(max(done, 0), last):
        k = 3 * position[node]
        for axis in range(3):
            x[k + axis] = axes[axis] * vector[3 * node + axis]
    done, work, total = max(done, last), 0, 0.0
    while nodes <= done < 2 * nodes and work < SOLVE_SLICE:
        k = Index(done - nodes)
        _eliminate(start, end, rows, values, x, k)
        total += _energy(x, pivots, k)
        done, work = done + 1, work + 4 + end[k] - start[k]
    energy[0] += total
    return done


@frequent
def _backward(columns: Columns, nodes: int, sign: float, vector: Array, done: int) -> int:
    """As `_forward`, for the rest of the solve. It overwrites `forward`."""
    position, start, end, _, rows, values, pivots, x, _, axes = columns
    work = 0
    while done < nodes and work < SOLVE_SLICE:
        k = Index(nodes - 1 - done)
        scale = sign / pivots[k] if pivots[k] > 0.0 else 0.0
        a, b, c = scale * x[3 * k], scale * x[3 * k + 1], scale * x[3 * k + 2]
        for back in range(end[k] - start[k]):  # The parent last, as its value is the latest.
            at = Index(end[k] - 1 - back)
            row, value = 3 * rows[at], values[at]
            a += value * x[row]
            b += value * x[row + 1]
            c += value * x[row + 2]
        x[3 * k], x[3 * k + 1], x[3 * k + 2] = a, b, c
        done, work = done + 1, work + 4 + end[k] - start[k]
    last = min(2 * nodes, done + SPAN) if done >= nodes else done
    for node in range(max(done - nodes, 0), last - nodes):
        k = 3 * position[node]
        for axis in range(3):
            if axes[axis]:
                vector[3 * node + axis] = x[k + axis]
    return last


@frequent
def _follow(
    columns: Columns, nodes: Array, change: Array, x: Array, reached: Array, stack: Array
) -> int:
    """Update `forward` for a `change` of the right-hand side at `nodes`, using the zeros `x`.

    That touches only their paths up the elimination tree. Returns the work, and does none of it
    if it is more than a slice.
    """
    position, start, end, _, rows, values, pivots, forward, energy, axes = columns
    top, work = len(stack), 0
    for node in nodes:  # Each path goes in front of those that it runs into.
        k, length = position[node], 0
        while not reached[k] and work <= SOLVE_SLICE:
            stack[length], reached[k] = k, True
            length, work = length + 1, work + 4 + end[k] - start[k]
            k = rows[start[k]] if end[k] > start[k] else k
        for at in range(length):
            top -= 1
            stack[top] = stack[length - 1 - at]
    for k in stack[top:]:
        reached[k] = False
    if work > SOLVE_SLICE:
        return work
    for node in nodes:
        for axis in range(3):
            x[3 * position[node] + axis] = axes[axis] * change[3 * node + axis]
    for k in stack[top:]:
        _eliminate(start, end, rows, values, x, k)
        energy[0] -= _energy(forward, pivots, k)
        for at in range(3 * k, 3 * k + 3):
            forward[at] += x[at]
            x[at] = 0.0
        energy[0] += _energy(forward, pivots, k)
    return work


@inlined
def _absent(rows: Array, first: int, last: int, wanted: Array, count: int) -> int:
    """Keep those of the first `count` of `wanted` that are not in the sorted run of `rows`."""
    kept = 0
    for k in range(count):
        low, high = first, last
        if low < high and rows[high - 1] < wanted[k]:  # The usual case: a new node.
            low = high
        while low < high:
            middle = (low + high) >> 1
            if rows[middle] < wanted[k]:
                low = middle + 1
            else:
                high = middle
        if low == last or rows[low] != wanted[k]:
            wanted[kept] = wanted[k]
            kept += 1
    return kept


@inlined
def _widen(columns: Columns, k: int, fresh: Array, count: int, tally: Array) -> int:
    """Give column `k` the first `count` rows of `fresh`, and leave there what its parent may lack.

    Returns how many that is, or -1 if the storage ran out.
    """
    _, start, end, limit, rows, values, _, _, _, _ = columns
    first, last = Signed(start[k]), Signed(end[k])
    count = _absent(rows, first, last, fresh, count)
    new_parent = count > 0 and (first == last or fresh[0] < rows[first])
    if last + count > limit[k]:  # Move the column to the top, with room to grow.
        top, size = tally[TOP], last - first
        limit[k] = tally[TOP] = top + (size + count) * 3 // 2 + 4
        if tally[TOP] > len(rows):
            return -1
        for at in range(size):
            rows[top + at], values[top + at] = rows[first + at], values[first + at]
        first, last = top, top + size
    start[k], end[k] = first, last + count
    tally[ENTRIES] += count
    for left in range(count, 0, -1):  # Merge from the back.
        while last > first and rows[last - 1] > fresh[left - 1]:
            last -= 1
            rows[last + left], values[last + left] = rows[last], values[last]
        rows[last + left - 1], values[last + left - 1] = fresh[left - 1], 0.0
    if new_parent:
        count = end[k] - first - 1
        for at in range(count):
            fresh[at] = rows[first + 1 + at]
    return count


@inlined
def _add_rank_one(
    columns: Columns, i: int, j: int, weight: float, dense: Array, fresh: Array, tally: Array
) -> bool:
    """Add an edge between two columns, or ground `i` if they are one. False: out of storage.

    The update (Gill, Golub, Murray and Saunders) runs along a path of the elimination tree.
    `fresh` holds the rows that the next column on the path may lack. The new `L` is the old one
    times a matrix of rank one below its diagonal, so `forward` follows on the same path.
    """
    _, start, end, _, rows, values, pivots, x, energy, _ = columns
    k, fresh[0], count, grounded = min(i, j), max(i, j), Signed(i != j), i == j
    dense[j], dense[i] = -1.0, 1.0
    a = b = c = 0.0
    while True:
        if end[k] == start[k]:
            grounded |= pivots[k] > 0.0
            if not (count or grounded):  # All that reaches this last column is rounding.
                break
        if count:
            count = _widen(columns, k, fresh, count, tally)
            if count < 0:
                return False
        p, dense[k] = dense[k], 0.0
        pivot = pivots[k] + weight * p * p
        keep, gain = (pivots[k] / pivot, weight * p / pivot) if pivot > 0.0 else (1.0, 0.0)
        for at in range(start[k], end[k]):
            row, value = rows[at], values[at]
            old = dense[row]
            dense[row], values[at] = old + p * value, keep * value - gain * old
        u, v, w = x[3 * k] - p * a, x[3 * k + 1] - p * b, x[3 * k + 2] - p * c
        x[3 * k], x[3 * k + 1], x[3 * k + 2] = u, v, w
        a, b, c = a + gain * u, b + gain * v, c + gain * w
        pivots[k], weight = pivot, weight * keep
        if end[k] == start[k]:
            break
        tally[WORK] += 20 + end[k] - start[k]
        k = rows[start[k]]
    if weight > 0.0:  # Else it holds a component that was free, and so carries no current.
        energy[0] -= (a * a + b * b + c * c) / weight
    dense[k] = 0.0
    return True


@frequent
def _absorb(
    links: Links, old_nodes: int, nodes: int, edge: int, edges: int,
    columns: Columns, dense: Array, fresh: Array, tally: Array,
) -> int:  # fmt: skip
    """Add edges from `edge` on for one slice. Returns the next, or -1 if the storage ran out."""
    ends, position, stop = links.ends, columns.position, tally[WORK] + SLICE
    for node in range(old_nodes, nodes):
        position[node] = node
    while edge < edges and tally[WORK] < stop:
        i, j = position[ends[2 * edge]], position[ends[2 * edge + 1]]
        if not _add_rank_one(columns, i, j, links.weights[edge], dense, fresh, tally):
            return -1
        edge += 1
    return edge


@frequent
def _ground(
    columns: Columns, node: int, weight: float, dense: Array, fresh: Array, tally: Array
) -> None:
    k = columns.position[node]
    _add_rank_one(columns, k, k, weight, dense, fresh, tally)


class LaplacianFactor:
    """Solves with the Laplacian of the first `nodes` and `edges` of a graph.

    After `forward`, and until `backward`, it is `following`: `energy` then keeps up with new edges
    and with local changes of the right-hand side.
    """

    def __init__(self, graph: Network, pattern: Pattern, growing: bool) -> None:
        self.graph, self.pattern = graph, pattern
        self.nodes, self.edges = pattern.nodes, pattern.edges
        self.tracks_gradient = False
        entries = len(pattern.rows)
        # Room that is never written costs no memory. When it runs out the factor is built anew.
        room = 2 * self.nodes + 256 if growing else self.nodes
        pool = 6 * entries + 16 * room if growing else entries
        zeros = column if growing else plain_column
        position, start, end, limit, self._fresh = (zeros(room, dtype=Index) for _ in range(5))
        self.columns = Columns(
            position, start, end, limit, np.empty(pool, Index), np.empty(pool),
            zeros(room), zeros(3 * room), np.zeros(1), np.ones(3),
        )  # fmt: skip
        self._tally = np.array([entries, entries, 0], np.int64)
        self._counts = self._tally.data  # It gives plain integers, and quickly.
        self._dense, self._reached = zeros(3 * room), zeros(room, dtype=bool)

    def compute(self, grounding: Array | None = None) -> Sliced[None]:
        """`grounding` goes by node."""
        pattern, columns, nodes = self.pattern, self.columns, self.nodes
        for first, last in spans(nodes):
            own = slice(first, last)
            entries = slice(pattern.start[first], pattern.start[last])
            columns.position[own], columns.start[own] = pattern.position[own], pattern.start[own]
            columns.end[own] = columns.limit[own] = pattern.start[first + 1 : last + 1]
            columns.rows[entries] = pattern.rows[entries]
            if grounding is not None:
                columns.pivots[own] = grounding[pattern.order[own]]
            yield
        waiting, k = waiting_lists(nodes), 0
        while k < nodes:
            yield
            links = self.graph.links
            k = _factor(links, self.edges, pattern.order, columns, waiting, self._dense, k)

    @property
    def entries(self) -> int:
        return self._counts[ENTRIES]

    @property
    def update_work(self) -> int:
        """Multiply-adds spent in `absorb` and `follow` so far."""
        return self._counts[WORK]

    @property
    def energy(self) -> float:
        return self.columns.energy.item()

    def apply_rank_one_updates(self) -> bool:
        """Take in one slice of the graph's newer edges. False leaves the factor unusable."""
        graph, position = self.graph, self.columns.position
        if graph.nodes > len(position):
            return False
        self.edges = _absorb(
            graph.links, self.nodes, graph.nodes, self.edges, graph.edges,
            self.columns, self._dense, self._fresh, self._tally,
        )  # fmt: skip
        self.nodes = graph.nodes
        return self.edges >= 0

    def ground(self, node: int, weight: float) -> None:
        _ground(self.columns, node, weight, self._dense, self._fresh, self._tally)

    def update_forward_solve(self, nodes: Array, change: Array) -> None:
        """The right-hand side gains `change` (3 n,), which is zero but at `nodes`."""
        if self.tracks_gradient and len(nodes) <= SPAN:
            work = _follow(self.columns, nodes, change, self._dense, self._reached, self._fresh)
            self._counts[WORK] += work
            self.tracks_gradient = work <= SOLVE_SLICE
        else:
            self.tracks_gradient = False

    def forward(self, vector: Array) -> Sliced[None]:
        """Begin a solve for `vector` (3 n,), which sums to zero on each component."""
        self.tracks_gradient, self.columns.energy[0], done = False, 0.0, 0
        while (done := _forward(self.columns, self.nodes, vector, done)) < 2 * self.nodes:
            yield
        self.tracks_gradient = True

    def backward(self, out: Array, sign: float = 1.0) -> Sliced[None]:
        """End it, with the solution that is zero at each component's last column."""
        self.tracks_gradient, done = False, 0
        while (done := _backward(self.columns, self.nodes, sign, out, done)) < 2 * self.nodes:
            yield

    def solve(self, vector: Array) -> None:
        """Both halves at once, in place."""
        finish(self.forward(vector))
        finish(self.backward(vector))


def factorise(graph: Network, pattern: Pattern, growing: bool = False) -> Sliced[LaplacianFactor]:
    factor = LaplacianFactor(graph, pattern, growing)
    yield from factor.compute()
    return factor
