"""Columns from a sequence of messages, be they objects or `wire.Records`."""

from __future__ import annotations

from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np

from rcd_ros.formats.cdr.decoding import Records
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import robot_node
from rcd_ros.runtime.jit import Array

_POSE = (*(f"position.{axis}" for axis in "xyz"), *(f"orientation.{axis}" for axis in "xyzw"))
_TRANSFORM = (*(f"translation.{axis}" for axis in "xyz"), *(f"rotation.{axis}" for axis in "xyzw"))


def numbers(items: Any, *names: str, dtype: Any = np.int64) -> Array:
    """(n, len(names)) fields of one number each."""
    if not isinstance(items, Records):
        return np.array(list(map(attrgetter(*names), items)), dtype).reshape(-1, len(names))
    values = np.empty((len(items), len(names)), dtype)
    items.copy_to(values, *names)
    return values


def arrays(items: Any, name: str, length: int) -> Array:
    if not isinstance(items, Records):
        unusable = np.full(length, np.nan)
        rows = [row if len(row) == length else unusable for row in map(attrgetter(name), items)]
        return np.array(rows, float).reshape(-1, length)
    values = np.empty((len(items), length))
    items.copy_to(values, name)
    return values


def poses(items: Any, name: str = "") -> Array:
    """(n, 7), from this field of each item, or from items that are poses themselves."""
    return numbers(items, *_below(name, _POSE), dtype=float)


def transforms(items: Any, name: str = "") -> Array:
    return numbers(items, *_below(name, _TRANSFORM), dtype=float)


def named(keys: Array, robots: Array | None = None) -> tuple[list[NodeId], Array]:
    """The distinct ids of `keys`, and the place of each key among them."""
    if robots is None or not robots.any():
        distinct, places = _distinct(keys)
        return distinct.tolist(), places
    ids: list[NodeId] = []
    places = np.empty(keys.shape, np.int64)
    for robot in _distinct(robots)[0].tolist():
        own = robots == robot
        distinct, found = _distinct(keys[own])
        places[own] = found + len(ids)
        ids += robot_nodes(distinct, np.full(len(distinct), robot))
    return ids, places


def robot_nodes(keys: Array, robots: Array) -> list[NodeId]:
    return list(map(robot_node, robots.tolist(), keys.tolist())) if robots.any() else keys.tolist()


@cache
def _below(name: str, parts: tuple[str, ...]) -> list[str]:
    return [f"{name}.{part}" if name else part for part in parts]


def _distinct(keys: Array) -> tuple[Array, Array]:
    """As `np.unique` with its inverse. Keyframes are mostly counted through, and need no sort."""
    if not keys.size or int(keys.max()) - int(least := keys.min()) > 16 * keys.size:
        distinct, places = np.unique(keys, return_inverse=True)
        return distinct, places.reshape(keys.shape)
    offsets = (keys - least).astype(np.int64)
    present = np.bincount(offsets.ravel()) > 0
    return np.flatnonzero(present).astype(keys.dtype) + least, (present.cumsum() - 1)[offsets]
