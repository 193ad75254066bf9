"""The node over real DDS, when its input, its disk or its own threads fail."""

import json
import math
import os
import random
import resource
import signal
import threading
import time

import numpy as np
import pytest
from live import edge_message, edge_messages, poses_of, yaw  # skips without ROS
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from visualization_msgs.msg import Marker, MarkerArray

from rcd_ros.simulate import angular_errors, drive

EDGE = type(edge_message(0, 1))
BEST_EFFORT = QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)


def chain(first, last):
    return [edge_message(k, k + 1, yaw(1), (1, 0, 0)) for k in range(first, last)]


def saying(text):
    return lambda report: text in report["message"]


def test_bad_messages_are_counted_and_the_node_goes_on(live):
    bad = [
        edge_message(0, 1, (math.nan, 0, 0, 1)),
        edge_message(0, 1, (0, 0, 0, 0)),
        edge_message(0, 1, translation=(math.inf, 0, 0)),
        edge_message("", 1),
        edge_message(2, 2),
        edge_message("k" * 2000, 1),
        serialize_message(edge_message(0, 1))[:24],
    ]
    live.start()
    live.send([*bad * 20, *chain(0, 2)])
    live.report(edges=2, bad_messages=140, status="certified", level="warn")
    assert "is not finite" in live.log
    assert live.log.count("[WARN]") < 10


def test_plain_odometry_is_not_taken_for_a_graph(live):
    live.start("-r", "edges_with_covariance:=odom")
    message = Odometry(child_frame_id="base_link")
    message.header.frame_id = "odom"
    live.publisher(Odometry, "odom").publish(message)
    live.report(saying("plain odometry"), edges=0, bad_messages=1)


def test_tf_is_not_taken_for_a_graph(live):
    live.start("-r", "graph:=tf", graph_type="geometry_msgs/TransformStamped")
    live.publisher(EDGE, "tf").publish(edge_message("camera1", "camera2"))
    live.report(saying("not a pose graph"), edges=0)


@pytest.mark.parametrize(
    "parameters, advice",
    [
        ({"time_budget_ms": -1.0}, "time_budget_ms"),
        ({"weights": "equal"}, "weights must be information or unit"),
        ({"robust": 3}, "parameter robust"),
        ({"graph_type": "std_msgs/msg/String"}, "not a type we read"),
        ({"graph_type": "rtabmap_msgs/MapGraph"}, "apt install ros-$ROS_DISTRO-rtabmap-msgs"),
    ],
)
def test_unusable_parameter_is_named(live, parameters, advice):
    without_package = "import sys; sys.modules['rtabmap_msgs'] = None"
    assert live.spawn(prelude=without_package, **parameters).wait() == 2
    assert advice in live.log and "Traceback" not in live.log


def test_qos_mismatch_is_named_and_best_effort_cures_it(live):
    publisher = live.client.create_publisher(EDGE, "edges", BEST_EFFORT)
    live.start()
    assert "best_effort" in live.report(saying("QoS mismatch"), level="warn")["message"]
    live.stop()
    live.start(best_effort=True)
    live.report(level="ok")
    live.until(lambda: publisher.publish(edge_message(0, 1)) or live.reports[-1]["edges"] == "1")


def test_lost_messages_are_named(live):
    live.start(best_effort=True)
    publisher = live.publisher(EDGE, "edges", BEST_EFFORT)
    messages = chain(0, 2)

    def trickle_until(probe):
        live.until(lambda: publisher.publish(messages[0]) or live.reports and probe())

    trickle_until(lambda: live.reports[-1]["edges"] == "1")
    live.process.send_signal(signal.SIGSTOP)
    for _ in range(20_000):  # More than any buffer on the way holds.
        publisher.publish(messages[1])
    live.process.send_signal(signal.SIGCONT)
    trickle_until(lambda: int(live.reports[-1]["lost_messages"]) > 0)
    assert "the middleware has lost" in live.log


def test_components_are_named_until_they_join(live):
    live.start()
    live.send([*chain(0, 2), *chain(3, 5)])
    live.report(saying("2 components"), components=2, level="warn")
    live.send(chain(2, 3))
    live.report(components=1, level="ok")


def test_graph_at_its_limit_is_still_served(live):
    live.start(prelude="import rcd_ros.limits as limits; limits.MAX_NODES = 500")
    live.send([*chain(0, 503), edge_message(0, 4, yaw(5))])
    live.report(
        saying("limit of 500"), nodes=500, edges=500, dropped_messages=4, status="certified"
    )


def test_full_queue_drops_and_says_so(live):
    live.start(prelude="import rcd_ros.limits as limits; limits.MAX_QUEUED_MESSAGES = 3")
    live.send(chain(0, 1))
    live.process.send_signal(signal.SIGSTOP)  # so that all arrive at once
    live.send(chain(1, 300))
    live.process.send_signal(signal.SIGCONT)
    report = live.report(lambda r: int(r["edges"]) + int(r["dropped_messages"]) == 300)
    assert int(report["dropped_messages"]) > 0 and "queue is at its limit" in live.log


def test_false_closures_are_pointed_out_and_robust_rejects_them(live):
    graph = drive(800, false_fraction=0.1)
    false = {tuple(pair) for pair in graph.pairs[graph.false].tolist()}
    live.start()
    live.send(edge_messages(graph))
    warning = live.report(saying("set the parameter robust"), edges=len(graph.pairs))["message"]
    assert any(f"{i} -> {j}" in warning for i, j in false)
    live.stop()

    live.start(robust=True)
    markers = live.listen("rcd/markers", MarkerArray)
    live.send(edge_messages(graph))
    poses = poses_of(live.estimate(edges=len(graph.pairs), status="certified"))
    report = live.report(saying("for the kept edges"), level="ok")
    rejected = {tuple(pair) for pair in json.loads(report["rejected_edges"])}
    assert false <= rejected and len(rejected) == int(report["rejected"]) < 2 * len(false)
    errors = angular_errors([pose[3:] for pose in poses.values()], graph.truth_xyzw)
    assert np.degrees(errors).mean() < 1.5
    live.until(lambda: markers and len(markers[-1].markers[1].points) == 2 * len(rejected))
    assert (markers[-1].markers[1].ns, markers[-1].markers[1].action) == ("rejected", Marker.ADD)


FAULTY_UPDATE = """
from rcd_ros.online.pose_engine import PoseEngine
def work(self, *arguments, sound=PoseEngine.work):
    if "poison" in self.graph.nodes: raise MemoryError("no room")
    return sound(self, *arguments)
PoseEngine.work = work"""


def test_solver_failure_shows_and_loses_no_edge(live):
    state = live.folder / "state.db"
    live.start(prelude=FAULTY_UPDATE, state_file=state, output_file=live.folder / "out.g2o")
    live.send([*chain(0, 2), edge_message(2, "poison")])
    live.report(saying("the solver failed (MemoryError: no room)"), level="error")
    assert "Traceback" in live.log
    live.send(chain(2, 5))
    live.report(messages=6, level="error")
    assert not live.call("rcd/save").success
    assert live.call("rcd/reset").message.endswith("state.db.backup-1")
    live.send(chain(0, 1))
    live.report(edges=1, level="ok")
    assert live.stop() == 0
    live.start(state_file=f"{state}.backup-1")
    live.report(edges=6, status="certified")


def test_background_failure_shows_and_orientations_go_on(live):
    live.start(prelude="import rcd_ros.ros.outputs.position_job as job; job.PoseEstimate = None")
    live.send([*chain(0, 2), edge_message(0, 2)])
    live.report(saying("position recovery failed"), level="error")
    live.send(chain(2, 3))
    assert len(live.estimate(edges=4, positions="pending").joint_names) == 4


def test_every_published_edge_survives_sigkill(live):
    rng, state = random.Random(6), live.folder / "state.db"
    messages = edge_messages(drive(6000))
    heard, published_edges, published_names = live.listen(), 0, []
    for _ in range(4):
        live.start(state_file=state, publish_rate=0)
        held = 0
        if published_edges:  # It publishes without being sent anything.
            held = int(live.report(lambda report: "solution_stamp" in report)["edges"])
            assert held >= published_edges
            assert live.estimate().joint_names[: len(published_names)] == published_names
        live.send(messages[held : held + 1])
        live.report(edges=held + 1)
        killer = threading.Timer(rng.uniform(0.1, 0.6), live.process.kill)
        killer.start()
        for message in messages[held + 1 : held + 1500]:
            live.send([message])
            time.sleep(0.0005)
        killer.join()
        assert live.stop(signal.SIGKILL) == -signal.SIGKILL
        time.sleep(0.3)  # for what is still on its way
        published_edges = max(int(report["edges"]) for report in live.reports)
        published_names = heard[-1].joint_names if heard else []
    live.start(state_file=state)
    assert int(live.report(status="certified")["edges"]) >= published_edges > 100


def test_second_node_leaves_a_held_state_file_alone(live):
    state = live.folder / "state.db"
    live.start(state_file=state)
    live.send(chain(0, 3))
    live.report(edges=3)
    assert live.spawn("-r", "__ns:=/elsewhere", state_file=state).wait() == 2
    assert "held by another process" in live.log
    live.send(chain(3, 4))
    live.report(edges=4, level="ok")


def test_full_disk_holds_estimates_back_until_there_is_room(live):
    state = live.folder / "state.db"
    live.start(state_file=state)
    live.send(chain(0, 10))
    live.report(edges=10)
    limit = resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE)
    room = os.path.getsize(f"{state}-wal") + 1000
    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (room, limit[1]))
    live.send(chain(10, 1000))
    live.report(saying("disk is full"), level="error", messages=1000, edges=10)
    assert not live.call("rcd/reset").success
    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, limit)
    live.report(edges=1000, level="ok")
    live.stop(signal.SIGKILL)
    live.start(state_file=state)
    live.report(edges=1000)
