"""The real `ros2 launch`, from a colcon install space, wherever launch_ros is installed."""

import os
import signal

import pytest

# Not `launch`: from the repository's root, our own folder imports under that name.
pytest.importorskip("launch_ros", reason="needs a ROS 2 installation with launch_ros")

from live import LATCHED, PATIENCE, edge_message, yaw
from odometry_drives import closure, hilly_circle, samples, write_bag
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
from workspace import Workspace

from rcd_ros.settings import SPECS

LAUNCH = ("ros2", "launch", "rcd_ros", "rcd.launch.py")
TRIANGLE = "".join(f"EDGE_SE2 {k} {(k + 1) % 3} 1 0 2.1\n" for k in range(3))


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    return Workspace(tmp_path_factory.mktemp("workspace"))


@pytest.fixture
def launch(live, workspace):
    def start(command=LAUNCH, **arguments):
        arguments.setdefault("namespace", live.namespace)
        words = [f"{name}:={value}" for name, value in arguments.items()]
        live.process = live.run(*workspace.sourced, *command, *words, **workspace.options)

    return start


def parameters(live, *names):
    reply = live.call("rcd/get_parameters", GetParameters, GetParameters.Request(names=names))
    return [parameter_value_to_python(value) for value in reply.values]


@pytest.mark.parametrize("name", ["a triangle.g2o", "bag"])
def test_input_is_played_into_the_node_and_ctrl_c_ends_both(live, workspace, launch, name):
    graph = live.folder / "a triangle.g2o"
    graph.write_text(TRIANGLE)
    workspace.output_of("rcd", "convert", graph, live.folder / "bag")
    launch(input=live.folder / name)
    assert live.estimate(edges=3, status="certified").joint_names == ["0", "1", "2"]
    assert parameters(live, *SPECS) == [spec.default for spec in SPECS.values()]
    live.until(lambda: "finished cleanly" in live.log)  # the player
    os.killpg(live.process.pid, signal.SIGINT)  # as a terminal does
    assert live.process.wait(PATIENCE) == 0
    assert live.log.count("finished cleanly") == 2 and "Traceback" not in live.log


def test_a_bag_of_odometry_is_played_into_the_node_that_makes_keyframes_of_it(live, launch):
    truth = hilly_circle(400)
    bag = write_bag(live.folder / "bag", [*samples(truth), closure(truth, 5, 305)], "/lio")
    launch(input=bag, odom_topic="lio", keyframe_distance=0.45, robust="true")
    report = live.report(nodes=80, edges=80, rejected=0, status="certified")
    assert float(report["cost"]) < 1e-12
    live.until(lambda: "played 400 samples" in live.log)


@pytest.mark.parametrize("section", ["/**", "{}/rcd"])
def test_arguments_win_over_the_parameter_file(live, launch, section):
    file = live.folder / "mine.yaml"
    values = "{time_budget_ms: 7.0, frame_id: site, weights: unit, positions: true}"
    file.write_text(f"{section.format(live.namespace)}:\n  ros__parameters: {values}\n")
    launch(params_file=file, time_budget_ms=3, frame_id="1", positions="false", use_sim_time="true")
    names = "time_budget_ms", "frame_id", "positions", "use_sim_time", "weights"
    assert parameters(live, *names) == [3.0, "1", False, True, "unit"]


def test_included_below_a_pushed_namespace(live, launch):
    graph, outer = live.folder / "triangle.g2o", live.folder / "outer.launch.xml"
    graph.write_text(TRIANGLE)
    _, pushed = live.namespace.split("/")
    outer.write_text(
        f'<launch><group><push_ros_namespace namespace="{pushed}"/>'
        '<include file="$(find-pkg-share rcd_ros)/launch/rcd.launch.py"/></group></launch>'
    )
    launch(("ros2", "launch", outer), namespace="robot", input=graph)
    heard = live.listen("robot/rcd/orientations")
    live.until(lambda: heard and len(heard[-1].joint_names) == 3)


def test_source_sets_the_type_and_the_topic(live, launch):
    msg = pytest.importorskip("rtabmap_msgs.msg")
    launch(source="rtabmap")
    link = msg.Link(from_id=1, to_id=2, transform=edge_message(1, 2, yaw(30)).transform)
    live.publisher(msg.MapGraph, "mapGraph", LATCHED).publish(msg.MapGraph(links=[link]))
    assert live.estimate(edges=1).joint_names == ["1", "2"]


@pytest.mark.parametrize(
    "name, value, advice",
    [
        ("source", "orb", "source must be one of rtabmap"),
        ("time_budget_ms", "fast", "time_budget_ms must be a number"),
        ("params_file", "missing.yaml", "missing.yaml does not exist"),
        ("input", "missing.g2o", "missing.g2o does not exist"),
    ],
)
def test_bad_argument_is_named_before_anything_starts(live, launch, name, value, advice):
    launch(**{name: value})
    assert live.process.wait(PATIENCE) != 0
    assert advice in live.log and "process started" not in live.log
