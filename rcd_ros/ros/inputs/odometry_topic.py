"""The subscription to `odom_topic`, in the executor thread.

Each sample goes out corrected at once, and only then into the inbox, where the solver thread makes
keyframes of it (ros/odometry_mapper.py). Resets are found here too: the first sample after one must
not get the old segment's correction, however far behind the solver thread is.
"""

from __future__ import annotations

import time

from nav_msgs.msg import Odometry
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import HistoryPolicy, QoSPolicyKind, QoSProfile
from rclpy.validate_topic_name import validate_topic_name

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import OdometryAdapter
from rcd_ros.formats.odometry.continuity import Continuity
from rcd_ros.formats.odometry.samples import ODOMETRY_TYPE, sample_of_bytes
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.inbox import Inbox, Received
from rcd_ros.ros.inputs.sources import enqueue
from rcd_ros.ros.inputs.subscription import RawSubscription, reliability
from rcd_ros.ros.odometry_mapper import OdometryMapper
from rcd_ros.ros.outputs.corrected_odometry import CORRECTED_TOPIC, CorrectedOdometry
from rcd_ros.settings import Settings

_NO_PUBLISHER = "no odometry"  # The kind of our problem, in `Health`.
_DISCOVERY_TIME = 5.0  # seconds after which a missing publisher gets a warning


def resolved_odom_topic(node: Node, name: str) -> str:
    """The full name. Raises `InputError` for one that is invalid, or has another use here."""
    try:
        validate_topic_name(name)
        topic: str = node.resolve_topic_name(name)
    except (InvalidTopicNameException, RuntimeError) as error:
        raise InputError(f"odom_topic: {' '.join(str(error).split())}") from None
    uses = {CORRECTED_TOPIC: "the node's own output", OdometryAdapter.default_topic: "for edges"}
    for own_name, use in uses.items():
        if topic == node.resolve_topic_name(own_name):
            raise InputError(f"odom_topic cannot be {topic}, which is {use}")
    return topic


class OdometryTopic:
    """It subscribes reliably, and turns to best effort for a publisher that offers no more."""

    def __init__(
        self, node: Node, settings: Settings, mapper: OdometryMapper, inbox: Inbox, health: Health
    ) -> None:
        self.topic = mapper.topic
        self._node = node
        self._name = settings.odom_topic
        self._mapper = mapper
        self._inbox = inbox
        self._health = health
        self._continuity = Continuity(mapper.recent_samples())
        self._output = CorrectedOdometry(node, settings, mapper.correction_for, health)
        self._heard = False
        self._started_at = time.monotonic()
        self._subscription = self._subscribe(is_reliable=not settings.best_effort)

    def look_for_publishers(self) -> None:
        """Call about once a second."""
        if self._heard or time.monotonic() < self._started_at + _DISCOVERY_TIME:
            return
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        types = {publisher.topic_type for publisher in publishers}
        if ODOMETRY_TYPE in types:
            self._health.clear(_NO_PUBLISHER)
        elif types:
            text = f"odom_topic {self.topic} carries {min(types)}, and not {ODOMETRY_TYPE}"
            self._health.condition(_NO_PUBLISHER, text)
        else:
            self._health.condition(_NO_PUBLISHER, f"odom_topic {self.topic} has no publisher")

    def _subscribe(self, is_reliable: bool) -> RawSubscription:
        qos = QoSProfile(history=HistoryPolicy.KEEP_ALL, reliability=reliability(is_reliable))
        return RawSubscription(
            self._node,
            Odometry,
            self._name,
            qos,
            self._health,
            on_message=self._on_message,
            adapt_to=self._adapt_to,
        )

    def _adapt_to(self, policy: QoSPolicyKind) -> bool:
        """The reliable subscription goes, or a reliable publisher would be heard twice."""
        if policy != QoSPolicyKind.RELIABILITY:
            return False
        self._subscription.close()
        self._subscription = self._subscribe(is_reliable=False)
        self._health.logger.info(f"{self.topic} is published best-effort, and so we subscribe")
        return True

    def _on_message(self, data: bytes) -> None:
        if not self._heard:
            self._heard = True
            self._health.clear(_NO_PUBLISHER)
        try:
            placed = self._continuity.place(sample_of_bytes(data))
        except InputError as error:
            self._health.count("messages")
            self._health.count("bad_messages")
            self._health.event(
                f"unusable {self.topic}", f"ignored a message on {self.topic}: {error}"
            )
            return
        self._output.publish(placed)
        if placed.warning:
            kind = "late odometry" if placed.is_late else "odometry reset"
            self._health.event(kind, f"{self.topic}: {placed.warning}")
        received = Received(self.topic, self._mapper.read, data, time.monotonic(), placed)
        enqueue(received, self._inbox, self._health)
