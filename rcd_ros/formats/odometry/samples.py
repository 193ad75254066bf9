"""One sample of plain odometry, from a message or from its bytes, and stamps as text.

Stamps are integer nanoseconds throughout, because a float64 cannot hold today's time that finely.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters.base import Message, raw_pose
from rcd_ros.formats.cdr import edge_messages
from rcd_ros.formats.cdr.reader import SIZES, CdrReader
from rcd_ros.formats.cdr.stamps import NANOSECONDS_PER_SECOND
from rcd_ros.geometry import quaternions
from rcd_ros.geometry.poses import Pose

ODOMETRY_TYPE = "nav_msgs/msg/Odometry"

_FARTHEST = 1e12  # metres. Beyond this a float64 no longer resolves a millimetre.
# A quaternion's length is 1, but for rounding. One outside this range is no orientation.
_LEAST_NORM = 0.5
_GREATEST_NORM = 2.0
_TWIST_VARIANCE_X = 6  # Its place in `Sample.twist`.


class Sample(NamedTuple):
    """Where the odometry has the body `child_frame`, in its own `frame`.

    Attributes:
        pose: With a unit quaternion.
        covariance: The 36 values for the pose, unchecked. Empty where they are not known.
        twist: The velocity's 6 values and the 36 of its covariance, unchecked. Or empty.
    """

    stamp_ns: int
    frame: str
    child_frame: str
    pose: Pose
    covariance: Sequence[float] = ()
    twist: Sequence[float] = ()

    @property
    def variance_x(self) -> float:
        """The greater of the pose's and the twist's. Zero where they are not known."""
        if not len(self.covariance) or not len(self.twist):
            return 0.0
        return max(self.covariance[0], self.twist[_TWIST_VARIANCE_X])


def sample_of_message(message: Message) -> Sample:
    """From a `nav_msgs/Odometry`. Raises `InputError` if it holds no pose."""
    stamp = message.header.stamp
    position, orientation = raw_pose(message.pose.pose)
    linear, angular = message.twist.twist.linear, message.twist.twist.angular
    velocity = linear.x, linear.y, linear.z, angular.x, angular.y, angular.z
    covariances = message.pose.covariance.tolist(), message.twist.covariance.tolist()
    return _checked_sample(
        stamp.sec * NANOSECONDS_PER_SECOND + stamp.nanosec,
        message.header.frame_id,
        message.child_frame_id,
        (*position, *orientation, *covariances[0], *velocity, *covariances[1]),
    )


def sample_of_bytes(data: bytes) -> Sample:
    """The same from the message in CDR, in a tenth of the time."""
    reader = CdrReader(data)
    sec, nanosec = reader.time()
    frame = reader.string().decode(errors="replace").partition("\0")[0]
    child_frame = reader.string().decode(errors="replace").partition("\0")[0]
    count = edge_messages.ODOMETRY_FLOATS
    floats = struct.unpack_from(
        f"{reader.byte_order}{count}d", data, reader.skip(SIZES["d"], count)
    )
    return _checked_sample(sec * NANOSECONDS_PER_SECOND + nanosec, frame, child_frame, floats)


def _checked_sample(stamp_ns: int, frame: str, child_frame: str, floats: Sequence[float]) -> Sample:
    """`floats` are all that follow the frames' names in the message."""
    x, y, z, qx, qy, qz, qw = floats[edge_messages.POSE]
    position, orientation = (x, y, z), (qx, qy, qz, qw)
    if not math.hypot(*position) <= _FARTHEST:
        raise InputError(f"at {stamp_text(stamp_ns)} s its position is {position}")
    if not _LEAST_NORM <= math.hypot(*orientation) <= _GREATEST_NORM:
        raise InputError(
            f"at {stamp_text(stamp_ns)} s its orientation is {orientation}, which is no unit "
            "quaternion; has the odometry lost its track?"
        )
    return Sample(
        stamp_ns,
        frame,
        child_frame,
        Pose(position, quaternions.unit(orientation)),
        floats[edge_messages.COVARIANCE],
        floats[edge_messages.COVARIANCE.stop :],
    )


def stamp_text(stamp_ns: int) -> str:
    """In seconds, with all digits but trailing zeros: `1712345678.25`, `3.0`."""
    sec, nanosec = divmod(abs(stamp_ns), NANOSECONDS_PER_SECOND)
    sign = "-" if stamp_ns < 0 else ""
    decimals = f"{nanosec:09d}".rstrip("0") or "0"
    return f"{sign}{sec}.{decimals}"
