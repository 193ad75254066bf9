"""Finds the pose graph in a bag, and reads it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import ADAPTERS, NotAPoseGraphError, base
from rcd_ros.formats.adapters.frames import FrameAdapter, frame_to_id
from rcd_ros.formats.bags.storage import Bag, damage, damage_reported
from rcd_ros.formats.bags.typestores import current_name, decoder
from rcd_ros.formats.builder import checked_pose
from rcd_ros.formats.text import Progress
from rcd_ros.graph.records import GraphChange
from rcd_ros.settings import Settings

# Edge messages have no room for the nodes' own poses, so a converted graph file adds these.
VERTICES_TOPIC = "/rcd_vertices"
VERTICES_TYPE = "sensor_msgs/msg/MultiDOFJointState"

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

    With `salvage`, a bag that was cut short gives what it holds before the cut, and a warning.
    """
    with Bag(path, salvage) as bag:
        connection = _discover(bag) if topic is None else _named(bag, topic)
        if vertices := _vertices_connection(bag):
            yield from map(_vertices, _decoded(bag, vertices))
        adapter = ADAPTERS[current_name(connection.msgtype)](settings, connection.topic)
        total = sum(c.msgcount for c in bag.connections if c.topic == connection.topic)
        done = 0
        for done, change in enumerate(_changes(bag, connection, adapter), start=1):
            if bag.cut and done == 1:
                change.problems.insert(0, _cut_warning(bag, total))
            yield change
            if progress:
                progress(done, max(done, total))
        if done < total:
            raise damage(path, f"it lists {total} messages on {connection.topic}, but holds {done}")


def has_vertices(path: Path, salvage: bool = False) -> bool:
    with Bag(path, salvage) as bag:
        return _vertices_connection(bag) is not None


def _cut_warning(bag: Bag, messages: int) -> str:
    return f"the bag is cut short ({', '.join(bag.cut)}); messages salvaged: {messages:,}"


def _vertices_connection(bag: Bag) -> Any:
    wanted = (VERTICES_TOPIC, VERTICES_TYPE)
    return next((c for c in bag.connections if (c.topic, c.msgtype) == wanted), None)


def _vertices(message: base.Message) -> GraphChange:
    poses: dict = {}
    change = GraphChange(poses=poses)
    for name, transform in zip(message.joint_names, message.transforms, strict=False):
        try:
            poses[frame_to_id(name)] = checked_pose(*base.raw_transform(transform))
        except InputError as error:
            change.problems.append(f"the pose of node {name[:60]!r} is left out: {error}")
    return change


def _decoded(bag: Bag, connection: Any) -> Iterator[base.Message]:
    with damage_reported(bag.path, f" in the definition of {connection.msgtype}"):
        decode = decoder(connection)
    for number, (_, data) in enumerate(bag.messages([(connection.topic, connection.msgtype)]), 1):
        with damage_reported(bag.path, f" at message {number} of {connection.topic}"):
            message = decode(data)
        yield message


def _changes(bag: Bag, connection: Any, adapter: base.Adapter) -> Iterator[GraphChange]:
    for message in _decoded(bag, connection):
        try:
            change = adapter.read(message)
        except NotAPoseGraphError as error:
            raise NotAPoseGraphError(f"{bag.path}: {error}") from None
        except (AttributeError, TypeError) as error:  # The layout is the bag's, so any at all.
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
        if current_name(connection.msgtype) in ADAPTERS
    }
    fitting = [topics[topic] for topic, objection in objections.items() if objection is None]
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
    if current_name(connection.msgtype) not in ADAPTERS:
        raise InputError(
            f"{bag.path}: {topic} is {connection.msgtype}, which holds no pose graph. "
            f"The types we read are {', '.join(ADAPTERS)}."
        )
    if objection := _objection(bag, connection):
        raise InputError(f"{bag.path}: {objection}")
    return connection


def _objection(bag: Bag, connection: Any) -> str | None:
    """Why a topic of a fitting type is no pose graph, going by its first messages."""
    adapter = ADAPTERS[current_name(connection.msgtype)](None, connection.topic)
    probed = _PROBED_MESSAGES if isinstance(adapter, FrameAdapter) else 1
    try:
        changes = list(islice(_changes(bag, connection, adapter), probed))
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
