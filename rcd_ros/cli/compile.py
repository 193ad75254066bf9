"""`rcd compile`: runs every kernel once, which leaves it in the cache."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from rcd_ros import simulate
from rcd_ros.cli import console
from rcd_ros.errors import RcdError
from rcd_ros.formats import keyframes, read_graph, write_result
from rcd_ros.geometry.poses import IDENTITY_POSE
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import GraphChange
from rcd_ros.online.averager import Averager
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.online.state import codec
from rcd_ros.runtime.jit import cache_folder
from rcd_ros.runtime.warmup import warm_up
from rcd_ros.settings import Settings
from rcd_ros.solver.poses.estimate import PoseEstimate

_NODES = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The code is for this user and this model of processor. NUMBA_CACHE_DIR names another "
        "folder for it, and NUMBA_CPU_NAME=generic makes it suit any processor; set either for "
        "the node too."
    )


def run(args: argparse.Namespace) -> int:
    folder = cache_folder(EdgeBuilder.__module__)
    if folder is None:
        raise RcdError("no folder for compiled code is writable; set NUMBA_CACHE_DIR to your own")
    with console.clock("compiling"):
        warm_up()
        graph = _through_a_file()
        for robust in (False, True):
            _replay(graph, Settings(robust=robust))
        _average()
        codec.load_kernel()
    seconds = time.perf_counter() - args.started
    print(f"The compiled code is in {Path(folder).parent} ({seconds:.3g} s).")
    return 0


def _through_a_file() -> PoseGraph:
    drive, nodes = simulate.slam_graph(_NODES, 0.05, 0.01), list(range(_NODES))
    steps = np.hstack([drive.translations, drive.quaternions_xyzw])
    edges = EdgeBuilder().edges([*nodes], drive.pairs, steps).edges
    with TemporaryDirectory() as folder:
        write_result(Path(folder, "drive.g2o"), dict.fromkeys(nodes, IDENTITY_POSE), edges)
        return read_graph(Path(folder, "drive.g2o"), Settings(gravity_from_poses=True))


def _replay(graph: PoseGraph, settings: Settings) -> None:
    engine = PoseEngine(settings, PoseGraph())
    for change in keyframes(graph):
        engine.apply(change)
        engine.update(1.0)
    engine.certify()
    PoseEstimate.solved(engine.solution())
    engine.apply(GraphChange(withdrawn=[edge[:2] for edge in graph.edges]))
    engine.update(1.0)


def _average() -> None:
    averager = Averager()
    for node in range(3):
        averager.add_edge(node, (node + 1) % 3, (0.0, 0.0, 0.1, 1.0))
    averager.update()
    averager.certify()
