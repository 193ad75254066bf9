"""The one rule for whether an edge repeats another, and so counts only once.

    Two edges are repeats if they have the same source and the same target, and all the values
    that they were given with are equal: rotation, weight, translation, translation weight,
    odometry mark, information, and whether they came as planar.

Equal means equal as numbers, without a tolerance: -0.0 equals 0.0, and so that an unknown
translation can repeat, NaN equals NaN. The quaternions `q`, `-q` and `2 q` are different values.
A translation weight without a translation is no value. A prior is an edge from a node to itself.

`is_repeat` compares the ends, the quaternion and the weight directly. All else enters through a
*digest*, a hash of about 60 bits, so that nobody has to keep values that serve no other purpose.
`solve` finds repeats with `first_occurrences`, and the store with the table in edge_index.py.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.geometry.quaternions import Quaternion, dot, load
from rcd_ros.graph.network import Index
from rcd_ros.runtime.jit import Array, frequent, inlined, kernel

MIXER = 0x1E3779B97F4A7C15  # Odd, with well-mixed bits: the upper part of a product is a hash.
# In place of a digest, this makes an edge that neither repeats nor is repeated. Digests are odd.
DISTINCT = 0
NO_TRANSLATION = (math.nan, math.nan, math.nan, math.nan)  # x, y, z and their weight

_NAN_BITS = 0x7FF8000000000000  # Stands for every NaN, whatever its sign and payload.
# A unit quaternion's dot product with these keeps most of its digits, and fits an integer.
_QUATERNION_SCALES = (1e15, 2e15, 4e15, 8e15)


@inlined
def is_repeat(
    ends: Array, quaternions: Array, weights: Array, row: int, row_digest: int,
    source: int, target: int, q: Quaternion, weight: float, digest: int,
) -> bool:  # fmt: skip
    """Whether the edge in the second line of arguments repeats the one in `row` of the arrays.

    `ends` is (2m,), `quaternions` (m, 4) and `weights` (m,).
    """
    if ends[2 * row] != source or ends[2 * row + 1] != target:
        return False
    return row_digest == digest and weights[row] == weight and load(quaternions, row) == q


@inlined
def edge_hash(source: int, target: int, unit_q: Quaternion, digest: int) -> int:
    """A number that repeats share, whose low bits choose a slot in a hash table."""
    rotation = np.int64(dot(unit_q, _QUATERNION_SCALES))
    mixed = np.int64(source) * MIXER + np.int64(target) + rotation
    return int((mixed * MIXER + digest) * MIXER >> 31)


@inlined
def _with_value(digest: int, value: float) -> int:
    """Mix the bits of one more value into a digest. The products wrap round at 64 bits."""
    # Adding zero turns -0.0 into 0.0.
    bits = _NAN_BITS if math.isnan(value) else np.float64(value + 0.0).view(np.int64)
    mixed = (np.int64(digest) + bits) * MIXER
    return int(((mixed ^ (mixed >> 29)) * MIXER >> 1) | 1)


@inlined
def with_row(digest: int, values: Array, row: int) -> int:
    """Mix one row of the (m, k) floats `values` into a digest."""
    for column in range(values.shape[1]):
        digest = _with_value(digest, values[row, column])
    return digest


@kernel
def add_to_digests(values: Array, digests: Array) -> None:
    """Mix each row of the (m, k) floats `values` into its one of the (m,) `digests`."""
    for edge in range(len(values)):
        digests[edge] = with_row(digests[edge], values, edge)


def digests_of(edges: int, *columns: Array) -> Array:
    """The (m,) digests of these (m,) or (m, k) arrays of values. Without any they are zero."""
    digests = np.zeros(edges, np.int64)
    for values in columns:
        rows = values[:, None] if values.ndim == 1 else values
        add_to_digests(np.ascontiguousarray(rows, float), digests)
    return digests


@frequent
def digest_of_edge(q: Quaternion, mark: int, translation: tuple[float, float, float, float]) -> int:
    """The digest of one edge, from its quaternion before normalising, its mark and translation.

    The last of `translation` is its weight. Python's `hash` will not do for this: it takes -1.0
    for -2.0, and tells one NaN from another.
    """
    digest = _with_value(0, float(mark))
    for value in q + translation:
        digest = _with_value(digest, value)
    return digest


def hash_table(items: int) -> Array:
    """Empty slots for linear probing: a power of two, which so many items leave half empty."""
    return np.zeros(1 << (2 * items).bit_length(), Index)


@kernel
def _find_first_occurrences(
    ends: Array, quaternions: Array, unit_quaternions: Array, weights: Array, digests: Array,
    table: Array, first: Array,
) -> int:  # fmt: skip
    """Fill in `first` for `first_occurrences`. Returns how many edges repeat an earlier one.

    A slot of the `hash_table` holds an edge's row plus one, or zero.
    """
    mask = len(table) - 1
    repeats = 0
    for edge in range(len(weights)):
        i, j = ends[2 * edge], ends[2 * edge + 1]
        q, weight, digest = load(quaternions, edge), weights[edge], digests[edge]
        slot = edge_hash(i, j, load(unit_quaternions, edge), digest) & mask
        while table[slot]:
            row = table[slot] - 1
            if is_repeat(ends, quaternions, weights, row, digests[row], i, j, q, weight, digest):
                repeats += 1
                break
            slot = (slot + 1) & mask
        if not table[slot]:
            table[slot] = edge + 1
        first[edge] = table[slot] - 1
    return repeats


def first_occurrences(
    ends: Array, quaternions: Array, unit_quaternions: Array, weights: Array, *others: Array
) -> tuple[Array, Array]:
    """The ascending rows that repeat no earlier one, and for each row its place among those.

    Args:
        ends: (2m,) each edge's source and target, of the type `Index`.
        quaternions: (m, 4) as they were given.
        unit_quaternions: (m, 4) the same, normalised.
        weights: (m,).
        others: (m,) or (m, k) arrays of all further values that the edges were given with.
    """
    edges = len(weights)
    digests, first = digests_of(edges, *others), np.empty(edges, np.int64)
    repeats = _find_first_occurrences(
        ends, quaternions, unit_quaternions, weights, digests, hash_table(edges), first
    )
    if not repeats:  # The usual case needs no sorting: `first` counts up from zero.
        return first, first
    rows, place_of_row = np.unique(first, return_inverse=True)
    return rows, place_of_row
