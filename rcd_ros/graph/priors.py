"""Gravity and orientation priors: terms of the cost that concern one node, in the world frame.

With `(x, y, z, s)` the quaternion of `R_i P^T`, an orientation prior `P` costs
`8 w (x^2 + y^2 + z^2)`. Gravity costs the same without `z`, for any `P` that turns the node's
vertical upright. So all the priors at a node add up to `8 |F q|^2` in its quaternion `q`,
where `F` is an upper triangular 4x4 matrix: the square root of their information. A solver's step
then costs the same however many priors a node has.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import Quaternion, dot, load, times
from rcd_ros.runtime.jit import Array, inlined, kernel

# A node's row of *prior information* holds `F` row by row in 16 columns, and then two sums:
TILT = 16  # the weights of the priors that fix roll and pitch, as all do,
YAW = 17  # and of those that fix the heading too.
PRIOR_INFORMATION_WIDTH = 18
NO_PRIOR_INFORMATION = np.zeros((0, PRIOR_INFORMATION_WIDTH))  # For a graph without priors.

PriorRow = tuple[Any, Sequence[float], float, bool]  # One prior, as the fields of `Priors`.


class Priors(NamedTuple):
    """p priors of either kind.

    Attributes:
        nodes: Ids in a `GraphChange`, and an array of indices in a `Graph`.
        targets: (p, 4) the unit quaternions `P`.
        weights: (p,).
        whole: (p,) True for an orientation prior, which fixes all three axes. False for gravity,
            which leaves the heading free.
    """

    nodes: Any
    targets: Array
    weights: Array
    whole: Array

    @staticmethod
    def of(rows: Sequence[PriorRow]) -> Priors:
        return Priors(
            nodes=[node for node, _, _, _ in rows],
            targets=np.array([target for _, target, _, _ in rows], float).reshape(-1, 4),
            weights=np.array([weight for _, _, weight, _ in rows], float),
            whole=np.array([fixes_heading for _, _, _, fixes_heading in rows], bool),
        )

    def joined(self, other: Priors) -> Priors:
        """These priors, and then the `other` ones."""
        return Priors(
            nodes=[*self.nodes, *other.nodes],
            targets=np.concatenate([self.targets, other.targets]),
            weights=np.concatenate([self.weights, other.weights]),
            whole=np.concatenate([self.whole, other.whole]),
        )

    def prior_information(self, nodes: int) -> Array:
        """Their sum at each of so many nodes, as (n, PRIOR_INFORMATION_WIDTH)."""
        sums = np.zeros((nodes, PRIOR_INFORMATION_WIDTH))
        indices = np.asarray(self.nodes, np.int64)
        add_prior_information(sums, indices, self.targets, self.weights, self.whole)
        return sums


@inlined
def _combination(s: float, a: Quaternion, t: float, b: Quaternion) -> Quaternion:
    """`s a + t b`."""
    return s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2], s * a[3] + t * b[3]


@inlined
def root_row(prior_information: Array, node: int, k: int) -> Quaternion:
    """Row k of the node's `F`."""
    first = 4 * k
    return (
        prior_information[node, first],
        prior_information[node, first + 1],
        prior_information[node, first + 2],
        prior_information[node, first + 3],
    )


@inlined
def _add_row(prior_information: Array, node: int, row: Quaternion) -> None:
    """Update the node's `F` so that `F^T F` gains `row row^T`.

    The k-th Givens rotation mixes `row` with row k of `F`, so that `row[k]` becomes zero. Summing
    `F^T F` itself would be simpler, but would lose costs below 1e-16 of the weight to rounding.
    """
    for k in range(4):
        old = root_row(prior_information, node, k)
        if row[k] != 0.0:
            norm = math.hypot(old[k], row[k])
            cosine, sine = old[k] / norm, row[k] / norm
            new = _combination(cosine, old, sine, row)
            row = _combination(cosine, row, -sine, old)
            for column in range(k, 4):
                prior_information[node, 4 * k + column] = new[column]


@kernel
def add_prior_information(
    prior_information: Array, nodes: Array, targets: Array, weights: Array, fixes_heading: Array
) -> None:
    """Add p priors, given as the fields of `Priors`, to the (n, 18) `prior_information`.

    The x of `q P^-1` is the dot product of `q` with the quaternion `(1, 0, 0, 0) P`, and likewise
    y and z. So each axis that a prior fixes adds one row `sqrt(w) e_axis P` to the node's `F`.
    """
    for k in range(len(nodes)):
        node, target = nodes[k], load(targets, k)
        root_weight = math.sqrt(weights[k])
        _add_row(prior_information, node, times((root_weight, 0.0, 0.0, 0.0), target))
        _add_row(prior_information, node, times((0.0, root_weight, 0.0, 0.0), target))
        prior_information[node, TILT] += weights[k]
        if fixes_heading[k]:
            _add_row(prior_information, node, times((0.0, 0.0, root_weight, 0.0), target))
            prior_information[node, YAW] += weights[k]


@inlined
def gradient_and_square(
    prior_information: Array, node: int, q: Quaternion
) -> tuple[Quaternion, float]:
    """`F^T F q` and `|F q|^2`. The node's priors have 16 times that gradient, 8 times that cost."""
    gradient = (0.0, 0.0, 0.0, 0.0)
    square = 0.0
    for k in range(4):
        row = root_row(prior_information, node, k)
        error = dot(row, q)
        gradient = _combination(1.0, gradient, error, row)
        square += error * error
    return gradient, square
