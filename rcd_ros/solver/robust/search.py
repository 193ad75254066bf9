"""A local search over which runs to keep.

A round solves for the kept edges, finds each run's log odds against all the others, drops the least
likely of the kept runs, and adds the likeliest of the rest. Rounds go on until nothing changes.
Whatever is needed to keep each component in one piece is kept, however unlikely.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rcd_ros.geometry.quaternions import angles
from rcd_ros.graph.forest import spanning_forest
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.dual import Dual
from rcd_ros.solver.certificate.escape import Proof
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.placement import spanning_tree
from rcd_ros.solver.robust.consensus import relocate
from rcd_ros.solver.robust.innovations import innovations
from rcd_ros.solver.robust.model import CLOSURE_ROTATION, LEAST_ROTATION_ERROR, SURE, Loops, Model
from rcd_ros.solver.robust.runs import Runs
from rcd_ros.solver.robust.scaled_edges import ScaledEdges

MOST_ROUNDS = 30  # It bounds the time of a search that does not settle.
LAST_ROUNDS = 6  # These only drop, so that the search ends without a closure it has found false.
# A round's descent may be rough: the innovations take one more linear step from where it ends.
STEPS_PER_ROUND = 30
ROUND_TOLERANCE = 1e-5
# Radians. With an edge this far off, a descent may close its loop the wrong way round, so a chordal
# start is tried too. A smaller angle would pay for that start in more rounds.
WINDING_ANGLE = 1.0
MOST_CHORDAL_WORK = 2e7  # Of the factor. Graphs that fill in more are too well connected to wind.
# A round takes the runs whose log odds reach this share of the most extreme. A larger share takes
# more rounds; a smaller one drops true runs that a false neighbour makes look bad.
EXTREME_SHARE = 0.5
MOST_DROPPED_SHARE = 0.25  # Of the kept runs, in one round.
MOST_DROPS = 3  # A run that was dropped so often stays out, which ends cycles.
AGREEING_DEVIATIONS = 2.0  # Within which two edges put a node at the same rotation.


@dataclass(frozen=True)
class Verdict:
    """One choice of edges, and what the model makes of it."""

    runs: Runs
    kept: Array  # For each edge.
    rotations: Array  # The optimum of the kept edges.
    model: Model
    loops: Loops  # For each run, against all other kept edges.
    log_odds: Array  # For each run.


def judge(
    edges: ScaledEdges, runs: Runs, kept: Array, start: Array, model: Model, may_wind: bool = False
) -> Sliced[Verdict]:
    """Solve for the `kept` edges from the rotations `start`, and fit the `model` again."""
    descent = Descent(edges.graph.with_edges(kept), start.copy(), tolerance=ROUND_TOLERANCE)
    yield from descent.run(STEPS_PER_ROUND)
    pattern = yield from descent.preconditioner.pattern()
    if may_wind and pattern is not None and pattern.work <= MOST_CHORDAL_WORK:
        yield from Proof(descent).reinitialise(Dual(descent.graph, pattern, descent.rotations))
    rotations = descent.rotations
    del descent  # Its factor and vectors are as large as all that follows.
    loops = yield from innovations(edges, runs, kept, rotations, pattern)
    model = yield from model.fitted(loops)
    return Verdict(runs, kept, rotations, model, loops, model.log_odds(loops))


def search(edges: ScaledEdges, runs: Runs, prior: Model) -> Sliced[Verdict]:
    """Search from the odometry and the initial runs."""
    kept = runs.trusted | runs.members(runs.initial)
    kept |= spanning_forest(edges.graph, kept, runs.closures)
    start = spanning_tree(edges.graph.with_edges(kept))
    may_wind = residual_angles(edges, start)[kept].max() > WINDING_ANGLE
    drops = np.zeros(len(runs.sizes), int)
    return (yield from _settle(edges, runs, kept, start, prior, drops, may_wind))


def without_strays(edges: ScaledEdges, verdict: Verdict) -> Sliced[Verdict]:
    """Judge each kept closure by itself too, as a true run may have taken in a false one.

    Only `kept` and `rotations` change. The rest of the verdict still speaks of the runs.
    """
    kept = verdict.kept
    if not (verdict.runs.with_any(kept) & (verdict.runs.sizes > 1)).any():
        return verdict
    singles = verdict.runs.singly(kept)
    drops = np.ones(len(singles.sizes), int)  # Each has passed once, so it goes only if sure.
    last = yield from _settle(
        edges, singles, kept, verdict.rotations, verdict.model, drops, may_wind=False
    )
    return replace(verdict, kept=last.kept, rotations=last.rotations)


def residual_angles(edges: ScaledEdges, rotations: Array) -> Array:
    """For each edge, in radians. Zero for one that measures no rotation."""
    return np.where(edges.has_rotation, angles(residuals(edges.graph, rotations)), 0.0)


def _settle(
    edges: ScaledEdges, runs: Runs, kept: Array, rotations: Array, model: Model,
    drops: Array, may_wind: bool,
) -> Sliced[Verdict]:  # fmt: skip
    """Rounds until nothing changes. `drops` counts how often each run has been dropped."""
    graph = edges.graph
    # The nodes that have no odometry, and whose edges all measure a rotation.
    movable = np.flatnonzero(graph.node_sums(runs.trusted | ~edges.has_rotation) == 0)
    for round_number in range(MOST_ROUNDS):
        yield
        verdict = yield from judge(edges, runs, kept, rotations, model, may_wind)
        # Kept closures can vouch for each other by calling the odometry bad. So its noise is what
        # the first round finds, which has next to no closures.
        model = verdict.model.with_odometry_fixed()
        rotations = verdict.rotations.copy()

        dropped = _runs_to_drop(verdict, drops)
        kept = kept & ~runs.members(dropped)
        if round_number < MOST_ROUNDS - LAST_ROUNDS:
            kept |= runs.members(_runs_to_add(verdict, drops))
            agreement = AGREEING_DEVIATIONS * model.scale(CLOSURE_ROTATION) + LEAST_ROTATION_ERROR
            yield from relocate(graph, movable, agreement, rotations, kept)
        drops[dropped] += 1
        likeliest_first = runs.closures[np.argsort(-verdict.log_odds[runs.run_of], kind="stable")]
        kept |= spanning_forest(graph, kept, likeliest_first)
        if np.array_equal(kept, verdict.kept):
            break

        added_errors = residual_angles(edges, rotations)[kept & ~verdict.kept]
        dropped_errors = verdict.loops.rotation_error[dropped]
        may_wind = np.concatenate([added_errors, dropped_errors]).max(initial=0.0) > WINDING_ANGLE
    return verdict


def _runs_to_drop(verdict: Verdict, drops: Array) -> Array:
    """A false closure makes its neighbours look bad too, so only the worst go, and not too many.

    A run that has come back after a drop goes only for a sure reason.
    """
    log_odds = verdict.log_odds
    is_kept = verdict.runs.with_any(verdict.kept)
    unlikely = is_kept & (log_odds < np.where(drops > 0, -SURE, 0.0))
    dropped = unlikely & (log_odds <= EXTREME_SHARE * log_odds[unlikely].min(initial=0.0))
    worst_first = np.argsort(np.where(dropped, log_odds, 0.0), kind="stable")
    most = 1 + int(MOST_DROPPED_SHARE * is_kept.sum())
    dropped[worst_first[most:]] = False
    return dropped


def _runs_to_add(verdict: Verdict, drops: Array) -> Array:
    """The surest come first, and narrow the test for the rest."""
    log_odds = verdict.log_odds
    likely = verdict.runs.with_any(~verdict.kept) & (log_odds > 0.0) & (drops < MOST_DROPS)
    return likely & (log_odds >= min(EXTREME_SHARE * log_odds[likely].max(initial=0.0), SURE))
