"""`rcd solve`: the whole graph at once."""

from __future__ import annotations

import argparse

import rcd_ros
from rcd_ros.cli import console, options, report
from rcd_ros.cli.batch import Batch
from rcd_ros.errors import InputError
from rcd_ros.jit import on_compile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_solving_options(parser)
    parser.add_argument(
        "--method",
        choices=("auto", "rcd", "rcdl", "bcd"),
        default="auto",
        help="auto leaves local minima; the others run exactly the paper's algorithm of that name",
    )
    parser.add_argument(
        "--init",
        choices=("auto", "tree", "random", "file"),
        default="auto",
        help="Start from a spanning tree, random rotations, or the input's vertices",
    )
    parser.add_argument("--seed", type=_seed, default=0, metavar="N", help="Seed of random choices")


def run(args: argparse.Namespace) -> int:
    warnings = console.Warnings()
    graph = options.read_input(args, warnings)
    if args.init == "file" and not graph.poses:
        raise InputError(f"{args.input}: --init file needs vertices, and the input has none")
    batch, judged = Batch(graph), options.settings_from(args).judges_translations
    on_compile(console.note)
    with console.clock("solving"):
        solution = rcd_ros.solve(
            batch.pairs,
            batch.quaternions_xyzw,
            batch.weights,
            args.method,
            init=args.init,
            seed=args.seed,
            nodes=batch.nodes,
            orientations={node: pose.quaternion_xyzw for node, pose in graph.poses.items()},
            robust=args.robust,
            inlier_scale=args.inlier_scale or None,
            odometry=[edge.odometry for edge in batch.edges],
            translations=[edge.known_translation for edge in batch.edges] if judged else None,
            distinct=True,
        )
    outcome = report.Outcome(graph, solution, batch.edges, warnings)
    facts = {"method": args.method}
    report.finish(args, outcome, lambda: batch.whole_poses(solution, judged), facts)
    return 0


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 up, not {text}")
    return int(text)
