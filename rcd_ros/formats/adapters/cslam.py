"""The PoseGraph of Swarm-SLAM: one robot's whole graph, with its closures to later robots."""

from __future__ import annotations

import numpy as np

from rcd_ros.formats.adapters import columns
from rcd_ros.formats.adapters.base import Message
from rcd_ros.formats.adapters.system import RawEdges, SystemAdapter, add_poses
from rcd_ros.graph.records import CLOSURE, ODOMETRY, GraphChange


class CslamAdapter(SystemAdapter):
    type_name = "cslam_common_interfaces/msg/PoseGraph"
    default_topic = "/cslam/viz/pose_graph"
    install = "build cslam_common_interfaces from github.com/lajoiepy/cslam_interfaces with colcon"

    def read(self, message: Message) -> GraphChange:
        change = GraphChange(whole=True, scope=f"robot {message.robot_id}")
        edges, values = message.edges, message.values
        robots = columns.numbers(edges, "key_from.robot_id", "key_to.robot_id")
        keys = columns.numbers(edges, "key_from.keyframe_id", "key_to.keyframe_id")
        is_step = (robots[:, 0] == robots[:, 1]) & (keys[:, 0] + 1 == keys[:, 1])
        marks = np.where(is_step, ODOMETRY, CLOSURE)
        sigmas = np.roll(columns.arrays(edges, "noise_std", 6), 3, axis=1)  # It has rotation first.
        covariances = np.zeros((len(keys), 36))
        with np.errstate(over="ignore"):
            covariances[:, ::7] = sigmas * np.abs(sigmas)  # A negative one stays wrong.
        poses = columns.poses(edges, "measurement")
        links = RawEdges(*columns.named(keys, robots), marks, poses, covariances)
        self._add_edges(change, links, covariance=covariances, marks=marks)
        ids = columns.robot_nodes(*columns.numbers(values, "key.keyframe_id", "key.robot_id").T)
        add_poses(change, ids, columns.poses(values, "pose"))
        return change
