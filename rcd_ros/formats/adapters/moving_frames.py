"""Tells a frame that moves, as in plain odometry, from the keyframes at the ends of an edge.

Both come in the same message types. Keyframes may have any name, and a pair of them may be measured
many times. So a pair of frames is taken for odometry only by one of these signs:

1. At its first message: the names are those of an odometry frame and of a body or sensor.
2. At its second measurement: one name is such a name, or the message has a velocity.
3. After a few: the measurements follow a path, where those of an edge scatter about one value.
4. After a hundred, whatever they are.

Signs 2 and 3 need rising stamps, and frames that are part of no other pair.
"""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from rcd_ros.runtime.jit import Array


def _name_with(words: str) -> re.Pattern[str]:
    """Matches a name that has one of these words, alone or with a number, between `/` and `_`."""
    return re.compile(rf"(^|[/_])({'|'.join(words.split())})[0-9]*($|[/_])", re.IGNORECASE)


_REP_105_FRAME = re.compile(r"(^|[/_])(odom|odom_combined|base_link|base_footprint)$")
_ODOMETRY_FRAME = _name_with("odom odometry camera_init")
_WORLD_FRAME = _name_with("map world global earth enu ned utm")
_BODY_FRAME = _name_with(
    "base body chassis link imu lidar laser velodyne ouster os livox cam camera sensor aft_mapped"
)

# Distinct measurements of one pair, beyond which one of its frames must be moving. Fewer would
# notice a robot that stands still sooner, but refuse a pair that is measured often.
_MOST_MEASUREMENTS = 100
# Von Neumann's ratio, the mean squared step over the variance, is 2 for independent noise, and
# 12 / (n (n + 1)) for n poses at a steady speed. So this limit notices a path at its sixth pose.
# Noise passes it less than once in a thousand pairs; a higher one would be quicker and less sure.
_PATH_RATIO = 0.3


def is_body_frame(name: str) -> bool:
    """Whether it is named as a robot's body or a sensor is, and not numbered as `cam7` may be."""
    return bool(_BODY_FRAME.search(name)) and not _is_numbered(name)


def _is_numbered(name: str) -> bool:
    """Whether it ends in a digit, as `17` and `keyframe_17` do."""
    return "0" <= name[-1:] <= "9"


def _series(name: str) -> str:
    return name.rstrip("0123456789")


def _named_as_odometry(source: str, target: str) -> bool:
    """Sign 1. `odom -> 17` may place a keyframe, and `world -> cam0` one camera of several."""
    either_numbered = _is_numbered(source) or _is_numbered(target)
    if not either_numbered and (_REP_105_FRAME.search(source) or _REP_105_FRAME.search(target)):
        return True
    if _ODOMETRY_FRAME.search(source):
        return bool(_BODY_FRAME.search(target)) and _series(source) != _series(target)
    return bool(_WORLD_FRAME.search(source)) and is_body_frame(target)


def _named_like_odometry(source: str, target: str) -> bool:
    """The names of sign 2. A numbered frame is taken for a keyframe, unless it is a sensor's."""
    if _ODOMETRY_FRAME.search(source) or _WORLD_FRAME.search(source):
        return not _is_numbered(target) or bool(_BODY_FRAME.search(target))
    return is_body_frame(target) and not _is_numbered(source)


class _Track:
    """The distinct measurements of one pair of frames, in their order."""

    def __init__(self) -> None:
        self.poses: list[tuple[float, ...]] = []
        self.stamps_rise = True
        self._last_stamp = -np.inf

    def add(self, pose: Array, stamp: float) -> bool:
        """False for a repeat."""
        values = tuple(pose.tolist())
        if values in self.poses:
            return False
        self.poses.append(values)
        self.stamps_rise = self.stamps_rise and stamp > self._last_stamp
        self._last_stamp = stamp
        return True

    def follows_a_path(self) -> bool:
        """Sign 3, for two poses or more. A quaternion's values count as metres do."""
        poses = np.array(self.poses)
        opposite = poses[:, 3:] @ poses[0, 3:] < 0.0
        poses[opposite, 3:] *= -1.0  # The same rotations, without a jump in their values.
        squared_steps = np.sum(np.diff(poses, axis=0) ** 2)
        squared_deviations = np.sum((poses - poses.mean(axis=0)) ** 2)
        return bool(squared_steps < _PATH_RATIO * squared_deviations)


class MovingFrames:
    """Watches the pairs of frames on one topic."""

    def __init__(self) -> None:
        self._first_pair: tuple[str, str] | None = None
        self._tracks: dict[tuple[str, str], _Track] = {}
        self._pairs_at = Counter[str]()  # For each frame, the tracks that it is part of.
        self._moving: set[tuple[str, str]] = set()

    def watches(self, source: str, target: str) -> bool:
        """Two numbered frames are keyframes, which spares most graphs all further work.

        The exception is a topic's first pair, if it is of two series as `odom1 -> cam0` is.
        """
        if self._first_pair is None:
            self._first_pair = source, target
        if not (_is_numbered(source) and _is_numbered(target)):
            return True
        return (source, target) == self._first_pair and _series(source) != _series(target)

    def is_known(self, source: str, target: str) -> bool:
        """Whether the pair is odometry by its names, or by its earlier messages."""
        return (source, target) in self._moving or _named_as_odometry(source, target)

    def reveals(self, source: str, target: str, pose: Array, stamp: float, moves: bool) -> bool:
        """Take in a (7,) measurement. True if it shows that the pair is odometry.

        `moves` says that the message has a velocity.
        """
        track = self._tracks.get((source, target))
        if track is None:
            track = self._tracks[source, target] = _Track()
            self._pairs_at.update((source, target))
        is_new = track.add(pose, stamp)
        if not is_new or len(track.poses) == 1:
            return False
        stands_alone = self._pairs_at[source] == self._pairs_at[target] == 1
        is_odometry = len(track.poses) > _MOST_MEASUREMENTS
        if stands_alone and track.stamps_rise and not is_odometry:
            is_odometry = moves or _named_like_odometry(source, target) or track.follows_a_path()
        if is_odometry:
            self._moving.add((source, target))
        return is_odometry
