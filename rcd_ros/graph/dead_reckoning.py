"""Poses from chaining edges, without closing any loop."""

from __future__ import annotations

import heapq
from collections import defaultdict

import numpy as np

from rcd_ros.geometry.poses import Pose, compose, invert
from rcd_ros.graph.copying import whole_snapshot
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import trip_order
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Poses
from rcd_ros.graph.snapshot import Snapshot


def starting_poses(graph: PoseGraph | Snapshot) -> Poses:
    """The input's poses, in order of age, with dead reckoning for the nodes that have none."""
    snapshot = whole_snapshot(graph)
    rows = np.hstack([snapshot.given_positions, snapshot.given])
    if not snapshot.posed.all():
        rows[~snapshot.posed] = Poses.of(dead_reckoning(snapshot)).rows[~snapshot.posed]
    return Poses(snapshot.ids, rows)


def dead_reckoning(graph: PoseGraph | Snapshot) -> dict[NodeId, Pose]:
    """Poses from chaining edges, without closing any loop, in order of age.

    The chain prefers marked odometry, then edges between nodes close along the trip. Each component
    starts from its first node's given pose.
    """
    snapshot = whole_snapshot(graph)
    nodes, edges = snapshot.ids, list(snapshot.edges(snapshot.numbers_by_arrival()))
    given = Poses(nodes, np.hstack([snapshot.given_positions, snapshot.given]))
    place = dict(zip(nodes, trip_order(nodes, snapshot.pairs).tolist(), strict=True))
    incident = defaultdict(list)
    for number, edge in enumerate(edges):
        rank = (not edge.odometry, abs(place[edge.source] - place[edge.target]), number)
        incident[edge.source].append(rank)
        incident[edge.target].append(rank)
    poses: dict[NodeId, Pose] = {}
    for root in (node for node in nodes if node not in poses):
        poses[root] = given[root]
        frontier = sorted(incident[root])
        while frontier:
            source, target, *measured = edges[heapq.heappop(frontier)[2]][:4]
            if source in poses and target in poses:
                continue
            step = Pose._make(measured)
            if target in poses:
                source, target, step = target, source, invert(step)
            poses[target] = compose(poses[source], step)
            for rank in incident[target]:
                heapq.heappush(frontier, rank)
    return {node: poses[node] for node in nodes}
