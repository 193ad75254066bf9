"""RTAB-Map's MapGraph and MapData.

Each message is the complete graph of RTAB-Map's working memory: its links, with information that
has translation first, its own estimate of the poses, and its `map_to_odom`. The solved graph goes
back as a MapGraph with our poses and RTAB-Map's own links.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import base, columns, landmarks
from rcd_ros.formats.adapters.base import Message, Types
from rcd_ros.formats.adapters.system import (
    SECOND_BLOCK_DIAGONAL,
    RawEdges,
    SystemAdapter,
    add_poses,
    count_skipped,
)
from rcd_ros.formats.cdr.stamps import is_usable_stamp
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose, compose, invert, pose_of_row
from rcd_ros.graph import noise
from rcd_ros.graph.edge_builder import checked_pose, information_of
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import (
    QUATERNION_COLUMNS,
    TRANSLATION_COLUMNS,
    Edge,
    Edges,
    GraphChange,
    Poses,
)
from rcd_ros.runtime.jit import Array

# Values of `Link.type`.
_NEIGHBOUR = 0
_GLOBAL_CLOSURE = 1
_LOCAL_SPACE_CLOSURE = 2
_LOCAL_TIME_CLOSURE = 3
_USER_CLOSURE = 4
_VIRTUAL_CLOSURE = 5  # The planner makes it from the current estimate, so it measures nothing.
_MERGED_NEIGHBOUR = 6
_PRIOR = 7
_LANDMARK = 8
_GRAVITY = 9

_ODOMETRY_KINDS = (_NEIGHBOUR, _MERGED_NEIGHBOUR)
_CLOSURE_KINDS = (_GLOBAL_CLOSURE, _LOCAL_SPACE_CLOSURE, _LOCAL_TIME_CLOSURE, _USER_CLOSURE)
_EDGE_KINDS = (*_ODOMETRY_KINDS, *_CLOSURE_KINDS, _LANDMARK)
_SKIPPED_NAMES = {
    _VIRTUAL_CLOSURE: "planner link",
    _PRIOR: "prior",
    _LANDMARK: "landmark",
    _GRAVITY: "gravity",
}
_ID_LIMIT = 2**31  # An id is an int32.


class _SentLinks(NamedTuple):
    """A message's links as they came, and our edges: `edges[k]` is the link `rows[k]`."""

    links: RawEdges
    edges: Edges
    rows: Array


class _Link(NamedTuple):
    """One link to publish."""

    source: NodeId
    target: NodeId
    kind: int
    pose: Any  # 7 floats
    information: Any  # 36 floats


class MapGraphAdapter(SystemAdapter):
    """Reads RTAB-Map's graph, and remembers what it needs to send the solved one back."""

    type_name = "rtabmap_msgs/msg/MapGraph"
    default_topic = "mapGraph"
    latched = True
    always_whole = True
    numbers_keyframes = True
    install = "apt install ros-$ROS_DISTRO-rtabmap-msgs"
    republishes = "rtabmap_msgs/msg/MapGraph"

    # Replaced, never edited: `write` may be reading them in another thread.
    _sent: _SentLinks | None = None
    _newest_in_odom: tuple[NodeId, Pose] | None = None

    def read(self, message: Message) -> GraphChange:
        return self._read_graph(message, base.seconds(message.header))

    def read_columns(self, links: RawEdges, ids: Array, poses: Array, stamp: float) -> GraphChange:
        """The graph of these links, and of the (n, 7) `poses` of the nodes `ids`."""
        change = GraphChange(whole=True, scope="rtabmap")
        is_single_sighting, landmark_ids = landmarks.find_single_sightings(links)
        # Landmarks go last, so that the oldest node, which fixes the world frame, is a keyframe.
        order = np.append(np.flatnonzero(ids >= 0), np.flatnonzero(np.isin(ids, landmark_ids)))
        given = add_poses(change, ids[order].tolist(), poses[order], stamp)

        is_edge = np.isin(links.kinds, _EDGE_KINDS) & ~is_single_sighting
        measured = landmarks.towards_landmarks(links.where(is_edge), _LANDMARK)
        marks = np.isin(measured.kinds, _ODOMETRY_KINDS)
        edges, rows = self._add_edges(change, measured, information=measured.matrices, marks=marks)
        sightings = np.flatnonzero(measured.kinds[rows] == _LANDMARK)
        points = landmarks.release_points(edges, sightings, given, self.builder.settings)

        is_gravity = links.at_one_node(_GRAVITY)
        self._add_gravity(change, links.where(is_gravity))  # RTAB-Map ignores its information too.
        is_prior = links.at_one_node(_PRIOR) & ~np.isin(links.pairs[:, 0], points)
        with np.errstate(all="ignore"):
            variances = 1.0 / links.matrices[is_prior, SECOND_BLOCK_DIAGONAL]
            self._add_priors(change, links.where(is_prior), variances)

        unused = ~(is_edge | is_gravity | is_prior)
        count_skipped(change, links.kinds[unused], _SKIPPED_NAMES, "link")
        self._sent = _SentLinks(links, edges, np.flatnonzero(is_edge)[rows])
        return change

    def _read_graph(self, graph: Message, stamp: float) -> GraphChange:
        links = raw_links(
            columns.numbers(graph.links, "from_id", "to_id", "type"),
            columns.transforms(graph.links, "transform"),
            columns.arrays(graph.links, "information", 36),
        )
        ids = np.asarray(graph.poses_id, np.int64)
        poses = columns.poses(graph.poses)
        if len(ids) != len(poses):
            change = self.read_columns(links, ids[:0], poses[:0], stamp)
            change.problems.append(f"the poses are left out: {len(poses)} poses for {len(ids)} ids")
            return change
        change = self.read_columns(links, ids, poses, stamp)
        self._note_odometry(graph.map_to_odom, Poses.of(change.poses))
        return change

    def _note_odometry(self, map_to_odom: Message, poses: Poses) -> None:
        """Keep the newest node's odometry pose, from which our own `map_to_odom` follows."""
        if not poses.ids:
            return
        try:
            correction = checked_pose(*base.raw_transform(map_to_odom))
        except InputError:  # RTAB-Map sends a transform of all zeros for none.
            return
        newest = max(poses.ids)
        pose = pose_of_row(poses.rows[poses.ids.index(newest)])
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
        sent = self._sent
        if sent is not None:
            poses = {**poses, **landmarks.poses_of_seen_once(sent.links, poses)}
        ids = sorted(filter(_fits_message, poses))
        published = set(ids)
        left_out = set(rejected)
        links = _links_to_publish(sent, [edge for edge in edges if edge not in left_out])
        return types("rtabmap_msgs/msg/MapGraph")(
            header=header,
            map_to_odom=base.transform_message(types, *self._map_to_odom(poses)),
            poses_id=ids,
            poses=[base.pose_message(types, *poses[node]) for node in ids],
            links=[
                _link_message(types, link)
                for link in links
                if link.source in published and link.target in published
            ],
        )

    def _map_to_odom(self, poses: Mapping[NodeId, Pose]) -> Pose:
        """`T_map_odom = T_map_newest T_odom_newest^-1`, or the identity if either is unknown."""
        newest_in_odom = self._newest_in_odom
        if newest_in_odom is None:
            return IDENTITY_POSE
        newest, pose_in_odom = newest_in_odom
        if newest not in poses or not _fits_message(newest):
            return IDENTITY_POSE
        return compose(poses[newest], invert(pose_in_odom))


class MapDataAdapter(MapGraphAdapter):
    """A MapGraph together with the data of some nodes, of which we take the stamps."""

    type_name = "rtabmap_msgs/msg/MapData"
    default_topic = "mapData"
    latched = False

    def read(self, message: Message) -> GraphChange:
        change = self._read_graph(message.graph, base.seconds(message.header))
        nodes = getattr(message, "nodes", ())  # unread in a bag without type definitions
        stamps = columns.numbers(nodes, "id", "stamp", dtype=float).tolist()
        change.stamps.update((int(node), stamp) for node, stamp in stamps if is_usable_stamp(stamp))
        return change


def raw_links(ends_and_kinds: Array, poses: Array, information: Array) -> RawEdges:
    """From (m, 3) `from_id, to_id, type`, (m, 7) transforms and (m, 36) information."""
    ids, pairs = columns.ids_and_places(ends_and_kinds[:, :2])
    return RawEdges(ids, pairs, ends_and_kinds[:, 2], poses, information)


def _fits_message(node: NodeId) -> bool:
    return isinstance(node, int) and -_ID_LIMIT <= node < _ID_LIMIT


def _links_to_publish(sent: _SentLinks | None, kept: list[Edge]) -> list[_Link]:
    """RTAB-Map's own links as they came, less the edges not `kept`; then other topics' edges."""
    if sent is None:
        return [_link_of(edge) for edge in kept]
    links = sent.links
    sent_edges = list(sent.edges)
    kept_set = set(kept)
    dropped_rows = {
        row
        for edge, row in zip(sent_edges, sent.rows.tolist(), strict=True)
        if edge not in kept_set
    }
    own_links = [
        _Link(*links.ends(row), kind, links.poses[row], links.matrices[row])
        for row, kind in enumerate(links.kinds.tolist())
        if row not in dropped_rows
    ]
    from_other_topics = kept_set.difference(sent_edges)
    return own_links + [_link_of(edge) for edge in kept if edge in from_other_topics]


def _link_of(edge: Edge) -> _Link:
    if isinstance(edge.target, int) and edge.target < 0:
        kind = _LANDMARK
    elif edge.odometry:
        kind = _NEIGHBOUR
    else:
        kind = _GLOBAL_CLOSURE
    pose = (*edge.translation, *edge.quaternion_xyzw)
    return _Link(edge.source, edge.target, kind, pose, noise.full_matrix(information_of(edge)))


def _link_message(types: Types, link: _Link) -> Message:
    translation, quaternion = link.pose[TRANSLATION_COLUMNS], link.pose[QUATERNION_COLUMNS]
    return types("rtabmap_msgs/msg/Link")(
        from_id=link.source,
        to_id=link.target,
        type=link.kind,
        transform=base.transform_message(types, translation, quaternion),
        information=np.array(link.information, dtype=np.float64),
    )
