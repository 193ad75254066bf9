"""Long arrays, set up in slices: the first touch of memory takes as long as a pass over it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from rcd_ros.jit import Array
from rcd_ros.slices import Sliced

SPAN = 1 << 17  # Numbers that numpy goes through between pauses.


def spans(length: int) -> Iterator[slice]:
    """Consecutive parts of `range(length)`, each a slice's worth."""
    return (slice(first, min(first + SPAN, length)) for first in range(0, length, SPAN))


def filled(length: int, value: int, dtype: Any) -> Sliced[Array]:
    """`np.full`, for an array that is then written in no particular order."""
    array = np.empty(length, dtype)
    for span in spans(length):
        array[span] = value
        yield
    return array


def copied(array: Array, length: int) -> Sliced[Array]:
    """`array` at the start of a new one of `length`."""
    copy = np.empty(length, array.dtype)
    for span in spans(len(array)):
        copy[span] = array[span]
        yield
    return copy
