"""The whole wait for a large graph file, beside GTSAM's reading of it."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmark.measure import Unfinished, in_child
from benchmark.report import Findings, Options
from rcd_ros import simulate
from rcd_ros.formats import write_result
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.records import Poses

INFORMATION = np.diag([400.0, 400.0, 400.0, 250_000.0, 250_000.0, 250_000.0]).ravel()
# The call alone is timed, without the start of Python and the import.
READ_G2O = """import gtsam, json, os, sys, time
start = time.perf_counter()
factors, poses = gtsam.readG2o(sys.argv[1], True)
print(json.dumps({"seconds": time.perf_counter() - start, "edges": factors.size()}), flush=True)
os._exit(0)"""


def run(options: Options, findings: Findings) -> None:
    """Timed: `rcd solve in.g2o -o out.g2o` as a process, from start to exit."""
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "in.g2o"), Path(folder, "out.g2o")
        _write_drive(source, 100)
        _solve(source, result)  # Any compiling happens here.

        poses = options.sized(300_000, 1000)
        in_child(_write_drive, source, poses)
        # Taking turns exposes both to the same drift in the machine's speed.
        turns = [(_solve(source, result), _read(source)) for _ in range(options.sized(3, 1))]
        ours, theirs = (statistics.median(t[k]["seconds"] for t in turns) for k in range(2))
        valid = turns[0][0]["certified"] and _read(result)["edges"] == turns[0][1]["edges"]
        size = {"poses": poses, "file MB": source.stat().st_size / 1e6}
        findings.add("Files", command="rcd solve -o", **size, **turns[0][0] | {"seconds": ours})
        findings.add("Files", command="gtsam.readG2o", **size, seconds=theirs)
        findings.at_most(f"rcd solve -o over readG2o, {poses:,} poses", ours / theirs, 3, valid)

        poses = options.sized(1_000_000, 2000)
        in_child(_write_drive, source, poses)
        row, size = _solve(source, result), {"poses": poses, "file MB": source.stat().st_size / 1e6}
        findings.add("Files", command="rcd solve -o", **size, **row)
        name = f"peak memory of rcd solve -o, {poses:,} poses, MB"
        findings.at_most(name, row["peak MB"], 1300, bool(row["certified"]))


def _write_drive(path: Path, poses: int) -> None:
    """With a vertex for each pose, poses at their full length, and information that varies."""
    drive, ids = simulate.drive(poses), list(range(poses))
    steps = np.hstack([drive.translations, drive.quaternions_xyzw])
    information = np.random.default_rng(0).integers(1, 9, (len(steps), 1)) * INFORMATION
    edges = EdgeBuilder().edges(ids, drive.pairs, steps, information=information).edges
    write_result(path, Poses(ids, np.hstack([drive.truth_positions, drive.truth_xyzw])), edges)


def _solve(source: Path, result: Path) -> dict[str, float]:
    command = [sys.executable, "-m", "rcd_ros", "solve", str(source), "-o", str(result)]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        summary = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise Unfinished(f"rcd solve ended with wait status {status}")
    return {
        "seconds": time.perf_counter() - start,
        "peak MB": usage.ru_maxrss * 1024 / 1e6,
        "certified": "certified" in summary,
    }


def _read(path: Path) -> dict[str, float]:
    return json.loads(subprocess.check_output([sys.executable, "-c", READ_G2O, str(path)]))
