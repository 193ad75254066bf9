"""False loop closures: accuracy and time beside GTSAM's graduated non-convexity (GNC)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

import rcd_ros
from benchmark import peers, recorded
from benchmark.graphs import Graph, by_node, from_file, from_simulation
from benchmark.measure import Unfinished, in_child, measure
from benchmark.online import percentiles, stream
from benchmark.recorded import LIMIT
from benchmark.report import Findings, Options, Row
from rcd_ros import simulate
from rcd_ros.formats import read_graph

THRESHOLDS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # degrees
DRIVES = ((0.5, 1), (0.9, 1), (0.9, 5))  # share of closures that are false, length of their runs
MANY_DRIVES, SEEDS = (*DRIVES, (0.5, 10), (0.9, 20)), 30


@dataclass(frozen=True)
class Case:
    name: str
    graph: Graph
    truth: dict[int, tuple]  # quaternions, not always for every node
    statistic: str
    goal: float  # degrees


def run(options: Options, findings: Findings) -> None:
    for share, length in options.sized(DRIVES, DRIVES[:1]):
        drive = simulate.drive(options.sized(1000, 300), false_fraction=share, false_run=length)
        name = f"drive, {share:.0%} false in runs of {length}"
        case = Case(name, from_simulation(drive), dict(enumerate(drive.truth_xyzw)), "mean", 1.5)
        _compare(case, options, findings)
    _many_drives(options, findings)
    if not options.quick:
        graph, truth = (
            from_file(options.data / "ellis.g2o"),
            _truth(options.data / "ellis_truth.g2o"),
        )
        _compare(Case("ellis", graph, truth, "median", 1.0), options, findings)
        recorded.run(options, findings)


def _many_drives(options: Options, findings: Findings) -> None:
    """How often the goal is missed, beside a solve that is told which closures are false."""
    errors: dict[str, list[float]] = defaultdict(list)
    kinds, seeds = options.sized(MANY_DRIVES, DRIVES[:1]), range(options.sized(SEEDS, 1))
    for (share, length), planar, seed in product(kinds, (False, True), seeds):
        drive = simulate.drive(
            2000, seed=seed, false_fraction=share, false_run=length, planar=planar
        )
        for solver, rows, settings in (
            ("robust", slice(None), {"robust": True, "translations": drive.translations}),
            ("robust, rotations only", slice(None), {"robust": True}),
            ("told which are false", ~drive.false, {}),
        ):
            edges = drive.pairs[rows], drive.quaternions_xyzw[rows]
            estimate = by_node(rcd_ros.solve(*edges, certify=False, **settings))
            errors[solver].append(simulate.angular_errors(estimate, drive.truth_xyzw).mean())
    for solver, radians in errors.items():
        means = np.degrees(radians)
        row = {
            "drives": len(means),
            "over 1.5 degrees": int((means > 1.5).sum()),
            "median degrees": float(np.median(means)),
            "worst": float(means.max()),
        }
        findings.add("Drives of 2,000 poses", solver=solver, **row)


def _online(case: Case) -> Row:
    """One update of 20 ms for each keyframe, with unit weights, and then `certify`."""
    averager = rcd_ros.Averager(robust=True)
    seconds = np.array([seconds for _, _, seconds, _ in stream(case.graph, averager)])
    errors = _errors(by_node(averager.certify()), case)
    return {"seconds": float(seconds.sum()), **percentiles(seconds), **errors}


def _truth(path: Path) -> dict[int, tuple]:
    return {node: pose.quaternion_xyzw for node, pose in read_graph(path).poses.items()}


def _compare(case: Case, options: Options, findings: Findings) -> None:
    """On rotations alone. We run at our defaults, and GNC at its best threshold in hindsight."""
    graph = case.graph

    def row(job: Callable, estimate_of: Callable) -> Row:
        try:
            return measure(
                job, lambda answer: _errors(estimate_of(answer), case), options.patience / 5, LIMIT
            ).row()
        except Unfinished as reason:
            return {"status": f"{reason} (limit {LIMIT:.0f} s)"}

    def solve(robust: bool) -> Callable:
        return lambda: rcd_ros.solve(
            graph.pairs, graph.quaternions_xyzw, graph.weights, certify=False, robust=robust
        )

    key = f"{case.statistic} degrees"
    ours = row(solve(robust=True), by_node)
    tries = [
        {**row(peers.gnc(graph, np.radians(cut)), peers.quaternions_xyzw), "threshold degrees": cut}
        for cut in options.sized(THRESHOLDS, THRESHOLDS[2:4])
    ]
    best = min(tries, key=lambda tried: (round(tried.get(key, 180), 2), tried.get("seconds", 0)))
    findings.add("Robust", graph=case.name, solver="rcd_ros", **ours)
    findings.add("Robust", graph=case.name, solver="GNC", **best)
    findings.add("Robust", graph=case.name, solver="least squares", **row(solve(False), by_node))
    findings.add("Robust, online", graph=case.name, **in_child(_online, case))
    for tried in tries:
        findings.add("GNC at each threshold", graph=case.name, **tried)
    findings.at_most(f"{case.name}: {case.statistic} error, degrees", ours.get(key), case.goal)


def _errors(estimate_xyzw: np.ndarray, case: Case) -> Row:
    errors = simulate.angular_errors(estimate_xyzw[list(case.truth)], list(case.truth.values()))
    degrees = np.degrees(errors)
    return {"mean degrees": float(degrees.mean()), "median degrees": float(np.median(degrees))}
