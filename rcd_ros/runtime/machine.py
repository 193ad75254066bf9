"""The cores and the memory that this process may use. A container has less than its machine."""

from __future__ import annotations

import math
import os
import sys
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")  # In a container, the files here hold its own limits.
_KILOBYTE = 1024


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0))
    quota_and_period = _numbers(_CGROUP / "cpu.max")
    if quota_and_period:
        quota, period = quota_and_period
        return min(cores, math.ceil(quota / period))
    return cores


def free_bytes() -> int:
    free = sys.maxsize  # If the system does not say.
    words = _words(Path("/proc/meminfo"))
    if "MemAvailable:" in words:
        free = int(words[words.index("MemAvailable:") + 1]) * _KILOBYTE
    limit, used = _numbers(_CGROUP / "memory.max"), _numbers(_CGROUP / "memory.current")
    if limit and used:
        return min(free, limit[0] - used[0])
    return free


def _numbers(path: Path) -> list[int]:
    """Empty if there is no such file, or if it says `max` for no limit."""
    words = _words(path)
    return list(map(int, words)) if all(map(str.isdecimal, words)) else []


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
