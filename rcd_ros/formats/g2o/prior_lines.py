"""Gravity and orientation priors, from and to the lines of a graph file.

g2o has no tag for gravity. A pose prior says the same if it has next to no information about one
axis, which is then *open*, and that axis is the vertical. So we read a prior by the principal axes
of its rotation's information, and write gravity in that form.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rcd_ros import limits
from rcd_ros.formats.g2o import layouts
from rcd_ros.formats.g2o.line_parser import IdCodes
from rcd_ros.formats.g2o.remainder import Line
from rcd_ros.formats.g2o.tables import LineTable
from rcd_ros.geometry.quaternions import (
    IDENTITY,
    inverses,
    matrices,
    planar_yaws,
    products,
    upright,
)
from rcd_ros.graph import noise
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import GraphChange, Poses
from rcd_ros.graph.weights import LEAST_PLACEHOLDER, NO_TILT, UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

_UP = np.array([0.0, 0.0, 1.0])
_OFF_VERTICAL = 1e-6  # A direction in the world is written as a constant, not measured.
_NEAR_VERTICAL = 0.5**0.5  # The cosine of 45 degrees: an open axis within that is the vertical.
_LEAST_INFORMATION = 1.0 / LEAST_PLACEHOLDER  # An axis with less is open.
# An open axis gets at least this share of the weight, lest rounding make the matrix indefinite.
_LEAST_SHARE = 1e-13


class _LinePriors(NamedTuple):
    """What each of the m lines of a table states."""

    targets: Array  # (m, 4)
    weights: Array  # (m,) zero for a line that is no prior of ours
    is_orientation: Array  # (m,) False for gravity alone


def read_priors(
    codes: IdCodes,
    tables: list[LineTable],
    offsets: list[LineTable],
    settings: Settings,
    change: GraphChange,
) -> Priors:
    """The lines that state a node's vertical or orientation. Others count in `change.skipped`."""
    sensor_rotations = _sensor_rotations(offsets)
    known_nodes = set(change.nodes)
    priors = Priors.of([])
    for table in tables:
        with np.errstate(all="ignore"):
            if table.layout.notation is layouts.DIRECTIONS:
                targets, weights, is_orientation = _from_directions(table, settings)
            else:
                targets, weights, is_orientation = _from_poses(table, settings)
        if table.layout.lead:  # The pose is a sensor's: R_world_body = R_world_sensor R_sensor_body
            offset_ids = table.values[:, 0].tolist()
            body_from_sensor = [sensor_rotations.get(offset, IDENTITY) for offset in offset_ids]
            targets = products(targets, inverses(np.array(body_from_sensor)))

        nodes = [codes.node(code) for code in table.codes[:, 0].tolist()]
        usable = (weights >= limits.MIN_WEIGHT) & (weights <= limits.MAX_WEIGHT)
        usable &= [node in known_nodes for node in nodes]
        if not usable.all():
            change.skipped[table.layout.tag] += int((~usable).sum())
        nodes = [node for node, used in zip(nodes, usable, strict=True) if used]
        priors = priors.joined(
            Priors(nodes, targets[usable], weights[usable], is_orientation[usable])
        )
    return priors


def _sensor_rotations(offsets: list[LineTable]) -> dict[float, Array]:
    """The quaternion of each offset that is a pose, by the id that leads its line."""
    rotations: dict[float, Array] = {}
    for table in offsets:
        poses, refused = table.poses()
        rows = np.delete(np.arange(len(poses)), list(refused))
        rotations.update(zip(table.values[rows, 0].tolist(), poses[rows, 3:], strict=True))
    return rotations


def _from_poses(table: LineTable, settings: Settings) -> _LinePriors:
    """An orientation where no axis is open, and gravity where only the vertical is.

    The weight is one over the mean variance of the axes that are not open.
    """
    poses, refused = table.poses()
    targets = poses[:, 3:]
    targets[list(refused)] = IDENTITY
    information, axes = _principal_axes(table, settings.default_sigma)
    open_count = (information < _LEAST_INFORMATION).sum(axis=1)
    up_in_body = matrices(targets)[:, 2, None]  # (m, 1, 3)
    weakest_axis = axes[:, :, :1]  # (m, 3, 1)
    weakest_is_vertical = abs(up_in_body @ weakest_axis).ravel() > _NEAR_VERTICAL

    is_orientation = open_count == 0
    is_gravity = (open_count == 1) & weakest_is_vertical
    variances = 1.0 / information
    weights = np.select(
        [is_orientation, is_gravity],
        [1.0 / variances.mean(axis=1), 1.0 / variances[:, 1:].mean(axis=1)],
    )
    weights[list(refused)] = 0.0
    return _LinePriors(targets, weights, is_orientation)


def _from_directions(table: LineTable, settings: Settings) -> _LinePriors:
    """hdl_graph_slam's: a direction in the world, then in the body. We use the vertical ones."""
    world, body = table.values[:, :3], table.values[:, 3:6]
    is_vertical = np.hypot(world[:, 0], world[:, 1]) <= _OFF_VERTICAL * abs(world[:, 2])
    ups = body * np.sign(world[:, 2:])
    lengths = np.linalg.norm(ups, axis=1)
    usable = is_vertical & np.isfinite(lengths) & (lengths > 0.0)
    targets = np.array([upright(up) for up in np.where(usable[:, None], ups, _UP).tolist()])

    information, _ = _principal_axes(table, settings.gravity_sigma)
    usable &= information[:, 0] >= _LEAST_INFORMATION
    weights = np.where(usable, 1.0 / (1.0 / information).mean(axis=1), 0.0)
    return _LinePriors(targets, weights, np.zeros(len(targets), bool))


def _principal_axes(table: LineTable, default_sigma: float) -> tuple[Array, Array]:
    """The (m, 3) eigenvalues of the rotation's information, least first, and its eigenvectors.

    Those are the columns of (m, 3, 3), in the body frame. An indefinite matrix counts as zero.
    """
    if table.tails.size:
        stated = layouts.full_triangles(table.layout, table.tails)
        blocks = stated[:, noise.FULL].reshape(-1, 6, 6)[:, 3:, 3:]
        blocks[noise.are_indefinite(stated[:, layouts.ROTATION_BLOCK])] = 0.0
    else:
        blocks = np.tile(np.eye(3) / default_sigma**2, (len(table), 1, 1))
    return np.linalg.eigh(blocks)


def planar_prior_lines(priors: Priors, poses: Poses) -> Iterator[Line]:
    """The orientation priors, at the solved positions. In the plane, gravity says nothing."""
    yaws = planar_yaws(priors.targets)
    for node, _, weight, is_orientation, yaw in zip(*priors, yaws, strict=True):
        if is_orientation:
            x, y, _ = poses[node].translation
            triangle = UNKNOWN_WEIGHT, 0.0, 0.0, UNKNOWN_WEIGHT, 0.0, weight
            yield Line("EDGE_PRIOR_SE2", (node,), (x, y, yaw, *triangle))


def spatial_prior_lines(priors: Priors, poses: Poses, offset_id: int) -> Iterator[Line]:
    """g2o's pose priors, at the solved positions, with next to no information on what is open.

    With `u` the vertical in the body frame, gravity has the information `w (I - u u^T)`.
    """
    if len(priors.nodes):
        yield Line("PARAMS_SE3OFFSET", (), (offset_id, 0.0, 0.0, 0.0, *IDENTITY))
    ups = matrices(priors.targets)[:, 2]
    for node, target, weight, is_orientation, up in zip(*priors, ups, strict=True):
        rotation = np.eye(3) * weight
        if not is_orientation:
            open_weight = max(UNKNOWN_WEIGHT, _LEAST_SHARE * weight)
            rotation -= (weight - open_weight) * np.outer(up, up)
        position = noise.isotropic(UNKNOWN_WEIGHT)
        triangle = noise.block_diagonal(position, rotation[np.triu_indices(3)])
        values = offset_id, *poses[node].translation, *target, *triangle
        yield Line("EDGE_SE3_PRIOR", (node,), values)


def are_level(priors: Priors) -> bool:
    """Whether every target is a rotation about z, which a planar file can state."""
    return bool((abs(priors.targets[:, :2]) <= NO_TILT).all())
