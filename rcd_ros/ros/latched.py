"""A latched output topic that costs nothing while nobody listens.

No message is built without a subscriber. The latched one would then grow stale, so it is withdrawn,
and a late subscriber gets a fresh one as soon as the node notices it.
"""

from __future__ import annotations

from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from rcd_ros.ros.compat import events

LATCHED = QoSProfile(
    depth=1, reliability=ReliabilityPolicy.RELIABLE, durability=DurabilityPolicy.TRANSIENT_LOCAL
)
_NO_REVISION = 0


class LatchedTopic:
    """Revisions number the estimates from 1. One thread at a time."""

    def __init__(self, node: Node, message_type: Any, name: str) -> None:
        self._node = node
        self._type = message_type
        self._name = name
        self._latched_revision = _NO_REVISION
        self._publisher = self._advertise()

    def is_heard(self) -> bool:
        return self._publisher.get_subscription_count() > 0

    def wants(self, revision: int) -> bool:
        """Whether someone listens and lacks this revision. If nobody listens, it also clears."""
        if revision == self._latched_revision:
            return False
        if self.is_heard():
            return True
        self.clear()  # The next subscriber would be handed an old estimate before we saw it arrive.
        return False

    def clear(self) -> None:
        """Withdraw the latched message. Only a new publisher has an empty history."""
        if self._latched_revision != _NO_REVISION:
            self._node.destroy_publisher(self._publisher)
            self._publisher = self._advertise()
            self._latched_revision = _NO_REVISION

    def publish(self, revision: int, message: Any) -> None:
        self._publisher.publish(message)
        self._latched_revision = revision

    def _advertise(self) -> Any:
        # Without event handlers the executor never touches a publisher, so any thread may.
        silent = events.PublisherEventCallbacks(use_default_callbacks=False)
        return self._node.create_publisher(self._type, self._name, LATCHED, event_callbacks=silent)
