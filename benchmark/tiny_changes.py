"""A keyframe in `rcd replay`, and a message with one new edge, beside the released commit.

The changes are odometry, which needs no solving. So the time is that of taking a change in.
"""

from __future__ import annotations

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmark.large_map import INFORMATION
from benchmark.release import ROOT, released_checkout
from benchmark.report import Findings, Options
from rcd_ros import simulate
from rcd_ros.formats import read_graph
from rcd_ros.formats.adapters import base
from rcd_ros.formats.adapters.pose_graph_tools import PoseGraphToolsAdapter
from rcd_ros.formats.bags.typestores import known_types
from rcd_ros.formats.cdr import edge_messages
from rcd_ros.geometry.poses import IDENTITY_POSE
from rcd_ros.graph.records import Edges

PROBE = Path(__file__).with_name("tiny_changes_probe.py")
MOST_SHARE_OF_RELEASE = 0.5
_FLOAT_SIZE = 8  # bytes


def run(options: Options, findings: Findings) -> None:
    """Timed: processor time. The checkouts take turns, and each one's least time counts."""
    with TemporaryDirectory() as folder, released_checkout() as release:
        inputs = _write_inputs(Path(folder), options.sized(3000, 200))
        turns = [
            (_probe(release, inputs), _probe(ROOT, inputs)) for _ in range(options.sized(5, 1))
        ]
    released_turns, our_turns = zip(*turns, strict=True)
    for name in our_turns[0]:
        released = min(turn[name] for turn in released_turns)
        ours = min(turn[name] for turn in our_turns)
        findings.add("Tiny changes", change=name, **{"release, µs": released, "µs": ours})
        findings.at_most(f"{name}: time over the release's", ours / released, MOST_SHARE_OF_RELEASE)


def _write_inputs(folder: Path, keyframes: int) -> list[Path]:
    """A drive's odometry as a graph file with vertices, and as messages of three types."""
    graph_file, message_file = folder / "odometry.g2o", folder / "messages.pickle"
    drive = simulate.drive(keyframes)
    edge_rows = np.hstack([drive.pairs, drive.translations, drive.quaternions_xyzw])
    with graph_file.open("w") as file:
        np.savetxt(file, np.arange(keyframes), "VERTEX_SE3:QUAT %d 1 2 3 0 0 0 1")
        layout = "EDGE_SE3:QUAT %d %d" + 7 * " %.9f" + f" {INFORMATION}"
        np.savetxt(file, edge_rows[drive.odometry], layout)

    store = read_graph(graph_file).store
    edges = store.copy_edges(store.by_arrival())
    odometry = list(edge_messages.as_odometry(edges, range(1, keyframes)))
    # A TransformStamped is an Odometry that ends after its pose.
    surplus = _FLOAT_SIZE * (edge_messages.ODOMETRY_FLOATS - edge_messages.TRANSFORM_FLOATS)
    messages = {
        "geometry_msgs/msg/TransformStamped": [message[:-surplus] for message in odometry],
        "nav_msgs/msg/Odometry": odometry,
        PoseGraphToolsAdapter.type_name: _increments(edges),
    }
    message_file.write_bytes(pickle.dumps(messages))
    return [graph_file, message_file]


def _increments(edges: Edges) -> list[bytes]:
    """As Kimera sends them: each edge with the poses of its two nodes."""
    store, adapter = known_types(), PoseGraphToolsAdapter()
    types = store.types.__getitem__
    messages = []
    for edge in edges:
        header = base.header_message(types, float(edge.target), "world")
        poses = dict.fromkeys((edge.source, edge.target), IDENTITY_POSE)
        message = adapter.write(types, header, poses, [edge._replace(odometry=True)], [], {})
        messages.append(bytes(store.serialize_cdr(message, adapter.type_name)))
    return messages


def _probe(checkout: Path, inputs: list[Path]) -> dict[str, float]:
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    command = [sys.executable, PROBE, *inputs]
    return json.loads(subprocess.check_output(command, env=environment))
