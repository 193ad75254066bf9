"""`rcd play`: publish a graph's edges to a running node."""

from __future__ import annotations

import argparse
import signal
from collections.abc import Iterator
from contextlib import suppress

from rcd_ros.cli import console, options
from rcd_ros.cli.play_odometry import play_odometry
from rcd_ros.formats.adapters.attitudes import Prior
from rcd_ros.formats.cdr.edge_messages import as_odometry
from rcd_ros.formats.reading import keyframe_order, priors_by_row
from rcd_ros.formats.text import Progress
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.ros import require_ros


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    parser.add_argument(
        "--odom-topic",
        default="",
        metavar="TOPIC",
        help="Play this topic of plain odometry, and closures by stamp, to a node that has the "
        "same odom_topic",
    )
    parser.add_argument(
        "--refine-poses",
        action="store_true",
        help="Send full covariances, for a node that has refine_poses. Without the terms between "
        "translation and rotation, the default, the node weighs rotations as rcd solve does",
    )
    parser.add_argument(
        "--rate",
        type=_not_negative,
        default=0.0,
        help="Edges, or samples of odometry, per second; 0, the default, is as fast as the node "
        "takes them",
    )
    parser.add_argument("--namespace", default="/", help="The node's namespace")
    parser.add_argument(
        "--subscribers",
        type=_count,
        default=1,
        metavar="N",
        help="Wait for this many subscribers, where a backend or a recorder listens too",
    )
    parser.add_argument(
        "--timeout",
        type=_not_negative,
        default=60.0,
        metavar="SECONDS",
        help="How long to wait for the node (default: %(default)g)",
    )


def run(args: argparse.Namespace) -> int:
    """Ctrl-C is the usual way to end a player, and `ros2 launch` takes 130 for a crash."""
    previous = signal.signal(signal.SIGINT, _interrupt_once)
    try:
        _play(args)
    except KeyboardInterrupt:
        console.note("stopped before all edges were played")
    finally:
        if signal.getsignal(signal.SIGINT) is _interrupt_once:
            signal.signal(signal.SIGINT, previous)
    return 0


def _interrupt_once(*_: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # `ros2 launch` may send a second one.
    raise KeyboardInterrupt


def _play(args: argparse.Namespace) -> None:
    require_ros()
    if args.odom_topic:
        play_odometry(args)
        return
    from rcd_ros.ros.clients.player import Player
    from rcd_ros.ros.context import ros_context

    with ros_context([]):
        player = Player(args.namespace, args.timeout)
        try:
            graph = options.read_input(args, console.warn)  # Meanwhile DDS finds the node.
            options.warn_of_uncarried(graph, "the node's topics")
            player.wait_for_subscribers(args.subscribers, console.note)
            with console.progress_bar("playing") as progress:
                player.play(_messages(graph, args.refine_poses, progress), args.rate)
        finally:
            player.close()
    print(f"played {len(graph.store.numbers()):,} edges to {player.topic}")


def _messages(
    graph: PoseGraph, full_covariances: bool, progress: Progress | None
) -> Iterator[bytes | tuple[Prior, float]]:
    """Keyframe by keyframe. A prior and its stamp follow the first edge at its node."""
    store = graph.store
    unsent_priors = {
        row: [(prior, store.stamps[row]) for prior in priors]
        for row, priors in priors_by_row(store).items()
    }
    numbers, keyframe_rows = keyframe_order(store)
    stamps = store.stamps[keyframe_rows].tolist()
    messages = as_odometry(store.copy_edges(numbers), stamps, full_covariances)
    ends = store.ends_of(numbers)
    for place, message in enumerate(messages):
        yield message
        if unsent_priors:
            for row in ends[place]:
                yield from unsent_priors.pop(row, [])
        if progress:
            progress(place + 1, len(numbers))
    for priors in unsent_priors.values():  # At nodes without an edge.
        yield from priors


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text}")
    return int(text)


def _not_negative(text: str) -> float:
    with suppress(ValueError):
        if float(text) >= 0.0:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number from 0 up, not {text}")
