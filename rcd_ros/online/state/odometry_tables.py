"""The tables of a state file that hold the record of `odom_topic`.

    spans       for each keyframe its samples, in the bytes of formats/odometry/track.py
    odometry    one record: [frame, child frame, [[x, y, z], [qx, qy, qz, qw]]], where the pose is
                the correction, so that a restarted node need not wait for its first solve

Finished spans are written with their keyframes. The newest one grows with every sample, so it is
written again now and then, and a crash loses its last moments.
"""

from __future__ import annotations

import json
import sqlite3
import time
import zlib
from typing import NamedTuple

from rcd_ros.formats.odometry.track import Track
from rcd_ros.geometry.poses import Pose

_TABLES = ("spans", "odometry")
_SCHEMA = (
    "CREATE TABLE spans (keyframe INTEGER PRIMARY KEY, record BLOB NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE odometry (id INTEGER PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL)",
)
# The newest span is written after the longer of these two pauses. They trade what a crash loses
# against the wear of a flash disk.
_LEAST_PAUSE = 0.25  # seconds
_BYTES_PER_SECOND = 32_000
_PAUSE_WHILE_STANDING = 30.0  # seconds that are added while only the stamp changes

Statement = tuple[str, tuple]  # SQL, with its values


class StoredOdometry(NamedTuple):
    track: Track
    map_from_odometry: Pose  # For the newest keyframe's segment.


def exist(db: sqlite3.Connection) -> bool:
    names = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
    return names.issuperset(_TABLES)


def create(db: sqlite3.Connection) -> None:
    for statement in _SCHEMA:
        db.execute(statement)


def clear(db: sqlite3.Connection) -> None:
    for table in _TABLES:
        db.execute(f"DELETE FROM {table}")


def read(db: sqlite3.Connection) -> StoredOdometry | None:
    """None if the tables are empty. Raises `ValueError` or `TypeError` on damage."""
    track = Track()
    for keyframe, span, crc in db.execute("SELECT * FROM spans ORDER BY keyframe"):
        if keyframe != len(track) or zlib.crc32(span) != crc:
            raise ValueError(f"the odometry of keyframe {len(track)} is missing or has changed")
        track.add_span(span)
    if not len(track):
        return None
    text, crc = db.execute("SELECT CAST(record AS BLOB), crc FROM odometry").fetchone() or (b"", -1)
    if zlib.crc32(text) != crc:
        raise ValueError("the odometry's frames are missing or have changed")
    frame, child_frame, (translation, quaternion) = json.loads(text)
    track.frames = frame, child_frame
    return StoredOdometry(track, Pose(tuple(translation), tuple(quaternion)))


class OdometryWriter:
    """Knows how much of the record a file has. `keyframes` are those that it began with."""

    def __init__(self, keyframes: int = 0) -> None:
        self._keyframes = keyframes
        self._newest_ns: int | None = None  # The stamp of the last sample that it wrote.
        self._moves = 0  # The track's count at that time.
        self._summary: tuple = ()
        self._due_at = 0.0  # time.monotonic()

    def statements(self, odometry: StoredOdometry, every_sample: bool) -> list[Statement]:
        """What brings the file up to date. The latest samples may wait, unless `every_sample`."""
        track = odometry.track
        statements: list[Statement] = []
        summary = *track.frames, odometry.map_from_odometry
        if summary != self._summary:
            self._summary = summary
            text = json.dumps(summary)
            values = text, zlib.crc32(text.encode())
            statements.append(("INSERT OR REPLACE INTO odometry VALUES (0, ?, ?)", values))
        has_new_samples = track.newest_ns != self._newest_ns
        extra_pause = _PAUSE_WHILE_STANDING if track.moves == self._moves else 0.0
        is_due = every_sample or time.monotonic() >= self._due_at + extra_pause
        if len(track) > self._keyframes or (has_new_samples and is_due):
            statements += self._span_statements(track)
        return statements

    def _span_statements(self, track: Track) -> list[Statement]:
        """From the span that was the newest at the last time."""
        spans = {k: track.span(k) for k in range(max(self._keyframes - 1, 0), len(track))}
        self._keyframes = len(track)
        self._newest_ns = track.newest_ns
        self._moves = track.moves
        pause = max(_LEAST_PAUSE, len(spans[len(track) - 1]) / _BYTES_PER_SECOND)
        self._due_at = time.monotonic() + pause
        return [
            ("INSERT OR REPLACE INTO spans VALUES (?, ?, ?)", (keyframe, span, zlib.crc32(span)))
            for keyframe, span in spans.items()
        ]
