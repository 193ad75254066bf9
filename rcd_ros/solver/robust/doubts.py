"""What a user should know about a verdict, since `certified` speaks of the kept edges alone.

Each warning names the edges that it is about, and says what to try.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rcd_ros.geometry.quaternions import angles, inverses, products, rotated
from rcd_ros.geometry.vectors import squares
from rcd_ros.graph.forest import join
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.positions import world_offsets
from rcd_ros.solver.robust.challengers import LIKE_SUPPORT
from rcd_ros.solver.robust.model import (
    ARBITRARY_ANGLE,
    CHANCE_LOOPS,
    CLOSURE_SPAN,
    ODOMETRY_ROTATION,
    ROTATION_SCALES,
    SURE,
    TRANSLATION_SCALES,
    extent_of,
)
from rcd_ros.solver.robust.scaled_edges import ScaledEdges
from rcd_ros.solver.robust.search import Finding
from rcd_ros.solver.robust.verdict import Verdict, residual_angles

# Lower values of these would warn of more spoilt maps, and of more good ones.
NOISE_EXCESS = 10.0  # Times the stated deviation.
LOOSE_ANGLE = math.radians(20.0)  # Of the kept edges' residuals, as a root mean square,
LOOSE_SHARE = 0.15  # or of their translations', as a share of the map's extent.
DISTORTION = math.radians(5.0)  # A doubt matters if it can turn a part of the map by this much,
FAR_DISTORTION = math.radians(15.0)  # and this much matters even if the model is sure.
LONG_STRETCH = 0.1  # Of all nodes.
OTHER_MAP_ANGLE = math.radians(2.0)  # Two maps differ from this mean angle,
OTHER_MAP_SHARE = 0.05  # or from this mean distance, as a share of their extent.

MOST_NAMED = 3  # Edges in one list.


def doubts(edges: ScaledEdges, finding: Finding, ids: Sequence[NodeId]) -> Iterator[str]:
    """The text of each warning."""
    graph, verdict = edges.graph, finding.verdict
    names = _Names(edges, verdict, ids)
    holding = np.count_nonzero(verdict.kept & edges.can_be_judged)
    only_a_forest_is_left = holding <= graph.nodes - graph.components
    if only_a_forest_is_left and not verdict.kept.all():
        yield (
            "no loop closure fits: all are false, or the odometry is far worse than it states. "
            f"The likeliest are {names.of_runs(~verdict.kept_runs, verdict.log_odds)}. "
            "If they are true, state the odometry's real noise, or set inlier_scale"
        )
        return
    yield from _about_noise(edges, verdict, names)
    yield from _about_rivals(finding, names)
    yield from _about_runs(edges, verdict, names)


class _Names:
    """Lists the foremost of some edges by the ids of their ends, and counts the rest."""

    def __init__(self, edges: ScaledEdges, verdict: Verdict, ids: Sequence[NodeId]) -> None:
        self._pairs = edges.graph.pairs
        self._runs = verdict.runs
        self._ids = ids

    def worst_edges(self, errors: Array) -> str:
        """Those of the largest (m,) `errors`."""
        return self._listed(np.argsort(-errors, kind="stable")[:MOST_NAMED])

    def of_runs(self, runs: Array, rank: Array) -> str:
        """The mask `runs`, each by its first closure, from the highest (k,) `rank` down."""
        foremost = np.flatnonzero(runs)[np.argsort(-rank[runs], kind="stable")[:MOST_NAMED]]
        listed = self._listed(self._runs.leaders()[foremost])
        others = self._runs.sizes[runs].sum() - len(foremost)
        return f"{listed} and {others} more" if others else listed

    def _listed(self, edges: Array) -> str:
        ends = self._pairs[edges].tolist()
        return ", ".join(f"{shown(self._ids[i])} -> {shown(self._ids[j])}" for i, j in ends)


def _about_noise(edges: ScaledEdges, verdict: Verdict, names: _Names) -> Iterator[str]:
    """The kept edges are noisier than they state, or than any map allows."""
    rotation_errors = np.where(verdict.kept, residual_angles(edges, verdict.rotations), 0.0)
    offsets = world_offsets(edges.graph.pairs, edges.translations, verdict.rotations)
    distances = np.sqrt(squares(offsets - edges.graph.differences(verdict.positions)))
    translation_errors = np.where(verdict.kept & edges.has_translation, distances, 0.0)

    for name, stated, sources, errors in (
        ("rotations", edges.units.rotation.deviation, ROTATION_SCALES, rotation_errors),
        ("translations", edges.units.translation.deviation, TRANSLATION_SCALES, translation_errors),
    ):
        if stated is None:
            continue
        excess = max(map(verdict.model.scale, sources)) / stated
        if excess > NOISE_EXCESS:
            yield (
                f"the kept {name} are {excess:.0f} times as noisy as their weights state, "
                f"the worst being {names.worst_edges(errors)}. "
                "Check those edges, and the covariances and their units"
            )

    angle = _looseness(verdict, rotation_errors, edges.has_rotation)
    distance = _looseness(verdict, translation_errors, edges.has_rotation & edges.has_translation)
    share = distance / (extent_of(verdict.positions) + CLOSURE_SPAN)
    if angle > LOOSE_ANGLE:
        by, errors = f"{math.degrees(angle):.0f} degrees", rotation_errors
    elif share > LOOSE_SHARE:
        by, errors = f"{share:.0%} of its size", translation_errors
    else:
        return
    yield (
        f"the kept edges fit too loosely to be a map: they are off by {by}, "
        f"the worst being {names.worst_edges(errors)}. False closures may have passed for noise. "
        "Set inlier_scale to the noise of a true edge, or mark the odometry"
    )


def _looseness(verdict: Verdict, errors: Array, measured: Array) -> float:
    """The root mean square of the (m,) `errors` over the kept closures, or the odometry if more."""
    counted = verdict.kept & measured
    kinds = (counted & verdict.runs.trusted, counted & ~verdict.runs.trusted)
    return max((math.sqrt(np.mean(errors[kind] ** 2)) for kind in kinds if kind.any()), default=0.0)


def _about_runs(edges: ScaledEdges, verdict: Verdict, names: _Names) -> Iterator[str]:
    """The map depends on runs that are undecided, or that nothing confirms."""
    distortion = np.where(verdict.is_checked, _distortion(verdict), 0.0)
    bridges = verdict.bridges(edges)

    undecided = _unsure(verdict) & (distortion > DISTORTION)
    undecided |= _rivals_of_bridges(edges, verdict, bridges)
    if undecided.any():
        count = verdict.runs.sizes[undecided].sum()
        yield (
            f"the data cannot decide on {count} of the loop closures, "
            f"and the map depends on them: {names.of_runs(undecided, distortion)}. "
            "Check them, and remove the false ones or mark the true ones as odometry"
        )

    # A run's distortion is against all other kept edges, so one that they confirm has little.
    unconfirmed = verdict.kept_runs & (distortion > FAR_DISTORTION)
    has_false_runs = (verdict.log_odds < -SURE).any()
    if (
        has_false_runs
        and _hanging_nodes(edges, verdict, bridges) > LONG_STRETCH * edges.graph.nodes
    ):
        unconfirmed |= bridges
    has_clean_record = not has_false_runs and verdict.kept_runs.sum() >= CHANCE_LOOPS
    if unconfirmed.any() and not has_clean_record and not undecided.any():
        yield (
            "a long stretch of the map hangs on closures that nothing confirms, and that move it "
            f"far: {names.of_runs(unconfirmed, distortion)}. "
            "Check them, or close another loop over that stretch"
        )


def _unsure(verdict: Verdict) -> Array:
    """The runs at about even odds, and those that are kept or rejected against the model."""
    is_kept, log_odds = verdict.kept_runs, verdict.log_odds
    against_evidence = is_kept & (verdict.model.evidence(verdict.loops) < 0.0)
    against_odds = is_kept != (log_odds > 0.0)
    return (np.abs(log_odds) < SURE / 2) | against_evidence | against_odds


def _distortion(verdict: Verdict) -> Array:
    """The angle by which keeping each run turns the odometry: its share of the loop's error.

    A translation error counts as an angle too, an arbitrary one as ARBITRARY_ANGLE.
    """
    loops = verdict.loops
    as_angle = ARBITRARY_ANGLE * (loops.translation_error / loops.arbitrary_distance) ** 2
    error = np.maximum(loops.rotation_error, as_angle)
    return error * loops.rotation_variance[ODOMETRY_ROTATION] / loops.total_rotation_variance


def _parts_without(edges: ScaledEdges, verdict: Verdict, runs: Array) -> Array:
    """For each node, the lowest that the kept edges link it to without the mask `runs`."""
    graph = edges.graph
    return join(graph.nodes, graph.pairs[verdict.kept & ~verdict.runs.members(runs)])[0]


def _rivals_of_bridges(edges: ScaledEdges, verdict: Verdict, bridges: Array) -> Array:
    """A run that alone holds two parts together is a guess if a rejected one like it disagrees.

    Returns a mask of such rejected runs.
    """
    graph, runs = edges.graph, verdict.runs
    source_part, target_part = _parts_without(edges, verdict, bridges)[graph.pairs].T
    rejected_between_parts = runs.with_any(~verdict.kept & (source_part != target_part))
    smallest_bridge = runs.sizes[bridges].min(initial=graph.edges)
    return rejected_between_parts & (runs.sizes >= LIKE_SUPPORT * smallest_bridge)


def _hanging_nodes(edges: ScaledEdges, verdict: Verdict, bridges: Array) -> int:
    """How many nodes only the `bridges` link to the largest part of their component."""
    graph = edges.graph
    part = _parts_without(edges, verdict, bridges)
    largest_of_component = np.zeros(graph.nodes, int)
    np.maximum.at(largest_of_component, graph.anchor, np.bincount(part)[part])
    return graph.nodes - int(largest_of_component.sum())


def _about_rivals(finding: Finding, names: _Names) -> Iterator[str]:
    """The search has met another map that scores nearly as high, or has like support.

    False closures between trips come in groups that agree, so there a higher score is not enough.
    """
    verdict, runs = finding.verdict, finding.verdict.runs
    for rival, score_deficit in sorted(finding.rivals, key=lambda rival: rival[1]):
        ours = verdict.kept_runs & ~rival.kept_runs & (rival.log_odds < 0.0)
        theirs = rival.kept_runs & ~verdict.kept_runs & (verdict.log_odds < 0.0)
        our_support = runs.sizes[ours & runs.between_trips].sum()
        their_support = runs.sizes[theirs & runs.between_trips].sum()
        is_close = score_deficit < SURE or their_support >= LIKE_SUPPORT * our_support > 0
        if is_close and ours.any() and theirs.any() and _maps_differ(verdict, rival):
            yield (
                "another map has about as much support: it keeps "
                f"{names.of_runs(theirs, runs.sizes)} "
                f"in place of {names.of_runs(ours, runs.sizes)}. "
                "Check both, and remove the false ones or mark the true ones as odometry"
            )
            return


def _maps_differ(first: Verdict, second: Verdict) -> bool:
    """After the turn and shift that bring the second closest to the first."""
    turns = products(first.rotations, inverses(second.rotations))
    mean_turn = np.linalg.eigh(turns.T @ turns)[1][:, -1]  # The chordal mean.
    mean_turns = np.tile(mean_turn, (len(turns), 1))
    shifts = first.positions - rotated(mean_turns, second.positions)
    angle = angles(products(turns, inverses(mean_turns))).mean()
    distance = np.sqrt(squares(shifts - shifts.mean(axis=0))).mean()
    return bool(angle > OTHER_MAP_ANGLE or distance > OTHER_MAP_SHARE * extent_of(first.positions))
