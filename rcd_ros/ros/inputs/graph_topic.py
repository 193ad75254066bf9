"""The `graph` topic, and a substitute for it while the SLAM system publishes elsewhere.

SLAM systems put their graph in a namespace of the user's choice. So while `graph` has no publisher,
and exactly one other topic carries the right type, the node listens to that one too. One outside
the node's own namespace may be another robot's, so a warning stands while the graph holds its map.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto

from rclpy.node import Node

from rcd_ros.formats.adapters import Adapter
from rcd_ros.formats.adapters.base import topic_beside
from rcd_ros.ros.health import Health
from rcd_ros.ros.inputs.sources import Source
from rcd_ros.ros.presets import SECOND_CHOICES

# The kinds of our problems, in `Health`.
_NO_PUBLISHER = "no publisher"
_SUBSTITUTE = "substitute"

_TF_TOPICS = ("tf", "tf_static")


class _TopicSearch(Enum):
    SEARCHING = auto()  # `graph` has no publisher, and there is no substitute.
    SUBSTITUTED = auto()  # Another topic stands in, until `graph` has a publisher.
    FOUND = auto()  # `graph` has had a publisher. This is final.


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
        self._node = node
        self._kind = kind
        self._subscribe = subscribe
        self._sources = sources
        self._health = health
        self._phase = _TopicSearch.SEARCHING
        self._requested = self._listen("graph")[0]
        self._active = self._requested  # The source whose graph we solve.
        self._substitutes: list[Source] = []
        self._last_candidates: list[str] | None = None

    @property
    def adapter(self) -> Adapter:
        return self._active.adapter

    def look_for_publishers(self) -> None:
        """Call about once a second. The topic that was asked for wins whenever it turns up."""
        if self._phase is _TopicSearch.FOUND:
            return
        if self._requested.heard or self._node.count_publishers(self._requested.topic):
            self._health.clear(_NO_PUBLISHER)
            if self._phase is _TopicSearch.SUBSTITUTED:
                self._drop_substitutes()
            self._phase = _TopicSearch.FOUND
        elif self._phase is _TopicSearch.SEARCHING:
            candidates = self._candidates()
            if candidates == self._last_candidates:  # Discovery takes a while to show them all.
                self._choose_substitute(candidates)
            self._last_candidates = candidates
        if self._phase is _TopicSearch.SUBSTITUTED and self._is_foreign(self._active.topic):
            self._health.condition(  # Each time, because a reset clears all conditions.
                _SUBSTITUTE,
                f"{self._requested.topic} has no publisher, and {self._active.topic} stands in "
                f"from outside the namespace {self._node.get_namespace()}, so this may be another "
                "robot's map; if it is the right one, name it with graph_topic:=, or remap graph",
            )

    def _is_foreign(self, topic: str) -> bool:
        """Whether it is outside the node's namespace. No topic is outside the root."""
        return not topic.startswith(self._node.get_namespace().rstrip("/") + "/")

    def _choose_substitute(self, candidates: list[str]) -> None:
        """Listen to the one candidate, or tell the user why there is none."""
        topic = self._requested.topic
        silent = f"{topic} has no publisher"
        carried = self._kind.type_name
        second_choice = self._node.resolve_topic_name(SECOND_CHOICES.get(topic, topic))
        if second_choice in candidates:
            candidates = [second_choice]
        if len(candidates) == 1:
            self._health.clear(_NO_PUBLISHER)
            self._health.logger.info(f"{silent}; using {candidates[0]}, which carries {carried}")
            self._substitutes = self._listen(candidates[0])
            self._active = self._substitutes[0]
            self._phase = _TopicSearch.SUBSTITUTED
        elif candidates:
            self._health.condition(
                _NO_PUBLISHER,
                f"{silent}, and several topics carry {carried}: {', '.join(candidates)}; "
                "choose one with graph_topic:=, or remap graph",
            )
        else:
            self._health.condition(_NO_PUBLISHER, f"{silent}, and no other topic carries {carried}")

    def _candidates(self) -> list[str]:
        """The other topics on which a graph of our type is published."""
        types_by_topic = dict(self._node.get_topic_names_and_types())
        subscribed = {source.topic for source in self._sources}

        def may_be_input(topic: str) -> bool:
            namespace, _, name = topic.rpartition("/")
            is_rcd_output = name == "graph" and f"{namespace}/orientations" in types_by_topic
            return not is_rcd_output and name not in _TF_TOPICS and topic not in subscribed

        return sorted(
            topic
            for topic, types in types_by_topic.items()
            if self._kind.type_name in types and may_be_input(topic)
            if self._node.count_publishers(topic)
        )

    def _listen(self, name: str) -> list[Source]:
        """Subscribe. Returns the graph's source, and then any for the system's events."""
        added = [self._subscribe(name, self._kind)]
        if events := self._kind.events:
            topic = topic_beside(added[0].topic, events)
            if all(source.topic != topic for source in self._sources):
                with suppress(ImportError):  # The package may be of a version without them.
                    added.append(self._subscribe(topic, events))
        self._sources += added
        return added

    def _drop_substitutes(self) -> None:
        dropped = self._active
        self._active = self._requested
        for source in self._substitutes:
            source.close()
            self._sources.remove(source)
        self._substitutes = []
        text = (
            f"{self._requested.topic} has a publisher now, so {dropped.topic} is no longer "
            "heard; call ~/reset if that was another map"
        )
        if dropped.heard and self._is_foreign(dropped.topic):
            self._health.condition(_SUBSTITUTE, text)  # Its edges stay until that reset.
        else:
            self._health.event(_SUBSTITUTE, text)
