"""Ids for the nodes of several robots, and integer keys for formats that know no other ids."""

from __future__ import annotations

import re
import zlib
from collections.abc import Collection, Sequence

import numpy as np

from rcd_ros.graph.ids import NodeId
from rcd_ros.runtime.jit import Array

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


def trip_order(nodes: Sequence[NodeId], pairs: Array) -> Array:
    """Each node's place along its trip: by id, or by age if that has more edges join neighbours.

    `nodes` are in order of age, and `pairs` are places among them.
    """
    keys = [_trip_and_step(node) for node in nodes]
    ranked = sorted(range(len(nodes)), key=keys.__getitem__)
    trips = np.unique([trip for trip, _ in keys], return_inverse=True)[1]
    orders = np.arange(len(nodes)), np.argsort(ranked) + trips  # with a gap between two robots
    return max(orders, key=lambda order: np.count_nonzero(abs(np.diff(order[pairs])) == 1))


def _trip_and_step(node: NodeId) -> tuple[str, int]:
    if isinstance(node, int):
        return _symbol(node)[0], node
    prefix = node.rstrip("0123456789")
    return prefix, int(node[len(prefix) :] or -1)


def shown(node: NodeId) -> str:
    """An id as text for people: a GTSAM symbol is `a123`, and a string has quotes."""
    letters, index = _symbol(node)
    return f"{letters}{index}" if letters else ascii(node)


def _symbol(node: NodeId) -> tuple[str, int]:
    """The letter and index that GTSAM packs into a key, with the robot's letter if it has one."""
    if isinstance(node, int) and node >= 2**56:
        for letters, bits in ((node.to_bytes(8, "big")[:2], 48), (bytes([node >> 56]), 56)):
            if letters.isalpha() and node % 2**bits < 2**40:  # Any other is a time or a hash.
                return letters.decode(), node % 2**bits
    return "", 0


def substitute_keys(nodes: Collection[NodeId], limit: int = 2**64) -> dict[NodeId, int]:
    """Keys for those `nodes` that are not integers from zero to below `limit`.

    A key follows from the id alone, so it is the same in every file. Where two collide, the
    younger node moves on to the next free key.
    """
    others = [node for node in nodes if not (isinstance(node, int) and 0 <= node < limit)]
    taken, keys = set(nodes if others else ()), {}
    for node in others:
        key = _preferred_key(node)
        while key in taken:
            key = _FIRST_KEY + (key + 1) % _FIRST_KEY
        taken.add(key)
        keys[node] = key
    return keys


def _preferred_key(node: NodeId) -> int:
    robot, key = robot_and_key(node) or (0, 0)
    letters, index = _symbol(node)
    if len(letters) == 1 and index < _KEYS_A_ROBOT:
        return ord(letters) * _KEYS_A_ROBOT + index
    if 0 < robot < 100 and key < _KEYS_A_ROBOT:
        return robot * _KEYS_A_ROBOT + key
    return _FIRST_KEY + zlib.crc32(str(node).encode(errors="backslashreplace")) % _FIRST_KEY
