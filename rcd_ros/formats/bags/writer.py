"""Writes a graph as a rosbag2 that plays straight into the node.

The bag holds one message with the nodes' poses, an Odometry for each edge, then an Imu for each
prior. Priors come last so that the edges decide the order of the nodes.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Final

from rosbags.rosbag2 import StoragePlugin, Writer

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import (
    AttitudeAdapter,
    OdometryAdapter,
    attitude_message,
    base,
    odometry_message,
)
from rcd_ros.formats.adapters.base import Message
from rcd_ros.formats.bags.reader import VERTICES_TOPIC, VERTICES_TYPE
from rcd_ros.formats.bags.typestores import known_types
from rcd_ros.formats.reading import keyframes
from rcd_ros.formats.text import Progress
from rcd_ros.graph.pose_graph import PoseGraph

_VERSION: Final = 8  # the newest whose metadata Humble reads
_START_NS = 1_000_000_000
_INTERVAL_NS = 2_000_000  # between messages: 500 a second at `ros2 bag play`'s own speed


def write_bag(
    path: Path, graph: PoseGraph, storage: str = "mcap", progress: Progress | None = None
) -> None:
    """Make the folder `path`, whole or not at all. `storage` is "mcap" or "sqlite3"."""
    if os.path.lexists(path):
        raise InputError(f"{path}: exists already, and a bag is never overwritten")
    try:
        with TemporaryDirectory(prefix=".rcd-", dir=path.parent) as scratch:
            draft = Path(scratch, path.name)  # The files inside are named after the folder.
            plugin = StoragePlugin[storage.upper()]
            with Writer(draft, version=_VERSION, storage_plugin=plugin) as writer:
                _write_vertices(writer, graph)
                _write_edges(writer, graph, progress)
                _write_attitudes(writer, graph)
            draft.rename(path)
    except Exception as error:  # A full disk has another type in each storage and version.
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be written: {cause}") from error


def _add_topic(writer: Writer, topic: str, type_name: str) -> Callable[[int, Message], None]:
    """Returns a function that writes a message on this topic, so many intervals after the start."""
    store = known_types()
    connection = writer.add_connection(topic, type_name, typestore=store)

    def write(intervals: int, message: Message) -> None:
        time_ns = _START_NS + intervals * _INTERVAL_NS
        writer.write(connection, time_ns, store.serialize_cdr(message, type_name))

    return write


def _write_vertices(writer: Writer, graph: PoseGraph) -> None:
    if not graph.poses:
        return
    types = known_types().types.__getitem__
    poses = {node: graph.poses[node] for node in graph.nodes if node in graph.poses}
    message = types(VERTICES_TYPE)(
        header=base.header_message(types, 0.0, "map"),
        joint_names=[str(node) for node in poses],
        transforms=[base.transform_message(types, *pose) for pose in poses.values()],
        twist=[],
        wrench=[],
    )
    write = _add_topic(writer, VERTICES_TOPIC, VERTICES_TYPE)
    write(0, message)


def _write_edges(writer: Writer, graph: PoseGraph, progress: Progress | None) -> None:
    types = known_types().types.__getitem__
    write = _add_topic(writer, "/" + OdometryAdapter.default_topic, OdometryAdapter.type_name)
    done = 0
    for keyframe in keyframes(graph):
        stamp = max(keyframe.stamps.values(), default=0.0)
        for edge in keyframe.edges:
            done += 1
            write(done, odometry_message(types, edge, stamp))
            if progress:
                progress(done, len(graph.edges))


def _write_attitudes(writer: Writer, graph: PoseGraph) -> None:
    if not graph.store.prior_count:
        return
    types = known_types().types.__getitem__
    write = _add_topic(writer, "/" + AttitudeAdapter.default_topic, AttitudeAdapter.type_name)
    priors = zip(*graph.store.priors(), strict=True)
    for done, (row, target, weight, has_yaw) in enumerate(priors, start=len(graph.edges) + 1):
        write(done, attitude_message(types, (graph.store.ids[row], target, weight, has_yaw)))
