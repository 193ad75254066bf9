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

from rcd_ros.graph.records import Edges, landmarks
from rcd_ros.online.poses import PoseEngine
from rcd_ros.online.snapshot import Snapshot
from rcd_ros.ros.background import Background
from rcd_ros.ros.compat import message_class
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.graph_topic import GraphTopic
from rcd_ros.ros.latched import LatchedTopic
from rcd_ros.ros.outputs import cdr
from rcd_ros.ros.outputs.markers import graph_markers
from rcd_ros.ros.parameters import Parameters

_UNLIMITED_PERIOD = 0.1  # seconds between jobs where orientations have no rate limit
_GAP_AFTER_FAILURE = 5.0
# Work that nobody is waiting for runs at most once a second, and for a fiftieth of the time.
_CHORE_PERIOD = 1.0
_CHORE_REST = 50.0
# Once the estimate stands still its positions are solved sooner, for a subscriber that comes late.
_STILL_PERIOD = 0.3
_STILL_REST = 5.0
_SUSPECTS_NAMED = 3

Builder = Callable[[int, str, Snapshot], Any]  # from a stamp, a frame and a snapshot
Version = tuple[PoseEngine, tuple[int, ...]]


class Geometry:
    """Solves positions, publishes path, markers and solved graph, and looks for false closures."""

    def __init__(
        self,
        node: Node,
        parameters: Parameters,
        graph_source: GraphTopic | None,
        health: Health,
        wake: Callable[[], None],
    ) -> None:
        self.background: Background[tuple[Version, Snapshot]] = Background(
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
            taken, self._started_at = engine.snapshot(), time.monotonic()
            version = engine, engine.version
            if inspect:
                self._inspected = version

            def job() -> tuple[Version, Snapshot]:
                snapshot = taken if solved else taken.with_solved_positions()
                frame_id = self._parameters.current.frame_id
                for topic, build in builders.items():
                    topic.publish(revision, build(stamp_ns, frame_id, snapshot))
                if inspect:
                    self._inspect(taken)
                return version, snapshot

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

    def _inspect(self, snapshot: Snapshot) -> None:
        began = time.thread_time()
        suspects = snapshot.solution.suspects
        self._inspected_at, self._inspection_cost = time.monotonic(), time.thread_time() - began
        if not len(suspects):
            self._health.clear("suspects")
            return
        problem = snapshot.solution.evidence.problem
        worst = problem.pairs[problem.edge_of_number[suspects[:_SUSPECTS_NAMED]]]
        names = ", ".join(f"{problem.ids[i]!r} -> {problem.ids[j]!r}" for i, j in worst)
        self._health.condition(
            "suspects",
            f"residuals point to false loop closures, worst {names}; "
            "set the parameter robust to leave such edges out",
        )


def _chore_due(last_at: float, cost: float) -> bool:
    return time.monotonic() >= last_at + max(_CHORE_PERIOD, _CHORE_REST * cost)


def _path(source: GraphTopic | None, stamp_ns: int, frame_id: str, snapshot: Snapshot) -> bytes:
    rows = slice(None) if source is None else _keyframes(source, snapshot)
    return cdr.path(stamp_ns, frame_id, snapshot.stamps[rows], snapshot.poses().rows[rows])


def _keyframes(source: GraphTopic, snapshot: Snapshot) -> np.ndarray:
    """The rows of the path. A keyframe that its sender recalls is new to us, but was seen early."""
    problem = snapshot.solution.evidence.problem
    rows = np.arange(len(problem.ids))
    if source.adapter.numbers_keyframes and all(isinstance(node, int) for node in problem.ids):
        rows = np.argsort(problem.ids)
    return rows[~np.isin(rows, landmarks(problem.ids, problem.pairs, problem.marks))]


def _solved_graph(
    source: GraphTopic,
    edges: Edges,
    rejected: Edges,
    stamp_ns: int,
    frame_id: str,
    snapshot: Snapshot,
) -> Any:
    stamps = zip(snapshot.solution.ids, snapshot.stamps.tolist(), strict=True)
    return source.adapter.write(
        message_class,
        Header(stamp=Time(nanoseconds=stamp_ns).to_msg(), frame_id=frame_id),
        snapshot.poses(),
        list(edges),
        rejected,
        {node: stamp for node, stamp in stamps if stamp},
    )
