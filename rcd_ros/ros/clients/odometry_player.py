"""Publishes a bag's plain odometry, closures and attitudes to a node that has `odom_topic` set.

The node makes the keyframes, with its own settings. DDS keeps no order between topics, which does
no harm while time goes forwards: a closure waits for its odometry. Where time runs backwards, the
order decides which pass a stamp means, so from there on the topics take turns.
"""

from __future__ import annotations

import time
from collections.abc import Iterable

from nav_msgs.msg import Odometry
from rclpy.exceptions import InvalidTopicNameException

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters.attitudes import attitude_message
from rcd_ros.formats.cdr import odometry_messages
from rcd_ros.formats.cdr.edge_messages import as_odometry
from rcd_ros.formats.odometry.samples import Sample
from rcd_ros.graph.records import Edges, GraphChange
from rcd_ros.ros.clients.player import Player
from rcd_ros.ros.compat import message_class


class OdometryPlayer(Player):
    """A `Player` with one more publisher, on `odom_topic`."""

    def __init__(self, namespace: str, timeout: float, odom_topic: str) -> None:
        super().__init__(namespace, timeout)
        try:
            self._odometry = self._node.create_publisher(
                Odometry, odom_topic, self._edges.qos_profile
            )
        except InvalidTopicNameException as error:
            raise InputError(str(error)) from None
        self.odom_topic: str = self._odometry.topic_name
        self.samples_sent = 0
        self._last_ns: int | None = None
        self._order_matters = False

    def play_drive(self, items: Iterable[Sample | GraphChange], rate: float) -> None:
        """Send `rate` samples a second (0: at once) with what is between them, and see it taken."""
        self._wait_for(self._odometry, 1, lambda _: None)
        began = time.monotonic()
        for item in items:
            if isinstance(item, Sample):
                if rate > 0.0:
                    time.sleep(max(0.0, began + self.samples_sent / rate - time.monotonic()))
                self._send_sample(item)
            else:
                self._send_measurements(item)
        self._flush_all()

    def _send_sample(self, sample: Sample) -> None:
        if self._last_ns is not None and sample.stamp_ns < self._last_ns:
            self._order_matters = True
            self._flush_all()
        self._last_ns = sample.stamp_ns
        self._require_node()
        self._send(self._odometry, odometry_messages.odometry(*sample))
        self.samples_sent += 1

    def _send_measurements(self, change: GraphChange) -> None:
        if self._order_matters:
            self._flush(self._odometry)
        edges = Edges.of(change.edges)
        stamps = [change.stamps.get(edges.ids[target], 0.0) for target in edges.pairs[:, 1]]
        for message in as_odometry(edges, stamps):
            self._send(self._edges, message)
            self._edges_sent += 1
        if change.priors is not None:
            self._wait_for(self._attitudes, 1, lambda _: None)
            for prior in zip(*change.priors, strict=True):
                self._send(self._attitudes, attitude_message(message_class, prior))

    def _flush_all(self) -> None:
        for publisher in (self._odometry, self._edges, self._attitudes):
            self._flush(publisher)
