"""RTAB-Map's landmarks as nodes of the graph. Their ids are negative."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters.system import RawEdges
from rcd_ros.geometry.poses import Pose, compose, invert
from rcd_ros.geometry.quaternions import inverses, matrices, products
from rcd_ros.graph.edge_builder import checked_pose, normalise_poses
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edges, Poses
from rcd_ros.graph.weights import NO_TILT, UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

_UNKNOWN = 1.0 / 9998.0  # The information of a variance of 9999, with room for rounding.
_ROTATION_DIAGONAL = [15, 18, 20]


def idle_links(links: RawEdges) -> tuple[Array, Array]:
    """The mask of the links that are their landmark's only one, and so close no loop.

    Then the ids of the other landmarks.
    """
    ids = np.array(links.ids, np.int64)
    counts = np.bincount(links.pairs.ravel(), minlength=len(ids))
    lone = (ids < 0) & (counts == 1)
    return lone[links.pairs[:, 0]] | lone[links.pairs[:, 1]], ids[(ids < 0) & ~lone]


def idle_poses(links: RawEdges, poses: Mapping[NodeId, Pose]) -> dict[NodeId, Pose]:
    """Where the landmarks of the idle links are, seen from these `poses`."""
    found = {}
    for row in np.flatnonzero(idle_links(links)[0]).tolist():
        (source, target), values = links.ends(row), links.poses[row]
        with suppress(InputError):
            step = checked_pose(values[:3], values[3:])
            if source in poses:
                found[target] = compose(poses[source], step)
            elif target in poses:
                found[source] = compose(poses[target], invert(step))
    return found


def towards_landmarks(links: RawEdges, kind: int) -> RawEdges:
    """Turn round the links of this `kind` that start at a landmark, as those of a MapGraph do.

    Their information is the observer's all along, and a point has no frame to measure in.
    """
    rows = np.flatnonzero(links.kinds == kind)
    rows = rows[[int(links.ids[place]) < 0 for place in links.pairs[rows, 0].tolist()]]
    if not len(rows):
        return links
    backward = links.poses[rows]
    sound = np.delete(np.arange(len(rows)), list(normalise_poses(backward)))
    rows, backward = rows[sound], backward[sound]
    pairs, poses, turns = links.pairs.copy(), links.poses.copy(), inverses(backward[:, 3:])
    pairs[rows] = pairs[rows, ::-1]
    poses[rows] = np.hstack([-np.einsum("kij,kj->ki", matrices(turns), backward[:, :3]), turns])
    return replace(links, pairs=pairs, poses=poses)


def free_points(edges: Edges, sightings: Array, given: Poses, settings: Settings) -> Array:
    """Let the `sightings` that state no orientation constrain positions alone.

    A landmark that has only those turns with its first observer. That one edge closes no loop of
    rotations, so it moves no keyframe, and the landmark can hold the frame if it outlives them.
    Returns the places of such landmarks in `edges.ids`.
    """
    if not len(sightings):
        return sightings
    stated = edges.information[sightings]
    unknown = (stated[:, _ROTATION_DIAGONAL] <= _UNKNOWN) & stated.any(axis=1, keepdims=True)
    tilted = np.abs(edges.quaternions_xyzw[sightings, :2]).max(axis=1) > NO_TILT
    is_point = unknown[:, 2] | (unknown.any(axis=1) & tilted)
    points = sightings[is_point]
    edges.weights[points] = UNKNOWN_WEIGHT

    points = points[~np.isin(edges.pairs[points, 1], edges.pairs[sightings[~is_point], 1])]
    points = points[np.argsort(edges.pairs[points, 0], kind="stable")]  # Places ascend with ids.
    firsts = points[np.unique(edges.pairs[points, 1], return_index=True)[1]]
    edges.weights[firsts] = 1.0 if settings.weights == "unit" else settings.default_sigma**-2
    for row in firsts.tolist():
        observer, point = (given.places.get(edges.ids[end]) for end in edges.pairs[row])
        if observer is not None and point is not None:
            given.rows[point, 3:] = products(given.rows[observer, 3:], edges.quaternions_xyzw[row])
    return edges.pairs[firsts, 1]
