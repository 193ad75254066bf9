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

from rcd_ros.geometry.quaternions import Quaternion, dot, load, times
from rcd_ros.runtime.jit import Array, inlined, kernel

# A node's row of *prior information* holds the triangular 4x4 `F`, then these two sums of weights.
TILT, YAW, PRIOR_INFORMATION_WIDTH = 16, 17, 18
NO_PRIOR_INFORMATION = np.zeros((0, PRIOR_INFORMATION_WIDTH))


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

    def prior_information(self, nodes: int) -> Array:
        prior_information = np.zeros((nodes, PRIOR_INFORMATION_WIDTH))
        add_prior_information(prior_information, np.asarray(self.nodes, np.int64), *self[1:])
        return prior_information


@inlined
def _mix(cosine: float, a: Quaternion, sine: float, b: Quaternion) -> Quaternion:
    x, y = cosine * a[0] + sine * b[0], cosine * a[1] + sine * b[1]
    return x, y, cosine * a[2] + sine * b[2], cosine * a[3] + sine * b[3]


@inlined
def root_row(prior_information: Array, node: int, k: int) -> Quaternion:
    at = 4 * k
    return (
        prior_information[node, at],
        prior_information[node, at + 1],
        prior_information[node, at + 2],
        prior_information[node, at + 3],
    )


@inlined
def _rotate_in(prior_information: Array, node: int, row: Quaternion) -> None:
    """Add `row row^T` to `F^T F` by Givens rotations. Unlike that sum, `F` keeps small costs."""
    for k in range(4):
        old = root_row(prior_information, node, k)
        if row[k] != 0.0:
            norm = math.hypot(old[k], row[k])
            cosine, sine = old[k] / norm, row[k] / norm
            new, row = _mix(cosine, old, sine, row), _mix(cosine, row, -sine, old)
            for column in range(k, 4):
                prior_information[node, 4 * k + column] = new[column]


@kernel
def add_prior_information(
    prior_information: Array, nodes: Array, targets: Array, weights: Array, whole: Array
) -> None:
    for k in range(len(nodes)):
        node, target, r = nodes[k], load(targets, k), math.sqrt(weights[k])
        _rotate_in(prior_information, node, times((r, 0.0, 0.0, 0.0), target))
        _rotate_in(prior_information, node, times((0.0, r, 0.0, 0.0), target))
        prior_information[node, TILT] += weights[k]
        if whole[k]:
            _rotate_in(prior_information, node, times((0.0, 0.0, r, 0.0), target))
            prior_information[node, YAW] += weights[k]


@inlined
def pull(prior_information: Array, node: int, q: Quaternion) -> tuple[Quaternion, float]:
    """`F^T F q` and `|F q|^2`."""
    total, square = (0.0, 0.0, 0.0, 0.0), 0.0
    for k in range(4):
        row = root_row(prior_information, node, k)
        along = dot(row, q)
        total, square = _mix(1.0, total, along, row), square + along * along
    return total, square
