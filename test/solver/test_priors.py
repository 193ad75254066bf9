"""Gravity and orientation priors, in the API and in changes of the graph."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rotations import about_z, angle_between, by_id, cost_of, random_graph
from scipy.spatial.transform import Rotation

from rcd_ros import Averager, InputError, simulate, solve
from rcd_ros.formats.prior_settings import with_priors
from rcd_ros.geometry.poses import Pose
from rcd_ros.geometry.quaternions import upright
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.settings import Settings

UP = np.array([0.0, 0.0, 1.0])
ROLL = Rotation.from_euler("x", 0.06, degrees=True).as_quat()


def tilt(quaternions_xyzw):
    return np.degrees(np.arccos(Rotation.from_quat(quaternions_xyzw).apply(UP)[..., 2].clip(-1, 1)))


@pytest.mark.parametrize("up", [(0, 0, 2), (0, 0, -1), (1e-12, 0, -1), (3, -4, 0), (1, 2, -3)])
def test_upright(up):
    turned = Rotation.from_quat(upright(up)).apply(up)
    np.testing.assert_allclose(turned, np.linalg.norm(up) * UP, atol=1e-14)


def test_costs_by_hand():
    averager = Averager()
    averager.add_gravity("a", (1, 0, 0), 3.0)
    assert Rotation.from_quat(averager.orientation("a")).apply([1, 0, 0]) == pytest.approx(UP)
    number = averager.add_gravity("a", (0, 5, 0), 3.0)
    assert averager.update(None).cost == pytest.approx(2 * 2 * 3 * (2 - 2**0.5))
    averager.withdraw(number)
    assert averager.update(None).cost == pytest.approx(0, abs=1e-12)
    for degrees in (10, 50):
        averager.add_prior("b", about_z(degrees), 2.0)
    report = averager.update(None)
    assert (report.edges, report.cost) == (
        0,
        pytest.approx(2 * 2 * 8 * np.sin(np.radians(10)) ** 2),
    )
    assert angle_between(averager.orientation("b"), about_z(30)) < 1e-6


def test_gravity_levels_a_drifting_chain_and_leaves_the_first_heading():
    averager, pairs = Averager(), [(k, k + 1) for k in range(200)]
    averager.add_node(0, about_z(70))
    for pair in pairs:
        averager.add_edge(*pair, ROLL)
    assert tilt(averager.orientation(200)) == pytest.approx(12.0)
    numbers = [averager.add_gravity(k, UP, 0.2) for k in range(201)]
    averager.update(None)
    whole = solve(pairs, [ROLL] * 200, orientations={0: about_z(70)}, certify=False,
                  gravity=[(k, UP, 0.2) for k in range(201)])  # fmt: skip
    for solution in (averager.solution(), whole):
        assert tilt(solution.quaternions_xyzw).max() < 0.15
        assert angle_between(solution.quaternions_xyzw[0], about_z(70)) < np.radians(0.15)
    for number in numbers:
        averager.withdraw(number)
    averager.update(None)
    assert tilt(averager.orientation(200)) == pytest.approx(12.0)


@given(st.integers(0, 10**6), st.integers(2, 25), st.integers(0, 90), st.sampled_from([0, 0.2]))
def test_descent_ends_where_no_node_can_do_better(seed, nodes, extra, share):
    *edges, truth = random_graph(nodes, extra, 0.1, seed)
    rng = np.random.default_rng(seed)
    noisy = truth * Rotation.from_rotvec(rng.normal(0, 0.1, (nodes, 3)))
    gravity = {k: (noisy[k].inv().apply(UP), 2.0) for k in range(0, nodes, 1 + seed % 5)}
    priors = {k: noisy[k].as_quat() for k in range(nodes) if rng.random() < share}

    def cost(r):
        total = sum(2 * w * ((r[k].apply(u) - UP) ** 2).sum() for k, (u, w) in gravity.items())
        total += sum(((r[k].as_matrix() - noisy[k].as_matrix()) ** 2).sum() for k in priors)
        return total + cost_of(r.as_quat(), *edges)

    solution = solve(*edges, gravity=gravity, priors=priors, certify=False)
    found = Rotation.from_quat(by_id(solution))
    assert solution.cost == pytest.approx(cost(found), rel=1e-8, abs=1e-14)
    nudge = rng.normal(0, 1e-4, (nodes, 3))
    assert min(cost(Rotation.from_rotvec(s * nudge) * found) for s in (1, -1)) >= cost(found)


@pytest.mark.parametrize("every", [1, 20])
def test_every_update_of_a_drive_is_within_its_slack(every):
    graph, averager, rng = simulate.drive(500, 0.01), Averager(), np.random.default_rng(0)
    ups = Rotation.from_quat(graph.truth_xyzw).inv().apply(UP) + rng.normal(0, 0.02, (500, 3))
    gravity = []
    for row, (pair, q) in enumerate(zip(graph.pairs, graph.quaternions_xyzw, strict=True), 1):
        if graph.odometry[row - 1] and pair[1] % every == 0:
            gravity.append((pair[1], ups[pair[1]], 0.25))
            averager.add_gravity(*gravity[-1])
        averager.add_edge(*pair, q)
        report = averager.update(10.0)
        if row % 11 == 0:
            edges = graph.pairs[:row], graph.quaternions_xyzw[:row]
            best = solve(*edges, gravity=gravity, certify=False).cost
            assert report.cost == pytest.approx(best, rel=1e-4, abs=1e-14)


@pytest.mark.parametrize(
    "row, cause",
    [((1, (0, 0, 0)), "zero"), ((1, (0, np.nan, 1)), "not finite"), ((1, (0, 1)), "three numbers"),
     ((1, UP, -1), "weight"), (("", UP), "empty")],
)  # fmt: skip
def test_bad_gravity_is_named(row, cause):
    averager = Averager()
    with pytest.raises(InputError, match=f"gravity at node.*{cause}"):
        averager.add_gravity(*row)
    assert averager.report().nodes == 0
    with pytest.raises(InputError, match=f"gravity at node.*{cause}"):
        solve([(0, 1)], [ROLL], gravity=[row])


def rolling(nodes, **fields):
    edges = [Edge(k, k + 1, (1, 0, 0), tuple(ROLL), None, 2500.0, 2500.0) for k in range(nodes - 1)]
    poses = {k: Pose((k, 0, 0), (0, 0, 0, 1)) for k in range(nodes)}
    return GraphChange(edges, poses, whole=True, **fields)


def last_tilt(engine, change):
    engine.apply(with_priors(change, engine.settings))
    engine.update(None)
    return tilt(engine.poses().rows[-1, 3:])


@pytest.mark.parametrize("used", [True, False])
def test_a_whole_graph_brings_and_withdraws_priors(used):
    engine = PoseEngine(Settings(priors=used), PoseGraph())
    level = Priors.of([(k, (0, 0, 0, 1), 400.0, False) for k in range(201)])
    assert (last_tilt(engine, rolling(201, priors=level)) < 0.2) == used
    assert last_tilt(engine, rolling(201)) == pytest.approx(12.0)


def test_gravity_from_poses_goes_with_its_node():
    engine = PoseEngine(Settings(gravity_from_poses=True), PoseGraph())
    for nodes in (201, 201, 100):
        assert last_tilt(engine, rolling(nodes)) < 0.2
        assert (engine.report().edges, engine.graph.store.prior_count) == (nodes - 1, nodes)
