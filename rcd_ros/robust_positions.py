"""Positions that false loop closures do not crumple.

A closure between two parallel streets is right in rotation, so `robust` keeps it. Its translation
gives it away: the loop that it closes stays open by a large share of its length.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.solver.positions import recover_positions
from rcd_ros.solver.quaternions import matrices

_LEAST_GATE = 0.1  # Share of a loop's length; with known rotations, odometry drifts far less.
_GATE_IN_QUARTILES = 8.0  # For noisy translations: times the lower quartile of all loops' shares.


def recover_robust_positions(
    pairs: np.ndarray,
    translations: np.ndarray,
    weights: np.ndarray,
    quaternions_xyzw: np.ndarray,
    given_positions: np.ndarray,
) -> np.ndarray:
    """As `recover_positions`, without the closures that leave their loop wide open."""

    def fitted(use: np.ndarray) -> np.ndarray:
        return recover_positions(
            pairs[use], translations[use], weights[use], quaternions_xyzw, given_positions
        )

    if not len(pairs):
        return given_positions.copy()
    offsets = np.einsum("eij,ej->ei", matrices(quaternions_xyzw[pairs[:, 0]]), translations)
    lengths = np.linalg.norm(translations, axis=1)
    in_tree, parents = _odometry_tree(pairs, len(given_positions))
    loops = lengths + _path_lengths(pairs, parents, in_tree, lengths)
    judged = ~in_tree & (loops > 0.0)

    def openings(positions: np.ndarray) -> np.ndarray:
        gaps = positions[pairs[:, 1]] - positions[pairs[:, 0]] - offsets
        return np.linalg.norm(gaps[judged], axis=1) / loops[judged]

    use = np.ones(len(pairs), dtype=bool)
    if not judged.any():
        return fitted(use)
    shares = openings(fitted(in_tree))
    gate = max(_LEAST_GATE, _GATE_IN_QUARTILES * float(np.percentile(shares, 25)))
    use[judged] = shares <= gate
    positions = fitted(use)
    redeemed = ~use[judged] & (openings(positions) <= gate)  # by the other closures
    use[judged] |= redeemed
    return fitted(use) if redeemed.any() else positions


def _odometry_tree(pairs: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The spanning forest that joins nodes nearest in age: a mask of edges, and each parent.

    One more node, the last, is its own parent and that of each component's first node.
    """
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    older, younger = np.sort(pairs, axis=1).T
    distinct = np.unique(older * nodes + younger, return_index=True)[1]
    ranked = distinct[np.argsort((younger - older)[distinct], kind="stable")]
    rows = np.append(older[ranked], np.arange(nodes))
    columns = np.append(younger[ranked], np.full(nodes, nodes))
    costs = np.arange(1.0, len(rows) + 1)  # An edge's cost also says which edge it is.
    tree = minimum_spanning_tree(coo_matrix((costs, (rows, columns)), (nodes + 1, nodes + 1)))
    in_tree = np.zeros(len(pairs), dtype=bool)
    in_tree[ranked[tree.data[tree.data <= len(ranked)].astype(int) - 1]] = True
    parents = breadth_first_order(tree, nodes, directed=False)[1]
    parents[nodes] = nodes
    return in_tree, parents


def _path_lengths(
    pairs: np.ndarray, parents: np.ndarray, in_tree: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Along the tree, between the ends of each edge. Ancestors are found by doubling."""
    root = len(parents) - 1
    sources, targets = pairs[in_tree].T
    depth = np.zeros(len(parents))
    depth[np.where(parents[sources] == targets, sources, targets)] = lengths[in_tree]
    hops, jumps = (np.arange(len(parents)) != root).astype(int), [parents]
    while (jump := jumps[-1]).min() < root:
        depth, hops = depth + depth[jump], hops + hops[jump]
        jumps.append(jump[jump])

    low, high = np.where(hops[pairs[:, 0]] >= hops[pairs[:, 1]], pairs.T, pairs.T[::-1])
    climb = hops[low] - hops[high]
    for power, jump in enumerate(jumps):
        low = np.where(climb >> power & 1, jump[low], low)
    for jump in reversed(jumps):
        low, high = np.where(jump[low] != jump[high], (jump[low], jump[high]), (low, high))
    meeting = np.where(low == high, low, parents[low])
    return depth[pairs].sum(axis=1) - 2.0 * depth[meeting]
