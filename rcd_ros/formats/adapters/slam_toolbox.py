"""The PoseGraph of slam_toolbox."""

from __future__ import annotations

from collections.abc import Callable

from rcd_ros.formats import noise
from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.base import Message
from rcd_ros.formats.adapters.whole import Link, SystemAdapter, add_poses
from rcd_ros.formats.builder import checked_pose
from rcd_ros.graph.records import Edge, GraphChange


class SlamToolboxAdapter(SystemAdapter):
    type_name = "slam_toolbox/msg/PoseGraph"
    default_topic = "slam_toolbox/pose_graph"
    latched = True
    always_whole = True
    install = "apt install ros-$ROS_DISTRO-slam-toolbox (a version recent enough to have the type)"

    def read(self, message: Message) -> GraphChange:
        change = GraphChange(whole=True, scope="slam_toolbox")
        self._add_links(change, map(_link, message.edges))
        poses = ((node.node_id, node.pose) for node in message.nodes)
        add_poses(change, poses, base.seconds(message.header))
        return change

    def _build(self, link: Link, warn: Callable[[str], None]) -> Edge:
        xx, xy, xt, _, yy, yt, _, _, tt = base.matrix_values(link.matrix, 9)
        covariance = noise.from_plane((xx, xy, xt, yy, yt, tt))
        pose = checked_pose(*link.pose)
        return self.builder.edge(*link[:2], pose, warn, covariance=covariance, planar=True)


def _link(edge: Message) -> Link:
    pose = base.raw_pose(edge.relative_pose)
    return Link(edge.source_id, edge.target_id, 0, pose, base.raw_matrix(edge.covariance))
