"""Whole graphs at once: `solve` and `certify`.

Each has two halves. The first checks the caller's arrays and makes a `Snapshot` (intake.py). The
second, which files enter directly, chooses the edges to keep, minimises and proves (optimise.py).
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.geometry.quaternions import angles, inverses, products, random_rotations
from rcd_ros.graph.dead_reckoning import starting_poses
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.graph.network import Graph
from rcd_ros.graph.records import QUATERNION_COLUMNS
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import finish
from rcd_ros.solver.certificate.dual import is_certified
from rcd_ros.solver.checks import check_choice, check_flag, check_pause
from rcd_ros.solver.descent.cost import evaluate
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.fixed_vertices import Elimination, beyond_the_gauge
from rcd_ros.solver.intake import take_in
from rcd_ros.solver.optimise import Outcome
from rcd_ros.solver.placement import regauge
from rcd_ros.solver.robust.selection import checked_scale, select
from rcd_ros.solver.solution import CERTIFIED, CONVERGED, IN_PROGRESS, Solution

METHODS = ("auto", "rcd", "rcdl", "bcd")
STARTS = ("auto", "tree", "random", "file")

# `certify` calls orientations stationary if descending from them would gain less than this share
# of the cost. A lower value would fail those that were written to a file with few digits.
STATIONARY_TOLERANCE = 1e-7
FIXED_TOLERANCE = 1e-5  # Radians by which a fixed vertex may be off, once printed to six digits.


def solve(
    pairs: Any,
    quaternions_xyzw: Any,
    weights: Any = None,
    method: str = "auto",
    certify: bool = True,
    *,
    init: str = "auto",
    seed: int = 0,
    nodes: Iterable[NodeId] | None = None,
    orientations: Mapping[Any, Any] | None = None,
    robust: bool = False,
    inlier_scale: float | None = None,
    odometry: Sequence[bool | None] | Array | None = None,
    translations: Any = None,
    translation_weights: Any = None,
    gravity: Any = None,
    priors: Any = None,
    distinct: bool = False,
    reinitialise: bool = True,
    pause: Callable[[], object] | None = None,
) -> Solution:
    """Find the rotations that minimise `sum w |R_i R_ij - R_j|_F^2`.

    Args:
        pairs: (m, 2) ids, integers or strings. Row `i, j` measures `R_i^T R_j`.
        quaternions_xyzw: (m, 4) measurements. They are normalised here.
        weights: (m,) positive numbers, or None for all 1.
        method: `auto`, or the paper's `rcd`, `rcdl` or `bcd`. Only `auto` leaves local minima.
        certify: Prove a lower bound. Without it the status is at best `converged`.
        init: `auto` or `tree`, `random`, or `file` to start from `orientations`.
        seed: For the random start, and for the search after a failed certificate.
        nodes: Ids from oldest to youngest. Any others follow as they appear in `pairs`.
        orientations: Quaternions by id. The oldest node of each component stays at its own.
        robust: Leave out false loop closures.
        inlier_scale: The noise of a typical true edge in radians, or None to estimate it.
        odometry: For each edge whether to trust it as odometry, or None to judge by its ids.
        translations: (m, 3) in each source's frame, or NaN: more evidence for `robust`.
        translation_weights: (m,) one over the variance of each translation, or None.
        gravity: Rows of `(id, up, weight)`, with `up` the vertical in the node's own frame.
        priors: Rows of `(id, quaternion_xyzw, weight)`. Either may leave out the weight, which is
            then 1, and may be a mapping from each id to the rest of its row.
        distinct: Count every row, even one with the same ends and values as another.
        reinitialise: Try the chordal start before the staircase.
        pause: Called between slices of work, to show progress, or to cancel by raising.
    """
    began = time.perf_counter()
    check_choice("method", method, METHODS)
    check_choice("init", init, STARTS)
    check_flag("certify", certify)
    check_flag("robust", robust)
    check_flag("reinitialise", reinitialise)
    check_pause(pause)
    if not isinstance(seed, (int, np.integer)) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}")
    snapshot = take_in(
        pairs,
        quaternions_xyzw,
        weights,
        nodes=nodes,
        orientations=orientations,
        distinct=distinct,
        gravity=gravity,
        priors=priors,
        odometry=odometry,
        translations=translations,
        translation_weights=translation_weights,
    )
    if translations is not None and not robust:  # They have told edges apart, and do no more.
        snapshot = snapshot.without_translations()
    solution = solve_snapshot(
        snapshot,
        method,
        certify,
        init,
        seed,
        robust=robust,
        inlier_scale=inlier_scale,
        reinitialise=reinitialise,
        pause=pause,
    )
    warnings = _unknown_ids(snapshot, orientations)
    if init != "file":
        warnings += _unused_orientations(snapshot)
    if translation_weights is not None and translations is None:
        warnings += ("translation_weights has no effect without translations",)
    warnings += solution.solver_warnings
    return replace(solution, solver_warnings=warnings, seconds=time.perf_counter() - began)


def solve_snapshot(
    snapshot: Snapshot,
    method: str = "auto",
    certify: bool = True,
    init: str = "auto",
    seed: int = 0,
    robust: bool = False,
    inlier_scale: float | None = None,
    translations: bool = True,
    reinitialise: bool = True,
    pause: Callable[[], object] | None = None,
) -> Solution:
    """`solve`, for input that is checked already. `robust` may judge the `translations`."""
    began = time.perf_counter()
    scale = checked_scale(inlier_scale)
    graph = snapshot.graph
    kept = np.ones(graph.edges, bool)
    start = None  # Leaves the choice to `optimise`.
    if robust:
        selection = finish(select(snapshot, scale, translations), pause)
        kept = selection.kept
        start = selection.rotations
        graph = graph.with_edges(kept)
    if init != "auto":
        start = _start(snapshot.with_kept(kept), graph, init, seed)
    problem = Elimination(graph, beyond_the_gauge(graph, snapshot.fixed))
    outcome = finish(problem.optimise(start, method, certify, seed, reinitialise), pause)
    solution = _solution(snapshot, outcome, kept, began)
    if robust:
        return replace(solution, inlier_scale=selection.scale, solver_warnings=selection.warnings)
    return solution


def with_fixed_held(solution: Solution, method: str = "auto") -> Solution:
    """Go on from a solution of the online engine, which holds only a component's first node.

    The result is the optimum of the same kept edges with every fixed vertex at its pose.
    """
    snapshot = solution.snapshot
    if not snapshot.fixed.any():
        return solution
    began = time.perf_counter()
    graph = snapshot.graph.with_edges(snapshot.kept)
    eliminated = beyond_the_gauge(graph, snapshot.fixed)
    if not eliminated.any():
        return solution
    outcome = finish(Elimination(graph, eliminated).optimise(solution.solved_rotations, method))
    return replace(
        _solution(snapshot, outcome, snapshot.kept, began),
        epochs=solution.epochs + outcome.epochs,
        refinements=solution.refinements + outcome.refinements,
        escapes=solution.escapes + outcome.escapes,
        seconds=solution.seconds + time.perf_counter() - began,
        inlier_scale=solution.inlier_scale,
        solver_warnings=solution.solver_warnings,
    )


def certify(
    pairs: Any,
    quaternions_xyzw: Any,
    weights: Any,
    orientations: Mapping[Any, Any],
    *,
    nodes: Iterable[NodeId] | None = None,
    distinct: bool = False,
    gravity: Any = None,
    priors: Any = None,
) -> Solution:
    """Judge `orientations` as they stand. Arguments are those of `solve`.

    The result holds them unchanged, with their cost. Its `optimum` and `lower_bound` come from
    solving the graph. If not `certified`, the status says whether they are a stationary point.
    """
    snapshot = take_in(
        pairs,
        quaternions_xyzw,
        weights,
        nodes=nodes,
        orientations=orientations,
        distinct=distinct,
        gravity=gravity,
        priors=priors,
    )
    return replace(certify_snapshot(snapshot), solver_warnings=_unknown_ids(snapshot, orientations))


def certify_snapshot(snapshot: Snapshot, fixed_at: Array | None = None) -> Solution:
    """`certify`, for the given orientations of input that is checked already.

    Where those are not the graph's own vertices, `fixed_at` is these, (n, 4), for `FIX` to hold.
    """
    began = time.perf_counter()
    graph = snapshot.graph
    given = graph.given.copy()
    missing = np.flatnonzero(~snapshot.posed & snapshot.constrained())
    if len(missing):
        raise InputError(
            f"{len(missing)} of {graph.nodes} nodes have no orientation to judge, "
            f"the first being {snapshot.ids[missing[0]]!r}"
        )
    eliminated = beyond_the_gauge(graph, snapshot.fixed)
    moved = np.zeros(graph.nodes, bool)
    if fixed_at is not None and eliminated.any():
        moved = eliminated & (angles(products(inverses(fixed_at), given)) > FIXED_TOLERANCE)
        graph = replace(snapshot, given=np.where(moved[:, None], fixed_at, given)).graph
    problem = Elimination(graph, eliminated)
    best = finish(problem.optimise(given))
    cost = evaluate(graph, given)[0]
    if moved.any():
        status = IN_PROGRESS
    elif is_certified(cost, best.lower_bound, graph.total_weight):
        status = CERTIFIED
    else:
        stationary = finish(Descent(problem.free, given, STATIONARY_TOLERANCE).stationary())
        status = CONVERGED if stationary else IN_PROGRESS
    judged = replace(best, rotations=given, cost=cost, status=status)
    solution = _solution(snapshot, judged, np.ones(graph.edges, bool), began)
    if not moved.any():
        return replace(solution, optimum=min(best.cost, cost))
    warning = (
        f"the poses turn {moved.sum()} of the vertices that FIX holds, the first being "
        f"{shown(snapshot.ids[moved.argmax()])}, so they do not solve this graph"
    )
    return replace(solution, optimum=best.cost, solver_warnings=(warning,))


def _unknown_ids(snapshot: Snapshot, orientations: Mapping[Any, Any] | None) -> tuple[str, ...]:
    """A warning if `orientations` has ids that are no nodes."""
    if not orientations or len(orientations) == snapshot.posed.sum():
        return ()
    nodes = set(snapshot.ids)
    unknown = [node for node in orientations if node not in nodes]
    if not unknown:
        return ()
    return (f"{len(unknown)} of the ids in orientations are no nodes, such as {unknown[0]!r:.60}",)


def _unused_orientations(snapshot: Snapshot) -> tuple[str, ...]:
    """A warning if a component has orientations, but none for the node that sets its frame."""
    anchors = snapshot.graph.anchor[snapshot.posed]
    unposed = anchors[~snapshot.posed[anchors]]
    if not len(unposed):
        return ()
    warning = (
        f"orientations has none for node {snapshot.ids[unposed[0]]!r:.60}, the first of its "
        "component, so those of the other nodes set no frame; `nodes` chooses the first"
    )
    return (warning,)


def _start(snapshot: Snapshot, graph: Graph, init: str, seed: int) -> Array | None:
    """The (n, 4) rotations that `init` asks for. None makes `optimise` start from a tree."""
    if init == "random":
        return regauge(graph, random_rotations(graph.nodes, np.random.default_rng(seed)))
    if init == "file":
        return _given_start(snapshot, graph)
    return None


def _given_start(snapshot: Snapshot, graph: Graph) -> Array:
    """The input's orientations. Nodes that have none are placed from those along the edges."""
    if graph.nodes and not snapshot.posed.any():
        raise InputError("init 'file' starts from the input's orientations, but it has none")
    rotations = starting_poses(snapshot).rows[:, QUATERNION_COLUMNS].copy()
    return regauge(graph, rotations) if graph.priors else rotations


def _solution(snapshot: Snapshot, outcome: Outcome, kept: Array, began: float) -> Solution:
    """The caller gets copies of the ids and rotations, so that editing them does no harm."""
    return Solution(
        ids=snapshot.ids.copy(),
        quaternions_xyzw=outcome.rotations.copy(),
        cost=outcome.cost,
        lower_bound=outcome.lower_bound,
        status=outcome.status,
        components=snapshot.graph.components,
        epochs=outcome.epochs,
        refinements=outcome.refinements,
        escapes=outcome.escapes,
        seconds=time.perf_counter() - began,
        snapshot=snapshot.with_kept(kept),
        solved_rotations=outcome.rotations,
    )
