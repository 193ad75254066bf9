"""Moves a node that hangs by wrong edges to where most of its edges would have it."""

from __future__ import annotations

import math

from rcd_ros.geometry.quaternions import dot, load, store, trimmed
from rcd_ros.graph.network import Graph, Links, seen_across
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import Sliced, spans

MOST_CANDIDATES = 24
EDGES_PER_SLICE = 5000


def relocate(graph: Graph, free: Array, by: float, rotations: Array, kept: Array) -> Sliced[None]:
    """Move each `free` node where more edges agree `by` this angle, and keep just those edges."""
    for first, last in spans(len(free), 1 + EDGES_PER_SLICE * graph.nodes // graph.edges):
        _relocate(graph.links, free[first:last], by, rotations, kept)
        yield


@kernel
def _relocate(links: Links, nodes: Array, angle: float, rotations: Array, kept: Array) -> None:
    ends, measured, _, start, degree, halves = links
    cosine = math.cos(0.5 * angle)
    for node in nodes:
        own, most = halves[start[node] : start[node] + degree[node]], 0
        for half in own:
            most += kept[half >> 1]
        if 2 * most >= len(own):
            continue
        here = best = load(rotations, node)
        for at in range(0, len(own), 1 + len(own) // MOST_CANDIDATES):
            place, count = seen_across(ends, measured, rotations, own[at]), 0
            for half in own:
                count += abs(dot(place, seen_across(ends, measured, rotations, half))) > cosine
            if count > most and abs(dot(place, here)) < cosine:
                best, most = place, count
        if best != here:
            store(rotations, node, trimmed(best))
            for half in own:
                opinion = seen_across(ends, measured, rotations, half)
                kept[half >> 1] = abs(dot(best, opinion)) > cosine
