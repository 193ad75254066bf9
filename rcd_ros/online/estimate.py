"""The rotations that go with the store's kept edges, and what is proven about them.

The store holds every edge, and those that are *kept* count in the cost. `Estimate` is the one way
to change which are kept. With each change it brings the components, the cost and the gradient up
to date, and notes the work that is now due: a local `sweep`, and then `descend`.

An edge that joins two components is met exactly, by rotating one of them. That moves no optimum,
so a proof outlives it. A loop closure, a prior or a withdrawal *disturbs* the optimum.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from rcd_ros.geometry.quaternions import IDENTITY_ROW, Quaternion
from rcd_ros.graph.allocation import column, with_grown
from rcd_ros.graph.edge_index import NO_ROOM
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.priors import TILT
from rcd_ros.graph.store import Store
from rcd_ros.online import connectivity
from rcd_ros.online.connectivity import (
    ALONE,
    CLOSED_LOOP,
    FIXED,
    JOINED,
    LEFT_OUT,
    LEVEL,
    NOT_ADDED,
    Components,
)
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced, advance, finish, spans
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.descent.sweep import SweepScratch
from rcd_ros.solver.paper.schedules import SCHEDULES
from rcd_ros.solver.placement import assemble
from rcd_ros.solver.solution import CERTIFIED, IN_PROGRESS

# A polishing descent ends with the step that was predicted to gain less than this share of the
# cost. That step leaves far less, and a certification goes on to the batch tolerance.
TOLERANCE = 1e-6
# These two bound the time of a local sweep. What it does not reach is left to refinement.
MOST_SEEDS = 512
SWEEP_QUEUE = 8192
# Once withdrawals leave only this share of the weight, the running sums are mostly rounding.
LEAST_WEIGHT_LEFT = 1e-6


class EstimatePhase(Enum):
    """How good the rotations are known to be. Each disturbance leads back to ROUGH."""

    ROUGH = auto()  # The descent is under way, or has stopped within its excess tolerance.
    POLISHED = auto()  # A descent with no excess tolerance has ended.
    PROVEN = auto()  # A certification has shown them globally optimal.


class Estimate:
    """Its rotations are in any gauge: `orientation` gives them in the input's frame.

    Other modules read the attributes, and change them only through the methods.
    """

    def __init__(self, store: Store, method: str) -> None:
        self.store = store
        self.method = method
        size = len(store.given)

        # The rotations, and the work that is due on them.
        self.descent = Descent(store, column(size, 4), TOLERANCE, growing=True)
        self.descent.conclude(converged=True)
        self.seeds: list[int] = []  # Nodes whose edges or priors have changed since the last sweep.
        self._descending: Sliced[None] | None = None  # The method's schedule, while under way.
        self._sweep_scratch = SweepScratch(
            queue=np.empty(SWEEP_QUEUE, np.int32),
            flags=column(size, dtype=np.int8),
            moved=np.empty(SWEEP_QUEUE, np.int32),
            former=np.empty((SWEEP_QUEUE, 4)),
        )

        # What is proven. A graph without edges is at its optimum.
        self._phase = EstimatePhase.PROVEN
        self.lower_bound: float | None = 0.0
        self.last_proven = (0, 0)  # The nodes and edges of the latest graph that was proven.

        # The connected components.
        self.parts = Components(*(column(size + 1, dtype=np.int32) for _ in Components._fields))
        self.components = 0
        self._gauges_stale = False  # After a removal, until `_renew_gauges`.

        # Counts by which others notice what has happened since they last looked.
        self.revision = 0  # Disturbances.
        self.interruptions = 0  # Changes that no pass in slices survives.
        self.splits = 0  # Withdrawals that cut a component in two.
        self.adoptions = 0  # Times that `adopt` took other rotations.

        # The store as `make_room` last saw it.
        self._known_nodes = 0
        self._known_index = store.index

    @property
    def busy(self) -> bool:
        return self._descending is not None or not self.descent.converged

    @property
    def proven(self) -> bool:
        return self._phase is EstimatePhase.PROVEN

    # Changes of the graph.

    def make_room(self) -> None:
        """Call after adding nodes or edges to the store."""
        store = self.store
        if store.index is not self._known_index:  # The store has moved to larger arrays.
            self._interrupt()
            self._known_index = store.index
            size = len(store.given)
            self.descent.iterate.grow(size)
            self.parts = with_grown(self.parts, size + 1, *Components._fields)
            self._sweep_scratch = with_grown(self._sweep_scratch, size, "flags")
        if store.nodes > self._known_nodes:
            self.descent.rotations[self._known_nodes : store.nodes] = IDENTITY_ROW
            self.components += store.nodes - self._known_nodes
            self._known_nodes = store.nodes

    def add(
        self, i: int, j: int, q: Quaternion, weight: float, digest: int, mark: int, may_close: bool
    ) -> tuple[int, int]:
        """Put an edge between two rows in the store, and `keep` it, in one call of a kernel.

        Returns its number, and one of the effects in connectivity.py. A repeat, as
        `edge_index.find` knows one, is NOT_ADDED, and gives the number that it has.
        """
        store = self.store
        self._prepare_to_link()
        number, effect, rotated = connectivity.add(
            store.links, store.index, self.descent.iterate.point, self.parts, store.marks,
            i, j, q, weight, digest, mark, store.edges, may_close,
        )  # fmt: skip
        if number == NO_ROOM:
            self._make_room_for_edge()
            return self.add(i, j, q, weight, digest, mark, may_close)
        if effect != NOT_ADDED and effect != LEFT_OUT:
            self._note_kept(effect, rotated, i, j, weight)
        return number, effect

    def keep(self, number: int, may_close: bool = True) -> bool:
        """Let an edge of the store into the estimate. False if it closes a loop and may not."""
        store = self.store
        self._prepare_to_link()
        effect, rotated, i, j, weight = connectivity.link(
            store.links, store.index, self.descent.iterate.point, self.parts,
            number, store.edges, may_close,
        )  # fmt: skip
        if effect == LEFT_OUT:
            return False
        self._note_kept(effect, rotated, i, j, weight)
        return True

    def keep_leaves(self, numbers: Array) -> int:
        """`keep` these edges up to the first that leads to no new node. Returns how many.

        That takes a whole run of odometry in one call of a kernel.
        """
        store = self.store
        self._prepare_to_link()
        count, weight = connectivity.link_leaves(
            store.links, store.index, self.descent.iterate.point, self.parts, numbers, store.edges
        )
        self.components -= count
        store.edges += count
        store.total_weight += weight
        return count

    def leave_out(self, number: int, may_split: bool = True) -> None:
        """Take a kept edge out of the estimate.

        To find out if it was a bridge takes a search. A caller who knows that it was none can
        spare that with `may_split=False`.
        """
        store = self.store
        row = int(store.index.row[number])
        i, j = store.links.ends[2 * row : 2 * row + 2].tolist()
        former_weight = store.total_weight
        self._disturb(j, i)
        self._interrupt()
        self.descent.preconditioner.note_removal(row)
        self.descent.iterate.remove_edge(row)
        store.leave_out(number)
        was_bridge = may_split and connectivity.split(store.links, self.parts, i, j)
        if was_bridge:
            self.components += 1
            self.splits += 1
            self._gauges_stale = True
        if not was_bridge or store.prior_count:  # Without priors, a bridge costs nothing.
            self.descent.forget_lower_estimate()
        self._renew_sums_if_inexact(former_weight)

    def add_prior(self, number: int) -> None:
        """Let a prior of the store into the estimate."""
        store, descent = self.store, self.descent
        nodes, targets, _, fixes_heading = store.priors([number])
        node = int(nodes[0])
        constraint = FIXED if fixes_heading[0] else LEVEL
        if not len(store.prior_information):  # The first prior calls for another kind of factor.
            self._interrupt()
            descent.preconditioner.reset()
        self._renew_gauges()
        connectivity.constrain(
            store.links, descent.iterate.point, self.parts, node, tuple(targets[0]), constraint
        )
        self._change_priors(node, [number], afresh=False)
        descent.preconditioner.note_prior(node)

    def remove_prior(self, number: int) -> None:
        """Call before the prior leaves the store."""
        store = self.store
        node = int(store.ends_of([number])[0, 0])
        former_weight = store.total_weight
        self._interrupt()
        self._gauges_stale = True
        self.descent.preconditioner.reset()
        others = [other for other in store.between(node, node) if other != number]
        self._change_priors(node, others, afresh=True)
        self.descent.forget_lower_estimate()
        self._renew_sums_if_inexact(former_weight)

    def remove_node(self, node: NodeId) -> None:
        """Remove a node that has no edges, from the store too. The last node takes its row."""
        row = self.store.rows[node]
        last = self.store.nodes - 1
        self._interrupt()
        self._gauges_stale = True
        self.descent.preconditioner.reset()
        self.descent.iterate.remove_node(row)
        labels = self.parts.label
        connectivity.free_label(self.parts, labels[row])
        labels[row] = labels[last]
        labels[last] = ALONE
        self.store.remove_node(node)
        self._known_nodes = last
        self.components -= 1

    # Lowering the cost.

    def aim(self, excess_tolerance: float) -> None:
        """Settle for this share above the lowest cost, from the next slice on. Zero polishes."""
        # The paper's methods stop by their own rules.
        self.descent.set_excess_tolerance(excess_tolerance if self.method == "auto" else 0.0)
        if excess_tolerance == 0.0 and self._phase is EstimatePhase.ROUGH and not self.busy:
            self.descent.reopen()

    def restart_descent(self) -> None:
        """Drop the pass that is under way, and the factor. The rotations stay."""
        self._interrupt()
        self.descent.preconditioner.reset()

    def sweep(self) -> None:
        """RCD steps from the changed edges outwards."""
        seeds = list(dict.fromkeys(self.seeds))  # Each once, in order.
        self.seeds = []
        self._sweep_scratch.queue[: len(seeds)] = seeds
        self.descent.sweep_from(self._sweep_scratch, len(seeds))

    def descend(self) -> bool:
        """One slice of the method's schedule. False if that has ended without converging."""
        if self._descending is None:
            self._descending = SCHEDULES[self.method](self.descent)
        if advance(self._descending):
            return True
        self._descending = None
        self._note_polish(self.descent.excess_tolerance == 0.0)
        return self.descent.converged

    def adopt(self, ages: Array, rotations: Array, anchor: Array) -> Sliced[bool]:
        """Take the `rotations` of an older graph, if that lowers the cost.

        `ages` name its nodes, and `anchor` its components. Those stay rigid, as do the nodes that
        have come since, and they meet along today's edges. One with priors keeps its frame.
        """
        if not len(ages):
            return False
        store = self.store
        nodes, edges = store.nodes, store.edges
        self._interrupt()
        candidate = np.empty((nodes, 4))
        group = np.empty(nodes, int)
        pinned = np.zeros(nodes, bool)
        newer_group = len(ages)  # No anchor has this number.
        for first, last in spans(nodes):
            rows = slice(first, last)
            places = np.searchsorted(ages[:-1], store.index.age[rows])  # Never past the end.
            old = ages[places] == store.index.age[rows]
            current = self.descent.rotations[rows]
            candidate[rows] = np.where(old[:, None], rotations[places], current)
            group[rows] = np.where(old, anchor[places], newer_group)
            if len(store.prior_information):
                pinned[rows] = old & (store.prior_information[rows, TILT] > 0.0)
            yield
        yield from assemble(store, candidate, group, pinned)
        adopted = yield from self.descent.adopt_if_better(candidate, edges)
        if adopted:
            self._note_polish(False)
            self.adoptions += 1
        return adopted

    # What a certification has found.

    def accept_verdict(self, status: str, lower_bound: float | None) -> None:
        """Take the result for this very revision, once `adopt` has seen its rotations."""
        self.seeds.clear()
        self.lower_bound = lower_bound
        self.descent.conclude(converged=status != IN_PROGRESS)
        if status == CERTIFIED:
            self._phase = EstimatePhase.PROVEN
        elif status == IN_PROGRESS:
            self._phase = EstimatePhase.ROUGH
        else:
            self._phase = EstimatePhase.POLISHED

    def note_proven_size(self, nodes: int, edges: int) -> None:
        """The graph was proven when it had this size. It may have changed since."""
        self.last_proven = (nodes, edges)

    # Reading the rotations.

    def orientation(self, row: int) -> Quaternion:
        """A node's rotation in the input's frame."""
        self._renew_gauges()
        return connectivity.orientation(self.parts, self.store.given, self.descent.rotations, row)

    def orientations(self, rows: Array | slice) -> Array:
        """The same for several nodes, as (k, 4)."""
        nodes = np.arange(self.store.nodes)[rows] if isinstance(rows, slice) else rows.astype(int)
        out = np.empty((len(nodes), 4))
        connectivity.orientations(*self.gauge(), nodes, out)
        return out

    def gauge(self) -> tuple[Components, Array, Array]:
        """The first arguments of the kernel `connectivity.orientation`."""
        self._renew_gauges()
        return self.parts, self.store.given, self.descent.rotations

    # Bookkeeping.

    def _disturb(self, *nodes: int) -> None:
        """The edges or priors at these nodes are about to change, and with them the optimum."""
        self.revision += 1
        if not self.seeds:  # Else this was done for an earlier change, and no work since.
            if self._phase is EstimatePhase.PROVEN:
                self.note_proven_size(self.store.nodes, self.store.edges)
            self._phase = EstimatePhase.ROUGH
            self.lower_bound = None
            self.descent.reopen()
        if self.method == "auto" and len(self.seeds) < MOST_SEEDS:
            self.seeds += nodes

    def _note_polish(self, polished: bool) -> None:
        if self._phase is not EstimatePhase.PROVEN:  # Lowering the cost takes no proof away.
            self._phase = EstimatePhase.POLISHED if polished else EstimatePhase.ROUGH

    def _interrupt(self) -> None:
        """Drop the pass that is under way. `descend` starts another if one is due."""
        self._descending = None
        self.interruptions += 1

    def _prepare_to_link(self) -> None:
        """Priors decide which side of a join may rotate. Without any, a join needs no gauges."""
        if self._gauges_stale and len(self.store.prior_information):
            self._renew_gauges()

    def _renew_gauges(self) -> None:
        """Find each component's oldest node and constraint, if a removal may have changed them."""
        if self._gauges_stale:
            store = self.store
            connectivity.renew_gauges(
                self.parts, store.index.age, store.prior_information, store.nodes
            )
            self._gauges_stale = False

    def _make_room_for_edge(self) -> None:
        store = self.store
        if len(store) == len(store.marks):  # Every edge row is taken.
            store.grow(0, len(store) + 1)
        else:  # The adjacency lists have run out of room.
            store.repack()
        self.make_room()

    def _note_kept(self, effect: int, rotated: int, i: int, j: int, weight: float) -> None:
        """A kernel has linked an edge from `i` to `j`, and `rotated` so many nodes to meet it."""
        if effect != JOINED:
            self._disturb(j, i)
        elif rotated > 1 and not self.descent.converged:
            self.descent.reopen()  # A step that is under way is for those nodes' old frame.
        if effect != CLOSED_LOOP:
            self.components -= 1
        self.store.edges += 1
        self.store.total_weight += weight

    def _change_priors(self, node: int, numbers: list[int], afresh: bool) -> None:
        """Add these priors to those of the node, or `afresh` make them its only ones."""
        self._disturb(node)
        self.descent.iterate.count_priors(node, -1.0)
        self.store.sum_priors(node, numbers, afresh)
        self.descent.iterate.count_priors(node, 1.0)

    def _renew_sums_if_inexact(self, former_weight: float) -> None:
        if self.store.total_weight <= LEAST_WEIGHT_LEFT * former_weight:
            self.descent.invalidate()
            finish(self.descent.iterate.evaluate())
