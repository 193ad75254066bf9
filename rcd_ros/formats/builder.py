"""Checked edges and poses from raw numbers: the one way in for files and messages."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

from rcd_ros.errors import InputError
from rcd_ros.formats import noise
from rcd_ros.formats.noise import Noise, Triangle
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edge, Pose, Quaternion, Vector
from rcd_ros.settings import Settings

_NO_TILT = 1e-9  # Rounding leaves this much of roll, pitch or z in a planar edge.
_FARTHEST = 1e100  # Weighted sums of translations up to here stay finite.


def checked_pose(translation: Vector, quaternion_xyzw: Quaternion) -> Pose:
    """Normalise the quaternion, or raise `InputError`."""
    if not math.hypot(*translation) <= _FARTHEST:
        raise InputError(f"the translation {translation} is not finite, or beyond {_FARTHEST:g}")
    norm = math.hypot(*quaternion_xyzw)
    # A unit quaternion keeps its bits, so that an edge written and read again is a repeat.
    if abs(norm - 1.0) < 1e-15:
        return Pose(translation, quaternion_xyzw)
    if not math.isfinite(norm):
        raise InputError(f"the quaternion {quaternion_xyzw} is not finite")
    if norm < 1e-100:
        raise InputError("the quaternion is zero")
    x, y, z, w = quaternion_xyzw
    return Pose(translation, (x / norm, y / norm, z / norm, w / norm))


def planar_pose(x: float, y: float, yaw: float) -> Pose:
    if not math.isfinite(yaw):
        raise InputError(f"the angle {yaw} is not finite")
    return checked_pose((x, y, 0.0), (0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)))


def turns_about_z(quaternion_xyzw: Quaternion) -> bool:
    return abs(quaternion_xyzw[0]) <= _NO_TILT and abs(quaternion_xyzw[1]) <= _NO_TILT


def is_flat(pose: Pose) -> bool:
    return abs(pose.translation[2]) <= _NO_TILT and turns_about_z(pose.quaternion_xyzw)


# Sources tend to repeat one matrix, and their edges then share a single tuple as well.
_from_information = lru_cache(maxsize=256)(noise.from_information)
_from_covariance = lru_cache(maxsize=256)(noise.from_covariance)


class EdgeBuilder:
    """Weighs edges as `settings.weights` and `settings.default_sigma` say."""

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or Settings()
        self._unit = self.settings.weights == "unit"
        self._default = 1.0 / self.settings.default_sigma**2

    def edge(
        self,
        source: NodeId,
        target: NodeId,
        pose: Pose,
        warn: Callable[[str], None],
        *,
        information: Triangle | None = None,
        covariance: Triangle | None = None,
        odometry: bool | None = None,
        planar: bool = False,
    ) -> Edge:
        """Build an edge from checked ids, a checked pose and at most one 6x6 upper triangle.

        Raises `InputError` for a self-edge, and calls `warn` for a matrix that cannot be used.
        """
        if source == target:
            raise InputError("it joins a node to itself")
        about_z = turns_about_z(pose.quaternion_xyzw)
        flat = about_z and abs(pose.translation[2]) <= _NO_TILT
        if information is not None:
            found = _from_information(information, about_z, flat)
        elif covariance is not None:
            found = _from_covariance(covariance, about_z, flat)
            planar = flat and (planar or noise.is_planar(covariance))
        else:
            found = Noise()
        if self._unit:
            return Edge(source, target, *pose, found.information, 1.0, 1.0, odometry, planar)
        if not found.usable:
            warn(
                f"edge {source!r} -> {target!r}: its rotation "
                f"{'covariance' if information is None else 'information'} is singular, negative "
                f"or not finite; using a sigma of {self.settings.default_sigma:g} rad"
            )
        weights = (found.weight or self._default, found.translation_weight or self._default)
        return Edge(source, target, *pose, found.information, *weights, odometry, planar)


def information_of(edge: Edge) -> Triangle:
    """The edge's own information, or else the matrix that its weights stand for."""
    return edge.information or noise.block_diagonal(
        noise.isotropic(edge.translation_weight), noise.isotropic(edge.weight)
    )


def covariance_of(edge: Edge) -> Triangle:
    """A covariance from which `EdgeBuilder` derives the edge's weights again; zero for none.

    Terms between translation and rotation are left out: with them, the rotation block of the
    covariance would not be the inverse of that of the information, and the weight would change.
    """
    if edge.information is None:
        return (0.0,) * 21
    weighed = noise.from_information(
        edge.information,
        turns_about_z(edge.quaternion_xyzw),
        is_flat(Pose(edge.translation, edge.quaternion_xyzw)),
    )
    translation, rotation = (
        noise.inverse3(block) or noise.isotropic(1.0 / weight if weight else 0.0)
        for block, weight in (
            (noise.translation_block(edge.information), weighed.translation_weight),
            (noise.rotation_block(edge.information), weighed.weight),
        )
    )
    covariance = noise.block_diagonal(translation, rotation)
    return noise.from_plane(noise.planar_block(covariance)) if edge.planar else covariance
