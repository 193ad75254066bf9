"""An input topic: its QoS, and its messages' meaning.

A slow callback makes the middleware lose messages. So callbacks only put the raw bytes in the
inbox, and the solver thread has an adapter turn them into changes of the graph.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSPolicyKind, QoSProfile
from rclpy.serialization import deserialize_message

from rcd_ros import limits
from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import Adapter
from rcd_ros.formats.cdr import decoding
from rcd_ros.formats.prior_settings import with_priors
from rcd_ros.graph.records import GraphChange
from rcd_ros.ros.compat import installed_layout, message_class
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.inbox import Inbox, Received
from rcd_ros.ros.inputs.subscription import RawSubscription, reliability
from rcd_ros.settings import Settings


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
        self._subscriptions: list[RawSubscription] = []
        self._subscribe(latched=kind.latched and not settings.best_effort)

    def close(self) -> None:
        while self._subscriptions:
            self._subscriptions.pop().close()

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
        repeated = 0
        if change.whole:  # A complete graph repeats its skipped edges, which count only once.
            repeated = self._skipped_by_scope.get(change.scope, 0)
            self._skipped_by_scope[change.scope] = change.skipped.total()
        report_problems(change, self.topic, self._health, repeated)

    def _subscribe(self, latched: bool) -> None:
        self._has_volatile_subscription = not latched
        # A complete graph makes up for the ones before it, so losing those is no loss.
        newest_suffices = self.adapter.always_whole
        qos = QoSProfile(
            history=HistoryPolicy.KEEP_LAST if newest_suffices else HistoryPolicy.KEEP_ALL,
            depth=1,
            reliability=reliability(is_reliable=not self._settings.best_effort),
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        subscription = RawSubscription(
            self._node,
            self._type,
            self._name,
            qos,
            self._health,
            on_message=self._on_message,
            adapt_to=self._adapt_to,
            reports_losses=not newest_suffices,
        )
        self._subscriptions.append(subscription)

    def _on_message(self, data: bytes) -> None:
        self.heard = True
        received = Received(self.topic, self.read, data, time.monotonic())
        enqueue(received, self._inbox, self._health, self.adapter.always_whole)

    def _adapt_to(self, policy: QoSPolicyKind) -> bool:
        """A publisher that does not latch gets a second subscription."""
        if policy != QoSPolicyKind.DURABILITY:
            return False
        if not self._has_volatile_subscription:  # RTAB-Map with latch:=false, for one.
            self._subscribe(latched=False)
        return True


def enqueue(
    received: Received, inbox: Inbox, health: Health, is_complete_graph: bool = False
) -> None:
    """Put a message in the inbox, or warn that it is full."""
    if not inbox.has_room(len(received.data)):
        health.count("dropped_messages")
        health.event(
            "queue",
            f"dropped a message from {received.topic}: the queue is at its limit of "
            f"{limits.MAX_QUEUED_MESSAGES:,} messages or {limits.MAX_QUEUED_BYTES:,} bytes",
        )
    elif is_complete_graph:
        inbox.put_complete_graph(received)
    else:
        inbox.put(received)


def report_problems(change: GraphChange, topic: str, health: Health, repeated: int = 0) -> None:
    """Count and warn of all that was left out of a change. So many skipped edges are `repeated`."""
    if skipped := change.skipped.total() - repeated:
        health.count("skipped_edges", skipped)
    if change.refused:
        health.count("bad_messages")
        health.count("refused_edges", change.refused)
    for problem in change.problems:
        health.event(f"bad {topic}", f"{topic}: {problem}")
