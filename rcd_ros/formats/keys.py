"""Ids for the nodes of several robots, and integer keys for formats that know no other ids."""

from __future__ import annotations

import re
import zlib
from collections.abc import Collection

from rcd_ros.graph.ids import NodeId

_ROBOT_NODE = re.compile(r"(-?[1-9][0-9]{0,9}):(0|[1-9][0-9]{0,19})")
_KEYS_A_ROBOT = 10_000_000
# g2o keeps a key in a signed 32-bit integer. Ours take the upper half of what is positive.
_FIRST_KEY = 2**30


def robot_node(robot: int, key: int) -> NodeId:
    """Robot 0, which is the only one in most systems, keeps its plain keys."""
    return f"{robot}:{key}" if robot else int(key)


def robot_and_key(node: NodeId) -> tuple[int, int] | None:
    """Undo `robot_node`; None for an id that it cannot have made."""
    if isinstance(node, int):
        return (0, node) if node >= 0 else None
    match = _ROBOT_NODE.fullmatch(node)
    if match and -(2**31) <= int(match[1]) < 2**31 and int(match[2]) < 2**64:
        return int(match[1]), int(match[2])
    return None


def substitute_keys(nodes: Collection[NodeId]) -> dict[NodeId, int]:
    """Keys for those `nodes` that are not non-negative integers.

    A key follows from the id alone, so it is the same in every file. Where two collide, the
    younger node moves on to the next free key.
    """
    taken = {node for node in nodes if isinstance(node, int) and node >= 0}
    keys = {}
    for node in [node for node in nodes if node not in taken]:
        key = _preferred_key(node)
        while key in taken:
            key = _FIRST_KEY + (key + 1) % _FIRST_KEY
        taken.add(key)
        keys[node] = key
    return keys


def _preferred_key(node: NodeId) -> int:
    robot, key = robot_and_key(node) or (0, 0)
    if 0 < robot < 100 and key < _KEYS_A_ROBOT:
        return robot * _KEYS_A_ROBOT + key
    return _FIRST_KEY + zlib.crc32(str(node).encode(errors="backslashreplace")) % _FIRST_KEY
