"""The PoseGraph of Swarm-SLAM: one robot's whole graph, with its closures to later robots."""

from __future__ import annotations

import numpy as np

from rcd_ros.formats.adapters import columns
from rcd_ros.formats.adapters.base import Message
from rcd_ros.formats.adapters.system import DIAGONAL, RawEdges, SystemAdapter, add_poses
from rcd_ros.graph.records import CLOSURE, ODOMETRY, GraphChange
from rcd_ros.runtime.jit import Array


class CslamAdapter(SystemAdapter):
    """The message does not mark odometry: that is an edge to the same robot's next keyframe."""

    type_name = "cslam_common_interfaces/msg/PoseGraph"
    default_topic = "/cslam/viz/pose_graph"
    install = "build cslam_common_interfaces from github.com/lajoiepy/cslam_interfaces with colcon"

    def read(self, message: Message) -> GraphChange:
        change = GraphChange(whole=True, scope=f"robot {message.robot_id}")
        edges = message.edges
        robots = columns.numbers(edges, "key_from.robot_id", "key_to.robot_id")
        keys = columns.numbers(edges, "key_from.keyframe_id", "key_to.keyframe_id")
        is_odometry = (robots[:, 0] == robots[:, 1]) & (keys[:, 0] + 1 == keys[:, 1])
        marks = np.where(is_odometry, ODOMETRY, CLOSURE)
        covariances = _covariances(columns.arrays(edges, "noise_std", 6))
        ids, pairs = columns.ids_and_places(keys, robots)
        links = RawEdges(ids, pairs, marks, columns.poses(edges, "measurement"), covariances)
        self._add_edges(change, links, covariance=covariances, marks=marks)

        nodes = message.values
        node_keys, node_robots = columns.numbers(nodes, "key.keyframe_id", "key.robot_id").T
        add_poses(change, columns.robot_nodes(node_keys, node_robots), columns.poses(nodes, "pose"))
        return change


def _covariances(noise_std: Array) -> Array:
    """(m, 6) deviations with rotation first, to (m, 36) covariances with translation first."""
    sigmas = np.roll(noise_std, 3, axis=1)
    covariances = np.zeros((len(sigmas), 36))
    with np.errstate(over="ignore"):
        # The sign is kept, so that a negative deviation is reported and not squared away.
        covariances[:, DIAGONAL] = sigmas * np.abs(sigmas)
    return covariances
