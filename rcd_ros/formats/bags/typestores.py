"""Message layouts: a bag's own where it has them, else the ones we know."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache
from typing import Any

from rosbags.interfaces import MessageDefinitionFormat, Nodetype
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from rcd_ros.formats.adapters.base import Message
from rcd_ros.formats.bags.storage import is_ros1
from rcd_ros.formats.cdr import decoding

_HEADER = "std_msgs/Header"
_POSE = "geometry_msgs/Pose"
_TRANSFORM = "geometry_msgs/Transform"
_MAP_DATA = "rtabmap_msgs/msg/MapData"
_SWARM = "cslam_common_interfaces/msg/PoseGraph"
# The fields of each type as in its .msg file, with commas for line ends. They serve for bags that
# hold no definitions, as Humble's do not.
_LAYOUTS = {
    "rtabmap_msgs/msg/Link": (
        f"int32 from_id, int32 to_id, int32 type, {_TRANSFORM} transform, float64[36] information"
    ),
    "rtabmap_msgs/msg/MapGraph": (
        f"{_HEADER} header, {_TRANSFORM} map_to_odom, int32[] poses_id, {_POSE}[] poses, "
        "Link[] links"
    ),
    _MAP_DATA: f"{_HEADER} header, MapGraph graph",
    "pose_graph_tools_msgs/msg/PoseGraphNode": (
        f"{_HEADER} header, int32 robot_id, uint64 key, {_POSE} pose"
    ),
    "pose_graph_tools_msgs/msg/PoseGraphEdge": (
        f"{_HEADER} header, uint64 key_from, uint64 key_to, int32 robot_from, int32 robot_to, "
        f"int32 type, {_POSE} pose, float64[36] covariance"
    ),
    "pose_graph_tools_msgs/msg/PoseGraph": (
        f"{_HEADER} header, PoseGraphNode[] nodes, PoseGraphEdge[] edges"
    ),
    "slam_toolbox/msg/GraphNode": f"int32 node_id, {_POSE} pose",
    "slam_toolbox/msg/GraphEdge": (
        f"int32 source_id, int32 target_id, {_POSE} relative_pose, float64[9] covariance"
    ),
    "slam_toolbox/msg/PoseGraph": f"{_HEADER} header, GraphNode[] nodes, GraphEdge[] edges",
    "slam_toolbox/msg/NewNodeEvent": (
        f"int32 new_node_id, builtin_interfaces/Time stamp, {_POSE} pose, GraphEdge edge"
    ),
    "cslam_common_interfaces/msg/RobotIds": "uint32[] ids",
    "cslam_common_interfaces/msg/MultiRobotKey": "uint32 robot_id, uint32 keyframe_id",
    "cslam_common_interfaces/msg/PoseGraphValue": f"MultiRobotKey key, {_POSE} pose",
    "cslam_common_interfaces/msg/PoseGraphEdge": (
        f"MultiRobotKey key_from, MultiRobotKey key_to, {_POSE} measurement, float64[6] noise_std"
    ),
    _SWARM: (
        "uint32 robot_id, uint32 origin_robot_id, RobotIds connected_robots, "
        "PoseGraphEdge[] edges, PoseGraphValue[] values"
    ),
}
# Our layouts of these stop early. Sensor data or logs follow, which change between releases.
_PARTIAL = {_MAP_DATA, _SWARM}
_SMALL_MESSAGE_BYTES = 4096  # Up to this size, objects are quicker to make than columns.
_FORMER_NAMES = {
    "rtabmap_ros/msg/MapGraph": "rtabmap_msgs/msg/MapGraph",
    "rtabmap_ros/msg/MapData": _MAP_DATA,
    "pose_graph_tools/msg/PoseGraph": "pose_graph_tools_msgs/msg/PoseGraph",
    "tf/msg/tfMessage": "tf2_msgs/msg/TFMessage",
}


def current_name(type_name: str) -> str:
    """The name of a type under ROS 2, if its package was renamed."""
    return _FORMER_NAMES.get(type_name, type_name)


@cache
def known_types() -> Typestore:
    """ROS 2's standard messages, and the graph messages of the SLAM systems."""
    store = get_typestore(Stores.ROS2_HUMBLE)
    for name, layout in _LAYOUTS.items():
        store.register(get_types_from_msg(layout.replace(", ", "\n"), name))
    return store


def decoder(connection: Any, in_columns: bool = False) -> Callable[[bytes], Message]:
    """A function from this connection's bytes to a message; `in_columns` if its adapter is.

    Only this connection's definition is parsed, so a fault in another topic's is harmless.
    """
    definition = connection.msgdef
    ros1 = is_ros1(connection)
    if definition.format == MessageDefinitionFormat.NONE or not definition.data.strip():
        store = known_types()
        name = current_name(connection.msgtype)
        is_partial = name in _PARTIAL
    else:
        store = _recorded_types(connection)
        name = connection.msgtype
        is_partial = False
    as_objects = store.deserialize_ros1 if ros1 else store.deserialize_cdr
    fields = layouts(store)

    def decode(data: bytes) -> Message:
        columns_are_quicker = in_columns and len(data) > _SMALL_MESSAGE_BYTES
        if is_partial or columns_are_quicker:  # rosbags refuses a partial layout.
            return decoding.decode(data, name, fields, ros1, is_partial)
        return as_objects(data, name)

    return decode


def layouts(store: Typestore) -> decoding.Layouts:
    """The types of a rosbags store, as `decoding.decode` takes them."""

    @cache
    def fields_of(type_name: str) -> list[decoding.Field]:
        _constants, fields = store.fielddefs[type_name]
        return [_field(name, description) for name, description in fields]

    return fields_of


def _field(name: str, description: Any) -> decoding.Field:
    """From rosbags' description of a field: a kind of node, and details that depend on the kind."""
    node_type, details = description
    if node_type == Nodetype.NAME:
        return decoding.Field(name, details)
    if node_type == Nodetype.BASE:
        return decoding.Field(name, details[0])  # The second is a string's bound.
    element, length = details
    if node_type == Nodetype.SEQUENCE:
        length = decoding.SEQUENCE
    return _field(name, element)._replace(length=length)


def _recorded_types(connection: Any) -> Typestore:
    """The connection's type and those within it, from the definition in the bag."""
    definition = connection.msgdef
    if definition.format == MessageDefinitionFormat.IDL:
        types = {}
        for text in re.split(r"={80}\nIDL: .*\n", definition.data):
            if text.strip():
                types.update(get_types_from_idl(text))
    else:
        types = get_types_from_msg(definition.data, connection.msgtype)
    store = get_typestore(Stores.EMPTY)
    store.register(
        {
            name: (constants, [(_snake_case(field), kind) for field, kind in fields])
            for name, (constants, fields) in types.items()
        }
    )
    return store


def _snake_case(field: str) -> str:
    """Under ROS 1, RTAB-Map's fields are `fromId`, `posesId` and so on."""
    return re.sub("(?<=[a-z])[A-Z]", lambda capital: "_" + capital[0].lower(), field)
