"""`rcd compile`: runs the whole warm-up, which leaves every kernel in the cache."""

from __future__ import annotations

import argparse
import time

from rcd_ros.cli import console
from rcd_ros.errors import RcdError
from rcd_ros.runtime import cache
from rcd_ros.runtime.jit import RUNS_AS_PYTHON
from rcd_ros.runtime.warmup import warm_up


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The code is for this user and this model of processor. NUMBA_CACHE_DIR names another "
        "folder for it, and NUMBA_CPU_NAME=generic makes it suit any processor; set either for "
        "the node too."
    )


def run(args: argparse.Namespace) -> int:
    if RUNS_AS_PYTHON:
        print("NUMBA_DISABLE_JIT is set, so the kernels run as Python and nothing is compiled.")
        return 0
    folder = cache.folders().writable
    if folder is None:
        raise RcdError("no folder for compiled code is writable; set NUMBA_CACHE_DIR to your own")
    with console.clock("compiling"):
        warm_up()
    seconds = time.perf_counter() - args.started
    print(f"The compiled code is in {folder} ({seconds:.3g} s).")
    return 0
