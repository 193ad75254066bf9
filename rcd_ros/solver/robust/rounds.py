"""Rounds that lead from any choice of runs to a verdict that its own model agrees with.

A round solves for the kept edges, finds each run's log odds against all the others, drops the least
likely of the kept runs, and adds the likeliest of the rest. Rounds go on until nothing changes.
Whatever is needed to keep each component in one piece is kept, however unlikely.

Two rivals may each be likely while both are out, and unlikely while both are in. So a round that
would repeat an earlier choice makes only its surer changes. In a large graph, where no choice ever
repeats as a whole, runs that are dropped again and again are *contested*, and return one at a time.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.forest import spanning_forest
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.robust.consensus import relocate
from rcd_ros.solver.robust.model import CLOSURE_ROTATION, LEAST_ROTATION_ERROR, SURE
from rcd_ros.solver.robust.scaled_edges import ScaledEdges
from rcd_ros.solver.robust.verdict import Verdict, judge, residual_angles

MOST_ROUNDS = 30  # It bounds the time of rounds that do not settle.
ADDING_SHARE = 0.8  # Of the rounds. The last only drop, to end without a run that was found false.
# Radians. With an edge this far off, a descent may close its loop the wrong way round, so a chordal
# start is tried too. A smaller angle would pay for that start in more rounds.
WINDING_ANGLE = 1.0
# A round takes the runs whose log odds reach this share of the most extreme. A larger share takes
# more rounds; a smaller one drops true runs that a false neighbour makes look bad.
EXTREME_SHARE = 0.5
MOST_DROPPED_SHARE = 0.25  # Of the kept runs, in one round.
CONTESTED_DROPS = 2  # A run that was dropped so often is contested.
AGREEING_DEVIATIONS = 2.0  # Within which two edges put a node at the same rotation.


class Rounds:
    """The rounds of one search. `count` is how many it has taken so far."""

    def __init__(self, edges: ScaledEdges, first: Verdict) -> None:
        self._edges = edges
        # The nodes that have no odometry, and whose edges all measure a rotation.
        holding = first.runs.trusted | ~edges.has_rotation
        self._movable = np.flatnonzero(edges.graph.node_sums(holding) == 0)
        self.count = 1

    def settle(
        self, verdict: Verdict, most: int = MOST_ROUNDS, refit: bool = True, lenient: bool = False
    ) -> Sliced[Verdict]:
        """Up to `most` rounds from `verdict`, until nothing changes.

        With `refit`, the model follows the kept edges. A run goes only for a sure reason if it has
        come back after a drop, or if the rounds are `lenient`.
        If the rounds go in a circle, or run out, the result is the one of least disagreement.
        """
        drops = np.zeros(len(verdict.log_odds), int)
        seen: set[bytes] = set()
        best = verdict
        for round_number in range(most):
            seen.add(verdict.kept.tobytes())
            dropped = _runs_to_drop(self._edges, verdict, needs_sure_reason=(drops > 0) | lenient)
            may_add = round_number < ADDING_SHARE * most
            added = _runs_to_add(verdict, drops) & may_add
            kept = verdict.kept & ~verdict.runs.members(dropped) | verdict.runs.members(added)
            rotations = verdict.rotations.copy()
            if may_add:
                yield from self._relocate(verdict, rotations, kept)
            kept = self.connected(verdict, kept)
            if np.array_equal(kept, verdict.kept):
                return verdict
            if kept.tobytes() in seen:
                rotations = verdict.rotations
                kept = yield from self._smaller_change(verdict, dropped | added, seen)
                if kept.tobytes() in seen:
                    break
            drops[dropped & ~verdict.runs.with_any(kept)] += 1
            verdict = yield from self.changed(verdict, kept, rotations)
            if refit:
                verdict = yield from verdict.refitted()
            if _disagreement(self._edges, verdict) <= _disagreement(self._edges, best):
                best = verdict
        return best

    def changed(self, verdict: Verdict, kept: Array, start: Array) -> Sliced[Verdict]:
        """The verdict on the edges `kept` in place of those of `verdict`, by the same model."""
        yield
        self.count += 1
        added_errors = residual_angles(self._edges, start)[kept & ~verdict.kept]
        dropped_errors = verdict.loops.rotation_error[verdict.runs.with_any(verdict.kept & ~kept)]
        may_wind = np.concatenate([added_errors, dropped_errors]).max(initial=0.0) > WINDING_ANGLE
        # Kept closures can vouch for each other by calling the odometry bad. So its noise is what
        # the first round finds, which has next to no closures.
        model = verdict.model.with_odometry_fixed()
        return (yield from judge(self._edges, verdict.runs, kept, start, model, may_wind))

    def connected(self, verdict: Verdict, kept: Array) -> Array:
        """The edges `kept`, and the likeliest others that leave each component in one piece."""
        runs = verdict.runs
        likeliest_first = runs.closures[np.argsort(-verdict.log_odds[runs.run_of], kind="stable")]
        holding = kept & self._edges.can_be_judged
        return kept | spanning_forest(self._edges.graph, holding, likeliest_first)

    def _smaller_change(self, verdict: Verdict, runs: Array, seen: set[bytes]) -> Sliced[Array]:
        """The edges kept after adding or dropping only some of the mask `runs`.

        It tries the surer half of them, and then each alone, for a choice that is not yet `seen`.
        """
        surest_first = np.flatnonzero(runs)[np.argsort(-np.abs(verdict.log_odds[runs]))]
        surer_half = surest_first[: len(surest_first) // 2]
        for some in [surer_half, *surest_first[:MOST_ROUNDS]]:
            changes = np.isin(np.arange(len(runs)), some)
            dropped = verdict.runs.members(changes & verdict.kept_runs)
            added = verdict.runs.members(changes & ~verdict.kept_runs)
            kept = self.connected(verdict, verdict.kept & ~dropped | added)
            if kept.tobytes() not in seen:
                break
            yield
        return kept

    def _relocate(self, verdict: Verdict, rotations: Array, kept: Array) -> Sliced[None]:
        scale = verdict.model.scale(CLOSURE_ROTATION)
        agreement = AGREEING_DEVIATIONS * scale + LEAST_ROTATION_ERROR
        yield from relocate(self._edges.graph, self._movable, agreement, rotations, kept)


def _disagreement(edges: ScaledEdges, verdict: Verdict) -> float:
    """The summed log odds by which the model would have runs the other way. Bridges cannot go."""
    against = np.where(verdict.kept_runs, -verdict.log_odds, verdict.log_odds)
    return float(against[(against > 0.0) & ~verdict.bridges(edges)].sum())


def _runs_to_drop(edges: ScaledEdges, verdict: Verdict, needs_sure_reason: Array) -> Array:
    """A false closure makes its neighbours look bad too, so only the worst go, and not too many.

    A bridge stays, as nothing speaks against it.
    """
    log_odds = verdict.log_odds
    is_kept = verdict.kept_runs
    unlikely = is_kept & (log_odds < np.where(needs_sure_reason, -SURE, 0.0))
    unlikely &= ~verdict.bridges(edges)
    dropped = unlikely & (log_odds <= EXTREME_SHARE * log_odds[unlikely].min(initial=0.0))
    worst_first = np.argsort(np.where(dropped, log_odds, 0.0), kind="stable")
    most = 1 + int(MOST_DROPPED_SHARE * is_kept.sum())
    dropped[worst_first[most:]] = False
    return dropped


def _runs_to_add(verdict: Verdict, drops: Array) -> Array:
    """The surest come first, and narrow the test for the rest.

    Of the contested runs only one comes back. If it is dropped even so, it needs a sure reason.
    """
    log_odds = verdict.log_odds
    contested = drops >= CONTESTED_DROPS
    likely = verdict.runs.with_any(~verdict.kept) & (
        log_odds > np.where(drops > CONTESTED_DROPS, SURE, 0.0)
    )
    surest = likely & (log_odds >= min(EXTREME_SHARE * log_odds[likely].max(initial=0.0), SURE))
    return (surest & ~contested) | _likeliest(verdict, surest & contested)


def _likeliest(verdict: Verdict, runs: Array) -> Array:
    """A mask of the likeliest one of the mask `runs`, or of none if that is empty."""
    place = np.where(runs, verdict.log_odds, -np.inf).argmax()
    return runs & (np.arange(len(runs)) == place)
