"""The node: its parts wired together, its services and its heartbeat.

All that is here runs in the executor thread or the main one. The solving is in worker.py.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.inbox import Command, Inbox
from rcd_ros.ros.inputs.odometry_topic import OdometryTopic, resolved_odom_topic
from rcd_ros.ros.inputs.topics import Topics
from rcd_ros.ros.odometry_mapper import OdometryMapper
from rcd_ros.ros.outputs.diagnostics import Diagnostics
from rcd_ros.ros.outputs.estimates import Outputs
from rcd_ros.ros.outputs.pose_topics import PoseTopics
from rcd_ros.ros.outputs.position_job import PositionJob
from rcd_ros.ros.parameters import Parameters, unused_parameters
from rcd_ros.ros.storage import GraphStorage
from rcd_ros.ros.worker import Worker

_HEARTBEAT_PERIOD = 1.0  # seconds
_STOP_POLL_PERIOD = 0.01  # seconds
_STALL_AFTER = 10.0  # seconds over the budget, after which one step of the solver gets a warning


class RcdNode:
    """Raises `RcdError` for parameters or a state file that it cannot use.

    `arguments` are those that ROS was started with.
    """

    def __init__(self, node: Node, arguments: Sequence[str]) -> None:
        self._node = node
        self._parameters = Parameters(node)
        settings = self._parameters.current
        self._health = Health(node.get_logger())
        self._storage = GraphStorage(settings, self._health)
        for warning in unused_parameters(node, arguments):
            self._health.event(warning, warning)
        self._inbox = Inbox()
        self._topics = Topics(node, settings, self._inbox, self._health)
        self._odometry: OdometryTopic | None = None
        mapper = self._attach_to_odometry() if settings.odom_topic else None
        self._diagnostics = Diagnostics(node, self._health, self._inbox)
        pose_topics = PoseTopics(node, self._topics.graph)
        self._positions = PositionJob(pose_topics, self._parameters, self._health, self._inbox.wake)
        outputs = Outputs(node, self._parameters, self._diagnostics, self._positions)
        self._worker = Worker(
            self._parameters,
            self._storage,
            self._inbox,
            self._topics.sources,
            mapper,
            outputs,
            self._health,
        )
        self._add_service("~/save", self._worker.save)
        self._add_service("~/reset", self._worker.reset)
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # ROS time may stand still.
        node.create_timer(_HEARTBEAT_PERIOD, self._heartbeat, clock=steady)
        topics = [source.topic for source in self._topics.sources]
        if mapper:
            topics.append(mapper.topic)
        node.get_logger().info(f"listening on {', '.join(topics)}")
        self._worker.thread.start()

    def stop(self, timeout: float) -> bool:
        """Store what has arrived and end our threads. False if one is still inside long work."""
        deadline = time.monotonic() + timeout
        self._worker.stop()
        self._worker.thread.join(timeout)
        if self._worker.thread.is_alive():
            return False
        self._storage.close()
        if self._worker.warm_up.is_compiling:
            return False
        while self._positions.background.running or self._worker.certifier.background.running:
            if time.monotonic() > deadline:
                return False
            time.sleep(_STOP_POLL_PERIOD)
        return True

    def _attach_to_odometry(self) -> OdometryMapper:
        """Subscribe to `odom_topic`. Returns the part that the solver thread drives."""
        settings = self._parameters.current
        topic = resolved_odom_topic(self._node, settings.odom_topic)
        mapper = OdometryMapper(topic, settings, self._storage.take_odometry(), self._health)
        self._storage.keep_odometry(mapper.to_store)
        self._odometry = OdometryTopic(self._node, settings, mapper, self._inbox, self._health)
        return mapper

    def _add_service(self, name: str, action: Callable[[], str]) -> None:
        """Run `action` in the solver thread, while the executor goes on taking messages."""

        async def serve(_: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
            executor: Any = self._node.executor
            done = Future(executor=executor)

            def reply(success: bool, message: str) -> None:
                done.set_result((success, message))
                executor.wake()

            self._inbox.put(Command(action, reply))
            response.success, response.message = await done
            return response

        # In the default group, a call that waits would hold up the subscriptions.
        group = MutuallyExclusiveCallbackGroup()
        self._node.create_service(Trigger, name, serve, callback_group=group)

    def _heartbeat(self) -> None:
        self._warn_of_stall()
        if self._topics.graph:
            self._topics.graph.look_for_publishers()
        if self._odometry:
            self._odometry.look_for_publishers()
        self._diagnostics.heartbeat()

    def _warn_of_stall(self) -> None:
        allowed = _STALL_AFTER + self._parameters.current.time_budget_ms / 1e3
        if self._worker.busy_seconds() > allowed:
            text = f"the solver has been in one step for over {allowed:.0f} s; estimates are late"
            self._health.condition("stall", text)
        else:
            self._health.clear("stall")
