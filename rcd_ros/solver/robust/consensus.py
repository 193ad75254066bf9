"""Moves a node that hangs by wrong edges to where most of its edges would have it."""

from __future__ import annotations

import math

from rcd_ros.graph.arrays import Links, seen_across
from rcd_ros.jit import Array, kernel
from rcd_ros.quaternions import dot, load, store, trimmed

MOST_CANDIDATES = 24


@kernel
def relocate(links: Links, nodes: Array, angle: float, rotations: Array, kept: Array) -> int:
    """Move each of `nodes` where more edges agree within `angle`, and keep just those edges.

    Returns how many moved.
    """
    ends, measured, _, start, degree, halves = links
    cosine, moved = math.cos(0.5 * angle), 0
    for node in nodes:
        first, last = start[node], start[node] + degree[node]
        here = best = load(rotations, node)
        most = 0
        for at in range(first, last):
            most += kept[halves[at] >> 1]
        if 2 * most >= degree[node]:
            continue
        for at in range(first, last, 1 + degree[node] // MOST_CANDIDATES):
            place, count = seen_across(ends, measured, rotations, halves[at]), 0
            if abs(dot(place, here)) < cosine:
                for other in range(first, last):
                    opinion = seen_across(ends, measured, rotations, halves[other])
                    count += abs(dot(place, opinion)) > cosine
            if count > most:
                best, most = place, count
        if best != here:
            moved += 1
            store(rotations, node, trimmed(best))
            for at in range(first, last):
                opinion = seen_across(ends, measured, rotations, halves[at])
                kept[halves[at] >> 1] = abs(dot(best, opinion)) > cosine
    return moved
