"""The rotations that go with the store's kept edges, and what is proven about them."""

from __future__ import annotations

import numpy as np

from rcd_ros.geometry.quaternions import UNTURNED, Quaternion
from rcd_ros.graph.allocation import column, with_grown
from rcd_ros.graph.edge_index import NO_ROOM
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.priors import TILT
from rcd_ros.graph.store import Store
from rcd_ros.online import connectivity as kernels
from rcd_ros.online.connectivity import (
    ALONE,
    CLOSED_LOOP,
    FIXED,
    JOINED,
    LEFT_OUT,
    LEVEL,
    Components,
)
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced, finish, spans
from rcd_ros.solver.descent.cost import count_edge
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.descent.sweep import Front
from rcd_ros.solver.paper.schedules import SCHEDULES
from rcd_ros.solver.placement import assemble

# A descent without slack ends with the step that was predicted to gain less than this share.
TOLERANCE = 1e-6
MOST_SEEDS, SWEEP_QUEUE = 512, 8192  # These bound the time of a local sweep.


class Estimate:
    """Its rotations are in any gauge: `orientation` turns them into the input's frame."""

    def __init__(self, store: Store, method: str) -> None:
        self.store, self.method = store, method
        size = len(store.given)
        self.descent = Descent(store, column(size, 4), TOLERANCE, growing=True)
        self.descent.converged = self.polished = True
        self.parts = Components(*(column(size + 1, dtype=np.int32) for _ in Components._fields))
        self.components = self.splits = self.adoptions = 0
        self.seeds: list[int] = []  # Nodes where edges have changed since the last sweep.
        # An edge that closes no loop is met exactly and moves no optimum, so these outlive it.
        self.lower_bound: float | None = 0.0
        self.proven = True
        self.revision = 0  # Counts the changes that can move the optimum.
        self.last_proven = 0, 0  # Nodes and edges.
        self.interruptions = 0  # Counts the changes that no pass in slices survives.
        self._descending: Sliced[None] | None = None
        queue, moved = np.empty((2, SWEEP_QUEUE), np.int32)
        self._front = Front(queue, column(size, dtype=np.int8), moved, np.empty((SWEEP_QUEUE, 4)))
        self._nodes, self._index, self._surveyed = 0, store.index, True

    @property
    def busy(self) -> bool:
        return self._descending is not None or not self.descent.converged

    def make_room(self) -> None:
        """Call after adding nodes or edges to the store."""
        store = self.store
        if store.index is not self._index:  # The store has grown.
            self._interrupt()
            self._index, size = store.index, len(store.given)
            self.descent.iterate.grow(size)
            self.parts = with_grown(self.parts, size + 1, *Components._fields)
            self._front = with_grown(self._front, size, "flags")
        if store.nodes > self._nodes:
            self.descent.iterate.point.rotations[self._nodes : store.nodes] = UNTURNED
            self.components += store.nodes - self._nodes
            self._nodes = store.nodes

    def add(
        self, i: int, j: int, q: Quaternion, weight: float, digest: int, mark: int, may_close: bool
    ) -> tuple[int, int]:
        """Put an edge between two rows in the store, and `keep` it. Returns number and effect.

        A repeat, as `index.find` knows one, is not added, and gives the number that it has.
        """
        store = self.store
        if not self._surveyed and len(store.prior_information):
            self._survey()
        number, effect, turned = kernels.add(
            store.links, store.index, self.descent.iterate.point, self.parts, store.marks,
            i, j, q, weight, digest, mark, store.edges, may_close,
        )  # fmt: skip
        if effect > LEFT_OUT:
            self._note_kept(effect, turned, i, j, weight)
        elif number == NO_ROOM:
            if len(store) == len(store.marks):
                store.grow(0, len(store) + 1)
            else:
                store.repack()
            self.make_room()
            return self.add(i, j, q, weight, digest, mark, may_close)
        return number, effect

    def keep(self, number: int, may_close: bool = True) -> bool:
        """Let an edge of the store into the estimate, unless it closes a loop and may not."""
        store = self.store
        if not self._surveyed and len(store.prior_information):
            self._survey()
        effect, turned, i, j, weight = kernels.link(
            store.links, store.index, self.descent.iterate.point, self.parts,
            number, store.edges, may_close,
        )  # fmt: skip
        if effect != LEFT_OUT:
            self._note_kept(effect, turned, i, j, weight)
        return effect != LEFT_OUT

    def keep_leaves(self, numbers: Array) -> int:
        """`keep` these edges up to the first that leads to no new node. Returns how many."""
        store = self.store
        if len(store.prior_information):
            self._survey()
        count, weight = kernels.link_leaves(
            store.links, store.index, self.descent.iterate.point, self.parts, numbers, store.edges
        )
        self.components -= count
        store.edges += count
        store.total_weight += weight
        return count

    def leave_out(self, number: int, may_split: bool = True) -> None:
        """Take a kept edge out of the estimate. To find out if it was a bridge takes a search."""
        store, descent, point = self.store, self.descent, self.descent.iterate.point
        row, last, weight = int(store.index.row[number]), store.edges - 1, store.total_weight
        i, j = store.links.ends[2 * row : 2 * row + 2].tolist()
        self._disturb(j, i)
        self._interrupt()
        descent.preconditioner.note_removal(row)
        count_edge(store.links, point, row, -1.0)
        point.costs[row] = point.costs[last]
        store.leave_out(number)
        if apart := may_split and kernels.split(store.links, self.parts, i, j):
            self.components, self.splits = self.components + 1, self.splits + 1
            self._surveyed = False
        self._note_loss(weight, keeps_optimum=apart and not store.prior_count)

    def add_prior(self, number: int) -> None:
        store, descent = self.store, self.descent
        nodes, targets, _, whole = store.priors([number])
        node, held = int(nodes[0]), FIXED if whole[0] else LEVEL
        if not len(store.prior_information):
            self._interrupt()
            descent.preconditioner.reset()
        self._survey()
        kernels.hold(store.links, descent.iterate.point, self.parts, node, (*targets[0],), held)
        self._change_priors(node, [number], afresh=False)
        descent.preconditioner.note_prior(node)

    def remove_prior(self, number: int) -> None:
        """Before it leaves the store."""
        store, weight = self.store, self.store.total_weight
        node = int(store.ends_of([number])[0, 0])
        self._interrupt()
        self._surveyed = False
        self.descent.preconditioner.reset()
        self._change_priors(
            node, [k for k in store.between(node, node) if k != number], afresh=True
        )
        self._note_loss(weight, keeps_optimum=False)

    def remove_node(self, node: NodeId) -> None:
        """Remove from the store too a node that has no edges."""
        label, row, last = self.parts.label, self.store.rows[node], self.store.nodes - 1
        self._interrupt()
        self._surveyed = False
        self.descent.preconditioner.reset()
        self.descent.iterate.move_node(last, row)
        kernels.free_label(self.parts, label[row])
        label[row] = label[last]
        label[last] = ALONE
        self.store.remove_node(node)
        self._nodes, self.components = last, self.components - 1

    def aim(self, slack: float) -> None:
        """Settle for this share above the lowest cost, from the next slice on."""
        self.descent.slack = slack if self.method == "auto" else 0.0
        if not (slack or self.polished or self.busy):
            self.descent.reopen()

    def sweep(self) -> None:
        """RCD steps from the changed edges outwards."""
        seeds, self.seeds = list(dict.fromkeys(self.seeds)), []
        self._front.queue[: len(seeds)] = seeds
        self.descent.sweep_from(self._front, len(seeds))

    def descend(self) -> bool:
        """One slice of the method's schedule. False if that has ended without converging."""
        self._descending = self._descending or SCHEDULES[self.method](self.descent)
        if next(self._descending, True):
            self._descending, self.polished = None, not self.descent.slack
            return self.descent.converged
        return True

    def adopt(self, ages: Array, rotations: Array, anchor: Array) -> Sliced[bool]:
        """Take the `rotations` of an older graph, if that lowers the cost.

        `ages` name its nodes, and `anchor` its components. Those stay rigid, as do the nodes that
        have come since, and they meet along today's edges. One with priors keeps its frame.
        """
        if not len(ages):
            return False
        store, nodes, edges = self.store, self.store.nodes, self.store.edges
        self._interrupt()
        candidate, group, held = np.empty((nodes, 4)), np.empty(nodes, int), np.zeros(nodes, bool)
        for first, last in spans(nodes):
            own = slice(first, last)
            places = np.searchsorted(ages[:-1], store.index.age[own])
            old = ages[places] == store.index.age[own]
            candidate[own] = np.where(old[:, None], rotations[places], self.descent.rotations[own])
            group[own] = np.where(old, anchor[places], len(ages))
            held[own] = (
                old & (store.prior_information[own, TILT] > 0.0)
                if len(store.prior_information)
                else False
            )
            yield
        yield from assemble(store, candidate, group, held)
        if not (yield from self.descent.consider(candidate, edges)):
            return False
        self.polished, self.adoptions = False, self.adoptions + 1
        return True

    def orientation(self, row: int) -> Quaternion:
        self._survey()
        return kernels.orientation(self.parts, self.store.given, self.descent.rotations, row)

    def orientations(self, rows: Array | slice) -> Array:
        nodes = np.arange(self.store.nodes)[rows] if isinstance(rows, slice) else rows.astype(int)
        out = np.empty((len(nodes), 4))
        kernels.orientations(*self.gauge(), nodes, out)
        return out

    def gauge(self) -> tuple[Components, Array, Array]:
        """What the `orientation` kernel needs."""
        self._survey()
        return self.parts, self.store.given, self.descent.rotations

    def _interrupt(self) -> None:
        self._descending, self.interruptions = None, self.interruptions + 1

    def _survey(self) -> None:
        if not self._surveyed:
            kernels.survey(
                self.parts, self.store.index.age, self.store.prior_information, self.store.nodes
            )
            self._surveyed = True

    def _change_priors(self, node: int, numbers: list[int], afresh: bool) -> None:
        self._disturb(node)
        self.descent.iterate.count_priors(node, -1.0)
        self.store.sum_priors(node, numbers, afresh)
        self.descent.iterate.count_priors(node, 1.0)

    def _note_kept(self, effect: int, turned: int, i: int, j: int, weight: float) -> None:
        if effect != JOINED:
            self._disturb(j, i)
        elif turned > 1 and not self.descent.converged:  # A step under way is for their old frame.
            self.descent.reopen()
        self.components -= effect != CLOSED_LOOP
        self.store.edges += 1
        self.store.total_weight += weight

    def _note_loss(self, former_weight: float, keeps_optimum: bool) -> None:
        if not keeps_optimum:
            self.descent.floor = 0.0
        if self.store.total_weight <= 1e-6 * former_weight:  # The sums are mostly rounding now.
            self.descent.disturb()
            finish(self.descent.iterate.evaluate())

    def _disturb(self, *nodes: int) -> None:
        """The edges at these nodes are about to change, and with them the optimum."""
        if self.proven:
            self.last_proven = self.store.nodes, self.store.edges
        self.revision += 1
        if not self.seeds:  # Else no work has been done since the last change.
            self.lower_bound, self.proven, self.polished = None, False, False
            self.descent.reopen()
        if self.method == "auto" and len(self.seeds) < MOST_SEEDS:
            self.seeds += nodes
