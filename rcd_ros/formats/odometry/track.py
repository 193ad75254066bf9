"""The record of past odometry, which says where the robot was at a stamp, seen from a keyframe.

Each keyframe has a *span*: its own sample, and those that follow up to the next keyframe's. A span
ends sooner where the odometry broke off, and the time until the next one is then not recorded.
A *pass* is a run of spans in which time goes forwards. A looping bag makes one pass a loop.

Memory is bounded. Finished spans go to a temporary file, a pose that repeats is kept twice at most,
and a span that grows very long, as that of a robot that stands and trembles, is thinned.
"""

from __future__ import annotations

import sqlite3
import struct
import weakref
from array import array
from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.odometry.motion import interpolated, interpolated_rows
from rcd_ros.formats.odometry.samples import Sample, stamp_text
from rcd_ros.geometry import quaternions
from rcd_ros.geometry.poses import Pose, compose, invert, pose_of_row
from rcd_ros.runtime.jit import Array

# A span is rows of a stamp and a pose, as bytes. The state file holds them in this form too.
_ROW = struct.Struct("<q7d")
_ROW_TYPE = np.dtype([("stamp_ns", "<i8"), ("pose", "<f8", 7)])
_STAMP_SIZE = 8

# Up to this many samples between two keyframes are all kept: 40 s at 100 Hz, in 256 kB.
_MOST_ROWS = 4096
# A stamp this near to a sample's is that sample's. It may have been through a float64 or `%f`.
STAMP_TOLERANCE_NS = 1000


class Carried(NamedTuple):
    """Where the robot's body was: `T_body = T_keyframe offset`."""

    keyframe: int
    offset: Pose


class Track:
    """Keyframes are numbered from 0. One thread at a time may use it.

    Attributes:
        frames: The odometry's own frame and the body's, as the newest sample names them.
        moves: Counts the samples that say more than that the robot still stands.
    """

    def __init__(self) -> None:
        self.frames = ("", "")
        self.moves = 0
        self._finished = _SpanArchive()
        self._open = bytearray()  # The newest keyframe's span.
        # By keyframe, the stamps at which its span begins and ends.
        self._first_ns = array("q")
        self._last_ns = array("q")
        self._pass_starts = [0]  # The first keyframe of each pass.

    def __len__(self) -> int:
        """The number of keyframes."""
        return len(self._first_ns)

    @property
    def newest_ns(self) -> int:
        """The stamp of the newest sample. There must be one."""
        return self._last_ns[-1]

    def add_keyframe(self, sample: Sample) -> int:
        """Begin a span with this sample, and return the number of its keyframe."""
        self.frames = sample.frame, sample.child_frame
        self.add_span(_row_of(sample))
        return len(self) - 1

    def add_span(self, span: bytes) -> None:
        """Add a keyframe with what `span` gave for it. Raises `ValueError` for other bytes."""
        if not span or len(span) % _ROW.size:
            raise ValueError("a span of odometry has a wrong length")
        first_ns = _ROW.unpack_from(span)[0]
        if len(self):
            self._finished.put(len(self) - 1, bytes(self._open))
            if first_ns < self.newest_ns:
                self._pass_starts.append(len(self))
        self._open = bytearray(span)
        self._first_ns.append(first_ns)
        self._last_ns.append(_ROW.unpack_from(span, len(span) - _ROW.size)[0])

    def extend(self, sample: Sample) -> None:
        """Add a sample to the newest keyframe's span."""
        row = _row_of(sample)
        if self._ends_twice_with(row[_STAMP_SIZE:]):  # Standing still needs its start and its end.
            del self._open[-_ROW.size :]
        else:
            self.moves += 1
        self._open += row
        self._last_ns[-1] = sample.stamp_ns
        if len(self._open) > _MOST_ROWS * _ROW.size:
            self._open = bytearray(_thinned(self._rows(len(self) - 1)).tobytes())

    def span(self, keyframe: int) -> bytes:
        return bytes(self._open) if keyframe == len(self) - 1 else self._finished.get(keyframe)

    def newest_keyframe(self) -> Sample:
        """Its sample, without covariances. There must be one."""
        return self._sample_of(self._rows(len(self) - 1)[0])

    def recent_samples(self, most: int) -> list[Sample]:
        """The latest samples since the odometry last broke off, without covariances."""
        rows = np.empty(0, _ROW_TYPE)
        for keyframe in reversed(range(len(self))):
            earlier = self._rows(keyframe)
            leads_up_to_them = not len(rows) or earlier[-1] == rows[0]
            if len(rows) >= most or not leads_up_to_them:
                break
            rows = np.concatenate([earlier, rows[1:]])
        return [self._sample_of(row) for row in rows[-most:]]

    def covers(self, stamp_ns: int) -> bool:
        """Whether any pass has recorded this time."""
        return self._keyframe_at(stamp_ns) is not None

    def carry(self, stamp_ns: int) -> Carried:
        """To the keyframe at or before this time, in the latest pass that has recorded it.

        The keyframe after it may be nearer. But that one may not exist yet, and the answer should
        not depend on when the question is asked. Raises `InputError` for a time not recorded.
        """
        keyframe = self._keyframe_at(stamp_ns)
        if keyframe is None:
            raise InputError(f"{stamp_text(stamp_ns)} s is {self._relation_to_record(stamp_ns)}")
        rows = self._rows(keyframe)
        keyframe_pose = pose_of_row(rows["pose"][0])
        return Carried(keyframe, compose(invert(keyframe_pose), _pose_at(rows, stamp_ns)))

    def _rows(self, keyframe: int) -> Array:
        return np.frombuffer(self.span(keyframe), _ROW_TYPE)

    def _sample_of(self, row: Array) -> Sample:
        return Sample(int(row["stamp_ns"]), *self.frames, pose_of_row(row["pose"]))

    def _ends_twice_with(self, pose: bytes) -> bool:
        before_last = len(self._open) - _ROW.size
        return self._open.endswith(pose) and self._open.endswith(pose, 0, before_last)

    def _passes(self) -> list[tuple[int, int]]:
        """The range of keyframes of each pass, the latest first."""
        return list(pairwise([*self._pass_starts, len(self)]))[::-1]

    def _keyframe_at(self, stamp_ns: int) -> int | None:
        for first, end in self._passes():
            keyframe = bisect_right(self._first_ns, stamp_ns + STAMP_TOLERANCE_NS, first, end) - 1
            if keyframe >= first and stamp_ns <= self._last_ns[keyframe] + STAMP_TOLERANCE_NS:
                return keyframe
        return None

    def _relation_to_record(self, stamp_ns: int) -> str:
        """Where a time lies that is not recorded, to continue "it is"."""
        if not len(self):
            return "outside the recorded odometry, of which there is none"
        for first, end in self._passes():
            following = bisect_right(self._first_ns, stamp_ns, first, end)
            if first < following < end:
                pause = _interval(self._last_ns[following - 1], self._first_ns[following])
                return f"in a gap of the recorded odometry, {pause}"
        first, _ = self._passes()[0]
        latest = _interval(self._first_ns[first], self.newest_ns)
        if first == 0:
            return f"outside the recorded odometry, which runs {latest}"
        return (
            f"outside the recorded odometry, which since its time last ran backwards runs {latest}"
        )


def _interval(first_ns: int, last_ns: int) -> str:
    return f"from {stamp_text(first_ns)} to {stamp_text(last_ns)} s"


def _row_of(sample: Sample) -> bytes:
    return _ROW.pack(sample.stamp_ns, *sample.pose.translation, *sample.pose.quaternion_xyzw)


def _pose_at(rows: Array, stamp_ns: int) -> Pose:
    """The sample with this stamp, or else the interpolation of those around it."""
    stamps, poses = rows["stamp_ns"], rows["pose"]
    before = int(np.searchsorted(stamps, stamp_ns + STAMP_TOLERANCE_NS, side="right")) - 1
    elapsed_ns = stamp_ns - int(stamps[before])
    if elapsed_ns <= STAMP_TOLERANCE_NS:
        return pose_of_row(poses[before])
    share = elapsed_ns / int(stamps[before + 1] - stamps[before])
    return interpolated(pose_of_row(poses[before]), pose_of_row(poses[before + 1]), share)


def _thinned(rows: Array) -> Array:
    """Without a quarter of the rows: those that their two neighbours predict best.

    Only every other row may go, so that its neighbours stay. A radian counts as a metre.
    """
    stamps, poses = rows["stamp_ns"], rows["pose"]
    middle = np.arange(1, len(rows) - 1, 2)
    before, after = middle - 1, middle + 1
    shares = (stamps[middle] - stamps[before]) / np.maximum(stamps[after] - stamps[before], 1)
    predicted = interpolated_rows(poses[before], poses[after], shares)
    distances = np.linalg.norm(predicted[:, :3] - poses[middle, :3], axis=1)
    residuals = quaternions.products(quaternions.inverses(predicted[:, 3:]), poses[middle, 3:])
    best_first = np.argsort(distances + quaternions.angles(residuals))
    return np.delete(rows, middle[best_first[: len(middle) // 2]])


class _SpanArchive:
    """Spans by keyframe, in a temporary database. SQLite keeps 2 MB of it in memory."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        weakref.finalize(self, self._db.close)
        self._db.execute("CREATE TABLE spans (keyframe INTEGER PRIMARY KEY, span BLOB)")
        self._unwritten: dict[int, bytes] = {}

    def put(self, keyframe: int, span: bytes) -> None:
        try:
            self._db.execute("INSERT INTO spans VALUES (?, ?)", (keyframe, span))
        except sqlite3.OperationalError:  # The disk is full, or no folder is writable.
            self._unwritten[keyframe] = span

    def get(self, keyframe: int) -> bytes:
        if keyframe in self._unwritten:
            return self._unwritten[keyframe]
        query = "SELECT span FROM spans WHERE keyframe = ?"
        return bytes(self._db.execute(query, (keyframe,)).fetchone()[0])
