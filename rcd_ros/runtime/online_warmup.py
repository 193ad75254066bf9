"""Loads the kernels of the online engine before they are needed against a deadline."""

from __future__ import annotations

import gc
from functools import cache

import numpy as np

from rcd_ros.geometry.quaternions import IDENTITY, Quaternion, exp
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import UNMARKED
from rcd_ros.graph.store import Store
from rcd_ros.online.estimate import Estimate
from rcd_ros.runtime.slices import advance, finish
from rcd_ros.runtime.warmup import warm_up_selection
from rcd_ros.solver.descent.lbfgs import Lbfgs
from rcd_ros.solver.descent.preconditioner import Diagonal
from rcd_ros.sparse.dissection import dissection_order


@cache
def load_kernels(robust: bool) -> None:
    """Take a small graph through everything that adding, withdrawing and updating can call."""
    estimate = Estimate(Store(), "auto")
    _add_nodes(estimate)
    _add_and_withdraw_edges(estimate)
    _add_priors(estimate)
    _read_and_adopt(estimate)
    _load_for_large_graphs(estimate.store)
    if robust:
        warm_up_selection()
    gc.collect()  # Loading makes a full collection due, which would take an update 40 ms.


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
        number, _ = estimate.add(i, j, q, weight=1.0, digest=1, mark=UNMARKED, may_close=may_close)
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


def _load_for_large_graphs(store: Store) -> None:
    """The kernels that a graph this small never calls for."""
    finish(Diagonal(store).forward(np.zeros(3 * store.nodes)))
    direction, old_gradient, new_gradient = np.eye(3)
    finish(Lbfgs(depth=1).remember(3, 1.0, direction, old_gradient, new_gradient))
    finish(dissection_order(store, store.nodes, store.edges))
