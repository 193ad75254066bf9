"""Gravity and orientation priors: terms of the cost that concern one node, in the world frame.

With `(x, y, z, s)` the quaternion of `R_i P^T`, an orientation prior `P` costs
`8 w (x^2 + y^2 + z^2)`. Gravity costs the same without `z`, for any `P` that turns the node's
vertical upright. So all the priors at a node add up to `8 |F q|^2` in its quaternion `q`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.jit import Array, inlined, kernel
from rcd_ros.quaternions import Quat, dot, load, times

# A node's row of a *field* holds the triangular 4x4 `F`, and then these two sums of weights.
TILT, YAW, FIELD_WIDTH = 16, 17, 18
NO_FIELD = np.zeros((0, FIELD_WIDTH))


class Priors(NamedTuple):
    nodes: Any  # Ids in a `GraphChange`, and an array of indices in a `Graph`.
    targets: Array  # (p, 4) the unit quaternions `P`
    weights: Array
    whole: Array  # (p,) False for gravity alone

    @staticmethod
    def of(rows: Sequence[tuple[Any, Sequence[float], float, bool]]) -> Priors:
        nodes, targets, weights, whole = zip(*rows, strict=True) if rows else ((),) * 4
        quaternions = np.array(targets, float).reshape(-1, 4)
        return Priors(list(nodes), quaternions, np.array(weights, float), np.array(whole, bool))

    def joined(self, other: Priors) -> Priors:
        columns = (np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True))
        return Priors([*self.nodes, *other.nodes], *columns)

    def field(self, nodes: int) -> Array:
        field = np.zeros((nodes, FIELD_WIDTH))
        add_to_field(field, np.asarray(self.nodes, np.int64), *self[1:])
        return field


def upright(up: Sequence[float]) -> Quat:
    """The least rotation that turns the vector `up`, of any length but zero, to the z axis."""
    length = math.hypot(*up)
    x, y, z = (value / length for value in up)
    s = 1.0 + z if z > 0.0 else (x * x + y * y) / (1.0 - z)  # The same, without cancelling.
    norm = math.hypot(x, y, s)
    return (y / norm, -x / norm, 0.0, s / norm) if norm else (1.0, 0.0, 0.0, 0.0)


@inlined
def twist(q: Quat) -> Quat:
    """The turn about z that is nearest to `q`."""
    norm = math.hypot(q[2], q[3])
    return (0.0, 0.0, q[2] / norm, q[3] / norm) if norm > 0.0 else (0.0, 0.0, 0.0, 1.0)


@inlined
def _mix(cosine: float, a: Quat, sine: float, b: Quat) -> Quat:
    x, y = cosine * a[0] + sine * b[0], cosine * a[1] + sine * b[1]
    return x, y, cosine * a[2] + sine * b[2], cosine * a[3] + sine * b[3]


@inlined
def root_row(field: Array, node: int, k: int) -> Quat:
    at = 4 * k
    return field[node, at], field[node, at + 1], field[node, at + 2], field[node, at + 3]


@inlined
def _rotate_in(field: Array, node: int, row: Quat) -> None:
    """Add `row row^T` to `F^T F` by Givens rotations. Unlike that sum, `F` keeps small costs."""
    for k in range(4):
        old = root_row(field, node, k)
        if row[k] != 0.0:
            norm = math.hypot(old[k], row[k])
            cosine, sine = old[k] / norm, row[k] / norm
            new, row = _mix(cosine, old, sine, row), _mix(cosine, row, -sine, old)
            for column in range(k, 4):
                field[node, 4 * k + column] = new[column]


@kernel
def add_to_field(field: Array, nodes: Array, targets: Array, weights: Array, whole: Array) -> None:
    for k in range(len(nodes)):
        node, target, r = nodes[k], load(targets, k), math.sqrt(weights[k])
        _rotate_in(field, node, times((r, 0.0, 0.0, 0.0), target))
        _rotate_in(field, node, times((0.0, r, 0.0, 0.0), target))
        field[node, TILT] += weights[k]
        if whole[k]:
            _rotate_in(field, node, times((0.0, 0.0, r, 0.0), target))
            field[node, YAW] += weights[k]


@inlined
def pull(field: Array, node: int, q: Quat) -> tuple[Quat, float]:
    """`F^T F q` and `|F q|^2`."""
    total, square = (0.0, 0.0, 0.0, 0.0), 0.0
    for k in range(4):
        row = root_row(field, node, k)
        along = dot(row, q)
        total, square = _mix(1.0, total, along, row), square + along * along
    return total, square
