"""Large graphs: whether the budget holds, how batch solves grow, and a factor that fills in."""

from __future__ import annotations

import signal
import statistics
import time
from itertools import islice

import numpy as np

import rcd_ros
from benchmark.graphs import Graph, from_simulation
from benchmark.measure import in_child, resident_megabytes, trimmed_megabytes, watched
from benchmark.online import BUDGET, percentiles, stream
from benchmark.report import Findings, Options, Row, ratio
from rcd_ros import simulate
from rcd_ros.runtime.warmup import warm_up

SOLVE_LIMIT = 120
LATER_EDGES = 2000
MEMORY_GOAL = 2000  # MB, for the whole process


def budget(options: Options, findings: Findings) -> None:
    """The drive is fed as fast as it is taken, so no background work hides in a pause."""
    for poses, streamed in options.sized(((100_000, 99_999), (1_000_000, 20_000)), ((3000, 2999),)):
        graph = from_simulation(simulate.drive(poses))
        whole, update, closes, settled, bytes_an_edge = in_child(_stream, graph, streamed)
        timers = {"every update": update, "updates that close a loop": update[closes]}
        timers["whole keyframes, with add_edge"] = whole
        for name, seconds in timers.items():
            counts = {"poses": poses, "calls": len(seconds), "seconds": float(seconds.sum())}
            findings.add("Budget of 20 ms", timed=name, **counts, **percentiles(seconds))
        findings.series[f"{poses} poses"] = whole.tolist()
        closing = percentiles(update[closes])["p99 ms"]
        findings.at_most(f"{poses} poses: p99 of closing updates, ms", closing, 25)
        findings.at_most(f"{poses} poses: longest update, ms", 1e3 * update.max(), 50)

        # A keyframe that finds work left over would time that work, not its edge.
        plain = whole[~closes & np.append(True, settled[:-1])]
        row = {"odometry, us": 1e6 * float(np.median(plain[-500:])) if len(plain) else None}
        row |= {"updates out of budget": int((~settled).sum()), "bytes an edge": bytes_an_edge}
        findings.add("At the end of the drive", poses=poses, **row)
    findings.at_most(f"{poses} poses: bytes an edge in Averager", bytes_an_edge, 700)
    poses = options.sized(1_000_000, 3000)
    seconds = in_child(_review, simulate.drive(poses, false_fraction=0.3))
    counts = {"poses": poses, "calls": len(seconds), "seconds": float(seconds.sum())}
    findings.add("Budget of 20 ms", timed="robust, in a review", **counts, **percentiles(seconds))
    findings.at_most(f"{poses} poses: longest update in a review, ms", 1e3 * seconds.max(), 50)


def _review(drive: simulate.Simulation) -> np.ndarray:
    """The seconds of each update that judging all closures takes. Each has one new edge."""
    averager, seconds = rcd_ros.Averager(robust=True), []
    edges = zip(drive.pairs, drive.quaternions_xyzw, drive.translations, strict=True)
    for (i, j), quaternion, translation in islice(edges, len(drive.pairs) - LATER_EDGES):
        averager.add_edge(i, j, quaternion, translation=translation)
    while averager.report().status == "in_progress":
        for (i, j), quaternion, translation in islice(edges, 1):
            averager.add_edge(i, j, quaternion, translation=translation)
        start = time.perf_counter()
        averager.update(BUDGET)
        seconds.append(time.perf_counter() - start)
    return np.array(seconds)


def _stream(graph: Graph, streamed: int) -> tuple:
    """All but the last `streamed` keyframes are added at once, and updated in the same budget."""
    # Arrays, as a list of records would give the garbage collector work inside the timers.
    records, first = np.ones((4, streamed)), graph.nodes - streamed
    loaded = int((graph.pairs[:, 1] < first).sum())
    before, averager = trimmed_megabytes(), rcd_ros.Averager()
    for row in range(loaded):
        averager.add_edge(*graph.pairs[row].tolist(), graph.quaternions_xyzw[row])
    while averager.update(BUDGET).status == "in_progress":
        pass
    for count, (rows, status, whole, update) in enumerate(stream(graph, averager, first)):
        records[:, count] = whole, update, len(rows) > 1, status != "in_progress"
    size = 1e6 * (trimmed_megabytes() - before) / len(graph.pairs)
    return *records[:2], *records[2:].astype(bool), size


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
