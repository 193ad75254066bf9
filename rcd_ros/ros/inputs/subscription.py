"""A subscription that hands over raw bytes, and tells what the middleware says of its topic."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSPolicyKind, QoSProfile, ReliabilityPolicy, qos_policy_name_from_kind

from rcd_ros.ros.compat import events
from rcd_ros.ros.health import Health

_MOST_PER_CALLBACK = 2000  # messages, so that a burst on one topic leaves the others their turn
# These trade a little latency during a burst for fewer turns of the executor.
_BURST_SIZE = 32  # So many messages at once are likely to be followed by more,
_BURST_WAIT = 0.005  # which are worth these seconds of waiting.


class RawSubscription:
    """Its callbacks run in the executor thread."""

    def __init__(
        self,
        node: Node,
        message_type: Any,
        name: str,
        qos: QoSProfile,
        health: Health,
        *,
        on_message: Callable[[bytes], None],
        adapt_to: Callable[[QoSPolicyKind], bool],
        reports_losses: bool = True,
    ) -> None:
        """`adapt_to` hears of a publisher's incompatible policy. True means a remedy."""
        self._node = node
        self._type = message_type
        self._topic: str = node.resolve_topic_name(name)
        self._qos = qos
        self._health = health
        self._on_message = on_message
        self._adapt_to = adapt_to
        on_lost = self._on_lost if reports_losses else None
        try:
            self._subscription = self._create(name, message_lost=on_lost)
        except events.UnsupportedEventTypeError:  # Not every middleware reports lost messages.
            self._subscription = self._create(name)

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)

    def _create(self, name: str, **callbacks: Any) -> Any:
        handlers = events.SubscriptionEventCallbacks(
            incompatible_qos=self._on_mismatch, **callbacks
        )
        return self._node.create_subscription(
            self._type, name, self._take_all, self._qos, event_callbacks=handlers, raw=True
        )

    def _take_all(self, data: Any) -> None:
        """Also takes what else is waiting: a turn of the executor costs as much as fifty takes."""
        messages = [data]
        handle = self._subscription.handle
        with handle:
            while len(messages) < _MOST_PER_CALLBACK:
                taken = handle.take_message(self._type, True)  # True: as raw bytes.
                if not taken:
                    break
                message, _info = taken
                messages.append(message)
        for message in messages:  # Only now, or the solver thread would chase each by itself.
            self._on_message(message)
        if _BURST_SIZE <= len(messages) < _MOST_PER_CALLBACK:
            time.sleep(_BURST_WAIT)

    def _on_mismatch(self, event: Any) -> None:
        policy = event.last_policy_kind
        if self._adapt_to(policy):
            return
        text = (
            f"QoS mismatch on {self._topic}: nothing will arrive from a publisher whose "
            f"{qos_policy_name_from_kind(policy)} is incompatible"
        )
        if policy == QoSPolicyKind.RELIABILITY:
            text += "; make it reliable, or set the parameter best_effort"
        self._health.condition(f"qos {self._topic}", text)

    def _on_lost(self, event: Any) -> None:
        self._health.count("lost_messages", event.total_count_change)
        self._health.event(
            f"lost {self._topic}",
            f"the middleware has lost {event.total_count} messages on {self._topic}; "
            "publish reliably, with keep-all history",
        )


def reliability(is_reliable: bool) -> ReliabilityPolicy:
    return ReliabilityPolicy.RELIABLE if is_reliable else ReliabilityPolicy.BEST_EFFORT
