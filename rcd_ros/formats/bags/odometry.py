"""Reads a bag as the node would hear it with `odom_topic`: odometry, closures and attitudes.

Closures are on the topics that are named as the node's, or on any whose messages name a stamp.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import ADAPTERS, Adapter, OdometryAdapter, TransformAdapter
from rcd_ros.formats.adapters.base import Message, NotAPoseGraphError
from rcd_ros.formats.adapters.frames import FrameAdapter
from rcd_ros.formats.bags import reader
from rcd_ros.formats.bags.rtabmap_database import is_database
from rcd_ros.formats.bags.storage import Bag
from rcd_ros.formats.bags.typestores import current_name
from rcd_ros.formats.odometry.continuity import Continuity
from rcd_ros.formats.odometry.keyframes import Keyframer
from rcd_ros.formats.odometry.samples import ODOMETRY_TYPE, Sample, sample_of_message
from rcd_ros.formats.odometry.stamped import names_stamp
from rcd_ros.formats.text import Progress, Warn
from rcd_ros.graph.records import Edges, GraphChange
from rcd_ros.settings import Settings

_EDGE_TOPICS = (TransformAdapter.default_topic, OdometryAdapter.default_topic)
_PROBED_MESSAGES = 120  # One of a topic's first so many has to name a stamp.


class _SampleAdapter(Adapter):
    """Keeps each message's sample for the caller to take. Its changes hold only problems."""

    type_name = ODOMETRY_TYPE

    def __init__(self, topic: str) -> None:
        super().__init__(None, topic)
        self.unread: list[Sample] = []

    def read(self, message: Message) -> GraphChange:
        try:
            self.unread.append(sample_of_message(message))
        except InputError as error:
            return GraphChange(problems=[f"ignored a message on {self.topic}: {error}"])
        return GraphChange()


def read_odometry_bag(
    path: Path,
    settings: Settings,
    topic: str | None,
    progress: Progress | None,
    salvage: bool,
    note: Warn,
) -> Iterator[GraphChange]:
    """As `read_bag`, with keyframes from `settings.odom_topic`. `topic` is that of the closures."""
    continuity = Continuity()
    keyframer = Keyframer(settings, note)
    for item in odometry_messages(path, settings, topic, progress, salvage, note):
        if isinstance(item, Sample):
            placed = continuity.place(item)
            change = keyframer.add([placed])
            if placed.warning:
                change.problems.insert(0, placed.warning)
        else:
            yield GraphChange(problems=item.problems, skipped=item.skipped, refused=item.refused)
            change = keyframer.stamps.resolve(item)
        if not _is_empty(change):
            yield change
    yield keyframer.finish()


def odometry_messages(
    path: Path,
    settings: Settings,
    topic: str | None,
    progress: Progress | None,
    salvage: bool,
    note: Warn,
) -> Iterator[Sample | GraphChange]:
    """In the order of recording, the samples and what other messages say, with stamps as names."""
    if is_database(path):
        raise InputError(f"{path}: RTAB-Map's database has no topics; --odom-topic is for bags")
    with Bag(path, salvage) as bag:
        odometry = _odometry_connection(bag, settings.odom_topic)
        closures = _discover_closures(bag, odometry) if topic is None else [_closures(bag, topic)]
        attitudes = reader.attitudes_beside(bag, closures[0] if closures else odometry)
        others = closures if attitudes is None else [*closures, attitudes]
        other_topics = ", ".join(connection.topic for connection in others) or "no topic"
        note(f"keyframes come from {odometry.topic}; closures and attitudes from {other_topics}")
        samples = _SampleAdapter(odometry.topic)
        adapters = reader.adapters_for(others, settings) | {odometry.topic: samples}
        for change in reader.read_topics(bag, [odometry, *others], adapters, progress):
            if not _is_empty(change):
                yield change
            if samples.unread:
                yield samples.unread.pop()


def _is_empty(change: GraphChange) -> bool:
    return not (change.edges or change.poses or change.priors or change.problems or change.skipped)


def _odometry_connection(bag: Bag, topic: str) -> Any:
    connection = reader.connection_named(bag, topic)
    if current_name(connection.msgtype) != ODOMETRY_TYPE:
        raise InputError(f"{bag.path}: {topic} is {connection.msgtype}, and not {ODOMETRY_TYPE}")
    if not bag.listed_count([connection.topic]):
        raise InputError(f"{bag.path}: {connection.topic} has no messages")
    return connection


def _closures(bag: Bag, topic: str) -> Any:
    """The connection of the topic that the user chose."""
    connection = reader.graph_connection(bag, topic)
    if not _joins_frames(connection):
        raise InputError(
            f"{bag.path}: {topic} is {connection.msgtype}, a graph with keyframes of its own, "
            "which cannot be joined with those of --odom-topic"
        )
    return connection


def _discover_closures(bag: Bag, odometry: Any) -> list[Any]:
    """Those of one namespace. Several namespaces would be several robots."""
    topics = {c.topic: c for c in bag.connections if c.topic != odometry.topic and c.msgcount}
    found = [c for c in topics.values() if _joins_frames(c) and _holds_closures(bag, c)]
    if len({connection.topic.rpartition("/")[0] for connection in found}) > 1:
        raise InputError(
            f"{bag.path}: topics in several namespaces hold closures; choose one with --topic:"
            + reader.listing(found)
        )
    return found


def _joins_frames(connection: Any) -> bool:
    """Whether its type is one of those for edges between named frames."""
    adapter = ADAPTERS.get(current_name(connection.msgtype))
    return adapter is not None and issubclass(adapter, FrameAdapter)


def _holds_closures(bag: Bag, connection: Any) -> bool:
    if connection.topic.rpartition("/")[2] in _EDGE_TOPICS:
        return True
    changes = reader.changes_of(bag, [connection], reader.adapters_for([connection], None))
    probed = islice(changes, _PROBED_MESSAGES)
    try:
        return any(names_stamp(node) for change in probed for node in Edges.of(change.edges).ids)
    except NotAPoseGraphError:
        return False
