"""Zero information on an axis means that it is unknown, exactly as 1e-6 does."""

import itertools
import math

import numpy as np
import pytest
from commands import rcd, rcd_json
from graph_text import diagonal, read, row
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from slam_messages import STEP, TURN, square

from rcd_ros.formats import read_graph
from rcd_ros.graph.dead_reckoning import starting_poses
from rcd_ros.graph.edge_builder import EdgeBuilder, checked_pose, covariance_of
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import GraphChange
from rcd_ros.online.state.file import StateFile
from rcd_ros.settings import Settings

KNOWN = np.array([4.0, 9.0, 25.0])
SOME_AXES = [mask for mask in itertools.product([False, True], repeat=3) if any(mask)]
PRINCIPAL_AXES = {
    "aligned": Rotation.identity(),
    "turned": Rotation.from_euler("z", 0.5),
    "pitched": Rotation.from_euler("y", 0.1),
    "rolled": Rotation.from_euler("x", 0.3),
    "oblique": Rotation.from_euler("xyz", [0.4, -0.7, 1.1]),
}
FULL = diagonal(1, 1, 1, 10, 10, 10)


def along(axes, values):
    matrix = PRINCIPAL_AXES[axes].as_matrix()
    block = matrix @ np.diag(values) @ matrix.T
    return block_diag(block, block)


def triangle(matrix):
    return tuple(matrix[np.triu_indices(6)].tolist())


def build(pose, **matrices):
    warnings = []
    stated = {name: triangle(matrix) for name, matrix in matrices.items()}
    edge = EdgeBuilder().edge(0, 1, checked_pose(*pose), warnings.append, **stated)
    assert warnings == []
    return edge


def weights(edge):
    return edge.weight, edge.translation_weight


def solved(folder, content, command="solve", *flags):
    """The written lines, and the poses in them as rows."""
    (folder / "in.g2o").write_text(content)
    result = rcd_json(command, folder / "in.g2o", "-o", folder / "out.g2o", *flags)
    assert (result["status"], result["warnings"]) == ("certified", [])
    poses = read_graph(folder / "out.g2o").store.poses()
    return (folder / "out.g2o").read_text().splitlines(), poses.rows


def yaws(poses):
    return Rotation.from_quat(poses[:, 3:]).as_euler("xyz", degrees=True)[:, 2]


@pytest.mark.parametrize("pose", [STEP, TURN])
@pytest.mark.parametrize("axes", PRINCIPAL_AXES)
def test_zero_weighs_as_one_millionth_does_and_the_matrix_is_kept(pose, axes):
    for known in SOME_AXES:
        matrix = along(axes, np.where(known, KNOWN, 0.0))
        edge = build(pose, information=matrix)
        assert edge.information == triangle(matrix)
        for same in (
            build(pose, information=along(axes, np.where(known, KNOWN, 1e-6))),
            build(pose, covariance=along(axes, np.where(known, 1 / KNOWN, 1e6))),
            build(pose, covariance=square(covariance_of(edge))),
        ):
            assert weights(edge) == pytest.approx(weights(same), rel=1e-3), known


@pytest.mark.parametrize("pose", [STEP, TURN])
@pytest.mark.parametrize("axes", ["aligned", "pitched", "rolled", "oblique"])
@pytest.mark.parametrize("digits", [17, 6])
def test_a_tilt_has_next_to_no_weight_wherever_the_vertical_points(pose, axes, digits):
    exact = along(axes, [100.0, 100.0, 0.0])
    printed = np.vectorize(lambda value: float(f"{value:.{digits}g}"))(exact)
    assert build(pose, information=printed).weight < 1e-3


@pytest.mark.parametrize("pose", [STEP, TURN])
@pytest.mark.parametrize(
    "variances", [(math.inf, math.inf, 1, 1, 1, math.inf), (1, math.inf, 1, 1, 1, 1)]
)
def test_an_infinite_variance_is_a_placeholder(pose, variances):
    edge = build(pose, covariance=np.diag(variances))
    assert edge == build(pose, covariance=np.diag(np.minimum(variances, 1e6)))


def test_the_full_matrices_of_messages_weigh_the_same_among_other_edges():
    matrices = [along(axes, [4.0, 9.0, 0.0]) for axes in PRINCIPAL_AXES] + [np.eye(6)]
    pairs = np.tile([0, 1], (len(matrices), 1))
    full = np.reshape(matrices, (-1, 36))
    built = EdgeBuilder().edges([0, 1], pairs, np.concatenate(STEP), information=full)
    assert built.problems == []
    assert list(built.edges) == [build(STEP, information=matrix) for matrix in matrices]


@pytest.mark.parametrize("command", ["solve", "replay"])
def test_a_height_alone_leaves_the_map_its_length(tmp_path, command):
    steps = [f"EDGE_SE3:QUAT {k} {k + 1} 10 0 0 0 0 0 1 {FULL}" for k in range(2)]
    height = f"EDGE_SE3:QUAT 0 2 0 0 0 0 0 0 1 {diagonal(0, 0, 1, 0, 0, 0)}"
    lines, poses = solved(tmp_path, "\n".join([*steps, height]), command)
    assert poses[:, 0] == pytest.approx([0, 10, 20], abs=1e-3) and height in lines


@pytest.mark.parametrize("axes", ["aligned", "pitched", "oblique"])
@pytest.mark.parametrize("digits", [17, 6])
def test_a_tilt_alone_leaves_the_map_its_yaws_and_is_written_as_it_came(tmp_path, axes, digits):
    turn = row(Rotation.from_euler("z", 30, degrees=True).as_quat())
    steps = [f"EDGE_SE3:QUAT {k} {k + 1} 0 0 0 {turn} {FULL}" for k in range(2)]
    matrix = row(float(f"{value:.{digits}g}") for value in triangle(along(axes, [10.0, 10.0, 0.0])))
    lines, poses = solved(
        tmp_path, "\n".join([*steps, f"EDGE_SE3:QUAT 0 2 0 0 0 0 0 0 1 {matrix}"])
    )
    assert yaws(poses) == pytest.approx([0, 30, 60], abs=1e-2)
    assert row(lines[-1].split()[10:]) == matrix


@pytest.mark.parametrize(
    "information", ["1 0 0 0 0 0", "0 0 0 0 0 9", "1 1 0 1 0 0", "4 0 2 8 0 1"]
)
def test_a_planar_edge_may_know_some_axes(tmp_path, information):
    steps = [f"EDGE_SE2 {k} {k + 1} 10 0 0 1 0 0 1 0 1" for k in range(2)]
    partial = f"EDGE_SE2 0 2 20 0 0 {information}"
    assert solved(tmp_path, "\n".join([*steps, partial]))[0][-1] == partial
    graph, _ = read(tmp_path, partial)
    assert max(weights(*graph.edges)) <= 9
    assert rcd("convert", tmp_path / "in.g2o", tmp_path / "g.g2o", "--backend", "gtsam")[0] == 0
    xx, _, _, yy, _, yaw = map(float, (tmp_path / "g.g2o").read_text().split()[-6:])
    assert min(xx, yy, yaw) > 0


def test_dead_reckoning_passes_over_an_edge_that_knows_only_a_height(tmp_path):
    height = f"EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 1 {diagonal(0, 0, 1, 0, 0, 0)}"
    graph, _ = read(tmp_path, f"{height}\nEDGE_SE3:QUAT 0 1 10 0 0 0 0 0 1 {FULL}")
    assert starting_poses(graph)[1].translation == (10, 0, 0)


def test_a_whole_graph_replaces_an_edge_that_was_stored_with_another_weight(tmp_path):
    edge = build(STEP, information=np.diag([0.0, 0, 1, 1, 1, 1]))
    stored = edge._replace(translation_weight=2500.0)
    for sent in (stored, edge):
        state, graph = StateFile(tmp_path / "state.db", Settings()), PoseGraph()
        for change in state.take_stored():
            graph.apply(change)
        state.record(graph.apply(GraphChange([sent], whole=True, scope="map")), graph)
        state.commit()
        state.close()
    assert list(graph.edges) == [edge]


@pytest.mark.slow
def test_the_farm_keeps_its_length(data, tmp_path):
    for flags in ([], ["--no-priors"]):
        assert rcd("solve", data / "field/farm.g2o", "-o", tmp_path / "out.tum", *flags)[0] == 0
        positions = np.loadtxt(tmp_path / "out.tum")[:, 1:4]
        assert 42 <= np.ptp(positions, axis=0).max() <= 45
