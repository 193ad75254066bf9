"""Long arrays, set up in slices: the first touch of memory takes as long as a pass over it."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import SPAN, Sliced, spans


def filled(length: int, value: int, dtype: Any) -> Sliced[Array]:
    """`np.full`, for an array that is then written in no particular order."""
    if length <= SPAN:
        return np.full(length, value, dtype)
    array = np.empty(length, dtype)
    for first, last in spans(length):
        array[first:last] = value
        yield
    return array


def copied(array: Array, length: int) -> Sliced[Array]:
    """`array` at the start of a new one of `length`."""
    copy = np.empty(length, array.dtype)
    for first, last in spans(len(array)):
        copy[first:last] = array[first:last]
        yield
    return copy
