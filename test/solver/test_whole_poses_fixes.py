"""Position fixes, fixed vertices and partial edges, with and without refinement."""

import numpy as np
import pytest
from graph_text import row
from scipy.spatial.transform import Rotation
from whole_poses import Drive, edge_line, linear, read

import rcd_ros
from rcd_ros.formats import read_graph
from rcd_ros.graph.copying import snapshot_with_noise
from rcd_ros.solver.batch import solve_snapshot
from rcd_ros.solver.poses.estimate import PoseEstimate
from rcd_ros.sparse import pattern

UTM = (691_234.5, 5_334_567.8, 512.3)
EXACT = pytest.approx((0, 0), abs=1e-6)


@pytest.fixture(params=["linear", "refined"])
def solve(request, tmp_path):
    def solved(source):
        graph = read(tmp_path, source) if isinstance(source, str) else read_graph(source)
        solution = solve_snapshot(snapshot_with_noise(graph))
        return PoseEstimate.solved(solution, refine=request.param == "refined")

    return solved


@pytest.mark.parametrize("turn", [(0, 0, 3.1), (1, -2, 0.5), (np.pi, 0, 0)])
def test_fixes_set_the_whole_frame_at_utm_magnitudes(solve, turn):
    drive = Drive.winding(20, origin=UTM, turn=turn)
    estimate = solve(drive.edges() + drive.fixes(range(1, 20, 4)))
    assert drive.errors(estimate) == EXACT and estimate.warnings == ()
    assert estimate.solution.status == "certified"
    assert np.allclose(estimate.solution.quaternions_xyzw[0], [0, 0, 0, 1])


def test_sensor_offset_turns_with_its_node(solve):
    drive = Drive.winding(20, origin=UTM, turn=(0.2, 0.1, 2))
    priors = drive.pose_priors([2, 9, 15, 19], 0.0, [1, 4, 9], offset=[1, 2, 3, 0.5, 0.5, 0.5, 0.5])
    assert drive.errors(solve(drive.edges() + priors)) == EXACT


def test_fixes_in_x_and_y_leave_height_and_tilt_as_given(solve):
    drive = Drive.winding(20, origin=(*UTM[:2], 0), turn=(0, 0, -2))
    estimate = solve(drive.edges() + drive.fixes([3, 10, 19], axes=2))
    assert drive.errors(estimate) == EXACT

    drive.positions[:, :2] *= 0.99  # Tilting the map would now fit them better.
    edges = Drive.winding(20).edges()
    estimate = solve(edges + drive.fixes([3, 10, 19], axes=2))
    assert estimate.positions[0, 2] == 0 and not estimate.quaternions_xyzw[0, :2].any()


def test_planar_graph_is_never_turned_over_to_fit_mirrored_fixes(solve):
    drive = Drive.winding(20, planar=True)
    edges = drive.edges()
    drive.positions[:, 1] *= -1
    estimate = solve(edges + drive.fixes(range(0, 20, 3), information=100))
    assert not estimate.quaternions_xyzw[:, :2].any()


def test_gravity_leaves_the_fixes_only_the_heading(solve, tmp_path):
    drive = Drive.winding(20, origin=UTM, turn=(0.3, 0, 2))
    text = drive.edges() + drive.gravity([0, 7])
    assert drive.errors(solve(text + drive.fixes([3, 16]))) == EXACT

    estimate = linear(tmp_path, text + drive.fixes(range(20), sigma=1.0))
    turned, averaged = map(
        Rotation.from_quat, (estimate.quaternions_xyzw, estimate.solution.quaternions_xyzw)
    )
    assert np.allclose((turned * averaged.inv()).apply([0, 0, 1]), [0, 0, 1])


def test_orientation_prior_leaves_the_fixes_only_the_position(solve):
    drive = Drive.winding(20, origin=UTM, turn=(0.3, 0, 2))
    text = drive.edges() + drive.pose_priors([5], 0.0, [0, 0, 0, 9, 9, 9]) + drive.fixes([12])
    estimate = solve(text)
    assert drive.errors(estimate) == EXACT and estimate.warnings == ()


@pytest.mark.parametrize("sigma", [0.02, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_straight_drive_climbs_with_its_fixes_and_does_not_roll(solve, sigma, seed):
    drive = Drive.straight(100, yaw=2.5, pitch=-0.2)
    drive.rng = np.random.default_rng(seed)
    text = drive.edges(sigma=0.002, information=[0.002**-2] * 6)
    distance, angle = drive.errors(solve(text + drive.fixes(range(100), sigma, sigma**-2)))
    assert distance < 1.0 and angle < 0.1


@pytest.mark.parametrize("nodes", [[7], [7, 7]])
def test_one_fix_moves_the_map_and_warns_that_it_gives_no_heading(solve, nodes):
    drive = Drive.winding(20, origin=UTM)
    estimate = solve(drive.edges() + drive.fixes(nodes))
    assert drive.errors(estimate) == EXACT
    assert len(estimate.warnings) == 1 and "to give a heading" in estimate.warnings[0]


def test_compass_gives_refinement_the_heading(tmp_path):
    drive = Drive.winding(20, turn=(0, 0, 2))
    text = drive.edges() + drive.pose_priors([0], 0.0, [0, 0, 0, 0, 0, 9])
    assert drive.errors(rcd_ros.solve_poses(read(tmp_path, text))) == EXACT


@pytest.mark.parametrize("information", [1, 1e4])  # Weaker than the edges, and far stronger.
def test_outlier_among_the_fixes_is_named(solve, information):
    drive = Drive.winding(40)
    sigma = information**-0.5
    others = [node for node in range(40) if node != 17]
    text = drive.edges(sigma=0.002) + drive.fixes(others, sigma, information)
    assert solve(text + drive.fixes([17], sigma, information)).warnings == ()
    drive.positions[17, 0] += 15
    warning = solve(text + drive.fixes([17], sigma, information)).warnings[-1]
    assert "far worse than they state: the worst, at node 17," in warning


def test_each_component_goes_to_its_own_fixes(solve):
    drive = Drive.winding(30, origin=UTM, turn=(0, 0, 1))
    pairs = [(i, j) for i, j in drive.chain if j % 10]
    estimate = solve(drive.edges(pairs) + drive.fixes([0, 4, 9, 20, 24, 29]))
    placed = np.r_[0:10, 20:30]
    assert np.allclose(estimate.positions[placed], drive.positions[placed], atol=1e-6, rtol=0)
    assert not estimate.positions[10].any()


def test_linear_positions_are_the_least_squares_fit_to_edges_and_fixes(tmp_path):
    text = edge_line(0, 1, [10, 0, 0, 0, 0, 0, 1], [1, 1, 1, 1, 1, 1])
    text += "EDGE_SE3_PRIORXY 0 0 0 2 0 2\nEDGE_SE3_PRIORXY 1 14 0 2 0 2\n"
    assert np.allclose(linear(tmp_path, text).positions, [[1, 0, 0], [13, 0, 0]])


def test_optimum_and_covariances_with_priors_are_gtsams(tmp_path):
    gtsam = pytest.importorskip("gtsam")
    from benchmark.peers import WholePoses

    drive = Drive.winding(25, origin=(100, 200, 5), turn=(0.1, 0.2, 2))
    text = drive.edges(sigma=0.05) + drive.fixes([2, 9, 16, 24], 0.5, 4)
    graph = read(tmp_path, text + drive.pose_priors([12], 0.2, [1, 2, 3, 4, 5, 6]))
    ours = rcd_ros.solve_poses(graph)

    peer = WholePoses(graph, np.array([0, 0, 0, 0, 0, 0, 1.0]))
    peer.factors.resize(peer.factors.size() - 1)  # The priors place it, so nothing is held.
    for node, pose, _, matrix in zip(*ours.rotations.snapshot.pose_priors, strict=True):
        if node == 12:
            noise = gtsam.noiseModel.Diagonal.Precisions(np.roll(np.diag(matrix), 3))
            measured = gtsam.Pose3(gtsam.Rot3(pose[6], *pose[3:6]), pose[:3])
            peer.factors.add(gtsam.PriorFactorPose3(node, measured, noise))
        else:
            peer.factors.add(
                gtsam.GPSFactor(node, pose[:3], gtsam.noiseModel.Isotropic.Sigma(3, 0.5))
            )
    start = peer.values(drive.positions, drive.rotations.as_quat())
    optimum = gtsam.LevenbergMarquardtOptimizer(peer.factors, start).optimize()
    assert ours.chi2 == pytest.approx(peer.chi2(optimum), rel=1e-4)
    values = peer.values(ours.positions, ours.quaternions_xyzw)
    for node, expected in zip([0, 20], peer.covariances(values, [0, 20]), strict=True):
        assert np.allclose(ours.covariance(node), expected, atol=1e-8)


def test_planar_pose_priors_are_weighed_as_by_gtsam(tmp_path):
    gtsam = pytest.importorskip("gtsam")
    from benchmark.peers import WholePoses

    priors = {0: (1.0, 2.0, 0.4), 9: (-15.0, 12.0, 4.5)}
    text = Drive.winding(10, planar=True).edges(sigma=0.05)
    text += "".join(f"EDGE_PRIOR_SE2 {k} {row(pose)} 1 0 0 4 0 2\n" for k, pose in priors.items())
    graph = read(tmp_path, text)
    ours = rcd_ros.solve_poses(graph)
    peer = WholePoses(graph, np.array([0, 0, 0, 0, 0, 0, 1.0]))
    peer.factors.resize(peer.factors.size() - 1)
    noise = gtsam.noiseModel.Diagonal.Precisions(np.array([1.0, 4.0, 2.0]))
    for node, pose in priors.items():
        peer.factors.add(gtsam.PriorFactorPose2(node, gtsam.Pose2(*pose), noise))
    values = peer.values(ours.positions, ours.quaternions_xyzw)
    assert ours.chi2 == pytest.approx(peer.chi2(values), rel=1e-9)
    assert np.allclose(ours.covariance(4), peer.covariances(values, [4])[0], atol=1e-8)


def test_every_fixed_vertex_is_held_and_the_edges_share_the_misfit(solve):
    drive = Drive.straight(9, yaw=0.0)
    edges = drive.edges()
    drive.positions *= 1.1
    estimate = solve(drive.vertices([0, 4, 8]) + "FIX 4\nFIX 8\nFIX 0\n" + edges)
    assert drive.errors(estimate) == EXACT


def test_fixed_vertices_stay_exactly_against_noise_and_fixes(solve):
    drive = Drive.winding(20, origin=UTM, turn=(0, 0, 1))
    text = drive.vertices([5, 15]) + "FIX 5\nFIX 15\n" + drive.edges(sigma=0.02)
    poses = solve(text + drive.fixes(range(20), sigma=1.0)).poses()
    for node in (5, 15):
        assert poses[node].translation == tuple(drive.positions[node])
        turn = Rotation.from_quat(poses[node].quaternion_xyzw) * drive.rotations[node].inv()
        assert turn.magnitude() < 1e-12


@pytest.mark.parametrize("unknown", [0, 1e-6])
@pytest.mark.parametrize("axes", [[0], [1], [2], [0, 1], [0, 2], [1, 2]])
def test_partial_edge_constrains_its_own_axes_alone(solve, axes, unknown):
    turned = f"VERTEX_SE3:QUAT 0 0 0 0 {' '.join(map(str, Rotation.random(None, 1).as_quat()))}\n"
    odometry = [1, 1, 1, 1e9, 1e9, 1e9]
    information = np.full(6, float(unknown))
    information[axes] = 1.0
    text = turned + edge_line(0, 1, [10, 20, 30, 0, 0, 0, 1], odometry)
    estimate = solve(text + edge_line(0, 1, [0, 0, 0, 0, 0, 0, 1], information))
    expected = np.array([10.0, 20.0, 30.0])
    expected[axes] /= 2
    in_body = Rotation.from_quat(estimate.quaternions_xyzw[0]).inv().apply(estimate.positions[1])
    assert np.allclose(in_body, expected, atol=1e-4)


def test_graph_too_large_to_factor_gets_the_same_positions(tmp_path, monkeypatch):
    drive = Drive.winding(20, origin=UTM, turn=(0, 0, 1))
    text = drive.edges(sigma=0.02) + drive.edges([(2, 12)], 0.1, [0, 0, 5])
    factored = linear(tmp_path, text + drive.fixes([1, 8, 19], 0.3, axes=2))
    monkeypatch.setattr(pattern, "MOST_WORK", 0)
    iterated = PoseEstimate.solved(factored.solution)
    assert np.allclose(iterated.positions, factored.positions, atol=1e-6, rtol=0)


def test_height_only_edge_leaves_the_length(data, solve):
    positions = solve(data / "silent/height_only_edge.g2o").positions
    assert np.allclose(positions, [[0, 0, 0], [10, 0, 0], [20, 0, 0]], atol=1e-4)


def test_gnss_drive_fits_its_fixes(data, solve):
    estimate = solve(data / "field/gnss.g2o")
    fixes = estimate.solution.snapshot.pose_priors
    misses = np.linalg.norm(estimate.positions[fixes.nodes] - fixes.poses[:, :3], axis=1)
    assert len(misses) == 664 and misses.max() < 0.3 and estimate.warnings == ()


def test_farm_lies_on_its_authors_result(data, solve):
    estimate = solve(data / "field/farm.g2o")
    authors = read_graph(data / "field/farm_authors.vertices").poses
    expected = [authors[node].translation for node in estimate.solution.ids]
    assert 42 < np.ptp(estimate.positions[:, 0]) < 45
    if estimate.refinement:
        assert np.linalg.norm(estimate.positions - expected, axis=1).max() < 0.2
