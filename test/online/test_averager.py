"""The online engine."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rotations import about_z, angle_between, arrays_of, by_id, cost_of, feed, measure, random_graph
from scipy.spatial.transform import Rotation

from rcd_ros import Averager, InputError, UnknownIdError, simulate, solve
from rcd_ros.geometry.quaternions import IDENTITY
from rcd_ros.graph.store import Store
from rcd_ros.online.estimate import Estimate
from rcd_ros.solver.descent.preconditioner import Preconditioner

SEEDS = st.integers(0, 10**6)


def chain(averager, first, last, degrees=10):
    for k in range(first, last):
        averager.add_edge(k, k + 1, about_z(degrees))
    return averager


def yaw_is(averager, node, degrees):
    return angle_between(averager.orientation(node), about_z(degrees)) < 1e-6


def test_empty():
    averager = Averager()
    assert averager.update().nodes == 0 and averager.certify().ids == []


def test_new_nodes_are_placed_at_once():
    averager = chain(Averager(), 0, 3)
    averager.add_edge("x", 3, about_z(5))
    assert yaw_is(averager, 3, 30) and yaw_is(averager, "x", 25)
    report = averager.update()
    assert (report.status, report.epochs, report.refinements) == ("certified", 0, 0)


@pytest.mark.parametrize("edge", [(2, 11, about_z(5)), (11, 2, about_z(-5))])
def test_younger_component_turns_into_the_older_ones_frame(edge):
    averager = Averager()
    averager.add_node(0, about_z(100))
    chain(chain(averager, 0, 2), 10, 12)
    assert averager.report().components == 2
    averager.add_edge(*edge)
    assert yaw_is(averager, 0, 100) and yaw_is(averager, 10, 115) and yaw_is(averager, 12, 135)
    assert averager.report().components == 1


def test_updates_without_time_stay_valid_and_add_up():
    graph, averager = simulate.drive(3000, sigma=0.02), Averager()
    for pair, quaternion in zip(graph.pairs, graph.quaternions_xyzw, strict=True):
        averager.add_edge(*pair, quaternion)
    costs = [averager.report().cost]
    while averager.update(0.0).status == "in_progress":
        costs.append(cost_of(by_id(averager.solution()), graph.pairs, graph.quaternions_xyzw))
    assert len(costs) > 5 and (np.diff(costs) <= 1e-9).all()
    assert averager.report().cost == pytest.approx(solve(graph.pairs, graph.quaternions_xyzw).cost)


@pytest.mark.parametrize(
    "graph",
    [simulate.drive(600, 0.01), simulate.lattice(7, 0.1), simulate.slam_graph(80, 0.4, 0.1)],
)
def test_every_converged_update_is_at_that_moments_optimum(graph):
    averager = Averager()
    for row, pair in enumerate(graph.pairs, 1):
        averager.add_edge(*pair, graph.quaternions_xyzw[row - 1])
        report = averager.update(None)
        assert report.status != "in_progress"
        if row % 7 == 0:
            optimum = solve(graph.pairs[:row], graph.quaternions_xyzw[:row]).cost
            assert report.cost == pytest.approx(optimum, rel=1e-5, abs=1e-20)


def test_updates_stay_near_the_basins_floor_where_large_residuals_flatten_it(data):
    pairs, quaternions = arrays_of(data / "sphere_bignoise_vertex3.g2o")[:2]
    averager, newest = Averager(), np.max(pairs, axis=1)
    for node in range(1, 1000):
        for row in np.flatnonzero(newest == node):
            averager.add_edge(*pairs[row], quaternions[row])
        report = averager.update(60.0)
        if node % 50 == 0:
            assert report.cost <= averager.update(None).cost * (1 + 1e-4) + 1e-20


@given(SEEDS, st.integers(2, 40), st.integers(0, 80))
def test_updated_factor_solves_the_laplacian(seed, nodes, extra):
    pairs, _, weights, _ = random_graph(nodes, extra, 0.0, seed)
    rng, graph = np.random.default_rng(seed), Store()
    estimate = Estimate(graph, "auto")
    preconditioner, laplacian = Preconditioner(graph, growing=True), np.zeros((nodes, nodes))
    for row in rng.permutation(len(pairs)):
        i, j = pairs[row].tolist()
        while graph.nodes <= max(i, j):
            graph.add_node(graph.nodes)
        estimate.make_room()
        estimate.add(i, j, IDENTITY, weights[row], digest=0, mark=0, may_close=True)
        laplacian[[i, j, i, j], [i, j, j, i]] += weights[row] * np.array([1, 1, -1, -1])
        while not preconditioner.prepare():
            pass
        x = rng.normal(size=(graph.nodes, 3))
        vector = laplacian[: graph.nodes, : graph.nodes] @ x
        preconditioner.factor.solve(vector.reshape(-1))
        np.testing.assert_allclose(graph.differences(vector), graph.differences(x), atol=1e-8)


@pytest.mark.slow
@given(SEEDS, st.integers(2, 25), st.integers(0, 50))
def test_any_mix_of_edges_withdrawals_and_late_proofs(seed, nodes, extra):
    pairs, quaternions, weights, _ = random_graph(nodes, extra, 0.1, seed)
    rng, averager, held, job = np.random.default_rng(seed), Averager(), {}, None
    for node in range(nodes):
        averager.add_node(node)
    for row in rng.permutation(len(pairs)):
        held[averager.add_edge(*pairs[row], quaternions[row], weights[row])] = row
        if rng.random() < 0.2 and len(held) > 1:
            averager.withdraw(number := int(rng.choice(list(held))))
            del held[number]
        if rng.random() < 0.5:
            if job is not None:
                job.run()
                averager.merge(job)
            job = averager.certification()
        averager.update(rng.choice([0.0, None]))
        edges = [part[list(held.values())] for part in (pairs, quaternions, weights)]
        now, best = averager.solution(), solve(*edges, nodes=range(nodes))
        assert now.cost == pytest.approx(cost_of(by_id(now), *edges), rel=1e-9, abs=1e-20)
        assert now.components == best.components
        assert now.status != "certified" or now.cost == pytest.approx(
            best.cost, rel=1e-6, abs=1e-20
        )
    final = averager.certify()
    assert final.status == "certified"
    assert angle_between(final.quaternions_xyzw, best.quaternions_xyzw).max() < 1e-3


def test_certificate_survives_odometry_and_lapses_on_a_closure():
    averager = chain(Averager(), 0, 9)
    averager.add_edge(0, 9, about_z(95))
    assert averager.update(None).status == "converged"
    bound = averager.certify().lower_bound
    report = chain(averager, 9, 500).update()
    assert (report.status, report.lower_bound, report.certified_nodes) == ("certified", bound, 501)
    averager.add_edge(1, 10, about_z(95))
    report = averager.update(None)
    assert (report.status, report.lower_bound, report.certified_edges) == ("converged", None, 501)


def test_proof_of_an_older_graph_says_how_far_it_reaches():
    averager = chain(Averager(), 0, 9)
    averager.add_edge(0, 9, about_z(95))
    job = averager.certification()
    chain(averager, 9, 20).add_edge(5, 20, about_z(140))
    job.run()
    averager.merge(job)
    report = averager.update(None)
    assert (report.status, report.certified_nodes, report.certified_edges) == ("converged", 10, 10)


def test_certify_leaves_the_minimum_that_warm_starts_end_in(data, optima):
    pairs, quaternions, _ = arrays_of(data / "sphere_bignoise_vertex3.g2o")
    order, averager = np.argsort(pairs.max(axis=1), kind="stable"), Averager()
    optimum = optima["sphere_bignoise_vertex3.g2o"]["unit"]
    assert feed(averager, pairs[order], quaternions[order]).cost > 1.001 * optimum
    job = averager.certification()
    averager.add_edge(2199, "later", about_z(10))
    job.run()
    assert averager.merge(job)
    solution = averager.solution()
    assert (solution.status, solution.escapes > 0) == ("certified", True)
    assert solution.cost == pytest.approx(optimum, rel=1e-6)


def test_a_stale_proof_that_escaped_never_raises_the_cost():
    ring, averager = [(k, (k + 1) % 8) for k in range(8)], Averager()
    for pair in ring:
        averager.add_edge(*pair, about_z(45))
    for pair in ring:  # The estimate stays wound up once, which is now a local minimum.
        averager.replace_edge(*pair, about_z(0))
    job = averager.certification()
    job.run()
    for pair in ring:
        averager.replace_edge(*pair, about_z(45))
    assert job.outcome.escapes and not averager.merge(job)
    assert averager.report().cost < 1e-20


@pytest.mark.slow
@pytest.mark.parametrize("graph", [simulate.drive(1500, 0.01), simulate.lattice(8, 0.1)])
def test_closing_updates_sweep_first_and_end_within_their_slack(graph):
    averager, refining = Averager(), []
    for row, pair in enumerate(graph.pairs, 1):
        before = averager.report()
        averager.add_edge(*pair, graph.quaternions_xyzw[row - 1])
        report = averager.update(60.0)
        if (report.nodes, report.components) == (before.nodes, before.components):
            refining.append(report.refinements > before.refinements)
            assert report.epochs > before.epochs and report.status == "converged"
            optimum = solve(graph.pairs[:row], graph.quaternions_xyzw[:row]).cost
            assert report.cost <= (1 + 1e-4) * optimum
    assert not all(refining) and report.epoch_gain > report.refinement_gain
    assert averager.update(60.0).cost == pytest.approx(optimum, rel=1e-6)  # It has no new edge.


@pytest.mark.parametrize("method", ["rcd", "rcdl"])
def test_papers_methods_online(method):
    pairs, quaternions, _, _ = random_graph(20, 80, 0.1, seed=3)
    averager = Averager(method=method)
    report = feed(averager, pairs, quaternions)
    assert report.cost == pytest.approx(solve(pairs, quaternions).cost, rel=1e-5)
    solution = averager.certify()
    assert solution.status == "certified" and solution.epochs > 0
    assert (solution.refinements > 0) == (method == "rcdl")
    with pytest.raises(InputError, match="method"):
        Averager(method="bcd")


def test_refinement_gets_on_between_closures_that_never_pause():
    graph, averager = simulate.drive(3000, 0.01), Averager()
    for pair, quaternion in zip(graph.pairs, graph.quaternions_xyzw, strict=True):
        averager.add_edge(*pair, quaternion)
    truth, rng = Rotation.from_quat(graph.truth_xyzw), np.random.default_rng(0)
    for k in range(100):  # Each gets a sweep and one more slice, where a step takes several.
        averager.add_edge(k, k + 2, measure(truth, [(k, k + 2)], 0.005, rng)[0])
        for _ in range(2):
            report = averager.update(0.0)
    assert report.cost < 1.1 * averager.update(None).cost


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_a_sliding_window_holds_only_itself_and_stays_optimal(robust):
    averager, rng, edges = Averager(robust=robust), np.random.default_rng(0), {}
    for node in range(1, 1500):
        for older in (node - 1, node - 7)[: 1 + (node % 5 == 0 and node > 7)]:
            edge = older, node, about_z(node - older + rng.normal(scale=0.1))
            edges[averager.add_edge(*edge)] = edge
        if node >= 60:
            averager.remove_node(node - 60)
        report = averager.update(None)
    rejected = averager.solution().rejected
    kept = [edge for k, edge in edges.items() if edge[0] >= 1440 and k not in rejected]
    assert max(edges) < 100 and report.nodes == 60 and len(rejected) <= 1
    assert report.cost == pytest.approx(solve([e[:2] for e in kept], [e[2] for e in kept]).cost)


def test_loose_relaxation_is_not_tried_twice(data):
    averager = Averager()
    feed(averager, *arrays_of(data / "loose_relaxation.g2o")[:2])
    solution = averager.certify()
    assert solution.status == "converged" and solution.cost <= 77.001
    assert 75.99 <= solution.lower_bound <= 75.9953
    assert averager.certification() is None


def test_repeats_replacement_and_removal():
    averager = chain(Averager(), 0, 4)
    assert averager.add_edge(0, 1, about_z(10)) == 0 and averager.report().edges == 4
    averager.replace_edge(1, 0, about_z(-20))
    assert averager.update(None).edges == 4 and yaw_is(averager, 4, 50)
    assert averager.remove_edge(2, 3) == 1
    assert averager.update(None).components == 2 and yaw_is(averager, 4, 10)
    averager.remove_node(0)
    assert averager.certify().ids == [1, 2, 3, 4]
    for call in (lambda: averager.orientation(0), lambda: averager.remove_edge(2, 3)):
        with pytest.raises(UnknownIdError):
            call()


@pytest.mark.parametrize("budget", [-1.0, float("nan")])
def test_bad_budget(budget):
    with pytest.raises(InputError, match="budget"):
        Averager().update(budget)
