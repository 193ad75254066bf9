"""Loads the kernels of the online engine before they are needed against a deadline."""

from __future__ import annotations

import gc
from functools import cache

import numpy as np

from rcd_ros.online.estimator import Estimator
from rcd_ros.quaternions import IDENTITY, exp
from rcd_ros.slices import finish
from rcd_ros.solver.descent.preconditioner import Preconditioner
from rcd_ros.solver.placement import spanning_tree
from rcd_ros.solver.warmup import warm_up_selection


@cache
def load_kernels(robust: bool) -> None:
    """Take a triangle through everything that adding, withdrawing and updating can call."""
    estimator = Estimator()
    descent, graph = estimator.descent, estimator.graph
    for _ in range(3):
        estimator.add_node(IDENTITY)
    for k in range(4):
        estimator.add_edge(k % 3, (k + 1) % 3, exp(0.1 * k, 0.2, 0.3), 1.0)
        finish(descent.run())
    estimator.remove_edge(0)
    estimator.settle()
    descent.epoch()
    spanning_tree(graph)
    Preconditioner(graph).apply(np.zeros(3 * graph.nodes))
    if robust:
        warm_up_selection()
    gc.collect()  # Loading makes a full collection due, which would take an update 40 ms.
