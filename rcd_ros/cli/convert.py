"""`rcd convert`: the same graph in another format, unsolved."""

from __future__ import annotations

import argparse
from pathlib import Path

from rcd_ros.cli import console, options
from rcd_ros.errors import InputError
from rcd_ros.formats import write_result
from rcd_ros.formats.rigid import starting_poses


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    parser.add_argument(
        "output",
        type=Path,
        metavar="OUTPUT",
        help="a new rosbag2 folder if it has no suffix, else a .g2o or .tum file",
    )
    parser.add_argument(
        "--storage",
        choices=("mcap", "sqlite3"),
        default="mcap",
        help="Storage of the bag that is written (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    suffix = args.output.suffix.lower()
    if suffix not in ("", ".g2o", ".tum"):
        raise InputError(
            f"{args.output}: OUTPUT must end in .g2o or .tum, or have no suffix for a rosbag2 "
            "folder (--storage chooses MCAP or sqlite3)"
        )
    graph = options.read_input(args, console.warn)
    if suffix:
        write_result(args.output, starting_poses(graph), graph.edges, stamps=graph.stamps)
    else:
        from rcd_ros.formats.bags.writer import write_bag

        with console.progress_bar("writing") as progress:
            write_bag(args.output, graph, args.storage, progress)
    console.note(
        f"wrote {len(graph.nodes):,} nodes and {len(graph.edges):,} edges to {args.output}"
    )
    return 0
