"""Warns of gravity and orientation priors that contradict the graph, and names the likely cause.

Priors *contradict* the edges if their misfits (prior_pairs.py) are far beyond the stated noise and
any drift. Stated noise is often too generous to show that. So they also do if correcting one of the
usual mistakes (prior_causes.py) makes them fit much better, too much so for chance.

The input's poses may be in any world frame, so to differ from them is no fault in itself. It gets a
warning only where a mistake explains the difference, and the edges do not speak against it.

The time is about linear in the graph, and none is spent without priors or a second `FIX`.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.geometry.quaternions import angles, inverses, products
from rcd_ros.graph.keys import shown
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.solver import prior_causes
from rcd_ros.solver.descent import cost as costs
from rcd_ros.solver.prior_causes import NO_MISTAKE, Mistake
from rcd_ros.solver.prior_pairs import Attitudes, PriorPairs, Walk, errors

# A pair contradicts the edges if its misfit exceeds this angle, its drift, and so many deviations.
# Lower values would warn of sensors that only overstate their precision, as most do.
_GROSS_ANGLE = math.radians(10.0)
_GROSS_DEVIATIONS = 4.0
# The priors as a whole do so from this share of the pairs. Less would blame them for one bad edge.
_GROSS_SHARE = 0.1

# A mistake is looked for if this share of the pairs has a misfit of this angle. Lower values would
# name faults of calibration that do a map little harm.
_NOTABLE_ANGLE = math.radians(5.0)
_NOTABLE_SHARE = 0.05
# A mistake explains priors if correcting it divides their cost by this. Costs closer to each other
# than that are a tie. A higher ratio would miss a mistake in noisy priors.
_LEAST_GAIN = 2.0
# The log likelihood ratio at which that gain is no chance. Less would trust a handful of priors.
_LEAST_EVIDENCE = 10.0

# Poses that start level, on a robot that does not, differ from right priors by that slope. Lower
# would warn of a ramp; higher would miss a sensor that is mounted at an angle.
_STEEPEST_START = math.radians(25.0)
_VAGUEST_VERTICAL = math.radians(80.0)  # No stated noise excuses more, for 1 often means "unknown".
_MOST_CAUSES_NAMED = 2
_ADVICE = "--no-priors, or priors:=false for the node, leaves them out"


def prior_residuals(snapshot: Snapshot, rotations: Array) -> Array:
    """For each prior, the angle in radians to its node's row of the (n, 4) `rotations`."""
    priors = snapshot.priors
    if priors is None:
        return np.empty(0)
    differences = products(rotations[priors.nodes], inverses(priors.targets))
    return np.where(priors.whole, errors(differences, True), errors(differences, False))


def prior_warnings(snapshot: Snapshot, rotations: Array) -> tuple[str, ...]:
    """What is wrong with the snapshot's priors and `FIX`. The (n, 4) `rotations` solve it."""
    nothing_to_compare = snapshot.priors is None and snapshot.fixed.sum() < 2
    if nothing_to_compare or not len(snapshot.weights):
        return ()
    walk = Walk(snapshot, angles(costs.residuals(snapshot.graph, rotations)))
    kinds = [walk.in_order(kind) for kind in _kinds_of_priors(snapshot)]
    for kind in kinds:
        if warning := _KindCheck(snapshot, walk, kind).warning():
            return (f"the {_noun(kind)} {warning}. {_ADVICE}",)
    nodes = np.flatnonzero(snapshot.fixed)
    fixed = walk.in_order(Attitudes(nodes, snapshot.given[nodes], np.zeros(len(nodes)), True))
    return _fixed_against_edges(snapshot, walk, fixed) or _conflicts(snapshot, walk, kinds, fixed)


def _kinds_of_priors(snapshot: Snapshot) -> list[Attitudes]:
    """Orientations go first: their headings tell more, and one attitude may give both kinds."""
    priors = snapshot.priors
    if priors is None:
        return []
    stated = Attitudes(np.asarray(priors.nodes), priors.targets, 1.0 / priors.weights, False)
    orientations = stated.at(priors.whole)._replace(with_heading=True)
    gravity = stated.at(~priors.whole)
    return [kind for kind in (orientations, gravity) if len(kind.nodes)]


class _KindCheck:
    """Checks the priors of one kind against the edges and against the input's poses."""

    def __init__(self, snapshot: Snapshot, walk: Walk, priors: Attitudes) -> None:
        self._snapshot = snapshot
        self._walk = walk
        self._priors = priors
        self._pairs = walk.near_and_far(priors)
        self._misfits = self._pairs.misfits()
        self._posed = priors.at(_posed_rows(snapshot, walk, priors))

    def warning(self) -> str | None:
        """The rest of a sentence that starts with the priors."""
        return self._against_edges() or self._against_poses() or self._against_neighbours()

    def _against_edges(self) -> str | None:
        if not _is_common(self._misfits > _NOTABLE_ANGLE, _NOTABLE_SHARE):
            return None
        is_gross = _contradict(self._pairs, self._misfits)
        finding = f"contradict the edges, by {_worst(self._snapshot, self._pairs, self._misfits)}"
        if not self._priors.targets[:, :3].any():
            cause = "all are the identity, as from a driver that never set the orientation"
            return f"{finding}. Likely cause: {cause}" if is_gross else None
        causes = [mistake for mistake in self._candidates() if self._explains(mistake, is_gross)]
        if causes:
            return f"{finding}. {_named(self._likeliest(causes))}"
        if is_gross:
            return f"{finding}, which is far beyond their stated noise and any drift"
        return None

    def _candidates(self) -> list[Mistake]:
        """Without the mistakes that drift could feign.

        A bias tilts the axis about which the edges turn, as a sensor mounted at an angle does. On a
        straight road the bias is that axis, which gravity alone cannot tell from an optical frame.
        """
        mistakes = prior_causes.usual_mistakes(self._priors.with_heading)
        if _is_common(self._misfits > _NOTABLE_ANGLE + self._pairs.drifts, _NOTABLE_SHARE):
            return [*mistakes, prior_causes.mounting_from_edges(self._pairs)]
        if self._priors.with_heading:
            return mistakes
        return [mistake for mistake in mistakes if mistake not in prior_causes.OPTICAL_FRAMES]

    def _explains(self, mistake: Mistake, is_gross: bool) -> bool:
        """Whether it ends a contradiction, or fits better by more than chance would.

        For n independent misfits of unknown scale, the log likelihood ratio is `n log(gain)`.
        """
        pairs = self._pairs
        gain = NO_MISTAKE.cost(pairs) / mistake.cost(pairs)
        independent = len(np.unique(pairs.second.nodes)) - mistake.fitted_values
        if gain < _LEAST_GAIN or independent < 1:
            return False
        ends_contradiction = is_gross and not _contradict(pairs, mistake.misfits(pairs))
        return ends_contradiction or independent * math.log(gain) >= _LEAST_EVIDENCE

    def _likeliest(self, causes: list[Mistake]) -> list[Mistake]:
        """Those that tie for the best fit. Of these, any that leave the robot the right way up."""
        cause_costs = [cause.cost(self._pairs) for cause in causes]
        limit = _LEAST_GAIN * min(cause_costs)
        tied = [cause for cause, cost in zip(causes, cause_costs, strict=True) if cost < limit]
        upright = [cause for cause in tied if self._tilt(cause) < _STEEPEST_START]
        return upright or tied

    def _against_poses(self) -> str | None:
        posed = self._posed
        if not len(posed.nodes):
            return None
        tilt = self._tilt(NO_MISTAKE)
        noise = min(_GROSS_DEVIATIONS * math.sqrt(np.median(posed.variances)), _VAGUEST_VERTICAL)
        if tilt < max(_STEEPEST_START, noise):
            return None
        mounting = prior_causes.mounting_from_poses(
            posed.targets, self._snapshot.given[posed.nodes]
        )
        causes = [
            mistake
            for mistake in [*prior_causes.usual_mistakes(posed.with_heading), mounting]
            if self._tilt(mistake) < min(_STEEPEST_START, tilt / _LEAST_GAIN**2)
            and not self._edges_refute(mistake)
        ]
        if not causes:
            return None
        return (
            f"contradict the input's poses, and tilt them by {math.degrees(tilt):.0f} deg. That "
            f"is right only if those poses do not have z up. {_named(causes)}"
        )

    def _edges_refute(self, mistake: Mistake) -> bool:
        pairs = self._pairs
        return len(pairs.drifts) > 0 and mistake.cost(pairs) > _LEAST_GAIN * NO_MISTAKE.cost(pairs)

    def _tilt(self, mistake: Mistake) -> float:
        """The median tilt of the corrected priors from the input's poses, or else from level."""
        if not len(self._posed.nodes):
            return float(np.median(errors(mistake.corrected(self._priors.targets), False)))
        poses = self._snapshot.given[self._posed.nodes]
        differences = products(mistake.corrected(self._posed.targets), inverses(poses))
        return float(np.median(errors(differences, False)))

    def _against_neighbours(self) -> str | None:
        """A few wrong priors among right ones. A false loop closure would look the same."""
        if not self._walk.follows_odometry:
            return None
        pairs = self._walk.neighbours(self._priors)
        misfits = pairs.misfits()
        is_gross = _is_gross(pairs, misfits)
        if not is_gross.any():
            return None
        return (
            f"contradict the odometry in {is_gross.sum():,} of {len(misfits):,} steps, by "
            f"{_worst(self._snapshot, pairs, misfits)}. A prior or an edge there is wrong"
        )


def _fixed_against_edges(snapshot: Snapshot, walk: Walk, fixed: Attitudes) -> tuple[str, ...]:
    """A fixed vertex is an orientation prior without noise. Its position is not judged here."""
    pairs = walk.neighbours(fixed)
    misfits = pairs.misfits()
    one_is_enough = walk.follows_odometry  # Elsewhere a false loop closure may be to blame.
    if not (_is_gross(pairs, misfits).any() if one_is_enough else _contradict(pairs, misfits)):
        return ()
    amount = _worst(snapshot, pairs, misfits)
    return (f"the vertices that FIX holds contradict the edges, by {amount}, and bend the map",)


def _conflicts(
    snapshot: Snapshot, walk: Walk, kinds: list[Attitudes], fixed: Attitudes
) -> tuple[str, ...]:
    """Each kind of prior fits the edges. They may still contradict each other, or `FIX`."""
    rivals = [(fixed, "vertices that FIX holds", kind) for kind in kinds]
    if len(kinds) == 2:
        orientations, gravity = kinds
        rivals.append((orientations, _noun(orientations), gravity))
    for rival, name, kind in rivals:
        pairs = walk.nearest(rival, kind)
        misfits = pairs.misfits()
        if _contradict(pairs, misfits):
            amount = _worst(snapshot, pairs, misfits)
            return (f"the {_noun(kind)} contradict the {name}, by {amount}. {_ADVICE}",)
    return ()


def _posed_rows(snapshot: Snapshot, walk: Walk, priors: Attitudes) -> Array:
    """The priors whose nodes have a pose. None, if the poses are placeholders that fit no edge."""
    forest = walk.forest
    both_posed = snapshot.posed[forest.pairs].all(axis=1)
    residuals = angles(costs.residuals(forest, snapshot.given))[both_posed]
    if len(residuals) and np.median(residuals) > _GROSS_ANGLE:
        return np.empty(0, int)
    return np.flatnonzero(snapshot.posed[priors.nodes])


def _is_gross(pairs: PriorPairs, misfits: Array) -> Array:
    return misfits > _GROSS_ANGLE + pairs.drifts + _GROSS_DEVIATIONS * np.sqrt(pairs.variances)


def _contradict(pairs: PriorPairs, misfits: Array) -> bool:
    return _is_common(_is_gross(pairs, misfits), _GROSS_SHARE)


def _is_common(mask: Array, share: float) -> bool:
    return bool(mask.any() and mask.mean() >= share)


def _noun(priors: Attitudes) -> str:
    return "orientation priors" if priors.with_heading else "gravity priors"


def _worst(snapshot: Snapshot, pairs: PriorPairs, misfits: Array) -> str:
    """The misfit that noise and drift explain least, and where it is."""
    row = np.argmax(misfits / (np.sqrt(pairs.variances) + pairs.drifts))
    first, second = (shown(snapshot.ids[end.nodes[row]]) for end in (pairs.first, pairs.second))
    place = f"at node {first}" if first == second else f"between nodes {first} and {second}"
    return f"{math.degrees(misfits[row]):.0f} deg {place}"


def _named(causes: list[Mistake]) -> str:
    """A fitted mistake covers the usual ones, so it is named only where none of those fits."""
    usual = [cause for cause in causes if not cause.fitted_values]
    descriptions = [cause.description for cause in (usual or causes)[:_MOST_CAUSES_NAMED]]
    return f"Likely cause: {'; or else '.join(descriptions)}"
