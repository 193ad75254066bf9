"""The PoseGraph of pose_graph_tools, which Kimera and Hydra send.

The one type serves for a robot's complete graph and for an increment. Its covariances have
rotation first, as in GTSAM, and an edge of the type "rejected" takes an earlier closure back.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from rcd_ros.formats.adapters import base, columns
from rcd_ros.formats.adapters.base import Message, Types
from rcd_ros.formats.adapters.system import (
    FIRST_BLOCK_DIAGONAL,
    RawEdges,
    SystemAdapter,
    add_poses,
    count_skipped,
)
from rcd_ros.formats.cdr.stamps import to_seconds
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph import noise
from rcd_ros.graph.edge_builder import covariance_of
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import robot_and_key
from rcd_ros.graph.records import Edge, Edges, GraphChange
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

# Values of `PoseGraphEdge.type`.
_ODOMETRY = 0
_CLOSURE = 1
_REJECTED = 3
_PRIOR = 7
_SKIPPED_NAMES = {
    2: "landmark",
    4: "mesh",
    5: "mesh",
    6: "mesh",
    _PRIOR: "prior",
    8: "rejected prior",
}
_INDEX_BITS = np.uint64(2**56 - 1)  # A GTSAM symbol keeps a letter above its index.


class _SentCovariances(NamedTuple):
    """A complete graph's covariances as they came: `edges[k]` has `matrices[rows[k]]`."""

    edges: Edges
    rows: Array
    matrices: Array


class PoseGraphToolsAdapter(SystemAdapter):
    """Reads complete graphs and increments, of any number of robots."""

    type_name = "pose_graph_tools_msgs/msg/PoseGraph"
    default_topic = "pose_graph_incremental"
    install = "build pose_graph_tools_msgs from github.com/MIT-SPARK/pose_graph_tools with colcon"
    republishes = "pose_graph_tools_msgs/msg/PoseGraph"

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        super().__init__(settings, topic)
        self._first_keyframes: dict[int, int] = {}  # the earliest heard of each robot's odometry
        # By scope. Replaced, never edited: `write` may be reading it in another thread.
        self._sent: dict[str, _SentCovariances] = {}

    def read(self, message: Message) -> GraphChange:
        keys = columns.numbers(message.edges, "key_from", "key_to", dtype=np.uint64)
        robots = columns.numbers(message.edges, "robot_from", "robot_to")
        ids, pairs = columns.ids_and_places(keys, robots)
        links = RawEdges(
            ids,
            pairs,
            kinds=columns.numbers(message.edges, "type").ravel(),
            matrices=columns.arrays(message.edges, "covariance", 36),
            poses=columns.poses(message.edges, "pose"),
        )
        is_odometry = links.kinds == _ODOMETRY
        scope = ""
        if "incremental" not in self.topic:
            scope = self._scope(robots[is_odometry, 0], keys[is_odometry, 0] & _INDEX_BITS)
        change = GraphChange(whole=bool(scope), scope=scope)

        is_edge = is_odometry
        if np.count_nonzero(is_odometry) < len(is_odometry):
            is_edge = is_odometry | _apply_rejections(change, links)
        measured = links.where(is_edge)
        covariances = measured.matrices.take(noise.SWAPPED, axis=1)
        marks = measured.kinds == _ODOMETRY
        edges, rows = self._add_edges(change, measured, covariance=covariances, marks=marks)
        if change.whole:
            self._sent = {**self._sent, scope: _SentCovariances(edges, rows, measured.matrices)}

        not_keyframes: set[NodeId] = set()
        if measured is not links:
            not_keyframes = self._add_other_links(change, links, measured)
        _add_nodes(change, message, not_keyframes)
        return change

    def _add_other_links(
        self, change: GraphChange, links: RawEdges, measured: RawEdges
    ) -> set[NodeId]:
        """Add the priors, and count the links of no use to us.

        Returns the nodes that only such links touch: mesh vertices and landmarks.
        """
        is_prior = links.at_one_node(_PRIOR)
        variances = links.matrices[is_prior, FIRST_BLOCK_DIAGONAL]
        self._add_priors(change, links.where(is_prior), variances)
        unused = ~is_prior & ~np.isin(links.kinds, (_ODOMETRY, _CLOSURE, _REJECTED))
        count_skipped(change, links.kinds[unused], _SKIPPED_NAMES, "edge")

        joins_two_nodes = links.pairs[:, 0] != links.pairs[:, 1]
        only_unused = np.zeros(len(links.ids), bool)
        only_unused[links.pairs[unused & joins_two_nodes]] = True
        only_unused[measured.pairs] = False
        return {links.ids[place] for place in np.flatnonzero(only_unused).tolist()}

    def _scope(self, robots: Array, keyframes: Array) -> str:
        """The scope of a message whose odometry edges start at these robots and keyframes.

        It is empty for an increment. The type does not say which a message is. We take it for a
        complete graph if it starts at keyframe 0, or, on a topic named `pose_graph`, where its
        robot's first message did. Odometry tells whose it is, as a closure may name other robots.
        """
        if not len(robots):
            return ""
        robot = int(robots.min())
        start = int(keyframes[robots == robot].min())
        self._first_keyframes[robot] = min(start, self._first_keyframes.get(robot, start))
        if start == 0:
            return f"robot {robot}"
        named_as_complete = self.topic.rpartition("/")[2] == "pose_graph"
        if named_as_complete and start == self._first_keyframes[robot]:
            # After a restart this may be an increment, which must not replace a stored one.
            return f"robot {robot} from {start}"
        return ""

    def _sent_covariances(self) -> dict[Edge, Array]:
        """As the last complete graphs stated them."""
        return {
            edge: matrices[row]
            for edges, rows, matrices in self._sent.values()
            for edge, row in zip(edges, rows, strict=True)
        }

    def write(
        self,
        types: Types,
        header: Message,
        poses: Mapping[NodeId, Pose],
        edges: Collection[Edge],
        rejected: Collection[Edge],
        stamps: Mapping[NodeId, float],
    ) -> Message:
        names = {}  # (robot, key) of each node that has such a name
        for node in poses:
            if name := robot_and_key(node):
                names[node] = name
        sent_covariances = self._sent_covariances()
        left_out = set(rejected)
        nodes = [
            types("pose_graph_tools_msgs/msg/PoseGraphNode")(
                header=base.header_message(types, stamps.get(node, 0.0), header.frame_id),
                robot_id=robot,
                key=key,
                pose=base.pose_message(types, *poses[node]),
            )
            for node, (robot, key) in names.items()
        ]
        links = [
            types("pose_graph_tools_msgs/msg/PoseGraphEdge")(
                header=header,
                robot_from=names[edge.source][0],
                key_from=names[edge.source][1],
                robot_to=names[edge.target][0],
                key_to=names[edge.target][1],
                type=_REJECTED if edge in left_out else _kind(edge),
                pose=base.pose_message(types, edge.translation, edge.quaternion_xyzw),
                covariance=_covariance(edge, sent_covariances.get(edge)),
            )
            # Rejections go first, or they would withdraw a kept closure of the same pair.
            for edge in sorted(edges, key=lambda edge: edge not in left_out)
            if edge.source in names and edge.target in names
        ]
        return types(self.type_name)(header=header, nodes=nodes, edges=links)


def _apply_rejections(change: GraphChange, links: RawEdges) -> Array:
    """Withdraw the rejected pairs, and return the mask of closures that no later link rejects."""
    last_rejection = {}  # the row, by pair of nodes in either direction
    for row in np.flatnonzero(links.kinds == _REJECTED).tolist():
        change.withdrawn.append(links.ends(row))
        last_rejection[frozenset(links.ends(row))] = row
    standing = links.kinds == _CLOSURE
    if last_rejection:
        for row in np.flatnonzero(standing).tolist():
            rejection = last_rejection.get(frozenset(links.ends(row)))
            standing[row] = rejection is None or rejection < row
    return standing


def _add_nodes(change: GraphChange, message: Message, not_keyframes: set[NodeId]) -> None:
    """Add the keyframes' poses, and the stamps. A node without a stamp gets the message's."""
    nodes = message.nodes
    keys = columns.numbers(nodes, "key", dtype=np.uint64).ravel()
    robots, sec, nanosec = columns.numbers(
        nodes, "robot_id", "header.stamp.sec", "header.stamp.nanosec"
    ).T
    ids = columns.robot_nodes(keys, robots)
    poses = columns.poses(nodes, "pose")
    message_stamp = base.seconds(message.header)
    stamps = [stamp or message_stamp for stamp in to_seconds(sec, nanosec).tolist()]
    if any(stamps):
        change.stamps = dict(zip(ids, stamps, strict=True))
    if not_keyframes:
        rows = [row for row, node in enumerate(ids) if node not in not_keyframes]
        ids = [ids[row] for row in rows]
        poses = poses[rows]
    add_poses(change, ids, poses)


def _kind(edge: Edge) -> int:
    return _ODOMETRY if edge.odometry else _CLOSURE


def _covariance(edge: Edge, sent: Array | None) -> Array:
    """The 36 values to publish, rotation first: those that were `sent`, or else the edge's own."""
    if sent is not None:
        return sent.copy()
    triangle = noise.inverse6(edge.information) if edge.information else None
    if not triangle:  # There is no information, or it is singular.
        triangle = covariance_of(edge)
    return np.array(noise.swap_blocks(noise.full_matrix(triangle)), dtype=np.float64)
