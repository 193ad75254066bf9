"""Prints, as JSON, the microseconds of processor time that one tiny change takes on each path.

It runs as a script with any checkout of rcd_ros on the path, the released one included. So it
uses only names that both have. Arguments: a g2o file, and a pickle of messages by their type.
"""

from __future__ import annotations

import gc
import json
import pickle
import sys
import time
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

from rcd_ros.formats import read_graph
from rcd_ros.formats.adapters import adapter_for
from rcd_ros.formats.bags.typestores import known_types, layouts
from rcd_ros.formats.reading import keyframes
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import GraphChange
from rcd_ros.settings import Settings

BUDGET = 0.02  # seconds
LAYOUTS = layouts(known_types())
REPEATS = 4  # The least time counts. The first repeat also loads the kernels.

try:
    PoseEngine = import_module("rcd_ros.online.pose_engine").PoseEngine
    decode = import_module("rcd_ros.formats.cdr.decoding").decode
except ImportError:  # The release.
    PoseEngine = import_module("rcd_ros.online.poses").PoseEngine
    decode = import_module("rcd_ros.formats.adapters.wire").decode


def replay(graph: PoseGraph) -> int:
    """As `rcd replay` does once it has read a file. Returns the number of keyframes."""
    engine = PoseEngine(Settings(), PoseGraph())
    for change in keyframes(graph):
        if engine.apply(change):
            engine.update(BUDGET)
    return engine.report().nodes


def receive(type_name: str, messages: list[bytes]) -> int:
    """As the node's solver thread does with messages that come one by one. Returns the edges."""
    kind = adapter_for(type_name)
    adapter = kind(Settings(), kind.default_topic)
    if adapter.in_columns:
        return take_in(adapter.read(decode(message, type_name, LAYOUTS)) for message in messages)
    return take_in(adapter.read_many([message]) for message in messages)


def take_in(changes: Iterable[GraphChange]) -> int:
    graph = PoseGraph()
    engine = PoseEngine(Settings(), graph)
    for change in changes:
        delta = graph.extend(change)
        engine.follow(delta)
        graph.prune(delta)
        if delta:
            engine.work(BUDGET, False, bool)
    return engine.report().edges


def microseconds_each(job, *arguments) -> float:
    times = []
    for _ in range(REPEATS):
        gc.collect()
        gc.freeze()
        began = time.thread_time()
        count = job(*arguments)
        times.append((time.thread_time() - began) / count)
    return 1e6 * min(times)


if __name__ == "__main__":
    results = {"a keyframe in rcd replay": microseconds_each(replay, read_graph(sys.argv[1]))}
    for type_name, messages in pickle.loads(Path(sys.argv[2]).read_bytes()).items():
        name = f"a message with one new edge, {type_name.rpartition('/')[2]}"
        results[name] = microseconds_each(receive, type_name, messages)
    print(json.dumps(results))
