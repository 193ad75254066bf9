"""Follows a running node from the outside, as the demo does."""

from __future__ import annotations

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import MultiDOFJointState

from rcd_ros.errors import RcdError
from rcd_ros.formats.adapters.base import raw_transform
from rcd_ros.formats.adapters.frames import frame_to_id
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph.ids import NodeId
from rcd_ros.ros.latched import LATCHED

_REPORT_QUEUE_DEPTH = 1000  # Deep, because the caller wants the report of every estimate.


class Listener:
    """Needs an initialised rclpy, and a domain in which the node `/rcd` is alone."""

    def __init__(self) -> None:
        self.reports: list[dict[str, str]] = []  # one for each estimate
        self.node_is_ready = False
        self._estimate = b""  # The latest, still serialised.
        self._node = Node("rcd_listener", start_parameter_services=False)
        self._node.create_subscription(
            DiagnosticArray, "/diagnostics", self._on_report, _REPORT_QUEUE_DEPTH
        )
        self._node.create_subscription(
            MultiDOFJointState, "/rcd/orientations", self._on_estimate, LATCHED, raw=True
        )
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self._node)

    def spin(self, seconds: float) -> None:
        """Raises `RcdError` if the node reports an error."""
        self._executor.spin_once(seconds)

    def poses_if(self, values: dict[str, str]) -> dict[NodeId, Pose] | None:
        """The estimate that the last report describes, once that report has these values."""
        if not (self._estimate and self.reports):
            return None
        report = self.reports[-1]
        if any(report.get(key) != value for key, value in values.items()):
            return None
        message = deserialize_message(self._estimate, MultiDOFJointState)
        stamp = message.header.stamp
        if f"{stamp.sec}.{stamp.nanosec:09d}" != report["solution_stamp"]:
            return None
        rows = zip(message.joint_names, message.transforms, strict=True)
        return {frame_to_id(name): Pose(*raw_transform(transform)) for name, transform in rows}

    def close(self) -> None:
        self._executor.shutdown()
        self._node.destroy_node()

    def _on_estimate(self, data: bytes) -> None:
        self._estimate = data

    def _on_report(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if status.level == DiagnosticStatus.ERROR:
                raise RcdError(f"the node reports: {status.message}")
            report = {item.key: item.value for item in status.values}
            self.node_is_ready = report["status"] != "starting"
            last_stamp = self.reports[-1]["solution_stamp"] if self.reports else None
            if report.get("solution_stamp") != last_stamp:  # Otherwise it is a heartbeat.
                self.reports.append(report)
