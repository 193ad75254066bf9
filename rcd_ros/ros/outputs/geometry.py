"""All that needs positions or residuals, made in the background so that orientations never wait."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.time import Time
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from rcd_ros.online.snapshot import Snapshot
from rcd_ros.online.tracker import Tracker
from rcd_ros.ros.background import Background
from rcd_ros.ros.compat import message_class
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.sources import Source
from rcd_ros.ros.latched import LatchedTopic
from rcd_ros.ros.outputs import cdr
from rcd_ros.ros.outputs.markers import graph_markers
from rcd_ros.ros.parameters import Parameters

_UNLIMITED_PERIOD = 0.1  # seconds between scenes where orientations have no rate limit
_GAP_AFTER_FAILURE = 5.0
# Work that nobody is waiting for runs at most once a second, and for a fiftieth of the time.
_CHORE_PERIOD = 1.0
_CHORE_REST = 50.0
# Once the estimate stands still its positions are solved sooner, for a subscriber that comes late.
_STILL_PERIOD = 0.3
_STILL_REST = 5.0
_SUSPECTS_NAMED = 3

Builder = Callable[[int, str, Snapshot], Any]  # from a stamp, a frame and a snapshot


class Scene:
    """Solves positions, publishes path, markers and solved graph, and looks for false closures."""

    def __init__(
        self,
        node: Node,
        parameters: Parameters,
        graph_source: Source | None,
        health: Health,
        wake: Callable[[], None],
    ) -> None:
        self.background: Background[tuple[Tracker, Snapshot]] = Background(
            "position recovery", health, wake
        )
        self._parameters = parameters
        self._health = health
        self._topics: dict[LatchedTopic, Builder] = {
            LatchedTopic(node, Path, "~/path"): _path,
            LatchedTopic(node, MarkerArray, "~/markers"): graph_markers,
        }
        if graph_source is not None and graph_source.adapter.republishes:
            topic = LatchedTopic(node, message_class(graph_source.adapter.republishes), "~/graph")
            self._topics[topic] = lambda *arguments: _solved_graph(graph_source, *arguments)
        self._started_at = self._inspected_at = self._revised_at = 0.0
        self._revision = 0
        self._inspection_cost = 0.0
        self._inspected: tuple[Tracker, int] | None = None

    def collect(self, tracker: Tracker) -> bool:
        """Hand `tracker` the positions of a finished job. True if it lacked them."""
        owner, solved = self.background.take() or (None, None)
        if solved is None or owner is not tracker or tracker.positions_solved:
            return False
        tracker.adopt_positions(solved)
        return True

    def tend(
        self,
        tracker: Tracker,
        snapshot: Callable[[], Snapshot],
        revision: int,
        stamp_ns: int,
        poses_heard: bool,
    ) -> None:
        """Start a job for the estimate just published, if one is due."""
        if revision != self._revision:
            self._revision, self._revised_at = revision, time.monotonic()
        if self.background.busy or not self._has_rested():
            return
        topics = [topic for topic in self._topics if topic.wants(revision)]
        inspect = self._inspection_due(tracker)
        solve = not tracker.positions_solved and (poses_heard or self._unheard_positions_due())
        if topics or solve or inspect:
            taken, self._started_at = snapshot(), time.monotonic()
            if inspect:
                self._inspected = tracker, taken.shape

            def job() -> tuple[Tracker, Snapshot]:
                solved = taken.with_solved_positions()
                frame_id = self._parameters.current.frame_id
                for topic in topics:
                    topic.publish(revision, self._topics[topic](stamp_ns, frame_id, solved))
                if inspect:
                    self._inspect(taken)
                return tracker, solved

            self.background.start(job)

    def _has_rested(self) -> bool:
        """Scenes keep to the publishing rate, and to half of a core."""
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

    def _inspection_due(self, tracker: Tracker) -> bool:
        return (
            not tracker.settings.robust
            and self._inspected != (tracker, tracker.shape)
            and tracker.averager.report().status != "in_progress"
            and _chore_due(self._inspected_at, self._inspection_cost + self.background.cpu_seconds)
        )

    def _inspect(self, snapshot: Snapshot) -> None:
        began = time.thread_time()
        suspects = snapshot.solution.suspects
        self._inspected_at, self._inspection_cost = time.monotonic(), time.thread_time() - began
        if not len(suspects):
            self._health.clear("suspects")
            return
        worst = snapshot.numbered(suspects[:_SUSPECTS_NAMED])
        names = ", ".join(f"{edge.source!r} -> {edge.target!r}" for edge in worst)
        self._health.condition(
            "suspects",
            f"residuals point to false loop closures, worst {names}; "
            "set the parameter robust to leave such edges out",
        )


def _chore_due(last_at: float, cost: float) -> bool:
    return time.monotonic() >= last_at + max(_CHORE_PERIOD, _CHORE_REST * cost)


def _path(stamp_ns: int, frame_id: str, snapshot: Snapshot) -> bytes:
    return cdr.path(stamp_ns, frame_id, snapshot.stamps, snapshot.pose_rows())


def _solved_graph(source: Source, stamp_ns: int, frame_id: str, snapshot: Snapshot) -> Any:
    stamps = zip(snapshot.solution.ids, snapshot.stamps.tolist(), strict=True)
    return source.adapter.write(
        message_class,
        Header(stamp=Time(nanoseconds=stamp_ns).to_msg(), frame_id=frame_id),
        snapshot.poses(),
        [edge for edge in snapshot.edges if edge is not None],
        snapshot.rejected_edges(),
        {node: stamp for node, stamp in stamps if stamp == stamp},  # without the NaNs
    )
