"""Products and inverses of poses, and chains of them."""

from __future__ import annotations

import heapq
from collections import defaultdict

import numpy as np

from rcd_ros.formats.contents import Contents
from rcd_ros.formats.keys import trip_order
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Pose, Poses, Quaternion, Vector


def starting_poses(graph: PoseGraph | Contents) -> Poses:
    """The input's poses, in order of age, with dead reckoning for the nodes that have none."""
    contents = Contents.of(graph)
    problem = contents.problem
    rows = np.hstack([contents.positions, problem.given])
    if not problem.posed.all():
        rows[~problem.posed] = Poses.of(dead_reckoning(contents)).rows[~problem.posed]
    return Poses(problem.ids, rows)


def dead_reckoning(graph: PoseGraph | Contents) -> dict[NodeId, Pose]:
    """Poses from chaining edges, without closing any loop, in order of age.

    The chain prefers marked odometry, then edges between nodes close along the trip. Each component
    starts from its first node's given pose.
    """
    contents = Contents.of(graph)
    nodes, edges = contents.problem.ids, list(contents.edges(contents.by_arrival))
    given = Poses(nodes, np.hstack([contents.positions, contents.problem.given]))
    place = dict(zip(nodes, trip_order(nodes, contents.problem.pairs).tolist(), strict=True))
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
                source, target, step = target, source, inverse(step)
            poses[target] = compose(poses[source], step)
            for rank in incident[target]:
                heapq.heappush(frontier, rank)
    return {node: poses[node] for node in nodes}


def compose(first: Pose, second: Pose) -> Pose:
    (px, py, pz), (x, y, z, w) = first
    tx, ty, tz = _rotate(first.quaternion_xyzw, second.translation)
    a, b, c, d = second.quaternion_xyzw
    product = (
        w * a + x * d + y * c - z * b,
        w * b - x * c + y * d + z * a,
        w * c + x * b - y * a + z * d,
        w * d - x * a - y * b - z * c,
    )
    return Pose((px + tx, py + ty, pz + tz), product)


def inverse(pose: Pose) -> Pose:
    (px, py, pz), (x, y, z, w) = pose
    conjugate = (-x, -y, -z, w)
    return Pose(_rotate(conjugate, (-px, -py, -pz)), conjugate)


def _rotate(quaternion_xyzw: Quaternion, vector: Vector) -> Vector:
    x, y, z, w = quaternion_xyzw
    u, v, s = vector
    a, b, c = 2 * (y * s - z * v), 2 * (z * u - x * s), 2 * (x * v - y * u)
    return (u + w * a + y * c - z * b, v + w * b + z * a - x * c, s + w * c + x * b - y * a)
