"""RTAB-Map's landmarks as nodes of the graph. Their ids are negative.

A *sighting* is a link between a keyframe, the observer, and a landmark. A landmark that is seen
once closes no loop, so it stays out of the graph. One whose orientation is not measured is a
*point*, and constrains positions alone.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters.system import RawEdges, rows_except
from rcd_ros.geometry.poses import Pose, compose, invert, invert_rows
from rcd_ros.geometry.quaternions import products
from rcd_ros.graph.edge_builder import checked_pose, normalise_poses
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import QUATERNION_COLUMNS, TRANSLATION_COLUMNS, Edges, Poses
from rcd_ros.graph.weights import NO_TILT, UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

# That of RTAB-Map's variance for "unknown", 9999, with room for rounding.
_UNKNOWN_INFORMATION = 1.0 / 9998.0
_ROLL_PITCH_YAW = [15, 18, 20]  # on the diagonal, in a 6x6 matrix's upper triangle


def find_single_sightings(links: RawEdges) -> tuple[Array, Array]:
    """The mask of the links that are their landmark's only one, and the other landmarks' ids."""
    ids = np.array(links.ids, np.int64)
    is_landmark = ids < 0
    link_counts = np.bincount(links.pairs.ravel(), minlength=len(ids))
    seen_once = is_landmark & (link_counts == 1)
    is_single = seen_once[links.pairs[:, 0]] | seen_once[links.pairs[:, 1]]
    return is_single, ids[is_landmark & ~seen_once]


def poses_of_seen_once(links: RawEdges, poses: Mapping[NodeId, Pose]) -> dict[NodeId, Pose]:
    """Where the landmarks that are seen once are, given these `poses` of their observers."""
    is_single, _ = find_single_sightings(links)
    found = {}
    for row in np.flatnonzero(is_single).tolist():
        source, target = links.ends(row)
        values = links.poses[row]
        try:
            measurement = checked_pose(values[TRANSLATION_COLUMNS], values[QUATERNION_COLUMNS])
        except InputError:
            continue
        if source in poses:
            found[target] = compose(poses[source], measurement)
        elif target in poses:
            found[source] = compose(poses[target], invert(measurement))
    return found


def towards_landmarks(links: RawEdges, kind: int) -> RawEdges:
    """Reverse the links of this `kind` that start at a landmark, as those of a MapGraph do.

    A point has no frame to measure in. The information stays as it is, since RTAB-Map states it
    in the observer's frame for either direction. A link whose pose is unusable is left alone.
    """
    rows = np.flatnonzero(links.kinds == kind)
    from_landmark = [int(links.ids[place]) < 0 for place in links.pairs[rows, 0].tolist()]
    rows = rows[from_landmark]
    if not len(rows):
        return links
    backward = links.poses[rows]
    usable = rows_except(len(rows), normalise_poses(backward))
    rows = rows[usable]
    pairs = links.pairs.copy()
    pairs[rows] = pairs[rows, ::-1]
    poses = links.poses.copy()
    poses[rows] = invert_rows(backward[usable])
    return replace(links, pairs=pairs, poses=poses)


def release_points(edges: Edges, sightings: Array, given: Poses, settings: Settings) -> Array:
    """Take the rotation weight from the rows `sightings` of `edges` that state no orientation.

    A landmark with no other sightings is a point. It still needs some orientation, so it keeps
    the rotation from its first observer, in `edges` and in the sender's poses `given`. That one
    edge closes no loop of rotations, so it moves no keyframe, and the point can fix the world
    frame if it outlives the keyframes. Returns the places of the points in `edges.ids`.
    """
    if not len(sightings):
        return sightings
    unoriented = _states_no_orientation(edges, sightings)
    edges.weights[sightings[unoriented]] = UNKNOWN_WEIGHT

    observers, seen = edges.pairs.T
    oriented_landmarks = seen[sightings[~unoriented]]
    of_points = sightings[~np.isin(seen[sightings], oriented_landmarks)]
    oldest_first = of_points[np.argsort(observers[of_points], kind="stable")]  # Places follow ids.
    points, first_seen_at = np.unique(seen[oldest_first], return_index=True)
    first_sightings = oldest_first[first_seen_at]
    default_weight = 1.0 if settings.weights == "unit" else settings.default_sigma**-2
    edges.weights[first_sightings] = default_weight

    orientations = given.rows[:, QUATERNION_COLUMNS]
    for row in first_sightings.tolist():
        observer, point = (given.places.get(edges.ids[end]) for end in edges.pairs[row])
        if observer is not None and point is not None:
            orientations[point] = products(orientations[observer], edges.quaternions_xyzw[row])
    return points


def _states_no_orientation(edges: Edges, rows: Array) -> Array:
    """For each of these rows: its yaw is unknown, or its roll or pitch is and it is not planar."""
    information = edges.information[rows]
    has_information = information.any(axis=1, keepdims=True)
    unknown = (information[:, _ROLL_PITCH_YAW] <= _UNKNOWN_INFORMATION) & has_information
    roll_unknown, pitch_unknown, yaw_unknown = unknown.T
    tilted = np.abs(edges.quaternions_xyzw[rows, :2]).max(axis=1) > NO_TILT
    return yaw_unknown | ((roll_unknown | pitch_unknown) & tilted)
