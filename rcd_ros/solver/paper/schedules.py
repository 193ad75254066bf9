"""The paper's two algorithms as it states them, for comparison with `auto`."""

from __future__ import annotations

from collections.abc import Callable

from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.descent.schedule import MOST_STEPS, TOLERANCE, Descent

MOST_EPOCHS = 20_000


def rcd(descent: Descent) -> Sliced[None]:
    """Epochs alone. They crawl on long loops, so a small gain is checked before it is believed."""
    next_check, margin = 0.0, max(1.0, 100.0 * TOLERANCE / descent.tolerance)
    for epoch in range(1, MOST_EPOCHS + 1):
        gain = yield from descent.epoch()
        if gain == 0.0 or (gain <= descent.tolerance * descent.cost and epoch > next_check):
            descent.converged = yield from descent.stationary(margin)
            next_check = 1.1 * epoch
        if gain == 0.0 or descent.converged:
            return


def rcdl(descent: Descent) -> Sliced[None]:
    """Epochs with local refinement, which is called more rarely each time that it fails."""
    period = 0
    for epoch in range(1, MOST_EPOCHS + 1):
        gain = yield from descent.epoch()
        if descent.converged and gain <= descent.tolerance * descent.cost:
            return
        descent.reopen()
        if period == 0 or epoch % period == 0:
            before = descent.cost
            for _ in range(MOST_STEPS):
                yield from descent.refine()
                if descent.converged or descent.stalled:
                    descent.converged = True
                    break
            if not descent.cost < before:
                period += 2


SCHEDULES: dict[str, Callable[[Descent], Sliced[None]]] = {
    "auto": Descent.run,
    "rcdl": rcdl,
    "rcd": rcd,
}
