"""Finds the pose graph in a bag, and reads it.

A topic holds a pose graph if an adapter reads its type and its first messages bear that out. Its
*companions* are the topics that the node would hear along with it: the sender's events between
graphs, and attitudes. Their messages are read together, in the order of recording.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import (
    ADAPTERS,
    Adapter,
    AttitudeAdapter,
    NotAPoseGraphError,
    base,
    columns,
)
from rcd_ros.formats.adapters.frames import FrameAdapter, frame_to_id
from rcd_ros.formats.adapters.system import add_poses
from rcd_ros.formats.bags.rtabmap_database import is_database, read_database
from rcd_ros.formats.bags.storage import Bag, unpacked_message
from rcd_ros.formats.bags.typestores import current_name, decoder
from rcd_ros.formats.odometry.samples import ODOMETRY_TYPE
from rcd_ros.formats.odometry.stamped import names_stamp
from rcd_ros.formats.text import Progress
from rcd_ros.graph.records import Edges, GraphChange
from rcd_ros.settings import Settings

# Edge messages have no room for the nodes' own poses, so a converted graph file adds these.
VERTICES_TOPIC = "/rcd_vertices"
VERTICES_TYPE = "sensor_msgs/msg/MultiDOFJointState"

# By type name: the adapters that give edges, and all that a bag may need.
_EDGE_ADAPTERS = ADAPTERS | {
    adapter.events.type_name: adapter.events for adapter in ADAPTERS.values() if adapter.events
}
_ALL_ADAPTERS = _EDGE_ADAPTERS | {AttitudeAdapter.type_name: AttitudeAdapter}

_PROBED_MESSAGES = 120  # Enough for a `FrameAdapter` to notice a frame that moves; more cost time.
# A topic with this many measurements of one pair of frames, and no other pair, tracks a frame.
# Fewer would refuse a graph of two keyframes; more would accept a short recording of odometry.
_LEAST_MEASUREMENTS_OF_MOVING_FRAME = 10
_MOST_LISTED_TOPICS = 20  # in an error message


def read_bag(
    path: Path,
    settings: Settings | None,
    topic: str | None,
    progress: Progress | None,
    salvage: bool = False,
) -> Iterator[GraphChange]:
    """One change a message of `topic`, or of the only topic that holds a pose graph.

    RTAB-Map's database is one change. With `salvage`, a bag that is cut short or damaged gives its
    sound messages, and a warning of what is lost.
    """
    if is_database(path):
        if topic is not None:
            raise InputError(f"{path}: RTAB-Map's database has no topics; --topic is for bags")
        yield read_database(path, settings)
        return
    with Bag(path, salvage) as bag:
        chosen = _discover(bag) if topic is None else graph_connection(bag, topic)
        if vertices := _vertices_connection(bag):
            for _, message in _decoded(bag, [vertices]):
                yield message if isinstance(message, GraphChange) else _read_vertices(message)
        connections = [chosen, *_companions(bag, chosen)]
        changes = read_topics(bag, connections, adapters_for(connections, settings), progress)
        yield from _with_advice_on_stamps(bag, chosen, changes)


def adapters_for(connections: list[Any], settings: Settings | None) -> dict[str, Adapter]:
    """A new adapter for each connection, by topic."""
    return {c.topic: _adapter_class(c)(settings, c.topic) for c in connections}


def read_topics(
    bag: Bag, connections: list[Any], adapters: dict[str, Adapter], progress: Progress | None
) -> Iterator[GraphChange]:
    """`changes_of`, with progress, and with a warning or an error if messages are missing."""
    topics = [connection.topic for connection in connections]
    total = bag.listed_count(topics)
    held = sum(c.msgcount for c in bag.connections if c.topic in topics)
    done = 0
    for done, change in enumerate(changes_of(bag, connections, adapters), start=1):
        if done == 1:
            change.problems[:0] = _losses(bag, held, total)
        yield change
        if progress:
            progress(done, max(done, held))
    if done < total and not bag.salvage:
        raise bag.damage_error(
            f"it lists {total} messages on {', '.join(topics)}, but holds {done}"
        )


def _with_advice_on_stamps(
    bag: Bag, chosen: Any, changes: Iterator[GraphChange]
) -> Iterator[GraphChange]:
    """Edges that name stamps, beside a topic that may be their odometry, suggest a missing flag."""
    odometry = {c.topic for c in bag.connections if c.msgtype == ODOMETRY_TYPE} - {chosen.topic}
    for change in changes:
        if odometry and any(map(names_stamp, Edges.of(change.edges).ids)):
            change.problems.append(
                f"names such as @1.5 on {chosen.topic} are taken for nodes; if they are stamps of "
                f"the odometry, add --odom-topic {' or '.join(sorted(odometry))}"
            )
        yield change


def has_vertices(path: Path, salvage: bool = False) -> bool:
    """Whether it holds a finished graph with its poses, and not the messages that built one."""
    if is_database(path):
        return True
    with Bag(path, salvage) as bag:
        return _vertices_connection(bag) is not None


def _losses(bag: Bag, held: int, listed: int) -> list[str]:
    """The warnings about a bag that holds so many of the messages that it lists for our topics."""
    salvaged = f"messages salvaged: {held:,}"
    if bag.cut:
        return [f"the bag is cut short ({', '.join(bag.cut)}); {salvaged}", *bag.warnings]
    if bag.salvage and held < listed:
        return [f"{salvaged} of the {listed:,} that the metadata lists", *bag.warnings]
    return bag.warnings


def _known_losses(bag: Bag) -> str:
    """For an error about a topic that is not there: each reason why it may be lost, on a line."""
    return "".join(f"\n  {warning}" for warning in bag.warnings)


def _find(bag: Bag, topic: str, type_name: str) -> Any:
    """The connection with this topic and type, in the last file that has one; or None."""
    for connection in reversed(bag.connections):
        if connection.topic == topic and connection.msgtype == type_name:
            return connection
    return None


def _vertices_connection(bag: Bag) -> Any:
    return _find(bag, VERTICES_TOPIC, VERTICES_TYPE)


def _read_vertices(message: base.Message) -> GraphChange:
    change = GraphChange()
    poses = columns.transforms(message.transforms)
    row_of_node = {}
    for row, name in enumerate(message.joint_names[: len(poses)]):
        try:
            row_of_node[frame_to_id(name)] = row
        except InputError as error:
            change.problems.append(f"the pose of node {name[:60]!r} is left out: {error}")
    add_poses(change, list(row_of_node), poses[list(row_of_node.values())])
    return change


def _adapter_class(connection: Any) -> type[Adapter]:
    return _ALL_ADAPTERS[current_name(connection.msgtype)]


def _has_edge_type(connection: Any) -> bool:
    return current_name(connection.msgtype) in _EDGE_ADAPTERS


def _companions(bag: Bag, chosen: Any) -> list[Any]:
    """The attitudes, and the sender's events in the namespace of `chosen`, where there are any."""
    attitudes = attitudes_beside(bag, chosen)
    events_adapter = _adapter_class(chosen).events
    events = _find_beside(bag, chosen, events_adapter) if events_adapter else None
    return [connection for connection in (attitudes, events) if connection is not None]


def attitudes_beside(bag: Bag, chosen: Any) -> Any:
    """The connection for attitudes in the namespace of `chosen`, else at the root; or None."""
    attitudes = _find_beside(bag, chosen, AttitudeAdapter)
    if attitudes is None:
        return _find(bag, "/" + AttitudeAdapter.default_topic, AttitudeAdapter.type_name)
    return attitudes


def _find_beside(bag: Bag, chosen: Any, adapter: type[Adapter]) -> Any:
    return _find(bag, base.topic_beside(chosen.topic, adapter), adapter.type_name)


def _decoded(bag: Bag, connections: list[Any]) -> Iterator[tuple[Any, base.Message | GraphChange]]:
    """Each message of these connections as an object, with its connection.

    In a salvaged bag, one that cannot be decoded comes as a change that holds only a warning.
    """
    decoders = {}
    for connection in connections:
        in_columns = _has_edge_type(connection) and _adapter_class(connection).in_columns
        with bag.damage_reported(f" in the definition of {connection.msgtype}"):
            decoders[connection.topic] = connection, decoder(connection, in_columns)
    counts = Counter[str]()
    for topic, data in bag.messages([(c.topic, c.msgtype) for c in connections]):
        connection, decode = decoders[topic]
        counts[topic] += 1
        place = f"message {counts[topic]} of {topic}"
        try:
            with bag.damage_reported(f" at {place}"):
                message = decode(unpacked_message(connection, data))
        except InputError:
            if not bag.salvage:
                raise
            message = GraphChange(problems=[f"{place} is damaged, and is left out"])
        yield connection, message


def changes_of(
    bag: Bag, connections: list[Any], adapters: dict[str, Adapter]
) -> Iterator[GraphChange]:
    """One change for each message. The first connection is the graph, and the rest companions."""
    for connection, message in _decoded(bag, connections):
        if isinstance(message, GraphChange):
            yield message
            continue
        try:
            change = adapters[connection.topic].read(message)
        except NotAPoseGraphError as error:
            if connection is connections[0]:
                raise NotAPoseGraphError(f"{bag.path}: {error}") from None
            change = GraphChange(problems=[str(error)])  # The graph can do without a companion.
        except (AttributeError, TypeError, ValueError) as error:  # The layout is the bag's own.
            raise InputError(
                f"{bag.path}: {connection.topic} has a version of {connection.msgtype} that we "
                f"cannot read: {error}"
            ) from error
        yield change


def _discover(bag: Bag) -> Any:
    """The connection of the only topic that holds a pose graph."""
    topics = {c.topic: c for c in bag.connections}
    objections = {
        topic: _objection(bag, connection)
        for topic, connection in topics.items()
        if _has_edge_type(connection)
    }
    fitting = [topics[topic] for topic, objection in objections.items() if objection is None]
    companions = [companion.topic for found in fitting for companion in _companions(bag, found)]
    fitting = [found for found in fitting if found.topic not in companions]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        raise InputError(
            f"{bag.path}: several topics hold a pose graph; choose one with --topic:"
            + listing(fitting)
        )
    cut = f" before the cut in {', '.join(bag.cut)}" if bag.cut else ""
    reasons = "".join(f"\n  {objection}" for objection in objections.values())
    others = [connection for topic, connection in topics.items() if topic not in objections]
    raise InputError(
        f"{bag.path}: no topic holds a pose graph{cut}{_known_losses(bag)}"
        f"{reasons}{listing(others)}\n"
        f"The types we read are {', '.join(ADAPTERS)}."
    )


def connection_named(bag: Bag, topic: str) -> Any:
    """The connection of the topic that the user chose, with or without its leading slash."""
    topics = {c.topic: c for c in bag.connections}
    connection = topics.get(topic) or topics.get("/" + topic) or topics.get(topic.lstrip("/"))
    if connection is None:
        listed = listing(list(topics.values())) or " none"
        raise InputError(
            f"{bag.path}: the bag has no topic {topic}. It has:{listed}{_known_losses(bag)}"
        )
    return connection


def graph_connection(bag: Bag, topic: str) -> Any:
    """The same, for a topic that must hold a pose graph."""
    connection = connection_named(bag, topic)
    if not _has_edge_type(connection):
        raise InputError(
            f"{bag.path}: {topic} is {connection.msgtype}, which holds no pose graph. "
            f"The types we read are {', '.join(ADAPTERS)}."
        )
    if objection := _objection(bag, connection):
        raise InputError(f"{bag.path}: {objection}{_known_losses(bag)}")
    return connection


def _objection(bag: Bag, connection: Any) -> str | None:
    """Why a topic of a fitting type is no pose graph, going by its first messages; else None."""
    adapter = _adapter_class(connection)(None, connection.topic)
    probed = _PROBED_MESSAGES if isinstance(adapter, FrameAdapter) else 1
    try:
        changes = list(islice(changes_of(bag, [connection], {connection.topic: adapter}), probed))
    except NotAPoseGraphError as error:
        return str(error).removeprefix(f"{bag.path}: ")
    if not changes:
        return f"{connection.topic} has no messages"
    if isinstance(adapter, FrameAdapter):
        return _objection_to_frames(adapter, changes)
    return None


def _objection_to_frames(adapter: FrameAdapter, changes: list[GraphChange]) -> str | None:
    """What shows only over many messages: no edge is usable, or all join the same two frames."""
    edges = {edge for change in changes for edge in change.edges}
    problems = [problem for change in changes for problem in change.problems]
    if problems and not edges:
        return f"{adapter.topic} has no usable edge: {problems[0]}"
    pairs = {(edge.source, edge.target) for edge in edges}
    if len(pairs) == 1 and len(edges) >= _LEAST_MEASUREMENTS_OF_MOVING_FRAME:
        source, target = pairs.pop()
        return str(adapter.not_a_graph(str(source), str(target)))
    return None


def listing(connections: list[Any]) -> str:
    """The topics and their types, each on a new line."""
    lines = sorted(f"\n  {c.topic} ({c.msgtype})" for c in connections)
    unlisted = len(lines) - _MOST_LISTED_TOPICS
    if unlisted > 0:
        lines[_MOST_LISTED_TOPICS:] = [f"\n  and {unlisted} more"]
    return "".join(lines)
