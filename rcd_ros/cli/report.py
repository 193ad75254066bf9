"""The result of a command: as text or JSON, and as the files that were asked for."""

from __future__ import annotations

import argparse
import json
import math
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rcd_ros.cli import console
from rcd_ros.formats import write_graph
from rcd_ros.formats.g2o.remainder import Remainder
from rcd_ros.formats.text import STANDARD_STREAM, counted
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph.dead_reckoning import starting_poses
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.graph.snapshot import Snapshot

if TYPE_CHECKING:
    from rcd_ros import Solution
    from rcd_ros.cli.plot import History

_MOST_NAMED = 5  # edges in a line of text; the JSON has them all
_MEANINGS = {
    "certified": "proven globally optimal",
    "converged": "a stationary point, not proven optimal",
    "in_progress": "not a stationary point",
}


@dataclass
class CommandResult:
    snapshot: Snapshot
    solution: Solution
    warn: console.Warnings
    remainder: Remainder = field(default_factory=Remainder)

    def warn_of_components(self) -> None:
        if self.solution.components > 1:
            self.warn(
                f"the graph has {self.solution.components} components; each is solved in a frame "
                "of its own, fixed by its first node"
            )

    def warn_of_false_closures(self) -> None:
        suspects = self._described(self.solution.suspects)
        if suspects:
            # Without their residuals, which are small once the odometry has bent to fit them.
            names = _named(suspects, residuals=False)
            self.warn(
                f"the residuals point to false loop closures, the worst being {names}; "
                "--robust finds such edges and leaves them out"
            )

    def facts(self, for_json: bool) -> dict[str, Any]:
        """The fields that every command reports. Only JSON pays for the residual bound."""
        names = "nodes edges components cost lower_bound status seconds density"
        names += " residual_bound" * for_json
        priors = self.snapshot.priors
        residuals = self.solution.edge_residuals[self.solution.snapshot.kept]
        return {
            **{name: getattr(self.solution, name) for name in names.split()},
            "priors": len(priors.weights) if priors else 0,
            "residuals": {"median": np.median(residuals), "max": residuals.max()},
        }

    def solving_facts(self, for_json: bool) -> dict[str, Any]:
        solution = self.solution
        rejected = self._described(solution.rejected)
        return {
            **self.facts(for_json),
            "epochs": solution.epochs,
            "refinements": solution.refinements,
            "escapes": solution.escapes,
            "inlier_scale": solution.inlier_scale,
            "refers_to": "kept edges" if rejected else "all edges",
            "rejected": sorted(rejected, key=lambda edge: -edge["residual"]),
        }

    def _described(self, numbers: np.ndarray) -> list[dict[str, Any]]:
        residuals = self.solution.residuals[numbers].tolist() if len(numbers) else []
        return [
            {"source": edge.source, "target": edge.target, "residual": residual}
            for edge, residual in zip(self.snapshot.edges(numbers), residuals, strict=True)
        ]


def finish(
    args: argparse.Namespace,
    outcome: CommandResult,
    poses: Callable[[], Mapping[NodeId, Pose]],
    facts: Mapping[str, Any],
    history: History | None = None,
) -> None:
    """End `solve` or `replay`. `poses` costs a linear solve, so only files call for it."""
    outcome.warn_of_components()
    for text in outcome.solution.warnings:
        outcome.warn(text)
    if not args.robust:
        outcome.warn_of_false_closures()
    facts = {**outcome.solving_facts(args.json), **facts}
    if args.output or args.plot:
        with console.clock("writing"):
            _write_files(args, outcome, poses(), history)
    show(args, facts, outcome.warn)


def _write_files(
    args: argparse.Namespace,
    outcome: CommandResult,
    poses: Mapping[NodeId, Pose],
    history: History | None,
) -> None:
    snapshot, solution = outcome.snapshot, outcome.solution
    if args.output:
        write_graph(
            args.output,
            snapshot,
            poses,
            solution.rejected,
            remainder=outcome.remainder,
            backend=args.backend,
            warn=outcome.warn,
        )
    if args.plot:
        from rcd_ros.cli.plot import plot_run

        rejected = snapshot.edges(solution.rejected)
        scope = " for the kept edges" if rejected else ""
        title = (
            f"{args.input.name}: {counted(solution.nodes, 'node')}, "
            f"{counted(solution.edges, 'edge')}, cost {solution.cost:.6g}, {solution.status}{scope}"
        )
        before, edges = starting_poses(snapshot), snapshot.edges(snapshot.numbers_by_arrival())
        plot_run(args.plot, before, poses, edges, rejected, history=history, title=title)


def show(args: argparse.Namespace, facts: Mapping[str, Any], warnings: Sequence[str]) -> None:
    facts = {**facts, "total_seconds": time.perf_counter() - args.started}
    if args.json:
        print(json.dumps({**facts, "warnings": warnings}, default=lambda number: number.item()))
    else:
        stream = sys.stderr if vars(args).get("output") == STANDARD_STREAM else sys.stdout
        print("\n".join(f"{label:<15}{text}" for label, text in _lines(facts)), file=stream)


def _lines(facts: Mapping[str, Any]) -> list[tuple[str, str]]:
    bound, rejected = facts["lower_bound"], facts.get("rejected")
    parts = ("node", "edge", "prior", "component")
    size = ", ".join(counted(facts[f"{part}s"], part) for part in parts if facts[f"{part}s"])
    lines = [
        ("graph", f"{size}, density {facts['density']:.3g}"),
        ("status", f"{facts['status']}: {_MEANINGS[facts['status']]}"),
        ("cost", f"{facts['cost']:.10g}"),
        ("lower bound", "none" if bound is None else f"{bound:.10g}"),
    ]
    if "optimum" in facts:
        lines.append(_distance_line(facts))
    median, largest = map(_degrees, facts["residuals"].values())
    lines.append(("residuals", f"median {median}, largest {largest}"))
    if facts.get("inlier_scale") is not None:
        lines.append(("inlier scale", _degrees(facts["inlier_scale"])))
    if rejected:
        lines.append(("rejected", f"{len(rejected):,} of the edges: {_named(rejected)}"))
        lines.append(("", "status, cost, bound and residuals refer to the kept edges"))
    if "epochs" in facts:
        work = (f"{name} {facts[name]:,}" for name in ("epochs", "refinements", "escapes"))
        lines.append(("work", ", ".join(work)))
    if "updates" in facts:
        latency = ", ".join(f"{name} {ms:.3g} ms" for name, ms in facts["latency_ms"].items())
        lines.append(("updates", f"{facts['updates']:,}: {latency}"))
    times = f"{facts['total_seconds']:.3g} s, of which {facts['seconds']:.3g} s in the solver"
    return [*lines, ("time", times)]


def _distance_line(facts: Mapping[str, Any]) -> tuple[str, str]:
    optimum, excess = facts["optimum"], facts["excess"]
    share = f" ({100 * excess / optimum:.3g}%)" if excess < 9 * optimum else ""
    above = "" if facts["status"] == "certified" else f"; these poses are {excess:.4g}{share} above"
    return "optimum" if facts["optimum_certified"] else "best found", f"{optimum:.10g}{above}"


def _named(edges: Sequence[Mapping[str, Any]], residuals: bool = True) -> str:
    named = [
        f"{shown(edge['source'])} -> {shown(edge['target'])}"
        + (f" ({_degrees(edge['residual'])})" if residuals else "")
        for edge in edges[:_MOST_NAMED]
    ]
    return ", ".join(named) + (", ..." if len(edges) > _MOST_NAMED else "")


def _degrees(radians: float) -> str:
    return f"{math.degrees(radians):.3g} deg"
