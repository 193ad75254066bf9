"""The PoseGraph of pose_graph_tools, which Kimera and Hydra send."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import numpy as np

from rcd_ros.formats import noise
from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.base import Message, Types
from rcd_ros.formats.adapters.whole import Link, SystemAdapter, add_poses
from rcd_ros.formats.builder import checked_pose, covariance_of
from rcd_ros.formats.keys import robot_and_key, robot_node
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edge, GraphChange, Pose

_ODOMETRY, _CLOSURE, _REJECTED = 0, 1, 3
_OTHER_KINDS = {2: "landmark", 4: "mesh", 5: "mesh", 6: "mesh", 7: "prior", 8: "prior"}
_INDEX_BITS = 2**56 - 1  # A GTSAM symbol keeps a letter above its index.


class PoseGraphToolsAdapter(SystemAdapter):
    type_name = "pose_graph_tools_msgs/msg/PoseGraph"
    default_topic = "pose_graph_incremental"
    install = "build pose_graph_tools_msgs from github.com/MIT-SPARK/pose_graph_tools with colcon"
    republishes = "pose_graph_tools_msgs/msg/PoseGraph"

    def read(self, message: Message) -> GraphChange:
        change = GraphChange()
        links, foreign = _sort_edges(message, change)
        sender = _sender(message)
        if sender is not None and self._is_whole(message):
            change.whole, change.scope = True, f"robot {sender}"
        self._add_links(change, links)
        nodes = {robot_node(node.robot_id, node.key): node for node in message.nodes}
        poses = ((name, node.pose) for name, node in nodes.items() if name not in foreign)
        add_poses(change, poses, base.seconds(message.header))
        change.stamps.update(
            (name, stamp) for name, node in nodes.items() if (stamp := base.seconds(node.header))
        )
        return change

    def _is_whole(self, message: Message) -> bool:
        """The type does not say. The topic's name may, or else a start at the first keyframe."""
        if "incremental" in self.topic:
            return False
        return self.topic.rpartition("/")[2] == "pose_graph" or any(
            edge.type == _ODOMETRY and not edge.key_from & _INDEX_BITS for edge in message.edges
        )

    def _build(self, link: Link, warn: Callable[[str], None]) -> Edge:
        covariance = noise.swap_blocks(base.matrix_values(link.matrix, 36))
        return self.builder.edge(
            link.source,
            link.target,
            checked_pose(*link.pose),
            warn,
            covariance=noise.upper_triangle(covariance),
            odometry=link.kind == _ODOMETRY,
        )

    def write(
        self,
        types: Types,
        header: Message,
        poses: Mapping[NodeId, Pose],
        edges: Collection[Edge],
        rejected: Collection[Edge],
        stamps: Mapping[NodeId, float],
    ) -> Message:
        names = {node: name for node in poses if (name := robot_and_key(node))}
        originals, left_out = self._links_by_edge(), set(rejected)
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
                type=_REJECTED if edge in left_out else _ODOMETRY if edge.odometry else _CLOSURE,
                pose=base.pose_message(types, edge.translation, edge.quaternion_xyzw),
                covariance=_covariance(edge, originals.get(edge)),
            )
            # Rejections go first, or they would withdraw a kept closure of the same pair.
            for edge in sorted(edges, key=lambda edge: edge not in left_out)
            if edge.source in names and edge.target in names
        ]
        return types(self.type_name)(header=header, nodes=nodes, edges=links)


def _sort_edges(message: Message, change: GraphChange) -> tuple[list[Link], set[NodeId]]:
    """Return the measurements, and the nodes that only other kinds of edge touch (mesh vertices).

    Withdrawals and counts go into `change`.
    """
    links: list[tuple[int, Link]] = []
    rejected_at: dict[frozenset[NodeId], int] = {}
    foreign: set[NodeId] = set()
    for place, edge in enumerate(message.edges):
        ends = robot_node(edge.robot_from, edge.key_from), robot_node(edge.robot_to, edge.key_to)
        if edge.type in (_ODOMETRY, _CLOSURE):
            link = Link(
                *ends, edge.type, base.raw_pose(edge.pose), base.raw_matrix(edge.covariance)
            )
            links.append((place, link))
        elif edge.type == _REJECTED:
            change.withdrawn.append(ends)
            rejected_at[frozenset(ends)] = place
        else:
            change.skipped[_OTHER_KINDS.get(edge.type, f"edge of type {edge.type}")] += 1
            if ends[0] != ends[1]:
                foreign.update(ends)
    kept = [
        link
        for place, link in links
        if link.kind == _ODOMETRY or rejected_at.get(frozenset(link[:2]), -1) < place
    ]
    if foreign:
        foreign.difference_update(end for link in kept for end in link[:2])
    return kept, foreign


def _sender(message: Message) -> int | None:
    """The robot whose graph this is. A closure may name other robots; odometry does not."""
    robots = {edge.robot_from for edge in message.edges if edge.type == _ODOMETRY}
    return min(robots, default=None)


def _covariance(edge: Edge, original: Link | None) -> np.ndarray:
    if original is not None:
        return np.frombuffer(original.matrix).copy()
    values = (edge.information and noise.inverse6(edge.information)) or covariance_of(edge)
    return np.array(noise.swap_blocks(noise.full_matrix(values)), dtype=np.float64)
