"""The terms of chi2: what each kept edge and each prior says about whole poses.

A term compares a measured pose `Z` with the pose of a *target* frame seen from a *source* frame.
An edge has two nodes for those. A prior has the world for its source, and a sensor on a node for
its target. The frames are numbered: the n nodes, then the world, and then each prior's sensor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.poses import compose_rows, invert_rows
from rcd_ros.geometry.quaternions import IDENTITY, matrices
from rcd_ros.graph.pose_priors import LEAST_INFORMATION
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.information import ROTATION, TRANSLATION, OpenAxes

_IDENTITY_ROW = (0.0, 0.0, 0.0, *IDENTITY)
_PLANAR_AXES = [0, 1, 5]


class Terms(NamedTuple):
    """k terms, the edges first. A *hinge* measures its rotation about all axes but one."""

    frames: Array  # (k, 2) the source and the target
    nodes: Array  # (k, 2) the nodes that carry those frames, with n for the world
    inverse_measured: Array  # (k, 7) `Z^-1`
    information: Array  # (k, 6, 6)
    is_logarithm: Array  # (k,) False for a plain translation error: see `linearisation`
    hinge_axes: Array  # (k, 3) a hinge's open axis in the frame of `Z`, and zero for other terms

    @staticmethod
    def of(
        snapshot: Snapshot, edge_information: Array, priors: PriorTerms, is_planar: bool
    ) -> Terms:
        pairs = snapshot.pairs[snapshot.kept].astype(np.int64)
        world = np.full(len(priors.nodes), len(snapshot.ids))
        sensors = world + 1 + np.arange(len(world))
        edges = np.hstack([snapshot.translations, snapshot.measured])[snapshot.kept]
        information = edge_information
        if len(priors.nodes):  # Else spare the copy.
            information = np.vstack([information, priors.information])

        open_axes = OpenAxes.of(information[:, ROTATION, ROTATION])
        is_logarithm = np.ones(len(information), bool)
        is_logarithm[open_axes.rows] = False
        translations = OpenAxes.of(information[:, TRANSLATION, TRANSLATION])
        is_logarithm[translations.rows[translations.placeholders().any(axis=1)]] = False
        if is_planar:  # Then z, roll and pitch are no unknowns, and nothing of them can mix in.
            in_plane = np.einsum("kii->ki", information)[:, _PLANAR_AXES]
            is_logarithm |= (in_plane >= LEAST_INFORMATION).all(axis=1)
        is_hinge = open_axes.placeholders().sum(axis=1) == 1
        hinge_axes = np.zeros((len(information), 3))
        hinge_axes[open_axes.rows[is_hinge]] = open_axes.axes[is_hinge, :, 0]
        columns = (
            np.vstack([pairs, np.column_stack([world, sensors])]),
            np.vstack([pairs, np.column_stack([world, priors.nodes])]),
            invert_rows(np.vstack([edges, priors.poses])),
            information,
            is_logarithm,
            hinge_axes,
        )
        return Terms(*map(np.ascontiguousarray, columns))

    def springs(self, rows: Array, nodes: Array, stiffness: Array, world: int) -> Terms:
        """Terms that tie `nodes` to the world, by (s, 6, 6) along the axes of the terms `rows`."""
        ends = np.column_stack([np.full(len(nodes), world), nodes]).astype(np.int64)
        plain = np.zeros(len(rows), bool)
        stiffness = np.ascontiguousarray(stiffness)
        return Terms(
            ends, ends, self.inverse_measured[rows], stiffness, plain, self.hinge_axes[rows]
        )


class PriorTerms(NamedTuple):
    """All p priors of a graph, each once, in the form of its pose priors."""

    nodes: Array  # (p,) places
    poses: Array  # (p, 7) measured, of the sensor in the world
    offsets: Array  # (p, 7) the sensor's pose on the body
    information: Array  # (p, 6, 6)

    @staticmethod
    def of(snapshot: Snapshot) -> PriorTerms:
        of_rotations = _rotation_priors(snapshot)
        stated = snapshot.pose_priors
        if stated is None:
            return of_rotations
        return PriorTerms(*map(np.concatenate, zip(of_rotations, stated, strict=True)))

    def frame_poses(self, poses: Array) -> Array:
        """The (n + 1 + p, 7) poses of all frames in the world, from the (n, 7) of the nodes."""
        sensors = compose_rows(poses[self.nodes], self.offsets)
        return np.ascontiguousarray(np.vstack([poses, _IDENTITY_ROW, sensors]))


def _rotation_priors(snapshot: Snapshot) -> PriorTerms:
    """The priors that are no part of a pose prior.

    An orientation prior has the information `w I` on its rotation. Gravity has `w (I - u u^T)`,
    with `u` the vertical in the body frame.
    """
    priors = snapshot.priors or Priors.of([])
    chosen = np.flatnonzero(~snapshot.prior_is_stated_whole)
    targets, weights = priors.targets[chosen], priors.weights[chosen]
    open_axes = np.where(priors.whole[chosen, None], 0.0, matrices(targets)[:, 2])
    measured_axes = np.eye(3) - open_axes[:, :, None] * open_axes[:, None, :]
    information = np.zeros((len(chosen), 6, 6))
    information[:, ROTATION, ROTATION] = weights[:, None, None] * measured_axes
    return PriorTerms(
        nodes=np.asarray(priors.nodes, np.int64)[chosen],
        poses=np.hstack([np.zeros((len(chosen), 3)), targets]),
        offsets=np.tile(_IDENTITY_ROW, (len(chosen), 1)),
        information=information,
    )
