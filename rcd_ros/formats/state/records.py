"""Nodes and edges as the state file holds them: a JSON array and its CRC-32.

SQLite checks its own structure but not the values in it, hence the checksum.
"""

from __future__ import annotations

import json
import zlib

from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.records import Edge, Pose

Record = tuple[str, int]

_encode = json.JSONEncoder(separators=(",", ":")).encode


def _sealed(values: object) -> Record:
    text = _encode(values)
    return text, zlib.crc32(text.encode())


def _opened(text: object, checksum: object) -> list:
    if not isinstance(text, str) or zlib.crc32(text.encode()) != checksum:
        raise ValueError("a record does not match its checksum")
    return json.loads(text)


def node_record(node: NodeId, pose: tuple | None, stamp: float | None) -> Record:
    return _sealed([node, pose, stamp])


def read_node(text: object, checksum: object) -> tuple[NodeId, Pose | None, float | None]:
    node, pose, stamp = _opened(text, checksum)
    return checked_id(node), pose and Pose(tuple(pose[0]), tuple(pose[1])), stamp


def edge_record(edge: Edge) -> Record:
    return _sealed(
        [
            *(edge.source, edge.target, edge.translation, edge.quaternion_xyzw),
            *(edge.information, edge.weight, edge.translation_weight, edge.odometry, edge.planar),
        ]
    )


def read_edge(text: object, checksum: object, matrices: dict[tuple, tuple]) -> Edge:
    """`matrices` lets edges with equal information share one tuple."""
    source, target, translation, quaternion, information, *rest = _opened(text, checksum)
    if information is not None:
        information = tuple(information)
        information = matrices.setdefault(information, information)
    return Edge(source, target, tuple(translation), tuple(quaternion), information, *rest)
