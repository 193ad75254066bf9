"""`solve` and `replay` of a bag of plain odometry."""

import numpy as np
import pytest
from commands import rcd, rcd_json
from odometry_drives import (
    PERIOD_NS,
    START_NS,
    Closure,
    at,
    closure,
    drifting,
    from_origin,
    hilly_circle,
    kitti_as_odometry,
    kitti_error,
    pose,
    samples,
    write_bag,
)
from scipy.spatial.transform import Rotation

from rcd_ros.formats import Reader, read_graph
from rcd_ros.formats.bags.odometry import odometry_messages
from rcd_ros.geometry.poses import Pose
from rcd_ros.settings import Settings

TRUTH = hilly_circle(400)
LOOPS = [closure(TRUTH, k, k + 300) for k in (3, 44, 97)]
COMMANDS = pytest.mark.parametrize("command", ["solve", "replay"])


def trajectory(command, bag, folder, *flags):
    """The report, and the rows of the TUM file."""
    report = rcd_json(command, bag, *flags, "-o", folder / "out.tum")
    return report, np.loadtxt(folder / "out.tum")


def largest_distance(rows, stream):
    stamps = np.array([sample.stamp_ns for sample in stream]) / 1e9
    nearest = [stream[np.abs(stamps - stamp).argmin()].pose for stamp in rows[:, 0]]
    offsets = rows[:, 1:4] - [each.translation for each in nearest]
    rotations = Rotation.from_quat([each.quaternion_xyzw for each in nearest])
    angles = (rotations.inv() * Rotation.from_quat(rows[:, 4:])).magnitude()
    return max(np.linalg.norm(offsets, axis=1).max(), angles.max())


@COMMANDS
def test_closures_by_stamp_take_out_the_drift(command, tmp_path):
    stream = samples(drifting(TRUTH))
    bag = write_bag(tmp_path / "bag", [LOOPS[0], *stream, *LOOPS[1:]], closure_topic="/loops")
    report, rows = trajectory(command, bag, tmp_path, "--odom-topic", "odom")
    assert (report["nodes"], report["edges"], report["status"]) == (40, 42, "certified")
    assert report["warnings"] == []
    assert largest_distance(rows, samples(TRUTH)) < largest_distance(rows, stream) / 4


@COMMANDS
def test_perfect_data_has_no_cost_across_a_reset_and_with_gravity(command, tmp_path):
    level = [pose(*each.translation[:2], yaw=0.02 * k) for k, each in enumerate(TRUTH)]
    stream = samples(level[:200]) + samples(from_origin(level[200:]), 200)
    bag = write_bag(tmp_path / "bag", [*stream, closure(level, 8, 311), closure(level, 77, 399)])
    flags = "--odom-topic", "/odom", "--gravity-from-poses", "--keyframe-distance", "0.55"
    report, rows = trajectory(command, bag, tmp_path, *flags)
    assert (report["nodes"], report["components"], report["priors"]) == (68, 1, 68)
    assert report["cost"] < 1e-12
    assert largest_distance(rows, samples(level)) < 1e-6
    (warning,) = report["warnings"]
    assert "was reset to its origin at 1712345688.0 s" in warning


def test_a_simulation_that_starts_at_time_zero_keeps_its_stamps(tmp_path):
    bag = write_bag(tmp_path / "bag", samples(TRUTH[:25], first=-START_NS // PERIOD_NS))
    report, rows = trajectory("solve", bag, tmp_path, "--odom-topic", "/odom")
    assert (rows[:, 0].tolist(), report["warnings"]) == ([0.0, 0.5, 1.0], [])


def test_what_is_left_out_is_told(tmp_path):
    stream = samples(TRUTH)
    stream[50] = stream[50]._replace(pose=Pose((0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0)))
    bag = write_bag(tmp_path / "bag", [*stream, Closure(at(3), at(900), pose())])
    unusable, late = rcd_json("solve", bag, "--odom-topic", "/odom")["warnings"]
    assert "ignored a message on /odom: at 1712345680.5 s its orientation" in unusable
    assert "1712345723.0 s is outside the recorded odometry" in late


def test_the_topics_and_the_weights_are_noted(tmp_path):
    notes = []
    bag = write_bag(tmp_path / "bag", samples(TRUTH) + LOOPS)
    Reader(bag, Settings(odom_topic="/odom"), note=notes.append).graph()
    assert notes[0] == "keyframes come from /odom; closures and attitudes from /edges"
    assert "zero or unknown, so each edge is weighed by default_sigma" in notes[1]


def test_without_the_flag_the_user_is_pointed_to_it(tmp_path):
    status, _, err = rcd("solve", write_bag(tmp_path / "plain", samples(TRUTH)))
    assert status == 2 and "--odom-topic" in err
    report = rcd_json("solve", write_bag(tmp_path / "loops", samples(TRUTH) + LOOPS))
    assert report["nodes"] == 6
    assert any("add --odom-topic /odom" in warning for warning in report["warnings"])


@pytest.mark.parametrize(
    ("topic", "cause"),
    [("/lio", "has no topic /lio. It has:"), ("/edges", "and not nav_msgs/msg/Odometry")],
)
def test_a_wrong_topic_is_named(tmp_path, topic, cause):
    bag = write_bag(tmp_path / "bag", samples(TRUTH[:30]) + LOOPS)
    status, _, err = rcd("replay", bag, "--odom-topic", topic)
    assert status == 2 and cause in err


@COMMANDS
def test_a_graph_file_has_no_odometry_topic(command, tmp_path):
    (tmp_path / "a.g2o").write_text("EDGE_SE2 0 1 1 0 0\n")
    status, _, err = rcd(command, tmp_path / "a.g2o", "--odom-topic", "/odom")
    assert status == 2 and "--odom-topic is for bags" in err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "topic"),
    [("jackal.bag", "/jackal_velocity_controller/odom"), ("turtlebot.mcap", "/odom")],
)
def test_without_closures_a_real_bag_comes_back_as_it_is(data, tmp_path, name, topic):
    bag = data / "odometry" / name
    report, rows = trajectory("replay", bag, tmp_path, "--odom-topic", topic)
    assert (report["components"], report["warnings"]) == (1, [])
    stream = list(odometry_messages(bag, Settings(odom_topic=topic), None, None, False, print))
    assert len(rows) > 40
    assert largest_distance(rows, stream) < 1e-8


@pytest.mark.slow
@COMMANDS
def test_kitti_05_with_false_loops_ends_within_a_degree(data, tmp_path, command):
    items = kitti_as_odometry(read_graph(data / "kitti_05_false_loops.g2o"))
    flags = "--odom-topic", "/odom", "--keyframe-distance", "3", "--robust"
    report, rows = trajectory(command, write_bag(tmp_path / "bag", items), tmp_path, *flags)
    assert report["components"] == 1
    assert kitti_error(data, rows[:, 0], rows[:, 4:]) < 1.0
