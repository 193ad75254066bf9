"""The interface of an adapter, and conversions for the small messages that all types contain.

Messages are duck-typed: rclpy's and rosbags' serve alike.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar

from rcd_ros.errors import InputError
from rcd_ros.formats.cdr.stamps import split_seconds, to_seconds
from rcd_ros.geometry.poses import Pose
from rcd_ros.geometry.quaternions import Quaternion
from rcd_ros.geometry.vectors import Vector
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.settings import Settings

Message = Any
Types = Callable[[str], Any]  # "geometry_msgs/msg/Pose" -> the class of that message
RawPose = tuple[Vector, Quaternion]  # unchecked, and not normalised


class NotAPoseGraphError(InputError):
    """Messages of a type we read, which describe something else: the tf tree, or odometry."""


class Adapter(ABC):
    """Turns the messages of one topic into changes of a graph. Use one instance a topic.

    `topic` is the name after remapping. Publishers of every type are reliable by default.

    Attributes:
        type_name: The type that it reads, as `package/msg/Type`.
        default_topic: Where that type is usually published.
        latched: The publisher is transient-local.
        always_whole: Every message is the sender's complete graph, so only the newest matters.
        in_columns: `read` also takes what `cdr.decoding.decode` makes, and is faster with it.
        numbers_keyframes: The sender counts its keyframes, so ids give the order of the path.
        events: The adapter for what the sender publishes between graphs, on a topic beside.
        install: How to get the message package.
        republishes: The type that `write` returns.
    """

    type_name: ClassVar[str]
    default_topic: ClassVar[str]
    latched: ClassVar[bool] = False
    always_whole: ClassVar[bool] = False
    in_columns: ClassVar[bool] = False
    numbers_keyframes: ClassVar[bool] = False
    events: ClassVar[type[Adapter] | None] = None
    install: ClassVar[str]
    republishes: ClassVar[str | None] = None

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        self.builder = EdgeBuilder(settings)
        self.topic = topic

    @abstractmethod
    def read(self, message: Message) -> GraphChange:
        """Bad edges are counted and described in the result. Raises only `NotAPoseGraphError`."""

    def read_many(self, messages: list[bytes]) -> GraphChange | None:
        """Serialised messages as one change. None if any needs a closer look, by `read`."""
        return None

    def write(
        self,
        types: Types,
        header: Message,
        poses: Mapping[NodeId, Pose],
        edges: Collection[Edge],
        rejected: Collection[Edge],
        stamps: Mapping[NodeId, float],
    ) -> Message:
        """The solved graph as a `republishes` message. `rejected` is part of `edges`.

        Nodes whose ids the type cannot hold are left out. May run beside `read`, in another thread.
        """
        raise InputError(f"a solved graph cannot be written as {self.type_name}")


def topic_beside(topic: str, kind: type[Adapter]) -> str:
    """The default topic of `kind`, in the namespace of `topic`."""
    namespace, slash, _ = topic.rpartition("/")
    return namespace + slash + kind.default_topic.rpartition("/")[2]


def refuse(change: GraphChange, source: object, target: object, cause: str) -> None:
    """Count an edge as lost, and say why."""
    change.refused += 1
    change.problems.append(f"edge {source!r:.60} -> {target!r:.60} is left out: {cause}")


def raw_pose(pose: Message) -> RawPose:
    """The numbers of a `geometry_msgs/Pose`."""
    p, q = pose.position, pose.orientation
    return (float(p.x), float(p.y), float(p.z)), (float(q.x), float(q.y), float(q.z), float(q.w))


def raw_transform(transform: Message) -> RawPose:
    """The numbers of a `geometry_msgs/Transform`."""
    p, q = transform.translation, transform.rotation
    return (float(p.x), float(p.y), float(p.z)), (float(q.x), float(q.y), float(q.z), float(q.w))


def seconds(header: Message) -> float:
    """The `stamp` of a header, or of any message with such a field, in seconds."""
    return to_seconds(header.stamp.sec, header.stamp.nanosec)


def header_message(types: Types, stamp: float, frame_id: str) -> Message:
    sec, nanosec = split_seconds(stamp)
    time = types("builtin_interfaces/msg/Time")(sec=sec, nanosec=nanosec)
    return types("std_msgs/msg/Header")(stamp=time, frame_id=frame_id)


def pose_message(types: Types, translation: Vector, quaternion_xyzw: Quaternion) -> Message:
    x, y, z = map(float, translation)  # rclpy sends any other kind of number as garbage.
    return types("geometry_msgs/msg/Pose")(
        position=types("geometry_msgs/msg/Point")(x=x, y=y, z=z),
        orientation=quaternion_message(types, quaternion_xyzw),
    )


def transform_message(types: Types, translation: Vector, quaternion_xyzw: Quaternion) -> Message:
    x, y, z = map(float, translation)
    return types("geometry_msgs/msg/Transform")(
        translation=types("geometry_msgs/msg/Vector3")(x=x, y=y, z=z),
        rotation=quaternion_message(types, quaternion_xyzw),
    )


def quaternion_message(types: Types, quaternion_xyzw: Quaternion) -> Message:
    x, y, z, w = map(float, quaternion_xyzw)
    return types("geometry_msgs/msg/Quaternion")(x=x, y=y, z=z, w=w)
