"""The wait before a first answer, with and without compiled kernels in the cache.

The first launch is measured against the released commit, in the same run.
"""

from __future__ import annotations

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmark.measure import in_child
from benchmark.release import ROOT, released_checkout
from benchmark.report import Findings, Options, Row, ratio
from rcd_ros import simulate

IMPORTS = ["-c", "import numba, scipy.sparse.linalg"]
EVERY_KERNEL = ["-m", "rcd_ros", "compile"]
KEYFRAMES = 2000  # Of the drive that waits for the node, with 150 loop closures.
PATIENCE = 900.0  # seconds
FIRST, CONVERGED, CERTIFIED = "first estimate, s", "converged, s", "certified, s"
COMPILE = "rcd compile, s"


def run(options: Options, findings: Findings) -> None:
    _warm_start(options, findings)
    ours: Row = {}
    released: Row = {}
    if not options.quick:
        ours = _first_launch(ROOT)
        findings.add("From an empty cache", version="this one", **ours)
        with released_checkout() as checkout:
            released = _first_launch(checkout.resolve())
        findings.add("From an empty cache", version="released", **released)
    findings.at_most("first compile of every kernel, s", ours.get(COMPILE), 60)
    findings.at_most("first estimate, over the release's", ratio(ours, released, FIRST), 1 / 3)
    findings.at_most("rcd compile, over the release's", ratio(ours, released, COMPILE), 0.7)


def _warm_start(options: Options, findings: Findings) -> None:
    """Timed: a whole Python process, from start to exit."""
    solve = ["-m", "rcd_ros", "solve", str(options.data / "smallGrid3D.g2o")]
    _seconds(solve)
    # Taking turns exposes both to the same drift in the machine's speed.
    turns = [(_seconds(IMPORTS), _seconds(solve)) for _ in range(options.sized(7, 1))]
    imports, solving = map(statistics.median, zip(*turns, strict=True))
    findings.add("Start-up", command=IMPORTS[1], seconds=imports, runs=len(turns))
    findings.add("Start-up", command="rcd solve smallGrid3D.g2o", seconds=solving, runs=len(turns))
    findings.at_most("rcd solve over importing numba and scipy", solving / imports, 2)


def _first_launch(checkout: Path) -> Row:
    """The node's times, and that of `rcd compile`, each from an empty cache of its own."""
    compileall.compile_dir(checkout / "rcd_ros", quiet=1)  # As an installation does.
    row: Row = {}
    for measure in (_node_times, _compile_time):
        with tempfile.TemporaryDirectory() as empty_cache:
            row |= in_child(_in_checkout, checkout, empty_cache, measure)
    return row


def _in_checkout(checkout: Path, cache: str, measure: Callable[[], Row]) -> Row:
    """The processes that `measure` starts run this checkout's code, with this cache."""
    os.environ.update(PYTHONPATH=str(checkout), NUMBA_CACHE_DIR=cache)
    os.chdir(checkout)
    return measure()


def _compile_time() -> Row:
    return {COMPILE: _seconds(EVERY_KERNEL)}


def _node_times() -> Row:
    """From the start of the node's process until a client has estimates of the whole drive."""
    from benchmark.client import edge_messages, running_node

    messages = edge_messages(simulate.drive(KEYFRAMES))
    statuses = {
        FIRST: ("in_progress", "converged", "certified"),
        CONVERGED: ("converged", "certified"),
        CERTIFIED: ("certified",),
    }
    times = {}
    start = time.perf_counter()
    with running_node() as client:
        client.send_all(messages)
        client.wait_for(lambda: client.arrivals, "the first estimate", PATIENCE)
        for name, accepted in statuses.items():
            client.settle(len(messages), accepted)
            times[name] = time.perf_counter() - start
    return times


def _seconds(arguments: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start
