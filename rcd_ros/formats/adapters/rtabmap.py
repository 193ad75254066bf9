"""RTAB-Map's MapGraph and MapData."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import numpy as np

from rcd_ros.formats import noise
from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.base import Message, Types
from rcd_ros.formats.adapters.whole import Link, SystemAdapter, add_poses
from rcd_ros.formats.builder import checked_pose, information_of
from rcd_ros.formats.rigid import compose, inverse
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import IDENTITY, Edge, GraphChange, Pose

_NEIGHBOUR, _GLOBAL_CLOSURE, _MERGED_NEIGHBOUR = 0, 1, 6
_MEASUREMENTS = range(7)  # odometry and five kinds of closure
_OTHER_KINDS = {7: "prior", 8: "landmark", 9: "gravity"}


class MapGraphAdapter(SystemAdapter):
    type_name = "rtabmap_msgs/msg/MapGraph"
    default_topic = "mapGraph"
    latched = True
    always_whole = True
    install = "apt install ros-$ROS_DISTRO-rtabmap-msgs"
    republishes = "rtabmap_msgs/msg/MapGraph"

    _newest_in_odom: tuple[NodeId, Pose] | None = None

    def read(self, message: Message) -> GraphChange:
        return self._read_graph(message, base.seconds(message.header))

    def _read_graph(self, graph: Message, stamp: float) -> GraphChange:
        change = GraphChange(whole=True, scope="rtabmap")
        links = []
        for link in graph.links:
            ends, kind = (int(link.from_id), int(link.to_id)), link.type
            if kind in _MEASUREMENTS:
                pose = base.raw_transform(link.transform)
                links.append(Link(*ends, kind, pose, base.raw_matrix(link.information)))
            else:
                change.skipped[_OTHER_KINDS.get(kind, f"link of type {kind}")] += 1
        self._add_links(change, links)
        if len(graph.poses_id) == len(graph.poses):
            poses = zip(map(int, graph.poses_id), graph.poses, strict=True)
            add_poses(change, (item for item in poses if item[0] >= 0), stamp)  # no landmarks
            self._note_odometry(graph.map_to_odom, change.poses)
        else:
            change.problems.append(
                f"the poses are left out: {len(graph.poses)} poses for {len(graph.poses_id)} ids"
            )
        return change

    def _build(self, link: Link, warn: Callable[[str], None]) -> Edge:
        return self.builder.edge(
            link.source,
            link.target,
            checked_pose(*link.pose),
            warn,
            information=noise.upper_triangle(base.matrix_values(link.matrix, 36)),
            odometry=link.kind in (_NEIGHBOUR, _MERGED_NEIGHBOUR),
        )

    def _note_odometry(self, map_to_odom: Message, poses: Mapping[NodeId, Pose]) -> None:
        """Keep the newest node's odometry pose, from which our own `map_to_odom` follows."""
        try:
            newest = max(poses)
            correction = checked_pose(*base.raw_transform(map_to_odom))
        except ValueError:  # no poses, or the all-zero transform that stands for none
            return
        self._newest_in_odom = newest, compose(inverse(correction), poses[newest])

    def write(
        self,
        types: Types,
        header: Message,
        poses: Mapping[NodeId, Pose],
        edges: Collection[Edge],
        rejected: Collection[Edge],
        stamps: Mapping[NodeId, float],
    ) -> Message:
        held = {n: pose for n, pose in poses.items() if isinstance(n, int) and 0 <= n < 2**31}
        originals, left_out = self._links_by_edge(), set(rejected)
        newest, correction = self._newest_in_odom, IDENTITY
        if newest is not None and newest[0] in held:
            correction = compose(poses[newest[0]], inverse(newest[1]))
        return types("rtabmap_msgs/msg/MapGraph")(
            header=header,
            map_to_odom=base.transform_message(types, *correction),
            poses_id=list(held),
            poses=[base.pose_message(types, *pose) for pose in held.values()],
            links=[
                _link_message(types, edge, originals.get(edge))
                for edge in edges
                if edge.source in held and edge.target in held and edge not in left_out
            ],
        )


class MapDataAdapter(MapGraphAdapter):
    type_name = "rtabmap_msgs/msg/MapData"
    default_topic = "mapData"
    latched = False

    def read(self, message: Message) -> GraphChange:
        change = self._read_graph(message.graph, base.seconds(message.header))
        nodes = getattr(message, "nodes", ())  # unread in a bag without type definitions
        change.stamps.update((n.id, n.stamp) for n in nodes if 0.0 < n.stamp < 2**31)
        return change


def _link_message(types: Types, edge: Edge, original: Link | None) -> Message:
    kind = _NEIGHBOUR if edge.odometry else _GLOBAL_CLOSURE
    return types("rtabmap_msgs/msg/Link")(
        from_id=edge.source,
        to_id=edge.target,
        type=original.kind if original else kind,
        transform=base.transform_message(types, edge.translation, edge.quaternion_xyzw),
        information=np.array(noise.full_matrix(information_of(edge)), dtype=np.float64),
    )
