"""How large the residuals would be from noise alone, found by solving for simulated noise.

That gives every edge's and every run's variance to about a quarter for a dozen solves, where
exact effective resistances would take one solve each.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rcd_ros.graph.arrays import Graph
from rcd_ros.jit import Array
from rcd_ros.solver.sparse.laplacian import LaplacianFactor

PROBES = 12


def simulated_residuals(
    graph: Graph, kept: Array, factor: LaplacianFactor | None, probes: int = PROBES
) -> Iterator[Array]:
    """(m, 3) residuals of all edges at the optimum of the `kept` ones, which `factor` is of.

    The noise has variance `1 / w`. A graph without a factor is so well connected that the fit
    takes up little of it.
    """
    generator = np.random.default_rng(0)
    spread, rows = np.sqrt(12.0 / graph.weights)[:, None], np.flatnonzero(kept)
    for _ in range(probes):
        noise = (generator.random((graph.edges, 3)) - 0.5) * spread
        if factor is not None:
            fitted = factor.graph.divergence(noise.take(rows, axis=0))
            factor.solve(fitted.reshape(-1))
            noise -= graph.differences(fitted)
        yield noise


def squares(vectors: Array) -> Array:
    return np.einsum("ij,ij->i", vectors, vectors)
