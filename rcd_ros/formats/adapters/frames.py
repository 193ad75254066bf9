"""Edges between named frames: TransformStamped, Odometry and TFMessage."""

from __future__ import annotations

import re
from typing import cast

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats import noise
from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.base import Adapter, Message, NotAPoseGraphError, RawPose, Types
from rcd_ros.formats.builder import checked_pose, covariance_of
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.settings import Settings

_CANONICAL_DECIMAL = re.compile(r"0|-?[1-9][0-9]{0,19}")
_ROBOT_FRAME = re.compile(r"(^|[/_])(odom|odom_combined|base_link|base_footprint)$")
_KEYFRAME = re.compile(r"[0-9]$")
_MOST_MEASUREMENTS = 100  # of one pair of named frames; more are a frame that moves


def frame_to_id(name: str) -> NodeId:
    """An integer where `name` is exactly how we would print one, else the name itself."""
    if _CANONICAL_DECIMAL.fullmatch(name) and -(2**63) <= int(name) < 2**64:
        return int(name)
    return checked_id(name)


class FrameAdapter(Adapter):
    instead: str  # what messages of this type usually are, when they are not edges

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        super().__init__(settings, topic)
        self._measurements: dict[tuple[str, str], set[int]] = {}

    def not_a_graph(self, source: str, target: str) -> NotAPoseGraphError:
        return NotAPoseGraphError(
            f"{self.topic or 'this topic'} is {self.instead} ({source[:60]!r} -> {target[:60]!r}), "
            "not a pose graph: an edge joins two keyframes, each with a frame name of its own"
        )

    def _add(
        self, change: GraphChange, message: Message, raw: RawPose, covariance: bytes | None = None
    ) -> None:
        names = message.header.frame_id, message.child_frame_id
        if self.topic.rpartition("/")[2] in ("tf", "tf_static"):
            raise self.not_a_graph(*names)
        try:
            source, target = map(frame_to_id, names)
            values = (
                noise.upper_triangle(base.matrix_values(covariance, 36)) if covariance else None
            )
            pose = checked_pose(*raw)
            edge = self.builder.edge(
                source, target, pose, change.problems.append, covariance=values
            )
        except InputError as error:
            base.refuse(change, *names, error)
            return
        self._require_keyframes(*names, raw)
        cast(list, change.edges).append(edge)
        if stamp := base.seconds(message.header):
            change.stamps.setdefault(source, stamp)
            change.stamps.setdefault(target, stamp)

    def _require_keyframes(self, source: str, target: str, raw: RawPose) -> None:
        """Keyframes are numbered, as a rule. A robot's own frames are named, and keep moving."""
        numbered = bool(_KEYFRAME.search(source)) + bool(_KEYFRAME.search(target))
        if numbered == 2:
            return
        if not numbered and (_ROBOT_FRAME.search(source) or _ROBOT_FRAME.search(target)):
            raise self.not_a_graph(source, target)
        seen = self._measurements.setdefault((source, target), set())
        if len(seen) >= _MOST_MEASUREMENTS:
            raise self.not_a_graph(source, target)
        seen.add(hash(raw))


class TransformAdapter(FrameAdapter):
    type_name = "geometry_msgs/msg/TransformStamped"
    default_topic = "edges"
    install = "apt install ros-$ROS_DISTRO-geometry-msgs"
    instead = "one frame tracked over time"

    def read(self, message: Message) -> GraphChange:
        change = GraphChange()
        self._add(change, message, base.raw_transform(message.transform))
        return change


class OdometryAdapter(FrameAdapter):
    type_name = "nav_msgs/msg/Odometry"
    default_topic = "edges_with_covariance"
    install = "apt install ros-$ROS_DISTRO-nav-msgs"
    instead = "plain odometry, the robot's pose over time"

    def read(self, message: Message) -> GraphChange:
        change = GraphChange()
        pose = message.pose
        self._add(change, message, base.raw_pose(pose.pose), base.raw_matrix(pose.covariance))
        return change


class TfAdapter(FrameAdapter):
    type_name = "tf2_msgs/msg/TFMessage"
    default_topic = "graph"
    install = "apt install ros-$ROS_DISTRO-tf2-msgs"
    instead = "the tf tree, which says where the robot's frames are now"

    def read(self, message: Message) -> GraphChange:
        change = GraphChange()
        for transform in message.transforms:
            self._add(change, transform, base.raw_transform(transform.transform))
        return change


def odometry_message(types: Types, edge: Edge, stamp: float = 0.0) -> Message:
    """`edge` as `OdometryAdapter` reads it, with the same weights to rounding."""
    vector = types("geometry_msgs/msg/Vector3")(x=0.0, y=0.0, z=0.0)
    return types("nav_msgs/msg/Odometry")(
        header=base.header_message(types, stamp, str(edge.source)),
        child_frame_id=str(edge.target),
        pose=types("geometry_msgs/msg/PoseWithCovariance")(
            pose=base.pose_message(types, edge.translation, edge.quaternion_xyzw),
            covariance=np.array(noise.full_matrix(covariance_of(edge)), dtype=np.float64),
        ),
        twist=types("geometry_msgs/msg/TwistWithCovariance")(
            twist=types("geometry_msgs/msg/Twist")(linear=vector, angular=vector),
            covariance=np.zeros(36),
        ),
    )
