"""Starting and ending ROS. It imports no solver, so discovery can begin before that loads."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import rclpy
from rclpy.signals import SignalHandlerOptions

from rcd_ros.errors import InputError

# What rcl says where it cannot find or make its log directory, and spdlog of the file in it.
_LOG_FAILURE = re.compile("failed to initialize logging|Failed opening file")
_LOG_ADVICE = (
    ". ROS keeps its logs in ROS_LOG_DIR, or else in ~/.ros/log: "
    "set ROS_LOG_DIR to a directory that this user can write to"
)


@contextmanager
def ros_context(args: Sequence[str] | None) -> Iterator[None]:
    """Signals stay Python's business, so that ROS is never shut down beneath a thread."""
    try:
        rclpy.init(
            args=None if args is None else list(args),
            signal_handler_options=SignalHandlerOptions.NO,
        )
    except RuntimeError as error:
        advice = _LOG_ADVICE if _LOG_FAILURE.search(str(error)) else ""
        raise InputError(f"ROS could not start: {error}{advice}") from None
    try:
        yield
    finally:
        rclpy.try_shutdown()
