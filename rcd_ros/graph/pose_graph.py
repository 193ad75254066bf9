"""The pose graph that a stream of changes adds up to.

Some senders publish each edge once. Others publish their complete graph again and again, and
withdraw an edge by leaving it out. For each of those, named by its *scope*, `PoseGraph` remembers
which edges it *claims* and which nodes it lists poses for. Then:

- An edge goes when the last scope that claimed it leaves it out, or when it is withdrawn by name.
- A node goes when it has lost its last edge and no scope lists it. It takes its priors with it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import filterfalse, repeat

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import LimitError
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph.edge_index import NONE
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Graph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import (
    GRAVITY,
    ODOMETRY,
    QUATERNION_COLUMNS,
    TRANSLATION_COLUMNS,
    Edge,
    Edges,
    GraphChange,
    Poses,
)
from rcd_ros.graph.store import FEW, Store
from rcd_ros.runtime.jit import Array

_VIEWS = {"nodes", "edges", "poses", "stamps", "scopes"}  # The cached properties of `PoseGraph`.
_NO_NUMBERS = np.empty(0, np.int64)


def _no_numbers() -> Array:
    return _NO_NUMBERS


@dataclass
class Delta:
    """What a change does to the graph. False where it does nothing.

    A state file knows a node by its age and an edge by its arrival, which outlive their removal.
    """

    scope: str
    added_nodes: list[NodeId]
    posed: list[NodeId]  # The nodes that got their pose, or a new one.
    added: Array  # The numbers of the `added_edges`.
    added_edges: Sequence[Edge]
    added_priors: Array = field(default_factory=_no_numbers)  # Numbers.
    removed: Array = field(default_factory=_no_numbers)  # The numbers of edges and of priors.
    removed_edges: Sequence[Edge] = ()
    removed_nodes: list[NodeId] = field(default_factory=list)
    removed_ages: Array = field(default_factory=_no_numbers)  # Of `removed_nodes`.
    removed_arrivals: Array = field(default_factory=_no_numbers)  # Of `removed`.
    claimed: Array = field(default_factory=_no_numbers)  # Arrivals that entered the scope.
    released: Array = field(default_factory=_no_numbers)  # Arrivals that left it.

    def __bool__(self) -> bool:
        if self.added_nodes:  # The usual case, in a tenth of the time.
            return True
        return any(len(value) for name, value in vars(self).items() if name != "scope")


class PoseGraph:
    """Applies changes to a `store`: the distinct edges, and each node's first pose and stamp.

    A component's oldest node fixes its frame, and so takes its latest pose from complete graphs.

    `nodes`, `edges`, `poses`, `stamps` and `scopes` are copies for reading, made on first use
    after each change. Code that minds its time reads the store.
    """

    def __init__(self) -> None:
        self.store = Store()
        self._claims: dict[str, Array] = {}  # By scope: the numbers of its edges and priors.
        self._listed: dict[str, set[NodeId]] = {}  # By scope: the nodes that it gave poses for.

    @cached_property
    def nodes(self) -> dict[NodeId, int]:
        """The number of edges at each node, oldest first."""
        store = self.store
        degrees = np.bincount(store.ends_of(store.numbers()).ravel(), minlength=store.nodes)
        return dict(zip(store.rows, degrees[store.by_age()].tolist(), strict=True))

    @cached_property
    def edges(self) -> dict[Edge, None]:
        """A set that keeps the order of arrival."""
        return dict.fromkeys(self.store.copy_edges(self.store.by_arrival()))

    @cached_property
    def poses(self) -> dict[NodeId, Pose]:
        """The poses that the input gave, oldest first."""
        return self.store.poses().as_dict()

    @cached_property
    def stamps(self) -> dict[NodeId, float]:
        """In seconds, for the nodes that have one."""
        stamps = zip(self.store.rows, self.store.stamps[self.store.by_age()].tolist(), strict=True)
        return {node: stamp for node, stamp in stamps if stamp}

    @cached_property
    def scopes(self) -> dict[str, dict[Edge, None]]:
        """The edges that each sender of complete graphs claims."""
        return {name: dict.fromkeys(self._edges_of(own)) for name, own in self._claims.items()}

    def apply(self, change: GraphChange) -> Delta:
        """Take in `change`, or raise `LimitError` and leave the graph as it was."""
        delta = self.extend(change)
        self.prune(delta)
        return delta

    def extend(self, change: GraphChange) -> Delta:
        """The first half of `apply`: add what is new, and find what has to go."""
        store = self.store
        edges = Edges.of(change.edges)
        named = [*change.nodes, *change.poses, *change.fixed]
        if change.pose_priors is not None:
            named += change.pose_priors.nodes
        new_nodes = self._new_nodes(named, edges, change.priors)
        self._check_limits(change, new_nodes, edges)
        self._forget_views()

        store.add_nodes(new_nodes)
        posed = self._set_first_poses(change.poses)
        if change.stamps:
            # The stamp of a later loop closure says nothing of when an old node was visited.
            self._set_stamps([*new_nodes, *posed], change.stamps)
        if change.fixed:
            store.fixed[self._rows_of(change.fixed)] = True
        if change.pose_priors is not None:
            store.pose_priors.add(change.pose_priors)

        # `sent` has the numbers of all that the change holds, new or not.
        sent, is_new = self._add_mostly_known(edges) if change.whole else store.add_edges(edges)
        if np.count_nonzero(is_new) == len(sent):
            delta = Delta(change.scope, new_nodes, posed, sent, edges)
        else:
            delta = Delta(change.scope, new_nodes, posed, sent[is_new], edges[is_new])
        if change.priors is not None:
            sent = np.append(sent, self._add_priors(change.priors, delta))
        if change.pose_gravity and posed:
            self._add_priors(self._gravity_of_poses(posed, change.pose_gravity), delta)

        if change.whole or change.withdrawn:
            self._note_removals(change, sent, delta)
        if change.whole:
            delta.posed = posed + self._follow_frame(Poses.of(change.poses), delta.removed)
        return delta

    def prune(self, delta: Delta) -> None:
        """The second half: remove what has to go, unless an engine has done that already."""
        if not (len(delta.removed) or delta.removed_nodes):
            return
        store = self.store
        self._forget_views()
        for number in delta.removed.tolist():
            if store.holds(number):
                store.remove_edge(number)
        for node in delta.removed_nodes:
            if node in store.rows:
                store.remove_node(node)

    def revise_poses(self, poses: Mapping[NodeId, Pose]) -> None:
        """Put later poses in place of the first ones."""
        self._forget_views()
        poses = Poses.of(poses)
        rows = self._rows_of(poses.ids)
        self._set_poses(poses, rows, (rows != NONE) & self.store.posed[rows])

    def _forget_views(self) -> None:
        attributes = self.__dict__
        for name in attributes.keys() & _VIEWS:
            del attributes[name]

    def _unknown(self, nodes: Iterable[NodeId]) -> Iterator[NodeId]:
        """Those that the store lacks. A complete graph has many nodes, so the loop is in C."""
        return filterfalse(self.store.rows.__contains__, nodes)

    def _new_nodes(self, named: list[NodeId], edges: Edges, priors: Priors | None) -> list[NodeId]:
        """In the order in which they are to age: the `named`, then as edges and priors use them."""
        nodes = dict.fromkeys(self._unknown(named))  # A set that keeps its order.
        if unnamed := set(self._unknown(edges.ids)).difference(nodes):
            for place in dict.fromkeys(edges.pairs.ravel().tolist()):
                if edges.ids[place] in unnamed:
                    nodes[edges.ids[place]] = None
        if priors is not None:
            nodes.update(dict.fromkeys(self._unknown(priors.nodes)))
        return list(nodes)

    def _add_mostly_known(self, edges: Edges) -> tuple[Array, Array]:
        """As `store.add_edges`, which takes longer to recognise a repeat."""
        numbers = self.store.find(edges)
        unknown = np.flatnonzero(numbers == NONE)
        places, pairs = np.unique(edges.pairs[unknown], return_inverse=True)
        ids = [edges.ids[place] for place in places.tolist()]
        rest = Edges(ids, pairs.reshape(-1, 2), edges.values[unknown], edges.information[unknown])
        is_new = np.zeros(len(edges), bool)
        numbers[unknown], is_new[unknown] = self.store.add_edges(rest)
        return numbers, is_new

    def _add_priors(self, priors: Priors, delta: Delta) -> Array:
        """Returns the numbers of all, and notes the new ones in `delta`."""
        numbers, is_new = self.store.add_priors(priors)
        delta.added_priors = np.append(delta.added_priors, numbers[is_new])
        return numbers

    def _gravity_of_poses(self, nodes: list[NodeId], weight: float) -> Priors:
        """For each node a prior that keeps the roll and pitch of its given pose."""
        return Priors(
            nodes=nodes,
            targets=self.store.given[self._rows_of(nodes)],
            weights=np.full(len(nodes), weight),
            whole=np.zeros(len(nodes), bool),
        )

    def _edges_of(self, numbers: Array) -> Edges:
        """A copy of those that are no priors."""
        return self.store.copy_edges(numbers[self.store.marks[numbers] < GRAVITY])

    def _rows_of(self, nodes: list[NodeId]) -> Array:
        """NONE for an unknown node."""
        return np.fromiter(map(self.store.rows.get, nodes, repeat(NONE)), np.int64, len(nodes))

    def _set_first_poses(self, poses: Mapping[NodeId, Pose]) -> list[NodeId]:
        """Store those of the nodes that have no pose yet. Returns their ids."""
        store = self.store
        if len(poses) > FEW:
            poses = Poses.of(poses)
            rows = self._rows_of(poses.ids)
            return self._set_poses(poses, rows, ~store.posed[rows])
        posed = []
        for node in poses:
            row = store.rows[node]
            if not store.posed[row]:
                store.given_positions[row], store.given[row] = poses[node]
                store.posed[row] = True
                posed.append(node)
        return posed

    def _set_poses(self, poses: Poses, rows: Array, wanted: Array) -> list[NodeId]:
        """Store the `wanted` ones of `poses`, whose nodes have these `rows`. Returns their ids."""
        if not poses:
            return []
        store = self.store
        chosen = np.flatnonzero(wanted)
        rows, values = rows[chosen], poses.rows[chosen]
        store.given_positions[rows] = values[:, TRANSLATION_COLUMNS]
        store.given[rows] = values[:, QUATERNION_COLUMNS]
        store.posed[rows] = True
        return [poses.ids[place] for place in chosen.tolist()]

    def _set_stamps(self, nodes: list[NodeId], stamps: Mapping[NodeId, float]) -> None:
        for node in nodes:
            if node in stamps:
                self.store.stamps[self.store.rows[node]] = stamps[node]

    def _follow_frame(self, poses: Poses, removed: Array) -> list[NodeId]:
        """Move each component's oldest node to where its sender now has it. Returns those moved.

        The components are those that will be left without the `removed` edges.
        """
        store = self.store
        rows = self._rows_of(poses.ids)
        stored_poses = np.hstack([store.given_positions[rows], store.given[rows]])
        has_moved = (stored_poses != poses.rows).any(axis=1)
        if not has_moved.any():
            return []
        # With the nodes numbered by age, a component's anchor is its oldest node.
        rank = np.empty(store.nodes, np.int64)
        rank[store.by_age()] = np.arange(store.nodes)
        pairs = rank[store.ends_of(_without(store.numbers(), removed))]
        anchor = Graph(store.nodes, pairs, np.empty((0, 4)), np.ones(len(pairs))).anchor
        is_oldest = anchor[rank[rows]] == rank[rows]
        return self._set_poses(poses, rows, has_moved & is_oldest)

    def _check_limits(self, change: GraphChange, new_nodes: list[NodeId], edges: Edges) -> None:
        """Raise `LimitError` if the graph would be too large. Priors count as edges."""
        node_count = self.store.nodes + len(new_nodes)
        if node_count > limits.MAX_NODES:
            raise LimitError(
                f"{node_count:,} nodes are more than the limit of {limits.MAX_NODES:,}"
            )
        prior_count = 0 if change.priors is None else len(change.priors.weights)
        if len(self.store) + len(edges) + prior_count <= limits.MAX_EDGES:
            return  # It fits even if nothing is a repeat and nothing goes.
        edge_count = self._edge_count_after(change, edges)
        if edge_count > limits.MAX_EDGES:
            raise LimitError(
                f"{edge_count:,} edges are more than the limit of {limits.MAX_EDGES:,}"
            )

    def _edge_count_after(self, change: GraphChange, edges: Edges) -> int:
        """How many edges and priors the store would hold after the change."""
        sent = self.store.find(edges)
        added = len(set(edges[sent == NONE]))
        if change.priors is not None:
            sent_priors = self.store.find(Edges.of_priors(change.priors))
            added += int(np.count_nonzero(sent_priors == NONE))
            sent = np.append(sent, sent_priors)
        return len(self.store) + added - len(self._removals(change, sent))

    def _removals(self, change: GraphChange, sent: Array) -> Array:
        """The numbers that the change takes back or that nobody claims any more, oldest first."""
        store = self.store
        gone = _no_numbers()
        if change.whole:
            gone = _without(self._claims.get(change.scope, gone), sent)
            for scope, claims in self._claims.items():
                if scope != change.scope:
                    gone = _without(gone, claims)
        for i, j in change.withdrawn:
            if i in store.rows and j in store.rows and i != j:
                numbers = np.array(store.between(store.rows[i], store.rows[j]), np.int64)
                gone = np.append(gone, numbers[store.marks[numbers] != ODOMETRY])
        gone = np.unique(_without(gone, sent))
        return gone[np.argsort(store.index.arrival[gone])]

    def _note_removals(self, change: GraphChange, sent: Array, delta: Delta) -> None:
        """Write to `delta` what has to go, and bring the scopes up to date."""
        store = self.store
        removed = self._removals(change, sent)
        candidates = [store.ids[row] for row in store.ends_of(removed).ravel().tolist()]
        if change.whole:
            candidates += self._renew_scope(change, sent, delta)
        delta.removed_nodes, delta.removed = self._abandoned(candidates, removed)
        delta.removed_edges = self._edges_of(delta.removed)
        delta.removed_arrivals = store.index.arrival[delta.removed]
        delta.removed_ages = store.index.age[self._rows_of(delta.removed_nodes)]
        self._claims = {
            scope: _without(claims, delta.removed) for scope, claims in self._claims.items()
        }

    def _renew_scope(self, change: GraphChange, sent: Array, delta: Delta) -> set[NodeId]:
        """Let the sender claim and list what it has now sent. Returns the nodes that it dropped."""
        arrival = self.store.index.arrival
        old_claims = self._claims.get(change.scope, _no_numbers())
        delta.claimed = arrival[_without(sent, old_claims)]
        delta.released = arrival[_without(old_claims, sent)]
        self._claims[change.scope] = sent

        listed = set(change.poses)
        dropped = self._listed.get(change.scope, set()) - listed
        self._listed[change.scope] = listed
        return dropped

    def _abandoned(self, candidates: list[NodeId], removed: Array) -> tuple[list[NodeId], Array]:
        """The `candidates` that no scope lists, and that have no edge but the `removed` ones.

        Also returns `removed`, with the priors of those nodes added.
        """
        store = self.store
        nodes = []
        gone = dict.fromkeys(removed.tolist())  # A set that keeps its order.
        for node in dict.fromkeys(candidates):
            if node not in store.rows or any(node in listed for listed in self._listed.values()):
                continue
            remaining = [number for number in store.at(store.rows[node]) if number not in gone]
            if all(map(store.is_prior, remaining)):
                nodes.append(node)
                gone.update(dict.fromkeys(remaining))
        return nodes, np.fromiter(gone, np.int64)


def _without(numbers: Array, others: Array) -> Array:
    """The `numbers` that are not among `others`, in their order. Either may hold NONE.

    Numbers are small, so a table of flags does this without the sorting of `np.setdiff1d`.
    """
    if not len(numbers) or not len(others):
        return numbers
    stays = np.ones(max(numbers.max(), others.max()) + 2, bool)  # NONE indexes the spare last one.
    stays[others] = False
    return numbers[stays[numbers]]
