"""The messages that carry poses, as bytes, which rclpy's `publish` accepts as they are.

Building one Python object per pose costs about fifty times as much. Throughout, `poses` is (n, 7):
x, y, z, qx, qy, qz, qw. That is also the order in a `geometry_msgs/Pose` and in a `Transform`.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.formats.cdr import writer
from rcd_ros.formats.cdr.stamps import split_nanoseconds, to_nanoseconds
from rcd_ros.graph.ids import NodeId


class JointNames:
    """Encodes ids as a sequence of strings, reusing the work for as long as the list only grows."""

    def __init__(self) -> None:
        self._ids: list[NodeId] = []
        self._strings = bytearray()

    def encode(self, ids: list[NodeId]) -> bytes:
        if ids[: len(self._ids)] != self._ids:
            self._ids = []
            self._strings = bytearray()
        new_ids = ids[len(self._ids) :]
        self._strings += b"".join(map(writer.string, map(str, new_ids)))
        self._ids = ids
        return writer.count(len(ids)) + self._strings


def joint_state(stamp_ns: int, frame_id: str, names: bytes, poses: np.ndarray) -> bytes:
    """A `sensor_msgs/MultiDOFJointState`. `names` comes from `JointNames.encode`."""
    head = _header(stamp_ns, frame_id) + names + writer.count(len(poses))
    no_twists_or_wrenches = writer.count(0) + writer.count(0)
    return writer.message(head, writer.float64s(poses), no_twists_or_wrenches)


def path(stamp_ns: int, frame_id: str, stamps: np.ndarray, poses: np.ndarray) -> bytes:
    """A `nav_msgs/Path`. A pose whose stamp (in seconds) is zero gets the message's own."""
    head = _header(stamp_ns, frame_id) + writer.count(len(poses))
    if not len(poses):
        return writer.message(head)
    sec, nanosec = split_nanoseconds(to_nanoseconds(stamps, stamp_ns))
    # Only the first pose can start off an eight-byte boundary, so it is written by itself.
    head += writer.header(sec[0], nanosec[0], frame_id)
    later_poses = writer.stamped_rows(sec[1:], nanosec[1:], frame_id, poses[1:])
    return writer.message(head, writer.float64s(poses[0]), later_poses)


def pose_stamped(stamp_ns: int, frame_id: str, stamps: np.ndarray, poses: np.ndarray) -> bytes:
    """A `geometry_msgs/PoseStamped`, from the arguments of a `path` of one pose."""
    pose_stamp_ns = int(to_nanoseconds(stamps, stamp_ns)[0])
    return writer.message(_header(pose_stamp_ns, frame_id), writer.float64s(poses))


def _header(stamp_ns: int, frame_id: str) -> bytes:
    sec, nanosec = split_nanoseconds(stamp_ns)
    return writer.header(sec, nanosec, frame_id)
