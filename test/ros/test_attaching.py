"""The node says why it hears nothing: topics without a publisher, and parameters without effect."""

import os
import subprocess
import sys

import pytest
from live import KEEP_ALL, LATCHED, edge_message

from rcd_ros.settings import SPECS


def saying(*words):
    return lambda report: all(word in report["message"] for word in words)


def chain(msg, count):
    step = edge_message(0, 1).transform
    links = [msg.Link(from_id=k, to_id=k + 1, transform=step) for k in range(1, count + 1)]
    return msg.MapGraph(links=links)


def test_no_publisher_then_several_then_the_one_that_was_asked_for(live, messages):
    msg = messages("rtabmap_msgs")
    live.start_for("rtabmap")
    live.listen("rcd/graph", msg.MapGraph)
    live.listen("only/subscribed", msg.MapGraph)
    live.report(saying("/mapGraph has no publisher", "no other topic carries"), level="warn")
    for robot in ("a", "b"):
        live.client.create_publisher(msg.MapGraph, f"{robot}/mapGraph", LATCHED)
    listed = f": {live.namespace}/a/mapGraph, {live.namespace}/b/mapGraph; choose one"
    live.report(saying(listed), level="warn")
    live.publisher(msg.MapGraph, "mapGraph", LATCHED).publish(chain(msg, 2))
    live.report(edges=2, level="ok")


def test_a_substitute_is_named_and_gives_way(live, messages):
    msg = messages("rtabmap_msgs")
    live.start_for("rtabmap")
    substitute = live.publisher(msg.MapGraph, "rtabmap/mapGraph", LATCHED)
    substitute.publish(chain(msg, 3))
    live.report(edges=3, level="ok")
    assert f"/mapGraph has no publisher; using {live.namespace}/rtabmap/mapGraph" in live.log
    live.publisher(msg.MapGraph, "mapGraph", LATCHED).publish(chain(msg, 5))
    live.report(saying("/rtabmap/mapGraph is no longer heard"), edges=5)
    live.until(lambda: not substitute.get_subscription_count())


def test_a_substitute_from_another_namespace_keeps_a_warning(live, messages):
    msg = messages("rtabmap_msgs")
    live.start_for("rtabmap", prelude="from rcd_ros.ros import health; health._EVENT_LIFETIME = 0")
    foreign = f"{live.namespace}_other/mapGraph"  # It only begins like the node's own.
    live.publisher(msg.MapGraph, foreign, LATCHED).publish(chain(msg, 3))
    live.report(saying(foreign, "another robot's map"), edges=3, level="warn")
    live.call("rcd/reset")
    live.report(saying(foreign, "another robot's map"), edges=0, level="warn")
    live.publisher(msg.MapGraph, "mapGraph", LATCHED).publish(chain(msg, 5))
    live.report(saying(f"{foreign} is no longer heard"), edges=5, level="warn")
    live.call("rcd/reset")
    live.report(edges=0, level="ok")


@pytest.mark.slow
@pytest.mark.parametrize("command", [["rcd_ros.ros.node"], ["rcd_ros", "play", "graph.g2o"]])
def test_without_a_writable_home_the_error_names_ros_log_dir(tmp_path, command):
    (tmp_path / "graph.g2o").write_text("EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n")
    environment = {**os.environ, "HOME": str(tmp_path / "graph.g2o" / "home")}  # Not even for root.
    for name in ("ROS_LOG_DIR", "ROS_HOME"):
        environment.pop(name, None)
    done = subprocess.run(
        [sys.executable, "-m", *command],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "set ROS_LOG_DIR" in done.stderr.splitlines()[-1]


def test_hydra_is_heard_on_pose_graph_incremental_too(live, messages):
    msg = messages("pose_graph_tools_msgs")
    live.client.create_publisher(msg.PoseGraph, "pose_graph", KEEP_ALL)
    publisher = live.client.create_publisher(msg.PoseGraph, "pose_graph_incremental", KEEP_ALL)
    live.start_for("hydra")
    live.until(publisher.get_subscription_count)
    publisher.publish(msg.PoseGraph(edges=[msg.PoseGraphEdge(key_from=4, key_to=5)]))
    live.report(edges=1)


def test_the_tf_tree_is_no_substitute(live, messages):
    live.client.create_publisher(messages("tf2_msgs").TFMessage, "/tf", KEEP_ALL)
    live.start_for("tf_batch")
    live.report(saying("no other topic carries tf2_msgs/msg/TFMessage"), level="warn")


def test_parameters_without_effect_are_named(live):
    sections = {
        "wild": "/**",
        "own": f"{live.namespace}/rcd",
        "any_namespace": "/**/rcd",
        "other": "rcd_node",
    }
    arguments = []
    for name, section in sections.items():
        (live.folder / name).write_text(f"{section}:\n  ros__parameters:\n    robsut: true\n")
        arguments += ["--params-file", live.folder / name]
    live.start(*arguments, use_sim_time=False, time_budget=5)
    assert "unknown parameter robsut is ignored; the nearest name is robust" in live.log
    assert (
        "unknown parameter time_budget is ignored; the nearest name is time_budget_ms" in live.log
    )
    assert f"{live.folder / 'other'} holds nothing for this node, {live.namespace}/rcd" in live.log
    assert "are: /rcd_node." in live.log
    assert (live.log.count("unknown parameter"), live.log.count("holds nothing")) == (2, 1)


@pytest.mark.parametrize("flag", ["--help", "-h"])
def test_help_needs_no_ros(flag):
    code = (
        "import sys; sys.modules['rclpy'] = None; from rcd_ros.ros.node import main; exit(main())"
    )
    done = subprocess.run([sys.executable, "-c", code, flag], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("usage: rcd_node")
    assert [name for name in SPECS if f"\n  {name} " not in done.stdout] == []
