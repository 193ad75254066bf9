"""The stages of the warm-up hold what their names promise, as the planner finds by running them."""

import os
import subprocess
import sys

import pytest

STREAM = """
from rcd_ros import simulate
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import GraphChange
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.runtime import parallel_warmup
from rcd_ros.runtime.children import jobs_of
from rcd_ros.settings import Settings
import numpy as np

def stream():
    for graph in simulate.drive(120, false_fraction=0.1), simulate.sfm_graph(20, 0.7, 0.2):
        steps = np.hstack([graph.translations, graph.quaternions_xyzw])
        edges = EdgeBuilder().edges(list(range(graph.pairs.max() + 1)), graph.pairs, steps).edges
        engine = PoseEngine(Settings(robust=robust), PoseGraph())
        for place, edge in enumerate(edges):
            engine.apply(GraphChange([edge]))
            if not robust:
                engine.restart_descent()
            for _ in range(place % 9):  # The next edge meets the descent at any point.
                engine.update(0.0)
            engine.poses()
        assert engine.update(None).status == "converged"

plan = parallel_warmup._plan(parallel_warmup.stages_for_first_estimate(robust))
planned = {job.entry for jobs in plan.values() for job in jobs}
needed = {job.entry for job in jobs_of(stream)}
assert len(needed) > 15 and needed <= planned, needed - planned
"""


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_a_stream_with_loops_needs_only_the_stages_for_the_first_estimate(robust):
    command = [sys.executable, "-c", f"robust = {robust}\n{STREAM}"]
    subprocess.run(command, env={**os.environ, "NUMBA_DISABLE_JIT": "1"}, check=True)
