"""Gravity and orientation priors in messages, and the topic that carries nothing else."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.base import Adapter, Message, NotAPoseGraphError, Types
from rcd_ros.formats.adapters.frames import frame_to_id
from rcd_ros.geometry.quaternions import Quaternion, rotate
from rcd_ros.geometry.vectors import Vector
from rcd_ros.graph.edge_builder import checked_pose
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import GraphChange
from rcd_ros.graph.weights import LEAST_PLACEHOLDER, NO_TILT
from rcd_ros.settings import Settings

# A row of `Priors`: node, orientation, weight, and whether it constrains yaw as well as tilt.
Prior = tuple[NodeId, Quaternion, float, bool]

_NOT_MEASURED = -1.0  # As the first value of a covariance, an Imu's sign for "not measured".
_UNKNOWN_VARIANCE = 9999.0
_DIAGONAL = slice(0, None, 4)  # of a 3x3 matrix, row by row
# Distinct attitudes of one frame in a row, beyond which it must be a sensor that moves.
# Fewer would notice a raw IMU sooner, but refuse a keyframe whose attitude is revised often.
_MOST_ATTITUDES = 100
_SAME_WEIGHT_RATIO = 1.001  # Weights this close are not worth a second prior for the difference.

_STANDARD_GRAVITY = 9.80665  # m/s^2
# An acceleration this close to gravity, as a share of it, shows the vertical. More would trust
# a jolt; less would pass over a robot that shakes.
_GRAVITY_TOLERANCE = 0.2
# The least tilt, in radians, that is no bias or noise of an accelerometer. Lower would notice an
# unset orientation on a gentler slope, and leave out more of a simulator's level ones.
_LEAST_TILT = 0.07
_UNSET_ORIENTATION = (
    "attitudes are left out whose orientation is the identity, while their linear_acceleration "
    "shows a tilt: the driver never set the orientation. A filter such as imu_filter_madgwick "
    "estimates one"
)
_OPPOSITE_VERTICALS = (
    "attitudes and their linear_acceleration disagree on which way is up: the orientation is in "
    "NED where ROS has ENU, or one of the two has an inverted sign. The orientation is used"
)


def priors_from_variances(
    node: NodeId, target: Quaternion, variances: tuple[float, float, float]
) -> Iterator[Prior]:
    """What is known of an orientation with these variances of roll, pitch and yaw.

    A variance of zero is not stated, and a placeholder such as 9999 is unknown. An orientation
    prior weighs all three axes alike, and a gravity prior weighs the tilt alone. So with
    `w_tilt = 2 / (var_roll + var_pitch)` and `w_yaw = 1 / var_yaw`:

        w_yaw < w_tilt:   an orientation prior of w_yaw, and a gravity prior of w_tilt - w_yaw
        otherwise:        one orientation prior, of 1 / (the mean variance)
        only yaw stated:  an orientation prior of w_yaw, unless the target has an unknown tilt
    """
    roll_weight, pitch_weight, yaw_weight = (1.0 / v if _is_stated(v) else 0.0 for v in variances)
    if roll_weight and pitch_weight:
        tilt_weight = 2.0 / (1.0 / roll_weight + 1.0 / pitch_weight)
        orientation_weight = yaw_weight if yaw_weight < tilt_weight else 3.0 / sum(variances)
        if orientation_weight:
            yield node, target, orientation_weight, True
        if tilt_weight > _SAME_WEIGHT_RATIO * orientation_weight:
            yield node, target, tilt_weight - orientation_weight, False
    elif yaw_weight:
        tilt_is_trusted = _is_level(target) or max(variances[:2]) < LEAST_PLACEHOLDER
        if tilt_is_trusted:
            yield node, target, yaw_weight, True


def _is_stated(variance: float) -> bool:
    return 1.0 / limits.MAX_WEIGHT <= variance < LEAST_PLACEHOLDER


def _is_level(quaternion_xyzw: Quaternion) -> bool:
    return max(map(abs, quaternion_xyzw[:2])) <= NO_TILT


def _acceleration_in_g(message: Message) -> Vector | None:
    """The Imu's acceleration as a multiple of gravity, if it is mostly gravity. It points up."""
    if message.linear_acceleration_covariance[0] == _NOT_MEASURED:
        return None
    a = message.linear_acceleration
    length = math.hypot(a.x, a.y, a.z)
    if abs(length / _STANDARD_GRAVITY - 1.0) < _GRAVITY_TOLERANCE:
        return a.x / _STANDARD_GRAVITY, a.y / _STANDARD_GRAVITY, a.z / _STANDARD_GRAVITY
    # Some drivers, such as Livox's, state it in g. One that takes gravity out has a small z.
    if abs(length - 1.0) < _GRAVITY_TOLERANCE and math.hypot(a.x, a.y) < a.z:
        return a.x, a.y, a.z
    return None


def _shows_tilt(acceleration: Vector) -> bool:
    """Whether a tilted body at rest explains the acceleration `a` better than a level one does.

    The first has `|a| = 1`. The second has `a_z = 1`, however it speeds up or steers.
    """
    x, y, z = acceleration
    fits_tilted_better = abs(math.hypot(x, y, z) - 1.0) < abs(z - 1.0)
    return fits_tilted_better and math.atan2(math.hypot(x, y), z) > _LEAST_TILT


def _points_down(acceleration: Vector, orientation: Quaternion) -> bool:
    """Whether, in the world, it is within 45 degrees of straight down."""
    x, y, z = rotate(orientation, acceleration)
    return math.hypot(x, y) < -z


class AttitudeAdapter(Adapter):
    """Each message is the attitude of the keyframe that its `header.frame_id` names."""

    type_name = "sensor_msgs/msg/Imu"
    default_topic = "attitudes"
    install = "apt install ros-$ROS_DISTRO-sensor-msgs"

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        super().__init__(settings, topic)
        self._frame = ""  # that of the last message
        self._attitudes: set[Quaternion] = set()  # those of `_frame`, since it last changed
        self._last_was_unset = False

    def read(self, message: Message) -> GraphChange:
        change = GraphChange()
        name = message.header.frame_id
        q = message.orientation
        roll_variance, pitch_variance, yaw_variance = map(
            float, message.orientation_covariance[_DIAGONAL]
        )
        try:
            if roll_variance == _NOT_MEASURED:
                raise InputError("its covariance says that it has no orientation")
            node = frame_to_id(name)
            _, target = checked_pose((0.0, 0.0, 0.0), (q.x, q.y, q.z, q.w))
        except InputError as error:
            change.refused = 1
            change.problems.append(f"the attitude of {name!r:.60} is left out: {error}")
            return change
        self._require_keyframe(name, target)
        acceleration = _acceleration_in_g(message)
        if self._is_unset(target, acceleration):
            return GraphChange(problems=[_UNSET_ORIENTATION], refused=1)
        if acceleration is not None and _points_down(acceleration, target):
            change.problems.append(_OPPOSITE_VERTICALS)
        variances = roll_variance, pitch_variance, yaw_variance
        priors = list(priors_from_variances(node, target, variances))
        tilt_is_unknown = max(roll_variance, pitch_variance) >= LEAST_PLACEHOLDER
        if not priors and not tilt_is_unknown:  # Most drivers leave the covariance at zero.
            priors = [(node, target, self.builder.settings.gravity_sigma**-2, False)]
        if priors:
            change.priors = Priors.of(priors)
        else:
            change.skipped["attitude of unknown tilt"] += 1
        if stamp := base.seconds(message.header):
            change.stamps[node] = stamp
        return change

    def _is_unset(self, target: Quaternion, acceleration: Vector | None) -> bool:
        """Once an identity has shown itself unset, so are all that follow it without a break."""
        is_identity = not any(target[:3])
        is_tilted = acceleration is not None and _shows_tilt(acceleration)
        self._last_was_unset = is_identity and (self._last_was_unset or is_tilted)
        return self._last_was_unset

    def _require_keyframe(self, name: str, target: Quaternion) -> None:
        """Raise if the messages are an IMU's own stream, which has one frame for all of them."""
        if name != self._frame:
            self._frame = name
            self._attitudes = set()
        named_like_a_sensor = "imu" in name.lower() and name[-1].isalpha()
        if named_like_a_sensor or len(self._attitudes) >= _MOST_ATTITUDES:
            raise NotAPoseGraphError(
                f"{self.topic or 'this topic'} is one sensor's stream ({name[:60]!r}), not "
                "attitudes of keyframes: each needs its keyframe's id as header.frame_id"
            )
        self._attitudes.add(target)


def attitude_message(types: Types, prior: Prior, stamp: float = 0.0) -> Message:
    """`prior` as `AttitudeAdapter` reads it."""
    node, target, weight, has_yaw = prior
    zero = types("geometry_msgs/msg/Vector3")(x=0.0, y=0.0, z=0.0)
    variance = 1.0 / weight
    yaw_variance = variance if has_yaw else _UNKNOWN_VARIANCE
    unmeasured = np.diag([_NOT_MEASURED, 0.0, 0.0]).ravel()
    return types(AttitudeAdapter.type_name)(
        header=base.header_message(types, stamp, str(node)),
        orientation=base.quaternion_message(types, target),
        orientation_covariance=np.diag([variance, variance, yaw_variance]).ravel(),
        angular_velocity=zero,
        angular_velocity_covariance=unmeasured,
        linear_acceleration=zero,
        linear_acceleration_covariance=unmeasured,
    )
