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

_HEADER, _POSE, _TRANSFORM = "std_msgs/Header", "geometry_msgs/Pose", "geometry_msgs/Transform"
_MAP_DATA, _SWARM = "rtabmap_msgs/msg/MapData", "cslam_common_interfaces/msg/PoseGraph"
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
# Sensor data or logs follow, in layouts that change between releases and that we do not need.
_PARTIAL = {_MAP_DATA, _SWARM}
_FEW_ELEMENTS = 4096  # bytes, up to which objects are made sooner than columns
_FORMER_NAMES = {
    "rtabmap_ros/msg/MapGraph": "rtabmap_msgs/msg/MapGraph",
    "rtabmap_ros/msg/MapData": _MAP_DATA,
    "pose_graph_tools/msg/PoseGraph": "pose_graph_tools_msgs/msg/PoseGraph",
    "tf/msg/tfMessage": "tf2_msgs/msg/TFMessage",
}


def current_name(type_name: str) -> str:
    return _FORMER_NAMES.get(type_name, type_name)


@cache
def known_types() -> Typestore:
    """ROS 2's standard messages, and the graph messages of the SLAM systems."""
    store = get_typestore(Stores.ROS2_HUMBLE)
    for name, layout in _LAYOUTS.items():
        store.register(get_types_from_msg(layout.replace(", ", "\n"), name))
    return store


def decoder(connection: Any, in_columns: bool = False) -> Callable[[bytes], Message]:
    """Only this connection's definition is parsed, so a fault in another topic's is harmless."""
    definition, ros1 = connection.msgdef, is_ros1(connection)
    if definition.format == MessageDefinitionFormat.NONE or not definition.data.strip():
        store, name = known_types(), current_name(connection.msgtype)
    else:
        store, name = _own_types(connection), connection.msgtype
    as_objects = store.deserialize_ros1 if ros1 else store.deserialize_cdr
    fields, is_partial = layouts(store), name in _PARTIAL and store is known_types()

    def decode(data: bytes) -> Message:
        if is_partial or (in_columns and len(data) > _FEW_ELEMENTS):
            return decoding.decode(data, name, fields, ros1, is_partial)
        return as_objects(data, name)

    return decode


def layouts(store: Typestore) -> decoding.Layouts:
    return cache(lambda name: [_field(*described) for described in store.fielddefs[name][1]])


def _field(name: str, described: Any) -> decoding.Field:
    node, detail = described
    if node in (Nodetype.ARRAY, Nodetype.SEQUENCE):
        length = detail[1] if node == Nodetype.ARRAY else decoding.SEQUENCE
        return _field(name, detail[0])._replace(length=length)
    return decoding.Field(name, detail if node == Nodetype.NAME else detail[0])


def _own_types(connection: Any) -> Typestore:
    definition = connection.msgdef
    if definition.format == MessageDefinitionFormat.IDL:
        types = {}
        for text in re.split(r"={80}\nIDL: .*\n", definition.data):
            types.update(get_types_from_idl(text) if text.strip() else {})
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
