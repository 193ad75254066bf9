"""`rcd play --odom-topic`: publish a bag's plain odometry and its closures to a running node."""

from __future__ import annotations

import argparse
from itertools import chain, islice

from rcd_ros.cli import console, options


def play_odometry(args: argparse.Namespace) -> None:
    """ROS must be there. The topic has the same name in the bag and for the node."""
    from rcd_ros.ros.clients.odometry_player import OdometryPlayer
    from rcd_ros.ros.context import ros_context

    with ros_context([]):
        player = OdometryPlayer(args.namespace, args.timeout, args.odom_topic)
        try:
            with console.progress_bar("playing") as progress:
                items = options.reader_for(args, console.warn).odometry_messages(progress)
                first = list(islice(items, 1))  # A bad input is refused before the wait.
                player.wait_for_subscribers(args.subscribers, console.note)
                player.play_drive(chain(first, items), args.rate)
        finally:
            player.close()
    print(f"played {player.samples_sent:,} samples of odometry to {player.odom_topic}")
