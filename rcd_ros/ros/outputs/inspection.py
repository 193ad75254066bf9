"""What an estimate's residuals say of the input: false loop closures, and priors that are wrong."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.solver.prior_check import prior_residuals, prior_warnings
from rcd_ros.solver.solution import IN_PROGRESS, Solution

_MOST_SUSPECTS_NAMED = 3


class PriorResiduals(NamedTuple):
    """Angles in radians."""

    median: float
    largest: float


class Inspection(NamedTuple):
    warnings: dict[str, tuple[str, ...]]  # By kind, for each kind that was looked into.
    prior_residuals: PriorResiduals | None  # None without priors.


def inspect(solution: Solution, robust: bool) -> Inspection:
    """With `robust`, false closures are left out already. Before convergence, true ones misfit."""
    snapshot, rotations = solution.snapshot, solution.solved_rotations
    warnings = {"priors": prior_warnings(snapshot, rotations)}
    if not robust and solution.status != IN_PROGRESS:
        warnings["suspects"] = _suspect_warnings(solution)
    residuals = prior_residuals(snapshot, rotations)
    if not len(residuals):
        return Inspection(warnings, None)
    return Inspection(warnings, PriorResiduals(float(np.median(residuals)), float(residuals.max())))


def _suspect_warnings(solution: Solution) -> tuple[str, ...]:
    suspects, snapshot = solution.suspects, solution.snapshot
    if not len(suspects):
        return ()
    worst = snapshot.pairs[snapshot.edge_of_number[suspects[:_MOST_SUSPECTS_NAMED]]]
    names = ", ".join(f"{snapshot.ids[i]!r} -> {snapshot.ids[j]!r}" for i, j in worst)
    return (
        f"residuals point to false loop closures, worst {names}; "
        "set the parameter robust to leave such edges out",
    )
