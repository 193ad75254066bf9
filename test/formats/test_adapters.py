import math

import numpy as np
import pytest
import slam_messages as sm
from slam_messages import STEP, STILL, TURN

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import (
    AttitudeAdapter,
    NotAPoseGraphError,
    adapter_for,
    odometry_message,
)
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.settings import Settings

DIAGONAL = np.diag([1.0, 1.0, 1.0, 0.01, 0.01, 0.01])
TYPES = sm.STORE.types.__getitem__


def read(message, topic=""):
    return adapter_for(message.__msgtype__)(None, topic).read(message)


def graph_of(messages, topic=""):
    adapter, graph = adapter_for(messages[0].__msgtype__)(None, topic), PoseGraph()
    for message in messages:
        graph.apply(adapter.read(message))
    return adapter, graph


def pairs(holder):
    return [edge[:2] for edge in holder.edges]


def test_type_names_with_and_without_msg():
    assert adapter_for("rtabmap_msgs/MapGraph") is adapter_for(sm.MAP_GRAPH)
    with pytest.raises(InputError, match="slam_toolbox/msg/PoseGraph"):
        adapter_for("std_msgs/String")


def test_only_canonical_decimals_become_integers():
    names = ["0", "-7", str(2**64 - 1), "007", "+1", "-0", " 1", "\u0663", str(2**64)]
    ids = [read(sm.stamped("kf1", name)).edges[0].target for name in names]
    assert ids == [0, -7, 2**64 - 1, *names[3:]]


def test_each_system_has_its_own_matrix_order():
    messages = [
        sm.odometry(0, 1, STEP, DIAGONAL),
        sm.map_graph([sm.link(1, 2, 0, STEP, np.linalg.inv(DIAGONAL))]),
        sm.kimera([sm.kimera_edge(0, 1, 0, STEP, DIAGONAL[::-1, ::-1])]),
        sm.toolbox([sm.toolbox_edge(0, 1, TURN, np.diag([1.0, 1.0, 0.01]))]),
    ]
    edges = [read(message).edges[0] for message in messages]
    np.testing.assert_allclose([edge[5:7] for edge in edges], [(100, 1)] * 4)
    assert [edge.planar for edge in edges] == [False, False, False, True]


def test_bad_edges_are_counted_and_the_rest_of_a_batch_is_kept():
    bad = [
        sm.stamped(1, 1),
        sm.stamped("", 1),
        sm.stamped("x" * 2000, 1),
        sm.stamped(1, 2, (STEP[0], (0.0, 0.0, 0.0, 0.0))),
        sm.stamped(1, 2, ((math.nan, 0.0, 0.0), STEP[1])),
    ]
    change = read(sm.make(sm.TF, [*bad, sm.stamped(3, 4)]))
    assert (pairs(change), change.refused) == ([(3, 4)], 5)
    causes = ["itself", "empty", "limit", "zero", "not finite"]
    assert all(cause in text for cause, text in zip(causes, change.problems, strict=True))


@pytest.mark.parametrize(
    ("message", "topic", "says"),
    [
        (sm.odometry("odom", "base_link"), "/edges_with_covariance", "plain odometry"),
        (sm.odometry("r1/odom", "r1/base_footprint"), "", "plain odometry"),
        (sm.make(sm.TF, [sm.stamped("map", "odom")]), "/graph", "tf tree"),
        (sm.make(sm.TF, [sm.stamped("link1", "link2")]), "/r1/tf_static", "tf tree"),
    ],
)
def test_tf_and_plain_odometry_are_named(message, topic, says):
    with pytest.raises(NotAPoseGraphError, match=says):
        read(message, topic)


def test_a_moving_frame_is_noticed_but_repeats_and_keyframes_pass():
    moving = [((float(k), 0.0, 0.0), STEP[1]) for k in range(150)]
    with pytest.raises(NotAPoseGraphError):
        graph_of([sm.odometry("world", "drone", value) for value in moving])
    assert len(graph_of([sm.odometry("door", "hall")] * 150)[1].edges) == 1
    assert len(graph_of([sm.odometry("kf1", "kf2", value) for value in moving])[1].edges) == 150


def test_rtabmap_link_types():
    links = [sm.link(1, 2 + kind, kind) for kind in range(7)]
    links += [sm.link(1, 1, 7), sm.link(1, -4, 8), sm.link(1, 1, 9), sm.link(2, 2, 1)]
    change = read(sm.map_graph(links, {-4: STILL, 1: STEP}))
    assert [edge.odometry for edge in change.edges] == [True] + [False] * 4 + [True]
    assert change.skipped == {"planner link": 1, "landmark": 1, "self-edge": 1}
    assert (change.priors.nodes, change.priors.whole.tolist()) == ([1, 1], [False, True])
    assert (change.poses, change.problems) == ({1: STEP}, [])


def test_an_unchanged_whole_graph_changes_nothing():
    message = sm.map_graph([sm.link(1, 2), sm.link(2, 3, 0, STEP, np.full((6, 6), math.nan))])
    adapter, graph = graph_of([message])
    change = adapter.read(message)
    assert list(change.edges) == list(graph.edges)
    assert not graph.apply(change)


def test_a_whole_graph_warns_of_a_matrix_once():
    message = sm.map_graph([sm.link(1, 2, 0, STEP, -np.eye(6))])
    adapter = adapter_for(sm.MAP_GRAPH)()
    assert [len(adapter.read(message).problems) for _ in range(2)] == [1, 0]


def test_kimera_rejection_withdraws_only_what_came_before_it():
    closure, rejection = sm.kimera_edge(5, 7, 1), sm.kimera_edge(7, 5, 3)
    start = sm.kimera([sm.kimera_edge(5, 6), sm.kimera_edge(6, 7), closure, closure])
    for later, count in [([], 3), ([rejection], 2), ([closure, rejection], 2)]:
        assert len(graph_of([start, sm.kimera(later)])[1].edges) == count
    assert len(graph_of([start, sm.kimera([rejection, closure])])[1].edges) == 3


@pytest.mark.parametrize(
    ("topic", "first_key", "whole"),
    [
        ("/kimera/pose_graph", 4, True),
        ("/kimera/pose_graph_incremental", 0, False),
        ("/graph", 0, True),
        ("/graph", ord("a") << 56, True),
        ("/graph", 4, False),
    ],
)
def test_kimera_whole_or_incremental(topic, first_key, whole):
    assert read(sm.kimera([sm.kimera_edge(first_key, first_key + 1)]), topic).whole is whole


@pytest.mark.parametrize("first", [0, 7])
def test_increments_on_a_topic_named_pose_graph_add_up(first):
    steps = [sm.kimera([sm.kimera_edge(key, key + 1)]) for key in range(first, first + 5)]
    _, graph = graph_of(steps[:3], "/hydra/pose_graph")
    restarted = adapter_for(sm.KIMERA)(None, "/hydra/pose_graph")
    for message in steps[3:]:
        graph.apply(restarted.read(message))
    assert pairs(graph) == [(key, key + 1) for key in range(first, first + 5)]


def test_whole_graphs_that_start_late_still_withdraw():
    steps = [sm.kimera_edge(7, 8), sm.kimera_edge(8, 9)]
    messages = [sm.kimera([*steps, sm.kimera_edge(7, 9, 1)]), sm.kimera(steps)]
    assert pairs(graph_of(messages, "/pose_graph")[1]) == [(7, 8), (8, 9)]


def test_swarm_slam_has_rotation_noise_first_and_a_graph_for_each_robot():
    own = [sm.swarm_edge((robot, 0), (robot, 1)) for robot in (0, 1)]
    meeting = sm.swarm_edge((0, 1), (1, 2))
    first = sm.swarm(0, [own[0], meeting], {0: STILL, 1: STEP})
    _, graph = graph_of([first, sm.swarm(1, own[1:], {0: TURN}), first])
    assert [(*edge[:2], edge.odometry) for edge in graph.edges] == [
        (0, 1, True),
        (1, "1:2", False),
        ("1:0", "1:1", True),
    ]
    np.testing.assert_allclose([edge[5:7] for edge in graph.edges], [(1e4, 100)] * 3)
    assert graph.poses == {0: STILL, 1: STEP, "1:0": TURN}


def test_robots_on_one_topic_keep_each_others_edges():
    own = [sm.kimera_edge(0, 1, robots=(robot, robot)) for robot in (0, 1)]
    meeting = sm.kimera_edge(1, 0, 1, robots=(0, 1))
    messages = [sm.kimera([own[0]]), sm.kimera([meeting, own[1]]), sm.kimera([own[0]])]
    assert pairs(graph_of(messages, "/pose_graph")[1]) == [(0, 1), (1, "1:0"), ("1:0", "1:1")]


def test_mesh_vertices_are_no_nodes():
    edges = [sm.kimera_edge(0, 1), sm.kimera_edge(1, 9, 5), sm.kimera_edge(0, 0, 7)]
    change = read(sm.kimera(edges, {0: STILL, 1: STEP, 9: STILL}))
    assert (list(change.poses), change.skipped) == ([0, 1], {"mesh": 1})
    assert change.stamps[1] == 101


def test_kimera_priors_have_rotation_first_and_go_when_rejected():
    step, covariance = sm.kimera_edge(0, 1), DIAGONAL[::-1, ::-1]
    messages = [sm.kimera([step, sm.kimera_edge(1, 1, kind, TURN, covariance)]) for kind in (7, 8)]
    (node,), (target,), (weight,), (whole,) = read(messages[0]).priors
    assert (node, tuple(target), weight, whole) == (1, TURN[1], pytest.approx(100), True)
    assert [graph_of(messages[:n])[1].store.prior_count for n in (1, 2)] == [1, 0]


@pytest.mark.parametrize(
    ("value", "variances", "expected"),
    [
        (STEP, (0, 0, 0), [(16, False)]),
        (STEP, (math.nan, -2, 0), [(16, False)]),
        (STEP, (0.01, 0.01, 0), [(100, False)]),
        (STEP, (0.01, 0.03, 9999), [(50, False)]),
        (STEP, (0.01, 0.01, 0.01), [(100, True)]),
        (STEP, (0.01, 0.01, 0.1), [(10, True), (90, False)]),
        (STEP, (0.04, 0.04, 0.02), [(30, True)]),
        (TURN, (9999, 9999, 0.01), [(100, True)]),
        (STEP, (9999, 9999, 0.01), []),
        (STEP, (math.inf,) * 3, []),
    ],
)
def test_an_attitude_is_weighed_axis_by_axis(value, variances, expected):
    adapter = AttitudeAdapter(Settings(gravity_sigma=0.25))
    change = adapter.read(sm.attitude(7, value[1], variances))
    found = list(zip(*change.priors, strict=True)) if change.priors else []
    assert [(n, tuple(q)) for n, q, _, _ in found] == [(7, value[1])] * len(expected)
    assert [row[2:] for row in found] == [(pytest.approx(w), whole) for w, whole in expected]


def test_attitudes_that_are_none_are_named():
    adapter = AttitudeAdapter()
    for message, cause in [
        (sm.attitude(7, STEP[1], (-1, 0, 0)), "no orientation"),
        (sm.attitude(7, (0.0,) * 4), "zero"),
        (sm.attitude("", STEP[1]), "empty"),
    ]:
        change = adapter.read(message)
        assert (change.priors, change.refused) == (None, 1) and cause in change.problems[0]
    with pytest.raises(NotAPoseGraphError, match="one sensor's stream"):
        adapter.read(sm.attitude("imu_link", STEP[1]))
    with pytest.raises(NotAPoseGraphError, match="one sensor's stream"):
        for k in range(101):
            adapter.read(sm.attitude("body", (0.0, 0.0, k / 100, 1.0)))


def test_rtabmap_graph_goes_back_with_its_types_and_a_new_correction():
    links = [sm.link(1, 2, 6, STEP, DIAGONAL), sm.link(2, 1, 2, TURN), sm.link(1, 2, 1)]
    shift = ((1.0, 0.0, 0.0), STILL[1])
    given = {1: STILL, 2: ((3.0, 0.0, 0.0), STILL[1])}
    adapter, graph = graph_of([sm.map_graph(links, given, shift)])
    solved = {1: IDENTITY_POSE, 2: Pose((3.0, 4.0, 0.0), STILL[1]), "other": IDENTITY_POSE}
    message = adapter.write(TYPES, sm.header(), solved, graph.edges, list(graph.edges)[2:], {})
    assert (message.poses_id, [link.type for link in message.links]) == ([1, 2], [6, 2])
    assert message.links[0].information.tolist() == DIAGONAL.ravel().tolist()
    assert message.map_to_odom == sm.transform(((1.0, 4.0, 0.0), STILL[1]))


@pytest.mark.parametrize("topic", ["pose_graph", "pose_graph_incremental"])
def test_kimera_graph_goes_back_with_robots_and_rejections(topic):
    covariance = np.diag([1.0, 2.0, 3.0, 4.0, 5.0, 6.0]) + 0.1
    edges = [sm.kimera_edge(0, 1, 0, STEP, covariance, (2, 2))]
    edges += [sm.kimera_edge(1, 8, 1, value, robots=(2, 0)) for value in (STEP, TURN)]
    adapter, graph = graph_of([sm.kimera(edges)], topic)
    poses, rejected = dict.fromkeys(graph.nodes, IDENTITY_POSE), list(graph.edges)[2:]
    message = adapter.write(TYPES, sm.header(), poses, graph.edges, rejected, {8: 1.5})
    assert [(node.robot_id, node.key) for node in message.nodes] == [(2, 0), (2, 1), (0, 8)]
    assert [edge.type for edge in message.edges] == [3, 0, 1]
    np.testing.assert_allclose(message.edges[1].covariance, covariance.ravel())
    assert [edge[:4] for edge in read(message).edges] == [edge[:4] for edge in graph.edges][:2]


def test_rclpy_messages_serve_as_well():
    pytest.importorskip("rclpy")
    from importlib import import_module

    from rclpy.serialization import deserialize_message, serialize_message

    def types(name):
        return getattr(import_module(name.split("/")[0] + ".msg"), name.split("/")[2])

    (edge,) = read(sm.odometry(4, "kf 5", STEP, DIAGONAL)).edges
    data = serialize_message(odometry_message(types, edge, 2.5))
    change = adapter_for(sm.ODOMETRY)().read(deserialize_message(data, types(sm.ODOMETRY)))
    assert (change.edges, change.stamps["kf 5"]) == ([edge], 2.5)
