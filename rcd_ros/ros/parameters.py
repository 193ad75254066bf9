"""The settings as ROS parameters, and warnings of given parameters that would have no effect."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml
from rcl_interfaces.msg import FloatingPointRange, ParameterDescriptor, SetParametersResult
from rclpy.exceptions import ParameterException
from rclpy.node import Node
from rclpy.parameter import Parameter

from rcd_ros.errors import InputError
from rcd_ros.ros.compat import given_parameters
from rcd_ros.settings import SPECS, Settings, Spec

# ROS's own, which only some releases and client libraries declare.
_ROS_PARAMETERS = ("qos_overrides.", "start_type_description_service")
# In a parameter file's node names, and as regular expressions.
_WILDCARDS = {"**": "(/[^/]+)*", "*": "/[^/]+"}


class Parameters:
    """Declares every setting on a node. Any thread may read `current`."""

    def __init__(self, node: Node) -> None:
        self.current = Settings(**{name: _declare(node, spec) for name, spec in SPECS.items()})
        node.add_on_set_parameters_callback(self._change)

    def _change(self, parameters: list[Parameter]) -> SetParametersResult:
        values = {item.name: item.value for item in parameters if item.name in SPECS}
        try:
            self.current = replace(self.current, **values)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def _declare(node: Node, spec: Spec) -> Any:
    descriptor = ParameterDescriptor(description=spec.description, read_only=not spec.live)
    if spec.bounds is not None:
        low, high = spec.bounds
        descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
        descriptor.dynamic_typing = True  # People write 20 where they mean 20.0.
    if spec.choices is not None:
        descriptor.additional_constraints = " or ".join(spec.choices)
    try:
        return node.declare_parameter(spec.name, spec.default, descriptor).value
    except ParameterException as error:
        raise InputError(f"parameter {spec.name}: {error}") from None


def unused_parameters(node: Node, arguments: Sequence[str]) -> Iterator[str]:
    """A warning for each parameter, and each file of them, that ROS would pass over in silence."""
    yield from _unknown_names(node)
    for flag, value in pairwise(arguments):
        if flag == "--params-file":
            yield from _file_for_other_nodes(value, node.get_fully_qualified_name())


def _unknown_names(node: Node) -> Iterator[str]:
    for name in given_parameters(node):
        if not node.has_parameter(name) and not name.startswith(_ROS_PARAMETERS):
            (nearest,) = get_close_matches(name, [*SPECS, "use_sim_time"], n=1, cutoff=0.0)
            yield f"unknown parameter {name} is ignored; the nearest name is {nearest}"


def _file_for_other_nodes(path: str, node_name: str) -> Iterator[str]:
    try:
        sections = list(_sections(yaml.safe_load(Path(path).read_bytes())))
    except (OSError, yaml.YAMLError):  # ROS has read it, with a parser of its own.
        return
    if not any(_section_matches(section, node_name) for section in sections):
        yield (
            f"the parameter file {path} holds nothing for this node, {node_name}; its sections "
            f"with ros__parameters are: {', '.join(sections) or 'none'}. /** fits any node"
        )


def _sections(tree: object, prefix: str = "") -> Iterator[str]:
    """The full names of the nodes that a parameter file gives values to."""
    if not isinstance(tree, dict):
        return
    for key, subtree in tree.items():
        if key != "ros__parameters":
            yield from _sections(subtree, f"{prefix}/{str(key).strip('/')}".rstrip("/"))
        elif subtree:
            yield prefix


def _section_matches(section: str, node_name: str) -> bool:
    parts = (_WILDCARDS.get(part, re.escape("/" + part)) for part in section.split("/")[1:])
    return bool(re.fullmatch("".join(parts), node_name))
