"""The terms of chi2: what each kept edge and each prior says about whole poses.

A term compares a measured pose `Z` with the pose of a *target* seen from a *source*. An edge has
two nodes for those. A prior has the world for its source, and a sensor on a node for its target.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.poses import invert_rows
from rcd_ros.geometry.quaternions import IDENTITY, matrices
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.information import ROTATION, OpenAxes

_NO_OFFSET = (0.0, 0.0, 0.0, *IDENTITY)


class Terms(NamedTuple):
    """k terms. A *hinge* is one that measures its rotation about all axes but one."""

    inverse_measured: Array  # (k, 7) `Z^-1`
    information: Array  # (k, 6, 6)
    measures_rotation: Array  # (k,) about all three axes
    hinges: Array  # (h,) rows
    hinge_axes: Array  # (h, 3) the open axis of each, in the frame of `Z`

    @staticmethod
    def of(measured: Array, information: Array) -> Terms:
        open_axes = OpenAxes.of(information[:, ROTATION, ROTATION])
        measures_rotation = np.ones(len(measured), bool)
        measures_rotation[open_axes.rows] = False
        is_hinge = open_axes.placeholders().sum(axis=1) == 1
        hinges, hinge_axes = open_axes.rows[is_hinge], open_axes.axes[is_hinge, :, 0]
        return Terms(invert_rows(measured), information, measures_rotation, hinges, hinge_axes)


class PriorTerms(NamedTuple):
    """All p priors of a graph, each once."""

    nodes: Array  # (p,) places
    offsets: Array  # (p, 7) the sensor's pose on the body
    terms: Terms

    @staticmethod
    def of(snapshot: Snapshot) -> PriorTerms:
        nodes, measured, offsets, information = _rotation_priors(snapshot)
        stated = getattr(snapshot, "pose_priors", None)
        if stated is not None:
            nodes = np.append(nodes, stated.nodes)
            measured = np.vstack([measured, stated.poses])
            offsets = np.vstack([offsets, stated.offsets])
            information = np.vstack([information, stated.information])
        return PriorTerms(nodes, offsets, Terms.of(measured, information))


def _rotation_priors(snapshot: Snapshot) -> tuple[Array, Array, Array, Array]:
    """The nodes, poses, offsets and information of the priors that are no part of a pose prior.

    An orientation prior has the information `w I` on its rotation. Gravity has `w (I - u u^T)`,
    with `u` the vertical in the body frame.
    """
    priors = snapshot.priors
    if priors is None:
        return np.empty(0, np.int64), np.empty((0, 7)), np.empty((0, 7)), np.empty((0, 6, 6))
    chosen = np.arange(len(priors.weights))
    if getattr(snapshot, "pose_priors", None) is not None:
        chosen = chosen[~vars(snapshot)["prior_is_stated_whole"]]
    targets, weights = priors.targets[chosen], priors.weights[chosen]
    open_axes = np.where(priors.whole[chosen, None], 0.0, matrices(targets)[:, 2])
    measured_axes = np.eye(3) - open_axes[:, :, None] * open_axes[:, None, :]
    information = np.zeros((len(chosen), 6, 6))
    information[:, ROTATION, ROTATION] = weights[:, None, None] * measured_axes
    poses = np.hstack([np.zeros((len(chosen), 3)), targets])
    offsets = np.tile(_NO_OFFSET, (len(chosen), 1))
    return np.asarray(priors.nodes, np.int64)[chosen], poses, offsets, information
