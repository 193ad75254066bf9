"""RTAB-Map's MapGraph and MapData."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from rcd_ros.formats.adapters import base, columns, landmarks
from rcd_ros.formats.adapters.base import Message, Types
from rcd_ros.formats.adapters.system import RawEdges, SystemAdapter, add_poses, count_skipped
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose, compose, invert
from rcd_ros.graph import noise
from rcd_ros.graph.edge_builder import checked_pose, information_of
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edge, Edges, GraphChange, Poses
from rcd_ros.runtime.jit import Array

_NEIGHBOUR, _GLOBAL_CLOSURE, _MERGED_NEIGHBOUR, _PRIOR, _LANDMARK, _GRAVITY = 0, 1, 6, 7, 8, 9
_MEASUREMENTS = (_NEIGHBOUR, _GLOBAL_CLOSURE, 2, 3, 4, _MERGED_NEIGHBOUR, _LANDMARK)
_OTHER_KINDS = {5: "planner link", _PRIOR: "prior", _LANDMARK: "landmark", _GRAVITY: "gravity"}


class _Sent(NamedTuple):
    """A message's links, and the edges that we made of these rows of them."""

    links: RawEdges
    edges: Edges
    rows: Array


class MapGraphAdapter(SystemAdapter):
    type_name = "rtabmap_msgs/msg/MapGraph"
    default_topic = "mapGraph"
    latched = True
    always_whole = True
    numbers_keyframes = True
    install = "apt install ros-$ROS_DISTRO-rtabmap-msgs"
    republishes = "rtabmap_msgs/msg/MapGraph"

    # Replaced, never edited: `write` may be reading them in another thread.
    _last: _Sent | None = None
    _newest_in_odom: tuple[NodeId, Pose] | None = None

    def read(self, message: Message) -> GraphChange:
        return self._read_graph(message, base.seconds(message.header))

    def read_columns(self, links: RawEdges, ids: Array, poses: Array, stamp: float) -> GraphChange:
        """The graph of these links, and of the (n, 7) `poses` of the nodes `ids`."""
        change = GraphChange(whole=True, scope="rtabmap")
        idle, placed = landmarks.idle_links(links)
        # Landmarks go last, so that a keyframe holds the frame.
        order = np.append(np.flatnonzero(ids >= 0), np.flatnonzero(np.isin(ids, placed)))
        given = add_poses(change, ids[order].tolist(), poses[order], stamp)
        is_edge = np.isin(links.kinds, _MEASUREMENTS) & ~idle
        measured = landmarks.towards_landmarks(links.where(is_edge), _LANDMARK)
        marks = np.isin(measured.kinds, (_NEIGHBOUR, _MERGED_NEIGHBOUR))
        edges, rows = self._add_edges(change, measured, information=measured.matrices, marks=marks)
        sightings = np.flatnonzero(measured.kinds[rows] == _LANDMARK)
        points = landmarks.free_points(edges, sightings, given, self.builder.settings)

        is_gravity = links.at_one_node(_GRAVITY)
        is_prior = links.at_one_node(_PRIOR) & ~np.isin(links.pairs[:, 0], points)
        self._add_gravity(change, links.where(is_gravity))  # RTAB-Map ignores its information too.
        with np.errstate(all="ignore"):
            self._add_priors(change, links.where(is_prior), 1.0 / links.matrices[is_prior, 21::7])
        count_skipped(change, links.kinds[~(is_edge | is_gravity | is_prior)], _OTHER_KINDS, "link")
        self._last = _Sent(links, edges, np.flatnonzero(is_edge)[rows])
        return change

    def _read_graph(self, graph: Message, stamp: float) -> GraphChange:
        fields = columns.numbers(graph.links, "from_id", "to_id", "type")
        links = RawEdges(
            *columns.named(fields[:, :2]),
            fields[:, 2],
            columns.transforms(graph.links, "transform"),
            columns.arrays(graph.links, "information", 36),
        )
        ids, poses = np.asarray(graph.poses_id, np.int64), columns.poses(graph.poses)
        if len(ids) != len(poses):
            change = self.read_columns(links, ids[:0], poses[:0], stamp)
            change.problems.append(f"the poses are left out: {len(poses)} poses for {len(ids)} ids")
            return change
        change = self.read_columns(links, ids, poses, stamp)
        self._note_odometry(graph.map_to_odom, Poses.of(change.poses))
        return change

    def _note_odometry(self, map_to_odom: Message, poses: Poses) -> None:
        """Keep the newest node's odometry pose, from which our own `map_to_odom` follows."""
        try:
            newest = max(poses.ids)
            correction = checked_pose(*base.raw_transform(map_to_odom))
        except ValueError:  # no poses, or the all-zero transform that stands for none
            return
        row = poses.rows[poses.ids.index(newest)].tolist()
        pose = Pose(tuple(row[:3]), tuple(row[3:]))
        self._newest_in_odom = newest, compose(invert(correction), pose)

    def write(
        self,
        types: Types,
        header: Message,
        poses: Mapping[NodeId, Pose],
        edges: Collection[Edge],
        rejected: Collection[Edge],
        stamps: Mapping[NodeId, float],
    ) -> Message:
        if self._last is not None:
            poses = {**poses, **landmarks.idle_poses(self._last.links, poses)}
        ids = sorted(node for node in poses if isinstance(node, int) and -(2**31) <= node < 2**31)
        held, newest, correction = set(ids), self._newest_in_odom, IDENTITY_POSE
        if newest is not None and newest[0] in held:
            correction = compose(poses[newest[0]], invert(newest[1]))
        left_out = set(rejected)
        links = self._links([edge for edge in edges if edge not in left_out])
        return types("rtabmap_msgs/msg/MapGraph")(
            header=header,
            map_to_odom=base.transform_message(types, *correction),
            poses_id=ids,
            poses=[base.pose_message(types, *poses[node]) for node in ids],
            links=[
                _link_message(types, *link) for link in links if link[0] in held and link[1] in held
            ],
        )

    def _links(self, kept: list[Edge]) -> list[tuple]:
        """RTAB-Map's own links as they came, less those not `kept`; then other topics' edges."""
        if self._last is None:
            return list(map(_link_of, kept))
        links, edges, rows = self._last
        own, standing = list(edges), set(kept)
        gone = {row for edge, row in zip(own, rows.tolist(), strict=True) if edge not in standing}
        foreign = standing.difference(own)
        return [
            (*links.ends(row), int(links.kinds[row]), links.poses[row], links.matrices[row])
            for row in range(len(links.kinds))
            if row not in gone
        ] + [_link_of(edge) for edge in kept if edge in foreign]


class MapDataAdapter(MapGraphAdapter):
    type_name = "rtabmap_msgs/msg/MapData"
    default_topic = "mapData"
    latched = False

    def read(self, message: Message) -> GraphChange:
        change = self._read_graph(message.graph, base.seconds(message.header))
        nodes = getattr(message, "nodes", ())  # unread in a bag without type definitions
        stamps = columns.numbers(nodes, "id", "stamp", dtype=float).tolist()
        change.stamps.update((int(node), stamp) for node, stamp in stamps if 0.0 < stamp < 2**31)
        return change


def _link_of(edge: Edge) -> tuple:
    kind = _NEIGHBOUR if edge.odometry else _GLOBAL_CLOSURE
    if isinstance(edge.target, int) and edge.target < 0:
        kind = _LANDMARK
    pose = (*edge.translation, *edge.quaternion_xyzw)
    return edge.source, edge.target, kind, pose, noise.full_matrix(information_of(edge))


def _link_message(
    types: Types, source: int, target: int, kind: int, pose: tuple, information: tuple
) -> Message:
    return types("rtabmap_msgs/msg/Link")(
        from_id=source,
        to_id=target,
        type=kind,
        transform=base.transform_message(types, pose[:3], pose[3:]),
        information=np.array(information, dtype=np.float64),
    )
