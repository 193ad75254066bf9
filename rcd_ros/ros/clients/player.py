"""Publishes edges and priors to a running node, and loses none of them."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.exceptions import InvalidNamespaceException, InvalidTopicNameException
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import HistoryPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu

from rcd_ros.errors import InputError, RcdError
from rcd_ros.formats.adapters import OdometryAdapter
from rcd_ros.formats.adapters.attitudes import AttitudeAdapter, Prior, attitude_message
from rcd_ros.ros.background import give_way
from rcd_ros.ros.compat import message_class

_LOSSLESS = QoSProfile(history=HistoryPolicy.KEEP_ALL, reliability=ReliabilityPolicy.RELIABLE)
_SLICE = 0.05  # seconds; waits are cut up so that Ctrl-C gets through
_LAG = 0.25  # seconds; an acknowledgement can take three
_EDGES_A_LOOK = 128  # At full speed, between looks whether the node is still there.


class Player:
    """Needs an initialised rclpy. `timeout` bounds each wait for the node, in seconds."""

    def __init__(self, namespace: str, timeout: float) -> None:
        try:
            self._node = Node("rcd_play", namespace=namespace, start_parameter_services=False)
            self._edges = self._node.create_publisher(
                Odometry, OdometryAdapter.default_topic, _LOSSLESS
            )
            self._attitudes = self._node.create_publisher(
                Imu, AttitudeAdapter.default_topic, _LOSSLESS
            )
        except (InvalidNamespaceException, InvalidTopicNameException) as error:
            raise InputError(str(error)) from None
        self.topic: str = self._edges.topic_name
        self._timeout, self._sent = timeout, 0

    def wait_for_subscribers(self, wanted: int, notify: Callable[[str], None]) -> None:
        self._wait_for(self._edges, wanted, notify)

    def _wait_for(self, publisher: Publisher, wanted: int, notify: Callable[[str], None]) -> None:
        began, told = time.monotonic(), False
        while (count := publisher.get_subscription_count()) < wanted:
            waited = time.monotonic() - began
            if waited > self._timeout:
                who = f"only {count} of {wanted}" if count else "nothing"
                raise RcdError(
                    f"{who} subscribed to {publisher.topic_name} within {self._timeout:g} s; "
                    "is the node running, in this namespace and ROS_DOMAIN_ID?"
                )
            if waited > 5.0 and not told:
                notify(f"waiting for a node to subscribe to {self.topic}")
                told = True
            time.sleep(_SLICE)

    def play(self, items: Iterable[bytes | tuple[Prior, float]], rate: float) -> None:
        """Send `rate` edges a second (0: at once) and stamped priors, and see them delivered.

        DDS keeps no order between topics, and a prior that overtook edges would make its node seem
        older. So it lags behind them, or at full speed waits for them all.
        """
        began, priors = time.monotonic(), deque[tuple[float, tuple[Prior, float]]]()
        if not rate:
            # A receiver that has to wait for our core loses messages, and having them sent again
            # takes it several times as long.
            give_way()
        for item in items:
            if not isinstance(item, bytes):
                priors.append((time.monotonic() + _LAG, item))
                continue
            if rate:
                time.sleep(max(0.0, began + self._sent / rate - time.monotonic()))
                while priors and priors[0][0] <= time.monotonic():
                    self._send_prior(*priors.popleft()[1])
            if rate or self._sent % _EDGES_A_LOOK == 0:
                self._require_node()
            self._send(self._edges, item)
            self._sent += 1
        self._flush(self._edges)
        for _, item in priors:
            self._send_prior(*item)
        self._flush(self._attitudes)

    def close(self) -> None:
        self._node.destroy_node()

    def _send_prior(self, prior: Prior, stamp: float) -> None:
        self._wait_for(self._attitudes, 1, lambda _: None)
        self._send(self._attitudes, attitude_message(message_class, prior, stamp))

    def _send(self, publisher: Publisher, message: Any) -> None:
        try:
            publisher.publish(message)
        except RuntimeError:  # The history is full of messages not yet acknowledged.
            self._flush(publisher)
            publisher.publish(message)

    def _flush(self, publisher: Publisher) -> None:
        deadline = time.monotonic() + self._timeout
        while not publisher.wait_for_all_acked(Duration(seconds=_SLICE)):
            if time.monotonic() > deadline:
                raise RcdError(
                    f"a subscriber of {publisher.topic_name} has taken no edge for "
                    f"{self._timeout:g} s"
                )
        self._require_node()

    def _require_node(self) -> None:
        if not self._edges.get_subscription_count():
            raise RcdError(f"the node on {self.topic} went away after {self._sent} edges were sent")
