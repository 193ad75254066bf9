"""`L D L^T` of the weighted graph Laplacian, kept up to date as edges arrive.

The Laplacian is singular, so the last column of each component, its root, is empty and has a zero
pivot. That needs no anchor, and lets an edge that joins two components be one more rank-one update.
A node may also be *grounded* by a weight on the diagonal, which gives the root a pivot.

The descent solves with its gradient `b`. The *energy* `b^T (L D L^T)^-1 b` tells it how much a step
would gain, and takes only the forward half of a solve.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.allocation import column, plain_column
from rcd_ros.graph.network import Index, Network
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import SPAN, Sliced, finish, spans
from rcd_ros.sparse.laplacian_columns import Columns, factor_columns
from rcd_ros.sparse.laplacian_solve import (
    SOLVE_SLICE,
    backward_slice,
    forward_slice,
    incremental_forward,
)
from rcd_ros.sparse.laplacian_update import (
    ENTRIES,
    POOL_FULL,
    POOL_USED,
    UPDATE_WORK,
    add_edges,
    add_grounding,
)
from rcd_ros.sparse.pattern import Pattern
from rcd_ros.sparse.waiting import waiting_lists

# The room of a factor that may grow. When it runs out, the factor must be built anew. More room
# takes address space, but no memory until it is written.
NODE_GROWTH = 2
SPARE_NODES = 256
ENTRY_GROWTH = 6
SPARE_ENTRIES_PER_NODE = 16


class LaplacianFactor:
    """Solves with the Laplacian of the first `nodes` and `edges` of a graph. `compute` it first.

    `tracks_gradient` is true from the end of `forward` until `backward`. For so long the forward
    solve and `energy` keep up with new edges, and with local changes of the right-hand side.
    A caller that changes the right-hand side in any other way sets it to False.
    """

    def __init__(self, graph: Network, pattern: Pattern, growing: bool) -> None:
        self.graph = graph
        self.pattern = pattern
        self.nodes = pattern.nodes
        self.edges = pattern.edges
        self.tracks_gradient = False

        entries = len(pattern.rows)
        node_room, entry_room = self.nodes, entries
        if growing:
            node_room = NODE_GROWTH * self.nodes + SPARE_NODES
            entry_room = ENTRY_GROWTH * entries + SPARE_ENTRIES_PER_NODE * node_room
        zeros = column if growing else plain_column
        self.columns = Columns(
            position=zeros(node_room, dtype=Index),
            start=zeros(node_room, dtype=Index),
            end=zeros(node_room, dtype=Index),
            limit=zeros(node_room, dtype=Index),
            rows=np.empty(entry_room, Index),
            values=np.empty(entry_room),
            pivots=zeros(node_room),
            forward=zeros(3 * node_room),
            energy=np.zeros(1),
            axis_mask=np.ones(3),
        )
        self._counters = np.zeros(3, np.int64)
        self._counters[POOL_USED] = self._counters[ENTRIES] = entries
        self._counter_view = self._counters.data  # It gives plain integers, and quickly.
        # Scratch for the kernels, which leave the first two all zero.
        self._dense = zeros(3 * node_room)
        self._reached = zeros(node_room, dtype=bool)
        self._indices = zeros(node_room, dtype=Index)

    def compute(self, grounding: Array | None = None) -> Sliced[None]:
        """Factor the Laplacian, with the (n,) weights `grounding`, by node, on its diagonal."""
        pattern, columns = self.pattern, self.columns
        for first, last in spans(self.nodes):
            span = slice(first, last)
            entries = slice(pattern.start[first], pattern.start[last])
            columns.position[span] = pattern.position[span]
            columns.start[span] = pattern.start[span]
            columns.end[span] = columns.limit[span] = pattern.start[first + 1 : last + 1]
            columns.rows[entries] = pattern.rows[entries]
            if grounding is not None:
                columns.pivots[span] = grounding[pattern.order[span]]
            yield
        waiting = waiting_lists(self.nodes)
        k = 0
        while k < self.nodes:
            yield
            links = self.graph.links  # The graph may have grown during the pause.
            k = factor_columns(links, self.edges, pattern.order, columns, waiting, self._dense, k)

    @property
    def entries(self) -> int:
        """Of `L`, below its diagonal."""
        return self._counter_view[ENTRIES]

    @property
    def update_work(self) -> int:
        """Multiply-adds spent so far on rank-one updates and incremental forward solves."""
        return self._counter_view[UPDATE_WORK]

    @property
    def energy(self) -> float:
        """`b^T (L D L^T)^-1 b` for the right-hand side of `forward`."""
        return self.columns.energy.item()

    def apply_rank_one_updates(self) -> bool:
        """Take in one slice of the graph's newer edges. False: out of room, and unusable."""
        graph = self.graph
        if graph.nodes > len(self.columns.position):
            return False
        self.edges = add_edges(
            graph.links, self.nodes, graph.nodes, self.edges, graph.edges,
            self.columns, self._dense, self._indices, self._counters,
        )  # fmt: skip
        self.nodes = graph.nodes
        return self.edges != POOL_FULL

    def ground(self, node: int, weight: float) -> None:
        """Add `weight` to the node's diagonal entry."""
        add_grounding(self.columns, node, weight, self._dense, self._indices, self._counters)

    def update_forward_solve(self, nodes: Array, change: Array) -> None:
        """The right-hand side gains `change` (3 n,), which is zero but at `nodes`.

        If that would take more than a slice, the factor stops tracking it.
        """
        if not self.tracks_gradient or len(nodes) > SPAN:
            self.tracks_gradient = False
            return
        work = incremental_forward(
            self.columns, nodes, change, self._dense, self._reached, self._indices
        )
        self._counter_view[UPDATE_WORK] += work
        self.tracks_gradient = work <= SOLVE_SLICE

    def forward(self, vector: Array) -> Sliced[None]:
        """Begin a solve for `vector` (3 n,), which sums to zero on each ungrounded component."""
        self.tracks_gradient = False
        self.columns.energy[0] = 0.0
        done = forward_slice(self.columns, self.nodes, vector, 0)
        while done < 2 * self.nodes:
            yield
            done = forward_slice(self.columns, self.nodes, vector, done)
        self.tracks_gradient = True

    def backward(self, out: Array, sign: float = 1.0) -> Sliced[None]:
        """End it: `out` (3 n,) is `sign` times the solution that is zero at ungrounded roots."""
        self.tracks_gradient = False
        done = backward_slice(self.columns, self.nodes, sign, out, 0)
        while done < 2 * self.nodes:
            yield
            done = backward_slice(self.columns, self.nodes, sign, out, done)

    def solve(self, vector: Array) -> None:
        """Both halves at once, in place."""
        finish(self.forward(vector))
        finish(self.backward(vector))


def factorise(graph: Network, pattern: Pattern, growing: bool = False) -> Sliced[LaplacianFactor]:
    factor = LaplacianFactor(graph, pattern, growing)
    yield from factor.compute()
    return factor
