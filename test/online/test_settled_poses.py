"""The poses that correct the odometry: of one solve as a whole, and continued from there."""

import numpy as np
import pytest

from rcd_ros import solve_poses
from rcd_ros.geometry.poses import Pose, compose, invert
from rcd_ros.geometry.quaternions import exp
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Edge, GraphChange
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.online.settled_poses import SolvedPoses
from rcd_ros.settings import Settings

START = Pose((5.0, -2.0, 1.0), exp(0.1, 0.2, 1.0))
STEP = Pose((1.0, 0.1, 0.05), exp(0.02, -0.01, 0.3))


def edge(source, target, pose=STEP, odometry=True):
    """With a full information matrix of its own."""
    spread = np.random.default_rng(source + 100 * target).normal(size=(6, 6))
    triangle = (20 * spread @ spread.T + 100 * np.eye(6))[np.triu_indices(6)]
    built = EdgeBuilder().edges(
        [source, target], np.array([[0, 1]]), np.hstack(pose)[None], information=triangle[None]
    )
    return built.edges[0]._replace(odometry=odometry)


def after(pose, steps):
    for _ in range(steps):
        pose = compose(pose, STEP)
    return pose


def closure(source, target, steps):
    """A little off what so many steps add up to."""
    return edge(source, target, after(Pose((0.3, 0.0, 0.0), exp(0.0, 0.03, 0.1)), steps), False)


def driven(**settings):
    engine = PoseEngine(Settings(odom_topic="odom", **settings), PoseGraph())
    engine.apply(GraphChange([edge(k, k + 1) for k in range(9)], poses={0: START}))
    return engine


def solved_now(engine):
    engine.update(None)
    return SolvedPoses.of(engine.solved_estimate(), with_covariances=True), engine.version


def assert_same(pose, other, tolerance=1e-9):
    np.testing.assert_allclose(pose.translation, other.translation, atol=tolerance)
    assert abs(np.dot(pose.quaternion_xyzw, other.quaternion_xyzw)) > 1 - tolerance


def test_before_any_solve_it_is_the_odometry():
    engine = driven()
    for node in (9, 3, 0, 4):
        assert_same(engine.settled_pose(node).pose, after(START, node))
    assert engine.poses_settled and engine.settled_pose(9).covariance is None


@pytest.mark.parametrize("refine", [False, True])
def test_a_closure_shows_only_once_it_is_solved_and_newer_keyframes_follow(refine):
    engine = driven(refine_poses=refine)
    engine.apply(GraphChange([closure(0, 10, 10), edge(9, 10)]))
    job = solved_now(engine)
    engine.apply(GraphChange([edge(10, 11), edge(12, 11, invert(STEP)), edge(12, 13)]))
    assert not engine.poses_settled
    assert_same(engine.settled_pose(13).pose, after(START, 13))

    version = engine.pose_version
    engine.settle(*job)
    assert engine.poses_settled and engine.pose_version != version
    assert_same(engine.settled_pose(13).pose, engine.solved_estimate().poses()[13], 1e-6)
    assert np.abs(np.subtract(engine.settled_pose(13).pose[0], after(START, 13)[0])).max() > 0.05


@pytest.mark.parametrize("closed", [False, True])
def test_a_continued_covariance_is_the_marginal_of_a_new_solve(closed):
    engine = driven(refine_poses=True)
    if closed:
        engine.apply(GraphChange([closure(1, 8, 7)]))
        engine.settle(*solved_now(engine))
    engine.apply(GraphChange([edge(9, 10), edge(11, 10, invert(STEP)), edge(11, 12)]))
    batch = solve_poses(engine.graph)
    for node in (9, 10, 12):
        covariance = engine.settled_pose(node).covariance
        np.testing.assert_allclose(covariance, batch.covariance(node), rtol=1e-3, atol=1e-6)
    assert engine.chi2 == pytest.approx(batch.chi2, rel=1e-4, abs=1e-12)


def test_a_new_component_keeps_its_frame_until_the_join_is_solved():
    engine = driven()
    engine.settle(*solved_now(engine))
    restart = Pose((0.0, 0.0, 0.0), exp(0.0, 0.0, -2.0))
    engine.apply(GraphChange([edge(k, k + 1) for k in range(10, 30)], poses={10: restart}))
    engine.apply(GraphChange([edge(2, 12, STEP, odometry=False)]))
    job = solved_now(engine)
    assert_same(engine.settled_pose(30).pose, after(restart, 20))
    engine.settle(*job)
    assert_same(engine.settled_pose(30).pose, after(START, 21))


def test_a_resumed_graph_has_none_until_it_is_solved():
    engine = PoseEngine(Settings(odom_topic="odom"), driven().graph)
    assert engine.settled_pose(9) is None and not engine.poses_settled


def test_copies_have_each_edges_noise_while_edges_come_and_go():
    engine, copies = PoseEngine(Settings(), PoseGraph()), []
    edges = [edge(k, k + 1) for k in range(40)]
    edges[7] = Edge(7, 8, *STEP, None, 1.0, 1.0)
    for end in range(1, 40, 3):
        engine.apply(GraphChange(edges[max(0, end - 5) : end], whole=True))
        expected = take_snapshot(engine.graph.store, with_noise=True).noise
        copies.append((engine.pose_estimate().solution.snapshot.noise, expected))
    for noise, expected in copies:
        np.testing.assert_array_equal(
            noise.matrices[noise.matrix_of_edge], expected.matrices[expected.matrix_of_edge]
        )
        assert len(noise.matrices) <= 15
