"""Compiles the solver's kernels, or loads them from the cache, before they are needed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rcd_ros.geometry.quaternions import IDENTITY, exp
from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import on_compile
from rcd_ros.runtime.slices import finish
from rcd_ros.solver.batch import solve
from rcd_ros.sparse.dissection import dissection_order


def warm_up(notify: Callable[[str], object] | None = None) -> None:
    """Solve a few tiny graphs. `notify(text)` is called once if that needs compiling.

    Compiling holds the GIL, so a program with deadlines calls this before it starts work.
    """
    if notify is not None:
        on_compile(notify)
    complete = np.argwhere(np.tri(14, k=-1))  # Takes sweeps and the residual bound.
    solve(complete, [exp(0.01, 0.02, 0.03)] * len(complete))
    solve(complete, [exp(0.01, 0.02, 0.03)] * len(complete), [1e-3] + [1.0] * (len(complete) - 1))
    ring = [(k, (k + 1) % 8) for k in range(8)]  # Wound up once, it takes the staircase.
    wound = {k: exp(0.0, 0.0, k * np.pi / 4) for k in range(8)}
    solve(ring, [IDENTITY] * 8, init="file", orientations=wound, reinitialise=False)
    solve(ring, [exp(0.01, 0.02, 0.03)] * 8, gravity=[(0, (0, 0, 1)), (4, (0, 0, 1))])
    graph = Graph(8, np.array(ring), np.tile(IDENTITY, (8, 1)), np.ones(8))
    finish(dissection_order(graph, graph.nodes, graph.edges))  # No tiny graph fills in so far.
    warm_up_selection()


def warm_up_selection() -> None:
    """The part of `warm_up` that finding false loop closures needs."""
    pairs = np.argwhere(np.tri(5, k=-1))
    turns = [exp(0.01 * k, 0.02, 2.0 * (k == 3)) for k in range(len(pairs))]
    for odometry in (None, [False] * len(pairs)):
        solve(pairs, turns, certify=False, robust=True, odometry=odometry)
