"""Limited-memory BFGS: corrects a preconditioner by the curvature that recent steps met."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rcd_ros.jit import Array, kernel


@kernel
def inner(size: int, a: Array, b: Array) -> float:
    """A dot product that, unlike BLAS's, wakes no threads."""
    first = second = third = 0.0
    for k in range(size // 3):  # Sizes are multiples of three.
        first += a[3 * k] * b[3 * k]
        second += a[3 * k + 1] * b[3 * k + 1]
        third += a[3 * k + 2] * b[3 * k + 2]
    return first + second + third


@kernel
def combine(size: int, a: float, x: Array, b: float, y: Array, out: Array) -> None:
    """`out = a x + b y`."""
    for k in range(size):
        out[k] = a * x[k] + b * y[k]


class Curvature:
    """Holds up to `depth` pairs of a step and the change of gradient over it."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._pairs: list[tuple[Array, Array, float]] = []
        self._spare: list[tuple[Array, Array, float]] = []

    def __len__(self) -> int:
        return len(self._pairs)

    def forget(self) -> None:
        self._spare += self._pairs
        self._pairs.clear()

    def remember(self, size: int, length: float, direction: Array, old: Array, new: Array) -> None:
        """Note that the step `length * direction` took the gradient from `old` to `new`."""
        if len(self._pairs) == self._depth:
            self._spare.append(self._pairs.pop(0))
        if self._spare and len(self._spare[-1][0]) >= size:
            step, change, _ = self._spare.pop()
        else:
            self._spare.clear()
            step, change = np.empty(len(direction)), np.empty(len(direction))
        combine(size, length, direction, 0.0, direction, step)
        combine(size, 1.0, new, -1.0, old, change)
        bend = inner(size, step, change)
        if bend > 0.0:
            self._pairs.append((step, change, bend))
        else:  # Not convex here, so what was learnt no longer applies.
            self._spare.append((step, change, bend))
            self.forget()

    def direction(
        self, size: int, gradient: Array, precondition: Callable[[Array], None], out: Array
    ) -> float:
        """Write the quasi-Newton step to `out`. Returns the slope along it, which is negative."""
        combine(size, -1.0, gradient, 0.0, gradient, out)
        shares = []
        for step, change, bend in reversed(self._pairs):
            shares.append(inner(size, step, out) / bend)
            combine(size, 1.0, out, -shares[-1], change, out)
        precondition(out)
        for step, change, bend in self._pairs:
            combine(size, 1.0, out, shares.pop() - inner(size, change, out) / bend, step, out)
        return inner(size, gradient, out)
