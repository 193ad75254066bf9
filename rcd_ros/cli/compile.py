"""`rcd compile`: runs the whole warm-up, which leaves every kernel in the cache."""

from __future__ import annotations

import argparse
import os
import time
from collections.abc import Callable
from pathlib import Path

from rcd_ros.cli import console
from rcd_ros.errors import RcdError
from rcd_ros.runtime import cache
from rcd_ros.runtime.jit import RUNS_AS_PYTHON
from rcd_ros.runtime.parallel_warmup import ParallelWarmUp
from rcd_ros.runtime.warmup import Stage

_ADVICE = "set NUMBA_CACHE_DIR to a folder of your own"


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
    if damaged := cache.remove_damaged():
        console.note(f"removed damaged kernels from the cache: {damaged}")
    has_compiled = compile_all(_refuse_without_a_folder)
    _check_that_all_are_saved()
    folders = cache.folders_of(cache.used)
    _warn_if_elsewhere(folders)
    seconds = time.perf_counter() - args.started
    opening = "The compiled code is" if has_compiled else "Nothing to compile: the code is"
    print(f"{opening} in {' and '.join(map(str, folders))} ({seconds:.3g} s).")
    return 0


def compile_all(notify: Callable[[str], object]) -> bool:
    """Load every kernel, with a progress bar. True if any had to be compiled."""
    with console.progress_bar("compiling") as progress:
        warm_up = ParallelWarmUp(Stage, notify, progress)
        warm_up.run()
    return warm_up.has_compiled


def _refuse_without_a_folder(notice: str) -> None:
    if cache.folders().writable is None:
        raise RcdError(f"no folder for compiled code is writable; {_ADVICE}")
    console.note(notice)


def _check_that_all_are_saved() -> None:
    missing = [entry for entry in cache.used if not cache.holds(entry)]
    if missing:
        causes = {cache.unsaved.get(entry, "it was removed meanwhile") for entry in missing}
        raise RcdError(
            f"{len(missing)} of {len(cache.used)} kernels could not be kept in "
            f"{cache.folders().writable} ({'; '.join(sorted(causes))}), so every start will "
            f"compile them; make room there, or {_ADVICE}"
        )


def _warn_if_elsewhere(folders: list[Path]) -> None:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen and folders != [Path(chosen, "rcd_ros")]:
        console.warn(f"NUMBA_CACHE_DIR is {chosen}, which this user does not own or cannot write")
