"""`robust` on what real systems record, and on drives generated with the same faults."""

import numpy as np
import pytest
from commands import rcd_json
from rotations import about_z, degrees_off, vertices_of
from scipy.spatial.transform import Rotation

from rcd_ros import Averager, solve
from rcd_ros.formats import read_graph
from rcd_ros.simulate import angular_errors, drive, field_drive, sfm_graph, sparse_random_graph

SOLVING = pytest.mark.parametrize("command", ["solve", "replay"])


def batch(graph, rows=slice(None), **settings):
    return solve(
        graph.pairs[rows], graph.quaternions_xyzw[rows], graph.weights[rows],
        translations=graph.translations[rows], translation_weights=graph.translation_weights[rows],
        **settings,
    )  # fmt: skip


def error(solution, graph):
    return degrees_off(solution, graph.truth_xyzw).mean()


def feed(averager, graph, rows):
    for row in rows:
        averager.add_edge(
            *graph.pairs[row], graph.quaternions_xyzw[row], graph.weights[row],
            translation=graph.translations[row], translation_weight=graph.translation_weights[row],
        )  # fmt: skip
        averager.update(None)


@pytest.mark.slow
@SOLVING
@pytest.mark.parametrize(
    "name, truth, most",  # Half a degree above the better of odometry and least squares, or less.
    [
        ("kitti_07_0.00", "kitti_07", 1.0),
        ("kitti_07_0.60", "kitti_07", 2.13),
        ("kitti_08_0.00", "kitti_08", 4.92),
        ("kitti_08_0.80", "kitti_08", 4.92),
        ("kitti_08_1.00", "kitti_08", 4.92),
        ("bicocca_0.00", "bicocca", 4.17),
        ("bicocca_0.25", "bicocca", 2.68),
        ("vins_kitti_00", "vins_kitti_00", 2.36),
    ],
)
def test_real_drives(command, data, tmp_path, name, truth, most):
    result = rcd_json(command, data / f"field/{name}.g2o", "--robust", "-o", tmp_path / "out.g2o")
    estimate, known = (
        vertices_of(path) for path in (tmp_path / "out.g2o", data / f"field/{truth}_truth.g2o")
    )
    errors = angular_errors([estimate[node] for node in known], list(known.values()))
    assert np.degrees(errors).mean() <= most
    assert any("no loop closure fits" in line for line in result["warnings"]) == ("08" in name)


def test_a_real_drive_without_a_true_closure_needs_no_stated_noise(data):
    result = rcd_json("solve", data / "field/kitti_08_0.80.g2o", "--robust", "--weights", "unit")
    assert len(result["rejected"]) == 132


@SOLVING
def test_ring_city_keeps_its_closures(command, data):
    assert len(rcd_json(command, data / "field/ringCity.g2o", "--robust")["rejected"]) <= 9


@SOLVING
def test_rtabmap_keeps_its_odometry(command, data):
    path = data / "field/rtabmap_2loops.g2o"
    ids, result = sorted(read_graph(path).nodes), rcd_json(command, path, "--robust")
    assert len(result["rejected"]) <= 0.05 * result["edges"]
    assert all(abs(ids.index(e["source"]) - ids.index(e["target"])) > 1 for e in result["rejected"])


@SOLVING
def test_edges_without_a_rotation_do_not_vote(command, data, tmp_path):
    path, output = data / "faults/point_landmarks.g2o", tmp_path / "out.g2o"
    result = rcd_json(command, path, "--robust", "-o", output)
    assert (result["rejected"], result["warnings"]) == ([], [])
    poses = Rotation.from_quat([vertices_of(output)[node] for node in range(5)])
    assert poses.as_euler("ZYX", degrees=True)[:, 0] == pytest.approx([0, 20, 40, 60, 80], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("true_closures", [0, 1, None])
@pytest.mark.parametrize("misstated", [0.2, 1, 5])
@pytest.mark.parametrize("heavy_tails", [False, True])
def test_never_worse_than_odometry(planar, true_closures, misstated, heavy_tails):
    faults = {"true_closures": true_closures, "misstated": misstated, "heavy_tails": heavy_tails}
    graph = field_drive(1000, 0.001, 7, 0.8, 3, planar, bias=1e-4, same_place=True, **faults)
    solution = batch(graph, robust=True)
    best = batch(graph, ~graph.false if true_closures is None else graph.odometry)
    assert error(solution, graph) <= error(best, graph) + 0.5


def test_no_closure_is_true_and_a_warning_says_so():
    graph = field_drive(600, false_fraction=0.8, same_place=True, true_closures=0)
    averager = Averager(robust=True)
    feed(averager, graph, range(len(graph.pairs)))
    for solution in (batch(graph, robust=True), averager.certify()):
        assert solution.rejected.tolist() == np.flatnonzero(graph.false).tolist()
        assert "no loop closure fits" in solution.warnings[0]


@pytest.mark.parametrize("misstated, warned", [(1, False), (100, False), (0.01, True)])
def test_closures_overrule_the_stated_noise(misstated, warned):
    graph = field_drive(1500, false_fraction=0.3, misstated=misstated)
    solution = batch(graph, robust=True)
    assert solution.rejected.tolist() == np.flatnonzero(graph.false).tolist()
    assert any("times as noisy" in line for line in solution.warnings) == warned


def test_two_closures_that_alone_join_two_trips_and_disagree_are_warned_of():
    pairs = [(k, k + 1) for k in range(59) if k != 29] + [(0, 20), (2, 35), (25, 57)]
    solution = solve(pairs, [about_z(0)] * 60 + [about_z(90)], robust=True)
    assert len(solution.rejected) == 1 and "cannot decide" in solution.warnings[-1]


@pytest.mark.parametrize("seed", range(3))
def test_several_robots(seed):
    graph = field_drive(3000, seed=seed, false_fraction=0.7, same_place=True, robots=2)
    assert batch(graph, robust=True).rejected.tolist() == np.flatnonzero(graph.false).tolist()


def test_ids_with_gaps_are_odometry_all_the_same():
    graph = drive(800, false_fraction=0.8)
    ids = np.random.default_rng(0).integers(1, 4, 800).cumsum()
    solution = solve(ids[graph.pairs], graph.quaternions_xyzw, robust=True)
    assert solution.rejected.tolist() == np.flatnonzero(graph.false).tolist()


def test_a_dense_graph_is_not_folded_to_fit_closures_that_claim_the_same_place():
    graph = field_drive(600, false_fraction=0.97, planar=True, same_place=True, true_closures=0)
    assert len(graph.pairs) > 2.5 * 600
    assert (
        error(batch(graph, robust=True), graph) < error(batch(graph, graph.odometry), graph) + 0.5
    )


def test_a_closure_that_is_right_in_rotation_alone_stays_out_between_reviews():
    graph, averager = field_drive(600), Averager(robust=True)
    feed(averager, graph, range(len(graph.pairs)))
    averager.certify()
    truth = Rotation.from_quat(graph.truth_xyzw)
    turn = (truth[100].inv() * truth[400]).as_quat()
    move = truth[100].inv().apply(graph.truth_positions[400] - graph.truth_positions[100])
    weights = {"weight": graph.weights[0], "translation_weight": graph.translation_weights[0]}
    false = averager.add_edge(100, 400, turn, translation=(0, 0, 0), **weights)
    averager.add_edge(100, 400, turn, translation=move, distinct=True, **weights)
    assert averager.update(None).status == "converged"  # No review has seen them.
    assert averager.solution().rejected.tolist() == [false]


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 20])
def test_gravity_changes_no_verdict_and_lowers_the_error(every):
    graph = field_drive(800, false_fraction=0.6, bias=1e-4)
    ups = Rotation.from_quat(graph.truth_xyzw).inv().apply([0.0, 0.0, 1.0])
    gravity = [(node, ups[node], 1e6) for node in range(0, 800, every)]
    averager = Averager(robust=True)
    feed(averager, graph, range(400))
    for prior in gravity:
        averager.add_gravity(*prior)
    feed(averager, graph, range(400, len(graph.pairs)))
    for solution in (batch(graph, robust=True, gravity=gravity), averager.certify()):
        rejected = solution.snapshot.edge_of_number[solution.rejected]  # Priors have numbers too.
        assert rejected.tolist() == np.flatnonzero(graph.false).tolist()
        assert error(solution, graph) < error(batch(graph, robust=True), graph)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_weights_of_any_size(unit):
    graph = drive(800, false_fraction=0.5)
    solution = solve(graph.pairs, graph.quaternions_xyzw, [unit] * len(graph.pairs), robust=True)
    assert solution.rejected.tolist() == np.flatnonzero(graph.false).tolist()


@pytest.mark.parametrize(
    "make",
    [
        lambda: drive(110_000),
        lambda: field_drive(3000, heavy_tails=True),
        lambda: sfm_graph(200, 0.2, 0.5),
    ],
)
def test_clean_generated_graphs_raise_no_suspicion(make):
    graph = make()
    assert len(solve(graph.pairs, graph.quaternions_xyzw, certify=False).suspects) == 0


def test_odometry_that_predicts_nothing_does_not_condemn_a_clean_graph():
    graph = sparse_random_graph(2000, 3, 0.1)
    edges = graph.pairs, graph.quaternions_xyzw
    assert len(solve(*edges, certify=False, robust=True).rejected) < 10
    assert len(solve(*edges, certify=False).suspects) == 0


@pytest.mark.parametrize("same_place, run", [(False, 5), (True, 1)])
def test_rotations_alone_without_weights_can_find_no_closure_true(same_place, run):
    graph = field_drive(1500, 0.002, 0, 0.9, run, True, same_place=same_place, true_closures=0)
    assert error(solve(graph.pairs, graph.quaternions_xyzw, robust=True), graph) < 10


def test_a_few_true_runs_among_very_many_false_closures_set_the_scale():
    graph = drive(2000, seed=13, false_fraction=0.9)
    assert error(solve(graph.pairs, graph.quaternions_xyzw, robust=True), graph) < 1.5


def test_suspects_are_false():
    graph = drive(1000, false_fraction=0.3)
    suspects = solve(graph.pairs, graph.quaternions_xyzw, certify=False).suspects
    assert graph.false[suspects].all() and len(suspects) > 0.8 * graph.false.sum()
