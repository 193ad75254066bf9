"""Moves a node that hangs by wrong edges to where most of its edges would have it.

Without odometry, a node that is placed by one false edge makes all its true edges look false, and
no adding or dropping of one run mends that.
"""

from __future__ import annotations

import math

from rcd_ros.geometry.quaternions import dot, load, renormalised, store
from rcd_ros.graph.network import Graph, Links, predicted_rotation
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import Sliced, spans

MOST_CANDIDATES = 24  # Rotations tried for a node. Each costs a pass over its edges.
EDGES_PER_SLICE = 5000


def relocate(
    graph: Graph, nodes: Array, angle: float, rotations: Array, kept: Array
) -> Sliced[None]:
    """Move each of `nodes` to where more edges agree within `angle`, and keep just those edges.

    It writes to `rotations` and `kept`.
    """
    nodes_per_slice = 1 + EDGES_PER_SLICE * graph.nodes // graph.edges
    for first, last in spans(len(nodes), nodes_per_slice):
        _relocate(graph.links, nodes[first:last], angle, rotations, kept)
        yield


@kernel
def _relocate(links: Links, nodes: Array, angle: float, rotations: Array, kept: Array) -> None:
    """A vote at each of `nodes` that keeps under half of its edges.

    The edge from i proposes `R_i R_ij` for node j, in the world frame. Two unit quaternions agree
    if `|p . q| > cos(angle / 2)`. The proposal that most edges agree with wins, if they are more
    than are kept and it disagrees with the node's rotation. `rotations` is (n, 4), `kept` (m,).
    """
    ends, measured, _, start, degree, halves = links
    cosine = math.cos(0.5 * angle)
    for node in nodes:
        own_halves = halves[start[node] : start[node] + degree[node]]
        most_votes = 0
        for half in own_halves:
            if kept[half >> 1]:
                most_votes += 1
        if 2 * most_votes >= len(own_halves):
            continue
        current = load(rotations, node)
        best = current
        for at in range(0, len(own_halves), 1 + len(own_halves) // MOST_CANDIDATES):
            candidate = predicted_rotation(ends, measured, rotations, own_halves[at])
            votes = 0
            for half in own_halves:
                if (
                    abs(dot(candidate, predicted_rotation(ends, measured, rotations, half)))
                    > cosine
                ):
                    votes += 1
            if votes > most_votes and abs(dot(candidate, current)) < cosine:
                best = candidate
                most_votes = votes
        if best != current:
            store(rotations, node, renormalised(best))
            for half in own_halves:
                proposal = predicted_rotation(ends, measured, rotations, half)
                kept[half >> 1] = abs(dot(best, proposal)) > cosine
