"""The node with `odom_topic`: plain odometry and closures by stamp in, corrected odometry out."""

import pathlib
import signal
import sqlite3
import sys
import time
from contextlib import closing

import numpy as np
import pytest
from live import KEEP_ALL, PATIENCE, edge_message, poses_of
from nav_msgs.msg import Odometry, Path
from odometry_drives import (
    START_NS,
    TWIST,
    Closure,
    as_bytes,
    at,
    closure,
    drifting,
    from_origin,
    hilly_circle,
    kitti_as_odometry,
    kitti_error,
    pose,
    row,
    samples,
    write_bag,
)
from rclpy.qos import QoSProfile, qos_profile_sensor_data

from rcd_ros.formats import read_graph
from rcd_ros.formats.adapters.base import raw_pose, raw_transform
from rcd_ros.geometry.poses import Pose, compose

TRUTH = hilly_circle(400)


class Robot:
    """Sends odometry and closures to the node, and hears what comes back."""

    def __init__(self, live, qos=KEEP_ALL, **parameters):
        self.live = live
        live.start(odom_topic="lio/odom", **parameters)
        self.heard = []
        self._publisher = live.publisher(Odometry, "lio/odom", qos)
        self._subscription = live.client.create_subscription(
            Odometry, "rcd/odometry", self.heard.append, KEEP_ALL
        )
        live.until(self._subscription.get_publisher_count)
        time.sleep(0.5)  # The node's side of the match may come a little later than ours.

    def drive(self, stream):
        """Returns the corrected pose of each sample."""
        before = len(self.heard)
        for sample in stream:
            self._publisher.publish(as_bytes(sample))
        self.live.until(lambda: len(self.heard) == before + len(stream))
        return [Pose(*raw_pose(message.pose.pose)) for message in self.heard[before:]]

    def stand_until_at(self, sample, expected, tolerance):
        """Send one sample again and again, until its correction is as expected."""
        self.live.until(lambda: distance(self.drive([sample]), [expected]) < tolerance)

    def close(self, *closures):
        self.live.send(edge_message(a, b, z.quaternion_xyzw, z.translation) for a, b, z in closures)

    def stop(self, number):
        self.live.stop(number)
        self.live.client.destroy_publisher(self._publisher)
        self.live.client.destroy_subscription(self._subscription)


def distance(found, expected):
    return np.abs(np.array(list(map(row, found))) - list(map(row, expected))).max()


def nanoseconds(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def test_odometry_is_repeated_then_corrected_and_tf_composes_to_it(live, messages):
    transforms = []

    def hear(message):
        transforms.extend(t for t in message.transforms if t.child_frame_id == live.namespace[1:])

    live.client.create_subscription(
        messages("tf2_msgs").TFMessage, "/tf", hear, QoSProfile(depth=9)
    )
    robot = Robot(live)
    odometry = drifting(TRUTH)
    stream = samples(odometry, frames=(live.namespace[1:], "body"))
    assert distance(robot.drive(stream[:290]), odometry[:290]) < 1e-9
    assert [nanoseconds(message) for message in robot.heard] == [s.stamp_ns for s in stream[:290]]
    last = robot.heard[-1]
    assert (last.header.frame_id, last.child_frame_id) == ("map", "body")
    assert (last.twist.twist.angular.z, last.twist.covariance[0]) == TWIST[5:7]
    assert not last.pose.covariance.any()

    robot.close(*(closure(TRUTH, k, k + 300) for k in (3, 13, 25)))
    robot.drive(stream[290:330])
    report = live.report(status="certified", nodes=33, edges=35, level="ok")
    assert report["components"] == "1"
    assert "covariance is zero or unknown" in live.log
    assert distance(odometry[329:330], TRUTH[329:330]) > 0.5
    robot.stand_until_at(stream[329], TRUTH[329], tolerance=0.05)

    def composes():
        (corrected,) = robot.drive(stream[329:330])
        composed = compose(Pose(*raw_transform(transforms[-1].transform)), odometry[329])
        return distance([composed], [corrected]) < 1e-12

    live.until(composes)
    count = len(transforms)
    live.until(lambda: len(transforms) > count + 5)  # It goes on without input.
    assert transforms[-1].header.frame_id == "map"
    assert nanoseconds(transforms[-1]) == stream[329].stamp_ns + 200_000_000


def test_a_reset_starts_a_component_that_a_closure_joins(live):
    robot = Robot(live, prelude="import sys; sys.modules['tf2_msgs'] = None")
    assert "tf2_msgs is not installed" in live.log
    after_reset = samples(from_origin(TRUTH[200:320]), 200)
    robot.drive(samples(TRUTH[:200]) + after_reset)
    assert "was reset to its origin at 1712345688.0 s" in live.report(components=2)["message"]
    robot.close(closure(TRUTH, 5, 315), Closure(at(-20), at(7), pose()))
    assert float(live.report(components=1, refused_edges=1)["cost"]) < 1e-12
    assert (
        "1712345677.0 s is outside the recorded odometry, which runs from 1712345678.0" in live.log
    )
    robot.stand_until_at(after_reset[-1], TRUTH[319], tolerance=1e-6)

    again = from_origin(TRUTH[320:325])  # It must not get the correction of the last segment.
    assert distance(robot.drive(samples(again, 320)), again) < 1e-9
    assert live.call("rcd/reset").success
    robot.drive(samples(straight_on(again[-1]), 325))
    assert live.estimate(nodes=2, components=1).joint_names == ["0", "1"]


def straight_on(start):
    return [compose(start, pose(0.1 * k)) for k in range(1, 13)]


def test_a_looping_bag_makes_a_component_a_pass_with_its_own_closures(live):
    robot = Robot(live)
    for passes in (1, 2):
        robot.drive(samples(TRUTH))
        live.report(nodes=passes * 40)
        robot.close(closure(TRUTH, 5, 305))
        report = live.report(edges=passes * 40, status="certified", components=passes)
    assert float(report["cost"]) < 1e-12
    assert "time ran backwards, from 1712345697.95 to 1712345678.0 s" in live.log


def stored_spans(path, folder):
    """How many bytes of samples a copy of the state file holds. The node keeps the file locked."""
    for suffix in ("", "-wal"):
        (folder / f"copy{suffix}").write_bytes(path.with_name(path.name + suffix).read_bytes())
    with closing(sqlite3.connect(folder / "copy")) as db:
        return db.execute("SELECT sum(length(record)) FROM spans").fetchone()[0]


def test_after_sigkill_the_drive_goes_on_and_closes_loops_to_earlier_times(live, tmp_path):
    path = tmp_path / "state.db"
    robot = Robot(live, state_file=path)
    # A reset, and a closure across it, give the second part a correction that is far from none.
    second = samples(from_origin(TRUTH[100:]), 100)
    robot.drive(samples(TRUTH[:100]) + second[:106])
    robot.close(closure(TRUTH, 93, 104))
    robot.stand_until_at(second[105], TRUTH[205], tolerance=1e-6)
    before = poses_of(live.estimate(components=1, positions="solved"))
    live.until(lambda: stored_spans(path, tmp_path) >= 64 * (206 + len(before) - 2))
    robot.stop(signal.SIGKILL)

    robot = Robot(live, state_file=path)
    assert distance(robot.drive(second[130:]), TRUTH[230:]) < 1e-6  # It drove on meanwhile.
    robot.close(closure(TRUTH, 7, 307), closure(TRUTH, 204, 390))
    report = live.report(lambda r: int(r["edges"]) == int(r["nodes"]) + 1, status="certified")
    assert (report["components"], report["refused_edges"]) == ("1", "0")
    assert float(report["cost"]) < 1e-12
    after = poses_of(live.estimate(positions="solved"))
    assert list(after) == [str(keyframe) for keyframe in range(len(after))]
    assert max(np.abs(after[name] - known)[:3].max() for name, known in before.items()) < 1e-6
    assert "one edge bridges that gap" in live.log


def test_a_stored_file_of_format_3_opens_with_its_odometry(live, tmp_path):
    """The file holds the first 25 samples of TRUTH, in three keyframes."""
    dump = pathlib.Path(__file__).parents[1] / "online/state_files/format_3.sql"
    with closing(sqlite3.connect(tmp_path / "state.db")) as db:
        db.executescript(dump.read_text())
    robot = Robot(live, state_file=tmp_path / "state.db")
    live.report(nodes=3, edges=2)
    assert distance(robot.drive(samples(TRUTH)[25:60]), TRUTH[25:60]) < 1e-6
    robot.close(closure(TRUTH, 7, 55))
    report = live.report(lambda r: r["edges"] == r["nodes"], status="certified")
    assert (report["components"], report["refused_edges"]) == ("1", "0")
    assert float(report["cost"]) < 1e-12


def test_best_effort_odometry_gives_gravity_and_a_waiting_closure_is_told(live):
    robot = Robot(live, qos_profile_sensor_data, gravity_from_poses=True, keyframe_distance=0.25)
    for sample in samples(TRUTH[:10]):
        assert distance(robot.drive([sample]), [sample.pose]) < 1e-9
    robot.close(closure(TRUTH, 0, 399))
    live.report(lambda report: "wait for the odometry" in report["message"], nodes=4)
    assert "for 1712345697.95 s; the odometry is at 1712345678.45 s" in live.log
    paths = live.listen("rcd/path", Path)
    assert nanoseconds(live.until(lambda: paths)[-1].poses[0]) == START_NS


def play(live, items):
    bag = write_bag(live.folder / "bag", items)
    flags = "--odom-topic", "odom", "--namespace", live.namespace
    assert live.run(sys.executable, "-m", "rcd_ros", "play", bag, *flags).wait(PATIENCE) == 0


def test_rcd_play_keeps_each_closure_in_its_pass(live):
    live.start(odom_topic="odom")
    play(live, 2 * [*samples(TRUTH), closure(TRUTH, 5, 305)])
    live.report(nodes=80, edges=80, components=2)


def test_kitti_05_with_false_loops_ends_within_a_degree(live, data):
    items = kitti_as_odometry(read_graph(data / "kitti_05_false_loops.g2o"))
    live.start(odom_topic="odom", keyframe_distance=3.0, robust=True)
    play(live, items)
    report = live.report(messages=len(items), status="certified", nodes=673, edges=989)
    assert report["components"] == "1"
    paths = live.listen("rcd/path", Path)
    poses = live.until(lambda: paths)[-1].poses
    stamps = [nanoseconds(each) / 1e9 for each in poses]
    assert kitti_error(data, stamps, [raw_pose(each.pose)[1] for each in poses]) < 1.0


def test_with_refine_poses_the_covariance_grows_until_a_loop_closes(live):
    robot = Robot(live, refine_poses=True)
    stream = samples(TRUTH)

    def yaw_variance_at(step):
        robot.drive(stream[step : step + 1])
        return robot.heard[-1].pose.covariance[35]

    robot.drive(stream[:305])
    live.report(nodes=31)
    # Thirty edges, and the step from the keyframe to the body.
    live.until(lambda: yaw_variance_at(304) == pytest.approx(31 * 0.02**2, rel=0.01))
    robot.close(closure(TRUTH, 2, 304))
    live.until(lambda: 0.0 < yaw_variance_at(304) < 2 * 0.02**2)
    covariance = robot.heard[-1].pose.covariance.reshape(6, 6)
    assert np.linalg.eigvalsh(covariance).min() > 0.0


@pytest.mark.parametrize(
    ("topic", "cause"),
    [
        ("rcd/odometry", "the node's own output"),
        ("edges_with_covariance", "for edges"),
        ("a//b", ""),
    ],
)
def test_a_topic_that_cannot_be_odometry_is_refused(live, topic, cause):
    assert live.spawn(odom_topic=topic).wait(PATIENCE) == 2
    assert "error: odom_topic" in live.log and cause in live.log
