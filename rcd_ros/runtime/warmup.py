"""Loads kernels from the cache, or compiles them, before they are needed against a deadline.

A kernel is compiled for the types of its arguments. The sure way to get those right is to use it.
So each `Stage` takes a tiny graph through one part of the package.
"""

from __future__ import annotations

import gc
import zlib
from collections.abc import Callable
from enum import Enum
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from rcd_ros.geometry.poses import IDENTITY_POSE
from rcd_ros.geometry.quaternions import IDENTITY, Quaternion, exp
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.network import Graph
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import UNMARKED, Edges, GraphChange
from rcd_ros.graph.repeats import NO_TRANSLATION, digest_of_edge
from rcd_ros.graph.store import Store
from rcd_ros.online.estimate import Estimate
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.runtime.jit import RUNS_AS_PYTHON
from rcd_ros.runtime.notice import on_compile
from rcd_ros.runtime.slices import advance, finish
from rcd_ros.settings import Settings
from rcd_ros.solver.batch import solve
from rcd_ros.solver.descent.lbfgs import Lbfgs
from rcd_ros.solver.descent.preconditioner import Diagonal
from rcd_ros.solver.poses.estimate import PoseEstimate
from rcd_ros.sparse.dissection import dissection_order

_SMALL_ROTATION = exp(0.01, 0.02, 0.03)
_UP = (0, 0, 1)


class Stage(Enum):
    """The parts of the warm-up, each named after what needs its kernels."""

    UPDATES = "adding, withdrawing and updating"
    KEYFRAMES = "whole poses, keyframe by keyframe"
    ROBUST = "finding false loop closures"
    BATCH = "solving and certifying a whole graph"
    GRAPH_FILES = "reading and writing graph files"
    STATE_FILE = "reading the state file"


_loaded: set[Stage] = set()


def warm_up(notify: Callable[[str], object] | None = None) -> None:
    """Load every kernel. `notify(text)` is called once if that needs compiling.

    Compiling holds the GIL, so a program with deadlines calls this before it starts work.
    """
    if notify is not None:
        on_compile(notify)
    load(*Stage)
    gc.collect()  # Loading makes a full collection due, which would take an update 40 ms.


@cache
def load_for_updates(robust: bool) -> None:
    """Load all that an engine's updates can call."""
    load(Stage.UPDATES)
    if robust:
        load(Stage.ROBUST)
    gc.collect()  # As in `warm_up`.


def load(*stages: Stage) -> None:
    """Run those of the stages that this process has not run yet."""
    if RUNS_AS_PYTHON:
        return
    for stage in stages:
        if stage not in _loaded:
            _WORK[stage]()
            _loaded.add(stage)


def _updates() -> None:
    estimate = Estimate(Store(), "auto")
    _add_nodes(estimate)
    _add_and_withdraw_edges(estimate)
    _add_priors(estimate)
    _read_and_adopt(estimate)
    _as_for_large_graphs(estimate.store)


def _add_nodes(estimate: Estimate) -> None:
    """Four nodes, in a store that has grown once."""
    store = estimate.store
    store.add_nodes(range(4))
    store.grow(len(store.given) + 1, len(store.marks) + 1)
    store.repack()
    estimate.make_room()


def _add_and_withdraw_edges(estimate: Estimate) -> None:
    """Leaves a triangle of the nodes 0 to 2, with some of its edges doubled."""
    descent = estimate.descent

    def add(i: int, j: int, q: Quaternion, may_close: bool = True) -> int:
        digest = digest_of_edge(q, UNMARKED, NO_TRANSLATION)
        number, _ = estimate.add(i, j, q, 1.0, digest, UNMARKED, may_close)
        return number

    for k in range(5):
        add(k % 3, (k + 1) % 3, exp(0.01 * k, 0.02, 0.03))
        estimate.sweep()
        finish(descent.stationary())

    epoch = descent.epoch()
    advance(epoch)
    bridge = add(0, 3, IDENTITY)  # In the midst of a pass, which must then catch up.
    finish(epoch)

    estimate.keep(add(1, 0, IDENTITY, may_close=False))
    finish(descent.refine())
    estimate.leave_out(bridge)
    estimate.keep_leaves(np.empty(0, np.int64))
    estimate.store.remove_edge(bridge)
    estimate.remove_node(3)


def _add_priors(estimate: Estimate) -> None:
    for node in range(2):  # The second finds a factor to update.
        gravity = Priors.of([(node, exp(0.1, 0.0, 0.0), 1.0, False)])
        (number,), _ = estimate.store.add_priors(gravity)
        estimate.add_prior(number)
        finish(estimate.descent.refine())


def _read_and_adopt(estimate: Estimate) -> None:
    estimate.orientation(0)
    ages = take_snapshot(estimate.store).ages
    rotations = estimate.orientations(slice(None))
    finish(estimate.adopt(ages, rotations, anchor=np.zeros(len(ages), int)))


def _as_for_large_graphs(store: Store) -> None:
    """The kernels that a graph this small never calls for."""
    finish(Diagonal(store).forward(np.zeros(3 * store.nodes)))
    direction, old_gradient, new_gradient = np.eye(3)
    finish(Lbfgs(depth=1).remember(3, 1.0, direction, old_gradient, new_gradient))
    finish(dissection_order(store, store.nodes, store.edges))


def _keyframes() -> None:
    engine = _replay(Settings())
    PoseEstimate.solved(engine.pose_estimate().solution)
    engine.apply(GraphChange(withdrawn=[edge[:2] for edge in engine.graph.edges]))
    engine.update(None)
    EdgeBuilder().edge(0, 1, IDENTITY_POSE, print)


def _robust() -> None:
    pairs = _complete_graph(5)
    rotations = [exp(0.01 * k, 0.02, 0.0) for k in range(len(pairs))]
    rotations[3] = exp(0.03, 0.02, 2.0)  # A false edge.
    for odometry in (None, [False] * len(pairs)):
        solve(pairs, rotations, certify=False, robust=True, odometry=odometry)
    _replay(Settings(robust=True))


def _batch() -> None:
    complete = _complete_graph(14)  # Takes sweeps and the residual bound.
    rotations = [_SMALL_ROTATION] * len(complete)
    uneven_weights = [1e-3] + [1.0] * (len(complete) - 1)
    solve(complete, rotations)
    solve(complete, rotations, uneven_weights)

    ring = [(k, (k + 1) % 8) for k in range(8)]  # Wound up once, it takes the staircase.
    wound = {k: exp(0.0, 0.0, k * np.pi / 4) for k in range(8)}
    solve(ring, [IDENTITY] * 8, init="file", orientations=wound, reinitialise=False)
    solve(ring, [_SMALL_ROTATION] * 8, gravity=[(0, _UP), (4, _UP)])

    graph = Graph(8, np.array(ring), np.tile(IDENTITY, (8, 1)), np.ones(8))
    finish(dissection_order(graph, graph.nodes, graph.edges))  # No tiny graph fills in so far.


def _graph_files() -> None:
    from rcd_ros.formats import read_graph, write_result  # An `Averager` can spare this import.

    edges = _drive()
    with TemporaryDirectory() as folder:
        path = Path(folder, "drive.g2o")
        write_result(path, dict.fromkeys(edges.ids, IDENTITY_POSE), edges)
        read_graph(path, Settings(gravity_from_poses=True))


def _state_file() -> None:
    from rcd_ros.online.state import codec  # Likewise.

    node = b"[0,null,null]"
    nodes = codec.StoredRows([0], [node], [zlib.crc32(node)])
    codec.read(nodes, codec.StoredRows([], [], []), claims=[])


def _complete_graph(nodes: int) -> np.ndarray:
    """The (m, 2) pairs of all nodes."""
    return np.argwhere(np.tri(nodes, k=-1))


def _drive() -> Edges:
    """Odometry along 12 keyframes, each also linked to the one before the last, as they come."""
    nodes = list(range(12))
    pairs = np.array([(j - back, j) for j in nodes for back in (1, 2) if back <= j])
    steps = [(j - i, 0.0, 0.0, *exp(0.0, 0.001 * i, 0.01)) for i, j in pairs.tolist()]
    return EdgeBuilder().edges([*nodes], pairs, np.array(steps)).edges


def _replay(settings: Settings) -> PoseEngine:
    engine = PoseEngine(settings, PoseGraph())
    for edge in _drive():
        engine.apply(GraphChange([edge]))
        engine.update(None)
    return engine


_WORK: dict[Stage, Callable[[], None]] = {
    Stage.UPDATES: _updates,
    Stage.KEYFRAMES: _keyframes,
    Stage.ROBUST: _robust,
    Stage.BATCH: _batch,
    Stage.GRAPH_FILES: _graph_files,
    Stage.STATE_FILE: _state_file,
}
