"""The wait before a first answer, with and without compiled kernels in the cache."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmark.report import Findings, Options

IMPORTS = ["-c", "import numba, scipy.sparse.linalg"]
EVERY_KERNEL = ["-m", "rcd_ros", "compile"]


def run(options: Options, findings: Findings) -> None:
    """Timed: a whole Python process, from start to exit."""
    solve = ["-m", "rcd_ros", "solve", str(options.data / "smallGrid3D.g2o")]
    _seconds(solve)
    # Taking turns exposes both to the same drift in the machine's speed.
    turns = [(_seconds(IMPORTS), _seconds(solve)) for _ in range(options.sized(7, 1))]
    imports, solving = map(statistics.median, zip(*turns, strict=True))
    findings.add("Start-up", command=IMPORTS[1], seconds=imports, runs=len(turns))
    findings.add("Start-up", command="rcd solve smallGrid3D.g2o", seconds=solving, runs=len(turns))
    findings.at_most("rcd solve over importing numba and scipy", solving / imports, 2)

    compiling = None
    if not options.quick:
        with tempfile.TemporaryDirectory() as empty_cache:
            compiling = _seconds(EVERY_KERNEL, NUMBA_CACHE_DIR=empty_cache)
        findings.add("Start-up", command="compiling every kernel", seconds=compiling, runs=1)
    findings.at_most("first compile of every kernel, s", compiling, 60)


def _seconds(arguments: list[str], **variables: str) -> float:
    command, environment = [sys.executable, *arguments], {**os.environ, **variables}
    start = time.perf_counter()
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start
