"""`rcd demo`: the real node and a player, as two ROS processes, on a simulated drive."""

from __future__ import annotations

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from rcd_ros.cli import console, options
from rcd_ros.errors import RcdError
from rcd_ros.formats import write_result
from rcd_ros.geometry.poses import Pose, compose_rows, invert_rows, pose_of_row
from rcd_ros.graph.dead_reckoning import chain_poses
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Graph
from rcd_ros.graph.records import Edge, Poses
from rcd_ros.ros import require_ros
from rcd_ros.ros.isolation import isolated_environment
from rcd_ros.settings import Settings
from rcd_ros.simulate import Simulation, angular_errors, drive

if TYPE_CHECKING:
    from rcd_ros.ros.clients.listener import Listener

Trajectory = Mapping[NodeId, Pose]
Diagnostics = dict[str, str]  # The values of one message from the node, by name.
Found = TypeVar("Found")

_KEYFRAMES = 2000
_SIGMA = 0.01  # radians
_EDGES_A_SECOND = 400
_PATIENCE = 120.0  # seconds for the node to finish, once it has compiled
_SHUTDOWN_PATIENCE = 10.0  # seconds for a process to end by itself


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot",
        type=options.picture_path,
        metavar="FILE",
        help="Draw the result as PNG, SVG or PDF",
    )


def run(args: argparse.Namespace) -> int:
    from rcd_ros.cli.compile import compile_all

    require_ros()
    simulation = drive(_KEYFRAMES, sigma=_SIGMA)
    edges = _edges(simulation)
    closures = np.count_nonzero(~simulation.odometry)
    print(f"A simulated drive: {_KEYFRAMES:,} keyframes, {closures:,} loop closures.", flush=True)
    compile_all(console.note)  # That leaves the node and the player only the cache to load.
    before = _odometry_alone(simulation)
    after, reports = _drive_the_node(before, edges)
    truth = _truth(simulation)
    _summarise(truth, before, after, reports)
    if args.plot:
        _plot(args.plot, truth, before, after, edges, reports)
    return 0


def _edges(simulation: Simulation) -> list[Edge]:
    builder = EdgeBuilder(Settings(default_sigma=_SIGMA))
    measured = map(pose_of_row, np.hstack([simulation.translations, simulation.quaternions_xyzw]))
    rows = zip(simulation.pairs.tolist(), measured, simulation.odometry.tolist(), strict=True)
    return [builder.edge(i, j, pose, console.warn, odometry=step) for (i, j), pose, step in rows]


def _odometry_alone(simulation: Simulation) -> Poses:
    steps = simulation.odometry
    weights = np.ones(np.count_nonzero(steps))
    path = Graph(_KEYFRAMES, simulation.pairs[steps], simulation.quaternions_xyzw[steps], weights)
    rows = np.hstack(chain_poses(path, simulation.translations[steps]))
    return Poses(list(range(_KEYFRAMES)), rows)


def _truth(simulation: Simulation) -> Poses:
    """In the frame of the first keyframe, as the estimates are."""
    rows = np.hstack([simulation.truth_positions, simulation.truth_xyzw])
    to_first = invert_rows(rows[:1]).repeat(len(rows), axis=0)
    return Poses(list(range(len(rows))), compose_rows(to_first, rows))


def _drive_the_node(before: Poses, edges: list[Edge]) -> tuple[Trajectory, list[Diagnostics]]:
    """Play the edges into a node. Returns its certified poses, and all its diagnostics."""
    from rcd_ros.ros.clients.listener import Listener
    from rcd_ros.ros.context import ros_context

    os.environ.update(isolated_environment())
    print(f"Playing it into the node, on ROS domain {os.environ['ROS_DOMAIN_ID']}.", flush=True)
    with ExitStack() as stack:
        graph = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "drive.g2o"
        write_result(graph, before, edges)
        stack.enter_context(ros_context([]))
        listener = stack.enter_context(closing(Listener()))
        node = ["rcd_ros.ros.node", "--ros-args", "--log-level", "warn", "-p", "publish_rate:=0"]
        player = ["rcd_ros", "play", str(graph), "--rate", str(_EDGES_A_SECOND)]
        processes = {"node": stack.enter_context(_process(node))}
        _await(listener, processes, lambda: listener.node_is_ready)
        processes["player"] = stack.enter_context(_process(player))
        _await(listener, processes, lambda: processes["player"].poll() == 0)
        final = {"edges": str(len(edges)), "status": "certified", "positions": "solved"}
        return _await(listener, processes, lambda: listener.poses_if(final)), listener.reports


@contextmanager
def _process(arguments: list[str]) -> Iterator[subprocess.Popen]:
    """Run a Python module, and interrupt it on leaving."""
    process = subprocess.Popen([sys.executable, "-m", *arguments], stdout=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(_SHUTDOWN_PATIENCE)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _await(
    listener: Listener, processes: dict[str, subprocess.Popen], probe: Callable[[], Found | None]
) -> Found:
    """Listen until `probe` finds something, unless a process fails or the time runs out."""
    deadline = time.monotonic() + _PATIENCE
    while not (found := probe()):
        listener.spin(0.1)
        for name, process in processes.items():
            if process.poll():
                raise RcdError(f"the {name} ended with status {process.returncode}")
        if time.monotonic() > deadline:
            raise RcdError(f"the node has not finished after {_PATIENCE:g} s")
    return found


def _errors(truth: Poses, estimate: Trajectory) -> tuple[float, float]:
    """The mean error of the orientations in degrees, and of the positions in metres."""
    true = truth.rows
    found = np.array([np.hstack(estimate[node]) for node in truth])
    angles = np.degrees(angular_errors(found[:, 3:], true[:, 3:]))
    return float(angles.mean()), float(np.linalg.norm(found[:, :3] - true[:, :3], axis=1).mean())


def _summarise(truth: Poses, before: Poses, after: Trajectory, reports: list[Diagnostics]) -> None:
    print(f"\n{'Mean error':<22}{'orientation':>12}{'position':>12}")
    for label, poses in (("before loop closure", before), ("after loop closure", after)):
        degrees, metres = _errors(truth, poses)
        print(f"{label:<22}{degrees:>8.2f} deg{metres:>10.2f} m")
    last = reports[-1]
    typical = np.median(_after_updates(reports, "update_ms"))
    print(
        f"\nStatus: {last['status']}. Cost {float(last['cost']):.7g}, "
        f"proven lower bound {float(last['lower_bound']):.7g}."
    )
    print(
        f"The node took {int(last['edges']):,} edges; "
        f"a typical update after a loop closure lasted {typical:.2f} ms."
    )


def _after_updates(reports: list[Diagnostics], name: str) -> np.ndarray:
    """One value for each update that a report describes. Odometry needs none."""
    by_update = {report["updates"]: report for report in reports if report["updates"] != "0"}
    return np.array([float(report[name]) for report in by_update.values()])


def _plot(
    path: Path,
    truth: Poses,
    before: Poses,
    after: Trajectory,
    edges: list[Edge],
    reports: list[Diagnostics],
) -> None:
    from rcd_ros.cli.plot import History, plot_run

    seconds = _after_updates(reports, "update_ms") / 1e3
    budget = Settings().time_budget_ms / 1e3
    history = History(_after_updates(reports, "cost").tolist(), seconds.tolist(), budget)
    headings = ("Odometry alone", "With loop closures")
    plot_run(path, before, after, edges, history=history, truth=truth, headings=headings)
    print(f"The picture is in {path}.")
