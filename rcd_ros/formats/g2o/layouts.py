"""The lines of g2o and TORO files that we read, and how their numbers become poses and matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import rotation_vectors
from rcd_ros.graph import noise
from rcd_ros.runtime.jit import Array

VERTEX, EDGE, PRIOR, OFFSET = "vertex", "edge", "prior", "offset"

ID_COMMENT = "# rcd_ros id"  # followed by a key, and the id it stands for as JSON
G2O_COMMENT = "# rcd_ros backend g2o"  # The file's information is scaled by G2O_SCALE.

# g2o measures a rotation by the vector part of its quaternion, which is half the angle.
G2O_SCALE = np.kron([[1.0, 2.0], [2.0, 4.0]], np.ones((3, 3))).ravel()[noise.UPPER]
# The two orders of a planar matrix, as the places of xx xy xt yy yt tt.
G2O_ORDER, TORO_ORDER = (0, 1, 2, 3, 4, 5), (0, 1, 4, 2, 5, 3)
_ROTATION_FIRST = tuple(noise.FULL[noise.SWAPPED][noise.UPPER].tolist())
_SIM3_ROTATION = (0, 1, 2, 7, 8, 13)
_AS_GIVEN = tuple(range(21))


def _from_quaternions(values: Array) -> Array:
    return values.copy()


def _from_euler_angles(values: Array) -> Array:
    from transforms3d.euler import euler2quat

    turns = [euler2quat(*angles, axes="sxyz") for angles in values[:, 3:].tolist()]  # Rz Ry Rx
    return np.hstack([values[:, :3], np.reshape(turns, (-1, 4))[:, [1, 2, 3, 0]]])


def _from_yaws(values: Array) -> Array:
    poses, halves = np.zeros((len(values), 7)), (values[:, 2] / 2).tolist()
    poses[:, :2] = values[:, :2]
    poses[:, 5], poses[:, 6] = list(map(math.sin, halves)), list(map(math.cos, halves))
    return poses


def _from_wxyz(values: Array) -> Array:
    return np.hstack([np.zeros((len(values), 3)), values[:, [1, 2, 3, 0]]])


def _from_logarithms(values: Array) -> Array:
    """Sim3 without its scale. The values are a rotation vector, a velocity and the log of scale."""
    turns, halves = values[:, :3], np.linalg.norm(values[:, :3], axis=1, keepdims=True) / 2
    moves = _along_the_spiral(turns, values[:, 6:], values[:, 3:6], power=1)
    return np.hstack([moves, turns * np.sinc(halves / np.pi) / 2, np.cos(halves)])


def logarithms(poses: Array, log_scales: Array) -> Array:
    """The first six values of Sim3 lines, for (n, 7) poses and (n, 1) logarithms of scale."""
    turns = rotation_vectors(poses[:, 3:])
    return np.hstack([turns, _along_the_spiral(turns, log_scales, poses[:, :3], power=-1)])


def _along_the_spiral(turns: Array, log_scales: Array, vectors: Array, power: int) -> Array:
    """Multiply by the mean of `exp(t (log_scale + [turn]x))` over t from 0 to 1, or divide."""
    angles = np.linalg.norm(turns, axis=1, keepdims=True)
    axes = turns / np.where(angles > 0.0, angles, 1.0)
    rates = log_scales + 1j * angles * [0.0, 1.0]  # along the axis, and in the plane across it
    rates = np.where(abs(rates) < 1e-100, 1e-100, rates)
    along, across = np.hsplit((np.expm1(rates) / rates) ** power, 2)
    axial = axes * (axes * vectors).sum(axis=1, keepdims=True)
    turned = across.real * (vectors - axial) + across.imag * np.cross(axes, vectors)
    return along.real * axial + turned


class Group(NamedTuple):
    """One way to write a pose."""

    size: int
    poses: Callable[[Array], Array]  # (m, size) to (m, 7), with quaternions of any length
    angles: tuple[int, ...] = ()


QUATERNION = Group(7, _from_quaternions)
EULER = Group(6, _from_euler_angles, (3, 4, 5))
PLANE = Group(3, _from_yaws, (2,))
SIM3 = Group(7, _from_logarithms, (0, 1, 2))
ROTATION = Group(4, _from_wxyz)
DIRECTIONS = Group(6, _from_quaternions)  # one in the world, and the same in the body: no pose


class Layout(NamedTuple):
    """A line has its tag, `ids`, `lead` other values, a pose, and then `tail` values or none."""

    tag: str
    role: str
    group: Group
    tail: int = 0
    order: tuple[int, ...] = _AS_GIVEN  # Where in the tail our own matrix has its values.
    ids: int = 1
    lead: int = 0
    covariance: bool = False
    native: bool = False  # Only this tag says all that the line does, so it is written back.

    @property
    def sizes(self) -> tuple[int, int]:
        """How many values may follow the ids."""
        least = self.lead + self.group.size
        return least, least + self.tail

    @property
    def halves_angles(self) -> bool:
        """Whether g2o takes the tail for the information of a quaternion's vector part."""
        return self.group is QUATERNION and self.tail == 21 and self.order == _AS_GIVEN


_LAYOUTS = [
    Layout("VERTEX_SE3:QUAT", VERTEX, QUATERNION),
    Layout("VERTEX_SE3", VERTEX, QUATERNION),
    Layout("VERTEX_SE3", VERTEX, EULER),
    Layout("VERTEX3", VERTEX, EULER),
    Layout("VERTEX_SE2", VERTEX, PLANE),
    Layout("VERTEX2", VERTEX, PLANE),
    Layout("VERTEX", VERTEX, PLANE),
    Layout("VERTEX_SE3:EXPMAP", VERTEX, QUATERNION, native=True),
    Layout("VERTEX_SIM3:EXPMAP", VERTEX, SIM3, 4, native=True),  # The tail is a calibration.
    Layout("EDGE_SE3:QUAT", EDGE, QUATERNION, 21, ids=2),
    Layout("EDGE_SE3", EDGE, QUATERNION, 21, ids=2),
    Layout("EDGE_SE3", EDGE, EULER, 21, ids=2),
    Layout("EDGE3", EDGE, EULER, 21, ids=2),
    Layout("EDGE_SE2", EDGE, PLANE, 6, G2O_ORDER, ids=2),
    Layout("EDGE2", EDGE, PLANE, 6, TORO_ORDER, ids=2),
    Layout("EDGE", EDGE, PLANE, 6, TORO_ORDER, ids=2),
    Layout("ODOMETRY", EDGE, PLANE, 6, G2O_ORDER, ids=2, covariance=True),
    Layout("EDGE_SE3_SWITCHABLE", EDGE, QUATERNION, 21, ids=3, native=True),
    Layout("EDGE_SE2_SWITCHABLE", EDGE, PLANE, 6, G2O_ORDER, ids=3, native=True),
    Layout("EDGE_SE2_MAXMIX", EDGE, PLANE, 6, G2O_ORDER, ids=2, lead=1, native=True),
    Layout("EDGE_SE3:EXPMAP", EDGE, QUATERNION, 21, _ROTATION_FIRST, ids=2, native=True),
    Layout("EDGE_SIM3:EXPMAP", EDGE, SIM3, 28, _SIM3_ROTATION, ids=2, native=True),
    Layout("EDGE_SE3_PRIOR", PRIOR, QUATERNION, 21, lead=1),  # The lead names an offset.
    Layout("EDGE_PRIOR_SE2", PRIOR, PLANE, 6, G2O_ORDER),
    Layout("EDGE_SE3_PRIORQUAT", PRIOR, ROTATION, 6, G2O_ORDER),
    Layout("EDGE_SE3_PRIORVEC", PRIOR, DIRECTIONS, 6, G2O_ORDER),
    Layout("PARAMS_SE3OFFSET", OFFSET, QUATERNION, ids=0, lead=1),
]
BY_TAG = {layout.tag: layout for layout in reversed(_LAYOUTS)}  # The first of each tag.
BY_SIZE = {(layout.tag, size): layout for layout in _LAYOUTS for size in layout.sizes}


def matrices(layout: Layout, tails: Array) -> Array:
    """(m, 21) triangles over all six axes, translation first."""
    ordered, wide = tails[:, layout.order], np.zeros((len(tails), 21))
    if len(layout.order) == 21:
        return ordered
    if layout.group is not PLANE:
        wide[:, 15:] = ordered
        return wide
    wide[:, noise.PLANAR] = ordered
    if not layout.covariance:
        # Should the edge be written as SE3, z is as sure as x and y, and roll and pitch as yaw.
        wide[:, 11] = (ordered[:, 0] + ordered[:, 3]) / 2
        wide[:, 15] = wide[:, 18] = ordered[:, 5]
    return wide
