"""The second least eigenvalue of a connected graph's Laplacian: proven bounds, and an estimate."""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.network import Graph, Index, Links
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import finish
from rcd_ros.sparse.laplacian import factorise
from rcd_ros.sparse.pattern import analyse

# LAPACK's threads wait for each other, which on a busy machine costs more than a small factor.
MOST_NODES_WITHOUT_LAPACK = 1500
# Masks of every second bit, pair and nibble, and the lowest bit of each byte.
BITS, PAIRS, NIBBLES, BYTES = (np.uint64((2**64 - 1) // k) for k in (3, 5, 17, 255))


@kernel
def _add_laplacian(links: Links, edges: int, upper: Array) -> None:
    ends, _, weights, _, _, _ = links
    for edge in range(edges):
        i, j = ends[2 * edge], ends[2 * edge + 1]
        upper[min(i, j), max(i, j)] -= weights[edge]
        upper[i, i] += weights[edge]
        upper[j, j] += weights[edge]


@kernel
def _share_neighbours(links: Links, edges: int, count: float, bits: Array) -> bool:
    """Whether every two nodes have `count` neighbours in common. `bits` is (n, n / 64) zeros."""
    ends, one = links.ends, np.uint64(1)
    for half in range(2 * edges):
        other = ends[half ^ 1]
        bits[ends[half], other >> 6] |= one << np.uint64(other & 63)
    for i in range(len(bits)):
        for j in range(i):
            shared = np.uint64(0)
            for word in range(bits.shape[1]):
                x = bits[i, word] & bits[j, word]  # The compiler knows this for a bit count.
                x -= (x >> one) & BITS
                x = (x & PAIRS) + ((x >> np.uint64(2)) & PAIRS)
                x = (x + (x >> np.uint64(4))) & NIBBLES
                shared += (x * BYTES) >> np.uint64(56)
            if shared < count:
                return False
    return True


@kernel
def _has_cholesky_factor(upper: Array) -> bool:
    """Overwrites the `upper` triangle. Four rows at a time save memory traffic."""
    size = len(upper)
    for k in range(size):
        row = upper[k, k:]
        for first in range(0, k - 3, 4):
            a, b, c, d = (
                upper[first, k:],
                upper[first + 1, k:],
                upper[first + 2, k:],
                upper[first + 3, k:],
            )
            p, q, r, s = a[0], b[0], c[0], d[0]
            for at in range(Index(size - k)):
                row[at] -= p * a[at] + q * b[at] + r * c[at] + s * d[at]
        for last in range(k - k % 4, k):
            for at in range(size - k):
                row[at] -= upper[last, k] * upper[last, k + at]
        if not row[0] > 0.0:
            return False
        shrink = 1.0 / math.sqrt(row[0])
        for at in range(size - k):
            row[at] *= shrink
    return True


def fiedler_value_exceeds(graph: Graph, value: float) -> bool:
    # At the largest and the least entry of the Fiedler vector, each common neighbour pulls the
    # two together. So the value is at least the least weight times the fewest common neighbours.
    nodes = graph.nodes
    bits = np.zeros((nodes, (nodes + 63) // 64), np.uint64)
    if _share_neighbours(graph.links, graph.edges, value / graph.weights.min(), bits):
        return True

    # Lift the constant vector out of the way, and let a Cholesky factor prove the rest.
    shifted = np.full((nodes, nodes), 2.0 * value / nodes)
    shifted.reshape(-1)[:: nodes + 1] -= value
    _add_laplacian(graph.links, graph.edges, shifted)
    if nodes <= MOST_NODES_WITHOUT_LAPACK:
        return _has_cholesky_factor(shifted)

    from scipy.linalg.lapack import dpotrf

    return bool(dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)[1] == 0)


def fiedler_value(graph: Graph) -> float:
    nodes = graph.nodes
    if nodes <= 130:
        upper = np.zeros((nodes, nodes))
        _add_laplacian(graph.links, graph.edges, upper)
        return float(np.linalg.eigvalsh(upper, "U")[1])

    from scipy.sparse import coo_matrix
    from scipy.sparse.linalg import LinearOperator, eigsh

    pattern = finish(analyse(graph))
    start = np.random.default_rng(0).normal(size=nodes)
    if pattern is None:  # Fill means a wide spectral gap, which plain Lanczos finds.
        degrees = graph.node_sums(graph.weights)
        half = coo_matrix((graph.weights, tuple(graph.pairs.T)), (nodes, nodes)).tocsr()

        def lifted(x: Array) -> Array:
            return degrees * x - half @ x - half.T @ x + 2.0 * degrees.max() * x.mean()

        operator = LinearOperator((nodes, nodes), lifted, dtype=float)
        return float(eigsh(operator, 1, which="SA", v0=start, tol=1e-3)[0][0])
    factor = finish(factorise(graph, pattern))

    def inverted(x: Array) -> Array:
        vector = np.repeat(x - x.mean(), 3)
        factor.solve(vector)
        return vector[::3] - vector[::3].mean()

    operator = LinearOperator((nodes, nodes), inverted, dtype=float)
    return 1.0 / float(eigsh(operator, 1, v0=start, ncv=8, tol=1e-4)[0][0])
