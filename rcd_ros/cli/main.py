"""Picks the command, and turns our errors into a message and an exit status."""

from __future__ import annotations

import argparse
import os
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from rcd_ros.errors import RcdError
from rcd_ros.runtime.process import configure_for_command, freeze_live_objects

# Each is a module here with `add_arguments(parser)` and `run(args) -> int`.
_COMMANDS = {
    "demo": "run the node and a player on a simulated drive with loop closures",
    "solve": "solve a whole graph at once",
    "replay": "feed a graph to the online engine keyframe by keyframe, without ROS",
    "play": "publish the edges of a graph to a running node",
    "certify": "judge the vertices of a graph as they stand, whoever computed them",
    "convert": "turn a graph file into a rosbag2, or a bag into a graph file",
    "compile": "compile all that the node and the commands need, so that no launch waits for it",
}

# Exit statuses. A shell gives 128 plus its number for a signal, and so do we.
_BAD_INPUT = 2
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def as_process() -> int:
    """`main`, where the process is ours and ends with it.

    Loading numba makes over 100,000 objects that stay. Collecting among them, on the way in and
    again on the way out, would be a quarter of a short command's time.
    """
    configure_for_command()
    try:
        return main()
    finally:
        freeze_live_objects()


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        args = argparse.Namespace(started=time.perf_counter())  # Before the command's imports.
        _parser(words).parse_args(words, namespace=args)
        status = args.run(args)
        sys.stdout.flush()
        return status
    except RcdError as error:
        print(f"rcd: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except ModuleNotFoundError as error:  # Under ROS, some of what we use comes from pip alone.
        package = (error.name or "").partition(".")[0]
        print(f"rcd: error: this needs the Python package {package}: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more on exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED


def _parser(words: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rcd",
        description="Rotation averaging for SLAM pose graphs, with a proof of optimality.",
        epilog="Exit status: 0 done, 1 not certified (from certify), 2 bad input or usage.",
        allow_abbrev=False,
    )
    version = _version() if "--version" in words else ""  # Looking it up takes a moment.
    parser.add_argument("--version", action="version", version=f"rcd {version}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        if words[:1] == [name]:  # Only the chosen command pays for its imports.
            module = import_module(f"rcd_ros.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _version() -> str:
    from importlib import metadata

    manifest = Path(__file__).parents[2] / "package.xml"  # where a checkout runs uninstalled
    if manifest.is_file():
        return manifest.read_text().partition("<version>")[2].partition("<")[0]
    return metadata.version("rcd_ros")
