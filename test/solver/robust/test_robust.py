"""False loop closures, in batch and online, always at the default settings."""

import numpy as np
import pytest
from commands import rcd_json
from rotations import (
    about_z,
    angle_between,
    arrays_of,
    by_id,
    cost_of,
    degrees_off,
    feed,
    measure,
    uniform,
    vertices_of,
)
from scipy.spatial.transform import Rotation

from rcd_ros import Averager, InputError, solve
from rcd_ros.simulate import angular_errors, drive, sfm_graph

SOLVING = pytest.mark.parametrize("command", ["solve", "replay"])


def batch(pairs, quaternions):
    return solve(pairs, quaternions, robust=True)


def online(pairs, quaternions):
    averager = Averager(robust=True)
    feed(averager, pairs, quaternions, budget=0.001)
    return averager.certify()


def errors_of(command, data, name, truth, tmp_path):
    result = rcd_json(command, data / name, "--robust", "-o", tmp_path / "out.g2o")
    assert result["status"] == "certified" and result["refers_to"] == "kept edges"
    estimate, truth = vertices_of(tmp_path / "out.g2o"), vertices_of(data / truth)
    return np.degrees(angular_errors([estimate[node] for node in truth], list(truth.values())))


@SOLVING
def test_kitti(command, data, tmp_path):
    errors = errors_of(command, data, "kitti_05_false_loops.g2o", "kitti_05_truth.g2o", tmp_path)
    assert errors.mean() <= 1.0


@pytest.mark.slow
@SOLVING
def test_ellis(command, data, tmp_path):
    assert np.median(errors_of(command, data, "ellis.g2o", "ellis_truth.g2o", tmp_path)) <= 1.0


@pytest.mark.parametrize("seed", range(5))
def test_kitti_in_any_order(data, seed):
    pairs, quaternions, _ = arrays_of(data / "kitti_05_false_loops.g2o")
    order = np.random.default_rng(seed).permutation(len(pairs))
    solution = batch(pairs[order], quaternions[order])
    assert degrees_off(solution, vertices_of(data / "kitti_05_truth.g2o")).mean() <= 1.0


@pytest.mark.parametrize("weights", ["unit", "information"])
@pytest.mark.parametrize(
    "name", ["smallGrid3D", "sphere2500", "torus3D", "sphere_bignoise_vertex3", "twisted_ring"]
)
def test_simulated_graphs_keep_their_edges(data, name, weights):
    result = rcd_json("solve", data / f"{name}.g2o", "--robust", "--weights", weights)
    assert len(result["rejected"]) < 0.02 * result["edges"]


@pytest.mark.slow
@SOLVING
@pytest.mark.parametrize("name", ["parking-garage", "intel", "MIT", "kitti_05"])
def test_real_graphs_keep_their_closures(command, data, name):
    result = rcd_json(command, data / f"{name}.g2o", "--robust")
    assert len(result["rejected"]) <= 0.1 * (result["edges"] - result["nodes"] + 1)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [batch, online])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("share, run", [(0.5, 1), (0.9, 1), (0.5, 10), (0.9, 5)])
def test_generated_drives(solver, share, run, planar, seed):
    graph = drive(2000, seed=seed, false_fraction=share, false_run=run, planar=planar)
    solution = solver(graph.pairs, graph.quaternions_xyzw)
    assert degrees_off(solution, graph.truth_xyzw).mean() <= 1.5
    assert not graph.odometry[solution.rejected].any()


@pytest.mark.parametrize("solver", [batch, online])
@pytest.mark.parametrize("sigma", [0.0, 0.03])
@pytest.mark.parametrize("nodes, density, share", [(60, 0.5, 0.4), (300, 0.1, 0.3)])
def test_graphs_without_odometry(solver, nodes, density, share, sigma):
    graph, rng = sfm_graph(nodes, density, sigma), np.random.default_rng(0)
    false = rng.random(len(graph.pairs)) < share
    quaternions = np.where(
        false[:, None], uniform(len(false), rng).as_quat(), graph.quaternions_xyzw
    )
    solution = solver(graph.pairs, quaternions)
    assert degrees_off(solution, graph.truth_xyzw).max() < 2.0
    assert false[solution.rejected].sum() >= 0.99 * false.sum()


def test_status_and_bound_refer_to_the_kept_edges():
    graph = drive(600, false_fraction=0.5)
    solution = batch(graph.pairs, graph.quaternions_xyzw)
    kept = np.delete(np.arange(len(graph.pairs)), solution.rejected)
    edges = graph.pairs[kept], graph.quaternions_xyzw[kept]
    assert len(solution.rejected) and solution.status == "certified"
    assert solution.cost == pytest.approx(cost_of(by_id(solution), *edges))
    assert solution.cost == pytest.approx(solve(*edges).cost)


def test_replay_decides_as_the_batch_solve_does():
    graph = drive(1000, false_fraction=0.7, false_run=3)
    first, second = (solver(graph.pairs, graph.quaternions_xyzw) for solver in (batch, online))
    np.testing.assert_array_equal(first.rejected, second.rejected)


def test_marked_odometry_is_trusted_whatever_the_ids():
    graph = drive(800, false_fraction=0.8)
    names = np.random.default_rng(0).permutation(800) * 7
    solution = solve(
        names[graph.pairs], graph.quaternions_xyzw, robust=True, odometry=graph.odometry
    )
    truth = dict(zip(names.tolist(), graph.truth_xyzw, strict=True))
    assert degrees_off(solution, truth).mean() <= 1.5


class Street:
    """A robust averager with 100 poses of odometry, named as keyframes are."""

    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.truth = uniform(100, self.rng)
        self.averager = Averager(robust=True)
        for k in range(99):
            self.add(k, k + 1)

    def add(self, i, j, off=0.0):
        turn = Rotation.from_quat(about_z(off)) * self.truth[j]
        claim = Rotation.from_quat([self.truth[i].as_quat(), turn.as_quat()])
        quaternion = measure(claim, [(0, 1)], 0.002, self.rng)[0]
        number = self.averager.add_edge(f"kf{i}", f"kf{j}", quaternion)
        self.averager.update(None)
        return number

    def rejected(self):
        return self.averager.solution().rejected.tolist()

    def degrees_off(self):
        truth = {f"kf{k}": q for k, q in enumerate(self.truth.as_quat())}
        return degrees_off(self.averager.solution(), truth).mean()


def test_early_wrong_closure_gives_way_to_later_right_ones():
    street = Street()
    wrong = street.add(5, 90, off=25.0)
    assert street.rejected() == [] and street.degrees_off() > 3.0  # Nothing speaks against it yet.
    for i, j in [(2, 60), (30, 95), (10, 70), (45, 99), (20, 85), (0, 50)]:
        street.add(i, j)
    assert street.rejected() == [wrong] and street.degrees_off() < 1.0


def test_true_closures_that_were_rejected_come_back():
    graph, averager, ever_rejected = drive(600, false_fraction=0.9), Averager(robust=True), set()
    for pair, quaternion in zip(graph.pairs, graph.quaternions_xyzw, strict=True):
        averager.add_edge(*pair, quaternion)
        averager.update(None)
        ever_rejected.update(averager.solution().rejected.tolist())
    assert not graph.false[list(ever_rejected)].all()
    assert averager.certify().rejected.tolist() == np.flatnonzero(graph.false).tolist()


def test_rejection_never_disconnects():
    street = Street()
    for i, j in [(2, 40), (10, 30), (5, 45), (55, 95), (60, 80), (52, 99), (15, 48)]:
        street.add(i, j)
    wrong = street.add(10, 90, off=120.0)
    assert street.rejected() == [wrong]
    street.averager.remove_edge("kf50", "kf51")
    assert street.averager.report().components == 1
    assert street.averager.certify().status == "certified" and street.rejected() == []


def test_node_placed_by_a_false_closure_moves_when_its_odometry_comes():
    street = Street()
    for i, j in [(2, 60), (30, 95), (10, 70), (45, 99), (20, 85)]:
        street.add(i, j)
    averager = street.averager
    wrong = averager.add_edge("kf3", "kf100", about_z(120))
    averager.add_edge("kf99", "kf100", about_z(0), odometry=True)
    averager.update(None)
    assert street.rejected() == [wrong]
    assert angle_between(averager.orientation("kf99"), averager.orientation("kf100")) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_changes_and_late_proofs_ends_as_the_batch_solve(seed):
    graph, rng = drive(300, seed=seed, false_fraction=0.5), np.random.default_rng(seed)
    averager, held, job = Averager(robust=True), {}, None
    for row, (pair, q) in enumerate(zip(graph.pairs, graph.quaternions_xyzw, strict=True)):
        held[averager.add_edge(*pair, q)] = row
        if rng.random() < 0.02:
            averager.withdraw(number := int(rng.choice(list(held))))
            del held[number]
        if rng.random() < 0.1:
            if job is not None:
                job.run()
                averager.merge(job)
            job = averager.certification()
        for _ in range(rng.integers(40)):
            averager.update(0.0)
        solution = averager.solution()
        kept = [row for number, row in held.items() if number not in solution.rejected]
        edges = graph.pairs[kept], graph.quaternions_xyzw[kept]
        assert solution.cost == pytest.approx(cost_of(by_id(solution), *edges), rel=1e-9, abs=1e-20)
        if solution.status == "certified":
            assert solution.cost == pytest.approx(solve(*edges).cost, rel=1e-6, abs=1e-12)
    rows = [held[number] for number in sorted(held)]
    whole = solve(graph.pairs[rows], graph.quaternions_xyzw[rows], nodes=range(300), robust=True)
    final = averager.certify()
    assert (final.status, final.components) == ("certified", whole.components)
    assert final.cost == pytest.approx(whole.cost, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("removing", [False, True])
def test_large_review_comes_in_slices_between_which_the_graph_may_change(removing):
    graph, averager = drive(40_000, false_fraction=0.3), Averager(robust=True)
    edges = list(zip(graph.pairs.tolist(), graph.quaternions_xyzw, strict=True))
    for pair, q in edges[:-400]:
        averager.add_edge(*pair, q)
    for node, (pair, q) in enumerate(edges[-400:]):
        averager.add_edge(*pair, q)
        if removing:
            averager.remove_node(node)
        assert averager.update(0.0).status == "in_progress"
    assert averager.update(None).status == "converged"
    rows = graph.pairs.min(axis=1) >= 400 * removing
    whole, now = batch(graph.pairs[rows], graph.quaternions_xyzw[rows]), averager.solution()
    assert len(now.rejected) == pytest.approx(len(whole.rejected), rel=0.01)
    assert now.cost == pytest.approx(whole.cost, rel=0.02) and now.components == 1


@pytest.mark.parametrize("edges", [0, 1, 3])
def test_tiny_graphs_keep_everything(edges):
    pairs, quaternions = [(0, 1), (1, 2), (2, 0)][:edges], [about_z(1)] * edges
    assert len(batch(pairs, quaternions).rejected) == 0


@pytest.mark.parametrize("scale", [0, -1.0, float("nan"), 4.0, "wide"])
def test_bad_scale_is_refused(scale):
    with pytest.raises(InputError, match="inlier_scale"):
        Averager(robust=True, inlier_scale=scale)
    with pytest.raises(InputError, match="inlier_scale"):
        solve([(0, 1)], [about_z(1)], robust=True, inlier_scale=scale)


@pytest.mark.parametrize(
    "name", ["parking-garage", "MIT", "torus3D", "sphere_bignoise_vertex3", "field/ringCity"]
)
def test_clean_graphs_raise_no_suspicion(data, name):
    assert len(solve(*arrays_of(data / f"{name}.g2o")).suspects) == 0


def test_a_late_review_decides_the_held_closures_that_it_has_seen():
    graph, averager = drive(600, false_fraction=0.5), Averager(robust=True)
    edges = list(zip(graph.pairs.tolist(), graph.quaternions_xyzw, strict=True))
    for pair, quaternion in edges:
        averager.add_edge(*pair, quaternion)
    job = averager.certification()
    job.run()
    late = averager.add_edge(10, 500, about_z(120))
    averager.merge(job)
    averager.update(None)
    assert averager.solution().rejected.tolist() == [*np.flatnonzero(graph.false), late]
