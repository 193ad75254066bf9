"""The topics that need solved positions: `~/path`, `~/markers` and `~/graph`.

The solver thread asks which of them are wanted, and the position job then builds their messages.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.time import Time
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from rcd_ros.formats.cdr import pose_messages
from rcd_ros.graph.records import Edges
from rcd_ros.graph.store import Store
from rcd_ros.ros.compat import message_class
from rcd_ros.ros.inputs.graph_topic import GraphTopic
from rcd_ros.ros.latched import LatchedTopic
from rcd_ros.ros.outputs.markers import graph_markers
from rcd_ros.solver.poses.estimate import PoseEstimate

# Makes a message from a stamp in nanoseconds, a frame id and an estimate. Any thread may call it.
MessageBuilder = Callable[[int, str, PoseEstimate], Any]


class PoseTopics:
    """`graph_input` is the SLAM system's graph topic, if the node listens to one."""

    def __init__(self, node: Node, graph_input: GraphTopic | None) -> None:
        self._graph_input = graph_input
        self._path = LatchedTopic(node, Path, "~/path")
        self._markers = LatchedTopic(node, MarkerArray, "~/markers")
        self._graph: LatchedTopic | None = None
        if graph_input is not None and graph_input.adapter.republishes:
            message_type = message_class(graph_input.adapter.republishes)
            self._graph = LatchedTopic(node, message_type, "~/graph")

    def wanted(self, revision: int, store: Store) -> dict[LatchedTopic, MessageBuilder]:
        """Each topic whose subscribers lack this revision, with the builder of its message."""
        builders: dict[LatchedTopic, MessageBuilder] = {}
        if self._path.wants(revision):
            builders[self._path] = partial(_path, self._graph_input)
        if self._markers.wants(revision):
            builders[self._markers] = graph_markers
        if self._graph_input and self._graph and self._graph.wants(revision):
            # Copied here, because the job's thread must not read the store.
            edges = store.copy_edges(store.by_arrival())
            rejected = store.copy_edges(store.left_out())
            builders[self._graph] = partial(_solved_graph, self._graph_input, edges, rejected)
        return builders


def _path(
    graph_input: GraphTopic | None, stamp_ns: int, frame_id: str, estimate: PoseEstimate
) -> bytes:
    rows = slice(None) if graph_input is None else _keyframe_rows(graph_input, estimate)
    stamps = estimate.solution.snapshot.stamps[rows]
    return pose_messages.path(stamp_ns, frame_id, stamps, estimate.poses().rows[rows])


def _keyframe_rows(graph_input: GraphTopic, estimate: PoseEstimate) -> np.ndarray:
    """The rows of all nodes but the landmarks, in the order in which the robot passed them.

    Where the sender numbers its keyframes, the ids give that order. The order of arrival does not:
    a keyframe that the sender recalls from its memory is new to us, but was seen early.
    """
    snapshot = estimate.solution.snapshot
    numbered = graph_input.adapter.numbers_keyframes
    if numbered and all(isinstance(node, int) for node in snapshot.ids):
        rows = np.argsort(snapshot.ids)
    else:
        rows = np.arange(len(snapshot.ids))
    return rows[~np.isin(rows, snapshot.landmarks())]


def _solved_graph(
    graph_input: GraphTopic,
    edges: Edges,
    rejected: Edges,
    stamp_ns: int,
    frame_id: str,
    estimate: PoseEstimate,
) -> Any:
    """The graph with our poses, in the SLAM system's own message type."""
    return graph_input.adapter.write(
        message_class,
        Header(stamp=Time(nanoseconds=stamp_ns).to_msg(), frame_id=frame_id),
        estimate.poses(),
        list(edges),
        rejected,
        estimate.solution.snapshot.stamps_by_id(),
    )
