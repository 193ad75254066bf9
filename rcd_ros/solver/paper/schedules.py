"""The paper's Algorithms 2 (RCD) and 3 (RCDL) as it states them, for comparison with `auto`."""

from __future__ import annotations

from collections.abc import Callable

from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.descent.schedule import MOST_STEPS, TOLERANCE, Descent

MOST_EPOCHS = 20_000
# Epochs alone cannot reach `TOLERANCE` in the predicted gain, so RCD stops at this or above.
RCD_TOLERANCE = 100.0 * TOLERANCE
CHECK_SPACING = 1.1  # A check costs a solve, so the next waits for this many times the epochs.
PERIOD_INCREASE = 2  # Epochs that a fruitless refinement adds to the wait between refinements.


def rcd(descent: Descent) -> Sliced[None]:
    """Algorithm 2: epochs alone. They crawl on long loops, so a small gain is checked first."""
    margin = max(1.0, RCD_TOLERANCE / descent.tolerance)
    next_check = 0.0
    for epoch in range(1, MOST_EPOCHS + 1):
        gain = yield from descent.epoch()
        stuck = gain == 0.0
        if stuck or (_is_small(gain, descent) and epoch > next_check):
            stationary = yield from descent.stationary(margin)
            descent.conclude(stationary)
            next_check = CHECK_SPACING * epoch
        if stuck or descent.converged:
            return


def rcdl(descent: Descent) -> Sliced[None]:
    """Algorithm 3: epochs with local refinement, which comes more rarely each time it fails."""
    period = 0
    for epoch in range(1, MOST_EPOCHS + 1):
        gain = yield from descent.epoch()
        if descent.converged and _is_small(gain, descent):
            return
        descent.reopen()
        if period == 0 or epoch % period == 0:
            cost_before = descent.cost
            yield from _refine_to_the_end(descent)
            if descent.cost >= cost_before:
                period += PERIOD_INCREASE


def _refine_to_the_end(descent: Descent) -> Sliced[None]:
    for _ in range(MOST_STEPS):
        yield from descent.refine()
        if descent.converged or descent.stalled:
            descent.conclude(converged=True)
            return


def _is_small(gain: float, descent: Descent) -> bool:
    return gain <= descent.tolerance * descent.cost


SCHEDULES: dict[str, Callable[[Descent], Sliced[None]]] = {
    "auto": Descent.run,
    "rcdl": rcdl,
    "rcd": rcd,
}
