"""`rcd certify`: judges given rotations as they stand."""

from __future__ import annotations

import argparse
from pathlib import Path

import rcd_ros
from rcd_ros.cli import console, options, report
from rcd_ros.cli.batch import Batch
from rcd_ros.errors import InputError
from rcd_ros.formats import read_graph
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import IDENTITY, Quaternion
from rcd_ros.jit import on_compile
from rcd_ros.solver.proof.certificate import is_certified

_NOT_CERTIFIED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser, "GRAPH")
    parser.add_argument(
        "--poses", type=Path, metavar="FILE", help="Judge the vertices of this g2o or TORO file"
    )
    options.add_report_options(parser)


def run(args: argparse.Namespace) -> int:
    warnings = console.Warnings()
    graph = options.read_input(args, warnings)
    orientations = _orientations(args, graph, warnings)
    batch = Batch(graph)
    on_compile(console.note)
    with console.clock("certifying"):
        solution = rcd_ros.certify(
            batch.pairs,
            batch.quaternions_xyzw,
            batch.weights,
            orientations,
            nodes=batch.nodes,
            distinct=True,
        )
    outcome = report.Outcome(graph, solution, batch.edges, warnings)
    outcome.warn_of_components()
    optimum = solution.cost if solution.optimum is None else solution.optimum
    facts = {
        **outcome.facts(),
        "optimum": optimum,
        "optimum_certified": is_certified(optimum, solution.lower_bound, batch.weights.sum()),
        "excess": max(0.0, solution.cost - optimum),
    }
    report.show(facts, warnings, args.json)
    return 0 if solution.status == "certified" else _NOT_CERTIFIED


def _orientations(
    args: argparse.Namespace, graph: PoseGraph, warnings: console.Warnings
) -> dict[NodeId, Quaternion]:
    poses = read_graph(args.poses, warn=warnings).poses if args.poses else graph.poses
    missing = [node for node, degree in graph.nodes.items() if degree and node not in poses]
    if missing:
        raise InputError(
            f"{args.poses or args.input}: {len(missing):,} of the {len(graph.nodes):,} nodes have "
            f"no vertex to judge, the first being {missing[0]!r}"
            + ("" if args.poses else "; --poses FILE takes them from another file")
        )
    return {node: poses.get(node, IDENTITY).quaternion_xyzw for node in graph.nodes}
