"""A SLAM system's whole graph with one new link, from its bytes into the graph."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmark.report import Findings, Options
from rcd_ros.formats.adapters import adapter_for, base
from rcd_ros.formats.bags.typestores import known_types, layouts
from rcd_ros.formats.cdr import decoding
from rcd_ros.geometry.quaternions import random_rotations
from rcd_ros.graph.pose_graph import PoseGraph

MAP_GRAPH = "rtabmap_msgs/msg/MapGraph"
CLOSURE_EVERY = 10  # links
MESSAGES = 9
LEAST_SPEEDUP = 5  # of columns over objects

# RTAB-Map's types of link.
NEIGHBOUR = 0
CLOSURE = 1
GRAVITY = 9


def _random_poses(count: int, generator: np.random.Generator) -> list[tuple[Any, Any]]:
    translations = generator.normal(size=(count, 3))
    return list(zip(translations, random_rotations(count, generator), strict=True))


def _links(count: int, gravity: bool, generator: np.random.Generator) -> list[Any]:
    """`count` links of mixed types, then one neighbour link for each later message."""
    types = known_types().types.__getitem__
    links = []
    newest = 1
    for number, pose in enumerate(_random_poses(count + MESSAGES, generator), start=1):
        source = newest
        mixed = number < count
        if mixed and number % CLOSURE_EVERY == 1 and newest > 2:
            kind = CLOSURE
            source = int(generator.integers(1, newest - 1))
        elif mixed and gravity and number % 2 == 1:
            kind = GRAVITY
        else:
            kind = NEIGHBOUR
            newest += 1
        spread = generator.normal(size=(6, 6))
        information = (spread @ spread.T + 100.0 * np.eye(6)).ravel()
        transform = base.transform_message(types, *pose)
        links.append(types("rtabmap_msgs/msg/Link")(source, newest, kind, transform, information))
    return links


def map_graphs(links: int, gravity: bool) -> list[bytes]:
    """Successive messages, of which the first has so many links. Each moves every pose but one."""
    store = known_types()
    types = store.types.__getitem__
    generator = np.random.default_rng(0)
    all_links = _links(links, gravity, generator)
    (first_pose,) = _random_poses(1, generator)
    messages = []
    for count in range(links, links + MESSAGES):
        nodes = all_links[count - 1].to_id
        poses = [first_pose, *_random_poses(nodes - 1, generator)]
        message = types(MAP_GRAPH)(
            header=base.header_message(types, float(count), "map"),
            map_to_odom=base.transform_message(types, *first_pose),
            poses_id=np.arange(1, nodes + 1, dtype=np.int32),
            poses=[base.pose_message(types, *pose) for pose in poses],
            links=all_links[:count],
        )
        messages.append(bytes(store.serialize_cdr(message, MAP_GRAPH)))
    return messages


def _milliseconds(messages: list[bytes], decode: Callable[[bytes], Any]) -> dict[str, float]:
    """The medians, over all messages but the first."""
    adapter = adapter_for(MAP_GRAPH)()
    graph = PoseGraph()
    rows = []
    for data in messages:
        began = time.process_time()
        change = adapter.read(decode(data))
        read = time.process_time()
        delta = graph.apply(change)
        ended = time.process_time()
        assert len(delta.added) == 1 or not rows
        rows.append((read - began, ended - read, ended - began))
    medians = [1e3 * statistics.median(column) for column in zip(*rows[1:], strict=True)]
    return dict(zip(("decode and read, ms", "apply, ms", "total, ms"), medians, strict=True))


def run(options: Options, findings: Findings) -> None:
    """Timed: processor time. The objects are those that rosbags makes."""
    links = options.sized(10_000, 300)
    store = known_types()
    known = layouts(store)
    decoders = {
        "columns": lambda data: decoding.decode(data, MAP_GRAPH, known),
        "objects": lambda data: store.deserialize_cdr(data, MAP_GRAPH),
    }
    for gravity in (False, True):
        messages = map_graphs(links, gravity)
        totals = {}
        for name, decode in decoders.items():
            row = _milliseconds(messages, decode)
            findings.add("Whole graphs", links=links, gravity=gravity, through=name, **row)
            totals[name] = row["total, ms"]
        if not gravity:
            speedup = totals["objects"] / totals["columns"]
            findings.at_least(
                "whole graph from its bytes: columns over objects", speedup, LEAST_SPEEDUP
            )
