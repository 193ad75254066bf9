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


def map_graphs(links: int, gravity: bool) -> list[bytes]:
    """Successive messages, of which the first has so many links. Each moves every pose but one."""
    store, generator = known_types(), np.random.default_rng(0)
    types = store.types.__getitem__

    def values(count: int) -> list[tuple[Any, Any]]:
        shifts, turns = generator.normal(size=(count, 3)), random_rotations(count, generator)
        return list(zip(shifts, turns, strict=True))

    made, newest = [], 1
    for number, value in enumerate(values(links + MESSAGES), start=1):
        source, kind = newest, 0
        if number < links and number % CLOSURE_EVERY == 1 and newest > 2:
            source, kind = int(generator.integers(1, newest - 1)), 1
        elif number < links and number % 2 and gravity:
            kind = 9
        else:
            newest += 1
        spread = generator.normal(size=(6, 6))
        information = (spread @ spread.T + 100.0 * np.eye(6)).ravel()
        fields = source, newest, kind, base.transform_message(types, *value), information
        made.append(types("rtabmap_msgs/msg/Link")(*fields))

    (first,), messages = values(1), []
    for count in range(links, links + MESSAGES):
        nodes = made[count - 1].to_id
        message = types(MAP_GRAPH)(
            base.header_message(types, float(count), "map"),
            base.transform_message(types, *first),
            np.arange(1, nodes + 1, dtype=np.int32),
            [base.pose_message(types, *pose) for pose in [first, *values(nodes - 1)]],
            made[:count],
        )
        messages.append(bytes(store.serialize_cdr(message, MAP_GRAPH)))
    return messages


def _milliseconds(messages: list[bytes], decode: Callable[[bytes], Any]) -> dict[str, float]:
    """The medians, over all messages but the first."""
    adapter, graph, rows = adapter_for(MAP_GRAPH)(), PoseGraph(), []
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
    links, store = options.sized(10_000, 300), known_types()
    known = layouts(store)
    decoders = {
        "columns": lambda data: decoding.decode(data, MAP_GRAPH, known),
        "objects": lambda data: store.deserialize_cdr(data, MAP_GRAPH),
    }
    for gravity in (False, True):
        messages, totals = map_graphs(links, gravity), {}
        for name, decode in decoders.items():
            row = _milliseconds(messages, decode)
            findings.add("Whole graphs", links=links, gravity=gravity, through=name, **row)
            totals[name] = row["total, ms"]
        if not gravity:
            speedup = totals["objects"] / totals["columns"]
            findings.at_least("whole graph from its bytes: columns over objects", speedup, 5)
