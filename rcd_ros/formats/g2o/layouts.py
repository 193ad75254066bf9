"""The lines of g2o and TORO files that we read, and how their numbers become poses and matrices.

A *triangle* is the upper triangle of a symmetric matrix, row by row. Ours have 21 values, over
the axes x, y, z, roll, pitch and yaw.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from rcd_ros.formats.g2o import sim3
from rcd_ros.geometry import quaternions
from rcd_ros.graph import noise
from rcd_ros.graph.records import INFORMATION_WIDTH
from rcd_ros.runtime.jit import Array

ID_COMMENT = "# rcd_ros id"  # followed by a key, and the id it stands for as JSON
G2O_COMMENT = "# rcd_ros backend g2o"  # The file's information is scaled by G2O_SCALE.

# Places in our triangle.
TRANSLATION_BLOCK = noise.TRANSLATION_PLACES.tolist()
ROTATION_BLOCK = noise.ROTATION_PLACES.tolist()
XY_BLOCK = [0, 1, 6]
XX, YY, ZZ, ROLL_ROLL, PITCH_PITCH, YAW_YAW = 0, 6, 11, 15, 18, 20

# g2o measures a rotation by the vector part of its quaternion, which is half the angle. So its
# information is ours times 2 for each of an entry's two axes that is a rotation.
G2O_SCALE = np.kron([[1.0, 2.0], [2.0, 4.0]], np.ones((3, 3))).ravel()[noise.UPPER]

# An *order* has, for each value of a triangle in our order, its place in the line's matrix.
G2O_ORDER = (0, 1, 2, 3, 4, 5)  # 3x3, written as xx xy xt yy yt tt
TORO_ORDER = (0, 1, 4, 2, 5, 3)  # 3x3, written as xx xy yy tt xt yt
_XY_ORDER = (0, 1, 2)  # 2x2, written as xx xy yy
_TRANSLATION_FIRST = tuple(range(INFORMATION_WIDTH))
_ROTATION_FIRST = tuple(noise.FULL[noise.SWAPPED][noise.UPPER].tolist())
_SIM3_ROTATION = (0, 1, 2, 7, 8, 13)  # The first 3x3 block of a 7x7 matrix.


class Role(Enum):
    """What a line says."""

    VERTEX = auto()
    EDGE = auto()
    PRIOR = auto()
    OFFSET = auto()  # The pose of a sensor on a node, to which a prior may refer.


class PoseNotation(NamedTuple):
    """One way to write a pose as `size` numbers."""

    size: int
    to_poses: Callable[[Array], Array]  # (m, size) to (m, 7), with quaternions of any length
    angle_columns: tuple[int, ...] = ()


def _as_given(values: Array) -> Array:
    return values.copy()


def _from_xyz_rpy(values: Array) -> Array:
    return np.hstack([values[:, :3], quaternions.from_euler_angles(values[:, 3:])])


def _from_xy_yaw(values: Array) -> Array:
    heights = np.zeros((len(values), 1))
    return np.hstack([values[:, :2], heights, quaternions.from_yaws(values[:, 2])])


def _from_wxyz(values: Array) -> Array:
    return np.hstack([np.zeros((len(values), 3)), values[:, [1, 2, 3, 0]]])


def _from_position(values: Array) -> Array:
    """From x, y and perhaps z, with the identity rotation."""
    poses = np.zeros((len(values), 7))
    poses[:, : values.shape[1]] = values
    poses[:, 3:] = quaternions.IDENTITY
    return poses


QUATERNION = PoseNotation(7, _as_given)
EULER = PoseNotation(6, _from_xyz_rpy, angle_columns=(3, 4, 5))
PLANE = PoseNotation(3, _from_xy_yaw, angle_columns=(2,))
SIM3 = PoseNotation(7, sim3.to_poses, angle_columns=(0, 1, 2))
ROTATION = PoseNotation(4, _from_wxyz)
XYZ = PoseNotation(3, _from_position)
XY = PoseNotation(2, _from_position)
DIRECTIONS = PoseNotation(6, _as_given)  # One in the world, and the same in the body: no pose.


class LineLayout(NamedTuple):
    """A line has its tag, `ids` ids, `lead` other values, a pose, and `tail` values or none.

    The tail is the triangle of a matrix, except in a vertex.
    """

    tag: str
    role: Role
    notation: PoseNotation
    tail: int = 0
    order: tuple[int, ...] = _TRANSLATION_FIRST
    ids: int = 1
    lead: int = 0
    covariance: bool = False  # Otherwise the matrix is information.
    keeps_tag: bool = False  # Only this tag says all that the line does, so it is written back.

    @property
    def short_size(self) -> int:
        """How many values follow the ids in a line without its tail."""
        return self.lead + self.notation.size

    @property
    def full_size(self) -> int:
        return self.short_size + self.tail

    @property
    def halves_angles(self) -> bool:
        """Whether g2o takes the tail for the information of a quaternion's vector part."""
        has_our_triangle = self.tail == INFORMATION_WIDTH and self.order == _TRANSLATION_FIRST
        return self.notation is QUATERNION and has_our_triangle


_LAYOUTS = [
    LineLayout("VERTEX_SE3:QUAT", Role.VERTEX, QUATERNION),
    LineLayout("VERTEX_SE3", Role.VERTEX, QUATERNION),
    LineLayout("VERTEX_SE3", Role.VERTEX, EULER),
    LineLayout("VERTEX3", Role.VERTEX, EULER),
    LineLayout("VERTEX_SE2", Role.VERTEX, PLANE),
    LineLayout("VERTEX2", Role.VERTEX, PLANE),
    LineLayout("VERTEX", Role.VERTEX, PLANE),
    LineLayout("VERTEX_SE3:EXPMAP", Role.VERTEX, QUATERNION, keeps_tag=True),
    # The tail of this vertex is a camera calibration.
    LineLayout("VERTEX_SIM3:EXPMAP", Role.VERTEX, SIM3, 4, keeps_tag=True),
    LineLayout("EDGE_SE3:QUAT", Role.EDGE, QUATERNION, 21, ids=2),
    LineLayout("EDGE_SE3", Role.EDGE, QUATERNION, 21, ids=2),
    LineLayout("EDGE_SE3", Role.EDGE, EULER, 21, ids=2),
    LineLayout("EDGE3", Role.EDGE, EULER, 21, ids=2),
    LineLayout("EDGE_SE2", Role.EDGE, PLANE, 6, G2O_ORDER, ids=2),
    LineLayout("EDGE2", Role.EDGE, PLANE, 6, TORO_ORDER, ids=2),
    LineLayout("EDGE", Role.EDGE, PLANE, 6, TORO_ORDER, ids=2),
    LineLayout("ODOMETRY", Role.EDGE, PLANE, 6, G2O_ORDER, ids=2, covariance=True),
    LineLayout("EDGE_SE3_SWITCHABLE", Role.EDGE, QUATERNION, 21, ids=3, keeps_tag=True),
    LineLayout("EDGE_SE2_SWITCHABLE", Role.EDGE, PLANE, 6, G2O_ORDER, ids=3, keeps_tag=True),
    LineLayout("EDGE_SE2_MAXMIX", Role.EDGE, PLANE, 6, G2O_ORDER, ids=2, lead=1, keeps_tag=True),
    LineLayout(
        "EDGE_SE3:EXPMAP", Role.EDGE, QUATERNION, 21, _ROTATION_FIRST, ids=2, keeps_tag=True
    ),
    LineLayout("EDGE_SIM3:EXPMAP", Role.EDGE, SIM3, 28, _SIM3_ROTATION, ids=2, keeps_tag=True),
    # The lead of this prior is that of an offset.
    LineLayout("EDGE_SE3_PRIOR", Role.PRIOR, QUATERNION, 21, lead=1),
    LineLayout("EDGE_PRIOR_SE2", Role.PRIOR, PLANE, 6, G2O_ORDER),
    # g2o's own has the id of an offset as its lead. Other writers leave that out.
    LineLayout("EDGE_SE3_XYZ_PRIOR", Role.PRIOR, XYZ, 6, G2O_ORDER, lead=1),
    LineLayout("EDGE_SE3_XYZ_PRIOR", Role.PRIOR, XYZ, 6, G2O_ORDER),
    LineLayout("EDGE_PRIOR_SE2_XY", Role.PRIOR, XY, 3, _XY_ORDER),
    # g2o's prior on a point, which RTAB-Map writes for a satellite fix of a pose.
    LineLayout("EDGE_POINTXYZ_PRIOR", Role.PRIOR, XYZ, 6, G2O_ORDER),
    # hdl_graph_slam's.
    LineLayout("EDGE_SE3_PRIORXYZ", Role.PRIOR, XYZ, 6, G2O_ORDER),
    LineLayout("EDGE_SE3_PRIORXY", Role.PRIOR, XY, 3, _XY_ORDER),
    LineLayout("EDGE_SE3_PRIORQUAT", Role.PRIOR, ROTATION, 6, G2O_ORDER),
    LineLayout("EDGE_SE3_PRIORVEC", Role.PRIOR, DIRECTIONS, 6, G2O_ORDER),
    LineLayout("PARAMS_SE3OFFSET", Role.OFFSET, QUATERNION, ids=0, lead=1),
]
BY_TAG = {layout.tag: layout for layout in reversed(_LAYOUTS)}  # The first of each tag.
BY_SIZE = {  # By tag and count of values.
    (layout.tag, size): layout
    for layout in _LAYOUTS
    for size in (layout.short_size, layout.full_size)
}


def full_triangles(layout: LineLayout, tails: Array) -> Array:
    """The matrices in the (m, layout.tail) `tails` as our (m, 21) triangles."""
    ordered = tails[:, layout.order]
    if len(layout.order) == INFORMATION_WIDTH:
        return ordered
    triangles = np.zeros((len(tails), INFORMATION_WIDTH))
    if layout.notation is not PLANE:
        places = {XYZ: TRANSLATION_BLOCK, XY: XY_BLOCK}.get(layout.notation, ROTATION_BLOCK)
        triangles[:, places] = ordered
        return triangles
    triangles[:, noise.PLANAR] = ordered
    if not layout.covariance:
        # Should the edge be written as SE3, z is as sure as x and y, and roll and pitch as yaw.
        triangles[:, ZZ] = (triangles[:, XX] + triangles[:, YY]) / 2
        triangles[:, ROLL_ROLL] = triangles[:, PITCH_PITCH] = triangles[:, YAW_YAW]
    return triangles
