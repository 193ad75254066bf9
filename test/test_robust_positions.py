"""Closures that are right in rotation and wrong in translation."""

import numpy as np
import pytest
from commands import rcd_json

from rcd_ros.robust_positions import recover_robust_positions
from rcd_ros.solver.positions import recover_positions


def both(pairs, translations, nodes):
    upright, origins = np.tile([0.0, 0.0, 0.0, 1.0], (nodes, 1)), np.zeros((nodes, 3))
    pairs = np.array(pairs, dtype=int).reshape(-1, 2)
    arguments = pairs, np.reshape(translations, (-1, 3)), np.ones(len(pairs)), upright, origins
    return recover_positions(*arguments), recover_robust_positions(*arguments)


@pytest.mark.parametrize("seed", range(10))
def test_true_closures_all_count_on_branching_and_split_graphs(seed):
    rng = np.random.default_rng(seed)
    truth = rng.normal(scale=10, size=(80, 3))
    steps = [(k, max(0, k - rng.integers(1, 4))) for k in range(1, 40)]
    closures = [rng.choice(40, 2, replace=False) for _ in range(15)]
    half = rng.permuted(np.array(steps + closures + steps[:3]), axis=1)
    pairs = np.vstack([half, half + 40])
    noise = rng.normal(scale=0.05, size=(len(pairs), 3))
    plain, robust = both(pairs, truth[pairs[:, 1]] - truth[pairs[:, 0]] + noise, 81)
    assert robust == pytest.approx(plain)


@pytest.mark.parametrize("pairs", [[], [(0, 1)], [(0, 1), (1, 2), (2, 0)]])
def test_graphs_without_loops_or_without_translations(pairs):
    assert not both(pairs, np.zeros((len(pairs), 3)), 3)[1].any()


@pytest.mark.parametrize("command", ["solve", "replay"])
def test_parallel_streets_stay_apart(command, tmp_path):
    lap = [(x, 0) for x in range(20)] + [(19 - x, 15) for x in range(20)]
    truth = np.array(lap * 2, dtype=float)
    true = [(k, k + 1) for k in range(79)] + [(k, k + 40) for k in range(0, 40, 4)]
    edges = [(i, j, *(truth[j] - truth[i])) for i, j in true] + [(5, 34, 0, 0), (8, 71, 0, 0)]
    graph, output = tmp_path / "in.g2o", tmp_path / "out.tum"
    graph.write_text("".join("EDGE_SE2 {} {} {} {} 0\n".format(*edge) for edge in edges))

    def error(*options):
        rcd_json(command, graph, "-o", output, *options)
        return np.abs(np.loadtxt(output)[:, 1:3] - truth).max()

    assert error("--robust") < 1e-6 and error() > 5
