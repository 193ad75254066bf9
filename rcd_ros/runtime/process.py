"""Every setting that we make on the process: garbage collector, allocator and threads.

They act on the whole interpreter, so only our own executables call these functions, and never the
library. This module imports no numba, because the settings must be in place before numba loads.
"""

from __future__ import annotations

import ctypes
import gc
import os
import sys
from contextlib import suppress

# Allocations between two runs of the cycle collector. Loading numba or a state file makes over
# 100,000 objects and next to no garbage. A higher threshold starts faster, but frees it later.
_COMMAND_GC_THRESHOLD = 200_000
_NODE_GC_THRESHOLD = 50_000

# Seconds that a thread may keep the interpreter lock from another. After each kernel the solver
# thread would wait Python's default of 5 ms. A shorter interval spends more time on switching.
_NODE_SWITCH_INTERVAL = 0.0005

_BACKGROUND_NICENESS = 10  # Where cores are few, the solver thread and the middleware go first.

# Options of glibc's `mallopt`, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# Smaller sizes lower the peak of memory, and cost more page faults.
_LARGEST_HEAP_BLOCK = 4 * 2**20  # bytes
_LARGEST_FREE_HEAP_TOP = 16 * 2**20  # bytes


def configure_for_command() -> None:
    """For a run of `rcd`: a quick start, and a low peak of memory."""
    gc.set_threshold(_COMMAND_GC_THRESHOLD)
    _keep_arrays_off_the_heap()


def configure_for_node() -> None:
    """For `rcd_node`: a quick start, and short waits between its threads."""
    sys.setswitchinterval(_NODE_SWITCH_INTERVAL)
    gc.set_threshold(_NODE_GC_THRESHOLD)


def freeze_live_objects() -> None:
    """Spare the cycle collector all objects that exist now. Most are numba's, and stay for good."""
    gc.freeze()


def lower_thread_priority() -> None:
    """Lower the priority of the calling thread, for good. On Linux, `nice` acts on one thread."""
    with suppress(OSError):
        os.nice(_BACKGROUND_NICENESS)


def return_free_memory() -> None:
    """Hand freed memory back to the system.

    glibc would keep a job's scratch, which is several times the graph, for that thread alone.
    """
    with suppress(AttributeError):  # Only glibc has `malloc_trim`.
        ctypes.CDLL(None).malloc_trim(0)


def _keep_arrays_off_the_heap() -> None:
    """glibc would put arrays of up to 32 MB there, and keep much of their memory once freed."""
    with suppress(AttributeError):  # Only glibc has `mallopt`.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, _LARGEST_FREE_HEAP_TOP)
