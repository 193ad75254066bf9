"""Graphs that lose nodes, or gain edges in an awkward order: does the time follow the change?"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

import rcd_ros
from benchmark.measure import in_child, resident_megabytes
from benchmark.online import BUDGET
from benchmark.report import Findings, Options, Row, ratio

WINDOW, TIMED_STEPS = 1000, 1000
CLOSURE_PERIOD, CLOSURE_REACH = 10, 50
TURN, OTHER_TURN = (0.0, 0.0, 0.1, 1.0), (0.1, 0.0, 0.0, 1.0)


def window(options: Options, findings: Findings) -> None:
    """Each step adds a node, and every tenth a closure. It removes the oldest, and updates."""
    steps = options.sized(200_000, 4000)
    for robust in (False, True):
        early, late = in_child(_slide, steps, robust)
        findings.add("Sliding window of 1,000 nodes", robust=robust, **early)
        findings.add("Sliding window of 1,000 nodes", robust=robust, **late)
        name = f"window{', robust' if robust else ''}: step {steps} over step {early['step']}"
        findings.at_most(name, ratio(late, early, "us a step"), 1.5, late["excess"] < 1e-4)


def _slide(steps: int, robust: bool) -> list[Row]:
    rng, averager, rows = np.random.default_rng(0), rcd_ros.Averager(robust=robust), []
    truth = Rotation.from_rotvec(np.cumsum(rng.normal(0, 0.05, (steps + 1, 3)), axis=0))
    nodes = np.arange(steps + 1)
    measured = {
        reach: (truth[np.maximum(nodes - reach, 0)].inv() * truth * noise).as_quat().tolist()
        for reach in (1, CLOSURE_REACH)
        for noise in [Rotation.from_rotvec(rng.normal(0, 0.002, (steps + 1, 3)))]
    }
    edges = {}  # by number
    for node in range(1, steps + 1):
        if node % TIMED_STEPS == 1:
            start = time.process_time()
        closes = node >= CLOSURE_REACH and node % CLOSURE_PERIOD == 0
        for reach in (1, CLOSURE_REACH)[: 1 + closes]:
            edge = node - reach, node, measured[reach][node]
            edges[averager.add_edge(*edge)] = edge
        if node >= WINDOW:
            averager.remove_node(node - WINDOW)
        report = averager.update(BUDGET)
        averager.orientation(node)
        if node in (2 * WINDOW, steps):
            row = {"step": node, "us a step": 1e6 * (time.process_time() - start) / TIMED_STEPS}
            rejected = averager.solution().rejected
            kept = [e for k, e in edges.items() if e[0] > node - WINDOW and k not in rejected]
            optimum = rcd_ros.solve([edge[:2] for edge in kept], [edge[2] for edge in kept]).cost
            rows.append(
                {**row, "process MB": resident_megabytes(), "excess": report.cost / optimum - 1}
            )
    return rows


def orders(options: Options, findings: Findings) -> None:
    """With an update after each edge."""
    cases: dict[str, Callable[[int], float]] = {
        "chain, oldest first": partial(_chain, np.sort),
        "chain, newest first": partial(_chain, np.flip),
        "chain, shuffled": partial(_chain, np.random.default_rng(0).permutation),
        "replace_edge at a hub": _hub,
    }
    for name, job in cases.items():
        sizes = options.sized((20_000, 200_000), (500, 5000))
        small, large = (min(in_child(job, edges) for _ in range(3)) for edges in sizes)
        findings.add("Intake", order=name, **{f"{sizes[0]}, s": small, f"{sizes[1]}, s": large})
        findings.at_most(f"{name}: ten times the edges", large / small, 15)


def _chain(arrange: Callable[[np.ndarray], np.ndarray], edges: int) -> float:
    averager, sources = rcd_ros.Averager(), arrange(np.arange(edges)).tolist()
    start = time.process_time()
    for source in sources:
        averager.add_edge(source, source + 1, TURN)
        averager.update(BUDGET)
    return time.process_time() - start


def _hub(edges: int) -> float:
    averager = rcd_ros.Averager()
    for spoke in range(1, edges + 1):
        averager.add_edge(0, spoke, TURN)
    start = time.process_time()
    for spoke in range(1, edges + 1):
        averager.replace_edge(0, spoke, OTHER_TURN)
        averager.update(BUDGET)
    return time.process_time() - start
