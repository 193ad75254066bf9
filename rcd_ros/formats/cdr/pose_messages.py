"""Large messages as little-endian CDR bytes, which `publish` accepts as they are.

Building one Python object per pose costs about fifty times as much.
"""

from __future__ import annotations

import struct

import numpy as np

from rcd_ros.formats.cdr.edge_messages import ENCAPSULATION, string
from rcd_ros.graph.ids import NodeId

_NANOSECONDS = 1_000_000_000
_count = struct.Struct("<I").pack


def _header(stamp_ns: int, frame_id: str) -> bytes:
    return struct.pack("<iI", *divmod(stamp_ns, _NANOSECONDS)) + string(frame_id)


class JointNames:
    """Encodes a list of ids, reusing the work for as long as the list only grows."""

    def __init__(self) -> None:
        self._ids: list[NodeId] = []
        self._data = bytearray()

    def encode(self, ids: list[NodeId]) -> bytes:
        if ids[: len(self._ids)] != self._ids:
            self._ids, self._data = [], bytearray()
        self._data += b"".join(map(string, map(str, ids[len(self._ids) :])))
        self._ids = ids
        return _count(len(ids)) + self._data


def joint_state(stamp_ns: int, frame_id: str, names: bytes, poses: np.ndarray) -> bytes:
    """A `sensor_msgs/MultiDOFJointState`; `poses` is (n, 7): x, y, z, then the quaternion."""
    front = _header(stamp_ns, frame_id) + names + _count(len(poses))
    padding = bytes(-len(front) % 8 if len(poses) else 0)
    transforms = np.asarray(poses, "<f8").tobytes()
    no_twists_or_wrenches = _count(0) * 2
    return b"".join([ENCAPSULATION, front, padding, transforms, no_twists_or_wrenches])


def path(stamp_ns: int, frame_id: str, stamps: np.ndarray, poses: np.ndarray) -> bytes:
    """A `nav_msgs/Path`. A pose whose stamp (in seconds) is zero gets the message's own."""
    front = _header(stamp_ns, frame_id) + _count(len(poses))
    if not len(poses):
        return ENCAPSULATION + front
    frame = string(frame_id)
    padded = frame + bytes(len(frame) % 8)
    layout = [("sec", "<i4"), ("nanosec", "<u4"), ("frame", f"S{len(padded)}"), ("pose", "<f8", 7)]
    rows = np.zeros(len(poses), layout)
    rows["sec"], rows["nanosec"] = np.divmod(_in_nanoseconds(stamps, stamp_ns), _NANOSECONDS)
    rows["frame"] = padded
    rows["pose"] = poses
    # Only the first row can start off an eight-byte boundary, so it is padded by itself.
    front += rows[:1].tobytes()[:8] + frame
    front += bytes(-len(front) % 8) + rows["pose"][0].tobytes()
    return b"".join([ENCAPSULATION, front, rows[1:].tobytes()])


def pose_stamped(stamp_ns: int, frame_id: str, stamps: np.ndarray, poses: np.ndarray) -> bytes:
    """A `geometry_msgs/PoseStamped`, from the arguments of a `path` of one pose."""
    front = _header(int(_in_nanoseconds(stamps, stamp_ns)[0]), frame_id)
    return b"".join([ENCAPSULATION, front, bytes(-len(front) % 8), poses.astype("<f8").tobytes()])


def _in_nanoseconds(stamps: np.ndarray, fallback_ns: int) -> np.ndarray:
    known = (stamps != 0.0) & (np.abs(stamps) < 2**31)
    seconds, fraction = np.divmod(np.where(known, stamps, 0.0), 1.0)
    exact = seconds.astype(np.int64) * _NANOSECONDS + np.rint(fraction * 1e9).astype(np.int64)
    return np.where(known, exact, fallback_ns)
