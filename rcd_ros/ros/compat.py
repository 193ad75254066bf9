"""rclpy as every release from Humble on can be used."""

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
    fields = []
    for name, text in message_class(type_name).get_fields_and_field_types().items():
        # Such as `double[36]`, `sequence<geometry_msgs/Pose, 5>` or `string<8>`.
        sequence, kind = re.findall(r"(sequence<)?([\w/]+)", text)[0]
        array = re.search(r"\[(\d+)\]$", text)
        length = decoding.SEQUENCE if sequence else int(array[1]) if array else decoding.SINGLE
        fields.append(decoding.Field(name, kind.replace("/", "/msg/"), length))
    return fields


def given_parameters(node: Any) -> list[str]:
    """The names that arguments and files set for this node. rclpy has no public way to ask."""
    return list(node._parameter_overrides)
