"""What a user should know about a verdict, since `certified` speaks of the kept edges alone."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rcd_ros.graph.forest import join
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.robust.model import (
    ARBITRARY_ANGLE,
    ODOMETRY_ROTATION,
    ROTATION_SCALES,
    SURE,
    TRANSLATION_SCALES,
)
from rcd_ros.solver.robust.scaled_edges import ScaledEdges
from rcd_ros.solver.robust.search import Verdict

# Lower values of these would warn of more spoilt maps, and of more good ones.
NOISE_EXCESS = 10.0  # Times the stated deviation.
DISTORTION = math.radians(5.0)  # A doubt matters if it can turn a part of the map by this much.
RIVAL_SIZE_RATIO = 0.5  # A rejected run rivals a kept one from this share of its size.

UNCHECKED_VARIANCE = 1e8  # From here on no other edge bears on a run: it is a bridge.


def doubts(edges: ScaledEdges, verdict: Verdict) -> Iterator[str]:
    """The text of each warning."""
    graph, kept = edges.graph, verdict.kept
    only_a_forest_is_left = kept.sum() == graph.nodes - graph.components
    if only_a_forest_is_left and not kept.all():
        yield "no loop closure fits: all are false, or the odometry is far worse than it states"
        return

    for name, stated, sources in (
        ("rotations", edges.units.rotation.deviation, ROTATION_SCALES),
        ("translations", edges.units.translation.deviation, TRANSLATION_SCALES),
    ):
        if stated is None:
            continue
        excess = max(map(verdict.model.scale, sources)) / stated
        if excess > NOISE_EXCESS:
            yield f"the kept {name} are {excess:.0f} times as noisy as their weights state"

    variance = verdict.loops.rotation_variance[ROTATION_SCALES].sum(axis=0)
    checked = variance < UNCHECKED_VARIANCE
    undecided = _unsure(verdict) & checked & (_distortion(verdict, variance) > DISTORTION)
    undecided |= _rivals_of_bridges(edges, verdict, checked)
    if undecided.any():
        count = verdict.runs.sizes[undecided].sum()
        yield f"the data cannot decide on {count} of the loop closures, and the map depends on them"


def _unsure(verdict: Verdict) -> Array:
    """The runs at about even odds, and those that are kept against their own evidence."""
    is_kept = verdict.runs.with_any(verdict.kept)
    against_evidence = is_kept & (verdict.model.evidence(verdict.loops) < 0.0)
    return (np.abs(verdict.log_odds) < SURE / 2) | against_evidence


def _distortion(verdict: Verdict, variance: Array) -> Array:
    """The angle by which keeping each run turns the odometry: its share of the loop's error.

    A translation error counts as an angle too, an arbitrary one as ARBITRARY_ANGLE.
    """
    loops = verdict.loops
    as_angle = ARBITRARY_ANGLE * (loops.translation_error / loops.arbitrary_distance) ** 2
    error = np.maximum(loops.rotation_error, as_angle)
    return error * loops.rotation_variance[ODOMETRY_ROTATION] / variance


def _rivals_of_bridges(edges: ScaledEdges, verdict: Verdict, checked: Array) -> Array:
    """A run that alone holds two parts together is a guess if a rejected one like it disagrees.

    Returns a mask of such rejected runs.
    """
    graph, runs, kept = edges.graph, verdict.runs, verdict.kept
    bridges = runs.with_any(kept) & ~checked & runs.with_any(edges.has_rotation)
    part, _ = join(graph.nodes, graph.pairs[kept & ~runs.members(bridges)])
    sources, targets = graph.pairs.T
    rejected_between_parts = runs.with_any(~kept & (part[sources] != part[targets]))
    smallest_bridge = runs.sizes[bridges].min(initial=graph.edges)
    return rejected_between_parts & (runs.sizes >= RIVAL_SIZE_RATIO * smallest_bridge)
