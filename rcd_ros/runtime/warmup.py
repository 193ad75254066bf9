"""Loads kernels from the cache, or compiles them, before they are needed against a deadline.

A kernel is compiled for the types of its arguments. The sure way to get those right is to use it.
So each `Stage` takes a tiny graph through one part of the package. None of them writes a file.

parallel_warmup.py runs the same stages with the help of other processes.
"""

from __future__ import annotations

import gc
import zlib
from collections.abc import Callable
from enum import Enum, auto
from functools import cache
from pathlib import Path

import numpy as np

from rcd_ros.geometry.poses import IDENTITY_POSE
from rcd_ros.geometry.quaternions import IDENTITY, Quaternion, exp
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.edge_index import find
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import UNMARKED, Edge, Edges, GraphChange
from rcd_ros.graph.repeats import NO_TRANSLATION, digest_of_edge
from rcd_ros.graph.store import Store
from rcd_ros.online.estimate import Estimate
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.runtime.jit import RUNS_AS_PYTHON
from rcd_ros.runtime.notice import on_compile
from rcd_ros.runtime.slices import advance, finish
from rcd_ros.settings import Settings
from rcd_ros.solver.batch import solve, solve_snapshot
from rcd_ros.solver.descent.lbfgs import Lbfgs
from rcd_ros.solver.descent.preconditioner import Diagonal
from rcd_ros.solver.intake import take_in
from rcd_ros.solver.poses.estimate import PoseEstimate
from rcd_ros.sparse.dissection import dissection_order

_SMALL_ROTATION = exp(0.01, 0.02, 0.03)
_UP = (0, 0, 1)
_DRIVE_LENGTH = 12  # Keyframes: enough for the closure gate to review, and then to test an edge.


class Stage(Enum):
    """The parts of the warm-up, in the order in which a node is likely to need them."""

    LOOPS = auto()  # Adding edges, and a descent that nothing disturbs.
    KEYFRAMES = auto()  # Edges with their noise, and poses by dead reckoning.
    INCREMENTAL = auto()  # Carrying a descent and its factor over a change of the graph.
    POSITIONS = auto()  # The linear solve for positions, and the look at the residuals.
    PRIORS = auto()  # Gravity and orientation priors, online.
    WITHDRAWALS = auto()  # Taking back edges and nodes.
    LARGE_GRAPHS = auto()  # Nested dissection.
    ADOPTION = auto()  # Taking over the rotations of a certification or a review.
    PROOF = auto()  # Solving a whole graph, and certifying it.
    ROBUST = auto()  # Finding false loop closures.
    REFINEMENT = auto()  # Refining whole poses, and position fixes.
    GRAPH_FILES = auto()
    STATE_FILE = auto()
    SINGLE_EDGES = auto()  # The calls that only `Averager` makes.


_loaded: set[Stage] = set()


def warm_up(notify: Callable[[str], object] | None = None) -> None:
    """Load every kernel, in this thread. `notify(text)` is called once if that needs compiling."""
    if notify is not None:
        on_compile(notify)
    load(*Stage)
    gc.collect()  # Loading makes a full collection due, which would take an update 40 ms.


@cache
def load_for_updates(robust: bool) -> None:
    """Load all that an engine's changes and updates can call."""
    load(Stage.LOOPS, Stage.INCREMENTAL, Stage.SINGLE_EDGES, Stage.PRIORS, Stage.WITHDRAWALS)
    load(Stage.LARGE_GRAPHS, Stage.ADOPTION)
    if robust:
        load(Stage.ROBUST, Stage.PROOF)  # A review may have to leave a local minimum.
    gc.collect()  # As in `warm_up`.


def load(*stages: Stage) -> None:
    """Run those of the stages that this process has not run yet."""
    if RUNS_AS_PYTHON:
        return
    for stage in stages:
        if stage not in _loaded:
            WORK[stage]()
            _loaded.add(stage)


def is_loaded(stage: Stage) -> bool:
    """Whether a call of the stage's kernels will not have to wait for them."""
    return stage in _loaded


def _loops() -> None:
    estimate = _triangle()
    store, descent = estimate.store, estimate.descent
    finish(descent.refine())
    estimate.sweep()
    finish(descent.epoch())
    estimate.keep_leaves(np.empty(0, np.int64))
    estimate.orientations(slice(None))

    # A graph this small never calls for these.
    store.grow(len(store.given) + 1, len(store.marks) + 1)
    store.repack()
    finish(Diagonal(store).forward(np.zeros(3 * store.nodes)))
    direction, old_gradient, new_gradient = np.eye(3)
    finish(Lbfgs(depth=1).remember(3, 1.0, direction, old_gradient, new_gradient))


def _keyframes() -> None:
    EdgeBuilder().edge(0, 1, IDENTITY_POSE, print)
    engine = PoseEngine(Settings(), PoseGraph())
    engine.apply(GraphChange(_drive()))
    engine.update(None)
    engine.poses()


def _incremental() -> None:
    estimate = _triangle()
    descent = estimate.descent
    finish(descent.stationary())  # This leaves a factor, and a forward solve to carry on.
    _keep_edge(estimate, 1, 0, IDENTITY)
    finish(descent.stationary())
    epoch = descent.epoch()
    advance(epoch)
    _keep_edge(estimate, 0, 3, IDENTITY)  # In the midst of a pass, which must then catch up.
    finish(epoch)


def _positions() -> None:
    solution = _replay(Settings()).solution()
    PoseEstimate.solved(solution)
    _ = solution.suspects


def _priors() -> None:
    estimate = _triangle()
    for node in range(2):  # The second finds a factor to update.
        gravity = Priors.of([(node, exp(0.1, 0.0, 0.0), 1.0, False)])
        (number,), _ = estimate.store.add_priors(gravity)
        estimate.add_prior(number)
        finish(estimate.descent.refine())


def _withdrawals() -> None:
    estimate = _triangle()
    bridge = _keep_edge(estimate, 0, 3, IDENTITY)
    estimate.leave_out(bridge)
    estimate.store.remove_edge(bridge)
    estimate.remove_node(3)
    estimate.orientations(slice(None))


def _large_graphs() -> None:
    """No tiny graph fills in so far that it is dissected."""
    store = _triangle().store
    finish(dissection_order(store, store.nodes, store.edges))


def _proof() -> None:
    ring = [(k, (k + 1) % 8) for k in range(8)]
    solve(ring, [_SMALL_ROTATION] * 8, gravity=[(0, _UP), (4, _UP)])
    wound = {k: exp(0.0, 0.0, k * np.pi / 4) for k in range(8)}  # This takes the staircase.
    solve(ring, [IDENTITY] * 8, init="file", orientations=wound, reinitialise=False)

    complete = _complete_graph(14)  # This takes sweeps and the residual bound.
    rotations = [_SMALL_ROTATION] * len(complete)
    uneven_weights = [1e-3] + [1.0] * (len(complete) - 1)
    solve(complete, rotations)
    solve(complete, rotations, uneven_weights)


def _adoption() -> None:
    estimate = _triangle()
    ages = take_snapshot(estimate.store).ages
    adopted = estimate.orientations(slice(None))
    finish(estimate.adopt(ages, adopted, anchor=np.zeros(len(ages), int)))


def _robust() -> None:
    pairs = _complete_graph(5)
    rotations = [exp(0.01 * k, 0.02, 0.0) for k in range(len(pairs))]
    rotations[3] = exp(0.03, 0.02, 2.0)  # A false edge.
    for odometry in (None, [False] * len(pairs)):
        solve(pairs, rotations, certify=False, robust=True, odometry=odometry)
    _replay(Settings(robust=True))


def _refinement() -> None:
    triangle = take_in(
        [(0, 1), (1, 2), (2, 0)],
        [exp(0.0, 0.0, 2.0)] * 3,
        None,
        translations=[(1.0, 0.0, 0.0)] * 3,
        translation_weights=[1.0] * 3,
    )
    PoseEstimate.solved(solve_snapshot(triangle, certify=False), refine=True)


def _graph_files() -> None:
    # An `Averager` can spare these imports.
    from rcd_ros.formats.decimals import table_text
    from rcd_ros.formats.g2o.scanner import Scanner

    text = table_text("VERTEX_SE2", np.zeros((1, 1), np.uint64), np.zeros((1, 3)))
    Scanner(Path("warm-up"), [text])


def _state_file() -> None:
    from rcd_ros.online.state import codec  # Likewise.

    node = b"[0,null,null]"
    nodes = codec.StoredRows([0], [node], [zlib.crc32(node)])
    codec.read(nodes, codec.StoredRows([], [], []), claims=[])


def _single_edges() -> None:
    estimate = _triangle()
    store = estimate.store
    digest = digest_of_edge(IDENTITY, UNMARKED, NO_TRANSLATION)
    estimate.add(0, 1, IDENTITY, 1.0, digest, UNMARKED, may_close=True)
    find(store.links, store.index, 0, 1, IDENTITY, 1.0, digest)
    estimate.orientation(0)


def _triangle() -> Estimate:
    """The nodes 0 to 2 in a loop with some edges doubled. Node 3 is alone."""
    estimate = Estimate(Store(), "auto")
    estimate.store.add_nodes(range(4))
    for k in range(5):
        _keep_edge(estimate, k % 3, (k + 1) % 3, exp(0.01 * k, 0.02, 0.03))
    return estimate


def _keep_edge(estimate: Estimate, i: int, j: int, q: Quaternion) -> int:
    """Add an edge to the store and to the estimate. Returns its number."""
    edge = Edge(i, j, (0.0, 0.0, 0.0), q, None, weight=1.0, translation_weight=1.0)
    numbers, _ = estimate.store.add_edges(Edges.of([edge]))
    number = int(numbers[0])
    estimate.make_room()
    estimate.keep(number)
    return number


def _complete_graph(nodes: int) -> np.ndarray:
    """The (m, 2) pairs of all nodes."""
    return np.argwhere(np.tri(nodes, k=-1))


def _drive() -> Edges:
    """The edges of a short drive as they come. Each keyframe is linked to the two before it."""
    nodes = list(range(_DRIVE_LENGTH))
    pairs = np.array([(j - back, j) for j in nodes for back in (1, 2) if back <= j])
    steps = [(j - i, 0.0, 0.0, *exp(0.0, 0.001 * i, 0.01)) for i, j in pairs.tolist()]
    return EdgeBuilder().edges([*nodes], pairs, np.array(steps)).edges


def _replay(settings: Settings) -> PoseEngine:
    engine = PoseEngine(settings, PoseGraph())
    for edge in _drive():
        engine.apply(GraphChange([edge]))
        engine.update(None)
    return engine


WORK: dict[Stage, Callable[[], None]] = {
    Stage.LOOPS: _loops,
    Stage.KEYFRAMES: _keyframes,
    Stage.INCREMENTAL: _incremental,
    Stage.POSITIONS: _positions,
    Stage.PRIORS: _priors,
    Stage.WITHDRAWALS: _withdrawals,
    Stage.LARGE_GRAPHS: _large_graphs,
    Stage.ADOPTION: _adoption,
    Stage.PROOF: _proof,
    Stage.ROBUST: _robust,
    Stage.REFINEMENT: _refinement,
    Stage.GRAPH_FILES: _graph_files,
    Stage.STATE_FILE: _state_file,
    Stage.SINGLE_EDGES: _single_edges,
}
