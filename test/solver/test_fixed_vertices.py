"""`FIX` holds its vertices in the solve itself."""

from dataclasses import replace

import numpy as np
import pytest
from commands import rcd_json
from graph_text import SQUARE, diagonal, read, row, spatial
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from rcd_ros.formats import Reader, keyframes, read_graph, write_graph
from rcd_ros.geometry.poses import IDENTITY_POSE
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.online.pose_engine import PoseEngine
from rcd_ros.settings import Settings
from rcd_ros.solver.batch import certify_snapshot, solve_snapshot, with_fixed_held

UNIT = diagonal(*[1] * 6)
COMMANDS = [["solve"], ["solve", "--robust"], ["solve", "--init", "random"], ["replay"]]
# Three level vertices, the first fixed, of which gravity says that they pitch by 10 degrees.
AGAINST_GRAVITY = "\n".join(
    [f"VERTEX_SE3:QUAT {k} {k} 0 0 0 0 0 1" for k in range(3)]
    + [f"EDGE_SE3:QUAT {k} {k + 1} 1 0 0 0 0 0 1 {UNIT}" for k in range(2)]
    + [f"EDGE_SE3_PRIORVEC {k} 0 0 1 -0.173648 0 0.984808 {diagonal(1, 1, 1)}" for k in range(3)]
    + ["FIX 0"]
)
# Four steps straight ahead, between two vertices that are 0.4 rad and 6 m apart.
BOTH_ENDS = "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 4 6 0 0.4\nFIX 0 4\n" + "".join(
    f"EDGE_SE2 {k} {k + 1} 1 0 0 1 0 0 1 0 1\n" for k in range(4)
)


def snapshot_of(folder, content):
    graph, warnings = read(folder, content)
    assert warnings == []
    return take_snapshot(graph.store)


def noisy_graph(fixed):
    """Two components, with edges in both directions, and an orientation prior at node 3."""
    generator = np.random.default_rng(1)
    truth = Rotation.random(9, random_state=1)

    def noisy(rotation):
        return spatial(rotation * Rotation.from_rotvec(generator.normal(0, 0.1, 3)))

    pairs = [(0, 1), (2, 1), (2, 3), (3, 4), (5, 4), (5, 0), (1, 4), (6, 7), (7, 8), (8, 6)]
    lines = [f"VERTEX_SE3:QUAT {k} {noisy(truth[k])}" for k in range(9)]
    for i, j in pairs:
        lines.append(
            f"EDGE_SE3:QUAT {i} {j} {noisy(truth[i].inv() * truth[j])} {diagonal(*[1 + i] * 6)}"
        )
    lines.append(f"EDGE_SE3_PRIOR 3 0 {noisy(truth[3])} {diagonal(0, 0, 0, 2, 2, 2)}")
    return "\n".join([*lines, f"FIX {row(fixed)}"])


def least_cost(snapshot):
    """By general least squares over the free nodes, from their vertices."""
    i, j = snapshot.pairs.T
    priors = snapshot.priors

    def residuals(steps):
        turns = np.zeros((len(snapshot.ids), 3))
        turns[~snapshot.fixed] = steps.reshape(-1, 3)
        r = (Rotation.from_rotvec(turns) * Rotation.from_quat(snapshot.given)).as_matrix()
        of_edges = r[i] @ Rotation.from_quat(snapshot.measured).as_matrix() - r[j]
        of_priors = r[priors.nodes] - Rotation.from_quat(priors.targets).as_matrix()
        roots = np.sqrt(np.append(snapshot.weights, priors.weights))[:, None, None]
        return (roots * np.vstack([of_edges, of_priors])).ravel()

    return 2 * least_squares(residuals, np.zeros(3 * (~snapshot.fixed).sum()), ftol=1e-13).cost


@pytest.mark.parametrize("fixed", [[2], [3, 7], [4, 1, 2], [0, 3, 6, 8], range(8)], ids=str)
def test_the_optimum_is_that_of_the_free_nodes(tmp_path, fixed):
    snapshot = snapshot_of(tmp_path, noisy_graph(fixed))
    assert {snapshot.ids[k] for k in np.flatnonzero(snapshot.fixed)} == set(fixed)
    optimum = least_cost(snapshot)

    engine = PoseEngine(Settings(), PoseGraph())
    for change in keyframes(read_graph(tmp_path / "in.g2o")):
        engine.apply(change)
    solutions = [solve_snapshot(snapshot, init=init) for init in ("auto", "random", "file")]
    for solution in (*solutions, with_fixed_held(engine.certify())):
        assert (solution.status, solution.cost) == ("certified", pytest.approx(optimum, rel=1e-6))
        assert optimum * (1 - 1e-4) <= solution.lower_bound <= optimum * (1 + 1e-12)
        held = solution.quaternions_xyzw[snapshot.fixed]
        np.testing.assert_allclose(held, snapshot.given[snapshot.fixed], atol=1e-15)
        judged = certify_snapshot(replace(snapshot, given=solution.quaternions_xyzw))
        assert (judged.status, judged.cost) == ("certified", pytest.approx(solution.cost))
    assert certify_snapshot(snapshot).status == "in_progress"


def test_poses_that_turn_a_fixed_vertex_are_not_certified(tmp_path):
    snapshot = snapshot_of(tmp_path, AGAINST_GRAVITY)
    unheld = solve_snapshot(replace(snapshot, fixed=np.zeros(3, bool))).quaternions_xyzw
    judged = certify_snapshot(replace(snapshot, given=unheld), fixed_at=snapshot.given)
    assert judged.status == "in_progress" and "FIX" in judged.warnings[0]
    assert judged.optimum == pytest.approx(solve_snapshot(snapshot).cost)


def written_poses(folder, content, command):
    (folder / "in.g2o").write_text(content)
    result = rcd_json(command[0], folder / "in.g2o", "-o", folder / "out.g2o", *command[1:])
    judged = rcd_json("certify", folder / "out.g2o")
    assert (result["status"], judged["status"]) == ("certified", "certified")
    assert judged["cost"] == pytest.approx(result["cost"])
    poses = read_graph(folder / "out.g2o").poses
    rows = np.array([np.concatenate(poses[node]) for node in sorted(poses)])
    return rows[:, :3], Rotation.from_quat(rows[:, 3:]).as_euler("xyz")


@pytest.mark.parametrize("command", COMMANDS, ids=" ".join)
def test_gravity_bends_the_graph_away_from_a_fixed_vertex(tmp_path, command):
    _, angles = written_poses(tmp_path, AGAINST_GRAVITY, command)
    # With equal weights, the pitches solve 3 a - b = 10 and 2 b - a = 10.
    assert np.degrees(angles[:, 1]) == pytest.approx([0, 6, 8], abs=0.02)


@pytest.mark.parametrize("command", COMMANDS, ids=" ".join)
def test_the_edges_between_two_fixed_vertices_share_the_error(tmp_path, command):
    positions, angles = written_poses(tmp_path, BOTH_ENDS, command)
    yaws = np.arange(5) / 10
    assert angles[:, 2] == pytest.approx(yaws, abs=1e-4)
    steps = np.column_stack([np.cos(yaws[:4]), np.sin(yaws[:4])])
    steps += ([6, 0] - steps.sum(axis=0)) / 4
    np.testing.assert_allclose(positions[1:, :2], steps.cumsum(axis=0), atol=1e-3)


def test_fix_without_a_vertex_is_named_unless_it_is_a_landmark(tmp_path):
    _, (warning,) = read(tmp_path, "EDGE_SE2 0 1 1 0 0\nFIX 1 99\n")
    assert "FIX cannot hold 1 node without a vertex, such as 1" in warning


def test_a_callers_poses_are_written_as_they_are_with_a_warning(tmp_path):
    read(tmp_path, SQUARE + "FIX 2\n")
    reader, out, told = Reader(tmp_path / "in.g2o"), tmp_path / "out.g2o", []
    graph = reader.graph()
    write_graph(out, graph, graph.poses, remainder=reader.remainder, warn=told.append)
    assert told == []
    moved = graph.poses | {2: IDENTITY_POSE}
    write_graph(out, graph, moved, remainder=reader.remainder, warn=told.append)
    assert read_graph(out).poses[2] == IDENTITY_POSE and "FIX" in told[0]
    with pytest.warns(UserWarning, match="FIX"):
        write_graph(out, graph, moved)
    assert out.read_text().endswith("FIX 2\n")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["solve", "replay"])
def test_a_trajectory_between_many_fixed_vertices_is_smooth(data, tmp_path, command):
    source = data / "field/kiss_trajectory.g2o"
    result = rcd_json(command, source, "-o", tmp_path / "out.g2o")
    assert (result["status"], result["warnings"]) == ("certified", [])
    before, after = (
        take_snapshot(read_graph(path).store) for path in (source, tmp_path / "out.g2o")
    )
    held = before.fixed
    np.testing.assert_allclose(after.given_positions[held], before.given_positions[held], atol=1e-9)
    steps = np.linalg.norm(after.graph.differences(after.given_positions), axis=1)
    assert abs(steps - np.linalg.norm(after.translations, axis=1)).max() < 0.05
