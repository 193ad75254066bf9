"""Which rejected runs have a case against a verdict.

Within a trip, those that the odometry alone would be sure of. Between trips the odometry says
nothing. But if a part of the map is joined wrongly, its true closures all ask for the same rigid
motion of that part, while false ones ask for any. So those that ask alike challenge together.
Either kind needs about as many closures as hold its two ends together now.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.geometry.quaternions import angles, inverses, products, rotated
from rcd_ros.geometry.vectors import squares
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.poses.positions import world_offsets
from rcd_ros.solver.robust.model import CLOSURE_SPAN, SURE, extent_of
from rcd_ros.solver.robust.scaled_edges import NO_WEIGHT, ScaledEdges
from rcd_ros.solver.robust.verdict import RUN_SIZE_EXPONENT, Verdict

MOST_COMPARED = 64  # Runs between trips. Each is compared with each.
# The size of a motion is its angle and its shift in extents of the map, added in squares.
LEAST_MOTION = 0.1  # A run that asks for less has no other map to offer.
ALIKE = 0.1  # Two motions are alike if they differ by less than this share of their size.
LIKE_SUPPORT = 0.5  # Closures rival others from this share of their number.


def challengers(edges: ScaledEdges, verdict: Verdict, evidence_alone: Array) -> list[Array]:
    """Groups of runs, the strongest first. `evidence_alone`, (k,), is against the odometry."""
    runs = verdict.runs
    holding = _holding_edges(edges, verdict)
    rejected = ~verdict.kept_runs
    groups = groups_between_trips(edges, verdict)
    within = np.flatnonzero(rejected & ~runs.between_trips & (evidence_alone > SURE))
    merit = evidence_alone[within] + RUN_SIZE_EXPONENT * np.log(runs.sizes[within])
    groups += list(within[np.argsort(-merit, kind="stable"), None])
    return [
        group for group in groups if runs.sizes[group].sum() >= LIKE_SUPPORT * holding[group].min()
    ]


def groups_between_trips(edges: ScaledEdges, verdict: Verdict) -> list[Array]:
    """The rejected runs between trips, grouped by the motion that they ask for, largest first."""
    runs, loops = verdict.runs, verdict.loops
    extent = extent_of(verdict.positions) + CLOSURE_SPAN
    motion = np.hypot(loops.rotation_error, loops.translation_error / extent)
    between = np.flatnonzero(~verdict.kept_runs & runs.between_trips & (motion > LEAST_MOTION))
    holding = _holding_edges(edges, verdict)[between]
    between = between[np.lexsort((holding, -runs.sizes[between]))[:MOST_COMPARED]]
    differences = _differences(edges, verdict, runs.leaders()[between], extent)
    return _groups(between, differences < ALIKE * motion[between], runs.sizes)


def _holding_edges(edges: ScaledEdges, verdict: Verdict) -> Array:
    """For each rejected run, about how many edges side by side hold its two ends together.

    So many edges like its own would predict it as well as the kept ones do.
    """
    runs = verdict.runs
    edge_variance = runs.sizes / np.bincount(runs.run_of, edges.graph.weights[runs.closures])
    own_variance = edge_variance / np.sqrt(runs.sizes)  # As innovations.py has it.
    predicted = verdict.loops.total_rotation_variance - own_variance
    return edge_variance / np.maximum(predicted, NO_WEIGHT * edge_variance)


def _groups(runs: Array, alike: Array, sizes: Array) -> list[Array]:
    """Split the c `runs` by the (c, c) mask `alike`. The groups of the most closures come first."""
    groups = []
    ungrouped = np.ones(len(runs), bool)
    for centre in np.argsort(-(alike @ sizes[runs]), kind="stable"):
        if ungrouped[centre]:
            groups.append(runs[alike[centre] & ungrouped])
            ungrouped &= ~alike[centre]
    return groups


def _differences(edges: ScaledEdges, verdict: Verdict, closures: Array, extent: float) -> Array:
    """(c, c): the size of the difference between the motions that each two `closures` ask for.

    A closure asks to turn its target by its residual, and to move it from `start` to `end`. The
    part that is to move may hold the other closure's target or its source, so both are tried.
    """
    graph, count = edges.graph, len(closures)
    pairs = graph.pairs[closures]
    rotation = residuals(graph, verdict.rotations)[closures]
    start = verdict.positions[pairs[:, 1]]
    offsets = world_offsets(pairs, edges.translations[closures], verdict.rotations)
    end = verdict.positions[pairs[:, 0]] + offsets
    a, b = np.indices((count, count)).reshape(2, -1)

    def from_motion_a(rotation_b: Array, start_b: Array, end_b: Array) -> Array:
        end_by_a = end[a] + rotated(rotation[a], start_b - start[a])
        angle = angles(products(rotation[a], inverses(rotation_b)))
        return np.hypot(angle, np.sqrt(squares(end_by_a - end_b)) / extent)

    same_way = from_motion_a(rotation[b], start[b], end[b])
    other_way = from_motion_a(inverses(rotation[b]), end[b], start[b])
    return np.minimum(same_way, other_way).reshape(count, count)
