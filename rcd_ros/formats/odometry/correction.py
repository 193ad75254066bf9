"""The transform from the odometry's frame to the map's, and the poses that it corrects.

With the newest keyframe at `T_map_k` in the map and at `T_odom_k` in the odometry,

    T_map_odom = T_map_k T_odom_k^-1,        T_map_body = T_map_odom T_odom_body
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.formats.odometry.keyframes import Keyframe
from rcd_ros.geometry import quaternions
from rcd_ros.geometry.lever_arm import lever_arm_jacobian
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose, compose, invert
from rcd_ros.geometry.vectors import Vector
from rcd_ros.runtime.jit import Array


class Uncertainty(NamedTuple):
    """Covariances are (6, 6), translation first, along the map's axes."""

    keyframe_position: Vector  # In the map.
    keyframe_covariance: Array
    step_covariance: Array  # Of the odometry over one keyframe's step.

    def at(self, position: Vector) -> Array:
        """The covariance of the body, which is less than a step on: `J C_k J^T + C_step`."""
        jacobian = lever_arm_jacobian(np.subtract(position, self.keyframe_position))
        return np.asarray(jacobian @ self.keyframe_covariance @ jacobian.T + self.step_covariance)


class Correction(NamedTuple):
    """It holds for one segment of the odometry. A new segment begins with the default."""

    segment: int
    map_from_odometry: Pose = IDENTITY_POSE
    uncertainty: Uncertainty | None = None

    @staticmethod
    def of(keyframe: Keyframe, pose: Pose, covariance: Array | None) -> Correction:
        """From a keyframe's estimated pose, with its covariance if that is known."""
        translation, rotation = compose(pose, invert(keyframe.sample.pose))
        transform = Pose(translation, quaternions.unit(rotation))
        if covariance is None:
            return Correction(keyframe.segment, transform)
        step_covariance = np.diag(keyframe.variances.diagonal())
        uncertainty = Uncertainty(pose.translation, covariance, step_covariance)
        return Correction(keyframe.segment, transform, uncertainty)
