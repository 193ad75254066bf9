"""An input topic: its QoS, what the middleware says of it, and its messages' meaning.

A slow callback makes the middleware lose messages. So callbacks only put the raw bytes in the
inbox, and the solver thread has an adapter turn them into changes of the graph.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

from rclpy.node import Node
from rclpy.qos import (
    DurabilityPolicy,
    HistoryPolicy,
    QoSPolicyKind,
    QoSProfile,
    ReliabilityPolicy,
    qos_policy_name_from_kind,
)
from rclpy.serialization import deserialize_message

from rcd_ros import limits
from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import Adapter
from rcd_ros.formats.cdr import decoding
from rcd_ros.formats.prior_settings import with_priors
from rcd_ros.graph.records import GraphChange
from rcd_ros.ros.compat import events, installed_layout, message_class
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.inbox import Inbox, Received
from rcd_ros.settings import Settings

_MOST_PER_CALLBACK = 2000  # messages, so that a burst on one topic leaves the others their turn
# These trade a little latency during a burst for fewer turns of the executor.
_BURST_SIZE = 32  # So many messages at once are likely to be followed by more,
_BURST_WAIT = 0.005  # which are worth these seconds of waiting.


class Source:
    """One input topic. The executor thread enqueues its messages; the solver thread reads them."""

    def __init__(
        self,
        node: Node,
        name: str,
        kind: type[Adapter],
        settings: Settings,
        inbox: Inbox,
        health: Health,
    ) -> None:
        self.topic: str = node.resolve_topic_name(name)
        self.adapter = kind(settings, self.topic)
        self.heard = False  # Whether any message has arrived.
        self._node = node
        self._name = name
        self._settings = settings
        self._inbox = inbox
        self._health = health
        self._type = message_class(kind.type_name)
        self._skipped_by_scope: dict[str, int] = {}
        self._has_volatile_subscription = False
        self._subscriptions: list[Any] = []
        self._subscribe(latched=kind.latched and not settings.best_effort)

    def close(self) -> None:
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.pop())

    def restart(self) -> None:
        """Forget what earlier messages said."""
        self.adapter = type(self.adapter)(self._settings, self.topic)
        self._skipped_by_scope = {}

    def read(
        self, batch: list[Received], may_merge: bool
    ) -> Iterator[tuple[GraphChange, Received]]:
        """Each change that the messages make, and the first of its messages.

        With `may_merge`, an adapter that can do so reads the batch as one change.
        """
        if may_merge:
            merged = self.adapter.read_many([received.data for received in batch])
            if merged:
                self._health.count("messages", len(batch))
                yield merged, batch[0]
                return
        for received in batch:
            if change := self._read(received):
                yield change, received

    def _read(self, received: Received) -> GraphChange | None:
        """None for a message that is unusable, or that a newer complete graph has overtaken."""
        self._health.count("messages")
        if received.is_overtaken:
            return None
        try:
            change = self.adapter.read(self._decode(received.data))
        except InputError as error:
            self._health.count("bad_messages")
            self._health.event(f"unusable {self.topic}", f"ignored a message: {error}")
            return None
        self._report_problems(with_priors(change, self._settings))
        return change

    def _decode(self, data: bytes) -> Any:
        try:
            if self.adapter.in_columns:
                return decoding.decode(data, self.adapter.type_name, installed_layout)
            return deserialize_message(data, self._type)
        except Exception as error:  # Its type depends on the middleware and the release.
            raise InputError(f"one on {self.topic} cannot be decoded ({error})") from None

    def _report_problems(self, change: GraphChange) -> None:
        """Count and warn of all that the adapter left out of a message."""
        skipped = sum(change.skipped.values())
        if change.whole:  # A complete graph repeats its skipped edges, which count only once.
            before = self._skipped_by_scope.get(change.scope, 0)
            self._skipped_by_scope[change.scope] = skipped
            skipped -= before
        if skipped:
            self._health.count("skipped_edges", skipped)
        if change.refused:
            self._health.count("bad_messages")
            self._health.count("refused_edges", change.refused)
        for problem in change.problems:
            self._health.event(f"bad {self.topic}", f"{self.topic}: {problem}")

    def _subscribe(self, latched: bool) -> None:
        self._has_volatile_subscription = not latched
        reliable = not self._settings.best_effort
        # A complete graph makes up for the ones before it, so losing those is no loss.
        newest_suffices = self.adapter.always_whole
        qos = QoSProfile(
            history=HistoryPolicy.KEEP_LAST if newest_suffices else HistoryPolicy.KEEP_ALL,
            depth=1,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        on_lost = None if newest_suffices else self._on_lost
        try:
            self._create_subscription(qos, incompatible_qos=self._on_mismatch, message_lost=on_lost)
        except events.UnsupportedEventTypeError:  # Not every middleware reports lost messages.
            self._create_subscription(qos, incompatible_qos=self._on_mismatch)

    def _create_subscription(self, qos: QoSProfile, **callbacks: Any) -> None:
        subscription = self._node.create_subscription(
            self._type,
            self._name,
            lambda data: self._on_message(data, subscription),
            qos,
            event_callbacks=events.SubscriptionEventCallbacks(**callbacks),
            raw=True,
        )
        self._subscriptions.append(subscription)

    def _on_message(self, data: Any, subscription: Any) -> None:
        """Also takes what else is waiting: a turn of the executor costs as much as fifty takes."""
        messages = [data]
        with subscription.handle:
            while len(messages) < _MOST_PER_CALLBACK:
                taken = subscription.handle.take_message(self._type, True)  # True: as raw bytes.
                if not taken:
                    break
                message, _info = taken
                messages.append(message)
        for message in messages:  # Only now, or the solver thread would chase each by itself.
            self._enqueue(message)
        if _BURST_SIZE <= len(messages) < _MOST_PER_CALLBACK:
            time.sleep(_BURST_WAIT)

    def _enqueue(self, data: bytes) -> None:
        self.heard = True
        if self._inbox.has_room(len(data)):
            put = self._inbox.put_complete_graph if self.adapter.always_whole else self._inbox.put
            put(Received(self.topic, self.read, data, time.monotonic()))
            return
        self._health.count("dropped_messages")
        self._health.event(
            "queue",
            f"dropped a message from {self.topic}: the queue is at its limit of "
            f"{limits.MAX_QUEUED_MESSAGES:,} messages or {limits.MAX_QUEUED_BYTES:,} bytes",
        )

    def _on_mismatch(self, event: Any) -> None:
        """A publisher that does not latch gets a second subscription. Others get a warning."""
        if event.last_policy_kind == QoSPolicyKind.DURABILITY:
            if not self._has_volatile_subscription:  # RTAB-Map with latch:=false, for one.
                self._subscribe(latched=False)
            return
        text = (
            f"QoS mismatch on {self.topic}: nothing will arrive from a publisher whose "
            f"{qos_policy_name_from_kind(event.last_policy_kind)} is incompatible"
        )
        if event.last_policy_kind == QoSPolicyKind.RELIABILITY:
            text += "; make it reliable, or set the parameter best_effort"
        self._health.condition(f"qos {self.topic}", text)

    def _on_lost(self, event: Any) -> None:
        self._health.count("lost_messages", event.total_count_change)
        self._health.event(
            f"lost {self.topic}",
            f"the middleware has lost {event.total_count} messages on {self.topic}; "
            "publish edges reliably, with keep-all history",
        )
