"""Dead reckoning: poses from chaining edges, without closing any loop.

An edge from i to j measures `(t_ij, R_ij)` in the frame of i, so that

    R_j = R_i R_ij,    p_j = p_i + R_i t_ij

`chain_poses` does this along a forest, and `dead_reckoning` chooses that forest for a whole graph.
The online engine has its rotations already, and takes only the step `place_across`.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.geometry.poses import Pose
from rcd_ros.geometry.quaternions import Quaternion, load, renormalised, rotate, store
from rcd_ros.graph.copying import snapshot_with_noise
from rcd_ros.graph.forest import join
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Graph, Links, predicted_rotation
from rcd_ros.graph.noise import LEAST_PLACEHOLDER
from rcd_ros.graph.odometry import find_odometry
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import ODOMETRY, Poses
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.graph.weights import PLACEHOLDER_RATIO
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.runtime.slices import finish


def starting_poses(graph: PoseGraph | Snapshot) -> Poses:
    """The input's poses, in order of age. A node that has none is chained from one that has."""
    snapshot = snapshot_with_noise(graph)
    if snapshot.posed.all():
        return Poses(snapshot.ids, np.hstack([snapshot.given_positions, snapshot.given]))
    return Poses(snapshot.ids, _reckoned_rows(snapshot, roots=snapshot.posed))


def dead_reckoning(graph: PoseGraph | Snapshot) -> dict[NodeId, Pose]:
    """Poses from chaining edges, without closing any loop, in order of age.

    The chain prefers odometry, then edges between nodes that are close in age. Each component
    starts from its first node's given pose.
    """
    snapshot = snapshot_with_noise(graph)
    no_roots = np.zeros(len(snapshot.ids), bool)
    return dict(Poses(snapshot.ids, _reckoned_rows(snapshot, no_roots)))


def _reckoned_rows(snapshot: Snapshot, roots: Array) -> Array:
    """The (n, 7) poses. The nodes of the mask `roots` stay at their given ones."""
    # A tree is chained from its first node, so number the roots first.
    order = np.argsort(~roots, kind="stable")
    rank = np.argsort(order)
    preferred = _edges_by_preference(snapshot, roots)
    pairs = rank[snapshot.pairs[preferred]]
    # With all roots taken for one node, no tree of the forest has two.
    _, joins = join(len(order), np.where(pairs < roots.sum(), 0, pairs))
    chosen = preferred[joins]
    forest = Graph(
        len(order),
        pairs[joins],
        snapshot.measured[chosen],
        snapshot.weights[chosen],
        snapshot.given[order],
    )
    poses = chain_poses(forest, snapshot.translations[chosen], snapshot.given_positions[order])
    return np.hstack(poses)[rank]


def _edges_by_preference(snapshot: Snapshot, roots: Array) -> Array:
    """All edges, with those last that are rejected, or that do not measure a whole pose."""
    graph = snapshot.graph
    odometry = finish(find_odometry(snapshot.ids, graph, snapshot.marks)).mask
    sources, targets = graph.pairs.astype(np.int64).T
    translation_weights = np.nan_to_num(snapshot.translation_weights)
    keys = (  # The last counts most.
        snapshot.arrivals,
        np.abs(targets - sources),
        ~roots[targets],
        ~roots[sources],
        snapshot.marks != ODOMETRY,
        ~odometry,
        _measure_nothing(translation_weights),
        _measure_nothing(snapshot.weights),
        ~snapshot.kept,
    )
    return np.lexsort(keys)


def _measure_nothing(weights: Array) -> Array:
    """Whether each weight is that of a placeholder, among others that are far better."""
    return weights < min(1.0 / LEAST_PLACEHOLDER, weights.max(initial=0.0) / PLACEHOLDER_RATIO)


def chain_poses(
    forest: Graph, translations: Array, given_positions: Array | None = None
) -> tuple[Array, Array]:
    """The (n, 3) positions and (n, 4) rotations that meet every edge of `forest` exactly.

    `translations` is (m, 3). The first node of each tree stays at its rotation in `forest.given`,
    and at its row of `given_positions`, or at the origin.
    """
    positions = np.zeros((forest.nodes, 3))
    if given_positions is not None:
        positions[:] = given_positions
    rotations = np.array(forest.given, float, order="C")
    translations = np.array(translations, float, order="C")
    placed = np.zeros(forest.nodes, bool)
    stack = np.empty(forest.nodes, np.int64)
    _chain(forest.links, translations, positions, rotations, placed, stack)
    return positions, rotations


@inlined
def place_across(
    ends: Array, half: int, source_rotation: Quaternion, translation: Array, positions: Array
) -> None:
    """Set the position of the node at `half` from that of the node at the edge's other end.

    `p_j = p_i + R_i t_ij` is solved for either end. `positions`, (n, 3), are in the world frame.
    """
    offset = rotate(source_rotation, (translation[0], translation[1], translation[2]))
    sign = 1.0 if half & 1 else -1.0  # The odd half-edge is at the target.
    for axis in range(3):
        positions[ends[half], axis] = positions[ends[half ^ 1], axis] + sign * offset[axis]


@kernel
def _chain(
    links: Links, translations: Array, positions: Array, rotations: Array,
    placed: Array, stack: Array,
) -> None:  # fmt: skip
    """Walk each tree from its first node, and set `R_j = R_i R_ij` and `p_j = p_i + R_i t_ij`.

    `positions`, (n, 3), and `rotations`, (n, 4), are in the world frame. `translations`, (m, 3),
    are in their sources' frames. `placed`, all False, and `stack` are (n,) work space.
    """
    ends, measured, _, start, degree, halves = links
    for root in range(len(placed)):
        if placed[root]:
            continue
        placed[root] = True
        stack[0] = root
        size = 1
        while size:
            size -= 1
            node = stack[size]
            for near_half in halves[start[node] : start[node] + degree[node]]:
                half = near_half ^ 1
                other = ends[half]
                if placed[other]:
                    continue
                edge = half >> 1
                store(
                    rotations,
                    other,
                    renormalised(predicted_rotation(ends, measured, rotations, half)),
                )
                source_rotation = load(rotations, ends[2 * edge])
                place_across(ends, half, source_rotation, translations[edge], positions)
                placed[other] = True
                stack[size] = other
                size += 1
