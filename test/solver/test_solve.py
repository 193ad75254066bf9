"""`solve`: conventions, the descent, and the paper's methods."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rotations import (
    about_z,
    angle_between,
    by_id,
    connection_matrix,
    cost_of,
    degrees_off,
    random_graph,
    uniform,
)
from scipy.spatial.transform import Rotation

from rcd_ros import LimitError, simulate, solve
from rcd_ros.graph.network import Graph
from rcd_ros.graph.priors import NO_PRIOR_INFORMATION
from rcd_ros.runtime.slices import finish
from rcd_ros.solver.descent.schedule import Descent
from rcd_ros.solver.descent.sweep import sweep
from rcd_ros.solver.paper import schedules
from rcd_ros.solver.poses.positions import recover_positions
from rcd_ros.sparse import pattern

SEEDS, NODES, EXTRA = st.integers(0, 10**6), st.integers(2, 30), st.integers(0, 120)
HALF = 0.5**0.5


def test_direction_of_an_edge_by_hand():
    """A quarter turn about z, then one about the new x, takes x to y, y to z and z to x."""
    solution = solve([(0, 1), (1, 2)], [(0, 0, HALF, HALF), (HALF, 0, 0, HALF)])
    expected = [(0, 0, 0, 1), (0, 0, HALF, HALF), (0.5, 0.5, 0.5, 0.5)]
    np.testing.assert_allclose(solution.quaternions_xyzw, expected, atol=1e-15)
    backwards = solve([(0, 1), (2, 1)], [(0, 0, HALF, HALF), (HALF, 0, 0, HALF)])
    np.testing.assert_allclose(backwards.quaternions_xyzw[2], (-0.5, -0.5, 0.5, 0.5), atol=1e-15)


def test_weights_by_hand():
    solution = solve([(0, 1), (0, 1)], [about_z(0), about_z(90)], [3.0, 1.0])
    angle = np.arctan2(1.0, 3.0)
    assert angle_between(solution.quaternions_xyzw[1], about_z(np.degrees(angle))) < 1e-6
    assert solution.cost == pytest.approx(16 - 4 * 10**0.5)
    np.testing.assert_allclose(solution.residuals, [angle, np.pi / 2 - angle], atol=1e-6)


def test_sweep_is_the_papers_step():
    pairs, quaternions, weights, truth = random_graph(25, 80, 0.2, seed=0)
    start = truth * Rotation.from_rotvec(np.random.default_rng(1).normal(0, 0.2, (25, 3)))
    a = connection_matrix(pairs, quaternions, weights)
    x = start.inv().as_matrix().reshape(-1, 3)
    for k in range(25):
        w = a[:, 3 * k : 3 * k + 3]
        z = x @ (x.T @ w)
        values, vectors = np.linalg.eigh(w.T @ z)
        x = z @ (vectors / np.sqrt(values)) @ vectors.T
        x[3 * k : 3 * k + 3] = np.eye(3)
    ours = np.ascontiguousarray(start.as_quat())
    gain = sweep(Graph(25, pairs, quaternions, weights).links, 0, 25, ours, NO_PRIOR_INFORMATION)
    y = Rotation.from_quat(ours).inv().as_matrix().reshape(-1, 3)
    np.testing.assert_allclose(y @ y.T, x @ x.T, atol=1e-9)  # The same but for the gauge.
    before, after = (cost_of(q, pairs, quaternions, weights) for q in (start.as_quat(), ours))
    assert gain == pytest.approx(before - after)


@given(SEEDS, NODES, EXTRA, st.sampled_from([0.0, 0.1, 1.0, np.inf]), st.booleans())
def test_cost_never_rises(seed, nodes, extra, sigma, sweeps_alone):
    *edges, _ = random_graph(nodes, extra, sigma, seed)
    start = np.ascontiguousarray(uniform(nodes, np.random.default_rng(seed + 1)).as_quat())
    descent, cost = Descent(Graph(nodes, *edges), start), cost_of(start, *edges)
    for _ in range(25):
        finish(descent.epoch() if sweeps_alone else descent.step())
        before, cost = cost, cost_of(descent.rotations, *edges)
        assert cost <= before * (1 + 1e-12) + 1e-20
        assert descent.cost == pytest.approx(cost, rel=1e-9, abs=1e-20)
    np.testing.assert_allclose(np.linalg.norm(descent.rotations, axis=1), 1.0, atol=1e-12)


def test_step_survives_neighbours_that_cancel():
    half_turns = np.eye(4)
    rotations = np.tile([0.0, 0.0, 0.0, 1.0], (2, 1))
    sweep(
        Graph(2, np.array([(0, 1)] * 4), half_turns, np.ones(4)).links,
        0,
        2,
        rotations,
        NO_PRIOR_INFORMATION,
    )
    np.testing.assert_allclose(np.linalg.norm(rotations, axis=1), 1.0)


@given(SEEDS, NODES, EXTRA, st.sampled_from(["tree", "random"]))
def test_noise_free_graphs_are_recovered(seed, nodes, extra, init):
    *edges, truth = random_graph(nodes, extra, 0.0, seed)
    solution = solve(*edges, init=init, seed=seed)
    assert solution.status == "certified"
    assert degrees_off(solution, truth.as_quat()).max() < 1e-5


@given(SEEDS, NODES, EXTRA)
def test_order_direction_and_sign_change_nothing(seed, nodes, extra):
    pairs, quaternions, weights, _ = random_graph(nodes, extra, 0.15, seed)
    first, rng = solve(pairs, quaternions, weights), np.random.default_rng(seed)
    order, flip = rng.permutation(len(pairs)), rng.random((len(pairs), 1)) < 0.5
    pairs = np.where(flip, pairs[:, ::-1], pairs)
    quaternions = np.where(flip, quaternions * [-1, -1, -1, 1], -3.0 * quaternions)
    second = solve(pairs[order], quaternions[order], weights[order])
    assert first.status == second.status == "certified"
    assert second.cost == pytest.approx(first.cost, rel=1e-6, abs=1e-20)
    assert degrees_off(second, by_id(first)).max() < 0.01


def test_each_component_keeps_its_first_node():
    pairs = [("b", "a"), (7, 8), ("a", "c"), (8, 9), ("c", "b"), (9, 7)]
    given_poses = {7: about_z(30), "a": about_z(99)}
    solution = solve(pairs, [about_z(1)] * 6, orientations=given_poses)
    estimate = dict(zip(solution.ids, solution.quaternions_xyzw, strict=True))
    assert (solution.components, solution.status) == (2, "certified")
    assert estimate["b"].tolist() == [0, 0, 0, 1]
    np.testing.assert_allclose(estimate[7], about_z(30))
    assert solution.cost == pytest.approx(6 * 8 * np.sin(np.radians(0.5)) ** 2)


def test_exact_repeats_count_once():
    pairs, quaternions = [(0, 1)] * 3, [about_z(0), about_z(0), about_z(10)]
    assert solve(pairs, quaternions).edges == 2
    assert solve(pairs, quaternions).cost == pytest.approx(solve(pairs[1:], quaternions[1:]).cost)
    assert solve(pairs, quaternions, distinct=True).edges == 3


def test_auto_sweeps_dense_graphs_and_refines_sparse_ones():
    dense, sparse = simulate.sfm_graph(200, 0.5, 0.1), simulate.drive(2000)
    swept, refined = (solve(g.pairs, g.quaternions_xyzw) for g in (dense, sparse))
    assert swept.status == refined.status == "certified"
    assert swept.epochs > 0 == refined.epochs < refined.refinements
    assert swept.density == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("init", ["tree", "random"])
@pytest.mark.parametrize("method", ["rcd", "rcdl", "bcd"])
def test_papers_methods_reach_the_optimum(method, init):
    *edges, _ = random_graph(20, 80, 0.2, seed=3)
    solution = solve(*edges, method=method, init=init)
    assert solution.status == "certified" and solution.epochs > 0 and solution.escapes == 0
    assert (solution.refinements > 0) == (method == "rcdl")
    assert solution.cost == pytest.approx(solve(*edges).cost, rel=1e-6)


def test_sweeps_that_run_out_of_epochs_say_so(monkeypatch):
    monkeypatch.setattr(schedules, "MOST_EPOCHS", 5)
    graph = simulate.drive(500)
    solution = solve(graph.pairs, graph.quaternions_xyzw, method="rcd")
    assert (solution.status, solution.epochs) == ("in_progress", 5)


def test_bcd_refuses_a_large_graph():
    graph = simulate.drive(600)
    with pytest.raises(LimitError, match="at most 500 nodes"):
        solve(graph.pairs, graph.quaternions_xyzw, method="bcd")


def test_without_a_certificate_nothing_is_called_optimal():
    solution = solve(*random_graph(10, 10, 0.1, seed=0)[:3], certify=False)
    assert (solution.status, solution.lower_bound) == ("converged", None)


def test_graph_that_fills_in_is_solved_without_a_factor(monkeypatch):
    graph = simulate.sparse_random_graph(1500, 6, 0.1)
    optimum = solve(graph.pairs, graph.quaternions_xyzw)
    monkeypatch.setattr(pattern, "MOST_ENTRIES", 0)
    assert solve(graph.pairs, graph.quaternions_xyzw).cost == pytest.approx(optimum.cost, rel=1e-8)
    assert optimum.status == "certified"


@pytest.mark.parametrize("factored", [True, False])
def test_positions_are_the_least_squares_ones(monkeypatch, factored):
    if not factored:
        monkeypatch.setattr(pattern, "MOST_WORK", 0)
    pairs, _, weights, truth = random_graph(15, 30, 0.0, seed=0)
    steps = np.random.default_rng(0).normal(size=(len(pairs), 3))
    found = recover_positions(pairs, steps, weights, truth.as_quat(), np.ones((15, 3)))
    incidence, root = np.eye(15)[pairs[:, 1]] - np.eye(15)[pairs[:, 0]], weights[:, None] ** 0.5
    rest = np.linalg.lstsq(root * incidence[:, 1:], root * truth[pairs[:, 0]].apply(steps), None)[0]
    np.testing.assert_allclose(found, 1.0 + np.vstack([np.zeros(3), rest]), atol=1e-8)
