"""Start the node, and on request RViz and a player. `--show-args` lists the arguments."""

import os

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import ExecutableInPackage

from rcd_ros.errors import InputError
from rcd_ros.ros.presets import PRESETS, launch_parameters, preset_topic
from rcd_ros.settings import SPECS


def generate_launch_description():
    config = os.path.join(get_package_share_directory("rcd_ros"), "config")
    arguments = [
        ("params_file", os.path.join(config, "rcd.yaml"), "The node's parameters, as YAML"),
        ("namespace", "", "Namespace of the node and its topics"),
        ("use_sim_time", "", "Stamp what is published with the time on /clock"),
        ("source", "", f"SLAM system to listen to: {', '.join(PRESETS)}"),
        ("graph_topic", "", "Topic of that system's graph, if not its usual one"),
        (
            "input",
            "",
            "Bag or graph file to play into the node; with odom_topic, a bag that has it",
        ),
        ("input_topic", "", "Topic of that bag to play, where several fit"),
        ("input_rate", "0", "Edges, or samples of odometry, played per second; 0 plays at once"),
        ("rviz_config", os.path.join(config, "rcd.rviz"), "RViz's configuration"),
        *((name, "", f"{spec.description}. Wins over params_file") for name, spec in SPECS.items()),
    ]
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=default, description=description)
                for name, default, description in arguments
            ),
            DeclareLaunchArgument(
                "rviz",
                default_value="false",
                description="Start RViz",
                choices=["true", "false", "True", "False"],
            ),
            OpaqueFunction(function=_processes),
        ]
    )


def _processes(context):
    """Runs once the arguments have their values, which are all text."""
    given = context.launch_configurations
    parameters = launch_parameters(given)
    namespace = _namespace(given)
    graph_topic = given["graph_topic"] or preset_topic(given["source"])
    processes = [
        # With its full name stated, the arguments also win over a YAML section for that name.
        Node(
            package="rcd_ros",
            executable="rcd_node",
            name="rcd",
            namespace=namespace,
            parameters=[_existing_path(given, "params_file"), *_with_fixed_types(parameters)],
            remappings=[("graph", graph_topic)] if graph_topic else [],
            output="screen",
        )
    ]
    if given["input"]:
        processes.append(_player(given, namespace, parameters))
    if given["rviz"].lower() == "true":
        processes.append(_rviz(given, namespace, parameters))
    return processes


def _namespace(given):
    """The argument, below any namespace that an including launch file has pushed."""
    own = given["namespace"]
    pushed = "" if own.startswith("/") else given.get("ros_namespace", "")
    return "/" + "/".join(part for part in f"{pushed}/{own}".split("/") if part)


def _existing_path(given, name):
    """Without its parameter file, launch would only warn, and start the node on its defaults."""
    path = os.path.expanduser(given[name])
    if not os.path.exists(path):
        raise InputError(f"{name}: {path} does not exist")
    return path


def _with_fixed_types(parameters):
    """Launch would read a text such as `1` or `off` as YAML, and change its type."""
    return [
        {name: ParameterValue(value, value_type=type(value))} for name, value in parameters.items()
    ]


def _player(given, namespace, parameters):
    command = [ExecutableInPackage("rcd", "rcd_ros"), "play", _existing_path(given, "input")]
    command += ["--namespace", namespace, "--rate", given["input_rate"]]
    if given["input_topic"]:
        command += ["--topic", given["input_topic"]]
    if given["odom_topic"]:
        command += ["--odom-topic", given["odom_topic"]]
    if parameters.get("refine_poses"):
        command.append("--refine-poses")
    return ExecuteProcess(cmd=command, name="rcd_play", output="screen")


def _rviz(given, namespace, parameters):
    frame = ["--fixed-frame", parameters["frame_id"]] if "frame_id" in parameters else []
    return Node(
        package="rviz2",
        executable="rviz2",
        namespace=namespace,
        arguments=["-d", given["rviz_config"], *frame],
        parameters=[{"use_sim_time": parameters.get("use_sim_time", False)}],
    )
