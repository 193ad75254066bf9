import numpy as np
import pytest
from scipy.sparse import csgraph, csr_matrix
from scipy.spatial.transform import Rotation

from rcd_ros import simulate
from rcd_ros.errors import InputError

GENERATORS = {
    "sfm": lambda **options: simulate.sfm_graph(60, 0.5, **options),
    "slam": lambda **options: simulate.slam_graph(60, 0.5, **options),
    "lattice": lambda **options: simulate.lattice(7, **options),
    "random": lambda **options: simulate.sparse_random_graph(300, 6, **options),
    "drive": lambda **options: simulate.drive(900, **options),
    "planar drive": lambda **options: simulate.drive(900, planar=True, **options),
}
each_generator = pytest.mark.parametrize("generate", GENERATORS.values(), ids=GENERATORS)


def world_errors(graph):
    """For each edge, the rotation that takes its target's true attitude to the measured one."""
    truth = Rotation.from_quat(graph.truth_xyzw)
    i, j = graph.pairs.T
    return truth[i] * Rotation.from_quat(graph.quaternions_xyzw) * truth[j].inv()


@each_generator
def test_exact_edges_measure_the_target_in_the_frame_of_the_source(generate):
    graph = generate(sigma=0.0)
    i, j = graph.pairs.T
    steps = Rotation.from_quat(graph.truth_xyzw[i]).apply(graph.translations)
    assert world_errors(graph).magnitude().max() < 1e-12
    assert np.allclose(graph.truth_positions[i] + steps, graph.truth_positions[j])


@each_generator
def test_graph_is_connected_without_doubled_pairs_and_sorted(generate):
    graph = generate(sigma=0.1)
    (i, j), n = graph.pairs.T, len(graph.truth_xyzw)
    assert csgraph.connected_components(csr_matrix((np.ones(len(i)), (i, j)), (n, n)))[0] == 1
    assert len(np.unique(graph.pairs, axis=0)) == len(i)
    assert (i < j).all() and (np.diff(j) >= 0).all()


@each_generator
def test_noise_has_the_stated_size_and_follows_the_seed(generate):
    graph, again, other = (generate(sigma=0.1, seed=seed) for seed in (1, 1, 2))
    assert np.sqrt(np.mean(world_errors(graph).magnitude() ** 2)) == pytest.approx(0.1, rel=0.1)
    assert np.array_equal(graph.quaternions_xyzw, again.quaternions_xyzw)
    assert not np.array_equal(graph.quaternions_xyzw[0], other.quaternions_xyzw[0])


@pytest.mark.parametrize("generate", [simulate.sfm_graph, simulate.slam_graph])
@pytest.mark.parametrize("n, density, edges", [(10, 0, 10), (10, 0.4, 24), (10, 1, 45), (9, 1, 36)])
def test_density_runs_from_a_cycle_to_every_pair(generate, n, density, edges):
    assert len(np.unique(generate(n, density, 0.1).pairs, axis=0)) == edges


@pytest.mark.parametrize("side", [3, 4])
def test_lattice_joins_all_neighbours_and_is_numbered_along_a_path(side):
    graph = simulate.lattice(side, 0.0)
    assert len(graph.pairs) == 3 * side**2 * (side - 1)
    assert np.allclose(np.linalg.norm(graph.translations, axis=1), 1)
    assert graph.odometry.sum() == side**3 - 1


@pytest.mark.parametrize("n", [300, 2000, 20_000])
def test_drive_closes_loops_between_nearby_poses_at_a_steady_share(n):
    graph = simulate.drive(n, seed=n)
    assert graph.odometry.sum() == n - 1
    assert 0.05 <= (~graph.odometry).sum() / n <= 0.1
    assert np.linalg.norm(graph.translations[~graph.odometry], axis=1).max() < 6


def test_only_a_planar_drive_stays_level():
    level, hilly = simulate.drive(500, planar=True, false_fraction=0.5), simulate.drive(500)
    assert np.abs(level.quaternions_xyzw[:, :2]).max() < 1e-12
    assert np.abs(level.translations[:, 2]).max() < 1e-12
    assert 0.01 < np.abs(hilly.truth_xyzw[:, :2]).max() < 0.1


def test_false_closures_have_their_share_and_agree_within_a_run():
    graph = simulate.drive(2000, sigma=0.0, false_fraction=0.9, false_run=5)
    assert graph.false.sum() / (~graph.odometry).sum() == pytest.approx(0.9, abs=0.01)
    errors = world_errors(graph).magnitude()
    assert errors[~graph.false].max() < 1e-12
    assert np.median(errors[graph.false]) > 1
    assert set(np.unique(errors[graph.false].round(8), return_counts=True)[1]) == {5}


def test_angular_errors_ignore_a_common_rotation():
    truth = Rotation.from_quat(simulate.lattice(2, 0.0).truth_xyzw)
    wobble = Rotation.from_rotvec([[0.2, 0, 0], [-0.2, 0, 0]] + [[0, 0, 0]] * 6)
    estimate = Rotation.from_rotvec([1.0, -2.0, 0.5]) * wobble * truth
    errors = simulate.angular_errors(-estimate.as_quat(), truth.as_quat())
    assert errors == pytest.approx([0.2, 0.2] + [0] * 6, abs=1e-9)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: simulate.drive(1), "n must"),
        (lambda: simulate.drive(100, sigma=float("nan")), "sigma"),
        (lambda: simulate.drive(100, false_fraction=1.0), "false_fraction"),
        (lambda: simulate.drive(300, false_fraction=0.5, false_run=290), "false_run"),
        (lambda: simulate.sfm_graph(10, 1.5, 0.1), "density"),
        (lambda: simulate.sparse_random_graph(10, 12, 0.1), "degree"),
        (lambda: simulate.angular_errors(np.ones((2, 4)), np.ones((3, 4))), "shape"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_field_drive_has_the_faults_that_it_is_asked_for():
    faults = {"same_place": True, "true_closures": 3, "robots": 4, "misstated": 2.0}
    graph = simulate.field_drive(2000, 0.001, false_fraction=0.5, planar=True, bias=0.01, **faults)
    assert graph.odometry.sum() == 2000 - 4 and (~graph.odometry & ~graph.false).sum() == 3
    assert graph.false.any() and not graph.translations[graph.false].any()
    assert graph.weights == pytest.approx(0.002**-2)
    truth, (i, j) = Rotation.from_quat(graph.truth_xyzw), graph.pairs[graph.odometry].T
    measured = Rotation.from_quat(graph.quaternions_xyzw[graph.odometry])
    errors = (truth[j].inv() * truth[i] * measured).as_rotvec()
    assert errors.mean(axis=0) == pytest.approx([0, 0, 0.01], abs=1e-4)
    assert errors.std(axis=0) == pytest.approx([0, 0, 0.001], abs=1e-4)


@pytest.mark.parametrize("fault", ["sigma", "misstated", "true_closures", "robots"])
def test_field_drive_names_a_bad_argument(fault):
    with pytest.raises(InputError, match=fault):
        simulate.field_drive(100, **{fault: -1})
