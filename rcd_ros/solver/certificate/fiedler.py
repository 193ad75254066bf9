"""The Fiedler value `lambda_2` of a connected graph: how well it is connected.

It is the second least eigenvalue of the weighted Laplacian `L`. The least is zero, and belongs to
the constant vector. `fiedler_value_exceeds` proves a lower bound, and `fiedler_value` estimates.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.network import Graph, Index, Links
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.runtime.slices import finish
from rcd_ros.sparse.laplacian import factorise
from rcd_ros.sparse.pattern import Pattern, analyse

# LAPACK's threads wait for each other, which on a busy machine costs more than a small factor.
MOST_NODES_WITHOUT_LAPACK = 1500
# All eigenvalues of a dense matrix cost n^3, and Lanczos iteration has a fixed overhead.
MOST_NODES_WITHOUT_LANCZOS = 130

_EVERY_SECOND_BIT = np.uint64(0x5555555555555555)
_EVERY_SECOND_PAIR = np.uint64(0x3333333333333333)
_EVERY_SECOND_NIBBLE = np.uint64(0x0F0F0F0F0F0F0F0F)
_ONE_IN_EACH_BYTE = np.uint64(0x0101010101010101)


def fiedler_value_exceeds(graph: Graph, value: float) -> bool:
    """Whether `lambda_2` is proven to reach `value`. The caller allows for rounding."""
    return _proven_by_common_neighbours(graph, value) or _proven_by_cholesky(graph, value)


def _proven_by_common_neighbours(graph: Graph, value: float) -> bool:
    """A quick test: `lambda_2 >= least weight * fewest common neighbours of any two nodes`.

    To see it, subtract the rows of `L x = lambda_2 x` at the largest and the least entry of `x`.
    Each common neighbour adds at least the least weight times the difference of those entries.
    """
    neighbours = np.zeros((graph.nodes, (graph.nodes + 63) // 64), np.uint64)
    return _all_share_neighbours(graph.links, graph.edges, value / graph.weights.min(), neighbours)


def _proven_by_cholesky(graph: Graph, value: float) -> bool:
    """Whether `L - value I + (2 value / n) 1 1^T` is positive definite.

    The last term gives the constant vector the eigenvalue `value`, and changes no other.
    """
    nodes = graph.nodes
    upper = np.full((nodes, nodes), 2.0 * value / nodes)
    upper[np.diag_indices(nodes)] -= value
    _add_laplacian(graph.links, graph.edges, upper)
    if nodes <= MOST_NODES_WITHOUT_LAPACK:
        return _has_cholesky_factor(upper)

    from scipy.linalg.lapack import dpotrf

    _, failed_pivot = dpotrf(upper.T, lower=True, clean=False, overwrite_a=True)
    return bool(failed_pivot == 0)


def fiedler_value(graph: Graph) -> float:
    """An estimate of `lambda_2`, good to about three digits."""
    if graph.nodes <= MOST_NODES_WITHOUT_LANCZOS:
        upper = np.zeros((graph.nodes, graph.nodes))
        _add_laplacian(graph.links, graph.edges, upper)
        return float(np.linalg.eigvalsh(upper, "U")[1])
    pattern = finish(analyse(graph))
    start = np.random.default_rng(0).normal(size=graph.nodes)
    if pattern is None:  # Too much fill means a wide spectral gap, which plain Lanczos finds.
        return _by_lanczos(graph, start)
    return _by_inverse_lanczos(graph, pattern, start)


def _by_lanczos(graph: Graph, start: Array) -> float:
    """The least eigenvalue of `L`, once that of the constant vector is raised to `2 d_max`."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.linalg import LinearOperator, eigsh

    shape = graph.nodes, graph.nodes
    degrees = graph.node_sums(graph.weights)
    one_way = coo_matrix((graph.weights, tuple(graph.pairs.T)), shape).tocsr()

    def multiply(x: Array) -> Array:
        return degrees * x - one_way @ x - one_way.T @ x + 2.0 * degrees.max() * x.mean()

    operator = LinearOperator(shape, multiply, dtype=float)
    values, _ = eigsh(operator, 1, which="SA", v0=start, tol=1e-3)
    return float(values[0])


def _by_inverse_lanczos(graph: Graph, pattern: Pattern, start: Array) -> float:
    """One over the largest eigenvalue of the pseudoinverse of `L`."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    factor = finish(factorise(graph, pattern))

    def solve(x: Array) -> Array:
        three_axes = np.repeat(x - x.mean(), 3)  # The factor solves for three at a time.
        factor.solve(three_axes)
        return three_axes[::3] - three_axes[::3].mean()

    operator = LinearOperator((graph.nodes, graph.nodes), solve, dtype=float)
    values, _ = eigsh(operator, 1, v0=start, ncv=8, tol=1e-4)
    return 1.0 / float(values[0])


@kernel
def _add_laplacian(links: Links, edges: int, upper: Array) -> None:
    """Add `L` to the upper triangle of an (n, n) array: `L_ij -= w`, `L_ii += w`, `L_jj += w`."""
    ends, weights = links.ends, links.weights
    for edge in range(edges):
        i, j = ends[2 * edge], ends[2 * edge + 1]
        upper[min(i, j), max(i, j)] -= weights[edge]
        upper[i, i] += weights[edge]
        upper[j, j] += weights[edge]


@inlined
def _count_bits(x: np.uint64) -> np.uint64:
    """Sum the bits by pairs, nibbles and bytes. The compiler makes this idiom one instruction."""
    x -= (x >> np.uint64(1)) & _EVERY_SECOND_BIT
    x = (x & _EVERY_SECOND_PAIR) + ((x >> np.uint64(2)) & _EVERY_SECOND_PAIR)
    x = (x + (x >> np.uint64(4))) & _EVERY_SECOND_NIBBLE
    return (x * _ONE_IN_EACH_BYTE) >> np.uint64(56)


@kernel
def _all_share_neighbours(links: Links, edges: int, count: float, neighbours: Array) -> bool:
    """Whether every two nodes have `count` neighbours in common.

    `neighbours` is (n, n / 64) zeros, and becomes the adjacency matrix, at one bit an entry.
    """
    ends = links.ends
    for half in range(2 * edges):
        other = ends[half ^ 1]
        neighbours[ends[half], other >> 6] |= np.uint64(1) << np.uint64(other & 63)
    for i in range(len(neighbours)):
        for j in range(i):
            shared = np.uint64(0)
            for word in range(neighbours.shape[1]):
                shared += _count_bits(neighbours[i, word] & neighbours[j, word])
            if shared < count:
                return False
    return True


@kernel
def _has_cholesky_factor(upper: Array) -> bool:
    """Overwrite the upper triangle of an (n, n) `M` by `U`, with `M = U^T U`, if that exists.

    Row by row:  `U[k, k:] = (M[k, k:] - sum_{j < k} U[j, k] U[j, k:]) / U[k, k]`
    """
    size = len(upper)
    for k in range(size):
        row = upper[k, k:]
        for j in range(0, k - 3, 4):  # Four earlier rows at a time save memory traffic.
            a, b, c, d = upper[j, k:], upper[j + 1, k:], upper[j + 2, k:], upper[j + 3, k:]
            a0, b0, c0, d0 = a[0], b[0], c[0], d[0]
            for at in range(Index(size - k)):
                row[at] -= a0 * a[at] + b0 * b[at] + c0 * c[at] + d0 * d[at]
        for j in range(k - k % 4, k):
            for at in range(size - k):
                row[at] -= upper[j, k] * upper[j, k + at]
        if not row[0] > 0.0:  # NaN fails too.
            return False
        inverse_root = 1.0 / math.sqrt(row[0])
        for at in range(size - k):
            row[at] *= inverse_root
    return True
