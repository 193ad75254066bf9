"""Arrays of 3D vectors, one a row. These are quicker than numpy's general functions."""

from __future__ import annotations

import numpy as np

from rcd_ros.runtime.jit import Array

Vector = tuple[float, float, float]


def squares(vectors: Array) -> Array:
    """The (n,) squared lengths of the rows."""
    return np.einsum("ij,ij->i", vectors, vectors)


def cross(a: Array, b: Array) -> Array:
    """The (n, 3) cross products, row by row, of the first three columns of `a` and `b`."""
    product = np.empty((len(a), 3))
    for x, y, z in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        product[:, x] = a[:, y] * b[:, z] - a[:, z] * b[:, y]
    return product
