"""Columns from a sequence of messages, so that a large graph is handled by numpy.

Throughout, `items` are n messages: a list of objects, or the `Records` that `cdr.decoding` makes.
A field's name may be dotted, such as `pose.position.x`.
"""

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
# Keys that span up to this many times their count are tabulated and not sorted. The table takes
# time and memory in proportion to the span.
_MOST_SPAN_PER_KEY = 16
_FEW_KEYS = 16  # Up to so many, as in an increment, Python is quicker than numpy.


def numbers(items: Any, *names: str, dtype: Any = np.int64) -> Array:
    """(n, len(names)) fields of one number each."""
    if not isinstance(items, Records):
        return np.array(list(map(attrgetter(*names), items)), dtype).reshape(-1, len(names))
    values = np.empty((len(items), len(names)), dtype)
    items.copy_to(values, *names)
    return values


def arrays(items: Any, name: str, length: int) -> Array:
    """(n, length) from a field that is an array. In an object, another length gives NaN."""
    if not isinstance(items, Records):
        unusable = np.full(length, np.nan)
        rows = [row if len(row) == length else unusable for row in map(attrgetter(name), items)]
        return np.array(rows, float).reshape(-1, length)
    values = np.empty((len(items), length))
    items.copy_to(values, name)
    return values


def poses(items: Any, name: str = "") -> Array:
    """(n, 7), from this field of each item, or from items that are poses themselves."""
    return numbers(items, *_dotted_names(name, _POSE), dtype=float)


def transforms(items: Any, name: str = "") -> Array:
    """As `poses`, for a `geometry_msgs/Transform`."""
    return numbers(items, *_dotted_names(name, _TRANSFORM), dtype=float)


def ids_and_places(keys: Array, robots: Array | None = None) -> tuple[list[NodeId], Array]:
    """The distinct ids of `keys`, and the place of each key among them.

    `robots` and the places have the shape of `keys`. Ids ascend by robot, then by key.
    """
    if robots is None or not np.count_nonzero(robots):
        return _distinct(keys)
    ids: list[NodeId] = []
    places = np.empty(keys.shape, np.int64)
    for robot in _distinct(robots)[0]:
        of_robot = robots == robot
        distinct, robot_places = _distinct(keys[of_robot])
        places[of_robot] = robot_places + len(ids)
        ids += [robot_node(robot, key) for key in distinct]
    return ids, places


def robot_nodes(keys: Array, robots: Array) -> list[NodeId]:
    """The id of each robot's key. For robot 0 that is the key itself."""
    if not np.count_nonzero(robots):
        return keys.tolist()
    return list(map(robot_node, robots.tolist(), keys.tolist()))


@cache
def _dotted_names(name: str, parts: tuple[str, ...]) -> list[str]:
    return [f"{name}.{part}" if name else part for part in parts]


def _distinct(keys: Array) -> tuple[list[Any], Array]:
    """As `np.unique` with its inverse. Keyframes are mostly counted through, and need no sort."""
    if keys.size <= _FEW_KEYS:
        listed = keys.ravel().tolist()
        ascending = sorted(set(listed))
        return ascending, np.array([*map(ascending.index, listed)], np.int64).reshape(keys.shape)
    least = keys.min()
    if int(keys.max()) - int(least) <= _MOST_SPAN_PER_KEY * keys.size:
        offsets = (keys - least).astype(np.int64)
        present = np.bincount(offsets.ravel()) > 0
        place_of_offset = present.cumsum() - 1
        distinct = np.flatnonzero(present).astype(keys.dtype) + least
        return distinct.tolist(), place_of_offset[offsets]
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct.tolist(), places.reshape(keys.shape)
