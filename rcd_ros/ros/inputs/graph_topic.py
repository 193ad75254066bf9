"""The `graph` topic, and a substitute for it while the SLAM system publishes elsewhere."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from rclpy.node import Node

from rcd_ros.formats.adapters import Adapter
from rcd_ros.formats.adapters.base import topic_beside
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.sources import Source
from rcd_ros.ros.presets import SECOND_CHOICES

_SILENT = "no publisher"
_TF_TREE = ("tf", "tf_static")


class GraphTopic:
    """For the executor thread. Any thread may read `adapter`."""

    def __init__(
        self,
        node: Node,
        kind: type[Adapter],
        subscribe: Callable[[str, type[Adapter]], Source],
        sources: list[Source],
        health: Health,
    ) -> None:
        """It keeps its subscriptions in `sources`."""
        self._node, self._kind, self._health = node, kind, health
        self._subscribe, self._sources = subscribe, sources
        self._own = self._heard = self._listen("graph")
        self._found = False
        self._candidates: list[str] | None = None

    @property
    def adapter(self) -> Adapter:
        return self._heard[0].adapter

    def look_for_publishers(self) -> None:
        """Call about once a second. The topic that was asked for wins whenever it turns up."""
        own = self._own[0]
        if self._found:
            return
        if own.heard or self._node.count_publishers(own.topic):
            self._found = True
            self._health.clear(_SILENT)
            self._drop_substitute()
        elif self._heard is self._own:
            before, self._candidates = self._candidates, self._other_topics()
            if before == self._candidates:  # Discovery takes a while to show them all.
                self._choose(own.topic, self._candidates)

    def _choose(self, topic: str, candidates: list[str]) -> None:
        silent, carried = f"{topic} has no publisher", self._kind.type_name
        second_choice = self._node.resolve_topic_name(SECOND_CHOICES.get(topic, topic))
        if second_choice in candidates:
            candidates = [second_choice]
        if len(candidates) == 1:
            self._health.clear(_SILENT)
            self._health.logger.info(f"{silent}; using {candidates[0]}, which carries {carried}")
            self._heard = self._listen(candidates[0])
        elif candidates:
            self._health.condition(
                _SILENT,
                f"{silent}, and several topics carry {carried}: {', '.join(candidates)}; "
                "choose one with graph_topic:=, or remap graph",
            )
        else:
            self._health.condition(_SILENT, f"{silent}, and no other topic carries {carried}")

    def _other_topics(self) -> list[str]:
        topics = dict(self._node.get_topic_names_and_types())
        taken = {source.topic for source in self._sources}

        def is_input(topic: str) -> bool:
            namespace, _, name = topic.rpartition("/")
            is_solved = (
                name == "graph" and f"{namespace}/orientations" in topics
            )  # by us, or a twin
            return not is_solved and name not in _TF_TREE and topic not in taken

        return sorted(
            topic
            for topic, types in topics.items()
            if self._kind.type_name in types and is_input(topic)
            if self._node.count_publishers(topic)
        )

    def _listen(self, name: str) -> list[Source]:
        """The graph's source, and that of the events beside it."""
        added = [self._subscribe(name, self._kind)]
        if events := self._kind.events:
            topic = topic_beside(added[0].topic, events)
            if all(source.topic != topic for source in self._sources):
                with suppress(ImportError):  # The package may be of a version without them.
                    added.append(self._subscribe(topic, events))
        self._sources += added
        return added

    def _drop_substitute(self) -> None:
        substitutes, self._heard = self._heard, self._own
        if substitutes is self._own:
            return
        for source in substitutes:
            source.close()
            self._sources.remove(source)
        self._health.event(
            "substitute",
            f"{self._own[0].topic} has a publisher now, so {substitutes[0].topic} is no longer "
            "heard; call ~/reset if that was another map",
        )
