"""Loads the kernels of the online engine before they are needed against a deadline."""

from __future__ import annotations

import gc
from functools import cache

import numpy as np

from rcd_ros.geometry.quaternions import IDENTITY, exp
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import UNMARKED
from rcd_ros.graph.store import Store
from rcd_ros.online.estimate import Estimate
from rcd_ros.runtime.slices import finish
from rcd_ros.runtime.warmup import warm_up_selection
from rcd_ros.solver.descent.lbfgs import Lbfgs
from rcd_ros.solver.descent.preconditioner import Diagonal
from rcd_ros.sparse.dissection import dissection_order


@cache
def load_kernels(robust: bool) -> None:
    """Take a small graph through everything that adding, withdrawing and updating can call."""
    store = Store()
    estimate = Estimate(store, "auto")
    descent = estimate.descent
    store.add_nodes(range(4))
    store.grow(len(store.given) + 1, len(store.marks) + 1)
    store.repack()
    estimate.make_room()
    for k in range(5):
        estimate.add(k % 3, (k + 1) % 3, exp(0.01 * k, 0.02, 0.03), 1.0, 1, UNMARKED, True)
        estimate.sweep()
        finish(descent.stationary())
    epoch = descent.epoch()
    next(epoch)
    estimate.add(0, 3, IDENTITY, 1.0, 1, UNMARKED, True)
    finish(epoch)
    estimate.keep(estimate.add(1, 0, IDENTITY, 1.0, 1, UNMARKED, False)[0])
    finish(descent.refine())
    estimate.leave_out(5)
    estimate.keep_leaves(np.empty(0, np.int64))
    store.remove_edge(5)
    estimate.remove_node(3)
    for node in range(2):  # The second finds a factor to update.
        (number,), _ = store.add_priors(Priors.of([(node, exp(0.1, 0.0, 0.0), 1.0, False)]))
        estimate.add_prior(number)
        finish(descent.refine())
    estimate.orientation(0)
    finish(
        estimate.adopt(
            take_snapshot(store).ages, estimate.orientations(slice(None)), np.zeros(3, int)
        )
    )
    finish(Diagonal(store).forward(np.zeros(9)))
    finish(Lbfgs(1).remember(3, 1.0, *np.eye(3)))
    finish(dissection_order(store, store.nodes, store.edges))
    if robust:
        warm_up_selection()
    gc.collect()  # Loading makes a full collection due, which would take an update 40 ms.
