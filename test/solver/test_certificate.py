"""Bounds, certificates, and the ways out of a local minimum."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rotations import (
    about_z,
    arrays_of,
    by_id,
    connection_matrix,
    cost_of,
    degrees_off,
    random_graph,
    uniform,
    vertices_of,
)
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from rcd_ros import certify, simulate, solve
from rcd_ros.geometry.quaternions import upright
from rcd_ros.graph.network import Graph
from rcd_ros.graph.priors import Priors
from rcd_ros.runtime.slices import finish
from rcd_ros.solver.certificate import fiedler
from rcd_ros.solver.certificate.dual import Dual
from rcd_ros.solver.certificate.residual_bound import residual_certificate
from rcd_ros.solver.certificate.staircase import Staircase
from rcd_ros.sparse.pattern import analyse

SEEDS = st.integers(0, 10**6)
SIGMAS = st.sampled_from([0.0, 1e-9, 1e-4, 0.05, 0.3, 0.6, 1.0, np.inf])
KINDS = st.sampled_from(["gravity", "orientation", "both"])
UP = np.array([0.0, 0.0, 1.0])


def random_priors(truth, kind, everywhere, sigma, seed):
    """Keywords of `solve`. Nodes may have several, which an infinite `sigma` sets at odds."""
    rng, found = np.random.default_rng(seed), {"gravity": [], "priors": []}
    some = rng.integers(len(truth), size=rng.integers(1, 5)).tolist()
    for node in [*range(len(truth) * everywhere), *some]:
        seen, weight = uniform(1, rng)[0], 10 ** rng.uniform(-1.5, 1.5)
        if sigma < np.inf:
            seen = truth[node] * Rotation.from_rotvec(rng.normal(0.0, sigma, 3))
        if kind == "gravity" or (kind == "both" and rng.random() < 0.7):
            found["gravity"].append((node, seen.inv().apply(UP), weight))
        else:
            found["priors"].append((node, seen.as_quat(), weight))
    return found


def cost_with_priors(estimate_xyzw, edges, gravity, priors):
    r = Rotation.from_quat(estimate_xyzw).as_matrix()
    cost = cost_of(estimate_xyzw, *edges) if len(edges[0]) else 0.0
    cost += sum(2 * w * ((r[i] @ up - UP) ** 2).sum() for i, up, w in gravity)
    return cost + sum(
        w * ((r[i] - Rotation.from_quat(q).as_matrix()) ** 2).sum() for i, q, w in priors
    )


def weight_of(edges, gravity, priors):
    return edges[2].sum() + sum(row[2] for row in gravity + priors)


def dense_bound(estimate_xyzw, edges, gravity, priors):
    """The dual bound at an estimate from the least eigenvalue of `S`, and that eigenvalue."""
    rotations = np.append(Rotation.from_quat(estimate_xyzw).as_matrix(), [np.eye(3)], axis=0)
    a = np.zeros((3 * len(rotations),) * 2)  # The last three rows are the world's.
    for i, up, weight in gravity:
        a[3 * i : 3 * i + 3, -1] += 2 * weight * up
    for i, q, weight in priors:
        a[3 * i : 3 * i + 3, -3:] += weight * Rotation.from_quat(q).as_matrix().T
    a += a.T
    if len(edges[0]):
        a[:-3, :-3] = connection_matrix(*edges)
    blocks = (a @ rotations.transpose(0, 2, 1).reshape(-1, 3)).reshape(-1, 3, 3) @ rotations
    s = block_diag(*(blocks + blocks.transpose(0, 2, 1)) / 2) - a
    least = np.linalg.eigvalsh(s)[0]
    constant = 6 * weight_of(edges, [], priors) + 4 * sum(row[2] for row in gravity)
    return constant - np.trace(s) + len(s) * least, least


def check_against_eigenvalues_and_restarts(edges, priors):
    solution, total = solve(*edges, **priors), weight_of(edges, **priors)
    restarts = [solve(*edges, certify=False, init="random", seed=k, **priors) for k in range(12)]
    reached = min(
        cost_with_priors(by_id(other), edges, **priors) for other in [solution, *restarts]
    )
    assert solution.lower_bound <= reached
    bound, least = dense_bound(by_id(solution), edges, **priors)
    if solution.status == "certified":
        assert solution.cost <= reached * (1 + 1e-6) + 1e-15 * total
        assert least > -1e-5 * total
    else:
        assert solution.status == "converged" and solution.cost - bound > 1e-7 * solution.cost
        assert solution.lower_bound >= bound - 1e-6 * total
    for other in restarts[:3]:
        orientations = dict(zip(other.ids, other.quaternions_xyzw, strict=True))
        judged = certify(*edges, orientations, **priors)
        assert judged.lower_bound <= reached
        assert judged.status != "certified" or other.cost <= reached * (1 + 1e-6) + 1e-15 * total


@pytest.mark.slow
@settings(max_examples=200)
@given(SEEDS, st.integers(2, 12), st.integers(1, 30), SIGMAS)
def test_certificate_against_eigenvalues_and_restarts(seed, nodes, extra, sigma):
    *edges, _ = random_graph(nodes, extra, sigma, seed)
    check_against_eigenvalues_and_restarts(edges, {"gravity": [], "priors": []})


@pytest.mark.slow
@given(
    SEEDS, st.integers(1, 12), st.sampled_from([0, 1, 5, 30]), SIGMAS, SIGMAS, KINDS, st.booleans()
)
def test_certificate_with_priors(seed, nodes, extra, sigma, prior_sigma, kind, everywhere):
    *edges, truth = random_graph(max(nodes, 2), extra, sigma, seed)
    edges = edges if nodes > 1 else [column[:0] for column in edges]
    priors = random_priors(truth[:nodes], kind, everywhere, prior_sigma, seed)
    check_against_eigenvalues_and_restarts(edges, priors)


def graph_with(edges, gravity, priors):
    rows = [(i, upright(up), w, False) for i, up, w in gravity] + [(*row, True) for row in priors]
    stated = Priors.of(rows)
    return Graph(edges[0].max() + 1, *edges, None, stated._replace(nodes=np.array(stated.nodes)))


@pytest.mark.slow
@given(SEEDS, st.integers(4, 30), SIGMAS, KINDS, st.booleans(), st.sampled_from([0, 1e-6, 1e-2]))
def test_bounds_with_priors_hold_away_from_the_optimum(
    seed, nodes, sigma, kind, everywhere, jitter
):
    *edges, truth = random_graph(nodes, nodes * nodes, 0.05, seed)
    priors, rng = random_priors(truth, kind, everywhere, sigma, seed), np.random.default_rng(seed)
    best, graph = solve(*edges, certify=False, **priors), graph_with(edges, **priors)
    for turned in (nodes, 1):  # Each node by itself, and then all together.
        nudge = Rotation.from_rotvec(rng.normal(0, jitter, (turned, 3)))
        estimate = np.ascontiguousarray((nudge * Rotation.from_quat(by_id(best))).as_quat())
        dual = Dual(graph, finish(analyse(graph)), estimate)
        for bound in (residual_certificate(graph, estimate), finish(dual.bound())):
            assert bound is None or bound <= best.cost
            if sigma <= 0.05 and jitter == 0 and nodes > 15:
                assert bound == pytest.approx(best.cost, rel=1e-6)


@pytest.mark.parametrize("kind", ["gravity", "orientation", "both"])
@pytest.mark.parametrize("way", ["chordal", "staircase", "bcd"])
def test_each_way_out_of_a_local_minimum_with_priors(monkeypatch, kind, way):
    ring = [(k, (k + 1) % 12) for k in range(12)], [about_z(1)] * 12
    tilted = Rotation.from_euler("x", [[3], [-2], [1]], degrees=True)
    priors = {
        "gravity": [
            (4 * k, tilted[k].inv().apply(UP), 1.0) for k in range(3) if kind != "orientation"
        ],
        "priors": [(k, tilted[k].as_quat(), 0.1) for k in range(3) if kind != "gravity"],
    }
    wound = {"init": "file", "orientations": {k: about_z(30 * k) for k in range(12)}, **priors}
    best, stuck = solve(*ring, **priors), solve(*ring, method="rcdl", **wound)
    assert stuck.status == "converged" and stuck.cost > 10 * best.cost
    if way == "chordal":
        monkeypatch.delattr(Staircase, "climb")
    freed = solve(
        *ring, method="bcd" if way == "bcd" else "auto", reinitialise=way == "chordal", **wound
    )
    assert freed.status == "certified" and freed.cost == pytest.approx(best.cost, rel=1e-6)


@pytest.mark.parametrize("kind", ["gravity", "orientation", "both"])
@pytest.mark.parametrize("seed", range(2))
def test_staircase_and_bcd_agree_on_a_loose_relaxation_with_priors(kind, seed):
    *edges, truth = random_graph(12, 50, np.inf, seed)
    priors = random_priors(truth, kind, True, np.inf, seed)
    ours, baseline = solve(*edges, **priors), solve(*edges, method="bcd", **priors)
    assert ours.status == "converged" and ours.lower_bound < 0.9999 * ours.cost
    assert ours.lower_bound == pytest.approx(baseline.lower_bound, rel=1e-5)


def test_opposite_verticals_leave_every_rotation_optimal():
    solution = solve([], [], gravity=[("a", UP), ("a", -UP)])
    assert (solution.status, solution.cost) == ("certified", pytest.approx(8.0))


def test_gravity_levels_a_real_drive(data):
    pairs, quaternions, _ = arrays_of(data / "field" / "vins_kitti_00.g2o")
    truth, rng = vertices_of(data / "field" / "vins_kitti_00_truth.g2o"), np.random.default_rng(0)
    ups = Rotation.from_quat(list(truth.values())).inv().apply(UP)
    ups += rng.normal(0.0, 0.01, ups.shape)
    gravity = [(node, up, 0.01**-2) for node, up in zip(truth, ups, strict=True)]
    edges = pairs, quaternions, np.full(len(pairs), 0.002**-2)
    plain, levelled = solve(*edges), solve(*edges, gravity=gravity)
    assert levelled.status == "certified"
    assert degrees_off(levelled, truth).mean() < 0.5 < degrees_off(plain, truth).mean()


def test_residual_bound_proves_a_band_whose_fiedler_value_is_small():
    band = simulate.slam_graph(300, 0.2, 0.1)
    best = solve(band.pairs, band.quaternions_xyzw, certify=False)
    graph = Graph(300, band.pairs, band.quaternions_xyzw, np.ones(len(band.pairs)))
    assert best.residuals.max() > best.residual_bound
    assert residual_certificate(graph, by_id(best)) == pytest.approx(best.cost, rel=1e-6)


@given(SEEDS, st.integers(3, 25), st.integers(1, 200), st.sampled_from([1e-4, 0.01, 0.2]))
def test_a_thousandth_above_the_optimum_is_refused(seed, nodes, extra, sigma):
    *edges, _ = random_graph(nodes, extra, sigma, seed)
    best, way = solve(*edges), np.random.default_rng(seed).normal(size=(nodes, 3))

    def moved(length):
        return (Rotation.from_rotvec(length * way) * Rotation.from_quat(by_id(best))).as_quat()

    length = brentq(lambda t: cost_of(moved(t), *edges) - 1.001 * best.cost, 0.0, 0.5, xtol=1e-18)
    judged = certify(*edges, dict(enumerate(moved(length))))
    assert judged.status == "in_progress"
    assert judged.cost / judged.optimum == pytest.approx(1.001, abs=1e-5)
    assert certify(*edges, dict(enumerate(moved(0.0)))).status == "certified"


@given(SEEDS, st.integers(4, 30), SIGMAS, st.sampled_from([0.0, 1e-6, 1e-2]))
def test_residual_bound_is_below_every_cost(seed, nodes, sigma, jitter):
    *edges, _ = random_graph(nodes, nodes * nodes, sigma, seed)
    best = solve(*edges, certify=False)
    nudge = Rotation.from_rotvec(np.random.default_rng(seed).normal(0, jitter, (nodes, 3)))
    estimate = np.ascontiguousarray((nudge * Rotation.from_quat(by_id(best))).as_quat())
    bound = residual_certificate(Graph(nodes, *edges), estimate)
    assert bound is None or bound <= best.cost
    if sigma == 0.05 and jitter == 0.0 and nodes > 10:
        assert bound == pytest.approx(best.cost, rel=1e-6)


@pytest.mark.slow
@given(SEEDS, st.integers(3, 150), st.sampled_from([0.3, 1, 4]), st.booleans())
def test_fiedler_value_is_never_overstated(seed, nodes, fullness, unit):
    pairs, quaternions, weights, _ = random_graph(nodes, int(fullness * nodes**2 / 4), 0.0, seed)
    weights = np.ones(len(pairs)) if unit else weights
    incidence = np.eye(nodes)[pairs[:, 0]] - np.eye(nodes)[pairs[:, 1]]
    value = np.linalg.eigvalsh(incidence.T * weights @ incidence)[1]
    graph = Graph(nodes, pairs, quaternions, weights)
    assert fiedler.fiedler_value(graph) == pytest.approx(value, rel=1e-3)
    for most in (0, nodes):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(fiedler, "MOST_NODES_WITHOUT_LAPACK", most)
            assert fiedler.fiedler_value_exceeds(graph, 0.999 * value)
            assert not fiedler.fiedler_value_exceeds(graph, 1.001 * value)


def test_residual_bound_of_a_complete_graph():
    graph = simulate.sfm_graph(400, 1.0, 0.1)
    bound = solve(graph.pairs, graph.quaternions_xyzw).residual_bound
    assert np.degrees(bound) == pytest.approx(42.9, abs=0.2)


@pytest.mark.parametrize("sigma", [0.0, 0.1])
@pytest.mark.parametrize("scale", [1e-60, 1e-12, 1e12, 1e60])
def test_any_scale_of_the_weights(scale, sigma):
    pairs, quaternions, weights, _ = random_graph(30, 40, sigma, seed=0)
    plain, scaled = solve(pairs, quaternions, weights), solve(pairs, quaternions, scale * weights)
    assert scaled.status == "certified"
    assert scaled.cost / scale == pytest.approx(plain.cost, rel=1e-9, abs=1e-20)


@given(SEEDS, st.sampled_from([0.0, 0.01, 0.3]))
def test_weights_over_twelve_orders(seed, sigma):
    pairs, quaternions, _, _ = random_graph(30, 40, sigma, seed)
    weights = 10 ** np.random.default_rng(seed).uniform(-6, 6, len(pairs))
    solution = solve(pairs, quaternions, weights)
    assert np.isfinite(solution.quaternions_xyzw).all() and solution.status != "in_progress"
    assert 0.0 <= solution.lower_bound <= solution.cost


def test_a_light_component_in_a_local_minimum_is_not_hidden_by_a_heavy_one():
    ring = [(k, (k + 1) % 8) for k in range(8)]
    edges = [*ring, (10, 11), (10, 11)], [about_z(0)] * 9 + [about_z(9)], [1e-9] * 8 + [1e3] * 2
    wound = {k: about_z(45 * k) for k in range(8)}
    stuck = solve(*edges, method="rcdl", init="file", orientations=wound)
    freed = solve(*edges, init="file", orientations=wound)
    assert (stuck.status, freed.status, freed.escapes) == ("converged", "certified", 1)
    assert freed.residuals[:8].max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MIT.g2o", "kitti_05.g2o", "parking-garage.g2o"])
def test_certified_from_ten_random_starts(data, optima, name):
    edges = arrays_of(data / name)
    for seed in range(10):
        solution = solve(*edges, init="random", seed=seed)
        assert solution.status == "certified"
        assert solution.cost == pytest.approx(optima[name]["information"], rel=1e-6)


@pytest.mark.parametrize("name", ["twisted_ring.g2o", "MIT.g2o"])
def test_staircase_alone(data, optima, name):
    edges = arrays_of(data / name)[:2]
    starts = [{"init": "random", "seed": seed} for seed in range(4)]
    starts.append({"init": "file", "orientations": vertices_of(data / name)})
    solutions = [solve(*edges, reinitialise=False, **start) for start in starts]
    for solution in solutions:
        assert solution.status == "certified"
        assert solution.cost == pytest.approx(optima[name]["unit"], rel=1e-6)
    assert any(solution.escapes for solution in solutions)


@pytest.mark.parametrize("method", ["auto", "bcd"])
def test_loose_relaxation(data, method):
    solution = solve(*arrays_of(data / "loose_relaxation.g2o")[:2], method=method)
    assert solution.status == "converged" and 75.99 <= solution.lower_bound <= 75.9953
    assert method == "bcd" or solution.cost <= 77.001


@pytest.mark.parametrize("seed", range(6))
def test_bcd_reaches_the_relaxation_from_any_start(data, seed):
    edges = arrays_of(data / "loose_relaxation.g2o")[:2]
    assert 75.99 <= solve(*edges, method="bcd", init="random", seed=seed).lower_bound <= 75.9953


def test_bcd_agrees_with_the_certified_optimum(data, optima):
    solution = solve(*arrays_of(data / "smallGrid3D.g2o")[:2], method="bcd")
    assert solution.status == "certified"
    assert solution.cost == pytest.approx(optima["smallGrid3D.g2o"]["unit"], rel=1e-6)
