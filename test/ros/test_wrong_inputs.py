"""The node over real DDS, given plain odometry for edges, or attitudes that are wrong."""

import sys

import numpy as np
import pytest
from graph_text import SQUARE
from live import PATIENCE, edge_message, yaw  # skips without ROS
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu


def saying(*words):
    return lambda report: all(word in report["message"] for word in words)


def attitude(frame, quaternion):
    message = Imu(orientation=edge_message(0, 1, quaternion).transform.rotation)
    message.header.frame_id = str(frame)
    message.orientation_covariance = 1e-4 * np.eye(3).ravel()
    return message


def test_odometry_of_unknown_frames_leaves_no_graph(live):
    live.start(state_file=live.folder / "state.db")
    publisher = live.publisher(Odometry, "edges_with_covariance")
    for k in range(10):
        message = Odometry(child_frame_id="there")
        message.header.frame_id, message.header.stamp.sec = "here", 100 + k
        message.pose.pose.position.x = 0.1 * k
        publisher.publish(message)
        live.report(messages=k + 1)
    live.report(saying("plain odometry", "odom_topic"), nodes=0, edges=0, level="warn")
    live.send([edge_message(0, 1)])
    live.report(nodes=2, edges=1, status="certified")


def test_an_attitude_waits_for_its_keyframe_and_another_frame_is_named(live):
    live.start()
    orientations = live.listen()
    publisher = live.publisher(Imu, "attitudes")
    publisher.publish(attitude(0, yaw(90)))
    live.report(messages=1, level="ok")
    live.send([edge_message(0, 1)])
    live.report(nodes=2, status="certified", level="ok")
    live.until(lambda: orientations and abs(orientations[-1].transforms[1].rotation.z) > 0.7)
    publisher.publish(attitude("xsens", yaw(0)))
    live.report(saying("'xsens'", "no keyframe"), nodes=2, level="warn")


def test_play_says_that_it_leaves_out_position_priors(live):
    graph = live.folder / "fixes.g2o"
    graph.write_text(SQUARE + "EDGE_PRIOR_SE2_XY 0 5 5 1 0 1\n")
    live.start()
    play = [sys.executable, "-m", "rcd_ros", "play", graph, "--namespace", live.namespace]
    assert live.run(*play).wait(PATIENCE) == 0
    assert "cannot carry position priors" in live.log
    live.report(edges=4)


@pytest.mark.parametrize("parameters", [{}, {"robust": True, "positions": False}])
def test_attitudes_in_ned_are_named_until_a_reset(live, parameters):
    live.start(**parameters)
    publisher = live.publisher(Imu, "attitudes")
    live.send(edge_message(k, k + 1, yaw(30)) for k in range(3))
    live.report(edges=3, level="ok")
    for k in range(4):
        publisher.publish(attitude(k, yaw(90 - 30 * k)))
    live.report(saying("contradict the edges", "NED"), level="warn")

    assert live.call("rcd/reset").success
    live.send(edge_message(k, k + 1, yaw(30)) for k in range(3))
    for k in range(4):
        publisher.publish(attitude(k, yaw(90 + 30 * k)))
    report = live.report(lambda report: report["prior_residual_max"], messages=7, level="ok")
    assert float(report["prior_residual_max"]) < 1e-3
