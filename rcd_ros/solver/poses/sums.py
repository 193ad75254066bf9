"""Sums over the terms at each node."""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.runtime.jit import Array


class NodeSums:
    """Adds up values that belong to k terms, by their (k,) `nodes`. `np.add.at` is far slower."""

    def __init__(self, nodes: Array, node_count: int) -> None:
        from scipy.sparse import csc_matrix

        count = len(nodes)
        columns = np.ones(count), nodes.astype(np.int64), np.arange(count + 1)
        self._incidence = csc_matrix(columns, shape=(node_count, count))

    def __call__(self, values: Array) -> Array:
        """From (k, ...) to (n, ...)."""
        shape = values.shape[1:]
        sums: Array = self._incidence @ values.reshape(len(values), math.prod(shape))
        return sums.reshape(len(sums), *shape)
