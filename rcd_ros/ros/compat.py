"""What we need of rclpy beyond its stable interface, for every release from Humble on."""

from __future__ import annotations

import importlib
import re
from functools import cache
from typing import Any

from rcd_ros.formats.cdr import decoding

try:
    from rclpy import event_handler as events
except ImportError:  # Humble
    events = importlib.import_module("rclpy.qos_event")

__all__ = ["events", "given_parameters", "installed_layout", "message_class"]


@cache
def message_class(type_name: str) -> Any:
    """The class for `package/msg/Type`. Raises `ImportError` where it is not installed."""
    package, _, name = type_name.split("/")
    module = importlib.import_module(f"{package}.msg")
    if not hasattr(module, name):
        raise ImportError(f"{package} has no message {name}")
    return getattr(module, name)


@cache
def installed_layout(type_name: str) -> list[decoding.Field]:
    """The fields of a message, for `decoding.decode`."""
    field_types = message_class(type_name).get_fields_and_field_types()
    return [_field(name, field_type) for name, field_type in field_types.items()]


def _field(name: str, field_type: str) -> decoding.Field:
    """From a type such as `double[36]`, `sequence<geometry_msgs/Pose, 5>` or `string<8>`."""
    element_type = re.findall(r"[\w/]+", field_type.removeprefix("sequence<"))[0]
    array_length = re.search(r"\[(\d+)\]$", field_type)
    if field_type.startswith("sequence<"):
        length = decoding.SEQUENCE
    elif array_length:
        length = int(array_length[1])
    else:
        length = decoding.SINGLE
    return decoding.Field(name, element_type.replace("/", "/msg/"), length)


def given_parameters(node: Any) -> list[str]:
    """The names that arguments and files set for this node. rclpy has no public way to ask."""
    return list(node._parameter_overrides)
