"""Writes a graph as a rosbag2 that plays straight into the node."""

from __future__ import annotations

import os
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
from rcd_ros.formats.bags.reader import VERTICES_TOPIC, VERTICES_TYPE
from rcd_ros.formats.bags.typestores import known_types
from rcd_ros.formats.reading import keyframes
from rcd_ros.formats.text import Progress
from rcd_ros.graph.pose_graph import PoseGraph

_VERSION: Final = 8  # the newest whose metadata Humble reads
_START = 1_000_000_000  # nanoseconds
_INTERVAL = 2_000_000  # between edges: 500 a second at `ros2 bag play`'s own speed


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


def _write_vertices(writer: Writer, graph: PoseGraph) -> None:
    if not graph.poses:
        return
    store = known_types()
    types = store.types.__getitem__
    poses = {node: graph.poses[node] for node in graph.nodes if node in graph.poses}
    message = types(VERTICES_TYPE)(
        header=base.header_message(types, 0.0, "map"),
        joint_names=[str(node) for node in poses],
        transforms=[base.transform_message(types, *pose) for pose in poses.values()],
        twist=[],
        wrench=[],
    )
    connection = writer.add_connection(VERTICES_TOPIC, VERTICES_TYPE, typestore=store)
    writer.write(connection, _START, store.serialize_cdr(message, VERTICES_TYPE))


def _write_attitudes(writer: Writer, graph: PoseGraph) -> None:
    """They follow the edges, so that the nodes keep their order."""
    if not graph.store.prior_count:
        return
    store, type_name = known_types(), AttitudeAdapter.type_name
    topic = "/" + AttitudeAdapter.default_topic
    connection = writer.add_connection(topic, type_name, typestore=store)
    priors = zip(*graph.store.priors(), strict=True)
    for done, (row, target, weight, whole) in enumerate(priors, start=len(graph.edges) + 1):
        prior = graph.store.ids[row], target, weight, whole
        message = attitude_message(store.types.__getitem__, prior)
        writer.write(connection, _START + done * _INTERVAL, store.serialize_cdr(message, type_name))


def _write_edges(writer: Writer, graph: PoseGraph, progress: Progress | None) -> None:
    store, type_name = known_types(), OdometryAdapter.type_name
    topic = "/" + OdometryAdapter.default_topic
    connection = writer.add_connection(topic, type_name, typestore=store)
    stamped = (
        (edge, max(change.stamps.values(), default=0.0))
        for change in keyframes(graph)
        for edge in change.edges
    )
    for done, (edge, stamp) in enumerate(stamped, start=1):
        message = odometry_message(store.types.__getitem__, edge, stamp)
        writer.write(connection, _START + done * _INTERVAL, store.serialize_cdr(message, type_name))
        if progress:
            progress(done, len(graph.edges))
