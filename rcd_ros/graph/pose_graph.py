"""The pose graph that a stream of changes adds up to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import filterfalse, repeat
from typing import Any

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import LimitError
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph.edge_index import NONE
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Graph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import GRAVITY, ODOMETRY, Edge, Edges, GraphChange, Poses
from rcd_ros.graph.store import Store
from rcd_ros.runtime.jit import Array

_VIEWS = ("nodes", "edges", "poses", "stamps", "scopes")


def _none() -> Array:
    return np.empty(0, np.int64)


@dataclass
class Delta:
    """What a change does to the graph. False where it does nothing.

    `added`, `added_priors` and `removed` (both kinds) are numbers. `posed` names the nodes that
    got their pose, or a new one. A stored copy knows a node by its age and an edge by its arrival,
    which outlive their removal.
    """

    scope: str
    added_nodes: list[NodeId]
    posed: list[NodeId]
    added: Array
    added_edges: Sequence[Edge]
    added_priors: Array = field(default_factory=_none)
    removed: Array = field(default_factory=_none)
    removed_edges: Sequence[Edge] = ()
    removed_nodes: list[NodeId] = field(default_factory=list)
    removed_ages: Array = field(default_factory=_none)
    removed_arrivals: Array = field(default_factory=_none)
    claimed: Array = field(default_factory=_none)  # Arrivals that entered the scope,
    released: Array = field(default_factory=_none)  # and that left it.

    def __bool__(self) -> bool:
        return any(len(value) for name, value in vars(self).items() if name != "scope")


class PoseGraph:
    """Applies changes to a `store`: the distinct edges, and each node's first pose and stamp.

    A component's oldest node holds its frame, and so takes its latest pose from whole graphs.

    `nodes`, `edges`, `poses`, `stamps` and `scopes` are copies for reading, made on first use
    after each change. Code that minds its time reads the store.
    """

    def __init__(self) -> None:
        self.store = Store()
        self._claims: dict[str, Array] = {}  # The edge numbers of each sender of whole graphs,
        self._listed: dict[str, set[NodeId]] = {}  # and the nodes that it gave poses for.

    @cached_property
    def nodes(self) -> dict[NodeId, int]:
        """The number of edges at each node, oldest first."""
        store = self.store
        degrees = np.bincount(store.ends_of(store.numbers()).ravel(), minlength=store.nodes)
        return dict(zip(store.rows, degrees[store.by_age()].tolist(), strict=True))

    @cached_property
    def edges(self) -> dict[Edge, None]:
        """A set that keeps the order of arrival."""
        return dict.fromkeys(self.store.table(self.store.by_arrival()))

    @cached_property
    def poses(self) -> dict[NodeId, Pose]:
        return dict(self.store.poses())

    @cached_property
    def stamps(self) -> dict[NodeId, float]:
        stamps = zip(self.store.rows, self.store.stamps[self.store.by_age()].tolist(), strict=True)
        return {node: stamp for node, stamp in stamps if stamp}

    @cached_property
    def scopes(self) -> dict[str, dict[Edge, None]]:
        return {name: dict.fromkeys(self._edges_of(own)) for name, own in self._claims.items()}

    def apply(self, change: GraphChange) -> Delta:
        """Take in `change`, or raise `LimitError` and leave the graph as it was."""
        delta = self.extend(change)
        self.prune(delta)
        return delta

    def extend(self, change: GraphChange) -> Delta:
        """The first half of `apply`: add what is new, and find what has to go."""
        store, edges, poses = self.store, Edges.of(change.edges), Poses.of(change.poses)
        nodes = self._new_nodes([*change.nodes, *poses.ids], edges, change.priors)
        self._check_limits(change, nodes, edges)
        self._forget_views()
        store.add_nodes(nodes)
        rows = self._rows_of(poses.ids)
        posed = self._set_poses(poses, rows, ~store.posed[rows])
        # The stamp of a later loop closure says nothing of when an old node was visited.
        for node in [*nodes, *posed] if change.stamps else ():
            if node in change.stamps:
                store.stamps[store.rows[node]] = change.stamps[node]
        sent, fresh = (self._add_mostly_known if change.whole else store.add_edges)(edges)
        delta = Delta(
            change.scope, nodes, posed, sent[fresh], edges if fresh.all() else edges[fresh]
        )
        if change.priors is not None:
            sent = np.append(sent, self._add_priors(change.priors, delta))
        if change.pose_gravity and posed:
            targets, count = store.given[[store.rows[node] for node in posed]], len(posed)
            weights = np.full(count, change.pose_gravity)
            self._add_priors(Priors(posed, targets, weights, np.zeros(count, bool)), delta)
        if change.whole or change.withdrawn:
            self._note_removals(change, sent, delta)
        if change.whole:
            delta.posed = posed + self._follow_frame(poses, rows, delta.removed)
        return delta

    def prune(self, delta: Delta) -> None:
        """The second half: remove what has to go, unless an engine has done that already."""
        store = self.store
        self._forget_views()
        for number in filter(store.holds, delta.removed.tolist()):
            store.remove_edge(number)
        for node in filter(store.rows.__contains__, delta.removed_nodes):
            store.remove_node(node)

    def revise_poses(self, poses: Mapping[NodeId, Pose]) -> None:
        """Put later poses in place of the first ones."""
        self._forget_views()
        poses = Poses.of(poses)
        rows = self._rows_of(poses.ids)
        self._set_poses(poses, rows, (rows != NONE) & self.store.posed[rows])

    def _forget_views(self) -> None:
        for name in _VIEWS:
            vars(self).pop(name, None)

    def _new_nodes(self, named: list[NodeId], edges: Edges, priors: Priors | None) -> list[NodeId]:
        unknown: Any = partial(filterfalse, self.store.rows.__contains__)
        nodes = dict.fromkeys(unknown(named))
        if not all(map(nodes.__contains__, unknown(edges.ids))):
            ends = (edges.ids[place] for place in dict.fromkeys(edges.pairs.ravel().tolist()))
            nodes.update(dict.fromkeys(unknown(ends)))
        if priors is not None:
            nodes.update(dict.fromkeys(unknown(priors.nodes)))
        return list(nodes)

    def _add_mostly_known(self, edges: Edges) -> tuple[Array, Array]:
        """As `store.add_edges`, which takes longer to recognise a repeat."""
        numbers, fresh = self.store.find(edges), np.zeros(len(edges), bool)
        new = np.flatnonzero(numbers == NONE)
        named, pairs = np.unique(edges.pairs[new], return_inverse=True)
        ids = [edges.ids[place] for place in named.tolist()]
        few = Edges(ids, pairs.reshape(-1, 2), edges.values[new], edges.information[new])
        numbers[new], fresh[new] = self.store.add_edges(few)
        return numbers, fresh

    def _add_priors(self, priors: Priors, delta: Delta) -> Array:
        numbers, fresh = self.store.add_priors(priors)
        delta.added_priors = np.append(delta.added_priors, numbers[fresh])
        return numbers

    def _edges_of(self, numbers: Array) -> Edges:
        return self.store.table(numbers[self.store.marks[numbers] < GRAVITY])

    def _rows_of(self, nodes: list[NodeId]) -> Array:
        return np.fromiter(map(self.store.rows.get, nodes, repeat(NONE)), np.int64, len(nodes))

    def _set_poses(self, poses: Poses, rows: Array, wanted: Array) -> list[NodeId]:
        if not poses:
            return []
        store, chosen = self.store, np.flatnonzero(wanted)
        rows, values = rows[chosen], poses.rows[chosen]
        store.given_positions[rows], store.given[rows] = values[:, :3], values[:, 3:]
        store.posed[rows] = True
        return [poses.ids[place] for place in chosen.tolist()]

    def _follow_frame(self, poses: Poses, rows: Array, removed: Array) -> list[NodeId]:
        """Move each component's oldest node to where its sender now has it."""
        store = self.store
        moved = (np.hstack([store.given_positions[rows], store.given[rows]]) != poses.rows).any(1)
        if not moved.any():
            return []
        rank = np.empty(store.nodes, np.int64)
        rank[store.by_age()] = np.arange(store.nodes)
        pairs = rank[store.ends_of(_without(store.numbers(), removed))]
        oldest = Graph(store.nodes, pairs, np.empty((0, 4)), np.ones(len(pairs))).anchor
        return self._set_poses(poses, rows, moved & (oldest[rank[rows]] == rank[rows]))

    def _check_limits(self, change: GraphChange, new_nodes: list[NodeId], sent: Edges) -> None:
        nodes, edges = self.store.nodes + len(new_nodes), len(self.store)
        if nodes > limits.MAX_NODES:
            raise LimitError(f"{nodes:,} nodes are more than the limit of {limits.MAX_NODES:,}")
        priors = [] if change.priors is None else [Edges.of_priors(change.priors)]
        if edges + len(sent) + sum(map(len, priors)) > limits.MAX_EDGES:  # Priors count as edges.
            known = np.concatenate([self.store.find(part) for part in (sent, *priors)])
            edges += int(np.count_nonzero(known[len(sent) :] == NONE))
            edges += len(set(sent[known[: len(sent)] == NONE])) - len(self._removals(change, known))
        if edges > limits.MAX_EDGES:
            raise LimitError(f"{edges:,} edges are more than the limit of {limits.MAX_EDGES:,}")

    def _removals(self, change: GraphChange, sent: Array) -> Array:
        """The edges that the change takes back, or that their last sender no longer holds."""
        store, gone = self.store, _none()
        if change.whole:
            gone = _without(self._claims.get(change.scope, gone), sent)
            for scope, held in self._claims.items():
                gone = gone if scope == change.scope else _without(gone, held)
        for i, j in change.withdrawn:
            if i in store.rows and j in store.rows and i != j:
                numbers = np.array(store.between(store.rows[i], store.rows[j]), np.int64)
                gone = np.append(gone, numbers[store.marks[numbers] != ODOMETRY])
        gone = np.unique(_without(gone, sent))
        return gone[np.argsort(store.index.arrival[gone])]

    def _note_removals(self, change: GraphChange, sent: Array, delta: Delta) -> None:
        store, arrival = self.store, self.store.index.arrival
        removed = self._removals(change, sent)
        bereft = [store.ids[row] for row in store.ends_of(removed).ravel().tolist()]
        if change.whole:
            held, listed = self._claims.get(change.scope, _none()), set(change.poses)
            delta.claimed = arrival[_without(sent, held)]
            delta.released = arrival[_without(held, sent)]
            bereft += self._listed.get(change.scope, listed) - listed
            self._claims[change.scope], self._listed[change.scope] = sent, listed
        # A node goes with its last edge and its last mention, and takes its priors with it.
        gone = dict.fromkeys(removed.tolist())
        for node in filter(store.rows.__contains__, dict.fromkeys(bereft)):
            if not any(node in listed for listed in self._listed.values()):
                left = [number for number in store.at(store.rows[node]) if number not in gone]
                if all(map(store.is_prior, left)):
                    delta.removed_nodes.append(node)
                    gone.update(dict.fromkeys(left))
        delta.removed = removed = np.fromiter(gone, np.int64)
        delta.removed_edges, delta.removed_arrivals = self._edges_of(removed), arrival[removed]
        delta.removed_ages = store.index.age[[store.rows[node] for node in delta.removed_nodes]]
        self._claims = {scope: _without(held, removed) for scope, held in self._claims.items()}


def _without(numbers: Array, others: Array) -> Array:
    if not len(numbers) or not len(others):
        return numbers
    kept = np.ones(max(numbers.max(), others.max()) + 2, bool)  # The last is for NONE.
    kept[others] = False
    return numbers[kept[numbers]]
