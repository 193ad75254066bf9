"""Gravity and orientation priors in messages, and the topic that carries nothing else."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.base import Adapter, Message, NotAPoseGraphError, Types
from rcd_ros.formats.adapters.frames import frame_to_id
from rcd_ros.geometry.quaternions import Quaternion
from rcd_ros.graph.edge_builder import checked_pose
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import GraphChange
from rcd_ros.graph.weights import LEAST_PLACEHOLDER, NO_TILT
from rcd_ros.settings import Settings

Prior = tuple[NodeId, Quaternion, float, bool]  # a row of `Priors`

_UNMEASURED = -1.0  # as the first value of a covariance in an Imu
_UNKNOWN = 9999.0
_MOST_ATTITUDES = 100  # of one frame; more are a sensor that moves


def weighed(
    node: NodeId, target: Quaternion, variances: tuple[float, float, float]
) -> Iterator[Prior]:
    """What is known of an orientation with these variances of roll, pitch and yaw.

    A variance of zero is not stated, and a placeholder is unknown.
    """
    roll, pitch, yaw = (1.0 / v if _is_stated(v) else 0.0 for v in variances)
    if roll and pitch:
        tilt = 2.0 / (1.0 / roll + 1.0 / pitch)
        whole = yaw if yaw < tilt else 3.0 / sum(variances)
        if whole:
            yield node, target, whole, True
        if tilt > 1.001 * whole:  # The two terms add up to the weight of the tilt.
            yield node, target, tilt - whole, False
    elif yaw and (_is_level(target) or max(variances[:2]) < LEAST_PLACEHOLDER):
        yield node, target, yaw, True


def _is_stated(variance: float) -> bool:
    return 1.0 / limits.MAX_WEIGHT <= variance < LEAST_PLACEHOLDER


def _is_level(quaternion_xyzw: Quaternion) -> bool:
    return max(map(abs, quaternion_xyzw[:2])) <= NO_TILT


class AttitudeAdapter(Adapter):
    type_name = "sensor_msgs/msg/Imu"
    default_topic = "attitudes"
    install = "apt install ros-$ROS_DISTRO-sensor-msgs"

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        super().__init__(settings, topic)
        self._frame, self._seen = "", set[Quaternion]()

    def read(self, message: Message) -> GraphChange:
        name, q, change = message.header.frame_id, message.orientation, GraphChange()
        roll, pitch, yaw = map(float, message.orientation_covariance[::4])
        try:
            if roll == _UNMEASURED:
                raise InputError("its covariance says that it has no orientation")
            node = frame_to_id(name)
            _, target = checked_pose((0.0, 0.0, 0.0), (q.x, q.y, q.z, q.w))
        except InputError as error:
            change.refused = 1
            change.problems.append(f"the attitude of {name!r:.60} is left out: {error}")
            return change
        self._require_keyframe(name, target)
        priors = list(weighed(node, target, (roll, pitch, yaw)))
        if not priors and not max(roll, pitch) >= LEAST_PLACEHOLDER:
            priors = [(node, target, self.builder.settings.gravity_sigma**-2, False)]
        if priors:
            change.priors = Priors.of(priors)
        else:
            change.skipped["attitude of unknown tilt"] += 1
        if stamp := base.seconds(message.header):
            change.stamps[node] = stamp
        return change

    def _require_keyframe(self, name: str, target: Quaternion) -> None:
        if name != self._frame:
            self._frame, self._seen = name, set()
        if len(self._seen) >= _MOST_ATTITUDES or ("imu" in name.lower() and name[-1].isalpha()):
            raise NotAPoseGraphError(
                f"{self.topic or 'this topic'} is one sensor's stream ({name[:60]!r}), not "
                "attitudes of keyframes: each needs its keyframe's id as header.frame_id"
            )
        self._seen.add(target)


def attitude_message(types: Types, prior: Prior, stamp: float = 0.0) -> Message:
    """`prior` as `AttitudeAdapter` reads it."""
    node, target, weight, whole = prior
    still = types("geometry_msgs/msg/Vector3")(x=0.0, y=0.0, z=0.0)
    variances = 1.0 / weight, 1.0 / weight, 1.0 / weight if whole else _UNKNOWN
    unmeasured = np.diag([_UNMEASURED, 0.0, 0.0]).ravel()
    return types(AttitudeAdapter.type_name)(
        header=base.header_message(types, stamp, str(node)),
        orientation=base.quaternion_message(types, target),
        orientation_covariance=np.diag(variances).ravel(),
        angular_velocity=still,
        angular_velocity_covariance=unmeasured,
        linear_acceleration=still,
        linear_acceleration_covariance=unmeasured,
    )
