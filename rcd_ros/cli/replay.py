"""`rcd replay`: keyframe by keyframe through the online engine, then certified."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterable

import numpy as np

from rcd_ros.cli import console, options, report
from rcd_ros.cli.plot import History
from rcd_ros.formats import read_changes
from rcd_ros.graph.records import GraphChange
from rcd_ros.online.tracker import Tracker
from rcd_ros.solver.warmup import warm_up


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_solving_options(parser)
    options.add_setting(parser, "time_budget_ms", "MS", flag="--budget-ms")


def run(args: argparse.Namespace) -> int:
    settings, warnings = options.settings_from(args), console.Warnings()
    tracker = Tracker(settings)
    with console.progress_bar("replaying") as progress:
        changes = read_changes(
            args.input, settings, topic=args.topic, warn=warnings, progress=progress
        )
        history = _replay(tracker, changes, settings.time_budget_ms / 1e3)
    options.require_edges(args.input, tracker.graph)

    started = time.perf_counter()
    with console.clock("certifying"):
        tracker.averager.certify()
    seconds = time.perf_counter() - started + sum(history.latencies)

    snapshot = tracker.snapshot()
    outcome = report.Outcome(tracker.graph, snapshot.solution, snapshot.edges, warnings)
    median, p99, longest = np.percentile(1e3 * np.array(history.latencies), (50, 99, 100)).tolist()
    facts = {
        "seconds": seconds,
        "updates": len(history.latencies),
        "latency_ms": {"median": median, "p99": p99, "max": longest},
    }
    report.finish(args, outcome, lambda: snapshot.with_solved_positions().poses(), facts, history)
    return 0


def _replay(tracker: Tracker, changes: Iterable[GraphChange], budget: float) -> History:
    """One update for each change that changes anything."""
    history = History([], [], budget)
    for number, change in enumerate(changes):
        if not number:  # Bad input is refused before this wait, and no latency includes it.
            warm_up(console.note)
        started = time.perf_counter()
        if tracker.apply(change):
            history.costs.append(tracker.update(budget).cost)
            history.latencies.append(time.perf_counter() - started)
    return history
