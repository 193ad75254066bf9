"""Limited-memory BFGS: corrects a preconditioner by the curvature that recent steps met."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import SPAN, Sliced, spans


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


def _inner(a: Array, b: Array) -> Sliced[float]:
    total = 0.0
    for first, last in spans(len(a), 3 * SPAN):
        total += inner(last - first, a[first:], b[first:])
        yield
    return total


def _combine(a: float, x: Array, b: float, y: Array, out: Array) -> Sliced[None]:
    for first, last in spans(len(out), 3 * SPAN):
        combine(last - first, a, x[first:], b, y[first:], out[first:])
        yield


class Lbfgs:
    """Holds up to `depth` pairs of a step and the change of gradient over it, all of one size."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._pairs: list[tuple[Array, Array, float]] = []

    def __len__(self) -> int:
        return len(self._pairs)

    @property
    def has_history(self) -> bool:
        return bool(self._pairs)

    def clear(self) -> None:
        self._pairs = []

    def remember(
        self, size: int, length: float, direction: Array, old: Array, new: Array
    ) -> Sliced[None]:
        """Note that the step `length * direction` took the gradient from `old` to `new`."""
        full = len(self._pairs) == self._depth
        step, change = self._pairs.pop(0)[:2] if full else (np.empty(size), np.empty(size))
        yield from _combine(length, direction, 0.0, direction, step)
        yield from _combine(1.0, new, -1.0, old, change)
        bend = yield from _inner(step, change)
        if bend > 0.0:
            self._pairs.append((step, change, bend))
        else:  # Not convex here, so what was learnt no longer applies.
            self.clear()

    def direction(
        self, size: int, gradient: Array, precondition: Callable[[Array], Sliced[None]], out: Array
    ) -> Sliced[float]:
        """Write the quasi-Newton step to `out`. Returns the slope along it, which is negative."""
        out, pairs, shares = out[:size], self._pairs, []
        yield from _combine(-1.0, gradient, 0.0, gradient, out)
        for step, change, bend in reversed(pairs):
            shares.append((yield from _inner(step, out)) / bend)
            yield from _combine(1.0, out, -shares[-1], change, out)
        yield from precondition(out)
        for step, change, bend in pairs:
            share = shares.pop() - (yield from _inner(change, out)) / bend
            yield from _combine(1.0, out, share, step, out)
        return (yield from _inner(out, gradient))
