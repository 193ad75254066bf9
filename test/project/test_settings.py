"""Settings, and the files and launch arguments that derive from them."""

from dataclasses import asdict
from pathlib import Path

import pytest
import yaml

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import ADAPTERS
from rcd_ros.ros.isolation import isolated_environment
from rcd_ros.ros.presets import PRESETS, launch_parameters, preset_topic
from rcd_ros.settings import SPECS, Settings
from rcd_ros.solver.robust.selection import checked_scale

ROOT = Path(__file__).parents[2]


def test_shipped_yaml_holds_exactly_the_defaults():
    shipped = yaml.safe_load((ROOT / "config/rcd.yaml").read_text())["/**"]["ros__parameters"]
    assert repr(shipped) == repr(asdict(Settings()))  # As text, so that 20 is not 20.0.


def test_node_page_lists_every_parameter_and_preset():
    page = (ROOT / "docs/node.md").read_text()
    assert [name for name in [*SPECS, *PRESETS] if f"`{name}`" not in page] == []


def test_rviz_shows_the_latched_topics():
    displays = yaml.safe_load((ROOT / "config/rcd.rviz").read_text())["Visualization Manager"]
    topics = [display["Topic"] for display in displays["Displays"] if "Topic" in display]
    assert {topic["Value"]: topic["Durability Policy"] for topic in topics} == {
        "rcd/path": "Transient Local",
        "rcd/markers": "Transient Local",
    }


@pytest.mark.parametrize(
    "name, value",
    [
        ("time_budget_ms", 0),
        ("time_budget_ms", float("nan")),
        ("time_budget_ms", True),
        ("default_sigma", "0.1"),
        ("weights", "equal"),
        ("robust", 1),
        ("inlier_scale", 3.15),
        ("keyframe_distance", -1.0),
        ("state_file", 3),
    ],
)
def test_bad_value_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=f"{name} must be"):
        Settings(**{name: value})


def test_solver_takes_the_largest_inlier_scale_that_the_settings_allow():
    _, largest = SPECS["inlier_scale"].bounds
    assert checked_scale(Settings(inlier_scale=largest).inlier_scale) == largest


@pytest.mark.parametrize(
    "values, cause",
    [
        ({"odom_topic": "odom", "positions": False}, "odom_topic needs positions"),
        ({"refine_poses": True, "positions": False}, "refine_poses needs positions"),
        ({"odom_topic": "odom", "graph_type": PRESETS["rtabmap"]}, "ids would collide"),
    ],
)
def test_conflicting_settings_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        Settings(**values)


def test_closures_for_odometry_may_come_in_batches():
    assert Settings(odom_topic="odom", graph_type=PRESETS["tf_batch"]).odom_topic == "odom"


def test_launch_arguments_become_typed_parameters():
    arguments = {"robust": "True", "time_budget_ms": "5", "frame_id": "1", "weights": ""}
    assert launch_parameters({**arguments, "source": "rtabmap", "use_sim_time": "false"}) == {
        "robust": True,
        "time_budget_ms": 5.0,
        "frame_id": "1",
        "graph_type": "rtabmap_msgs/msg/MapGraph",
        "use_sim_time": False,
    }


@pytest.mark.parametrize(
    "name, text", [("robust", "maybe"), ("publish_rate", "-1"), ("source", "orb_slam")]
)
def test_bad_launch_argument_is_refused_by_name(name, text):
    with pytest.raises(InputError, match=f"{name} must be"):
        launch_parameters({name: text})


def test_every_graph_type_has_a_preset():
    single_edges = {"geometry_msgs/msg/TransformStamped", "nav_msgs/msg/Odometry"}
    assert set(PRESETS.values()) == set(ADAPTERS) - single_edges
    assert preset_topic("slam_toolbox") == "slam_toolbox/pose_graph"


def test_isolation_leaves_the_users_domain_and_peers(monkeypatch):
    monkeypatch.setenv("ROS_DOMAIN_ID", "7")
    monkeypatch.setenv("ROS_STATIC_PEERS", "localhost")
    monkeypatch.setenv("ROS_DISTRO", "humble")
    environments = [isolated_environment() for _ in range(500)]
    assert not {"0", "7"} & {variables.pop("ROS_DOMAIN_ID") for variables in environments}
    assert environments[0]["ROS_STATIC_PEERS"] == ""
    assert environments[0]["ROS_LOCALHOST_ONLY"] == "1"
    assert environments[0]["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"
