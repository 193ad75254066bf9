"""All that the node subscribes to: the plain topics always, and `graph` with a `graph_type`."""

from __future__ import annotations

from rclpy.node import Node

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import (
    Adapter,
    AttitudeAdapter,
    OdometryAdapter,
    TransformAdapter,
    adapter_for,
)
from rcd_ros.ros.compat import message_class
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.graph_topic import GraphTopic
from rcd_ros.ros.inputs.inbox import Inbox
from rcd_ros.ros.inputs.sources import Source
from rcd_ros.settings import Settings


class Topics:
    """`sources` grows and shrinks as `graph` finds publishers."""

    def __init__(self, node: Node, settings: Settings, inbox: Inbox, health: Health) -> None:
        def subscribe(name: str, kind: type[Adapter]) -> Source:
            return Source(node, name, kind, settings, inbox, health)

        plain = TransformAdapter, OdometryAdapter, AttitudeAdapter
        self.sources = [subscribe(kind.default_topic, kind) for kind in plain]
        self.graph: GraphTopic | None = None
        if settings.graph_type:
            kind = _installed_adapter(settings.graph_type)
            self.graph = GraphTopic(node, kind, subscribe, self.sources, health)


def _installed_adapter(type_name: str) -> type[Adapter]:
    """Raises `InputError` unless we know the message type, and its package is installed."""
    try:
        kind = adapter_for(type_name)
        message_class(kind.type_name)
    except InputError as error:
        raise InputError(f"graph_type: {error}") from None
    except ImportError as error:
        raise InputError(
            f"graph_type {kind.type_name} is not installed ({error}). To get it: {kind.install}. "
            "A bag of that type needs no package: see `rcd replay` and `rcd play`"
        ) from None
    return kind
