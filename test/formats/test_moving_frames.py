"""Plain odometry on an edge topic, and the graphs that only look like it."""

import numpy as np
import pytest
import slam_messages as sm
from commands import rcd

from rcd_ros.formats.adapters import NotAPoseGraphError, OdometryAdapter
from rcd_ros.graph.pose_graph import PoseGraph


def at(x, y=0.0):
    return (float(x), float(y), 0.0), sm.STILL[1]


def driving(source, target, count=30):
    return [sm.odometry(source, target, at(0.1 * k), stamp=10 + k) for k in range(count)]


def heard(messages):
    """The graph that the node would end with, and the number of each message that it objects to."""
    adapter, graph, objections = OdometryAdapter(), PoseGraph(), {}
    for number, message in enumerate(messages, start=1):
        try:
            change = adapter.read(message)
        except NotAPoseGraphError as error:
            objections[number] = str(error)
            continue
        graph.apply(change)
        if change.problems:
            objections[number] = change.problems[0]
    return graph, objections


@pytest.mark.parametrize(
    "source, target, noticed_at",
    [
        ("camera_init", "body", 1),
        ("camera_init", "aft_mapped", 1),
        ("global", "imu", 1),
        ("odom_lidar", "velodyne", 1),
        ("robot1/odom", "os1", 1),
        ("robot1/odom", "cam0", 1),
        ("odom1", "base_link1", 1),
        ("map", "os_sensor", 1),
        ("world", "cam0", 2),
        ("world", "drone", 2),
        ("start", "zed_camera_center", 2),
        ("here", "there", 6),
        ("w0", "b0", 6),
    ],
)
def test_odometry_is_noticed_and_leaves_nothing_behind(source, target, noticed_at):
    graph, objections = heard(driving(source, target))
    assert list(objections) == list(range(noticed_at, 31))
    assert all("plain odometry" in text and "odom_topic" in text for text in objections.values())
    assert graph.store.nodes == 0


def test_a_velocity_gives_it_away():
    messages = driving("here", "there")
    for message in messages:
        message.twist.twist.linear = sm.make("Vector3", 0.1, 0.0, 0.0)
    assert min(heard(messages)[1]) == 2


def test_odometry_among_edges_spares_them():
    edges = [sm.odometry(k, k + 1) for k in range(3)]
    graph, _ = heard([*edges, *driving("here", "there"), sm.odometry(3, 4)])
    assert list(graph.nodes) == [0, 1, 2, 3, 4]


def test_a_batch_of_numbered_odometry_gets_a_closer_look():
    assert OdometryAdapter().read_many([sm.serialised(m) for m in driving("w0", "b0")]) is None
    assert OdometryAdapter().read_many([sm.serialised(m) for m in driving("kf0", "kf1")])


@pytest.mark.parametrize("source, target", [("door", "hall"), ("x0", "l1"), ("odom", "17")])
def test_repeated_measurements_of_one_pair_are_edges(source, target):
    noise = np.random.default_rng(0).normal(scale=0.05, size=(60, 2))
    messages = [sm.odometry(source, target, at(*xy), stamp=10 + k) for k, xy in enumerate(noise)]
    graph, objections = heard(messages)
    assert (len(graph.edges), objections) == (60, {})


@pytest.mark.parametrize(
    "pairs",
    [
        [("door", "hall"), ("hall", "base_camp"), ("base_camp", "door")],
        [("world", "cam0"), ("world", "cam1"), ("cam0", "cam1")],
        [("map", "dock"), ("dock", "shelf"), ("shelf", "map")],
        [("odom_0", "odom_1"), ("odom_1", "odom_2"), ("odom_2", "odom_0")],
    ],
)
def test_keyframes_may_have_names(pairs):
    messages = [sm.odometry(*pair, at(k), stamp=10 + k) for k, pair in enumerate(pairs * 10)]
    graph, objections = heard(messages)
    assert (len(graph.edges), objections) == (30, {})


def test_a_bag_of_odometry_points_to_the_flag(tmp_path):
    bag = sm.write_bag(tmp_path / "bag", {"/Odometry": driving("camera_init", "body", 3)})
    status, _, err = rcd("solve", bag)
    assert status == 2 and "/Odometry is plain odometry" in err and "--odom-topic" in err
