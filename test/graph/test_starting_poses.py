"""A node without a vertex is placed from its neighbour's."""

import math

import numpy as np
import pytest
from commands import rcd
from graph_text import read
from rotations import about_z

from rcd_ros.formats import read_graph
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.dead_reckoning import starting_poses
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.solver.batch import _start


def chain(length):
    return "".join(f"EDGE_SE2 {k} {k + 1} 1 0 0\n" for k in range(length))


def test_convert_goes_on_from_the_nearest_vertex(tmp_path):
    read(
        tmp_path,
        f"VERTEX_SE2 1 0 0 0\nVERTEX_SE2 2 100 0 0\nVERTEX_SE2 4 7 7 {math.pi / 2}\n{chain(6)}",
    )
    assert rcd("convert", tmp_path / "in.g2o", tmp_path / "out.g2o")[0] == 0
    poses = read_graph(tmp_path / "out.g2o").poses
    expected = [(-1, 0), (0, 0), (100, 0), (101, 0), (7, 7), (7, 8), (7, 9)]
    np.testing.assert_allclose([poses[k].translation[:2] for k in range(7)], expected, atol=1e-12)


def test_the_vertex_may_be_the_younger_node_and_a_component_may_have_none():
    step = (1.0, 0.0, 0.0), IDENTITY_POSE.quaternion_xyzw
    graph = PoseGraph()
    graph.apply(GraphChange([Edge(i, j, *step, None, 1.0, 1.0) for i, j in ((0, 1), (5, 6))]))
    graph.apply(GraphChange(poses={1: Pose((100.0, 0.0, 0.0), step[1])}))
    assert starting_poses(graph).rows[:, 0].tolist() == [99, 100, 0, 1]


def test_init_file_starts_from_every_vertex(tmp_path):
    graph, _ = read(tmp_path, f"VERTEX_SE2 0 0 0 0\nVERTEX_SE2 2 0 0 {math.pi / 2}\n{chain(3)}")
    snapshot = take_snapshot(graph.store)
    start = dict(zip(snapshot.ids, _start(snapshot, snapshot.graph, "file", 0), strict=True))
    for node, degrees in enumerate([0, 0, 90, 90]):
        assert start[node] == pytest.approx(about_z(degrees))
