"""A local search over which runs to keep: add the likely, drop the unlikely, and judge again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rcd_ros.geometry.quaternions import angles
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.dual import Dual
from rcd_ros.solver.certificate.escape import Proof
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.placement import spanning_tree
from rcd_ros.solver.robust.consensus import relocate
from rcd_ros.solver.robust.edges import ScaledEdges
from rcd_ros.solver.robust.innovations import innovations
from rcd_ros.solver.robust.model import LEAST_ANGLE, SURE, Loops, Model
from rcd_ros.solver.robust.odometry import spanning_forest
from rcd_ros.solver.robust.runs import Runs

MOST_ROUNDS = 30
LAST_ROUNDS = 6  # These only drop, so that the search ends without a closure it has found false.
STEPS_PER_ROUND = 30
TWIST = 1.0  # Radians. With an edge this far off, its loop may close the wrong way round.
MOST_RESTARTED_WORK = 2e7  # Of the factor, for a chordal start.


@dataclass(frozen=True)
class Verdict:
    runs: Runs
    kept: Array  # For each edge.
    rotations: Array  # Their optimum.
    model: Model
    loops: Loops  # For each run, against all other kept edges.
    log_odds: Array  # For each run.


def judge(
    edges: ScaledEdges, runs: Runs, kept: Array, start: Array, model: Model, twisted: bool = False
) -> Sliced[Verdict]:
    """Solve for the `kept` edges from the rotations `start`, and fit the `model` again."""
    descent = Descent(edges.graph.with_edges(kept), start.copy(), tolerance=1e-5)
    yield from descent.run(STEPS_PER_ROUND)
    pattern = yield from descent.preconditioner.pattern()
    if twisted and pattern is not None and pattern.work <= MOST_RESTARTED_WORK:
        yield from Proof(descent).reinitialise(Dual(descent.graph, pattern, descent.rotations))
    rotations = descent.rotations
    del descent  # Its factor and vectors are as large as all that follows.
    loops = yield from innovations(edges, runs, kept, rotations, pattern)
    model = yield from model.fitted(loops)
    return Verdict(runs, kept, rotations, model, loops, model.log_odds(loops))


def search(edges: ScaledEdges, runs: Runs, prior: Model) -> Sliced[Verdict]:
    """From the odometry and the `first` runs."""
    kept = runs.trusted | runs.members(runs.first)
    kept |= spanning_forest(edges.graph, kept, runs.closures)
    start = spanning_tree(edges.graph.with_edges(kept))
    return (yield from _settle(edges, runs, kept, start, prior, vouched=False))


def without_strays(edges: ScaledEdges, verdict: Verdict) -> Sliced[Verdict]:
    """Judge each kept closure by itself too, as a true run may have taken in a false one."""
    runs, kept, start = verdict.runs, verdict.kept, verdict.rotations
    if not runs.any(kept)[runs.sizes > 1].any():
        return verdict
    last = yield from _settle(edges, runs.singly(kept), kept, start, verdict.model, vouched=True)
    return replace(verdict, kept=last.kept, rotations=last.rotations)


def _settle(
    edges: ScaledEdges, runs: Runs, kept: Array, rotations: Array, model: Model, vouched: bool
) -> Sliced[Verdict]:
    drops = np.full(len(runs.sizes), int(vouched))
    free = np.flatnonzero(edges.graph.node_sums(runs.trusted | ~edges.has_rotation) == 0)
    twisted = not vouched and residual_angles(edges, rotations)[kept].max() > TWIST
    for done in range(MOST_ROUNDS):
        yield
        verdict = yield from judge(edges, runs, kept, rotations, model, twisted)
        # Kept closures can vouch for each other by calling the odometry bad. So its noise is what
        # the first round finds, which has next to none.
        model = verdict.model.with_odometry_fixed()
        odds, rotations = verdict.log_odds, verdict.rotations.copy()
        drop = _worst(odds, runs.any(kept), drops)
        # The surest come first, and narrow the test for the rest. None returns more than twice.
        add = runs.any(~kept) & (odds > 0.0) & (drops < 3)
        add &= odds >= min(0.5 * odds[add].max(initial=0.0), SURE)
        drops, kept = drops + drop, kept & ~runs.members(drop)
        if done < MOST_ROUNDS - LAST_ROUNDS:
            kept |= runs.members(add)
            agreement = 2.0 * model.angle(of_odometry=False) + LEAST_ANGLE
            yield from relocate(edges.graph, free, agreement, rotations, kept)
        spare = runs.closures[np.argsort(-odds[runs.run], kind="stable")]
        kept |= spanning_forest(edges.graph, kept, spare)
        if np.array_equal(kept, verdict.kept):
            break
        added = residual_angles(edges, rotations)[kept & ~verdict.kept]
        twisted = np.r_[added, verdict.loops.angle[drop]].max(initial=0.0) > TWIST
    return verdict


def _worst(odds: Array, inside: Array, drops: Array) -> Array:
    """A false closure makes its neighbours look bad too, so only the worst go, and not too many.

    One that has come back after a drop goes only for a sure reason.
    """
    drop = inside & (odds < -SURE * (drops > 0))
    drop &= odds <= 0.5 * odds[drop].min(initial=0.0)
    drop[np.argsort(np.where(drop, odds, 0.0), kind="stable")[1 + inside.sum() // 4 :]] = False
    return drop


def residual_angles(edges: ScaledEdges, rotations: Array) -> Array:
    return angles(residuals(edges.graph, rotations)) * edges.has_rotation
