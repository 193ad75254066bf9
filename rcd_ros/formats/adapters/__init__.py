"""Adapters turn ROS messages into changes of a pose graph, and a solved graph back into messages.

Each message type has one adapter, which serves a live topic and a bag alike.
"""

from __future__ import annotations

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters.attitudes import AttitudeAdapter, attitude_message
from rcd_ros.formats.adapters.base import Adapter, NotAPoseGraphError, Types
from rcd_ros.formats.adapters.cslam import CslamAdapter
from rcd_ros.formats.adapters.frames import (
    OdometryAdapter,
    TfAdapter,
    TransformAdapter,
    odometry_message,
)
from rcd_ros.formats.adapters.pose_graph_tools import PoseGraphToolsAdapter
from rcd_ros.formats.adapters.rtabmap import MapDataAdapter, MapGraphAdapter
from rcd_ros.formats.adapters.slam_toolbox import SlamToolboxAdapter

__all__ = [
    "ADAPTERS",
    "Adapter",
    "AttitudeAdapter",
    "NotAPoseGraphError",
    "OdometryAdapter",
    "TransformAdapter",
    "Types",
    "adapter_for",
    "attitude_message",
    "odometry_message",
]

_ALL: tuple[type[Adapter], ...] = (
    TransformAdapter,
    OdometryAdapter,
    TfAdapter,
    MapGraphAdapter,
    MapDataAdapter,
    PoseGraphToolsAdapter,
    SlamToolboxAdapter,
    CslamAdapter,
)
ADAPTERS = {adapter.type_name: adapter for adapter in _ALL}


def adapter_for(type_name: str) -> type[Adapter]:
    """The adapter for `package/msg/Type` or `package/Type`."""
    full_name = type_name if "/msg/" in type_name else type_name.replace("/", "/msg/", 1)
    if full_name not in ADAPTERS:
        raise InputError(f"{type_name!r} is not a type we read; those are {', '.join(ADAPTERS)}")
    return ADAPTERS[full_name]
