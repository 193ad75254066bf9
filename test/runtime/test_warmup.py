"""After `warm_up`, no batch solve needs another kernel, or another signature of one."""

import subprocess
import sys

import pytest

SOLVES = """
import sys
import numpy as np
from numba.core.dispatcher import Dispatcher
from rcd_ros import simulate, solve
from rcd_ros.runtime.warmup import warm_up

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("rcd_ros")]
    kernels = [x for module in modules for x in vars(module).values() if isinstance(x, Dispatcher)]
    return {(kernel.__name__, types) for kernel in kernels for types in kernel.signatures}

warm_up()
before = loaded()
terms = {"gravity": [(k, (0, 1, 1)) for k in range(9)], "priors": [(3, (0, 0, 0, 1))]}
for graph in (
    simulate.lattice(5, 0.1), simulate.slam_graph(80, 0.4, 0.1), simulate.sfm_graph(20, 0.3, 2.0)
):
    edges = graph.pairs, graph.quaternions_xyzw
    twice = np.vstack([graph.pairs, graph.pairs + 1000]), np.vstack([edges[1]] * 2)
    for keywords in ({}, terms, {"gravity": terms["gravity"]}):
        solve(*edges, init="random", **keywords).residual_bound
        solve(*twice, **keywords)
mesh = simulate.lattice(16, 0.1)
solve(mesh.pairs, mesh.quaternions_xyzw)
assert len(before) > 20 and loaded() == before, loaded() - before
"""


@pytest.mark.slow
def test_nothing_compiles_in_a_solve_after_warm_up():
    subprocess.run([sys.executable, "-c", SOLVES], check=True)
