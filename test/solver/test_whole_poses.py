"""Refinement of whole poses and their covariances, against GTSAM and against known answers."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from whole_poses import Drive, dense_information, edge_line, linear, read

import rcd_ros
from rcd_ros.formats import read_graph
from rcd_ros.settings import Settings
from rcd_ros.solver.poses import refinement
from rcd_ros.solver.poses.estimate import PoseEstimate, kept_graph
from rcd_ros.solver.poses.linearisation import stepped
from rcd_ros.sparse import pattern

STILL = [0, 0, 0, 0, 0, 0, 1]


@pytest.fixture
def agreement():
    pytest.importorskip("gtsam")
    from benchmark.poses import agreement

    def check(graph):
        row = agreement(graph)
        assert row["chi2"] == pytest.approx(row["by GTSAM's factors"], rel=1e-5)
        assert row["excess"] < 1e-4 and row["covariance difference"] < 1e-3

    return check


def noisy_loops(seed=0, planar=False, sigma=0.1):
    drive = Drive.winding(30, seed, planar)
    pairs = [*drive.chain, (0, 29), (20, 3), (8, 17), (8, 17)]
    return drive.edges(pairs, sigma, dense_information)


@pytest.mark.parametrize("planar", [False, True])
def test_optimum_and_covariances_are_gtsams(tmp_path, agreement, planar):
    agreement(read(tmp_path, noisy_loops(planar=planar)))


@pytest.mark.slow
def test_public_graphs_agree_with_gtsam(data, agreement):
    from benchmark.poses import CLEAN

    for name in CLEAN:
        agreement(read_graph(data / name))


@pytest.mark.slow
def test_robust_refinement_brings_bicocca_within_one_and_a_half_degrees(data):
    result = rcd_ros.solve_poses(read_graph(data / "field/bicocca_0.00.g2o"), robust=True)
    truth = read_graph(data / "field/bicocca_truth.g2o").poses
    found = dict(zip(result.ids, result.quaternions_xyzw, strict=True))
    errors = rcd_ros.simulate.angular_errors(
        [found[node] for node in truth], [pose.quaternion_xyzw for pose in truth.values()]
    )
    assert len(result.rotations.rejected) and np.degrees(errors).mean() < 1.5


def test_gradient_is_that_of_chi2_for_every_kind_of_term(tmp_path):
    drive = Drive.winding(6, seed=1)
    text = drive.edges([*drive.chain, (0, 5)], 0.5, dense_information)
    text += drive.edges([(1, 4)], 0.5, [1, 0, 2, 3, 3, 0]) + drive.edges([(2, 5)], 0.5, [1, 2, 3])
    text += drive.pose_priors([1], 0.5, [1, 2, 3, 4, 5, 6], offset=[1, 2, 3, 0.5, 0.5, 0.5, 0.5])
    text += drive.fixes([3], 0.5)
    estimate = linear(tmp_path, text)
    snapshot, poses = estimate.solution.snapshot, estimate.poses().rows
    problem = refinement.PoseProblem(snapshot, kept_graph(snapshot))
    slopes = [
        problem.point(stepped(poses, step)).chi2 - problem.point(stepped(poses, -step)).chi2
        for step in 1e-6 * np.eye(36).reshape(36, 6, 6)
    ]
    assert np.allclose(problem.gradient(problem.point(poses)).ravel(), np.array(slopes) / 4e-6)


@pytest.mark.parametrize("seed", range(4))
def test_error_never_rises_even_where_the_edges_are_nonsense(tmp_path, monkeypatch, seed):
    graph = read(tmp_path, noisy_loops(seed, sigma=2.0))
    solution = rcd_ros.solve_poses(graph).rotations
    errors = []
    for steps in range(6):
        monkeypatch.setattr(refinement, "MOST_ITERATIONS", steps)
        estimate = PoseEstimate.solved(solution, refine=True)
        errors.append(estimate.refinement.chi2)
    assert (np.diff(errors) < 0).all()
    assert "has not converged after 5 steps" in estimate.warnings[0]


def test_result_keeps_the_rotations_that_it_started_from(tmp_path):
    result = rcd_ros.solve_poses(read(tmp_path, noisy_loops()))
    averaged = linear(tmp_path, noisy_loops()).solution
    assert result.ids == list(range(30)) and result.iterations > 0 and result.warnings == ()
    assert result.rotations.status == "certified"
    assert np.array_equal(result.rotations.quaternions_xyzw, averaged.quaternions_xyzw)
    assert not np.allclose(result.quaternions_xyzw, averaged.quaternions_xyzw)


def test_covariance_is_along_the_worlds_axes(tmp_path):
    facing_y = f"VERTEX_SE3:QUAT 0 5 5 5 0 0 {0.5**0.5} {0.5**0.5}\n"
    edge = edge_line(0, 1, [2, 0, 0, 0, 0, 0, 1], [1, 2, 4, 5, 10, 20])
    result = rcd_ros.solve_poses(read(tmp_path, facing_y + edge))
    assert np.allclose(result.covariance(1), np.diag([0.5, 1, 0.25, 0.1, 0.2, 0.05]))
    assert not result.covariance(0).any()
    with pytest.raises(rcd_ros.UnknownIdError, match="no node 7"):
        result.covariance(7)


def test_planar_graph_stays_exactly_in_its_plane(tmp_path):
    result = rcd_ros.solve_poses(read(tmp_path, noisy_loops(planar=True)))
    assert not result.positions[:, 2].any() and not result.quaternions_xyzw[:, :2].any()
    assert list(np.diag(result.covariance(9)) > 0) == [True, True, False, False, False, True]


def test_components_are_refined_as_if_each_were_alone(tmp_path):
    other = "VERTEX_SE3:QUAT 100 7 8 9 0 0 0 1\nVERTEX_SE3:QUAT 200 1 2 3 0 0 0 1\n"
    other += edge_line(100, 101, [1, 0, 0, 0, 0, 0, 1], [1, 1, 1, 1, 1, 1])
    alone = rcd_ros.solve_poses(read(tmp_path, noisy_loops()))
    both = rcd_ros.solve_poses(read(tmp_path, other + noisy_loops()))
    assert np.allclose(both.positions, [[7, 8, 9], [1, 2, 3], [8, 8, 9], *alone.positions])
    assert np.allclose(both.covariance(12), alone.covariance(12))


def test_rotation_only_graph_keeps_its_positions_and_says_that_they_are_unknown(tmp_path):
    drive = Drive.winding(12, seed=2)
    text = drive.edges([*drive.chain, (0, 11), (3, 9)], 0.1, [0, 0, 0, 100, 10, 1])
    result = rcd_ros.solve_poses(read(tmp_path, text))
    assert result.iterations > 0
    assert np.allclose(result.positions, linear(tmp_path, text).positions, atol=1e-9)
    variances = np.diag(result.covariance(6))
    assert (variances[:3] > 1e6).all() and (variances[3:] < 10).all()


def test_direction_that_no_edge_measures_stays_where_it_was(tmp_path):
    measured = [1, 2, 3, *Rotation.from_rotvec([0.3, 0.2, 0.1]).as_quat()]
    text = noisy_loops(sigma=0.02) + edge_line(15, 30, measured, [0, 0, 50, 50, 50, 50])
    before, result = linear(tmp_path, text), rcd_ros.solve_poses(read(tmp_path, text))
    known_axis = Rotation.from_quat(result.quaternions_xyzw[30]).apply([0, 0, 1])
    moves = result.positions - before.positions
    assert np.linalg.norm(np.cross(moves[30], known_axis)) < 0.05 * np.linalg.norm(moves[15])
    alone = rcd_ros.solve_poses(read(tmp_path, noisy_loops(sigma=0.02)))
    assert np.allclose(result.covariance(20), alone.covariance(20), atol=1e-4)


@pytest.mark.parametrize("unknown", [0, 1e-9])
def test_angle_that_an_edge_does_not_measure_has_no_effect(tmp_path, unknown):
    def refined(yaw):
        measured = [0, 0, 1, *Rotation.from_euler("z", yaw).as_quat()]
        edge = edge_line(2, 22, measured, [unknown, unknown, 5, 5, 5, unknown])
        return rcd_ros.solve_poses(read(tmp_path, noisy_loops() + edge))

    assert refined(0.0).chi2 == pytest.approx(refined(3.0).chi2, rel=1e-5)


def test_unit_weights_overrule_the_matrices(tmp_path):
    drive = Drive.winding(10, seed=3)
    pairs = [*drive.chain, (0, 9)]
    stated = read(tmp_path, drive.edges(pairs, 0.1, [1, 2, 3, 4, 5, 6]), Settings(weights="unit"))
    ones = read(tmp_path, Drive.winding(10, seed=3).edges(pairs, 0.1, [1, 1, 1, 1, 1, 1]))
    assert rcd_ros.solve_poses(stated).chi2 == pytest.approx(rcd_ros.solve_poses(ones).chi2)


def test_indefinite_matrix_loses_its_coupling_with_a_warning(tmp_path):
    indefinite = np.eye(6) + 5 * (np.eye(6, k=3) + np.eye(6, k=-3))
    mended, plain = (
        rcd_ros.solve_poses(read(tmp_path, noisy_loops() + edge_line(4, 6, STILL, matrix)))
        for matrix in (indefinite, np.eye(6))
    )
    assert mended.chi2 == pytest.approx(plain.chi2)
    assert "1 of 34 edges is indefinite, first at 4 -> 6" in mended.warnings[0]


def test_graph_too_large_to_factor_keeps_its_unrefined_poses(tmp_path, monkeypatch):
    unrefined = linear(tmp_path, noisy_loops())
    initial_chi2 = PoseEstimate.solved(unrefined.solution, refine=True).refinement.initial_chi2
    monkeypatch.setattr(pattern, "MOST_WORK", 200)  # Enough for the Laplacian alone.
    result = rcd_ros.solve_poses(read(tmp_path, noisy_loops()))
    assert np.array_equal(result.positions, unrefined.positions)
    assert (result.iterations, result.chi2) == (0, initial_chi2)
    assert "not refined" in result.warnings[0]
    with pytest.raises(rcd_ros.LimitError, match="too large"):
        result.covariance(3)


def test_graphs_without_edges_and_arguments_that_are_no_graph(tmp_path):
    result = rcd_ros.solve_poses(read(tmp_path, "VERTEX_SE2 4 1 2 0\n"))
    assert result.positions.tolist() == [[1, 2, 0]] and result.chi2 == 0
    assert rcd_ros.solve_poses(type(read(tmp_path, "VERTEX_SE2 4 1 2 0\n"))()).ids == []
    with pytest.raises(rcd_ros.InputError, match="read_graph"):
        rcd_ros.solve_poses("graph.g2o")
