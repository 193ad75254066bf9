"""One update for each keyframe, beside iSAM2, and how close each stays to the optimum."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import rcd_ros
from benchmark import peers
from benchmark.graphs import Graph, by_node, from_file
from benchmark.measure import in_child, measure
from benchmark.report import Findings, Options, Row, ratio

SPEED_GOALS = {"parking-garage": 5, "sphere2500": 25, "torus3D": 40}
SWEPT = ("sphere2500", "torus3D")  # Sweeps are to do most of the work on these.
BUDGET = 0.02
TURNS_FOR = 30.0  # seconds
CHECKED_UPDATES = 250  # for each graph, unless --every-update


def run(options: Options, findings: Findings) -> None:
    for name, goal in SPEED_GOALS.items():
        graph = from_file(options.data / f"{name}.g2o", options.sized(None, 300))
        ours, isam2 = _in_turns(graph, options)
        for solver, row in {"rcd_ros": ours, "iSAM2": isam2}.items():
            findings.series[f"{name}/{solver}"] = row.pop("latencies")
            findings.add("Online", graph=name, solver=solver, **row)
        findings.at_least(f"{name}: online, times faster than iSAM2", ratio(isam2, ours), goal)
        if name != "parking-garage":
            findings.at_least(f"{name}: iSAM2's p99 over ours", ratio(isam2, ours, "p99 ms"), 1)
    for name in (*SPEED_GOALS, "intel", "kitti_05"):
        graph = from_file(options.data / f"{name}.g2o", options.sized(None, 300))
        if len(graph.pairs) < graph.nodes:  # Cut short before its first loop.
            continue
        checks = graph.nodes if options.every_update else options.sized(CHECKED_UPDATES, 20)
        accuracy = in_child(_accuracy, graph, checks)
        findings.add("Online accuracy", graph=name, **accuracy)
        findings.at_most(
            f"{name}: worst excess cost over {accuracy['checked']} converged updates",
            accuracy["worst excess"],
            1e-4,
        )
        if name in SWEPT:
            refining = accuracy["refining"] / accuracy["closing a loop"]
            findings.at_least(f"{name}: sweeps' share of the gain", accuracy["sweeps' share"], 0.5)
            findings.at_most(f"{name}: share of closing updates that refine", refining, 0.5)


def stream(
    graph: Graph, averager: rcd_ros.Averager, first: int = 1
) -> Iterator[tuple[range, str, float, float]]:
    """For each keyframe from `first` on: its rows, the status, its seconds, and those of `update`.

    Timed for a keyframe: adding its edges from Python, one `update`, and reading its estimate.
    """
    for node, rows in enumerate(graph.keyframes()[first - 1 :], start=first):
        pairs = graph.pairs[rows.start : rows.stop].tolist()
        quaternions = graph.quaternions_xyzw[rows.start : rows.stop].tolist()
        start = time.perf_counter()
        for (i, j), quaternion in zip(pairs, quaternions, strict=True):
            averager.add_edge(i, j, quaternion)
        added = time.perf_counter()
        report = averager.update(BUDGET)
        updated = time.perf_counter()
        if rows:  # Without an edge to an older node, it has not arrived yet.
            averager.orientation(node)
        yield rows, report.status, time.perf_counter() - start, updated - added


def _in_turns(graph: Graph, options: Options) -> tuple[Row, Row]:
    """Ours and iSAM2, from the round with the median ratio. A shared machine's speed drifts."""
    rounds: list[tuple[Row, Row]] = []
    deadline, isam2 = time.perf_counter() + options.sized(TURNS_FOR, 0.0), peers.isam2(graph)
    while len(rounds) % 2 == 0 or time.perf_counter() < deadline:
        ours = _timed(_our_job(graph), by_node, graph, options)
        rounds.append((ours, _timed(isam2, peers.quaternions_xyzw, graph, options)))
    return sorted(rounds, key=lambda pair: pair[1]["seconds"] / pair[0]["seconds"])[
        len(rounds) // 2
    ]


def _our_job(graph: Graph) -> Callable[[], tuple[np.ndarray, rcd_ros.Solution]]:
    def job() -> tuple[np.ndarray, rcd_ros.Solution]:
        averager = rcd_ros.Averager()
        seconds = [seconds for _, _, seconds, _ in stream(graph, averager)]
        return np.array(seconds), averager.solution()

    return job


def _timed(job: Callable, estimate_of: Callable, graph: Graph, options: Options) -> Row:
    """The total is the sum of the keyframes' timers, from the run whose total is the median."""
    runs: list[np.ndarray] = []

    def recorded() -> Any:
        seconds, answer = job()
        runs.append(seconds)
        return answer

    def judge(answer: Any) -> Row:
        warm = sorted(runs[1:] or runs, key=np.sum)
        seconds = warm[len(warm) // 2]
        cost = graph.cost(estimate_of(answer))
        return {
            "seconds": float(seconds.sum()),
            "runs": len(warm),
            **percentiles(seconds),
            "cost": cost,
            "excess": cost / _optimum(graph) - 1,
            "latencies": seconds.tolist(),
        }

    return measure(recorded, judge, options.patience, limit=120).row()


def percentiles(seconds: np.ndarray) -> Row:
    values = 1e3 * np.percentile(seconds, [50, 99, 100])
    return dict(zip(("p50 ms", "p99 ms", "max ms"), values.tolist(), strict=True))


def _accuracy(graph: Graph, checks: int) -> Row:
    """A run of its own, which holds updates that closed a loop against a certified solve."""
    closing = [rows.stop for rows in graph.keyframes() if len(rows) > 1]
    chosen = {closing[k] for k in np.linspace(0, len(closing) - 1, checks, dtype=int)}
    averager = rcd_ros.Averager()
    excesses, out_of_budget, refining, report = [], 0, 0, averager.report()
    for rows, status, _, _ in stream(graph, averager):
        before, report = report, averager.report()
        refining += len(rows) > 1 and report.refinements > before.refinements
        if status == "in_progress":
            out_of_budget += 1
        elif rows.stop in chosen:
            so_far = graph.first(rows.stop)
            excesses.append(so_far.cost(by_node(averager.solution())) / _optimum(so_far) - 1)
    return {
        "updates": graph.nodes - 1,
        "closing a loop": len(closing),
        "refining": refining,
        "sweeps' share": report.epoch_gain / (report.epoch_gain + report.refinement_gain),
        "out of budget": out_of_budget,
        "checked": len(excesses),
        "worst excess": max(excesses, default=None),
    }


def _optimum(graph: Graph) -> float:
    solution = rcd_ros.solve(graph.pairs, graph.quaternions_xyzw)
    if solution.status != "certified":
        raise RuntimeError(f"no proven optimum to compare with at {len(graph.pairs)} edges")
    return graph.cost(by_node(solution))
