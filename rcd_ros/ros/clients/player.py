"""Publishes edges and priors to a running node, and loses none of them."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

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
from rcd_ros.ros.compat import message_class
from rcd_ros.runtime.process import lower_thread_priority

_LOSSLESS = QoSProfile(history=HistoryPolicy.KEEP_ALL, reliability=ReliabilityPolicy.RELIABLE)
_POLL_PERIOD = 0.05  # seconds; waits are cut up so that Ctrl-C gets through
_NOTIFY_AFTER = 5.0  # seconds of waiting for a subscriber, after which the user is told
# Seconds by which a prior follows its edge. Waiting for the edge's acknowledgement can take three.
_PRIOR_DELAY = 0.25
_EDGES_PER_CHECK = 128  # At full speed, between checks that the node is still there.


class _DelayedPrior(NamedTuple):
    due_at: float  # time.monotonic()
    prior: Prior
    stamp: float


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
        self._timeout = timeout
        self._edges_sent = 0

    def wait_for_subscribers(self, wanted: int, notify: Callable[[str], None]) -> None:
        self._wait_for(self._edges, wanted, notify)

    def _wait_for(self, publisher: Publisher, wanted: int, notify: Callable[[str], None]) -> None:
        began = time.monotonic()
        notified = False
        while (count := publisher.get_subscription_count()) < wanted:
            waited = time.monotonic() - began
            if waited > self._timeout:
                who = f"only {count} of {wanted}" if count else "nothing"
                raise RcdError(
                    f"{who} subscribed to {publisher.topic_name} within {self._timeout:g} s; "
                    "is the node running, in this namespace and ROS_DOMAIN_ID, and with that topic?"
                )
            if waited > _NOTIFY_AFTER and not notified:
                notify(f"waiting for a node to subscribe to {self.topic}")
                notified = True
            time.sleep(_POLL_PERIOD)

    def play(self, items: Iterable[bytes | tuple[Prior, float]], rate: float) -> None:
        """Send `rate` edges a second (0: at once) and stamped priors, and see them delivered.

        DDS keeps no order between topics, and a prior that overtook edges would make its node seem
        older. So it lags behind them, or at full speed waits for them all.
        """
        began = time.monotonic()
        at_full_speed = rate == 0.0
        delayed: deque[_DelayedPrior] = deque()
        if at_full_speed:
            # A receiver that has to wait for our core loses messages, and having them sent again
            # takes it several times as long.
            lower_thread_priority()
        for item in items:
            if not isinstance(item, bytes):
                delayed.append(_DelayedPrior(time.monotonic() + _PRIOR_DELAY, *item))
                continue
            if not at_full_speed:
                time.sleep(max(0.0, began + self._edges_sent / rate - time.monotonic()))
                while delayed and delayed[0].due_at <= time.monotonic():
                    self._send_prior(delayed.popleft())
            if not at_full_speed or self._edges_sent % _EDGES_PER_CHECK == 0:
                self._require_node()
            self._send(self._edges, item)
            self._edges_sent += 1
        self._flush(self._edges)
        while delayed:
            self._send_prior(delayed.popleft())
        self._flush(self._attitudes)

    def close(self) -> None:
        self._node.destroy_node()

    def _send_prior(self, delayed: _DelayedPrior) -> None:
        self._wait_for(self._attitudes, 1, lambda _: None)
        self._send(self._attitudes, attitude_message(message_class, delayed.prior, delayed.stamp))

    def _send(self, publisher: Publisher, message: Any) -> None:
        try:
            publisher.publish(message)
        except RuntimeError:  # The history is full of messages not yet acknowledged.
            self._flush(publisher)
            publisher.publish(message)

    def _flush(self, publisher: Publisher) -> None:
        """Wait until every subscriber has acknowledged all that was sent."""
        deadline = time.monotonic() + self._timeout
        while not publisher.wait_for_all_acked(Duration(seconds=_POLL_PERIOD)):
            if time.monotonic() > deadline:
                raise RcdError(
                    f"a subscriber of {publisher.topic_name} has taken no edge for "
                    f"{self._timeout:g} s"
                )
        self._require_node()

    def _require_node(self) -> None:
        if not self._edges.get_subscription_count():
            raise RcdError(
                f"the node on {self.topic} went away after {self._edges_sent} edges were sent"
            )
