"""Finds false loop closures that are right in rotation, as between two parallel streets.

Their translation gives them away: once rotations are known, the loop that such a closure claims
stays open by a large share of its size.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.arrays import Graph
from rcd_ros.jit import Array
from rcd_ros.slices import Sliced
from rcd_ros.solver.positions import fit_positions, world_offsets

LEAST_GATE = 0.1  # Share of a loop's size. With known rotations, odometry drifts far less.
GATE_IN_QUARTILES = 8.0  # For noisy translations: times the lower quartile of the loops' shares.
PADDING = 10.0  # Mean steps added to each size, as a closure's own noise dominates a tiny loop.


def wide_open(
    graph: Graph, translations: Array, rotations: Array, tree: Array, kept: Array, gate: float = 0.0
) -> Sliced[Array]:
    """A mask of the edges that close a loop of the forest `tree`, and leave it wide open.

    The `kept` edges, which include the tree, show what is usual. `gate` can only widen the test.
    """
    found = np.zeros(graph.edges, bool)
    if not translations[tree].any():
        return found
    forest = graph.with_edges(tree)
    judged = ~tree & (forest.anchor[graph.pairs[:, 0]] == forest.anchor[graph.pairs[:, 1]])
    if not (judged & kept).any():
        return found
    yield
    scaled = translations / np.abs(translations).max()  # So that nothing overflows.
    offsets = world_offsets(graph.pairs, scaled, rotations)
    lengths, ends = np.linalg.norm(offsets, axis=1), graph.pairs[judged]
    yield
    positions, paths = yield from _along_tree(forest, offsets[tree], ends)
    # A rotation's error opens a loop by its angle times a distance, which the map's extent bounds.
    sizes = np.minimum(paths + lengths[judged], np.linalg.norm(np.ptp(positions, axis=0)))
    sizes += max(PADDING * lengths[tree].mean(), 1e-100)

    def shares(positions: Array) -> Array:
        gaps = positions[ends[:, 1]] - positions[ends[:, 0]] - offsets[judged]
        return np.linalg.norm(gaps, axis=1) / sizes

    reckoned = shares(positions)
    usual = float(np.percentile(reckoned[kept[judged]], 25))
    gate = max(gate, LEAST_GATE, GATE_IN_QUARTILES * usual)
    found[judged] = reckoned > gate
    if (found & kept).any():  # The other closures may take out enough drift to close these too.
        yield
        others = kept & ~found
        alike = Graph(graph.nodes, graph.pairs[others], np.empty((0, 4)), np.ones(others.sum()))
        found[judged] &= shares((yield from fit_positions(alike, offsets[others]))) > gate
    return found


def _along_tree(forest: Graph, offsets: Array, ends: Array) -> Sliced[tuple[Array, Array]]:
    """Each node's position by dead reckoning, and the length of the path between each two `ends`.

    One more node is the parent of each tree's first. Ancestors are found by doubling.
    """
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import breadth_first_order

    root, firsts = forest.nodes, np.flatnonzero(forest.anchor == np.arange(forest.nodes))
    links = np.vstack([forest.pairs, np.column_stack([firsts, np.full(len(firsts), root)])])
    matrix = coo_matrix((np.ones(len(links)), tuple(links.T)), (root + 1, root + 1))
    parents = breadth_first_order(matrix, root, directed=False)[1]
    parents[root] = root
    yield
    sources, targets = forest.pairs.T
    backwards = parents[sources] == targets
    sums = np.zeros((root + 1, 4))  # From the root: x, y, z, and the length travelled.
    sums[np.where(backwards, sources, targets)] = np.column_stack(
        [np.where(backwards[:, None], -offsets, offsets), np.linalg.norm(offsets, axis=1)]
    )
    hops, jumps = (np.arange(root + 1) != root).astype(int), [parents]
    while (jump := jumps[-1]).min() < root:
        yield
        sums, hops = sums + sums.take(jump, axis=0), hops + hops[jump]
        jumps.append(jump[jump])

    low, high = np.where(hops[ends[:, 0]] >= hops[ends[:, 1]], ends.T, ends.T[::-1])
    climb = hops[low] - hops[high]
    for power, jump in enumerate(jumps):
        low = np.where(climb >> power & 1, jump[low], low)
    for jump in reversed(jumps):
        yield
        low, high = np.where(jump[low] != jump[high], (jump[low], jump[high]), (low, high))
    meeting = np.where(low == high, low, parents[low])
    return sums[:root, :3], sums[ends, 3].sum(axis=1) - 2.0 * sums[meeting, 3]
