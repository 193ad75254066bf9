"""How much more may be left to gain than the Laplacian predicts.

It is the Hessian only where residuals are zero. Large ones flatten the cost along slow modes, which
a gradient hardly shows. They also make steps gain other than predicted, and that can be seen.
"""

from __future__ import annotations

import math

LEAST, MOST = 1.1, 1e3
GROWTH = 15.0  # A misfit of 0.5% has come with up to 1% more, 10% with 60%, and 50% with 16 times.
FIRST_MISFIT, MEMORY = 0.025, 0.98


class SafetyFactor:
    """At most `factor` times the predicted gain is left."""

    def __init__(self) -> None:
        self._misfit = FIRST_MISFIT  # The worst of recent steps, as a share of their prediction.
        self.observe(1.0, 1.0)

    def observe(self, predicted: float, gain: float) -> None:
        """Learn from a whole step with the Laplacian."""
        self._misfit = max(MEMORY * self._misfit, min(abs(gain / predicted - 1.0), 1.0))
        self.factor = min(LEAST * math.exp(GROWTH * self._misfit), MOST)
