"""Starting and ending ROS. It imports no solver, so discovery can begin before that loads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import rclpy
from rclpy.signals import SignalHandlerOptions

from rcd_ros.errors import InputError


@contextmanager
def ros_context(args: Sequence[str] | None) -> Iterator[None]:
    """Signals stay Python's business, so that ROS is never shut down beneath a thread."""
    try:
        rclpy.init(
            args=None if args is None else list(args),
            signal_handler_options=SignalHandlerOptions.NO,
        )
    except RuntimeError as error:
        raise InputError(f"ROS could not start: {error}") from None
    try:
        yield
    finally:
        rclpy.try_shutdown()
