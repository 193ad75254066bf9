"""Closures that are right in rotation and wrong in translation."""

import numpy as np
import pytest
from commands import rcd_json
from rotations import degrees_off

from rcd_ros import Averager, InputError, solve
from rcd_ros.simulate import drive

SOLVING = pytest.mark.parametrize("command", ["solve", "replay"])
LAP = [(x, 0) for x in range(20)] + [(19 - x, 15) for x in range(20)]
STREETS = np.array(LAP * 2, dtype=float)  # Two laps of two parallel streets.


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
    assert written.count("\nEDGE_SE2") == 89 and "\nEDGE_SE2 5 34" not in written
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


@pytest.mark.slow
@pytest.mark.parametrize("solver, unit", [(online, 1), (batch, 1), (batch, 1e-200), (batch, 1e200)])
def test_lengths_may_have_any_unit(solver, unit):
    for seed in range(4):
        graph = drive(2000, seed=seed, false_fraction=0.9, planar=True)
        false, solution = np.flatnonzero(graph.false), solver(graph, unit)
        assert solution.rejected.tolist() == false.tolist()
        assert degrees_off(solution, graph.truth_xyzw).mean() <= 1.5


@pytest.mark.parametrize("solver", [batch, online])
def test_translations_expose_what_rotations_cannot(solver):
    graph = drive(2000, seed=1, false_fraction=0.5, false_run=10, planar=True)
    false = np.flatnonzero(graph.false)
    assert solver(graph, 1).rejected.tolist() == false.tolist()
    assert len(np.setdiff1d(false, batch(graph, np.nan).rejected)) > 0


def test_an_absurd_translation_is_one_more_false_closure():
    graph = drive(600, false_fraction=0.5)
    graph.translations[np.flatnonzero(graph.false)[0]] = 1e99
    assert batch(graph, 1).rejected.tolist() == np.flatnonzero(graph.false).tolist()


@pytest.mark.parametrize("translation", [(1, 2), (0, 0, -np.inf), (np.inf, 0, 0), "far"])
def test_bad_translations_are_refused(translation):
    averager = Averager(robust=True)
    with pytest.raises(InputError, match="translation"):
        averager.add_edge(0, 1, (0, 0, 0, 1), translation=translation)
    assert averager.report().nodes == 0
    with pytest.raises(InputError, match="translation"):
        solve([(0, 1)], [(0, 0, 0, 1)], robust=True, translations=[translation])
