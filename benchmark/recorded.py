"""`robust` on what real systems recorded, beside GTSAM's GNC on whole poses. Both at defaults."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import rcd_ros
from benchmark import peers
from benchmark.measure import Unfinished, measure
from benchmark.report import Findings, Options, Row, ratio
from rcd_ros.formats import read_graph
from rcd_ros.graph.records import Edge
from rcd_ros.simulate import angular_errors

FILES = {  # Each file's truth, if it has one.
    "kitti_05_false_loops": "kitti_05",
    **{f"field/kitti_07_{threshold}": "field/kitti_07" for threshold in ("0.00", "0.60")},
    **{f"field/kitti_08_{threshold}": "field/kitti_08" for threshold in ("0.00", "0.80", "1.00")},
    **{f"field/bicocca_{threshold}": "field/bicocca" for threshold in ("0.00", "0.25")},
    "field/vins_kitti_00": "field/vins_kitti_00",
    **dict.fromkeys(("field/tunnels", "field/rtabmap_2loops", "field/cubicle", "field/ringCity")),
}
MARGIN = 0.5  # Degrees above the better of odometry alone and least squares.
LIMIT = 60.0  # Seconds for one call.


def run(options: Options, findings: Findings) -> None:
    for name, truth in FILES.items():
        poses = read_graph(options.data / f"{truth}_truth.g2o").poses if truth else {}
        known = {node: pose.quaternion_xyzw for node, pose in poses.items()}
        _compare(options.data / f"{name}.g2o", known, options, findings)
    bicocca, cubicle = (options.data / f"field/{name}.g2o" for name in ("bicocca_0.00", "cubicle"))
    robust, plain = _command("replay", bicocca, "--robust"), _command("replay", bicocca)
    findings.at_most("bicocca_0.00: replay --robust / replay", ratio(robust, plain), 3)
    warned, quiet = _command("solve", cubicle), _command("solve", options.data / "torus3D.g2o")
    findings.at_most("solve of cubicle / solve of torus3D", ratio(warned, quiet), 2)


def _compare(path: Path, truth: dict, options: Options, findings: Findings) -> None:
    graph = read_graph(path)
    edges, ranks = list(graph.edges), {node: k for k, node in enumerate(sorted(graph.nodes))}
    odometry = [abs(ranks[edge.source] - ranks[edge.target]) == 1 for edge in edges]

    def judged(estimate: dict, rejected: int) -> Row:
        if not truth:
            return {"rejected": rejected}
        errors = angular_errors([estimate[node] for node in truth], list(truth.values()))
        return {"rejected": rejected, "degrees": float(np.degrees(errors).mean())}

    def ours(solution: rcd_ros.Solution) -> Row:
        estimate = dict(zip(solution.ids, solution.quaternions_xyzw, strict=True))
        return judged(estimate, len(solution.rejected))

    def timed(job: Callable, judge: Callable) -> Row:
        try:
            measured = measure(job, judge, options.patience / 5, LIMIT)
        except Unfinished as reason:
            return {"status": str(reason)}
        return {**measured.outcome, "seconds": measured.seconds}

    job, read = peers.gnc_on_poses(edges, odometry)
    rows = {
        "solve": timed(_solve(edges, robust=True), ours),
        "GNC": timed(job, lambda answer: judged(*read(answer))),
    }
    baselines = {}
    if truth:
        chain = [edge for edge, trusted in zip(edges, odometry, strict=True) if trusted]
        for name, some in (("odometry", chain), ("least squares", edges)):
            baselines[name] = ours(_solve(some, robust=False)())["degrees"]
        replayed = judged(_command("replay", path, "--robust")["estimate"], 0)
        rows["replay"] = {"degrees": replayed["degrees"]}
        worst = max(rows["solve"].get("degrees", 180.0), replayed["degrees"])
        findings.at_most(f"{path.stem}: degrees", worst, round(min(baselines.values()) + MARGIN, 2))
    figures = {f"{name} {key}": value for name, row in rows.items() for key, value in row.items()}
    findings.add("Recorded graphs", graph=path.stem, **baselines, **figures)


def _solve(edges: Sequence[Edge], robust: bool) -> Callable[[], rcd_ros.Solution]:
    pairs = np.array([(edge.source, edge.target) for edge in edges])
    turns, weights, moves, move_weights = (
        np.array([getattr(edge, field) for edge in edges])
        for field in ("quaternion_xyzw", "weight", "translation", "translation_weight")
    )
    evidence = {"translations": moves, "translation_weights": move_weights}
    settings = {"certify": False, "robust": robust, "distinct": True, **evidence}
    return lambda: rcd_ros.solve(pairs, turns, weights, nodes=np.unique(pairs), **settings)


def _command(*arguments: Any) -> Row:
    """The whole process's seconds, and the orientations that it wrote."""
    with tempfile.TemporaryDirectory() as folder:
        output, start = Path(folder, "out.g2o"), time.perf_counter()
        command = [sys.executable, "-m", "rcd_ros", *map(str, arguments), "-o", str(output)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - start
        if not output.exists():
            raise Unfinished(done.stderr)
        poses = read_graph(output).poses
    return {"seconds": seconds, "estimate": {k: pose.quaternion_xyzw for k, pose in poses.items()}}
