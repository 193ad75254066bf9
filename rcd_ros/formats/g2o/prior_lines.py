"""The lines that we write for priors and `FIX`, where no line of the input states them.

g2o has no tag for gravity. A pose prior says the same if it has next to no information about one
axis, which is then *open*, and that axis is the vertical. So we write gravity in that form.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rcd_ros.formats.g2o.remainder import Line, Remainder
from rcd_ros.geometry.quaternions import IDENTITY, matrices, planar_yaws
from rcd_ros.graph import noise
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_priors import PosePriors
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import QX_COLUMN, QY_COLUMN, Z_COLUMN, Poses
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.graph.weights import NO_TILT, UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array

# An open axis gets at least this share of the weight, lest rounding make the matrix indefinite.
_LEAST_SHARE = 1e-13
_NO_OFFSET = (0.0, 0.0, 0.0, *IDENTITY)


class AddedLines(NamedTuple):
    """What needs lines of its own, with ids for the nodes."""

    priors: Priors
    pose_priors: PosePriors | None
    fixed: list[NodeId]

    @staticmethod
    def none() -> AddedLines:
        return AddedLines(Priors.of([]), None, [])

    @staticmethod
    def of(snapshot: Snapshot, remainder: Remainder) -> AddedLines:
        """What the graph has, and no line of the `remainder` states."""
        priors = [
            (node, target, weight, is_orientation)
            for node, target, weight, is_orientation, is_part in zip(
                *snapshot.priors_by_id(), snapshot.prior_is_stated_whole, strict=True
            )
            if not is_part and (node, tuple(target.tolist())) not in remainder.priors
        ]
        fixed = [snapshot.ids[place] for place in np.flatnonzero(snapshot.fixed).tolist()]
        return AddedLines(
            Priors.of(priors),
            _unstated_pose_priors(snapshot, remainder),
            [node for node in fixed if node not in remainder.fixed],
        )

    def is_empty(self) -> bool:
        return not self.priors.nodes and self.pose_priors is None and not self.fixed

    def are_planar(self) -> bool:
        """Whether a planar file can state them all."""
        if (abs(self.priors.targets[:, :2]) > NO_TILT).any():
            return False
        if self.pose_priors is None:
            return True
        has_offsets = (self.pose_priors.offsets != _NO_OFFSET).any()
        return are_flat(self.pose_priors.poses) and not has_offsets

    def planar(self, poses: Poses) -> Iterator[Line]:
        yield from _planar_prior_lines(self.priors, poses)
        if self.pose_priors is not None:
            yield from _planar_pose_prior_lines(self.pose_priors)
        yield from (Line("FIX", (node,)) for node in self.fixed)

    def spatial(self, poses: Poses, free_offset_ids: Iterator[int]) -> Iterator[Line]:
        if self.priors.nodes:
            yield from _spatial_prior_lines(self.priors, poses, next(free_offset_ids))
        if self.pose_priors is not None:
            yield from _spatial_pose_prior_lines(self.pose_priors, free_offset_ids)
        yield from (Line("FIX", (node,)) for node in self.fixed)


def are_flat(poses: Array) -> bool:
    """Whether all of the (n, 7) poses lie at z = 0, without roll or pitch."""
    return bool((abs(poses[:, [Z_COLUMN, QX_COLUMN, QY_COLUMN]]) <= NO_TILT).all())


def _unstated_pose_priors(snapshot: Snapshot, remainder: Remainder) -> PosePriors | None:
    priors = snapshot.pose_priors
    if priors is None:
        return None
    nodes = [snapshot.ids[place] for place in priors.nodes.tolist()]
    keys = zip(nodes, map(tuple, priors.poses.tolist()), strict=True)
    unstated = np.array([key not in remainder.pose_priors for key in keys])
    return priors._replace(nodes=nodes).where(unstated) if unstated.any() else None


def _planar_prior_lines(priors: Priors, poses: Poses) -> Iterator[Line]:
    """The orientation priors, at the solved positions. In the plane, gravity says nothing."""
    yaws = planar_yaws(priors.targets)
    for node, _, weight, is_orientation, yaw in zip(*priors, yaws, strict=True):
        if is_orientation:
            x, y, _ = poses[node].translation
            triangle = UNKNOWN_WEIGHT, 0.0, 0.0, UNKNOWN_WEIGHT, 0.0, weight
            yield Line("EDGE_PRIOR_SE2", (node,), (x, y, yaw, *triangle))


def _spatial_prior_lines(priors: Priors, poses: Poses, offset_id: int) -> Iterator[Line]:
    """g2o's pose priors, at the solved positions, with next to no information on what is open.

    With `u` the vertical in the body frame, gravity has the information `w (I - u u^T)`.
    """
    yield Line("PARAMS_SE3OFFSET", (), (offset_id, *_NO_OFFSET))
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


def _planar_pose_prior_lines(priors: PosePriors) -> Iterator[Line]:
    triangles = priors.information.reshape(-1, noise.FULL_WIDTH)[:, noise.UPPER[noise.PLANAR]]
    rows = np.column_stack([priors.poses[:, :2], planar_yaws(priors.poses[:, 3:]), triangles])
    for node, values in zip(priors.nodes, rows.tolist(), strict=True):
        yield Line("EDGE_PRIOR_SE2", (node,), tuple(values))


def _spatial_pose_prior_lines(priors: PosePriors, free_offset_ids: Iterator[int]) -> Iterator[Line]:
    """Each distinct offset gets a line before the first prior that names it."""
    triangles = priors.information.reshape(-1, noise.FULL_WIDTH)[:, noise.UPPER]
    rows = np.hstack([priors.poses, triangles]).tolist()
    offsets = map(tuple, priors.offsets.tolist())
    id_of_offset: dict[tuple[float, ...], int] = {}
    for node, offset, values in zip(priors.nodes, offsets, rows, strict=True):
        if offset not in id_of_offset:
            id_of_offset[offset] = next(free_offset_ids)
            yield Line("PARAMS_SE3OFFSET", (), (id_of_offset[offset], *offset))
        yield Line("EDGE_SE3_PRIOR", (node,), (id_of_offset[offset], *values))
