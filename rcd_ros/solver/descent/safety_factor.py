"""How much more may be left to gain than the Laplacian predicts.

The Laplacian is the Hessian only where residuals are zero. Large residuals flatten the cost along
slow modes, which the gradient hardly shows. But they also make a step gain more or less than was
predicted, and that *misfit* can be seen:

    misfit = min(|gain / predicted - 1|, 1),    factor = LEAST_FACTOR * exp(GROWTH * misfit)

A larger factor keeps online updates nearer to the optimum, at the price of more refinements.
"""

from __future__ import annotations

import math

LEAST_FACTOR = 1.1
MOST_FACTOR = 1e3
# Misfits of 0.5%, 10% and 50% have been seen with up to 1.01, 1.6 and 16 times the predicted gain
# left. This growth keeps the factor well above those.
GROWTH = 15.0
FIRST_MISFIT = 0.025  # Assumed until steps have shown otherwise.
MEMORY = 0.98  # The share of the worst misfit that is still remembered one step later.


class SafetyFactor:
    """We take it that at most `factor` times the predicted gain is left."""

    def __init__(self) -> None:
        self._misfit = MEMORY * FIRST_MISFIT  # The worst of recent steps.
        self.factor = _factor_for(self._misfit)

    def observe(self, predicted: float, gain: float) -> None:
        """Learn from a full step with the Laplacian. One that was refused has gained zero."""
        misfit = min(abs(gain / predicted - 1.0), 1.0)
        self._misfit = max(MEMORY * self._misfit, misfit)
        self.factor = _factor_for(self._misfit)


def _factor_for(misfit: float) -> float:
    return min(LEAST_FACTOR * math.exp(GROWTH * misfit), MOST_FACTOR)
