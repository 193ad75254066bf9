"""The solver thread's part of `odom_topic`: keyframes go in, and the correction comes out.

The executor thread has placed each sample in its segment (inputs/odometry_topic.py). It gets back
one immutable `Correction`, which this thread replaces as the estimate moves.
"""

from __future__ import annotations

import time
from collections.abc import Iterator

from rcd_ros.formats.odometry.continuity import RECENT_SAMPLES
from rcd_ros.formats.odometry.correction import Correction
from rcd_ros.formats.odometry.keyframes import Keyframer
from rcd_ros.formats.odometry.samples import Sample
from rcd_ros.formats.prior_settings import with_priors
from rcd_ros.graph.records import GraphChange
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.online.state.odometry_tables import StoredOdometry
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.inbox import Received
from rcd_ros.ros.inputs.sources import report_problems
from rcd_ros.settings import Settings

_WAITING = "waiting for odometry"  # The kind of our problem, in `Health`.
_USUAL_WAIT = 2.0  # seconds that a closure may wait for the odometry without a warning


class OdometryMapper:
    """For the solver thread. Any thread may call `correction_for`."""

    def __init__(
        self, topic: str, settings: Settings, stored: StoredOdometry | None, health: Health
    ) -> None:
        """With `stored`, it goes on from an earlier run."""
        self.topic = topic
        self._settings = settings
        self._health = health
        self._keyframer = Keyframer(settings, self._note, stored.track if stored else None)
        self._correction = Correction(0, stored.map_from_odometry) if stored else Correction(0)
        self._corrected_for: tuple = ()  # The keyframe and the estimate that it comes from.
        self._awaited_ns: int | None = None
        self._awaited_since = 0.0  # time.monotonic()

    def recent_samples(self) -> list[Sample]:
        """The last ones of an earlier run. Call it before the solver thread starts."""
        return self._keyframer.track.recent_samples(RECENT_SAMPLES)

    def correction_for(self, segment: int) -> Correction:
        correction = self._correction
        return correction if correction.segment == segment else Correction(segment)

    def to_store(self) -> StoredOdometry | None:
        """What a restart needs; None before the first sample."""
        newest = self._keyframer.newest
        if newest is None:
            return None
        transform = self.correction_for(newest.segment).map_from_odometry
        return StoredOdometry(self._keyframer.track, transform)

    def restart(self) -> None:
        """Forget the map. The next sample becomes keyframe 0."""
        self._keyframer = Keyframer(self._settings, self._note)
        self._correction = Correction(0)
        self._corrected_for = ()

    def read(self, batch: list[Received], _: bool) -> Iterator[tuple[GraphChange, Received]]:
        """As `Source.read`. The samples make one change, or none."""
        self._health.count("messages", len(batch))
        change = self._keyframer.add(received.placed for received in batch if received.placed)
        report_problems(with_priors(change, self._settings), self.topic, self._health)
        if change.poses or change.edges or change.priors:
            yield change, batch[0]

    def resolve(self, change: GraphChange, topic: str) -> GraphChange:
        """A change from another topic, with keyframes in place of the stamps that it names."""
        resolved = self._keyframer.stamps.resolve(change)
        report_problems(resolved, topic, self._health)
        return resolved

    def follow(self, engine: PoseEngine) -> None:
        """Renew the correction from the newest keyframe, if its pose is settled and may be new."""
        self._warn_of_long_wait()
        newest = self._keyframer.newest
        if newest is None or newest.number not in engine.graph.store.rows:
            return
        origin = newest.number, engine.pose_version
        if origin == self._corrected_for:
            return
        if settled := engine.settled_pose(newest.number):
            self._correction = Correction.of(newest, settled.pose, settled.covariance)
            self._corrected_for = origin

    def _warn_of_long_wait(self) -> None:
        stamps = self._keyframer.stamps
        if stamps.awaited_ns != self._awaited_ns:
            self._awaited_ns = stamps.awaited_ns
            self._awaited_since = time.monotonic()
            self._health.clear(_WAITING)
        elif self._awaited_ns is not None and time.monotonic() > self._awaited_since + _USUAL_WAIT:
            self._health.condition(_WAITING, stamps.describe_waiting())

    def _note(self, text: str) -> None:
        self._health.logger.info(f"{self.topic}: {text}")
