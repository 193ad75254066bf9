"""Closures that are right in rotation and wrong in translation."""

import numpy as np
import pytest
from commands import rcd_json
from rotations import degrees_off

from rcd_ros import Averager, InputError, solve
from rcd_ros.simulate import drive
from rcd_ros.solver.positions import recover_positions
from rcd_ros.solver.robust.positions import recover_robust_positions

SOLVING = pytest.mark.parametrize("command", ["solve", "replay"])
LAP = [(x, 0) for x in range(20)] + [(19 - x, 15) for x in range(20)]
STREETS = np.array(LAP * 2, dtype=float)  # Two laps of two parallel streets.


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


def test_positions_leave_out_a_closure_that_is_kept_but_wide_open():
    pairs = [(k, k + 1) for k in range(79)] + [(k, k + 40) for k in range(0, 40, 4)]
    moves = [(*(STREETS[j] - STREETS[i]), 0) for i, j in pairs]
    plain, robust = both([*pairs, (5, 34)], [*moves, (0, 0, 0)], 80)
    assert robust[:, :2] == pytest.approx(STREETS, abs=1e-9)
    assert np.abs(plain[:, :2] - STREETS).max() > 5


def streets_file(folder, false_edges):
    true = [(k, k + 1) for k in range(79)] + [(k, k + 40) for k in range(0, 40, 4)]
    edges = [(i, j, *(STREETS[j] - STREETS[i])) for i, j in true] + false_edges
    path = folder / "in.g2o"
    path.write_text("".join("EDGE_SE2 {} {} {} {} 0\n".format(*edge) for edge in edges))
    return path


@SOLVING
def test_parallel_streets_stay_apart(command, tmp_path):
    graph, output = streets_file(tmp_path, [(5, 34, 0, 0), (8, 71, 0, 0)]), tmp_path / "out.tum"

    def error(*options):
        rcd_json(command, graph, "-o", output, *options)
        return np.abs(np.loadtxt(output)[:, 1:3] - STREETS).max()

    assert error("--robust") < 1e-6 and error() > 5


@SOLVING
def test_open_loops_are_rejected_and_kept_from_the_backend(command, tmp_path):
    graph, output = streets_file(tmp_path, [(5, 34, 0.2, 0), (8, 71, 0, 0.1)]), tmp_path / "out.g2o"
    result = rcd_json(command, graph, "--robust", "-o", output)
    assert result["status"] == "certified" and len(result["rejected"]) == 2
    written = output.read_text()
    assert written.count("EDGE_SE2") == 89 and "EDGE_SE2 5 34" not in written
    for options in (["--rotations-only"], ["--inlier-scale", "1"]):
        assert rcd_json(command, graph, "--robust", *options)["rejected"] == []


@SOLVING
def test_closures_that_measure_rotation_alone_are_kept(command, tmp_path):
    graph = streets_file(tmp_path, [])
    graph.write_text(graph.read_text() + "EDGE_SE2 5 34 0 0 0 1e-6 0 0 1e-6 0 2500\n")
    assert rcd_json(command, graph, "--robust")["rejected"] == []


def batch(graph, unit):
    translations = unit * graph.translations
    return solve(graph.pairs, graph.quaternions_xyzw, robust=True, translations=translations)


def online(graph, unit):
    averager = Averager(robust=True)
    for pair, q, t in zip(graph.pairs, graph.quaternions_xyzw, graph.translations, strict=True):
        averager.add_edge(*pair, q, translation=unit * t)
        averager.update(0.001)
    return averager.certify()


@pytest.mark.parametrize("solver, unit", [(online, 1), (batch, 1), (batch, 1e-200), (batch, 1e200)])
def test_translations_expose_what_rotations_cannot(solver, unit):
    missed_by_rotations = 0
    for seed in range(4):
        graph = drive(2000, seed=seed, false_fraction=0.9, planar=True)
        false, solution = np.flatnonzero(graph.false), solver(graph, unit)
        assert solution.rejected.tolist() == false.tolist()
        assert degrees_off(solution, graph.truth_xyzw).mean() <= 1.5
        missed_by_rotations += len(np.setdiff1d(false, batch(graph, np.nan).rejected))
    assert missed_by_rotations > 0


@pytest.mark.parametrize("translation", [(1, 2), (0, 0, -np.inf), (np.inf, 0, 0), "far"])
def test_bad_translations_are_refused(translation):
    averager = Averager(robust=True)
    with pytest.raises(InputError, match="translation"):
        averager.add_edge(0, 1, (0, 0, 0, 1), translation=translation)
    assert averager.report().nodes == 0
    with pytest.raises(InputError, match="translation"):
        solve([(0, 1)], [(0, 0, 0, 1)], robust=True, translations=[translation])
