"""`rcd convert`: the same graph in another format, unsolved."""

from __future__ import annotations

import argparse
from pathlib import Path

from rcd_ros.cli import console, options
from rcd_ros.errors import InputError
from rcd_ros.formats import write_graph
from rcd_ros.formats.text import STANDARD_STREAM, counted
from rcd_ros.formats.writing import TRAJECTORY_WRITERS, format_of
from rcd_ros.graph.dead_reckoning import starting_poses


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    parser.add_argument(
        "output",
        metavar="OUTPUT",
        help="a new rosbag2 folder if it has no suffix, else a .g2o, .tum or .kitti file, "
        "also .gz, or -",
    )
    parser.add_argument(
        "--storage",
        choices=("mcap", "sqlite3"),
        default="mcap",
        help="Storage of the bag that is written (default: %(default)s)",
    )
    options.add_backend(parser)


def run(args: argparse.Namespace) -> int:
    path = Path(args.output)
    to_bag = not path.suffix and path != STANDARD_STREAM
    if path.suffix and format_of(path) not in (".g2o", *TRAJECTORY_WRITERS):
        raise InputError(
            f"{path}: OUTPUT must end in .g2o or .tum or .kitti, or have no suffix for a rosbag2 "
            "folder (--storage chooses MCAP or sqlite3)"
        )
    if to_bag and args.backend:
        raise InputError("--backend has an effect only on a g2o file")
    reader = options.reader_for(args, console.warn)
    graph = options.graph_from(reader)
    if to_bag:
        from rcd_ros.formats.bags.writer import write_bag

        options.warn_of_uncarried(graph, "a bag")
        with console.progress_bar("writing") as progress:
            write_bag(path, graph, args.storage, progress)
    else:
        write_graph(
            args.output,
            graph,
            starting_poses(graph),
            remainder=reader.remainder,
            backend=args.backend,
            warn=console.warn,
        )
    nodes = counted(graph.store.nodes, "node")
    edges = counted(len(graph.store.numbers()), "edge")
    console.note(f"wrote {nodes} and {edges} to {path}")
    return 0
