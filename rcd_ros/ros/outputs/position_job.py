"""All that needs positions or residuals, made in the background so that orientations never wait."""

from __future__ import annotations

import time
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
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.ros.background import Background
from rcd_ros.ros.compat import message_class
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.graph_topic import GraphTopic
from rcd_ros.ros.latched import LatchedTopic
from rcd_ros.ros.outputs.markers import graph_markers
from rcd_ros.ros.parameters import Parameters
from rcd_ros.solver.poses.estimate import PoseEstimate

_UNLIMITED_PERIOD = 0.1  # seconds between jobs where orientations have no rate limit
_GAP_AFTER_FAILURE = 5.0
# Work that nobody is waiting for runs at most once a second, and for a fiftieth of the time.
_CHORE_PERIOD = 1.0
_CHORE_REST = 50.0
# Once the estimate stands still its positions are solved sooner, for a subscriber that comes late.
_STILL_PERIOD = 0.3
_STILL_REST = 5.0
_SUSPECTS_NAMED = 3

Builder = Callable[[int, str, PoseEstimate], Any]  # from a stamp, a frame and an estimate
Version = tuple[PoseEngine, tuple[int, ...]]


class PositionJob:
    """Solves positions, publishes path, markers and solved graph, and looks for false closures."""

    def __init__(
        self,
        node: Node,
        parameters: Parameters,
        graph_source: GraphTopic | None,
        health: Health,
        wake: Callable[[], None],
    ) -> None:
        self.background: Background[tuple[Version, PoseEstimate]] = Background(
            "position recovery", health, wake
        )
        self._parameters = parameters
        self._health = health
        self._topics: dict[LatchedTopic, Builder] = {
            LatchedTopic(node, Path, "~/path"): partial(_path, graph_source),
            LatchedTopic(node, MarkerArray, "~/markers"): graph_markers,
        }
        self._source = graph_source
        self._graph_topic = None
        if graph_source is not None and (kind := graph_source.adapter.republishes):
            self._graph_topic = LatchedTopic(node, message_class(kind), "~/graph")
        self._started_at = self._inspected_at = self._revised_at = 0.0
        self._revision = 0
        self._inspection_cost = 0.0
        self._inspected: Version | None = None

    def collect(self, engine: PoseEngine) -> bool:
        """Hand `engine` the positions of a finished job. True if it lacked them."""
        (owner, version), solved = self.background.take() or ((None, ()), None)
        if solved is None or owner is not engine or engine.positions_solved:
            return False
        engine.adopt_positions(solved, version)
        return True

    def tend(
        self,
        engine: PoseEngine,
        revision: int,
        stamp_ns: int,
        poses_heard: bool,
    ) -> None:
        """Start a job for the estimate just published, if one is due."""
        if revision != self._revision:
            self._revision, self._revised_at = revision, time.monotonic()
        if self.background.busy or not self._has_rested():
            return
        builders = {topic: build for topic, build in self._topics.items() if topic.wants(revision)}
        if self._source and self._graph_topic and self._graph_topic.wants(revision):
            store = engine.graph.store
            edges = store.table(store.by_arrival()), store.table(store.left_out())
            builders[self._graph_topic] = partial(_solved_graph, self._source, *edges)
        inspect, solved = self._inspection_due(engine), engine.positions_solved
        if builders or inspect or (not solved and (poses_heard or self._unheard_positions_due())):
            taken, self._started_at = engine.pose_estimate(), time.monotonic()
            version = engine, engine.version
            if inspect:
                self._inspected = version

            def job() -> tuple[Version, PoseEstimate]:
                estimate = taken if solved else PoseEstimate.solved(taken.solution)
                frame_id = self._parameters.current.frame_id
                for topic, build in builders.items():
                    topic.publish(revision, build(stamp_ns, frame_id, estimate))
                if inspect:
                    self._inspect(taken)
                return version, estimate

            self.background.start(job)

    def _has_rested(self) -> bool:
        """Jobs keep to the publishing rate, and to half of a core."""
        rate, last = self._parameters.current.publish_rate, self.background
        rest = _GAP_AFTER_FAILURE if last.failed else last.cpu_seconds
        period = 1.0 / rate if rate else _UNLIMITED_PERIOD
        # Short of a whole period, or jitter would make it skip every other estimate.
        return time.monotonic() >= max(self._started_at + 0.9 * period, last.finished_at + rest)

    def _unheard_positions_due(self) -> bool:
        last = self.background
        still = time.monotonic() - self._revised_at
        return still >= max(_STILL_PERIOD, _STILL_REST * last.cpu_seconds) or _chore_due(
            last.finished_at, last.cpu_seconds
        )

    def _inspection_due(self, engine: PoseEngine) -> bool:
        return (
            not engine.settings.robust
            and self._inspected != (engine, engine.version)
            and engine.report().status != "in_progress"
            and _chore_due(self._inspected_at, self._inspection_cost + self.background.cpu_seconds)
        )

    def _inspect(self, estimate: PoseEstimate) -> None:
        began = time.thread_time()
        suspects = estimate.solution.suspects
        self._inspected_at, self._inspection_cost = time.monotonic(), time.thread_time() - began
        if not len(suspects):
            self._health.clear("suspects")
            return
        snapshot = estimate.solution.snapshot
        worst = snapshot.pairs[snapshot.edge_of_number[suspects[:_SUSPECTS_NAMED]]]
        names = ", ".join(f"{snapshot.ids[i]!r} -> {snapshot.ids[j]!r}" for i, j in worst)
        self._health.condition(
            "suspects",
            f"residuals point to false loop closures, worst {names}; "
            "set the parameter robust to leave such edges out",
        )


def _chore_due(last_at: float, cost: float) -> bool:
    return time.monotonic() >= last_at + max(_CHORE_PERIOD, _CHORE_REST * cost)


def _path(source: GraphTopic | None, stamp_ns: int, frame_id: str, estimate: PoseEstimate) -> bytes:
    rows = slice(None) if source is None else _keyframes(source, estimate)
    return pose_messages.path(
        stamp_ns, frame_id, estimate.solution.snapshot.stamps[rows], estimate.poses().rows[rows]
    )


def _keyframes(source: GraphTopic, estimate: PoseEstimate) -> np.ndarray:
    """The rows of the path. A keyframe that its sender recalls is new to us, but was seen early."""
    snapshot = estimate.solution.snapshot
    rows = np.arange(len(snapshot.ids))
    if source.adapter.numbers_keyframes and all(isinstance(node, int) for node in snapshot.ids):
        rows = np.argsort(snapshot.ids)
    return rows[~np.isin(rows, snapshot.landmarks())]


def _solved_graph(
    source: GraphTopic,
    edges: Edges,
    rejected: Edges,
    stamp_ns: int,
    frame_id: str,
    estimate: PoseEstimate,
) -> Any:
    return source.adapter.write(
        message_class,
        Header(stamp=Time(nanoseconds=stamp_ns).to_msg(), frame_id=frame_id),
        estimate.poses(),
        list(edges),
        rejected,
        estimate.solution.snapshot.stamps_by_id(),
    )
