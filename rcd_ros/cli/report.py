"""The result of a command: its warnings, its facts, and the files that were asked for.

The facts are one mapping. It is printed as JSON as it stands, or as text by summary.py.
"""

from __future__ import annotations

import argparse
import json
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rcd_ros.cli import console
from rcd_ros.cli.summary import Facts, edge_list, summary_text
from rcd_ros.formats import write_graph
from rcd_ros.formats.g2o.remainder import Remainder
from rcd_ros.formats.text import STANDARD_STREAM, counted
from rcd_ros.graph.dead_reckoning import starting_poses
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.estimate import PoseEstimate
from rcd_ros.solver.prior_check import prior_residuals

if TYPE_CHECKING:
    from rcd_ros import Solution
    from rcd_ros.cli.plot import History

_ELLIPSES = 12  # along the path in a plot, after the first node's. Each costs one solve.
_SOLUTION_FIELDS = (
    "nodes",
    "edges",
    "components",
    "cost",
    "lower_bound",
    "status",
    "seconds",
    "density",
)


@dataclass
class CommandResult:
    """`remainder` is what the input holds beside the graph, and goes into a written file again."""

    snapshot: Snapshot
    solution: Solution
    warn: console.Warnings
    remainder: Remainder = field(default_factory=Remainder)

    def warn_of_solution(self) -> None:
        if self.solution.components > 1:
            self.warn(
                f"the graph has {self.solution.components} components; each is solved in a frame "
                "of its own, fixed by its first node"
            )
        for text in self.solution.warnings:
            self.warn(text)

    def warn_of_false_closures(self) -> None:
        suspects = self._described(self.solution.suspects)
        if suspects:
            # Without their residuals, which are small once the odometry has bent to fit them.
            names = edge_list(suspects, with_residuals=False)
            self.warn(
                f"the residuals point to false loop closures, the worst being {names}; "
                "--robust finds such edges and leaves them out"
            )

    def facts(self, for_json: bool) -> dict[str, Any]:
        """The fields that every command reports. Only JSON pays for the residual bound."""
        names = [*_SOLUTION_FIELDS, "residual_bound"] if for_json else _SOLUTION_FIELDS
        of_priors = prior_residuals(self.solution.snapshot, self.solution.solved_rotations)
        residuals = self.solution.edge_residuals[self.solution.snapshot.kept]
        return {
            **{name: getattr(self.solution, name) for name in names},
            "status_refers_to": "rotation averaging",
            "priors": len(of_priors),
            "residuals": _median_and_max(residuals),
            "prior_residuals": _median_and_max(of_priors) if len(of_priors) else None,
        }

    def solving_facts(self, for_json: bool) -> dict[str, Any]:
        """`facts`, and what `solve` and `replay` add to them."""
        solution = self.solution
        rejected = self._described(solution.rejected)
        return {
            **self.facts(for_json),
            "epochs": solution.epochs,
            "refinements": solution.refinements,
            "escapes": solution.escapes,
            "inlier_scale": solution.inlier_scale,
            "position_priors": self.position_prior_count(),
            "refers_to": "kept edges" if rejected else "all edges",
            "rejected": sorted(rejected, key=lambda edge: -edge["residual"]),
        }

    def position_prior_count(self) -> int:
        priors = self.snapshot.pose_priors
        return 0 if priors is None else int(priors.have_position().sum())

    def _described(self, numbers: np.ndarray) -> list[dict[str, Any]]:
        """The ends and the residual of the edges with these numbers."""
        if not len(numbers):
            return []
        residuals = self.solution.residuals[numbers].tolist()
        return [
            {"source": edge.source, "target": edge.target, "residual": residual}
            for edge, residual in zip(self.snapshot.edges(numbers), residuals, strict=True)
        ]


def _median_and_max(angles: Array) -> dict[str, float]:
    return {"median": float(np.median(angles)), "max": float(angles.max())}


def finish(
    args: argparse.Namespace,
    result: CommandResult,
    facts: Facts,
    history: History | None = None,
) -> None:
    """End `solve` or `replay`. Positions cost a linear solve, so they are found only for a use."""
    result.warn_of_solution()
    if not args.robust:
        result.warn_of_false_closures()
    facts = {**result.solving_facts(args.json), **facts}
    if args.output or args.plot or args.refine_poses or result.position_prior_count():
        started = time.perf_counter()
        with console.clock("refining" if args.refine_poses else "placing"):
            estimate = PoseEstimate.solved(result.solution, refine=args.refine_poses)
        if args.refine_poses:
            facts |= _refinement_facts(estimate, time.perf_counter() - started)
        for text in estimate.warnings:
            result.warn(text)
        with console.clock("writing"):
            _write_files(args, result, estimate, history)
    show(args, facts, result.warn)


def _refinement_facts(estimate: PoseEstimate, seconds: float) -> dict[str, Any]:
    """`chi2` is None for a graph that was too large to refine."""
    refinement = estimate.refinement
    return {
        "chi2": refinement.chi2 if refinement else None,
        "initial_chi2": refinement.initial_chi2 if refinement else None,
        "iterations": refinement.iterations if refinement else 0,
        "poses_converged": refinement is not None and refinement.converged,
        "poses_certified": False,
        "pose_seconds": seconds,
    }


def _write_files(
    args: argparse.Namespace,
    result: CommandResult,
    estimate: PoseEstimate,
    history: History | None,
) -> None:
    if args.output:
        write_graph(
            args.output,
            result.snapshot,
            estimate.poses(),
            result.solution.rejected,
            remainder=result.remainder,
            backend=args.backend,
            warn=result.warn,
        )
    if args.plot:
        _plot(args, result, estimate, history)


def _plot(
    args: argparse.Namespace,
    result: CommandResult,
    estimate: PoseEstimate,
    history: History | None,
) -> None:
    from rcd_ros.cli.plot import plot_run

    snapshot = result.snapshot
    solution = result.solution
    edges = snapshot.edges(snapshot.numbers_by_arrival())
    rejected = snapshot.edges(solution.rejected)
    scope = " for the kept edges" if rejected else ""
    title = (
        f"{args.input.name}: {counted(solution.nodes, 'node')}, "
        f"{counted(solution.edges, 'edge')}; "
        f"rotation averaging: cost {solution.cost:.6g}, {solution.status}{scope}"
    )
    covariances = {}
    if refinement := estimate.refinement:
        title += f"\nrefined poses: chi2 {refinement.chi2:.6g}, without a proof"
        places = np.linspace(0, solution.nodes - 1, _ELLIPSES + 1).astype(int).tolist()
        covariances = {solution.ids[k]: refinement.covariance(k)[:3, :3] for k in set(places)}
    plot_run(
        args.plot,
        starting_poses(snapshot),
        estimate.poses(),
        edges,
        rejected,
        history=history,
        title=title,
        position_covariances=covariances,
    )


def show(args: argparse.Namespace, facts: Facts, warnings: Sequence[str]) -> None:
    """Print the result, as JSON or as text."""
    facts = {**facts, "total_seconds": time.perf_counter() - args.started}
    if args.json:
        print(json.dumps({**facts, "warnings": warnings}, default=_plain_number))
    else:
        stdout_holds_graph = vars(args).get("output") == STANDARD_STREAM
        print(summary_text(facts), file=sys.stderr if stdout_holds_graph else sys.stdout)


def _plain_number(number: np.generic) -> object:
    return number.item()
