"""`rcd demo`: the real node and a player, as two ROS processes, on a simulated drive."""

from __future__ import annotations

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

import rcd_ros
from rcd_ros.cli import console, options
from rcd_ros.errors import RcdError
from rcd_ros.formats import write_result
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose, compose, invert
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edge
from rcd_ros.ros import require_ros
from rcd_ros.ros.isolation import isolated_environment
from rcd_ros.settings import Settings
from rcd_ros.simulate import Simulation, angular_errors, drive

if TYPE_CHECKING:
    from rcd_ros.ros.clients.listener import Listener

Poses = dict[NodeId, Pose]
Report = dict[str, str]
Found = TypeVar("Found")

_KEYFRAMES = 2000
_SIGMA = 0.01  # radians
_EDGES_A_SECOND = 400
_PATIENCE = 120.0  # seconds for the node to finish, once it has compiled


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot",
        type=options.picture_path,
        metavar="FILE",
        help="Draw the result as PNG, SVG or PDF",
    )


def run(args: argparse.Namespace) -> int:
    require_ros()
    simulation = drive(_KEYFRAMES, sigma=_SIGMA)
    edges = _edges(simulation)
    before = _odometry_alone(edges)
    closures = np.count_nonzero(~simulation.odometry)
    print(f"A simulated drive: {_KEYFRAMES:,} keyframes, {closures:,} loop closures.", flush=True)
    after, reports = _drive_the_node(before, edges)
    truth = _truth(simulation)
    _summarise(truth, before, after, reports)
    if args.plot:
        _plot(args.plot, truth, before, after, edges, reports)
    return 0


def _poses(translations: np.ndarray, quaternions_xyzw: np.ndarray) -> list[Pose]:
    rows = zip(translations.tolist(), quaternions_xyzw.tolist(), strict=True)
    return [Pose(tuple(translation), tuple(quaternion)) for translation, quaternion in rows]


def _edges(simulation: Simulation) -> list[Edge]:
    builder = EdgeBuilder(Settings(default_sigma=_SIGMA))
    measured = _poses(simulation.translations, simulation.quaternions_xyzw)
    rows = zip(simulation.pairs.tolist(), measured, simulation.odometry.tolist(), strict=True)
    return [builder.edge(i, j, pose, console.warn, odometry=step) for (i, j), pose, step in rows]


def _odometry_alone(edges: list[Edge]) -> Poses:
    poses: Poses = {0: IDENTITY_POSE}
    for edge in edges:
        if edge.odometry:
            step = Pose(edge.translation, edge.quaternion_xyzw)
            poses[edge.target] = compose(poses[edge.source], step)
    return poses


def _truth(simulation: Simulation) -> Poses:
    """In the frame of the first keyframe, as the estimates are."""
    poses = _poses(simulation.truth_positions, simulation.truth_xyzw)
    back = invert(poses[0])
    return {node: compose(back, pose) for node, pose in enumerate(poses)}


def _drive_the_node(before: Poses, edges: list[Edge]) -> tuple[Poses, list[Report]]:
    from rcd_ros.ros.clients.listener import Listener
    from rcd_ros.ros.context import ros_context
    from rcd_ros.runtime.warmup import warm_up

    warm_up(console.note)  # Compiling here, once, leaves the node only the cache to load.
    rcd_ros.Averager()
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
    process = subprocess.Popen([sys.executable, "-m", *arguments], stdout=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _await(
    listener: Listener, processes: dict[str, subprocess.Popen], probe: Callable[[], Found | None]
) -> Found:
    deadline = time.monotonic() + _PATIENCE
    while not (found := probe()):
        listener.spin(0.1)
        for name, process in processes.items():
            if process.poll():
                raise RcdError(f"the {name} ended with status {process.returncode}")
        if time.monotonic() > deadline:
            raise RcdError(f"the node has not finished after {_PATIENCE:g} s")
    return found


def _errors(truth: Poses, estimate: Poses) -> tuple[float, float]:
    """The mean error of the orientations in degrees, and of the positions in metres."""
    true, found = (np.array([np.hstack(poses[n]) for n in truth]) for poses in (truth, estimate))
    angles = np.degrees(angular_errors(found[:, 3:], true[:, 3:]))
    return float(angles.mean()), float(np.linalg.norm(found[:, :3] - true[:, :3], axis=1).mean())


def _summarise(truth: Poses, before: Poses, after: Poses, reports: list[Report]) -> None:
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


def _after_updates(reports: list[Report], name: str) -> np.ndarray:
    """One value for each update that a report describes. Odometry needs none."""
    by_update = {report["updates"]: report for report in reports if report["updates"] != "0"}
    return np.array([float(report[name]) for report in by_update.values()])


def _plot(
    path: Path, truth: Poses, before: Poses, after: Poses, edges: list[Edge], reports: list[Report]
) -> None:
    from rcd_ros.cli.plot import History, plot_run

    seconds = _after_updates(reports, "update_ms") / 1e3
    budget = Settings().time_budget_ms / 1e3
    history = History(_after_updates(reports, "cost").tolist(), seconds.tolist(), budget)
    headings = ("Odometry alone", "With loop closures")
    plot_run(path, before, after, edges, history=history, truth=truth, headings=headings)
    print(f"The picture is in {path}.")
