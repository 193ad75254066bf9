"""Arrays with room to grow, which cost memory only for the rows that are written.

Growing an array means copying it, which would stall an update. So a column is made far larger than
needed, as an anonymous memory map: the system gives it a page only when that is first written.
"""

from __future__ import annotations

import math
import mmap
from contextlib import suppress
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from rcd_ros.runtime.jit import Array

# Steps this wide make copies rare and early. The last is above the limits on nodes and edges.
_CAPACITIES = (2**9, 2**13, 2**17, 2**21, 2**24, 2**26, 2**32)
_LEAST_MAPPED = 2**20  # bytes. Below it, a system call costs more than the memory that it saves.
_LEAST_ON_DISK = 2**24  # bytes. The same for a temporary file.
_LINUX_MAP_NORESERVE = 0x4000  # Older Pythons do not name it.
_UNRESERVED = mmap.MAP_PRIVATE | getattr(mmap, "MAP_NORESERVE", _LINUX_MAP_NORESERVE)


def capacity_for(rows: int) -> int:
    """The length to give an array that must hold so many rows."""
    return next(capacity for capacity in _CAPACITIES if capacity >= rows)


def plain_column(rows: int, *shape: int, dtype: Any = float) -> Array:
    """Zeros that will all be written, for which the heap's huge pages are quicker."""
    return np.zeros((rows, *shape), dtype)


def column(rows: int, *shape: int, dtype: Any = float) -> Array:
    """Zeros. Large ones are address space alone, until they are written."""
    size = rows * math.prod(shape) * np.dtype(dtype).itemsize
    if size < _LEAST_MAPPED:
        return plain_column(rows, *shape, dtype=dtype)
    pages = mmap.mmap(-1, size, flags=_UNRESERVED)
    # A huge page would cost 2 MB at the first write. A system without them refuses the advice.
    with suppress(OSError):
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, dtype).reshape(rows, *shape)


def grown(array: Array, rows: int) -> Array:
    """A copy with this many rows. The new ones are zero."""
    longer = column(rows, *array.shape[1:], dtype=array.dtype)
    if array.any():  # Copying zeros would cost the pages of a column that is not in use.
        longer[: len(array)] = array
    return longer


def with_grown(columns: Any, rows: int, *names: str) -> Any:
    """The named tuple `columns`, with these of its arrays grown."""
    return columns._replace(**{name: grown(getattr(columns, name), rows) for name in names})


def on_disk(array: Array) -> Array:
    """The same values, mapped from a temporary file if they are many and there is room for one."""
    if array.nbytes >= _LEAST_ON_DISK:
        with suppress(OSError), TemporaryFile() as file:
            file.write(array.data)
            file.flush()
            return np.asarray(np.memmap(file, array.dtype, "c", shape=array.shape))
    return array
