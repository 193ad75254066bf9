"""What a user should know about a verdict, since `certified` speaks of the kept edges alone.

Each warning names the edges that it is about, and says what to try.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import angles, inverses, products, rotated
from rcd_ros.geometry.vectors import squares
from rcd_ros.graph.forest import join
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.positions import world_offsets
from rcd_ros.solver.robust.challengers import LIKE_SUPPORT, groups_between_trips
from rcd_ros.solver.robust.model import (
    ARBITRARY_ANGLE,
    CHANCE_LOOPS,
    CLOSURE_SPAN,
    ODOMETRY_ROTATION,
    ODOMETRY_TRANSLATION,
    ROTATION_SCALES,
    SURE,
    TRANSLATION_SCALES,
    extent_of,
)
from rcd_ros.solver.robust.runs import Runs
from rcd_ros.solver.robust.scaled_edges import ScaledEdges
from rcd_ros.solver.robust.search import Finding
from rcd_ros.solver.robust.verdict import Verdict, residual_angles

# Lower values of these would warn of more spoilt maps, and of more good ones.
NOISE_EXCESS = 10.0  # Times the stated deviation.
LOOSE_ANGLE = math.radians(20.0)  # The root mean square of the kept edges' rotation errors,
LOOSE_SHARE = 0.15  # or of their translation errors, as a share of the map's extent.
DISTORTION = math.radians(5.0)  # A doubt matters if it can turn a part of the map by this much,
FAR_DISTORTION = math.radians(20.0)  # and this much matters even if the model is sure.
OPEN_DEVIATIONS = 3.0  # Of a loop's translation error. One true loop in 64 has more.
LONG_LOOP = 0.1  # Of all nodes. A shorter loop may stay that open without a warning.
# The share of all nodes that is a long stretch. So many at arbitrary angles distort the mean.
LONG_STRETCH = DISTORTION / ARBITRARY_ANGLE
OTHER_MAP_ANGLE = math.radians(2.0)  # Two maps differ from this mean angle,
OTHER_MAP_SHARE = 0.05  # or from this mean distance, as a share of their extent.

MOST_RIVALS = 3  # Groups between trips that are counted against the kept runs, the largest first.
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
    yield from _about_rivals(edges, finding, names)
    yield from _about_runs(edges, finding, names)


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

    angle = max(_looseness(verdict, rotation_errors, edges.has_rotation), _open_angle(verdict))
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


def _open_angle(verdict: Verdict) -> float:
    """The root mean square angle of the kept runs' loops, or zero if most are sure of themselves.

    A folded chain has small residuals, as it spreads them over many edges. Its loops show the fold:
    they are wide open, and close little better than arbitrary ones would.
    """
    counted = verdict.kept_runs & verdict.is_checked
    if not counted.any() or np.median(verdict.model.evidence(verdict.loops)[counted]) > SURE:
        return 0.0
    return math.sqrt(np.mean(verdict.loops.rotation_error[counted] ** 2))


def _about_runs(edges: ScaledEdges, finding: Finding, names: _Names) -> Iterator[str]:
    """The map depends on runs that are undecided, or else on some that nothing confirms."""
    verdict = finding.verdict
    distortion = np.where(verdict.is_checked, _distortion(verdict), 0.0)
    weak_links = _weak_links(edges, verdict)

    undecided = _undecided(edges, finding, distortion, weak_links)
    if undecided.any():
        count = verdict.runs.sizes[undecided].sum()
        yield (
            f"the data cannot decide on {count} of the loop closures, "
            f"and the map depends on them: {names.of_runs(undecided, distortion)}. "
            "Check them, and remove the false ones or mark the true ones as odometry"
        )
        return
    unconfirmed = _unconfirmed(edges, verdict, distortion, weak_links)
    if unconfirmed.any():
        yield (
            "a long stretch of the map hangs on closures that nothing confirms, and that move it "
            f"far: {names.of_runs(unconfirmed, distortion)}. "
            "Check them, or close another loop over that stretch"
        )


def _undecided(edges: ScaledEdges, finding: Finding, distortion: Array, weak_links: Array) -> Array:
    """The runs that the model is unsure of, and that change the map: each alone, or together."""
    verdict, cautious = finding.verdict, finding.cautious
    undecided = _unsure(verdict) & (distortion > DISTORTION)
    undecided |= _rivals_of_weak_links(edges, verdict, weak_links)
    if cautious is not verdict and _maps_differ(verdict, cautious):
        undecided |= verdict.kept_runs & ~cautious.kept_runs
    return undecided


def _unconfirmed(
    edges: ScaledEdges, verdict: Verdict, distortion: Array, weak_links: Array
) -> Array:
    """The kept runs that move a long stretch far, or that alone hold it.

    A run's distortion is against all other kept edges, so a run that they confirm has little.
    A loop detector with many closures and no false one is taken at its word.
    """
    has_false_runs = (verdict.log_odds < -SURE).any()
    moves_far = (distortion > FAR_DISTORTION) | _long_and_open(edges, verdict)
    unconfirmed = verdict.kept_runs & verdict.is_checked & moves_far
    if not has_false_runs:
        has_clean_record = verdict.kept_runs.sum() >= CHANCE_LOOPS
        return np.zeros_like(unconfirmed) if has_clean_record else unconfirmed

    if _hanging_nodes(edges, verdict, weak_links) > LONG_STRETCH * edges.graph.nodes:
        return unconfirmed | weak_links
    # A stretch of any length counts if most closures like the one that holds it are false.
    likely_false = weak_links & (verdict.log_odds < -SURE)
    if likely_false.any() and _hanging_nodes(edges, verdict, likely_false) > 0:
        return unconfirmed | likely_false
    return unconfirmed


def _long_and_open(edges: ScaledEdges, verdict: Verdict) -> Array:
    """The runs whose loop has much odometry and little else, and stays open by more than noise.

    That is how a place looks that was recognised some metres early: it is near enough to pass for
    drift, but the turn that it asks for does not account for its translation. Only loops within a
    trip count, as the odometry's noise is fitted to those.
    """
    steps = verdict.loops.translation_variance[ODOMETRY_TRANSLATION]  # A median edge adds 1.
    is_open = verdict.model.translation_deviations(verdict.loops) > OPEN_DEVIATIONS
    return is_open & (steps > LONG_LOOP * edges.graph.nodes) & ~verdict.runs.between_trips


def _unsure(verdict: Verdict) -> Array:
    """The runs at about even odds, and those that are kept or rejected against the model."""
    is_kept, log_odds = verdict.kept_runs, verdict.log_odds
    against_evidence = is_kept & (verdict.model.evidence(verdict.loops) < 0.0)
    against_odds = is_kept != (log_odds > 0.0)
    return (np.abs(log_odds) < SURE / 2) | against_evidence | against_odds


def _distortion(verdict: Verdict) -> Array:
    """The angle by which keeping each run turns the odometry: its share of the loop's error.

    A translation error counts as an angle too, an arbitrary one as ARBITRARY_ANGLE. It is squared,
    so that the small errors of true loops count for next to nothing. Without odometry the result
    is zero, and the warnings rest on weak links and rival maps.
    """
    loops = verdict.loops
    as_angle = ARBITRARY_ANGLE * (loops.translation_error / loops.arbitrary_distance) ** 2
    error = np.maximum(loops.rotation_error, as_angle)
    return error * loops.rotation_variance[ODOMETRY_ROTATION] / loops.total_rotation_variance


def _parts_without(edges: ScaledEdges, verdict: Verdict, runs: Array) -> Array:
    """For each node, the lowest that the kept edges link it to without the mask `runs`."""
    graph = edges.graph
    return join(graph.nodes, graph.pairs[verdict.kept & ~verdict.runs.members(runs)])[0]


def _weak_links(edges: ScaledEdges, verdict: Verdict) -> Array:
    """The kept runs between parts that only bridges, or runs that are not clearly true, hold.

    Nothing predicts a bridge, so its log odds are about those of any run of its size.
    """
    weak = verdict.bridges(edges) | (verdict.kept_runs & (verdict.log_odds < SURE / 2))
    source_part, target_part = _parts_without(edges, verdict, weak)[edges.graph.pairs].T
    return weak & verdict.runs.with_any((source_part != target_part) & edges.has_rotation)


def _rivals_of_weak_links(edges: ScaledEdges, verdict: Verdict, links: Array) -> Array:
    """A run that alone holds two parts together is a guess if a rejected one like it disagrees.

    Returns a mask of such rejected runs.
    """
    graph, runs = edges.graph, verdict.runs
    source_part, target_part = _parts_without(edges, verdict, links)[graph.pairs].T
    rejected_between_parts = runs.with_any(~verdict.kept & (source_part != target_part))
    smallest_link = runs.sizes[links].min(initial=graph.edges)
    return rejected_between_parts & (runs.sizes >= LIKE_SUPPORT * smallest_link)


def _hanging_nodes(edges: ScaledEdges, verdict: Verdict, links: Array) -> int:
    """How many nodes only the `links` link to the largest part of their component.

    Beside odometry, a node that hangs alone is a landmark or the like, and does not count.
    """
    graph = edges.graph
    part = _parts_without(edges, verdict, links)
    part_size = np.bincount(part)[part]
    largest_of_component = np.zeros(graph.nodes, int)
    np.maximum.at(largest_of_component, graph.anchor, part_size)
    least_size = 2 if verdict.runs.trusted.any() else 1
    in_stretches = np.count_nonzero(part_size >= least_size)
    return int(in_stretches - largest_of_component[largest_of_component >= least_size].sum())


def _about_rivals(edges: ScaledEdges, finding: Finding, names: _Names) -> Iterator[str]:
    """There is another map that scores nearly as high, or has like support."""
    sizes = finding.verdict.runs.sizes
    rival = _rival_met(finding) or _rival_between_trips(edges, finding.verdict)
    if rival is not None:
        yield (
            f"another map has about as much support: it keeps {names.of_runs(rival.theirs, sizes)} "
            f"in place of {names.of_runs(rival.ours, sizes)}. "
            "Check both, and remove the false ones or mark the true ones as odometry"
        )


class _Rival(NamedTuple):
    """Masks of the runs in which another map differs from the verdict."""

    ours: Array
    theirs: Array


def _rival_met(finding: Finding) -> _Rival | None:
    """The best of the other maps that the search has met, if it is close."""
    verdict = finding.verdict
    for other, score_deficit in sorted(finding.rivals, key=lambda rival: rival[1]):
        rival = _Rival(
            ours=verdict.kept_runs & ~other.kept_runs & (other.log_odds < 0.0),
            theirs=other.kept_runs & ~verdict.kept_runs & (verdict.log_odds < 0.0),
        )
        if _is_close(verdict.runs, rival, score_deficit) and _maps_differ(verdict, other):
            return rival
    return None


def _is_close(runs: Runs, rival: _Rival, score_deficit: float) -> bool:
    """Whether the rival has enough closures to cast doubt, given how far it lags in score.

    - At about the same score, half as many closures as ours are enough.
    - Between trips false closures come in groups that agree, so a lower score does not rule a rival
      out. It needs more than half, or else any one false closure would rival two true ones.
    - Within a trip, a rival of a clearly lower score needs more closures than ours.
    """
    our_support = runs.sizes[rival.ours].sum()
    their_support = runs.sizes[rival.theirs].sum()
    if our_support == 0:
        return False
    if score_deficit < SURE:
        return bool(their_support >= LIKE_SUPPORT * our_support)
    if runs.between_trips[rival.ours].any():
        return bool(their_support > LIKE_SUPPORT * our_support)
    return bool(their_support > our_support)


def _rival_between_trips(edges: ScaledEdges, verdict: Verdict) -> _Rival | None:
    """Rejected closures that would move a long stretch, and rival the kept ones that hold it.

    This takes only a count, so it holds where the search has not found that other map.
    """
    graph, runs = edges.graph, verdict.runs
    if not (runs.trusted.any() and runs.between_trips.any()):
        return None
    ends = graph.pairs[runs.leaders()]
    trips = np.sort(join(graph.nodes, graph.pairs[runs.trusted])[0][ends], axis=1)
    _, trip_pair = np.unique(trips.astype(np.int64) @ (graph.nodes, 1), return_inverse=True)
    joining = verdict.kept_runs & runs.between_trips
    bond = np.bincount(trip_pair, runs.sizes * joining)[trip_pair]  # Closures between its trips.

    for group in groups_between_trips(edges, verdict)[:MOST_RIVALS]:
        most_support = runs.sizes[group].sum() / LIKE_SUPPORT
        part = _parts_without(edges, verdict, joining & (bond < most_support))
        for source_part, target_part in part[ends[group]]:
            for moved in {source_part, target_part} if source_part != target_part else ():
                holding = joining & ((part[ends] == moved).sum(axis=1) == 1)
                share = np.mean(part == moved)
                is_long = min(share, 1.0 - share) > LONG_STRETCH
                if is_long and runs.sizes[holding].sum() < most_support:
                    return _Rival(ours=holding, theirs=np.isin(np.arange(len(ends)), group))
    return None


def _maps_differ(first: Verdict, second: Verdict) -> bool:
    """After the turn and shift that bring the second closest to the first."""
    turns = products(first.rotations, inverses(second.rotations))
    mean_turn = np.linalg.eigh(turns.T @ turns)[1][:, -1]  # The chordal mean.
    mean_turns = np.tile(mean_turn, (len(turns), 1))
    shifts = first.positions - rotated(mean_turns, second.positions)
    angle = angles(products(turns, inverses(mean_turns))).mean()
    distance = np.sqrt(squares(shifts - shifts.mean(axis=0))).mean()
    return bool(angle > OTHER_MAP_ANGLE or distance > OTHER_MAP_SHARE * extent_of(first.positions))
