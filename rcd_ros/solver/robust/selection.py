"""Chooses the loop closures to keep (`select`), or names those that look false (`suspects`).

The search can start from either end. *Growing* from the odometry copes with any share of false
closures, and is tried first. If it rejects much, the ids may have misled, or the odometry may
drift too far to predict anything. *Pruning* is then tried too, from the edges that close a
triangle, or else from all. It needs no odometry, and is believed only if its map passes several
checks. A graph without odometry is only pruned.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.graph.odometry import Odometry, find_odometry
from rcd_ros.graph.records import ODOMETRY
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.placement import regauge, spanning_tree
from rcd_ros.solver.robust.doubts import doubts
from rcd_ros.solver.robust.model import (
    ARBITRARY_ANGLE,
    CHANCE_LOOPS,
    CLOSURE_ROTATION,
    LEAST_ROTATION_ERROR,
    ODOMETRY_ROTATION,
    SURE,
    Model,
)
from rcd_ros.solver.robust.runs import Runs, find_runs
from rcd_ros.solver.robust.scaled_edges import ScaledEdges, Units, scale_edges
from rcd_ros.solver.robust.search import Finding, search, without_strays
from rcd_ros.solver.robust.triangles import start_from_triangles
from rcd_ros.solver.robust.verdict import Verdict, judge, residual_angles

# When pruning is tried. Higher shares would pay for a second search on more graphs.
DENSE_EDGES_PER_NODE = 2.5  # From here on, closures can outvote the odometry.
ENOUGH_KEPT_IF_DENSE = 0.9  # Growing stands if it keeps more than this share of all edges,
ENOUGH_KEPT_IF_SPARSE = 0.8  # or this, in a sparse graph where nothing speaks for the odometry.

# When pruning is believed. Looser limits would let in maps that are folded to fit false closures.
LEAST_GAIN_IF_DENSE = 0.05  # The share of all edges that it must keep beyond what growing does.
CLEAN_SHARE = 0.99  # In a sparse graph, it must keep this share of all edges.
MOST_NOISE_RATIO = 3.0  # Its median rotation error, over that of growing's sure closures.
MOST_ROTATION_ERROR = ARBITRARY_ANGLE / 3  # The median, in radians.
MOST_TRANSLATION_ERROR = 0.5  # The median, in steps.
LEAST_ODOMETRY_RATIO = 0.75  # The kept share of what seemed odometry, over that of all edges.

# What makes a suspect. Lower limits would warn of the noisiest true edges.
LEAST_LOOPS_TO_SUSPECT = 3  # It takes so many to tell noise from error.
SUSPECT_ANGLE = math.radians(10.0)  # A suspect is off by more than this,
SUSPECT_DEVIATIONS = 4.0  # and by this many of its stated deviations,
ALWAYS_SUSPECT_ANGLE = 3.0 * SUSPECT_ANGLE  # or else by this.


class LoopTest(NamedTuple):
    """What a selection has learnt of a graph, by which to judge the closures that it gains."""

    units: Units
    model: Model
    id_jump_limit: float  # For the rule of what is odometry.


@dataclass(frozen=True)
class Selection:
    kept: Array  # For each edge.
    rotations: Array  # Near the optimum of the kept edges.
    scale: float | None  # The angle by which a true edge of median weight is typically off.
    warnings: tuple[str, ...] = ()
    loop_test: LoopTest | None = None  # None if there was no closure to learn from.


class _Candidates(NamedTuple):
    """A graph made ready for the search."""

    edges: ScaledEdges
    runs: Runs
    prior: Model
    odometry: Odometry


def checked_scale(value: Any) -> float | None:
    """The caller's `inlier_scale` as a float, or an error that says what it may be."""
    if value is None:
        return None
    if not isinstance(value, (int, float, np.number)) or not 0.0 < value <= np.pi:
        raise InputError(f"inlier_scale must be None or radians from above 0 to pi, not {value!r}")
    return float(value)


def select(snapshot: Snapshot, scale: float | None, translations: bool = True) -> Sliced[Selection]:
    """Keep the odometry, the likely closures, and enough to leave each component connected.

    `scale` is the caller's inlier scale, or None to fit one.
    """
    candidates = yield from _prepare(snapshot, scale, translations, least_loops=1)
    if candidates is None:
        return Selection(np.ones(len(snapshot.weights), bool), spanning_tree(snapshot.graph), scale)
    edges = candidates.edges
    finding = yield from _grow_or_prune(snapshot, candidates)
    warnings = tuple(doubts(edges, finding, snapshot.ids))  # They speak of whole runs.
    verdict = yield from without_strays(edges, finding.verdict)
    return Selection(
        kept=verdict.kept,
        rotations=regauge(snapshot.graph, verdict.rotations),
        scale=scale or _fitted_scale(verdict),
        warnings=warnings,
        loop_test=LoopTest(edges.units, verdict.model, candidates.odometry.jump_limit),
    )


def suspects(snapshot: Snapshot, rotations: Array) -> Sliced[Array]:
    """Edges that look false, the worst first. `rotations` are the optimum of all edges.

    One round on the rotations says whether there may be any, and only then does the search find out
    which they are.
    """
    candidates = yield from _prepare(
        snapshot, scale=None, translations=False, least_loops=LEAST_LOOPS_TO_SUSPECT
    )
    if candidates is None:
        return np.empty(0, int)
    edges = candidates.edges
    everything = np.ones(edges.graph.edges, bool)
    verdict = yield from judge(edges, candidates.runs, everything, rotations, candidates.prior)
    verdict = yield from verdict.refitted()
    if not _may_hold_suspects(verdict):
        return np.empty(0, int)

    verdict = (yield from _grow_or_prune(snapshot, candidates)).verdict
    undecided = verdict.runs.members(np.abs(verdict.log_odds) < SURE)
    errors = residual_angles(edges, verdict.rotations)
    far_off = errors > _suspect_angles(snapshot.weights, edges.units)
    found = np.flatnonzero(~verdict.kept & ~undecided & far_off)
    return found[np.argsort(-errors[found], kind="stable")]


def _prepare(
    snapshot: Snapshot, scale: float | None, translations: bool, least_loops: int
) -> Sliced[_Candidates | None]:
    """None if there is nothing to judge."""
    graph = snapshot.graph
    independent_loops = graph.edges - graph.nodes + graph.components
    if independent_loops < least_loops:
        return None
    edges = yield from scale_edges(snapshot, translations)
    odometry = yield from find_odometry(snapshot.ids, graph, snapshot.marks, edges.has_rotation)
    if (odometry.mask | ~edges.can_be_judged).all():
        return None
    prior = Model.prior(edges.units, scale)
    runs, prior = yield from find_runs(edges, odometry.mask, prior)
    return _Candidates(edges, runs, prior, odometry)


def _grow_or_prune(snapshot: Snapshot, candidates: _Candidates) -> Sliced[Finding]:
    edges, runs, prior, odometry = candidates
    if not runs.trusted.any():
        return (yield from _prune(edges, runs, prior, odometry.chain))
    growing = yield from search(edges, runs, prior)
    grown = growing.verdict
    sure_errors = residual_angles(edges, grown.rotations)[runs.members(grown.log_odds > SURE)]
    if not _pruning_may_help(edges, grown, len(sure_errors)):
        return growing
    marked = snapshot.marks == ODOMETRY  # Marks are still trusted.
    runs, prior = yield from find_runs(edges, marked, prior)
    pruning = yield from _prune(edges, runs, prior, odometry.chain)
    pruned = pruning.verdict
    if _keeps_clearly_more(edges, pruned, grown) and _is_unfolded(pruned, grown, sure_errors):
        return pruning
    return growing


def _prune(edges: ScaledEdges, runs: Runs, prior: Model, chain: Array) -> Sliced[Finding]:
    runs, prior = yield from start_from_triangles(edges, runs, prior, chain)
    return (yield from search(edges, runs, prior))


def _is_dense(edges: ScaledEdges) -> bool:
    return int(edges.can_be_judged.sum()) >= DENSE_EDGES_PER_NODE * edges.graph.nodes


def _pruning_may_help(edges: ScaledEdges, grown: Verdict, sure_closures: int) -> bool:
    if grown.runs.initial.all():  # That search has started from all edges already.
        return False
    if _is_dense(edges):
        return bool(grown.kept.mean() <= ENOUGH_KEPT_IF_DENSE)
    if sure_closures >= CHANCE_LOOPS or edges.units.stated_rotation_noise is not None:
        return False  # The closures, or the weights, speak for the odometry.
    return bool(grown.kept.mean() <= ENOUGH_KEPT_IF_SPARSE)


def _keeps_clearly_more(edges: ScaledEdges, pruned: Verdict, grown: Verdict) -> bool:
    needed = grown.kept.mean() + LEAST_GAIN_IF_DENSE if _is_dense(edges) else CLEAN_SHARE
    return bool(pruned.kept.mean() > needed)


def _is_unfolded(pruned: Verdict, grown: Verdict, sure_errors: Array) -> bool:
    """Whether the pruned map shows no sign of being folded until false closures fit it.

    Folding takes noise, shrinking, or the loss of the very edges that seemed to be odometry.
    `sure_errors` are the residual angles of the closures that growing was sure of.
    """
    rotation_error = np.median(pruned.loops.rotation_error)
    most_rotation_error = MOST_ROTATION_ERROR
    if len(sure_errors) >= CHANCE_LOOPS:
        as_tight = MOST_NOISE_RATIO * float(np.median(sure_errors)) + LEAST_ROTATION_ERROR
        most_rotation_error = min(most_rotation_error, as_tight)
    odometry_kept = pruned.kept[grown.runs.trusted].mean()
    return bool(
        rotation_error < most_rotation_error
        and np.median(pruned.loops.translation_error) < MOST_TRANSLATION_ERROR
        and odometry_kept > LEAST_ODOMETRY_RATIO * pruned.kept.mean()
    )


def _fitted_scale(verdict: Verdict) -> float:
    """The rotation noise of the kind that most kept edges are of."""
    mostly_odometry = 2 * verdict.runs.trusted.sum() > verdict.kept.sum()
    return verdict.model.scale(ODOMETRY_ROTATION if mostly_odometry else CLOSURE_ROTATION)


def _may_hold_suspects(verdict: Verdict) -> bool:
    """Whether a loop is open by SUSPECT_ANGLE, and the `verdict` on all edges does not clear it."""
    doubtful = np.minimum(verdict.log_odds, verdict.model.evidence(verdict.loops)) < SURE
    most_are_sure = 2 * doubtful.sum() < len(doubtful)
    if most_are_sure:  # They vouch for the model, so take its word on the long loops.
        doubtful = verdict.log_odds < -SURE / 2
    return bool((doubtful & (verdict.loops.rotation_error > SUSPECT_ANGLE)).any())


def _suspect_angles(weights: Array, units: Units) -> Array | float:
    """The residual angle from which each edge is worth a warning."""
    if units.stated_rotation_noise is None:
        return SUSPECT_ANGLE
    return (SUSPECT_DEVIATIONS * weights**-0.5).clip(SUSPECT_ANGLE, ALWAYS_SUSPECT_ANGLE)
