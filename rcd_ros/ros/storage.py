"""The node's use of its state file, which is optional and may for a while be unwritable."""

from __future__ import annotations

import time
from collections.abc import Callable

from rcd_ros.errors import StateError
from rcd_ros.graph.pose_graph import Delta, PoseGraph
from rcd_ros.graph.records import GraphChange
from rcd_ros.online.state.file import StateFile
from rcd_ros.online.state.odometry_tables import StoredOdometry
from rcd_ros.ros.health import Health
from rcd_ros.settings import Settings

# Seconds between attempts to write after a failure. No estimate goes out meanwhile, but each
# attempt takes the solver thread's time.
_RETRY_PERIOD = 1.0


class GraphStorage:
    """Keeps the graph across restarts. Without a `state_file` it keeps nothing, and never fails."""

    def __init__(self, settings: Settings, health: Health) -> None:
        """Raises `RcdError` for a state file that cannot be used."""
        self._file = StateFile(settings.state_file, settings) if settings.state_file else None
        self._health = health
        self._retry_at = 0.0  # time.monotonic()
        self._current_odometry: Callable[[], StoredOdometry | None] = lambda: None

    @property
    def path(self) -> str:
        return str(self._file.path) if self._file else ""

    @property
    def waits_to_retry(self) -> bool:
        return time.monotonic() < self._retry_at

    def take_stored(self) -> list[GraphChange]:
        """The changes that rebuild the graph of the last run, in order."""
        return self._file.take_stored() if self._file else []

    def take_odometry(self) -> StoredOdometry | None:
        """The record of the last run's odometry, if it had any."""
        return self._file.take_odometry() if self._file else None

    def keep_odometry(self, current: Callable[[], StoredOdometry | None]) -> None:
        """Have each commit ask `current` for the record, and write what is new in it."""
        self._current_odometry = current

    def record(self, delta: Delta, graph: PoseGraph) -> None:
        """Note a change of `graph` in memory, for the next commit."""
        if self._file:
            self._file.record(delta, graph)

    def commit(self) -> bool:
        """Write what was recorded, unless an attempt has just failed. True if all is stored."""
        return not self.waits_to_retry and self._commit(every_sample=False)

    def commit_now(self) -> bool:
        """Write what was recorded, and the odometry to its last sample. True if all is stored."""
        return self._commit(every_sample=True)

    def _commit(self, every_sample: bool) -> bool:
        if self._file is None:
            return True
        self._record_odometry(self._file, every_sample)
        try:
            self._file.commit()
        except StateError as error:
            self._retry_at = time.monotonic() + _RETRY_PERIOD
            self._health.condition(
                "state",
                f"{error}; new edges stay in memory, and no estimate goes out until it is written",
                is_error=True,
            )
            return False
        self._health.clear("state")
        return True

    def reset(self) -> str:
        """Start an empty file. Returns the path of the old one's backup, or "" for none."""
        if self._file is None:
            return ""
        self._record_odometry(self._file, every_sample=True)
        return str(self._file.reset())

    def _record_odometry(self, file: StateFile, every_sample: bool) -> None:
        if odometry := self._current_odometry():
            file.record_odometry(odometry, every_sample)

    def close(self) -> None:
        if self._file:
            self._file.close()
