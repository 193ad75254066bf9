"""The pose graph that a stream of changes adds up to."""

from __future__ import annotations

from dataclasses import dataclass, field

from rcd_ros import limits
from rcd_ros.errors import LimitError
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edge, GraphChange, Pose


@dataclass
class Delta:
    """What a change did to the graph. False where it did nothing.

    To mirror it: add nodes, add edges, remove edges, remove nodes. `posed` and `stamped` name the
    nodes that got their pose or stamp, new ones included. `claimed` and `released` are the edges
    that entered and left `PoseGraph.scopes[scope]`, which only a stored copy needs to know.
    """

    added_nodes: list[NodeId] = field(default_factory=list)
    added_edges: list[Edge] = field(default_factory=list)
    removed_edges: list[Edge] = field(default_factory=list)
    removed_nodes: list[NodeId] = field(default_factory=list)
    posed: list[NodeId] = field(default_factory=list)
    stamped: list[NodeId] = field(default_factory=list)
    scope: str = ""
    claimed: list[Edge] = field(default_factory=list)
    released: list[Edge] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(value for name, value in vars(self).items() if name != "scope")


class PoseGraph:
    """Nodes in order of age, the first pose and stamp given for each, and the distinct edges.

    The attributes are for reading; only the methods change them.
    """

    def __init__(self) -> None:
        self.nodes: dict[NodeId, int] = {}  # id -> number of edges at it
        self.edges: dict[Edge, None] = {}  # a set that keeps the order of arrival
        self.poses: dict[NodeId, Pose] = {}
        self.stamps: dict[NodeId, float] = {}
        self.scopes: dict[str, dict[Edge, None]] = {}  # the edges of each sender of whole graphs
        self._listed: dict[str, set[NodeId]] = {}  # and the nodes that it gave poses for
        self._last_sent: dict[str, list[Edge]] = {}
        # Most sources never withdraw by pair, so this index is built on first use.
        self._closures: dict[frozenset[NodeId], list[Edge]] | None = None

    def apply(self, change: GraphChange) -> Delta:
        """Take in `change`, or raise `LimitError` and leave the graph as it was."""
        delta = Delta(scope=change.scope)
        # Adapters hand back the same Edge objects, so this comparison runs at pointer speed.
        unchanged = change.whole and change.edges == self._last_sent.get(change.scope)
        sent = {} if unchanged else dict.fromkeys(change.edges)
        delta.added_edges = [edge for edge in sent if edge not in self.edges]
        delta.added_nodes = self._new_nodes(change, delta.added_edges)
        if not unchanged:
            self._find_removals(change, sent, delta)
        self._check_limits(delta)

        self._add(change, delta)
        for edge in delta.removed_edges:
            self._remove_edge(edge)
        if change.whole and not unchanged:
            self.scopes[change.scope] = sent
            self._last_sent[change.scope] = list(change.edges)
        self._remove_orphans(change, delta)
        return delta

    def revise_poses(self, poses: dict[NodeId, Pose]) -> None:
        """Put later poses in place of the first ones, for the nodes that have one."""
        self.poses = {node: poses.get(node, first) for node, first in self.poses.items()}

    def _new_nodes(self, change: GraphChange, edges: list[Edge]) -> list[NodeId]:
        named = [*change.nodes, *change.poses, *(end for edge in edges for end in edge[:2])]
        return list(dict.fromkeys(node for node in named if node not in self.nodes))

    def _find_removals(self, change: GraphChange, sent: dict[Edge, None], delta: Delta) -> None:
        removed = []
        if change.whole:
            held = self.scopes.get(change.scope, {})
            others = [edges for scope, edges in self.scopes.items() if scope != change.scope]
            delta.claimed = [edge for edge in sent if edge not in held]
            delta.released = [edge for edge in held if edge not in sent]
            removed = [e for e in delta.released if not any(e in edges for edges in others)]
        for pair in change.withdrawn:
            closures = self._closure_index().get(frozenset(pair), ())
            removed += [edge for edge in closures if edge not in sent]
        delta.removed_edges = list(dict.fromkeys(removed))

    def _check_limits(self, delta: Delta) -> None:
        nodes = len(self.nodes) + len(delta.added_nodes)
        edges = len(self.edges) + len(delta.added_edges) - len(delta.removed_edges)
        if nodes > limits.MAX_NODES:
            raise LimitError(f"{nodes:,} nodes are more than the limit of {limits.MAX_NODES:,}")
        if edges > limits.MAX_EDGES:
            raise LimitError(f"{edges:,} edges are more than the limit of {limits.MAX_EDGES:,}")

    def _add(self, change: GraphChange, delta: Delta) -> None:
        self.nodes.update(dict.fromkeys(delta.added_nodes, 0))
        for edge in delta.added_edges:
            self.edges[edge] = None
            self.nodes[edge.source] += 1
            self.nodes[edge.target] += 1
            if self._closures is not None and not edge.odometry:
                self._closures.setdefault(frozenset(edge[:2]), []).append(edge)
        delta.posed = [node for node in change.poses if node not in self.poses]
        self.poses.update((node, change.poses[node]) for node in delta.posed)
        # The stamp of a later loop closure says nothing of when an old node was visited.
        fresh = dict.fromkeys(delta.added_nodes + delta.posed)
        delta.stamped = [node for node in fresh if node in change.stamps]
        self.stamps.update((node, change.stamps[node]) for node in delta.stamped)

    def _remove_edge(self, edge: Edge) -> None:
        del self.edges[edge]
        self.nodes[edge.source] -= 1
        self.nodes[edge.target] -= 1
        if self._closures is not None and not edge.odometry:
            self._closures[frozenset(edge[:2])].remove(edge)
        for scope, edges in self.scopes.items():
            if edge in edges:
                del edges[edge]
                self._last_sent.pop(scope, None)

    def _remove_orphans(self, change: GraphChange, delta: Delta) -> None:
        """Drop the nodes that have just lost their last edge and last mention."""
        ends = [end for edge in delta.removed_edges for end in edge[:2]]
        if change.whole:
            ends += self._listed.get(change.scope, set()).difference(change.poses)
            self._listed[change.scope] = set(change.poses)
        for node in dict.fromkeys(ends):
            if self.nodes.get(node) == 0 and not any(node in ids for ids in self._listed.values()):
                del self.nodes[node]
                self.poses.pop(node, None)
                self.stamps.pop(node, None)
                delta.removed_nodes.append(node)

    def _closure_index(self) -> dict[frozenset[NodeId], list[Edge]]:
        if self._closures is None:
            self._closures = {}
            for edge in self.edges:
                if not edge.odometry:
                    self._closures.setdefault(frozenset(edge[:2]), []).append(edge)
        return self._closures
