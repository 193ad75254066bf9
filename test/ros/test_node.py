"""The node over real DDS: edges in, estimates out, parameters and services."""

import signal
import sys
import time

import numpy as np
import pytest
from live import edge_message, edge_messages, poses_of, stamp_text, yaw  # skips without ROS
from nav_msgs.msg import Path
from rcl_interfaces.srv import DescribeParameters
from rosgraph_msgs.msg import Clock
from scipy.spatial.transform import Rotation
from visualization_msgs.msg import MarkerArray

import rcd_ros
from rcd_ros.formats import read_graph
from rcd_ros.settings import SPECS, Settings
from rcd_ros.simulate import angular_errors, drive, sparse_random_graph

RCD = (sys.executable, "-m", "rcd_ros")
SQUARE = [edge_message(k, (k + 1) % 4, yaw(90), (1, 0, 0), stamp=10 + k) for k in range(4)]


def cost_of(message, edges):
    poses = poses_of(message)
    source, target = (
        Rotation.from_quat([poses[str(edge[end])][3:] for edge in edges]) for end in (0, 1)
    )
    measured = Rotation.from_quat([edge.quaternion_xyzw for edge in edges])
    misfit = (source * measured).as_matrix() - target.as_matrix()
    return np.dot([edge.weight for edge in edges], (misfit**2).sum(axis=(1, 2)))


def play_as_a_bag_and_expect(live, path, optimum, weights):
    bag = live.folder / "bag"
    assert live.run(*RCD, "convert", path, bag).wait() == 0, live.log
    player = live.run(*RCD, "play", bag, "--namespace", live.namespace)  # before the node is up
    live.start(weights=weights, certify_share=1)
    assert player.wait() == 0, live.log
    message = live.estimate(edges=optimum["edges"], status="certified")
    edges = read_graph(path, Settings(weights=weights)).edges
    assert cost_of(message, edges) == pytest.approx(optimum[weights], rel=1e-6)
    assert float(live.reports[-1]["lower_bound"]) == pytest.approx(optimum[weights], rel=2e-6)


@pytest.mark.parametrize("weights", ["information", "unit"])
@pytest.mark.parametrize("name", ["parking-garage.g2o", "sphere_bignoise_vertex3.g2o"])
def test_played_bag_comes_back_certified_at_the_optimum(live, data, optima, name, weights):
    play_as_a_bag_and_expect(live, data / name, optima[name], weights)


def test_played_bag_of_a_generated_drive_comes_back_certified(live, generated):
    play_as_a_bag_and_expect(live, *generated("long"), "information")


def test_burst_loses_nothing_and_is_folded(live):
    live.start()
    live.send(edge_messages(drive(20_000))[:20_000])
    report = live.report(edges=20_000, status="certified")
    assert (report["messages"], report["components"]) == ("20000", "1")
    assert int(report["updates"]) < 10_000


def test_edges_sent_while_the_kernels_load_are_kept(live):
    gate = live.folder / "gate"
    prelude = f"""
import os, time
from rcd_ros.runtime.parallel_warmup import ParallelWarmUp
def slow(self, on_end, run=ParallelWarmUp.run):
    self._notify("compiling")
    while not os.path.exists({str(gate)!r}): time.sleep(0.01)
    run(self, on_end)
ParallelWarmUp.run = slow"""
    live.process = live.spawn(prelude=prelude)
    live.send(SQUARE)
    live.report(status="starting", queued_messages=4, message="compiling")
    gate.touch()
    live.report(edges=4, status="certified", level="ok")


def test_late_subscribers_get_the_last_estimate_and_no_older(live):
    live.start()
    for count in (1, 2, 3):
        live.send(SQUARE[count - 1 : count])
        live.report(edges=count)
        heard = live.listen()
        assert len(live.until(lambda heard=heard: heard)[0].joint_names) == count + 1
        live.client.destroy_subscription(live.subscription)
        time.sleep(0.5)  # for the node to see it go
    first = live.listen()
    live.until(lambda: first)
    second = live.listen()
    assert live.until(lambda: second)[-1].joint_names == ["0", "1", "2", "3"]


def test_square_by_hand_on_every_topic(live):
    live.start(frame_id="world")
    paths, markers = live.listen("rcd/path", Path), live.listen("rcd/markers", MarkerArray)
    live.send(SQUARE)
    message = live.estimate(edges=4, status="certified", positions="solved")
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
    assert message.header.frame_id == "world"
    for k, pose in enumerate(poses_of(message).values()):
        assert pose[:3] == pytest.approx(corners[k], abs=1e-9)
        assert abs(pose[3:] @ yaw(90 * k)) == pytest.approx(1)
    assert stamp_text(message.header.stamp) in [report["stamp"] for report in live.reports]
    live.until(lambda: markers and len(markers[-1].markers[0].points) == 8)
    live.until(lambda: paths and len(paths[-1].poses) == 4)
    assert [item.header.stamp.sec for item in paths[-1].poses] == [10, 10, 11, 12]
    assert [item.pose.position.y for item in paths[-1].poses] == pytest.approx([0, 0, 1, 1])


@pytest.mark.parametrize("positions", [True, False])
def test_positions_spread_a_closures_error(live, positions):
    live.start(positions=positions)
    steps = [(0, 1, 1.0), (1, 2, 1.0), (0, 2, 2.3)]
    live.send([edge_message(i, j, translation=(x, 0, 0)) for i, j, x in steps])
    message = live.estimate(edges=3, positions="solved" if positions else "off")
    along = [pose[0] for pose in poses_of(message).values()]
    assert along == pytest.approx([0, 1.1, 2.2] if positions else [0, 0, 0])


def test_rate_is_bounded_and_the_final_state_goes_out(live):
    live.start(publish_rate=2)
    heard = live.listen()
    first, *rest = edge_messages(drive(200))[:150]
    live.send([first])
    live.until(lambda: heard)
    for message in rest:
        live.send([message])
        time.sleep(0.01)
    live.report(edges=150)
    live.until(lambda: heard and len(heard[-1].joint_names) == int(live.reports[-1]["nodes"]))
    stamps = [float(stamp_text(message.header.stamp)) for message in heard]
    assert len(stamps) > 1 and min(np.diff(stamps)) > 0.45


def test_unfinished_solve_carries_on_without_input(live):
    graph = sparse_random_graph(600, 6, 0.2, seed=1)
    live.start(time_budget_ms=0.01, publish_rate=0, certify_share=0)
    live.send(edge_messages(graph))
    report = live.report(lambda report: report["status"] != "in_progress", edges=len(graph.pairs))
    assert "in_progress" in [report["status"] for report in live.reports]
    optimum = rcd_ros.solve(graph.pairs, graph.quaternions_xyzw).cost / 0.02**2
    assert float(report["cost"]) == pytest.approx(optimum, rel=1e-4)


def test_certificate_survives_odometry_and_lapses_on_a_closure(live):
    live.start()
    live.send([*SQUARE[:3], edge_message(3, 0, yaw(95))])
    live.report(edges=4, status="certified")
    assert live.set("certify_share", 0).successful
    live.send([edge_message(3, 4)])
    live.report(edges=5, status="certified")
    live.send([edge_message(4, 0, yaw(80))])
    report = live.report(edges=6, status="converged")
    assert int(report["certified_edges"]) < 6
    assert live.set("certify_share", 0.5).successful
    live.report(edges=6, status="certified", certified_edges=6)


def test_certification_keeps_up_with_a_stream_that_never_pauses(live):
    graph, rng = drive(500, sigma=0.01), np.random.default_rng(0)
    truth = Rotation.from_quat(graph.truth_xyzw)
    live.start(publish_rate=50)
    live.send(edge_messages(graph))
    reaches = set()

    def close_another_loop():
        i, j = rng.choice(500, 2, replace=False)
        noise = Rotation.from_rotvec(rng.normal(scale=0.005, size=3))
        live.send([edge_message(i, j, (truth[i].inv() * truth[j] * noise).as_quat())])
        reaches.update(int(report.get("certified_edges", 0)) for report in live.reports)
        return sum(reach > len(graph.pairs) for reach in reaches) >= 3

    live.until(close_another_loop)
    certified = [report for report in live.reports if report["status"] == "certified"]
    assert all(report["certified_edges"] == report["edges"] for report in certified)


def test_parameters_are_described_and_guarded(live):
    live.start(time_budget_ms=5)  # an integer, as people write it
    request = DescribeParameters.Request(names=list(SPECS))
    described = live.call("rcd/describe_parameters", DescribeParameters, request).descriptors
    assert [item.description for item in described] == [s.description for s in SPECS.values()]
    assert described[0].floating_point_range[0].from_value == 0.01
    assert live.set("time_budget_ms", 2.5).successful
    for name, value in [("time_budget_ms", -1), ("time_budget_ms", "fast"), ("robust", True)]:
        result = live.set(name, value)
        assert not result.successful and name in result.reason


def test_save_and_reset(live):
    graph, output = drive(300), live.folder / "out.g2o"
    live.start()
    assert "output_file" in live.call("rcd/save").message
    live.send(edge_messages(graph))
    poses = poses_of(live.estimate(edges=len(graph.pairs), status="certified", positions="solved"))
    assert live.set("output_file", str(live.folder / "missing" / "out.g2o")).successful
    assert not live.call("rcd/save").success
    assert live.set("output_file", str(output)).successful
    assert live.call("rcd/save").success
    saved = read_graph(output)
    assert len(saved.edges) == len(graph.pairs)
    rows = np.array([np.hstack(saved.poses[int(name)]) for name in poses])
    assert rows == pytest.approx(np.array(list(poses.values())), abs=1e-6)
    assert np.degrees(angular_errors(rows[:, 3:], graph.truth_xyzw)).mean() < 2

    assert live.call("rcd/reset").success
    assert live.estimate(edges=0).joint_names == []
    live.send(SQUARE)
    assert live.estimate(edges=4).joint_names == ["0", "1", "2", "3"]


def test_sim_time_may_stand_still_and_jump_back(live):
    live.start("-r", f"/clock:={live.namespace}/clock", use_sim_time=True)
    heard, clock = live.listen(), live.publisher(Clock, "clock")
    for count, seconds in enumerate([500, 20], start=1):
        message = Clock()
        message.clock.sec = seconds
        stamp = f"{seconds}.000000000"
        live.report()
        live.until(lambda m=message, s=stamp: clock.publish(m) or live.reports[-1]["stamp"] == s)
        live.send(SQUARE[:count])  # The first edge comes again, as from a looping bag.
        live.report(edges=count, solution_stamp=stamp, level="ok")
        live.until(lambda seconds=seconds: heard and heard[-1].header.stamp.sec == seconds)


def test_remapping(live):
    live.start("-r", "__node:=other", "-r", "edges:=constraints", "-r", "~/orientations:=answer")
    heard = live.listen("answer")
    live.publisher(type(SQUARE[0]), "constraints").publish(edge_message("kä 1", "二\n2"))
    assert live.until(lambda: heard)[-1].joint_names == ["kä 1", "二\n2"]


def test_ctrl_c_twice_exits_cleanly_in_mid_stream(live):
    live.start()
    live.listen("rcd/path", Path)
    live.send(edge_messages(drive(2000)))
    live.process.send_signal(signal.SIGINT)
    time.sleep(0.12)
    assert live.stop() == 0
    assert "Traceback" not in live.log


def test_ctrl_c_twice_stops_the_player_cleanly(live):
    graph = live.folder / "graph.g2o"
    graph.write_text("".join(f"EDGE_SE2 {k} {k + 1} 1 0 0.1\n" for k in range(5000)))
    live.start()
    player = live.run(*RCD, "play", graph, "--namespace", live.namespace, "--rate", 10)
    live.report(lambda report: report["edges"] != "0")
    player.send_signal(signal.SIGINT)
    live.until(lambda: "stopped before all edges were played" in live.log)
    player.send_signal(signal.SIGINT)
    assert player.wait() == 0 and "Traceback" not in live.log


def test_priors_go_out_while_edges_are_played_at_a_rate(live):
    information = " ".join(str(2500 * (i == j)) for i in range(6) for j in range(i, 6))
    lines = [f"EDGE_SE3:QUAT {k} {k + 1} 1 0 0 0 0 0 1 {information}" for k in range(200)]
    lines += [f"EDGE_SE3_PRIOR {k} 0 {k} 0 0 0 0 0 1 {information}" for k in range(200)]
    (graph := live.folder / "graph.g2o").write_text("\n".join(lines))
    live.start()
    player = live.run(*RCD, "play", graph, "--namespace", live.namespace, "--rate", 50)
    live.report(lambda report: int(report["edges"]) < min(200, int(report["messages"]) - 20))
    assert list(poses_of(live.estimate(edges=200, messages=400))) == [str(k) for k in range(201)]
    assert player.wait() == 0


def test_player_without_a_node_says_so(live):
    graph = live.folder / "graph.g2o"
    graph.write_text("EDGE_SE2 0 1 1 0 0.1\n")
    player = live.run(*RCD, "play", graph, "--namespace", live.namespace, "--timeout", 0.2)
    assert player.wait() == 2
    assert f"nothing subscribed to {live.namespace}/edges_with_covariance" in live.log


@pytest.mark.parametrize("rate", [0, 500])
def test_played_priors_level_the_estimate(live, rate):
    roll = " ".join(map(str, Rotation.from_euler("x", 0.5, degrees=True).as_quat()))
    information = " ".join(str(2500 * (i == j)) for i in range(6) for j in range(i, 6))
    lines = [f"EDGE_SE3:QUAT {k} {k + 1} 1 0 0 {roll} {information}" for k in range(20)]
    lines += [f"EDGE_SE3_PRIOR {k} 0 {k} 0 0 0 0 0 1 {information}" for k in (10, 20)]
    (graph := live.folder / "graph.g2o").write_text("\n".join(lines))
    live.start()
    assert live.run(*RCD, "play", graph, "--namespace", live.namespace, "--rate", rate).wait() == 0
    poses = poses_of(live.estimate(edges=20, messages=22, status="certified"))
    assert list(poses) == [str(k) for k in range(21)]
    assert np.degrees(Rotation.from_quat(poses["20"][3:]).magnitude()) == pytest.approx(
        5 / 12, 0.01
    )
