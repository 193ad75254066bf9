"""The settings as ROS parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, ParameterDescriptor, SetParametersResult
from rclpy.exceptions import ParameterException
from rclpy.node import Node
from rclpy.parameter import Parameter

from rcd_ros.errors import InputError
from rcd_ros.settings import SPECS, Settings, Spec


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
