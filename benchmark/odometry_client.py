"""A robot for the section `odometry`: it sends odometry, and times its corrected copy."""

from __future__ import annotations

import time

import rclpy
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor

from benchmark.client import BURST, KEEP_ALL, Client
from rcd_ros.formats.cdr.reader import CdrReader
from rcd_ros.formats.cdr.stamps import NANOSECONDS_PER_SECOND

_DISCOVERY = 2.0  # seconds for the node to learn of our subscription, once we know its publisher
_LAST_ANSWER = 5.0  # seconds after which a message counts as lost


class OdometryClient:
    """Closures go out through `client`, which also watches the node's process and diagnostics."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._node = rclpy.create_node("robot")
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self._node)
        self._publisher = self._node.create_publisher(Odometry, "odom", KEEP_ALL)
        self._arrivals: dict[int, float] = {}  # by stamp
        client.wait_for(self._publisher.get_subscription_count, "the node's subscription")

    def send_all(self, messages: list[bytes]) -> None:
        for start in range(0, len(messages), BURST):
            for message in messages[start : start + BURST]:
                self._publisher.publish(message)
            self._client.wait_for(
                lambda: self._publisher.wait_for_all_acked(Duration(seconds=0.01)), "the odometry"
            )

    def send_in_real_time(
        self, stream: list[tuple[int, bytes, list[bytes]]], rate: float
    ) -> list[float]:
        """Send each stamp's odometry and closures. Returns the delay of each that came back."""
        self._node.create_subscription(Odometry, "rcd/odometry", self._hear, KEEP_ALL, raw=True)
        self._client.wait_for(lambda: self._node.count_publishers("rcd/odometry"), "its output")
        start = time.perf_counter() + _DISCOVERY
        sent = {}
        for place, (stamp_ns, odometry, closures) in enumerate(stream):
            self._listen_until(start + place / rate)
            sent[stamp_ns] = time.perf_counter()
            self._publisher.publish(odometry)
            for closure in closures:
                self._client.send(closure)
        deadline = time.perf_counter() + _LAST_ANSWER
        while sent.keys() - self._arrivals.keys() and time.perf_counter() < deadline:
            self._listen_until(time.perf_counter() + 1.0 / rate)
        return [self._arrivals[stamp] - at for stamp, at in sent.items() if stamp in self._arrivals]

    def _listen_until(self, moment: float) -> None:
        while (left := moment - time.perf_counter()) > 0:
            self._executor.spin_once(left)

    def _hear(self, data: bytes) -> None:
        sec, nanosec = CdrReader(data).time()
        self._arrivals[sec * NANOSECONDS_PER_SECOND + nanosec] = time.perf_counter()
