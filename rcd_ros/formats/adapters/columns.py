"""Columns from a sequence of messages, be they objects or `wire.Records`."""

from __future__ import annotations

from operator import attrgetter
from typing import Any

import numpy as np

from rcd_ros.formats.adapters.wire import Records
from rcd_ros.formats.keys import robot_node
from rcd_ros.graph.ids import NodeId
from rcd_ros.jit import Array

_POSE = [*(f"position.{axis}" for axis in "xyz"), *(f"orientation.{axis}" for axis in "xyzw")]
_TRANSFORM = [*(f"translation.{axis}" for axis in "xyz"), *(f"rotation.{axis}" for axis in "xyzw")]


def numbers(items: Any, *names: str, dtype: Any = np.int64) -> Array:
    """(n, len(names)) fields of one number each."""
    if not isinstance(items, Records):
        return np.array(list(map(attrgetter(*names), items)), dtype).reshape(-1, len(names))
    values = np.empty((len(items), len(names)), dtype)
    for place, name in enumerate(names):
        items.copy_to(values[:, place : place + 1], name)
    return values


def arrays(items: Any, name: str, length: int) -> Array:
    if not isinstance(items, Records):
        return np.array(list(map(attrgetter(name), items)), float).reshape(len(items), length)
    values = np.empty((len(items), length))
    items.copy_to(values, name)
    return values


def poses(items: Any, name: str = "") -> Array:
    """(n, 7), from this field of each item, or from items that are poses themselves."""
    return numbers(items, *(f"{name}.{part}".lstrip(".") for part in _POSE), dtype=float)


def transforms(items: Any, name: str) -> Array:
    return numbers(items, *(f"{name}.{part}" for part in _TRANSFORM), dtype=float)


def named(keys: Array, robots: Array | None = None) -> tuple[list[NodeId], Array]:
    """The distinct ids of `keys`, and the place of each key among them."""
    if robots is None or not robots.any():
        distinct, places = np.unique(keys, return_inverse=True)
        return distinct.tolist(), places.reshape(keys.shape)
    ids: list[NodeId] = []
    places = np.empty(keys.shape, np.int64)
    for robot in np.unique(robots).tolist():
        own = robots == robot
        distinct, found = np.unique(keys[own], return_inverse=True)
        places[own] = found + len(ids)
        ids += robot_nodes(distinct, np.full(len(distinct), robot))
    return ids, places


def robot_nodes(keys: Array, robots: Array) -> list[NodeId]:
    return list(map(robot_node, robots.tolist(), keys.tolist())) if robots.any() else keys.tolist()
