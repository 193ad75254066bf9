"""Ids for the nodes of several robots, and integer keys for formats that know no other ids."""

from __future__ import annotations

import re
import zlib
from collections.abc import Collection

from rcd_ros.graph.ids import NodeId

_ROBOT_NODE = re.compile(r"(-?[1-9][0-9]{0,9}):(0|[1-9][0-9]{0,19})")
_ROBOTS = range(-(2**31), 2**31)  # What a message's int32 holds,
_KEY_LIMIT = 2**64  # and its uint64.

# A substitute key is readable where it can be: node 42 of robot 3 gets 30,000,042.
_KEYS_PER_ROBOT = 10_000_000
_READABLE_ROBOTS = range(1, 100)
# Any other is a hash. g2o keeps a key in an int32, and hashes take the upper half of the positives.
_FIRST_HASHED_KEY = 2**30
_HASHED_KEYS = 2**30

# GTSAM packs one letter above 56 bits of index, or two, the second for the robot, above 48.
_SYMBOL_INDEX_BITS = 56
_LABELLED_INDEX_BITS = 48
_SYMBOL_INDEX_LIMIT = 2**40  # With a higher index, the key is taken for a time or a hash.


def robot_node(robot: int, key: int) -> NodeId:
    """Robot 0, which is the only one in most systems, keeps its plain keys."""
    return f"{robot}:{key}" if robot else int(key)


def robot_and_key(node: NodeId) -> tuple[int, int] | None:
    """Undo `robot_node`; None for an id that it cannot have made."""
    if isinstance(node, int):
        return (0, node) if node >= 0 else None
    match = _ROBOT_NODE.fullmatch(node)
    if match is None:
        return None
    robot, key = map(int, match.groups())
    return (robot, key) if robot in _ROBOTS and key < _KEY_LIMIT else None


def shown(node: NodeId) -> str:
    """An id as text for people: a GTSAM symbol is `a123`, and a string has quotes."""
    letters, index = _symbol(node)
    return f"{letters}{index}" if letters else ascii(node)


def _symbol(node: NodeId) -> tuple[str, int]:
    """The letters and index that GTSAM packs into a key. Any other id has no letters."""
    if isinstance(node, int) and node >= 2**_SYMBOL_INDEX_BITS:
        for bits in (_LABELLED_INDEX_BITS, _SYMBOL_INDEX_BITS):
            head, index = divmod(node, 2**bits)
            letters = head.to_bytes((64 - bits) // 8, "big")
            if letters.isalpha() and index < _SYMBOL_INDEX_LIMIT:
                return letters.decode(), index
    return "", 0


def substitute_keys(nodes: Collection[NodeId], limit: int = _KEY_LIMIT) -> dict[NodeId, int]:
    """Keys for those `nodes` that are not integers from zero to below `limit`.

    A key follows from the id alone, so it is the same in every file. Where two collide, the
    younger node moves on to the next free key.
    """
    keyless = [node for node in nodes if not (isinstance(node, int) and 0 <= node < limit)]
    if not keyless:
        return {}
    taken = set(nodes)
    keys = {}
    for node in keyless:
        key = _preferred_key(node)
        while key in taken:
            key = _hashed_key(key + 1)
        taken.add(key)
        keys[node] = key
    return keys


def _preferred_key(node: NodeId) -> int:
    letters, index = _symbol(node)
    if len(letters) == 1 and index < _KEYS_PER_ROBOT:
        return ord(letters) * _KEYS_PER_ROBOT + index
    robot, key = robot_and_key(node) or (0, 0)
    if robot in _READABLE_ROBOTS and key < _KEYS_PER_ROBOT:
        return robot * _KEYS_PER_ROBOT + key
    return _hashed_key(zlib.crc32(str(node).encode(errors="backslashreplace")))


def _hashed_key(digest: int) -> int:
    return _FIRST_HASHED_KEY + digest % _HASHED_KEYS
