"""Whether a sample continues the odometry, or begins a new *segment* of it.

Within a segment, the difference of two poses is the robot's motion. A segment ends where

- a frame changes its name, or time runs backwards;
- the odometry is reset: it leaps to its origin, or says so with a variance of 9999;
- the pose jumps further than the robot can have gone, judging by its latest steps.

The limits are generous. A jump that passes is one poor edge, of about a keyframe's length. A false
alarm would cut the map in two.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from rcd_ros.formats.cdr.stamps import NANOSECONDS_PER_SECOND
from rcd_ros.formats.odometry.motion import distance_and_angle, interpolated
from rcd_ros.formats.odometry.samples import Sample, stamp_text
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose, compose, invert

RECENT_SAMPLES = 20  # More remember the robot's speed for longer, and so notice fewer jumps.

# A step may be this many times the longest recent one, or as fast. Lost messages need no more.
_STEP_GROWTH = 3.0
# On top of that, a step may be as long as the corrections of a scan matcher,
_JUMP_DISTANCE = 1.0  # m
_JUMP_ANGLE = 0.5  # rad
# and the robot may have begun to move meanwhile.
_ACCELERATION = 20.0  # m/s^2
_MOST_SPEED_GAINED = 10.0  # m/s
_MOST_TURN_RATE_GAINED = 6.0  # rad/s
_CURVATURE = 0.2  # rad/m. A long step may lead round a corner, whatever its stamps say.
# The first step of all has none to go by. If it is a jump, it misplaces no more than one sample.
_FIRST_STEP = 20.0  # m
_UNKNOWN_SPEED = 40.0  # m/s

# A sample this near to the origin is a reset, if it took a leap to get there.
_AT_ORIGIN = 0.05  # m
_AT_ORIGIN_SHARE = 0.1  # Of the leap. We may have missed the first moments after a reboot.
_UNTURNED = 0.01  # rad
_LEAST_LEAP = 0.1  # m or rad
_RESET_VARIANCE = 9999.0  # RTAB-Map's sign for "this pose has nothing to do with the last one".

_LATEST_ARRIVAL_NS = NANOSECONDS_PER_SECOND // 4  # A message may be overtaken by this much.
_LATE_SAMPLE_NOISE = 0.01  # m or rad

# A pause is a gap if it is longer than both of these. Shorter ones are bridged by interpolation.
_GAP_SECONDS = 1.0
_GAP_PERIODS = 5.0


class Placed(NamedTuple):
    """A sample, with how it follows the one before it.

    Attributes:
        segment: Rises by one with each new segment.
        follows_gap: It continues the segment, after a pause in the messages.
        is_late: It belongs to the segment, but later ones have overtaken it. It is not recorded.
        warning: For the user, why it is late or begins a new segment. Empty otherwise.
    """

    sample: Sample
    segment: int
    follows_gap: bool = False
    is_late: bool = False
    warning: str = ""


class _Step(NamedTuple):
    """The size of the motion from one sample to the next."""

    seconds: float
    distance: float
    angle: float

    @staticmethod
    def between(first: Sample, second: Sample) -> _Step:
        seconds = (second.stamp_ns - first.stamp_ns) / NANOSECONDS_PER_SECOND
        return _Step(seconds, *distance_and_angle(first.pose, second.pose))

    def shortened_to(self, seconds: float) -> _Step:
        """A part of it, at the same speed. A whole gap would excuse the next jumps."""
        share = seconds / self.seconds
        return _Step(seconds, share * self.distance, share * self.angle)


class Continuity:
    """Follows one stream. `recent` are the last samples of an earlier run, which is segment 0."""

    def __init__(self, recent: Iterable[Sample] = ()) -> None:
        self._segment = 0
        self._samples = deque(recent, RECENT_SAMPLES)  # The latest of this segment.
        # The latest steps that were motion, in any segment.
        self._steps = deque(
            (_Step.between(*pair) for pair in pairwise(self._samples)), RECENT_SAMPLES
        )
        self._last_jump: Pose | None = None  # In the body's frame, if the last step was one.

    def place(self, sample: Sample) -> Placed:
        """Judge the next sample."""
        if not self._samples:
            self._samples.append(sample)
            return Placed(sample, self._segment)
        last = self._samples[-1]
        step = _Step.between(last, sample)
        if step.seconds < 0.0 and self._is_late(sample):
            warning = (
                f"the sample of {stamp_text(sample.stamp_ns)} s came after that of "
                f"{stamp_text(last.stamp_ns)} s, and is left out of the map"
            )
            return Placed(sample, self._segment, is_late=True, warning=warning)
        cause = self._cause_of_break(last, sample, step)
        if cause:
            return self._begin_segment(sample, cause)
        follows_gap = self._is_gap(step)
        self._samples.append(sample)
        self._last_jump = None
        if follows_gap:  # Shortened, but still a sign that the usual period may have grown.
            step = step.shortened_to(_GAP_PERIODS * self._usual_period())
        self._steps.append(step)
        return Placed(sample, self._segment, follows_gap)

    def _begin_segment(self, sample: Sample, cause: str) -> Placed:
        self._last_jump = compose(invert(self._samples[-1].pose), sample.pose)
        self._segment += 1
        self._samples.clear()
        self._samples.append(sample)
        warning = f"{cause}; a new component starts there, which a closure can join to the old one"
        return Placed(sample, self._segment, warning=warning)

    def _cause_of_break(self, last: Sample, sample: Sample, step: _Step) -> str:
        """Empty if the step from `last` to `sample` is the robot's motion."""
        if step.seconds < 0.0:
            return (
                f"the odometry's time ran backwards, from {stamp_text(last.stamp_ns)} to "
                f"{stamp_text(sample.stamp_ns)} s (a stamp means the latest pass through that time)"
            )
        if (sample.frame, sample.child_frame) != (last.frame, last.child_frame):
            what = f"changed its frames from {_frames(last)} to {_frames(sample)}"
        elif sample.variance_x >= _RESET_VARIANCE > 2.0 * last.variance_x:  # Not by slow growth.
            what = f"was reset, as its variance of {sample.variance_x:g} says,"
        elif self._leaps_to_origin(sample.pose, step):
            what = "was reset to its origin"
        elif self._is_too_far(step) and not self._repeats_jump(last.pose, sample.pose):
            what = (
                f"jumped by {step.distance:.3g} m and {step.angle:.2g} rad in {step.seconds:.3g} s"
            )
        else:
            return ""
        return f"the odometry {what} at {stamp_text(sample.stamp_ns)} s"

    def _leaps_to_origin(self, pose: Pose, step: _Step) -> bool:
        """Time plays no part: a robot that was switched off may have been anywhere before."""
        distance, angle = distance_and_angle(IDENTITY_POSE, pose)
        if distance > max(_AT_ORIGIN, _AT_ORIGIN_SHARE * step.distance) or not self._steps:
            return False
        longest = self._longest_steps()
        moved_there = step.distance > _LEAST_LEAP + _STEP_GROWTH * longest.distance
        turned_there = step.angle > _LEAST_LEAP + _STEP_GROWTH * longest.angle
        return moved_there or (turned_there and angle <= _UNTURNED)

    def _is_too_far(self, step: _Step) -> bool:
        if step.distance <= _JUMP_DISTANCE and step.angle <= _JUMP_ANGLE:
            return False
        seconds = step.seconds
        if not self._steps:
            return step.distance > _FIRST_STEP + _UNKNOWN_SPEED * seconds
        longest, mean = self._longest_steps(), self._mean_step()
        periods = seconds / mean.seconds if mean.seconds else 0.0
        distance = _STEP_GROWTH * max(longest.distance, periods * mean.distance)
        angle = _STEP_GROWTH * max(longest.angle, periods * mean.angle)
        distance += seconds * min(_ACCELERATION * seconds / 2.0, _MOST_SPEED_GAINED)
        angle += seconds * _MOST_TURN_RATE_GAINED + _CURVATURE * step.distance
        return step.distance > _JUMP_DISTANCE + distance or step.angle > _JUMP_ANGLE + angle

    def _repeats_jump(self, last: Pose, pose: Pose) -> bool:
        """The same jump twice in a row is no jump, but a robot that is faster than we thought."""
        if self._last_jump is None:
            return False
        distance, angle = distance_and_angle(compose(last, self._last_jump), pose)
        return distance <= _JUMP_DISTANCE and angle <= _JUMP_ANGLE

    def _is_gap(self, step: _Step) -> bool:
        if step.seconds <= _GAP_SECONDS or not self._steps:
            return False
        return step.seconds > _GAP_PERIODS * self._usual_period()

    def _usual_period(self) -> float:
        return median(step.seconds for step in self._steps)

    def _is_late(self, sample: Sample) -> bool:
        """Whether it is a little behind the newest sample, and where the robot was at its time."""
        newest = self._samples[-1]
        if newest.stamp_ns - sample.stamp_ns > _LATEST_ARRIVAL_NS:
            return False
        for before, after in pairwise(self._samples):
            if before.stamp_ns <= sample.stamp_ns < after.stamp_ns:
                share = (sample.stamp_ns - before.stamp_ns) / (after.stamp_ns - before.stamp_ns)
                expected = interpolated(before.pose, after.pose, share)
                error = math.hypot(*distance_and_angle(expected, sample.pose))
                motion_since = math.hypot(*distance_and_angle(expected, newest.pose))
                return error <= _LATE_SAMPLE_NOISE + motion_since / 2.0
        return False

    def _longest_steps(self) -> _Step:
        return _Step(*map(max, zip(*self._steps, strict=True)))

    def _mean_step(self) -> _Step:
        count = len(self._steps)
        return _Step(*(sum(values) / count for values in zip(*self._steps, strict=True)))


def _frames(sample: Sample) -> str:
    return f"{sample.frame[:60]!r} -> {sample.child_frame[:60]!r}"
