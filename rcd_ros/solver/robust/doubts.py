"""What a user should know about a verdict, since `certified` speaks of the kept edges alone."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rcd_ros.solver.robust.edges import ScaledEdges
from rcd_ros.solver.robust.model import ARBITRARY_ANGLE, ODOMETRY_TURN, SHIFTS, SURE, TURNS
from rcd_ros.solver.robust.odometry import join
from rcd_ros.solver.robust.search import Verdict

FAR_WORSE = 10.0  # Times the stated deviation.
BEND = math.radians(5.0)  # A doubt matters if it can move the map by this much.
UNCHECKED = 1e8  # The variance from which no other edge bears on a run.


def doubts(edges: ScaledEdges, verdict: Verdict) -> Iterator[str]:
    graph, runs, kept, loops = edges.graph, verdict.runs, verdict.kept, verdict.loops
    inside, variance = runs.any(kept), loops.angle_variance[:2].sum(axis=0)
    checked = variance < UNCHECKED
    if not kept.all() and kept.sum() == graph.nodes - graph.components:
        yield "no loop closure fits: all are false, or the odometry is far worse than it states"
        return
    turn, shift, _ = edges.units
    for name, unit, sources in (("rotations", turn, TURNS), ("translations", shift, SHIFTS)):
        excess = math.exp(verdict.model.scales[sources > 0].max()) / unit.deviation
        if excess > FAR_WORSE:
            yield f"the kept {name} are {excess:.0f} times as noisy as their weights state"

    opening = np.maximum(loops.angle, ARBITRARY_ANGLE * (loops.gap / loops.arbitrary_gap) ** 2)
    bend = opening * loops.angle_variance[ODOMETRY_TURN] / variance
    unsure = np.abs(verdict.log_odds) < SURE / 2
    unsure |= inside & (verdict.model.evidence(loops) < 0.0)
    undecided = unsure & checked & (bend > BEND)
    # A run that alone holds two parts together is a guess if a rejected one like it disagrees.
    bridges = inside & ~checked & runs.any(edges.has_rotation)
    part = join(graph.nodes, graph.pairs[kept & ~runs.members(bridges)])[0][graph.pairs]
    rivals = runs.any(~kept & (part[:, 0] != part[:, 1]))
    undecided |= rivals & (2 * runs.sizes >= runs.sizes[bridges].min(initial=graph.edges))
    if undecided.any():
        count = runs.sizes[undecided].sum()
        yield f"the data cannot decide on {count} of the loop closures, and the map depends on them"
