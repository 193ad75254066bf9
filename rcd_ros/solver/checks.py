"""Checks of single values from a caller. Each gives plain floats, or an error that says why not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError
from rcd_ros.geometry.quaternions import Quaternion, unit, upright
from rcd_ros.geometry.vectors import Vector
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.priors import PriorRow
from rcd_ros.limits import MAX_WEIGHT, MIN_WEIGHT

# The range of the squared norm of a quaternion or a vertical.
LEAST_SQUARED_NORM = 1e-24  # Below it the direction is noise,
MOST_SQUARED_NORM = 1e300  # and above it the square is about to overflow.

# These can be unpacked like a row of values, but give letters, keys, or an arbitrary order.
NO_SEQUENCES = (str, bytes, set, frozenset, dict)


def _in_order(values: Any) -> Any:
    """The components of a vector, to be unpacked. Raises `TypeError` for a text or a set."""
    if isinstance(values, np.ndarray):
        return values.tolist()
    if isinstance(values, NO_SEQUENCES):
        raise TypeError
    return values


def checked_quaternion(value: Any) -> Quaternion:
    """Four floats of usable length, not yet normalised."""
    try:
        x, y, z, w = value if type(value) is tuple else _in_order(value)
        x, y, z, w = float(x), float(y), float(z), float(w)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"a quaternion is four numbers x, y, z, w, not {value!r}") from None
    squared_norm = x * x + y * y + z * z + w * w
    if not LEAST_SQUARED_NORM <= squared_norm <= MOST_SQUARED_NORM:
        fault = "zero" if squared_norm < LEAST_SQUARED_NORM else "not finite"
        raise InputError(f"the quaternion {x, y, z, w} is {fault}")
    return x, y, z, w


def checked_weight(value: Any) -> float:
    try:
        weight = float(value)
    except (TypeError, ValueError, OverflowError):
        weight = math.nan
    if not MIN_WEIGHT <= weight <= MAX_WEIGHT:
        raise InputError(f"the weight {value} is not a number from {MIN_WEIGHT} to {MAX_WEIGHT}")
    return weight


def checked_translation(value: Any) -> Vector:
    """NaN passes: it stands for an unknown translation."""
    try:
        x, y, z = value if type(value) is tuple else _in_order(value)
        x, y, z = float(x), float(y), float(z)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"a translation is three numbers x, y, z, not {value!r}") from None
    if math.isinf(x) or math.isinf(y) or math.isinf(z):
        raise InputError(f"the translation {x, y, z} is infinite")
    return x, y, z


def checked_gravity(node: Any, up: Any, weight: Any) -> PriorRow:
    """A gravity prior, from the vertical `up` in the node's own frame."""
    try:
        target = upright(_checked_vertical(up))
        return checked_id(node), target, checked_weight(weight), False
    except InputError as error:
        raise type(error)(f"gravity at node {node!r:.60}: {error}") from None


def checked_prior(node: Any, quaternion_xyzw: Any, weight: Any) -> PriorRow:
    """An orientation prior."""
    try:
        target = unit(checked_quaternion(quaternion_xyzw))
        return checked_id(node), target, checked_weight(weight), True
    except InputError as error:
        raise type(error)(f"prior at node {node!r:.60}: {error}") from None


def _checked_vertical(value: Any) -> Vector:
    try:
        x, y, z = map(float, _in_order(value))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"a vertical is three numbers x, y, z, not {value!r}") from None
    if not LEAST_SQUARED_NORM <= x * x + y * y + z * z <= MOST_SQUARED_NORM:
        raise InputError(f"the vertical {x, y, z} is zero or not finite")
    return x, y, z


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r:.60}")


def check_flag(name: str, value: Any) -> None:
    """None, 0 and 1 pass too. Anything else, such as "no", would be taken for True."""
    is_flag = isinstance(value, (int, float, np.number, np.bool_)) and value in (0, 1)
    if not is_flag and value is not None:
        raise InputError(f"{name} must be True or False, not {value!r:.60}")


def check_pause(pause: Any) -> None:
    if pause is not None and not callable(pause):
        raise InputError(f"pause must be a function or None, not {pause!r:.60}")


def check_ends(source: NodeId, target: NodeId) -> None:
    if source == target:
        raise InputError(f"it joins node {source!r} to itself")


def check_size(nodes: int = 0, edges: int = 0) -> None:
    if nodes > limits.MAX_NODES:
        raise LimitError(f"{nodes} nodes are more than the limit of {limits.MAX_NODES}")
    if edges > limits.MAX_EDGES:
        raise LimitError(f"{edges} edges are more than the limit of {limits.MAX_EDGES}")
