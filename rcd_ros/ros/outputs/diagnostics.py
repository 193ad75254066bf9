"""The node's entry on /diagnostics: one with every estimate, and a heartbeat between them."""

from __future__ import annotations

import threading
from collections.abc import Mapping

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from rclpy.time import Time

from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.inbox import Inbox

_COUNTERS = (
    "messages",
    "bad_messages",
    "refused_edges",
    "skipped_edges",
    "dropped_messages",
    "lost_messages",
    "updates",
)
_NO_ESTIMATE = {"nodes": 0, "edges": 0, "components": 0}


class Diagnostics:
    """A heartbeat repeats the facts of the estimate last published, and never those of a newer."""

    def __init__(self, node: Node, health: Health, inbox: Inbox) -> None:
        self._name = node.get_fully_qualified_name()
        self._clock = node.get_clock()
        self._health = health
        self._inbox = inbox
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._facts: Mapping[str, object] = {"status": "starting", **_NO_ESTIMATE}
        self._lock = threading.Lock()  # The solver thread reports, and the executor thread beats.

    def ready(self) -> None:
        """Announce that the node has started, and waits for its first edge."""
        with self._lock:
            self._facts = {"status": "waiting", **_NO_ESTIMATE}
        self.heartbeat()

    def report(self, stamp_ns: int, facts: Mapping[str, object]) -> None:
        """Publish the facts of a new estimate, whose messages carry this stamp."""
        seconds, nanoseconds = divmod(stamp_ns, 1_000_000_000)
        with self._lock:
            self._facts = {**facts, "solution_stamp": f"{seconds}.{nanoseconds:09d}"}
            self._publish(stamp_ns)

    def heartbeat(self) -> None:
        with self._lock:
            self._publish(self._clock.now().nanoseconds)

    def _publish(self, stamp_ns: int) -> None:
        errors, warnings = self._health.current()  # It also logs, so it runs unheard too.
        if not self._publisher.get_subscription_count():
            return
        counts = self._health.counts()
        values = {**self._facts, **{name: counts[name] for name in _COUNTERS}}
        values["queued_messages"] = len(self._inbox)
        status = DiagnosticStatus(
            level=_level(errors, warnings),
            name=self._name,
            hardware_id="rcd",
            message="; ".join(errors + warnings) or self._summary(),
            values=[KeyValue(key=key, value=_text(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = Time(nanoseconds=stamp_ns).to_msg()
        self._publisher.publish(message)

    def _summary(self) -> str:
        status = self._facts["status"]
        rejected = self._facts.get("rejected")
        text = f"{status} for the kept edges; {rejected} rejected" if rejected else str(status)
        if self._facts.get("refined_poses", "off") == "off":
            return text
        return f"rotation averaging: {text}; the refined poses have no proof"


def _level(errors: list[str], warnings: list[str]) -> bytes:
    if errors:
        return DiagnosticStatus.ERROR
    return DiagnosticStatus.WARN if warnings else DiagnosticStatus.OK


def _text(value: object) -> str:
    return "" if value is None else str(value)
