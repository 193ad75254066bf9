"""Chooses the loop closures to keep, or names those that look false."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.graph.records import ODOMETRY
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.placement import regauge, spanning_tree
from rcd_ros.solver.robust.doubts import doubts
from rcd_ros.solver.robust.edges import ScaledEdges, Units, normalised
from rcd_ros.solver.robust.model import ARBITRARY_ANGLE, LEAST_ANGLE, SURE, Model
from rcd_ros.solver.robust.odometry import likely_odometry
from rcd_ros.solver.robust.runs import Runs, find_runs
from rcd_ros.solver.robust.search import Verdict, judge, residual_angles, search, without_strays

DENSE = 2.5  # Edges for each node, from which closures can outvote the odometry.
MORE = 0.05  # Of all edges, that a start from all of them must keep to be believed.
CHANCE = 10  # So few closures may fit by chance.
SUSPECT_ANGLE = math.radians(10.0)  # Or up to thrice that, where an edge states as much noise.


@dataclass(frozen=True)
class Selection:
    kept: Array
    rotations: Array
    scale: float | None  # The angle by which a true edge of median weight is typically off.
    warnings: tuple[str, ...] = ()
    fit: tuple[Units, Model] | None = None  # By which to judge later closures, if there was a loop.


def checked_scale(value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(value, (int, float, np.number)) or not 0.0 < value <= np.pi:
        raise InputError(f"inlier_scale must be None or radians from above 0 to pi, not {value!r}")
    return float(value)


def select(snapshot: Snapshot, scale: float | None, translations: bool = True) -> Sliced[Selection]:
    """Keep the odometry, the likely closures, and enough to leave the components whole."""
    prepared = yield from _prepare(snapshot, scale, translations, least_loops=1)
    if prepared is None:
        return Selection(np.ones(len(snapshot.weights), bool), spanning_tree(snapshot.graph), scale)
    edges, verdict = prepared[0], (yield from _decide(snapshot, *prepared))
    verdict = yield from without_strays(edges, verdict)
    scale = scale or verdict.model.angle(2 * verdict.runs.trusted.sum() > verdict.kept.sum())
    rotations, warnings = regauge(snapshot.graph, verdict.rotations), tuple(doubts(edges, verdict))
    return Selection(verdict.kept, rotations, scale, warnings, (edges.units, verdict.model))


def suspects(snapshot: Snapshot, rotations: Array) -> Sliced[Array]:
    """Edges that look false, the worst first. `rotations` are the optimum of all edges.

    It takes three loops to tell noise from error. One round on the rotations says whether there may
    be any, and only then does the search find out which they are.
    """
    prepared = yield from _prepare(snapshot, None, False, least_loops=3)
    if prepared is None:
        return np.empty(0, int)
    edges, runs, prior = prepared
    verdict = yield from judge(edges, runs, np.ones(edges.graph.edges, bool), rotations, prior)
    unproven = np.minimum(verdict.log_odds, verdict.model.evidence(verdict.loops)) < SURE
    if unproven.mean() < 0.5:  # Most loops vouch for the model, so take its word on the long ones.
        unproven = verdict.log_odds < -SURE / 2
    if not (unproven & (verdict.loops.angle > SUSPECT_ANGLE)).any():
        return np.empty(0, int)
    verdict = yield from _decide(snapshot, edges, runs, prior)
    false = ~verdict.kept & ~verdict.runs.members(np.abs(verdict.log_odds) < SURE)
    off = residual_angles(edges, verdict.rotations)
    stated = 4.0 * snapshot.weights**-0.5 * (edges.units.turn.deviation < 1.0)
    found = np.flatnonzero(false & (off > stated.clip(SUSPECT_ANGLE, 3.0 * SUSPECT_ANGLE)))
    return found[np.argsort(-off[found], kind="stable")]


def _prepare(
    snapshot: Snapshot, scale: float | None, translations: bool, least_loops: int
) -> Sliced[tuple[ScaledEdges, Runs, Model] | None]:
    """None if there is nothing to judge."""
    if snapshot.graph.edges - snapshot.graph.nodes + snapshot.graph.components < least_loops:
        return None
    edges = yield from normalised(snapshot, translations)
    trusted = yield from likely_odometry(snapshot, edges.has_rotation)
    prior = Model.prior(edges.units, scale)
    return None if trusted.all() else (edges, (yield from find_runs(edges, trusted, prior)), prior)


def _decide(snapshot: Snapshot, edges: ScaledEdges, runs: Runs, prior: Model) -> Sliced[Verdict]:
    """Growing from the odometry copes with any share of false closures.

    If that rejects much of a dense graph, the ids may have misled, or the odometry drifts too far
    to predict anything. Pruning from all edges needs no odometry, but a true majority. Where
    nothing speaks for the odometry of a sparse graph, it counts if it finds that graph clean.
    """
    grown = yield from search(edges, runs, prior)
    fitting = residual_angles(edges, grown.rotations)[grown.runs.members(grown.log_odds > SURE)]
    supported = len(fitting) >= CHANCE or edges.units.turn.deviation < 1.0
    dense = edges.graph.edges >= DENSE * edges.graph.nodes
    if runs.first.all() or grown.kept.mean() > (0.9 if dense else 0.0 if supported else 0.8):
        return grown
    runs = yield from find_runs(edges, snapshot.marks == ODOMETRY, prior)
    pruned = yield from search(edges, replace(runs, first=runs.sizes > 0), prior)
    # A map can be folded until false closures fit it, but not without noise, shrinking, or the loss
    # of the very edges that seemed to be odometry.
    angle, gap = np.median(pruned.loops.angle), np.median(pruned.loops.gap)
    as_tight = len(fitting) < CHANCE or angle < 3.0 * np.median(fitting) + LEAST_ANGLE
    unfolded = as_tight and angle < ARBITRARY_ANGLE / 3 and gap < 0.5
    impartial = pruned.kept[grown.runs.trusted].mean() > 0.75 * pruned.kept.mean()
    more = pruned.kept.mean() > (grown.kept.mean() + MORE if dense else 0.99)
    return pruned if unfolded and impartial and more else grown
