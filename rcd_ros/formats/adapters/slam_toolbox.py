"""slam_toolbox's PoseGraph, which follows a loop closure, and its event for each keyframe."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcd_ros.formats.adapters import base, columns
from rcd_ros.formats.adapters.base import Message
from rcd_ros.formats.adapters.system import RawEdges, SystemAdapter, add_poses
from rcd_ros.graph.records import GraphChange

_X_Y_YAW = [0, 1, 5]
# Where the nine values of a planar covariance stand in a 6x6 matrix, row by row.
_PLANAR_BLOCK = np.arange(36).reshape(6, 6)[np.ix_(_X_Y_YAW, _X_Y_YAW)].ravel()


class _ToolboxAdapter(SystemAdapter):
    """Both types hold the same `GraphEdge`, which is planar and does not mark odometry."""

    install = "apt install ros-$ROS_DISTRO-slam-toolbox (a release from after November 2025)"
    numbers_keyframes = True

    def _add_graph_edges(self, change: GraphChange, edges: Any) -> None:
        ids, pairs = columns.ids_and_places(columns.numbers(edges, "source_id", "target_id"))
        covariances = np.zeros((len(pairs), 36))
        covariances[:, _PLANAR_BLOCK] = columns.arrays(edges, "covariance", 9)
        poses = columns.poses(edges, "relative_pose")
        no_kinds = np.zeros(len(pairs), int)
        links = RawEdges(ids, pairs, no_kinds, poses, covariances)
        self._add_edges(change, links, covariance=covariances, planar=True)


class NewNodeAdapter(_ToolboxAdapter):
    """One new keyframe, with the edge from its predecessor."""

    type_name = "slam_toolbox/msg/NewNodeEvent"
    default_topic = "slam_toolbox/new_node_event"

    def read(self, message: Message) -> GraphChange:
        change = GraphChange()
        edge = message.edge
        if edge.source_id != edge.target_id:  # A node without a predecessor has an empty edge.
            self._add_graph_edges(change, [edge])
        poses = columns.poses([message.pose])
        add_poses(change, [message.new_node_id], poses, base.seconds(message))
        return change


class SlamToolboxAdapter(_ToolboxAdapter):
    """The complete graph."""

    type_name = "slam_toolbox/msg/PoseGraph"
    default_topic = "slam_toolbox/pose_graph"
    latched = True
    always_whole = True
    events = NewNodeAdapter

    def read(self, message: Message) -> GraphChange:
        change = GraphChange(whole=True, scope="slam_toolbox")
        self._add_graph_edges(change, message.edges)
        ids = columns.numbers(message.nodes, "node_id").ravel().tolist()
        add_poses(change, ids, columns.poses(message.nodes, "pose"), base.seconds(message.header))
        return change
