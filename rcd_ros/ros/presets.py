"""What the launch file's arguments mean. It runs in ROS's own Python, which may lack numba."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from rcd_ros.errors import InputError
from rcd_ros.settings import SPECS, Settings


class _Preset(NamedTuple):
    """How one SLAM system publishes its graph."""

    graph_type: str
    topic: str


_SOURCES = {
    "rtabmap": _Preset("rtabmap_msgs/msg/MapGraph", "mapGraph"),
    "rtabmap_data": _Preset("rtabmap_msgs/msg/MapData", "mapData"),
    "kimera": _Preset("pose_graph_tools_msgs/msg/PoseGraph", "pose_graph_incremental"),
    "hydra": _Preset("pose_graph_tools_msgs/msg/PoseGraph", "/hydra/backend/pose_graph"),
    "slam_toolbox": _Preset("slam_toolbox/msg/PoseGraph", "slam_toolbox/pose_graph"),
    "cslam": _Preset("cslam_common_interfaces/msg/PoseGraph", "/cslam/viz/pose_graph"),
    "tf_batch": _Preset("tf2_msgs/msg/TFMessage", "graph"),
}
PRESETS = {source: preset.graph_type for source, preset in _SOURCES.items()}
# Where the node turns first while a preset's topic has no publisher.
SECOND_CHOICES = {_SOURCES["hydra"].topic: "pose_graph_incremental"}


def preset_topic(source: str) -> str:
    """The topic on which `source` publishes its graph; empty for no source.

    The node looks further while that has no publisher, as for `mapGraph` in RTAB-Map's namespace.
    """
    return _SOURCES[source].topic if source else ""


def launch_parameters(arguments: Mapping[str, str]) -> dict[str, object]:
    """The node parameters that `arguments` set. An empty argument leaves it to the YAML file."""
    values: dict = {
        name: _parsed(name, arguments[name], type(spec.default))
        for name, spec in SPECS.items()
        if arguments.get(name)
    }
    if arguments.get("source"):
        values.setdefault("graph_type", _graph_type(arguments["source"]))
    Settings(**values)  # Refuses a bad value before any process starts.
    if arguments.get("use_sim_time"):
        values["use_sim_time"] = _parsed("use_sim_time", arguments["use_sim_time"], bool)
    return values


def _graph_type(source: str) -> str:
    if source not in PRESETS:
        raise InputError(f"source must be one of {', '.join(PRESETS)}, not {source!r}")
    return PRESETS[source]


def _parsed(name: str, text: str, kind: type) -> object:
    try:
        return {"true": True, "false": False}[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        expected = "true or false" if kind is bool else "a number"
        raise InputError(f"{name} must be {expected}, not {text!r}") from None
