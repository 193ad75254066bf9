"""`rcd replay`: keyframe by keyframe through the online engine, then certified."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rcd_ros.cli import console, options, report
from rcd_ros.cli.plot import History
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import GraphChange
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.runtime import warmup
from rcd_ros.solver.batch import with_fixed_held


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_solving_options(parser)
    options.add_setting(parser, "method")
    options.add_setting(parser, "time_budget_ms", "MS", flag="--budget-ms")


def run(args: argparse.Namespace) -> int:
    settings = options.settings_from(args)
    warnings = console.Warnings()
    options.check_output(args)
    reader = options.reader_for(args, warnings)
    engine = PoseEngine(settings, PoseGraph())
    warmup.load(warmup.Stage.KEYFRAMES)
    warmup.load_for_updates(settings.robust)
    with console.progress_bar("replaying") as progress:
        history, removed = _replay(engine, reader.changes(progress), settings.time_budget_ms / 1e3)
    reader.warn_of_lost(removed, engine.graph)
    options.require_edges(args.input, engine.graph)

    started = time.perf_counter()
    with console.clock("certifying"):
        solution = with_fixed_held(engine.certify(), settings.method)
    seconds = time.perf_counter() - started + sum(history.latencies)

    snapshot = take_snapshot(engine.graph.store, with_noise=True)
    solution = replace(solution, snapshot=snapshot)  # Whole poses need the edges' noise.
    result = report.CommandResult(snapshot, solution, warnings, reader.remainder)
    median, p99, longest = np.percentile(1e3 * np.array(history.latencies), (50, 99, 100)).tolist()
    facts = {
        "method": settings.method,
        "seconds": seconds,
        "updates": len(history.latencies),
        "latency_ms": {"median": median, "p99": p99, "max": longest},
    }
    report.finish(args, result, facts, history)
    return 0


def _replay(
    engine: PoseEngine, changes: Iterable[GraphChange], budget: float
) -> tuple[History, list[NodeId]]:
    """One update for each change that has an effect. Also returns the removed nodes."""
    history = History([], [], budget)
    removed: list[NodeId] = []
    for change in changes:
        started = time.perf_counter()
        if delta := engine.apply(change):
            history.costs.append(engine.update(budget).cost)
            history.latencies.append(time.perf_counter() - started)
            removed += delta.removed_nodes
    return history, removed
