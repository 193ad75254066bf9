"""The `rcd_node` executable. It imports ROS late, so that Ctrl-C is clean from the start."""

from __future__ import annotations

import argparse
import os
import signal
import sys
import threading
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rcd_ros.errors import RcdError
from rcd_ros.ros import require_ros
from rcd_ros.runtime.process import configure_for_node
from rcd_ros.settings import SPECS

if TYPE_CHECKING:
    from rclpy.executors import Executor

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_SIGNAL_PERIOD = 0.25  # seconds between looks for a signal
_STOP_TIMEOUT = 3.0  # seconds; `ros2 launch` escalates after five

# Exit statuses.
_STOPPED = 0
_EXECUTOR_FAILED = 1
_BAD_INPUT = 2


def main(args: Sequence[str] | None = None) -> int:
    """Exit status: 0 after Ctrl-C, 2 for parameters or a state file that cannot be used."""
    args = sys.argv if args is None else args
    if {"-h", "--help"}.intersection(args):
        print(_help(), end="")
        return 0
    signals: list[int] = []  # Those received. A handler must take no lock, so this is no Event.
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda received, _: signals.append(received))
    configure_for_node()
    try:
        require_ros()
        return _serve(args, signals)
    except RcdError as error:
        print(f"rcd_node: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    finally:
        for number in _STOP_SIGNALS:  # `ros2 launch` may send a second one.
            signal.signal(number, signal.SIG_IGN)


def _help() -> str:
    parser = argparse.ArgumentParser(
        prog="rcd_node",
        usage="rcd_node [--ros-args [-p NAME:=VALUE] [--params-file FILE] [-r FROM:=TO] ...]",
        description="The ROS 2 node. It hears a pose graph on edges, edges_with_covariance or "
        "graph, and gravity on attitudes. It publishes the optimal orientations, with positions, "
        "on ~/orientations and ~/path, and its status on /diagnostics. With odom_topic it makes "
        "the keyframes itself from plain odometry, and publishes that again, corrected, on "
        "~/odometry, and the correction on /tf.",
        epilog="Example: rcd_node --ros-args -p graph_type:=rtabmap_msgs/msg/MapGraph "
        "-r graph:=/rtabmap/mapGraph",
    )
    group = parser.add_argument_group("parameters")
    for name, spec in SPECS.items():
        default = str(spec.default).lower() or "empty"
        group.add_argument(name, help=f"{spec.description} (default: {default})".replace("%", "%%"))
    return parser.format_help()


def _serve(args: Sequence[str], signals: list[int]) -> int:
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.node import Node

    from rcd_ros.ros.context import ros_context

    with ros_context(args):
        node = Node("rcd")  # Discovery can take seconds, and goes on while the rest loads.
        from rcd_ros.ros.wiring import RcdNode

        rcd = RcdNode(node, args)
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        status = _spin_until_signal(executor, signals)
        if not rcd.stop(_STOP_TIMEOUT):
            # A compilation or a kernel cannot be interrupted, nor ROS torn down beneath it.
            sys.stderr.flush()
            os._exit(status)
        executor.shutdown()
        node.destroy_node()
    return status


def _spin_until_signal(executor: Executor, signals: list[int]) -> int:
    """Returns the exit status.

    Python runs signal handlers in the main thread alone, and not while it waits in rcl. So the
    executor gets a thread of its own.
    """
    stop_requested = threading.Event()

    def spin() -> None:
        while not stop_requested.is_set():
            executor.spin_once()

    spinner = threading.Thread(target=spin, name="executor", daemon=True)
    spinner.start()
    while spinner.is_alive() and not signals:
        time.sleep(_SIGNAL_PERIOD)
    status = _STOPPED if signals else _EXECUTOR_FAILED
    stop_requested.set()
    executor.create_task(lambda: None)  # `wake` alone would not make spin_once return.
    spinner.join()
    return status


if __name__ == "__main__":
    sys.exit(main())
