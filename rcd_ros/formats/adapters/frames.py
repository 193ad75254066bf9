"""Edges between named frames: TransformStamped, Odometry and TFMessage.

`header.frame_id` names the source keyframe and `child_frame_id` the target. The same types
usually say where a robot is now, which is no pose graph, so the adapters watch for that mistake
(moving_frames.py).
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.base import Adapter, Message, NotAPoseGraphError, RawPose, Types
from rcd_ros.formats.adapters.moving_frames import MovingFrames
from rcd_ros.formats.cdr import edge_messages
from rcd_ros.formats.cdr.edge_messages import EdgeHeader
from rcd_ros.graph import noise
from rcd_ros.graph.edge_builder import covariance_of
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

_CANONICAL_DECIMAL = re.compile(r"0|-?[1-9][0-9]{0,19}")
_INTEGER_IDS = range(-(2**63), 2**64)  # what an int64 or a uint64 holds
_TF_TOPICS = ("tf", "tf_static")


@lru_cache(maxsize=64)  # The next edge names this one's nodes again.
def frame_to_id(name: str) -> NodeId:
    """An integer where `name` is exactly how we would print one, else the name itself."""
    if _CANONICAL_DECIMAL.fullmatch(name) and int(name) in _INTEGER_IDS:
        return int(name)
    return checked_id(name)


class FrameAdapter(Adapter):
    """What the adapters for edges between named frames share."""

    usual_meaning: ClassVar[str]  # what messages of this type are when they are not edges
    advice: ClassVar[str] = ""  # what to do with those
    # The floats after the frames' names, for a type whose every message is one edge.
    float_count: ClassVar[int | None] = None

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        super().__init__(settings, topic)
        self._moving_frames = MovingFrames()
        self._is_tf = topic.rpartition("/")[2] in _TF_TOPICS

    def read_many(self, messages: list[bytes]) -> GraphChange | None:
        """Takes only faultless edges between numbered frames.

        Those are not tracked, so after a None `read` can take the same messages.
        """
        if self._is_tf or self.float_count is None:
            return None
        decoded = edge_messages.read_edges(messages, self.float_count)
        if decoded is None:
            return None
        headers, floats = decoded
        if any(self._moving_frames.watches(source, target) for source, target, _ in headers):
            return None
        has_covariance = self.float_count == edge_messages.ODOMETRY_FLOATS
        covariances = floats[:, edge_messages.COVARIANCE] if has_covariance else None
        change, _ = self._build(headers, floats[:, edge_messages.POSE], covariances)
        return None if change.problems else change

    def not_a_graph(self, source: str, target: str) -> NotAPoseGraphError:
        return NotAPoseGraphError(
            f"{self.topic or 'this topic'} is {self.usual_meaning} "
            f"({source[:60]!r} -> {target[:60]!r}), "
            "not a pose graph: an edge joins two keyframes, each with a frame name of its own"
            f"{self.advice}"
        )

    def _has_velocity(self, message: Message) -> bool:
        return False

    def _read_edges(
        self, messages: list[Message], raw_poses: list[RawPose], covariances: Any = None
    ) -> GraphChange:
        """One edge for each stamped message, unless they turn out to be no pose graph."""
        headers = [_edge_header(message) for message in messages]
        if self._is_tf and headers:
            source, target, _ = headers[0]
            raise self.not_a_graph(source, target)
        rows = [translation + quaternion for translation, quaternion in raw_poses]
        poses = np.array(rows).reshape(-1, 7)
        change, refused = self._build(headers, poses, covariances)
        for row, (source, target, stamp) in enumerate(headers):
            if row in refused or not self._moving_frames.watches(source, target):
                continue
            if self._moving_frames.is_known(source, target):
                raise self.not_a_graph(source, target)
            moves = self._has_velocity(messages[row])
            if self._moving_frames.reveals(source, target, poses[row], stamp, moves):
                return self._withdrawal(source, target)
        return change

    def _build(
        self, headers: list[EdgeHeader], poses: Array, covariances: Array | None
    ) -> tuple[GraphChange, dict[int, str]]:
        """The change with these (m, 7) poses and (m, 36) covariances, and the refused rows."""
        ids, ends, bad_names = _number_frames(headers)
        pairs = np.array(ends, np.int64).reshape(-1, 2)
        edges, refused, problems = self.builder.edges(ids, pairs, poses, covariance=covariances)
        change = GraphChange(edges=edges, problems=[text for _, text in problems])
        for row, (source, target, stamp) in enumerate(headers):
            if row in refused:
                base.refuse(change, source, target, bad_names.get(row, refused[row]))
            elif stamp:
                change.stamps.setdefault(ids[ends[2 * row]], stamp)
                change.stamps.setdefault(ids[ends[2 * row + 1]], stamp)
        return change, refused

    def _withdrawal(self, source: str, target: str) -> GraphChange:
        """Takes back the messages that passed for edges, before the pair showed itself to move."""
        return GraphChange(
            withdrawn=[(frame_to_id(source), frame_to_id(target))],
            problems=[str(self.not_a_graph(source, target))],
            refused=1,
        )


class TransformAdapter(FrameAdapter):
    """One edge a message, without a covariance."""

    type_name = "geometry_msgs/msg/TransformStamped"
    default_topic = "edges"
    install = "apt install ros-$ROS_DISTRO-geometry-msgs"
    usual_meaning = "one frame tracked over time"
    float_count = edge_messages.TRANSFORM_FLOATS

    def read(self, message: Message) -> GraphChange:
        return self._read_edges([message], [base.raw_transform(message.transform)])


class OdometryAdapter(FrameAdapter):
    """One edge a message, with the covariance of its pose. The twist is no part of it."""

    type_name = "nav_msgs/msg/Odometry"
    default_topic = "edges_with_covariance"
    install = "apt install ros-$ROS_DISTRO-nav-msgs"
    usual_meaning = "plain odometry, the robot's pose over time"
    advice = ". To make keyframes from it, name its topic in odom_topic, or with --odom-topic"
    float_count = edge_messages.ODOMETRY_FLOATS

    def read(self, message: Message) -> GraphChange:
        covariances = np.reshape(message.pose.covariance, (1, -1))
        return self._read_edges([message], [base.raw_pose(message.pose.pose)], covariances)

    def _has_velocity(self, message: Message) -> bool:
        linear, angular = message.twist.twist.linear, message.twist.twist.angular
        return any((linear.x, linear.y, linear.z, angular.x, angular.y, angular.z))


class TfAdapter(FrameAdapter):
    """Any number of edges a message, without covariances."""

    type_name = "tf2_msgs/msg/TFMessage"
    default_topic = "graph"
    install = "apt install ros-$ROS_DISTRO-tf2-msgs"
    usual_meaning = "the tf tree, which says where the robot's frames are now"

    def read(self, message: Message) -> GraphChange:
        poses = [base.raw_transform(stamped.transform) for stamped in message.transforms]
        return self._read_edges(message.transforms, poses)


def odometry_message(types: Types, edge: Edge, stamp: float = 0.0) -> Message:
    """`edge` as `OdometryAdapter` reads it, with the same weights to rounding."""
    zero = types("geometry_msgs/msg/Vector3")(x=0.0, y=0.0, z=0.0)
    return types("nav_msgs/msg/Odometry")(
        header=base.header_message(types, stamp, str(edge.source)),
        child_frame_id=str(edge.target),
        pose=types("geometry_msgs/msg/PoseWithCovariance")(
            pose=base.pose_message(types, edge.translation, edge.quaternion_xyzw),
            covariance=np.array(noise.full_matrix(covariance_of(edge)), dtype=np.float64),
        ),
        twist=types("geometry_msgs/msg/TwistWithCovariance")(
            twist=types("geometry_msgs/msg/Twist")(linear=zero, angular=zero),
            covariance=np.zeros(36),
        ),
    )


def _edge_header(message: Message) -> EdgeHeader:
    return message.header.frame_id, message.child_frame_id, base.seconds(message.header)


def _number_frames(headers: list[EdgeHeader]) -> tuple[list[NodeId], list[int], dict[int, str]]:
    """The distinct ids, the 2m places among them of the edges' ends, and why names are no ids.

    An edge with such a name gets one place for both ends, so that `EdgeBuilder` refuses it.
    """
    places: dict[NodeId, int] = {}
    ends: list[int] = []
    bad_names = {}
    for row, (source, target, _) in enumerate(headers):
        try:
            source_id, target_id = frame_to_id(source), frame_to_id(target)
        except InputError as error:
            bad_names[row] = str(error)
            ends += [0, 0]
        else:
            ends.append(places.setdefault(source_id, len(places)))
            ends.append(places.setdefault(target_id, len(places)))
    return list(places), ends, bad_names
