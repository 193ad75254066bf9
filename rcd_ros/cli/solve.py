"""`rcd solve`: the whole graph at once."""

from __future__ import annotations

import argparse

from rcd_ros.cli import console, options, report
from rcd_ros.errors import InputError
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.solver.batch import solve_snapshot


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
    options.check_output(args)
    warnings = console.Warnings()
    reader = options.reader_for(args, warnings)
    # Nothing keeps the store, which leaves its memory to the proof.
    snapshot = take_snapshot(options.graph_from(reader).store, with_noise=True).with_bulk_on_disk()
    settings = options.settings_from(args)
    if args.init == "file" and not snapshot.posed.any():
        raise InputError(f"{args.input}: --init file needs vertices, and the input has none")
    with console.clock("solving"):
        solution = solve_snapshot(
            snapshot,
            args.method,
            init=args.init,
            seed=args.seed,
            robust=settings.robust,
            inlier_scale=settings.inlier_scale or None,
            translations=settings.judges_translations,
        )
    result = report.CommandResult(snapshot, solution, warnings, reader.remainder)
    report.finish(args, result, {"method": args.method})
    return 0


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 up, not {text}")
    return int(text)
