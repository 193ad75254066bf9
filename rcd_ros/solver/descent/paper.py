"""The paper's two algorithms as it states them, for comparison with `auto`."""

from __future__ import annotations

from rcd_ros.slices import Sliced
from rcd_ros.solver.descent.schedule import MOST_STEPS, Descent

MOST_EPOCHS = 20_000


def rcd(descent: Descent) -> Sliced[None]:
    """Epochs alone. They crawl on long loops, so a small gain is checked before it is believed."""
    next_check = 0.0
    while not descent.converged and descent.epochs < MOST_EPOCHS:
        gain = descent.epoch()
        if gain == 0.0 or (
            gain <= descent.tolerance * descent.cost and descent.epochs > next_check
        ):
            descent.converged = yield from descent.stationary(margin=100.0)
            next_check = 1.1 * descent.epochs
        if gain == 0.0:
            return
        yield


def rcdl(descent: Descent) -> Sliced[None]:
    """Epochs with local refinement, which is called more rarely each time that it fails."""
    period = 0
    while descent.epochs < MOST_EPOCHS:
        gain = descent.epoch()
        if descent.converged and gain <= descent.tolerance * descent.cost:
            return
        descent.reopen()
        if period == 0 or descent.epochs % period == 0:
            before = descent.cost
            for _ in range(MOST_STEPS):
                descent.refine()
                yield
                if descent.converged or descent.stalled:
                    descent.converged = True
                    break
            if not descent.cost < before:
                period += 2
