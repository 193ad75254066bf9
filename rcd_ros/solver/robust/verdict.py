"""One choice of edges, what the model makes of it, and the score by which two are compared.

The score of a set K of kept runs stands for the logarithm of its posterior. By the chain rule that
would sum each run's evidence, given the runs before it in some order. Here each run r counts with
the mean of its evidence when it comes first, against the odometry, and when it comes last, against
all other kept edges. That is exact where runs bear on each other in pairs, and takes no solve:

    score(K) = sum_{r in K} (first(r) + min(last(r), SURE + unexplained(r) max(first(r), 0))) / 2
             + sum_{r in K} support(r)
             + sum_classes log Beta(1 + kept runs, 1 + rejected runs)

False closures agree with each other too, as two flipped sightings of a tag do. So what other
closures say for a run counts up to SURE only. `unexplained` is the share of the odometry's
variance that they leave in its loop. Between trips the odometry says nothing: `first` is zero.
It is by the model of the first round, and `last` is by the model that the rounds have settled on.

`support` prefers a run to a lone closure. It is `RUN_SIZE_EXPONENT log size` within a trip. Between
trips there is little else to go by, and it is `VOTE size`. The last sum is the prior of keeping so
many runs of each class of size, if any share of true ones is as likely as another.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rcd_ros.geometry.quaternions import angles
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.certificate.dual import Dual
from rcd_ros.solver.certificate.escape import Proof
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.robust.innovations import innovations
from rcd_ros.solver.robust.model import SURE, Loops, Model
from rcd_ros.solver.robust.runs import Runs
from rcd_ros.solver.robust.scaled_edges import ScaledEdges

# The descent may be rough: the innovations take one more linear step from where it ends.
STEPS_PER_ROUND = 30
ROUND_TOLERANCE = 1e-5
MOST_CHORDAL_WORK = 2e7  # Of the factor. Graphs that fill in more are too well connected to wind.
# Each closure of a run is one more recognition of the place, so its prior odds grow as this power
# of its size. More lets a long false run beat short true ones; less lets a stray beat a true run.
RUN_SIZE_EXPONENT = 2.0
VOTE = SURE / 2  # Two more closures between trips leave no doubt.
UNCHECKED_VARIANCE = 1e8  # At scale 1. Only a loop through an edge without weight has so much.


@dataclass(frozen=True)
class Verdict:
    """One choice of edges, and what the model makes of it."""

    runs: Runs
    kept: Array  # For each edge.
    rotations: Array  # The optimum of the kept edges.
    positions: Array  # In steps. All zero if translations are not judged.
    model: Model
    loops: Loops  # For each run, against all other kept edges.
    log_odds: Array  # For each run.

    @property
    def kept_runs(self) -> Array:
        return self.runs.with_any(self.kept)

    @property
    def is_checked(self) -> Array:
        """For each run, whether other kept edges predict its rotation. A bridge's they do not."""
        return self.loops.total_rotation_variance < UNCHECKED_VARIANCE

    def bridges(self, edges: ScaledEdges) -> Array:
        """A mask of the kept runs that alone hold two parts of the graph together."""
        return self.kept_runs & ~self.is_checked & self.runs.with_any(edges.has_rotation)

    def refitted(self) -> Sliced[Verdict]:
        """The same choice, with the model fitted to its loops."""
        model = yield from self.model.fitted(self.loops)
        return replace(self, model=model, log_odds=model.log_odds(self.loops))


def judge(
    edges: ScaledEdges, runs: Runs, kept: Array, start: Array, model: Model, may_wind: bool = False
) -> Sliced[Verdict]:
    """Solve for the `kept` edges from the rotations `start`, and weigh each run by the `model`.

    If a loop `may_wind`, or close the wrong way round, a chordal start is tried too.
    """
    descent = Descent(edges.graph.with_edges(kept), start.copy(), tolerance=ROUND_TOLERANCE)
    yield from descent.run(STEPS_PER_ROUND)
    pattern = yield from descent.preconditioner.pattern()
    if may_wind and pattern is not None and pattern.work <= MOST_CHORDAL_WORK:
        yield from Proof(descent).reinitialise(Dual(descent.graph, pattern, descent.rotations))
    rotations = descent.rotations
    del descent  # Its factor and vectors are as large as all that follows.
    loops, positions = yield from innovations(edges, runs, kept, rotations, pattern)
    return Verdict(runs, kept, rotations, positions, model, loops, model.log_odds(loops))


def residual_angles(edges: ScaledEdges, rotations: Array) -> Array:
    """For each edge, in radians. Zero for one that measures no rotation."""
    return np.where(edges.has_rotation, angles(residuals(edges.graph, rotations)), 0.0)


class Score:
    """The score of the verdicts of one search. Two compare only by the same model."""

    def __init__(self, first: Verdict) -> None:
        """Nothing but odometry bears on a run within one trip, in the `first` verdict."""
        evidence = first.model.evidence(first.loops)
        runs = first.runs
        self.evidence_alone = np.where(runs.between_trips, 0.0, evidence)
        self._variance_alone = first.loops.total_rotation_variance
        self._support = np.where(
            runs.between_trips, VOTE * runs.sizes, RUN_SIZE_EXPONENT * np.log(runs.sizes)
        )

    def of(self, verdict: Verdict, model: Model) -> float:
        is_kept, first = verdict.kept_runs, self.evidence_alone
        unexplained = np.minimum(verdict.loops.total_rotation_variance / self._variance_alone, 1.0)
        most = SURE + unexplained * np.maximum(first, 0.0)
        last = np.minimum(model.evidence(verdict.loops), most)
        score = float((0.5 * (first + last) + self._support)[is_kept].sum())
        size_class = verdict.loops.size_class
        counts = zip(np.bincount(size_class, is_kept), np.bincount(size_class), strict=True)
        for kept, total in counts:
            score += math.lgamma(1 + kept) + math.lgamma(1 + total - kept) - math.lgamma(2 + total)
        return score
