"""`refine_poses` in the node: which topics carry which estimate."""

import sys

import numpy as np
import pytest

import rcd_ros
from rcd_ros.formats import read_graph
from rcd_ros.formats.adapters import OdometryAdapter
from rcd_ros.formats.cdr.edge_messages import as_odometry
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose, compose
from rcd_ros.geometry.quaternions import exp
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.solver.poses.estimate import PoseEstimate


def rows_of(path):
    parts = [(item.pose.position, item.pose.orientation) for item in path.poses]
    return np.array([[p.x, p.y, p.z, q.x, q.y, q.z, q.w] for p, q in parts])


def write_loops(path):
    """Three noisy laps, with full information matrices that differ from edge to edge."""
    generator, lap = np.random.default_rng(1), 20
    step = Pose((1.0, 0.0, 0.0), exp(0.0, 0.0, 2 * np.pi / lap))
    lines = []
    for target in range(1, 3 * lap):
        closures = [(target - lap, IDENTITY_POSE)] if target >= lap and target % 4 == 0 else []
        for source, true in [(target - 1, step), *closures]:
            noise = generator.normal(0.0, 0.02, 6)
            pose = compose(true, Pose(tuple(noise[:3]), exp(*noise[3:])))
            spread = generator.normal(size=(6, 6))
            matrix = 200 * spread @ spread.T + 500 * np.eye(6)
            information = matrix[np.triu_indices(6)]
            values = " ".join(map(str, np.hstack([*pose, information]).tolist()))
            lines.append(f"EDGE_SE3:QUAT {source} {target} {values}\n")
    path.write_text("".join(lines))
    return len(lines)


def as_played(graph):
    """The graph that a node gets from `rcd play --refine-poses`."""
    edges = graph.store.copy_edges(graph.store.by_arrival())
    played = PoseGraph()
    played.apply(OdometryAdapter().read_many([*as_odometry(edges, [0.0] * len(edges), full=True)]))
    return played


def test_full_covariances_carry_a_planar_edges_information(tmp_path):
    path = tmp_path / "planar.g2o"
    lines = [f"EDGE_SE2 {k} {(k + 1) % 3} 1 0.{k} 2 100 20 30 200 -40 500\n" for k in range(3)]
    path.write_text("".join(lines))
    graph = read_graph(path)
    played = as_played(graph)
    assert all(edge.planar for edge in played.edges)
    assert rcd_ros.solve_poses(played).chi2 == pytest.approx(rcd_ros.solve_poses(graph).chi2, 1e-5)


def test_the_path_ends_at_the_batch_result_and_orientations_stay_unrefined(live):
    from live import poses_of
    from nav_msgs.msg import Path

    graph, saved = live.folder / "loops.g2o", live.folder / "saved.tum"
    edges = write_loops(graph)
    batch = rcd_ros.solve_poses(read_graph(graph))
    averaging = rcd_ros.solve_poses(as_played(read_graph(graph))).rotations
    unrefined = PoseEstimate.solved(averaging).positions
    assert np.abs(batch.positions - unrefined).max() > 0.05

    live.start(refine_poses=True, output_file=saved)
    paths = live.listen("rcd/path", Path)
    play = [sys.executable, "-m", "rcd_ros", "play", graph, "--namespace", live.namespace]
    live.run(*play, "--rate", 50, "--refine-poses")
    done = {"edges": edges, "status": "certified", "positions": "solved", "refined_poses": "solved"}
    averaged = np.array([*poses_of(live.estimate(**done)).values()])
    report = live.report(**done)
    assert float(report["chi2"]) == pytest.approx(batch.chi2, rel=1e-5)
    assert float(report["cost"]) == pytest.approx(averaging.cost, rel=1e-5)
    assert report["message"] == "rotation averaging: certified; the refined poses have no proof"
    np.testing.assert_allclose(averaged[:, :3], unrefined, atol=1e-3)

    live.until(lambda: len(paths[-1].poses) == len(batch.ids))
    last_closure = 56
    for path in paths:  # Not one of them is unrefined, nor those of keyframes without a closure.
        rows = rows_of(path)
        if len(rows) > last_closure + 1:
            np.testing.assert_allclose(rows[:, :3], batch.positions[: len(rows)], atol=1e-3)
    alignment = np.einsum("ij,ij->i", rows_of(paths[-1])[:, 3:], batch.quaternions_xyzw)
    assert np.abs(alignment).min() > 1 - 1e-7

    assert live.call("rcd/save").success
    np.testing.assert_allclose(np.loadtxt(saved)[:, 1:4], batch.positions, atol=1e-3)
    live.call("rcd/reset")
    live.until(lambda: not paths[-1].poses)
    live.report(edges=0, level="ok")


def test_unheard_poses_are_refined_for_the_diagnostics_and_show_their_warnings(live):
    from live import edge_message, yaw

    too_large = (
        "from rcd_ros.sparse.normal_equations import NormalEquations\n"
        "NormalEquations.of = lambda *_: None"
    )
    live.start(refine_poses=True)
    triangle = [edge_message(k, (k + 1) % 3, yaw(120.5), (1, 0, 0)) for k in range(3)]
    live.send(triangle)
    assert float(live.report(edges=3, refined_poses="solved")["chi2"]) > 0.0
    live.stop()

    live.start(refine_poses=True, prelude=too_large)
    live.send(triangle)
    report = live.report(edges=3, refined_poses="too_large", chi2="", level="warn")
    assert "the poses are not refined" in report["message"]
