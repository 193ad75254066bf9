"""The node: its parts wired together, and its services."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from rcd_ros.online.state.file import StateFile
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.inbox import Command, Inbox
from rcd_ros.ros.inputs.topics import Topics
from rcd_ros.ros.outputs.diagnostics import Diagnostics
from rcd_ros.ros.outputs.estimates import Outputs
from rcd_ros.ros.outputs.position_job import PositionJob
from rcd_ros.ros.parameters import Parameters, unused_parameters
from rcd_ros.ros.worker import Worker

_HEARTBEAT_PERIOD = 1.0
_STALL = 10.0  # seconds over the budget after which one step of the solver deserves a warning


class RcdNode:
    """Raises `RcdError` for parameters or a state file that it cannot use.

    `arguments` are those that ROS was started with.
    """

    def __init__(self, node: Node, arguments: Sequence[str]) -> None:
        self._node = node
        self._settings = Parameters(node)
        settings = self._settings.current
        self._state = StateFile(settings.state_file, settings) if settings.state_file else None
        self._health = Health(node.get_logger())
        for warning in unused_parameters(node, arguments):
            self._health.event(warning, warning)
        self._inbox = Inbox()
        self._topics = Topics(node, settings, self._inbox, self._health)
        self._diagnostics = Diagnostics(node, self._health, self._inbox)
        self._geometry = PositionJob(
            node, self._settings, self._topics.graph, self._health, self._inbox.wake
        )
        outputs = Outputs(node, self._settings, self._diagnostics, self._geometry)
        self._worker = Worker(
            self._settings, self._state, self._inbox, self._topics.sources, outputs, self._health
        )
        self._offer("~/save", self._worker.save)
        self._offer("~/reset", self._worker.reset)
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # ROS time may stand still.
        node.create_timer(_HEARTBEAT_PERIOD, self._heartbeat, clock=steady)
        topics = ", ".join(source.topic for source in self._topics.sources)
        node.get_logger().info(f"listening on {topics}")
        self._worker.thread.start()

    def stop(self, timeout: float) -> bool:
        """Store what has arrived and end our threads. False if one is still inside long work."""
        deadline = time.monotonic() + timeout
        self._worker.stop()
        self._worker.thread.join(timeout)
        if self._worker.thread.is_alive():
            return False
        if self._state:
            self._state.close()
        while self._geometry.background.running or self._worker.certifier.background.running:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    def _offer(self, name: str, action: Callable[[], str]) -> None:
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

        group = MutuallyExclusiveCallbackGroup()
        self._node.create_service(Trigger, name, serve, callback_group=group)

    def _heartbeat(self) -> None:
        since = self._worker.busy_since
        allowed = _STALL + self._settings.current.time_budget_ms / 1e3
        if since is not None and time.monotonic() - since > allowed:
            text = f"the solver has been in one step for over {allowed:.0f} s; estimates are late"
            self._health.condition("stall", text)
        else:
            self._health.clear("stall")
        if self._topics.graph:
            self._topics.graph.look_for_publishers()
        self._diagnostics.heartbeat()
