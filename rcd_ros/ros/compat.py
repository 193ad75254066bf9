"""rclpy as every release from Humble on can be used."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import rclpy
from rclpy.signals import SignalHandlerOptions

from rcd_ros.errors import InputError

try:
    from rclpy import event_handler as events
except ImportError:  # Humble
    events = importlib.import_module("rclpy.qos_event")

__all__ = ["events", "message_class", "ros_context"]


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


@cache
def message_class(type_name: str) -> Any:
    """The class for `package/msg/Type`. Raises `ImportError` where it is not installed."""
    package, _, name = type_name.split("/")
    module = importlib.import_module(f"{package}.msg")
    if not hasattr(module, name):
        raise ImportError(f"{package} has no message {name}")
    return getattr(module, name)
