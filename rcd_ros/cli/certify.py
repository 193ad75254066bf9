"""`rcd certify`: judges given rotations as they stand."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from rcd_ros.cli import console, options, report
from rcd_ros.errors import InputError
from rcd_ros.formats import Reader
from rcd_ros.formats.text import STANDARD_STREAM
from rcd_ros.geometry.poses import IDENTITY_POSE
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.keys import shown
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.solver.batch import certify_snapshot
from rcd_ros.solver.certificate.dual import is_certified

_NOT_CERTIFIED = 1  # The exit status.
_ROTATIONS_ALONE = (
    "certify judges rotations alone. The optimum of whole SE(3) poses, as from GTSAM, g2o or "
    "--refine-poses, gives up some of this cost to fit the translations, and is no worse for that"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser, "GRAPH")
    parser.add_argument(
        "--poses",
        type=Path,
        metavar="FILE",
        help="Judge the poses in this g2o, TORO, TUM or KITTI file",
    )
    options.add_report_options(parser)


def run(args: argparse.Namespace) -> int:
    warnings = console.Warnings()
    if args.input == args.poses == STANDARD_STREAM:
        raise InputError("standard input can hold GRAPH or --poses, not both")
    graph = options.graph_from(options.reader_for(args, warnings))
    as_read = take_snapshot(graph.store)
    snapshot = _with_poses_to_judge(args, graph, as_read, warnings)
    with console.clock("certifying"):
        solution = certify_snapshot(snapshot, fixed_at=as_read.given)
    result = report.CommandResult(snapshot, solution, warnings)
    result.warn_of_solution()
    optimum = solution.cost if solution.optimum is None else solution.optimum
    facts = {
        **result.facts(args.json),
        "optimum": optimum,
        "optimum_certified": is_certified(
            optimum, solution.lower_bound, snapshot.graph.total_weight
        ),
        "excess": max(0.0, solution.cost - optimum),
    }
    if solution.status != "certified":
        facts["note"] = _ROTATIONS_ALONE
    report.show(args, facts, warnings)
    return 0 if solution.status == "certified" else _NOT_CERTIFIED


def _with_poses_to_judge(
    args: argparse.Namespace, graph: PoseGraph, snapshot: Snapshot, warn: console.Warnings
) -> Snapshot:
    """With the rotations of `--poses`, if given. Raises `InputError` where a node lacks one."""
    if args.poses:
        poses = Reader(args.poses, warn=warn).poses_for(graph)
        given = [poses.get(node, IDENTITY_POSE).quaternion_xyzw for node in snapshot.ids]
        posed = [node in poses for node in snapshot.ids]
        snapshot = replace(snapshot, given=np.array(given), posed=np.array(posed))
    missing = np.flatnonzero(~snapshot.posed & snapshot.constrained())
    if len(missing):
        hint = "" if args.poses else "; --poses FILE takes them from another file"
        raise InputError(
            f"{args.poses or args.input}: {len(missing):,} of the {len(snapshot.ids):,} nodes have "
            f"no vertex to judge, the first being {shown(snapshot.ids[missing[0]])}{hint}"
        )
    return snapshot
