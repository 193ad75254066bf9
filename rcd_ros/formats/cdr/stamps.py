"""Times, between seconds, nanoseconds and the `sec` and `nanosec` of `builtin_interfaces/Time`.

A stamp of zero means that the time is not known.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

NANOSECONDS_PER_SECOND = 1_000_000_000
_SECONDS_LIMIT = 2**31  # `sec` is an int32.
_LAST_SEC = _SECONDS_LIMIT - 1
_LAST_NANOSEC = NANOSECONDS_PER_SECOND - 1


def to_seconds(sec: Any, nanosec: Any) -> Any:
    """The time in seconds, for two numbers or for two arrays."""
    return sec + 1e-9 * nanosec


def split_seconds(seconds: float) -> tuple[int, int]:
    """`sec` and `nanosec`. A time too late for them becomes the latest that they can hold."""
    sec = math.floor(seconds)
    if sec > _LAST_SEC:
        return _LAST_SEC, _LAST_NANOSEC
    nanosec = round((seconds - sec) * 1e9)
    if nanosec > _LAST_NANOSEC:
        return sec, _LAST_NANOSEC
    return sec, nanosec


def split_nanoseconds(nanoseconds: Any) -> tuple[Any, Any]:
    """`sec` and `nanosec`, for an integer or for an array of them."""
    return divmod(nanoseconds, NANOSECONDS_PER_SECOND)


def to_nanoseconds(stamps: np.ndarray, fallback_ns: int) -> np.ndarray:
    """(n,) seconds as int64 nanoseconds, with `fallback_ns` for those unknown or out of range."""
    known = (stamps != 0.0) & (np.abs(stamps) < _SECONDS_LIMIT)
    # The fraction is scaled by itself: a float64 cannot hold today's time to the nanosecond.
    sec, fraction = np.divmod(np.where(known, stamps, 0.0), 1.0)
    nanosec = np.rint(fraction * 1e9).astype(np.int64)
    return np.where(known, sec.astype(np.int64) * NANOSECONDS_PER_SECOND + nanosec, fallback_ns)


def is_usable_stamp(seconds: float) -> bool:
    """Whether the time is known, and a message can hold it."""
    return 0.0 < seconds < _SECONDS_LIMIT
