"""Edges between named frames: TransformStamped, Odometry and TFMessage."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.base import Adapter, Message, NotAPoseGraphError, Types
from rcd_ros.formats.cdr import edge_messages
from rcd_ros.formats.cdr.edge_messages import Header
from rcd_ros.graph import noise
from rcd_ros.graph.edge_builder import covariance_of
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.settings import Settings

_CANONICAL_DECIMAL = re.compile(r"0|-?[1-9][0-9]{0,19}")
_ROBOT_FRAME = re.compile(r"(^|[/_])(odom|odom_combined|base_link|base_footprint)$")
_MOST_MEASUREMENTS = 100  # of one pair of named frames; more are a frame that moves


@lru_cache(maxsize=64)  # The next edge names this one's nodes again.
def frame_to_id(name: str) -> NodeId:
    """An integer where `name` is exactly how we would print one, else the name itself."""
    if _CANONICAL_DECIMAL.fullmatch(name) and -(2**63) <= int(name) < 2**64:
        return int(name)
    return checked_id(name)


def _is_numbered(name: str) -> bool:
    return "0" <= name[-1:] <= "9"


def _header(message: Message) -> Header:
    return message.header.frame_id, message.child_frame_id, base.seconds(message.header)


class FrameAdapter(Adapter):
    instead: str  # what messages of this type usually are, when they are not edges
    numbers = 0  # The floats that follow the frames' names, where a message is one edge.

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        super().__init__(settings, topic)
        self._measurements: dict[tuple[str, str], set[int]] = {}
        self._is_tf = topic.rpartition("/")[2] in ("tf", "tf_static")

    def read_many(self, messages: list[bytes]) -> GraphChange | None:
        parts = [edge_messages.split(data, self.numbers) for data in messages if self.numbers]
        headers = [header for header, _ in filter(None, parts)]
        if self._is_tf or len(headers) < len(messages):
            return None
        if not all(_is_numbered(source) and _is_numbered(target) for source, target, _ in headers):
            return None
        values = np.frombuffer(b"".join(numbers for _, numbers in filter(None, parts)), "<f8")
        values = values.reshape(len(headers), -1)
        change = self._change(headers, values[:, :7], values[:, 7:43] if self.numbers > 7 else None)
        return None if change.problems else change

    def not_a_graph(self, source: str, target: str) -> NotAPoseGraphError:
        return NotAPoseGraphError(
            f"{self.topic or 'this topic'} is {self.instead} ({source[:60]!r} -> {target[:60]!r}), "
            "not a pose graph: an edge joins two keyframes, each with a frame name of its own"
        )

    def _change(self, headers: list[Header], poses: Any, covariance: Any = None) -> GraphChange:
        """The edges with these (m, 7) `poses`, and (m, 36) covariances."""
        change, places = GraphChange(), dict[NodeId, int]()
        pairs, refused = np.zeros((len(headers), 2), np.int64), {}
        for row, (source, target, _) in enumerate(headers):
            if self._is_tf:
                raise self.not_a_graph(source, target)
            try:
                nodes = frame_to_id(source), frame_to_id(target)
                pairs[row] = [places.setdefault(node, len(places)) for node in nodes]
            except InputError as error:
                refused[row] = str(error)
        poses, ids = np.reshape(poses, (-1, 7)), list(places)
        change.edges, faults, problems = self.builder.edges(
            ids, pairs, poses, covariance=covariance
        )
        change.problems += [text for _, text in problems]
        for row, ((source, target, stamp), ends) in enumerate(
            zip(headers, pairs.tolist(), strict=True)
        ):
            if row in faults:
                base.refuse(change, source, target, InputError(refused.get(row, faults[row])))
                continue
            if not (_is_numbered(source) and _is_numbered(target)):
                self._require_keyframes(source, target, poses[row].tobytes())
            for place in ends if stamp else ():
                change.stamps.setdefault(ids[place], stamp)
        return change

    def _require_keyframes(self, source: str, target: str, raw: bytes) -> None:
        """Keyframes are numbered, as a rule. A robot's own frames are named, and keep moving."""
        numbered = _is_numbered(source) or _is_numbered(target)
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
    numbers = 7

    def read(self, message: Message) -> GraphChange:
        return self._change([_header(message)], sum(base.raw_transform(message.transform), ()))


class OdometryAdapter(FrameAdapter):
    type_name = "nav_msgs/msg/Odometry"
    default_topic = "edges_with_covariance"
    install = "apt install ros-$ROS_DISTRO-nav-msgs"
    instead = "plain odometry, the robot's pose over time"
    numbers = edge_messages.ODOMETRY_NUMBERS

    def read(self, message: Message) -> GraphChange:
        pose = sum(base.raw_pose(message.pose.pose), ())
        return self._change([_header(message)], pose, np.reshape(message.pose.covariance, (1, -1)))


class TfAdapter(FrameAdapter):
    type_name = "tf2_msgs/msg/TFMessage"
    default_topic = "graph"
    install = "apt install ros-$ROS_DISTRO-tf2-msgs"
    instead = "the tf tree, which says where the robot's frames are now"

    def read(self, message: Message) -> GraphChange:
        poses = [sum(base.raw_transform(item.transform), ()) for item in message.transforms]
        return self._change(list(map(_header, message.transforms)), poses)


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
