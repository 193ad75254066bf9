"""Large graphs: whether the budget holds, how batch solves grow, and a factor that fills in."""

from __future__ import annotations

import signal
import statistics
import time

import numpy as np

import rcd_ros
from benchmark.graphs import Graph, from_simulation
from benchmark.measure import in_child, resident_megabytes, watched
from benchmark.online import percentiles, stream
from benchmark.report import Findings, Options, Row, ratio
from rcd_ros import simulate
from rcd_ros.solver.warmup import warm_up

STREAM_LIMIT = 180.0  # seconds
SOLVE_LIMIT = 120
MEMORY_GOAL = 2000  # MB, for the whole process


def budget(options: Options, findings: Findings) -> None:
    """The drive is fed as fast as it is taken, so no background work hides in a pause."""
    poses = options.sized(100_000, 3000)
    graph = from_simulation(simulate.drive(poses))
    whole, update, closes, settled = in_child(_stream, graph)
    finished = len(whole) == poses - 1
    rows = {"every update": update, "updates that close a loop": update[closes]}
    rows["whole keyframes, with add_edge"] = whole
    for name, seconds in rows.items():
        counts = {"poses": len(whole) + 1, "calls": len(seconds), "seconds": float(seconds.sum())}
        findings.add("Budget of 20 ms", timed=name, **counts, **percentiles(seconds))
    findings.series["drive"] = whole.tolist()
    findings.at_most(
        f"{poses} poses: p99 of update, ms", percentiles(update)["p99 ms"], 25, finished
    )
    findings.at_most(f"{poses} poses: longest keyframe, ms", 1e3 * whole.max(), 50, finished)

    # A keyframe that finds work left over would time that work, not its edge.
    plain = np.flatnonzero(~closes & np.append(True, settled[:-1]))
    early, late = (
        1e6 * np.median(whole[plain[np.argsort(np.abs(plain - near))[:500]]])
        for near in (1000, len(whole))
    )
    findings.add(
        "Odometry keyframe",
        **{"us at 1000 poses": early, "us at the end": late},
        **{"updates out of budget": int((~settled).sum())},
    )
    findings.at_most(
        f"odometry edge at {poses} poses over one at 1000", late / early, 1.5, finished
    )


def _stream(graph: Graph) -> list[np.ndarray]:
    # Arrays, as a list of records would give the garbage collector work inside the timers.
    records = np.zeros((4, graph.nodes - 1))
    deadline = time.perf_counter() + STREAM_LIMIT
    for count, (rows, status, whole, update) in enumerate(stream(graph, rcd_ros.Averager()), 1):
        records[:, count - 1] = whole, update, len(rows) > 1, status != "in_progress"
        if time.perf_counter() > deadline:
            break
    return [*records[:2, :count], *records[2:, :count].astype(bool)]


def growth(options: Options, findings: Findings) -> None:
    small, large = (
        in_child(_solve, from_simulation(simulate.drive(poses)), 3, fresh=True)
        for poses in options.sized((100_000, 1_000_000), (2000, 20_000))
    )
    findings.tables["Growth of a certified solve"] = [small, large]
    proven = small["status"] == large["status"] == "certified"
    span = f"{small['nodes']} to {large['nodes']} poses"
    findings.at_most(f"{span}: growth of time", ratio(large, small), 15, proven)
    findings.at_most(f"{span}: growth of memory", ratio(large, small, "MB"), 15, proven)
    findings.at_most(
        f"{large['nodes']} poses: process MB", large["process MB"], MEMORY_GOAL, proven
    )


def fill_in(options: Options, findings: Findings) -> None:
    simulation = simulate.sparse_random_graph(options.sized(50_000, 2000), degree=6, sigma=0.05)
    row = in_child(_solve, from_simulation(simulation), 1, fresh=True)
    findings.add("Sparse random graph", **row)
    findings.at_most(
        f"random graph of {row['nodes']} nodes: process MB",
        row["process MB"],
        MEMORY_GOAL,
        valid=row["status"] != "in_progress",
    )


def _solve(graph: Graph, runs: int) -> Row:
    """Timed: all of `solve`, with its kernels loaded and its memory newly taken from the system.

    Runs in a fresh interpreter, so "process MB" is what a user's program would need in all.
    """
    warm_up()
    times = []
    for _ in range(runs):
        solution = None  # The last answer must not count towards this run's peak.
        signal.alarm(SOLVE_LIMIT)
        solution, seconds, megabytes = watched(
            lambda: rcd_ros.solve(graph.pairs, graph.quaternions_xyzw)
        )
        times.append(seconds)
    return {
        "nodes": solution.nodes,
        "edges": solution.edges,
        "seconds": statistics.median(times),
        "runs": runs,
        "MB": megabytes,
        "process MB": resident_megabytes(peak=True),
        "cost": solution.cost,
        "status": solution.status,
    }
