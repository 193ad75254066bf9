"""The search for the verdict of the highest score.

Rounds (rounds.py) end at a verdict that no single run can improve. A true run may still be out,
because false ones came first and now make it look false. So the strongest rejected runs then
*challenge* the verdict: each is forced in, the runs that oppose it most go, and rounds settle the
rest. The outcome takes the verdict's place only if its score (verdict.py) is higher.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rcd_ros.graph.forest import spanning_forest
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.placement import spanning_tree
from rcd_ros.solver.robust.challengers import challengers
from rcd_ros.solver.robust.model import SURE, Model
from rcd_ros.solver.robust.rounds import EXTREME_SHARE, MOST_ROUNDS, WINDING_ANGLE, Rounds
from rcd_ros.solver.robust.runs import Runs
from rcd_ros.solver.robust.scaled_edges import ScaledEdges
from rcd_ros.solver.robust.verdict import Score, Verdict, judge, residual_angles

# No challenge begins after so many rounds of them. More would try weaker challengers too, and take
# longer. Nor does one begin after MOST_ROUNDS in all: what is then unsettled is left to doubts.py.
# A small graph's rounds are cheap, so it gets CHALLENGE_WORK over its edges in addition.
CHALLENGE_ROUNDS = 4
CHALLENGE_WORK = 6000
MOST_OUSTINGS = 2  # Rounds in which a challenger's opponents go, before it gives up.
MOST_SETTLING_ROUNDS = 8  # After one challenge.
LEAST_RISE = 0.5  # Of the score. Less is within the error of the probes.


class Finding(NamedTuple):
    """What a search ends with."""

    verdict: Verdict
    rivals: list[tuple[Verdict, float]]  # The others that it met, and by how much each scored less.
    cautious: Verdict  # The verdict without the runs that it keeps and is not sure of.


def search(edges: ScaledEdges, runs: Runs, prior: Model) -> Sliced[Finding]:
    """Search from the odometry and the initial runs."""
    first = yield from _first_verdict(edges, runs, prior)
    rounds = Rounds(edges, first)
    score = Score(first)
    best = yield from rounds.settle(first)

    model = best.model  # It stays as it is from here on, so that all scores compare.
    met = [best]
    tried = best.kept_runs  # The runs that have had their chance.
    waiting = challengers(edges, best, score.evidence_alone)
    last_round = min(rounds.count + CHALLENGE_ROUNDS, MOST_ROUNDS)
    last_round += CHALLENGE_WORK // edges.graph.edges
    while waiting and rounds.count < last_round:
        group = waiting.pop(0)
        if tried[group].all():
            continue
        tried[group] = True
        outcome = yield from _challenge(rounds, best, group)
        if outcome is None:
            continue
        met.append(outcome)
        tried |= outcome.kept_runs
        if score.of(outcome, model) > score.of(best, model) + LEAST_RISE:
            best = outcome
            waiting = challengers(edges, best, score.evidence_alone)
    highest = score.of(best, model)
    rivals = [(other, highest - score.of(other, model)) for other in met if other is not best]
    return Finding(best, rivals, (yield from _without_unsure_runs(rounds, best)))


def _without_unsure_runs(rounds: Rounds, verdict: Verdict) -> Sliced[Verdict]:
    """It shows how much of the map hangs on them. Only runs within a trip are left out."""
    unsure = verdict.kept_runs & (verdict.log_odds < SURE) & ~verdict.runs.between_trips
    if not unsure.any():
        return verdict
    kept = verdict.kept & ~verdict.runs.members(unsure)
    return (yield from rounds.changed(verdict, kept, verdict.rotations))


def without_strays(edges: ScaledEdges, verdict: Verdict) -> Sliced[Verdict]:
    """Judge each kept closure by itself too, as a true run may have taken in a false one.

    Only `kept` and `rotations` change. The rest of the verdict still speaks of the runs.
    """
    if not (verdict.kept_runs & (verdict.runs.sizes > 1)).any():
        return verdict
    singles = verdict.runs.singly(verdict.kept)
    model = verdict.model.with_odometry_fixed()
    first = yield from judge(edges, singles, verdict.kept, verdict.rotations, model)
    # Each has passed once, so it goes only for a sure reason.
    last = yield from Rounds(edges, first).settle(first, lenient=True)
    return replace(verdict, kept=last.kept, rotations=last.rotations)


def _first_verdict(edges: ScaledEdges, runs: Runs, prior: Model) -> Sliced[Verdict]:
    kept = runs.trusted | runs.members(runs.initial)
    kept |= spanning_forest(edges.graph, kept, runs.closures)
    in_tree = kept | spanning_forest(edges.graph, kept, np.flatnonzero(~edges.can_be_judged))
    start = spanning_tree(edges.graph.with_edges(in_tree))
    kept |= ~edges.can_be_judged
    may_wind = residual_angles(edges, start)[kept].max() > WINDING_ANGLE
    yield
    verdict = yield from judge(edges, runs, kept, start, prior, may_wind)
    return (yield from verdict.refitted())


def _challenge(rounds: Rounds, verdict: Verdict, group: Array) -> Sliced[Verdict | None]:
    """Where the rounds end if the runs of `group` have their way. None if they cannot stay."""
    runs = verdict.runs
    is_challenger = np.zeros(len(runs.sizes), bool)
    is_challenger[group] = True
    kept = verdict.kept | runs.members(is_challenger)
    forced = yield from rounds.changed(verdict, kept, verdict.rotations)
    for _ in range(MOST_OUSTINGS):
        opponents = _opponents(verdict, forced)
        kept = rounds.connected(forced, forced.kept & ~runs.members(opponents))
        if np.array_equal(kept, forced.kept):
            return None
        forced = yield from rounds.changed(forced, kept, forced.rotations)
        if (forced.model.evidence(forced.loops)[is_challenger] > -SURE).any():
            return (yield from rounds.settle(forced, most=MOST_SETTLING_ROUNDS, refit=False))
    return None


def _opponents(verdict: Verdict, forced: Verdict) -> Array:
    """A mask of the kept runs that the challengers make the least likely.

    False runs that vouch for each other may all stay likely. Then it is those that lose the most.
    """
    remaining = verdict.kept_runs & forced.kept_runs
    harm = np.where(remaining, -forced.log_odds, 0.0)
    if harm.max() <= 0.0:
        harm = np.where(remaining, verdict.log_odds - forced.log_odds, 0.0)
    return (harm > 0.0) & (harm >= EXTREME_SHARE * harm.max())
