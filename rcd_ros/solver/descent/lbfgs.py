"""Limited-memory BFGS: corrects a preconditioner by the curvature that recent steps met.

It remembers pairs of a step `s` and the change of gradient `y` over it. The direction comes from
the two-loop recursion, with the preconditioner as the first guess of the inverse Hessian.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import SPAN, Sliced, spans


@kernel
def inner(size: int, a: Array, b: Array) -> float:
    """`a^T b` over the first `size` entries. Unlike BLAS, it wakes no threads."""
    first = second = third = 0.0
    for k in range(size // 3):  # Sizes are multiples of three. The three sums run in parallel.
        first += a[3 * k] * b[3 * k]
        second += a[3 * k + 1] * b[3 * k + 1]
        third += a[3 * k + 2] * b[3 * k + 2]
    return first + second + third


@kernel
def combine(size: int, a: float, x: Array, b: float, y: Array, out: Array) -> None:
    """`out = a x + b y` over the first `size` entries. `out` may be `x` or `y`."""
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


class _SecantPair(NamedTuple):
    s: Array  # A step.
    y: Array  # The change of gradient over it.
    s_dot_y: float  # Positive.


class Lbfgs:
    """Holds up to `depth` pairs, all of one size and oldest first."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._pairs: list[_SecantPair] = []

    @property
    def has_history(self) -> bool:
        return bool(self._pairs)

    def clear(self) -> None:
        self._pairs = []

    def remember(
        self, size: int, length: float, direction: Array, old: Array, new: Array
    ) -> Sliced[None]:
        """Note that the step `length * direction` took the gradient from `old` to `new`."""
        if len(self._pairs) == self._depth:
            s, y, _ = self._pairs.pop(0)  # The oldest pair gives up its arrays.
        else:
            s, y = np.empty(size), np.empty(size)
        yield from _combine(length, direction, 0.0, direction, s)
        yield from _combine(1.0, new, -1.0, old, y)
        s_dot_y = yield from _inner(s, y)
        if s_dot_y > 0.0:
            self._pairs.append(_SecantPair(s, y, s_dot_y))
        else:  # The cost is not convex here, so what was learnt does not apply.
            self.clear()

    def direction(
        self, size: int, gradient: Array, precondition: Callable[[Array], Sliced[None]], out: Array
    ) -> Sliced[float]:
        """Write the step `d = -H^-1 g` to `out`. Returns the slope `g^T d`, which is negative.

        `precondition(v)` multiplies `v` in place by the first guess of `H^-1`.
        """
        out = out[:size]
        pairs = self._pairs
        alphas = []
        yield from _combine(-1.0, gradient, 0.0, gradient, out)
        for s, y, s_dot_y in reversed(pairs):
            alpha = (yield from _inner(s, out)) / s_dot_y
            alphas.append(alpha)
            yield from _combine(1.0, out, -alpha, y, out)
        yield from precondition(out)
        for s, y, s_dot_y in pairs:
            beta = (yield from _inner(y, out)) / s_dot_y
            yield from _combine(1.0, out, alphas.pop() - beta, s, out)
        return (yield from _inner(out, gradient))
