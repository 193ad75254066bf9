import random

import pytest

from rcd_ros import limits
from rcd_ros.errors import LimitError
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Edge, GraphChange


def edge(source, target, x=0.0, odometry=None):
    return Edge(source, target, (x, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0), None, 1.0, 1.0, odometry)


def test_repeats_count_once_and_other_measurements_again():
    graph = PoseGraph()
    delta = graph.apply(GraphChange([edge(5, 2), edge(5, 2), edge(5, 2, 1.0), edge(2, 5)]))
    assert len(delta.added_edges) == 3
    assert delta.added_nodes == [5, 2]
    assert not graph.apply(GraphChange([edge(5, 2)]))


def test_a_node_keeps_its_first_pose_and_stamp():
    graph = PoseGraph()
    graph.apply(GraphChange([edge(1, 0)], poses={0: IDENTITY_POSE}, stamps={0: 1.0}))
    moved = Pose((1.0, 0.0, 0.0), IDENTITY_POSE.quaternion_xyzw)
    graph.apply(GraphChange([edge(1, 2)], poses={0: moved}, stamps={0: 9.0, 1: 9.0, 2: 9.0}))
    assert list(graph.nodes) == [0, 1, 2]
    assert (graph.poses, graph.stamps) == ({0: IDENTITY_POSE}, {0: 1.0, 2: 9.0})


def test_a_whole_graph_is_applied_as_a_difference():
    graph = PoseGraph()
    graph.apply(GraphChange([edge(0, 1), edge(1, 2), edge(2, 3)], whole=True))
    later = GraphChange([edge(0, 1), edge(1, 2, 0.5)], whole=True)
    delta = graph.apply(later)
    assert delta.added_edges == [edge(1, 2, 0.5)]
    assert delta.removed_edges == [edge(1, 2), edge(2, 3)]
    assert delta.removed_nodes == [3]
    assert not graph.apply(later)


def test_a_node_without_edges_lasts_while_it_is_listed():
    graph = PoseGraph()
    poses = dict.fromkeys([0, 1], IDENTITY_POSE)
    graph.apply(GraphChange([edge(0, 1)], poses, whole=True))
    assert graph.apply(GraphChange([], poses, whole=True)).removed_nodes == []
    assert graph.apply(GraphChange([], {0: IDENTITY_POSE}, whole=True)).removed_nodes == [1]


def test_an_edge_lasts_while_any_sender_holds_it():
    graph = PoseGraph()
    for scope in "ab":
        graph.apply(GraphChange([edge(0, 1), edge(0, scope)], whole=True, scope=scope))
    assert graph.apply(GraphChange(whole=True, scope="a")).removed_edges == [edge(0, "a")]
    assert graph.apply(GraphChange(whole=True, scope="b")).removed_nodes == [0, 1, "b"]


def test_withdrawal_takes_closures_in_either_direction_and_spares_odometry():
    graph = PoseGraph()
    whole = GraphChange([edge(0, 1, odometry=True), edge(0, 1, 1.0), edge(1, 0)], whole=True)
    graph.apply(whole)
    graph.apply(GraphChange(withdrawn=[(0, 1), (1, 0), (7, 8)]))
    assert list(graph.edges) == [edge(0, 1, odometry=True)]
    assert len(graph.apply(whole).added_edges) == 2


@pytest.mark.parametrize("limit", ["MAX_NODES", "MAX_EDGES"])
def test_a_change_beyond_a_limit_changes_nothing(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    graph = PoseGraph()
    graph.apply(GraphChange([edge(0, 1)], whole=True))
    with pytest.raises(LimitError, match="limit of 3"):
        graph.apply(GraphChange([edge(k, k + 1) for k in range(1, 6)], whole=True))
    assert (list(graph.nodes), list(graph.edges)) == ([0, 1], [edge(0, 1)])
    assert not graph.apply(GraphChange([edge(0, 1)], whole=True))


@pytest.mark.parametrize("seed", range(5))
def test_deltas_mirror_the_graph(seed):
    rng, graph, nodes, edges = random.Random(seed), PoseGraph(), set(), set()
    for _ in range(400):
        pairs = [rng.sample(range(6), 2) for _ in range(rng.randrange(4))]
        change = GraphChange(
            [edge(*pair, odometry=rng.random() < 0.2) for pair in pairs],
            dict.fromkeys(rng.sample(range(7), rng.randrange(2)), IDENTITY_POSE),
            withdrawn=[tuple(rng.sample(range(6), 2)) for _ in range(rng.randrange(4))],
            whole=rng.random() < 0.8,
            scope=rng.choice("ab"),
        )
        delta = graph.apply(change)
        nodes = nodes.union(delta.added_nodes).difference(delta.removed_nodes)
        edges = edges.union(delta.added_edges).difference(delta.removed_edges)
        assert edges == set(graph.edges) >= set(change.edges)
        assert graph.nodes == {node: sum(node in e[:2] for e in edges) for node in nodes}
        assert {end for e in edges for end in e[:2]} <= nodes
