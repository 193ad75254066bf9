"""Finds the pose graph in a bag, and reads it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import ADAPTERS, AttitudeAdapter, NotAPoseGraphError, base, columns
from rcd_ros.formats.adapters.frames import FrameAdapter, frame_to_id
from rcd_ros.formats.adapters.system import add_poses
from rcd_ros.formats.bags.rtabmap_database import is_database, read_database
from rcd_ros.formats.bags.storage import Bag, damage, damage_reported
from rcd_ros.formats.bags.typestores import current_name, decoder
from rcd_ros.formats.text import Progress
from rcd_ros.graph.records import GraphChange
from rcd_ros.settings import Settings

# Edge messages have no room for the nodes' own poses, so a converted graph file adds these.
VERTICES_TOPIC = "/rcd_vertices"
VERTICES_TYPE = "sensor_msgs/msg/MultiDOFJointState"

_WITH_EDGES = ADAPTERS | {k.events.type_name: k.events for k in ADAPTERS.values() if k.events}
_KINDS = _WITH_EDGES | {AttitudeAdapter.type_name: AttitudeAdapter}
_PROBED_MESSAGES = 120  # enough for an adapter to notice a frame that moves
_MOVING_FRAME = 10  # measurements of the only pair of frames in a topic
_MOST_LISTED = 20


def read_bag(
    path: Path,
    settings: Settings | None,
    topic: str | None,
    progress: Progress | None,
    salvage: bool = False,
) -> Iterator[GraphChange]:
    """One change a message of `topic`, or of the only topic that holds a pose graph.

    RTAB-Map's database is one change. With `salvage`, a bag that was cut short gives what it holds
    before the cut, and a warning.
    """
    if is_database(path):
        if topic is not None:
            raise InputError(f"{path}: RTAB-Map's database has no topics; --topic is for bags")
        yield read_database(path, settings)
        return
    with Bag(path, salvage) as bag:
        chosen = _discover(bag) if topic is None else _named(bag, topic)
        if vertices := _vertices_connection(bag):
            yield from (_vertices(message) for _, message in _decoded(bag, [vertices]))
        connections = [chosen, *_companions(bag, chosen)]
        topics = [connection.topic for connection in connections]
        total, done = sum(c.msgcount for c in bag.connections if c.topic in topics), 0
        for done, change in enumerate(_changes(bag, connections, settings), start=1):
            if bag.cut and done == 1:
                change.problems.insert(0, _cut_warning(bag, total))
            yield change
            if progress:
                progress(done, max(done, total))
        if done < total:
            listed = f"{total} messages on {', '.join(topics)}"
            raise damage(path, f"it lists {listed}, but holds {done}")


def has_vertices(path: Path, salvage: bool = False) -> bool:
    """Whether it holds a finished graph with its poses, and not the messages that built one."""
    if is_database(path):
        return True
    with Bag(path, salvage) as bag:
        return _vertices_connection(bag) is not None


def _cut_warning(bag: Bag, messages: int) -> str:
    return f"the bag is cut short ({', '.join(bag.cut)}); messages salvaged: {messages:,}"


def _vertices_connection(bag: Bag) -> Any:
    wanted = (VERTICES_TOPIC, VERTICES_TYPE)
    return next((c for c in bag.connections if _pair(c) == wanted), None)


def _vertices(message: base.Message) -> GraphChange:
    change, named, rows = GraphChange(), {}, columns.transforms(message.transforms)
    for row, name in enumerate(message.joint_names[: len(rows)]):
        try:
            named[frame_to_id(name)] = row
        except InputError as error:
            change.problems.append(f"the pose of node {name[:60]!r} is left out: {error}")
    add_poses(change, list(named), rows[list(named.values())])
    return change


def _kind(connection: Any) -> Any:
    """The adapter's class, or None."""
    return _KINDS.get(current_name(connection.msgtype))


def _companions(bag: Bag, chosen: Any) -> list[Any]:
    """The topics that the node would hear along with this one: beside it, or at the root."""
    kinds = filter(None, (_kind(chosen).events, AttitudeAdapter))
    wanted = [(base.topic_beside(chosen.topic, kind), kind.type_name) for kind in kinds]
    wanted.append(("/" + AttitudeAdapter.default_topic, AttitudeAdapter.type_name))
    found = {c.msgtype: c for pair in wanted[::-1] for c in bag.connections if _pair(c) == pair}
    return list(found.values())


def _pair(connection: Any) -> tuple[str, str]:
    return connection.topic, connection.msgtype


def _decoded(bag: Bag, connections: list[Any]) -> Iterator[tuple[Any, base.Message]]:
    decoders, numbers = {}, Counter[str]()
    for connection in connections:
        kind = _kind(connection)
        with damage_reported(bag.path, f" in the definition of {connection.msgtype}"):
            decoders[connection.topic] = connection, decoder(connection, kind and kind.in_columns)
    for topic, data in bag.messages(list(map(_pair, connections))):
        connection, decode = decoders[topic]
        numbers[topic] += 1
        with damage_reported(bag.path, f" at message {numbers[topic]} of {topic}"):
            message = decode(data)
        yield connection, message


def _changes(bag: Bag, connections: list[Any], settings: Settings | None) -> Iterator[GraphChange]:
    adapters = {c.topic: _kind(c)(settings, c.topic) for c in connections}
    for connection, message in _decoded(bag, connections):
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
    topics = {c.topic: c for c in bag.connections}
    objections = {
        topic: _objection(bag, connection)
        for topic, connection in topics.items()
        if current_name(connection.msgtype) in _WITH_EDGES
    }
    fitting = [topics[topic] for topic, objection in objections.items() if objection is None]
    beside = [companion.topic for found in fitting for companion in _companions(bag, found)]
    fitting = [found for found in fitting if found.topic not in beside]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        raise InputError(
            f"{bag.path}: several topics hold a pose graph; choose one with --topic:"
            + _listing(fitting)
        )
    cut = f" before the cut in {', '.join(bag.cut)}" if bag.cut else ""
    reasons = "".join(f"\n  {objection}" for objection in objections.values())
    others = [connection for topic, connection in topics.items() if topic not in objections]
    raise InputError(
        f"{bag.path}: no topic holds a pose graph{cut}{reasons}{_listing(others)}\n"
        f"The types we read are {', '.join(ADAPTERS)}."
    )


def _named(bag: Bag, topic: str) -> Any:
    topics = {c.topic: c for c in bag.connections}
    connection = topics.get(topic) or topics.get("/" + topic) or topics.get(topic.lstrip("/"))
    if connection is None:
        listing = _listing(list(topics.values())) or " none"
        raise InputError(f"{bag.path}: the bag has no topic {topic}. It has:{listing}")
    if current_name(connection.msgtype) not in _WITH_EDGES:
        raise InputError(
            f"{bag.path}: {topic} is {connection.msgtype}, which holds no pose graph. "
            f"The types we read are {', '.join(ADAPTERS)}."
        )
    if objection := _objection(bag, connection):
        raise InputError(f"{bag.path}: {objection}")
    return connection


def _objection(bag: Bag, connection: Any) -> str | None:
    """Why a topic of a fitting type is no pose graph, going by its first messages."""
    adapter = _kind(connection)(None, connection.topic)
    probed = _PROBED_MESSAGES if isinstance(adapter, FrameAdapter) else 1
    try:
        changes = list(islice(_changes(bag, [connection], None), probed))
    except NotAPoseGraphError as error:
        return str(error).removeprefix(f"{bag.path}: ")
    if not changes:
        return f"{connection.topic} has no messages"
    if isinstance(adapter, FrameAdapter):
        edges = {edge for change in changes for edge in change.edges}
        pairs = {edge[:2] for edge in edges}
        problems = [problem for change in changes for problem in change.problems]
        if problems and not edges:
            return f"{connection.topic} has no usable edge: {problems[0]}"
        if len(pairs) == 1 and len(edges) >= _MOVING_FRAME:
            return str(adapter.not_a_graph(*map(str, pairs.pop())))
    return None


def _listing(connections: list[Any]) -> str:
    lines = sorted(f"\n  {c.topic} ({c.msgtype})" for c in connections)
    more = f"\n  and {len(lines) - _MOST_LISTED} more" if len(lines) > _MOST_LISTED else ""
    return "".join(lines[:_MOST_LISTED]) + more
