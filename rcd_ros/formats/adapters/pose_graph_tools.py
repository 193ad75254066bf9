"""The PoseGraph of pose_graph_tools, which Kimera and Hydra send."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from rcd_ros.formats.adapters import base, columns
from rcd_ros.formats.adapters.base import Message, Types
from rcd_ros.formats.adapters.system import RawEdges, SystemAdapter, add_poses, count_skipped
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph import noise
from rcd_ros.graph.edge_builder import covariance_of
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import robot_and_key
from rcd_ros.graph.records import Edge, Edges, GraphChange
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

_ODOMETRY, _CLOSURE, _REJECTED, _PRIOR = 0, 1, 3, 7
_OTHER_KINDS = {2: "landmark", 4: "mesh", 5: "mesh", 6: "mesh", 7: "prior", 8: "rejected prior"}
_INDEX_BITS = np.uint64(2**56 - 1)  # A GTSAM symbol keeps a letter above its index.


class PoseGraphToolsAdapter(SystemAdapter):
    type_name = "pose_graph_tools_msgs/msg/PoseGraph"
    default_topic = "pose_graph_incremental"
    install = "build pose_graph_tools_msgs from github.com/MIT-SPARK/pose_graph_tools with colcon"
    republishes = "pose_graph_tools_msgs/msg/PoseGraph"

    def __init__(self, settings: Settings | None = None, topic: str = "") -> None:
        super().__init__(settings, topic)
        self._starts: dict[int, int] = {}  # The earliest keyframe heard of each robot's odometry.
        self._last: dict[str, tuple[Edges, Array, Array]] = {}  # with their rows in the matrices

    def read(self, message: Message) -> GraphChange:
        edges, change = message.edges, GraphChange()
        keys = columns.numbers(edges, "key_from", "key_to", dtype=np.uint64)
        robots = columns.numbers(edges, "robot_from", "robot_to")
        kinds = columns.numbers(edges, "type").ravel()
        matrices = columns.arrays(edges, "covariance", 36)
        links = RawEdges(
            *columns.named(keys, robots), kinds, columns.poses(edges, "pose"), matrices
        )
        steps = kinds == _ODOMETRY
        change.scope = self._scope(robots[steps, 0], keys[steps, 0] & _INDEX_BITS)
        change.whole = bool(change.scope)

        measured = links.where(steps | _standing_closures(change, links))
        covariances = measured.matrices.take(noise.SWAPPED, axis=1)
        marks = measured.kinds == _ODOMETRY
        built = self._add_edges(change, measured, covariance=covariances, marks=marks)
        if change.whole:  # Replaced, never edited: `write` may be reading it in another thread.
            self._last = {**self._last, change.scope: (*built, measured.matrices)}
        foreign = set() if measured is links else self._add_others(change, links, measured)
        _add_nodes(change, message, foreign)
        return change

    def _add_others(self, change: GraphChange, links: RawEdges, measured: RawEdges) -> set[NodeId]:
        """Returns the nodes that only edges of no use to us touch: mesh vertices and landmarks."""
        is_prior = links.at_one_node(_PRIOR)
        self._add_priors(change, links.where(is_prior), links.matrices[is_prior, :15:7])
        unused = ~is_prior & ~np.isin(links.kinds, (_ODOMETRY, _CLOSURE, _REJECTED))
        count_skipped(change, links.kinds[unused], _OTHER_KINDS, "edge")
        touched = np.zeros(len(links.ids), bool)
        touched[links.pairs[unused & (links.pairs[:, 0] != links.pairs[:, 1])]] = True
        touched[measured.pairs] = False
        return {links.ids[place] for place in np.flatnonzero(touched).tolist()}

    def _scope(self, robots: Array, keyframes: Array) -> str:
        """Whose whole graph has odometry from these keyframes on; empty for an increment.

        The type does not say. A whole graph starts at keyframe 0, or on a topic named `pose_graph`
        where its robot's first message did. A closure may name other robots; odometry does not.
        """
        if not len(robots) or "incremental" in self.topic:
            return ""
        robot = int(robots.min())
        start = int(keyframes[robots == robot].min())
        self._starts[robot] = min(start, self._starts.get(robot, start))
        if start == 0:
            return f"robot {robot}"
        if start == self._starts[robot] and self.topic.rpartition("/")[2] == "pose_graph":
            # After a restart this may be an increment, which must not replace a stored one.
            return f"robot {robot} from {start}"
        return ""

    def _covariances(self) -> dict[Edge, Array]:
        """As the last whole graphs stated them."""
        return {
            edge: matrices[row]
            for edges, rows, matrices in self._last.values()
            for edge, row in zip(edges, rows, strict=True)
        }

    def write(
        self,
        types: Types,
        header: Message,
        poses: Mapping[NodeId, Pose],
        edges: Collection[Edge],
        rejected: Collection[Edge],
        stamps: Mapping[NodeId, float],
    ) -> Message:
        names = {node: name for node in poses if (name := robot_and_key(node))}
        originals, left_out = self._covariances(), set(rejected)
        nodes = [
            types("pose_graph_tools_msgs/msg/PoseGraphNode")(
                header=base.header_message(types, stamps.get(node, 0.0), header.frame_id),
                robot_id=robot,
                key=key,
                pose=base.pose_message(types, *poses[node]),
            )
            for node, (robot, key) in names.items()
        ]
        links = [
            types("pose_graph_tools_msgs/msg/PoseGraphEdge")(
                header=header,
                robot_from=names[edge.source][0],
                key_from=names[edge.source][1],
                robot_to=names[edge.target][0],
                key_to=names[edge.target][1],
                type=_REJECTED if edge in left_out else _ODOMETRY if edge.odometry else _CLOSURE,
                pose=base.pose_message(types, edge.translation, edge.quaternion_xyzw),
                covariance=_covariance(edge, originals.get(edge)),
            )
            # Rejections go first, or they would withdraw a kept closure of the same pair.
            for edge in sorted(edges, key=lambda edge: edge not in left_out)
            if edge.source in names and edge.target in names
        ]
        return types(self.type_name)(header=header, nodes=nodes, edges=links)


def _standing_closures(change: GraphChange, links: RawEdges) -> Array:
    """The mask of the closures that no later edge rejects. Rejections go into `change`."""
    standing, rejected_at = links.kinds == _CLOSURE, {}
    for row in np.flatnonzero(links.kinds == _REJECTED).tolist():
        change.withdrawn.append(links.ends(row))
        rejected_at[frozenset(links.ends(row))] = row
    for row in np.flatnonzero(standing).tolist() if rejected_at else ():
        standing[row] = rejected_at.get(frozenset(links.ends(row)), -1) < row
    return standing


def _add_nodes(change: GraphChange, message: Message, foreign: set[NodeId]) -> None:
    nodes = message.nodes
    keys = columns.numbers(nodes, "key", dtype=np.uint64).ravel()
    robots, sec, nanosec = columns.numbers(
        nodes, "robot_id", "header.stamp.sec", "header.stamp.nanosec"
    ).T
    ids, poses = columns.robot_nodes(keys, robots), columns.poses(nodes, "pose")
    stamps = sec + 1e-9 * nanosec
    stamps[stamps == 0.0] = base.seconds(message.header)
    if stamps.any():
        change.stamps = dict(zip(ids, stamps.tolist(), strict=True))
    if foreign:
        own = [row for row, node in enumerate(ids) if node not in foreign]
        ids, poses = [ids[row] for row in own], poses[own]
    add_poses(change, ids, poses)


def _covariance(edge: Edge, original: Array | None) -> Array:
    if original is not None:
        return original.copy()
    values = (edge.information and noise.inverse6(edge.information)) or covariance_of(edge)
    return np.array(noise.swap_blocks(noise.full_matrix(values)), dtype=np.float64)
