"""The benchmark's instruments. No speed is judged here."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.spatial.transform import Rotation

from benchmark import literal
from benchmark.graphs import from_simulation
from benchmark.measure import Unfinished, measure
from benchmark.report import Findings
from rcd_ros import simulate


@pytest.mark.slow
def test_compiled_literal_epoch_is_the_dense_formula():
    graph = from_simulation(simulate.sfm_graph(12, 0.4, 0.3))
    a = np.zeros((12, 3, 12, 3))
    a[graph.pairs[:, 0], :, graph.pairs[:, 1]] = Rotation.from_quat(
        graph.quaternions_xyzw
    ).as_matrix()
    a = a.reshape(36, 36) + a.reshape(36, 36).T
    x = graph.tree_start().inv().as_matrix().reshape(36, 3)
    for k in range(0, 36, 3):
        z = x @ (x.T @ a[:, k : k + 3])
        x = z @ np.linalg.pinv(sqrtm(a[:, k : k + 3].T @ z))
        x[k : k + 3] = np.eye(3)
    assert np.allclose(literal.LiteralRcd(graph).run(1).reshape(36, 3), x, atol=1e-10)


def test_tree_start_fits_an_exact_graph():
    graph = from_simulation(simulate.sfm_graph(30, 0.1, 0.0))
    assert graph.cost(graph.tree_start().as_quat()) < 1e-20


def test_targets_need_a_figure_that_is_both_good_and_valid():
    findings = Findings()
    for value, valid in [(11.0, True), (9.0, True), (11.0, False), (None, True)]:
        findings.at_least("speed", value, 10, valid)
    assert [target["verdict"] == "met" for target in findings.targets] == [True] + [False] * 3


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_measure_sees_memory_that_was_freed_and_cuts_a_long_job_short():
    measured = measure(lambda: np.ones(10_000_000).sum(), lambda total: {"sum": total}, 0.0, 60)
    assert measured.megabytes == pytest.approx(80, rel=0.2)
    assert measured.outcome == {"sum": 1e7}
    with pytest.raises(Unfinished, match="out of time"):
        measure(lambda: time.sleep(60), dict, 0.0, 0.1)


@pytest.mark.slow
def test_quick_run_gives_every_solver_the_same_problem(data, tmp_path):
    pytest.importorskip("gtsam")
    options = ["--quick", "--data", data, "--output", tmp_path]
    subprocess.run([sys.executable, "-m", "benchmark", "batch", "online", *options], check=True)
    # iSAM2 stops at thresholds on its step, which on a nearly exact graph leave much of the cost.
    for section, table, most in [("batch", "Batch", 0.01), ("online", "Online", 1.0)]:
        rows = json.loads((tmp_path / f"{section}.json").read_text())["tables"][table]
        assert len(rows) >= 6 and all(-1e-6 < row["excess"] < most for row in rows)
        assert (tmp_path / f"{section}.png").stat().st_size > 0
