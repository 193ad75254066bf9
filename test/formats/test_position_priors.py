"""Position priors in graph files: each layout, the settings, and the way back to a file."""

import math

import numpy as np
import pytest
from commands import rcd
from graph_text import SQUARE, diagonal, read, row
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from rcd_ros.formats import Reader, keyframes, read_graph, write_graph
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.settings import Settings

EAST, NORTH = 691234.567891, 5334567.891234  # UTM
EDGE = "EDGE_SE3:QUAT 7 3 1 0 0 0 0 0 1\n"
OFFSET = [0.5, 0.0, 1.0, 0.6, 0.0, 0.0, 0.8]
PARAMS = f"PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1\nPARAMS_SE3OFFSET 4 {row(OFFSET)}\n"
NO_OFFSET = [0, 0, 0, 0, 0, 0, 1]
XYZ = np.array([[4.0, 1, 2], [1, 5, 0.5], [2, 0.5, 6]])
XY = XYZ * np.outer([1, 1, 0], [1, 1, 0])
FIXES = [
    (f"EDGE_SE3_XYZ_PRIOR 3 0 {EAST} {NORTH} 9 4 1 2 5 0.5 6", 9, XYZ),
    (f"EDGE_SE3_XYZ_PRIOR 3 {EAST} {NORTH} 9 4 1 2 5 0.5 6", 9, XYZ),
    (f"EDGE_SE3_PRIORXYZ 3 {EAST} {NORTH} 9 4 1 2 5 0.5 6", 9, XYZ),
    (f"EDGE_POINTXYZ_PRIOR 3 {EAST} {NORTH} 9 4 1 2 5 0.5 6", 9, XYZ),
    (f"EDGE_SE3_PRIORXYZ 3 {EAST} {NORTH} 9 4 1 0 5 0 0.0001", 9, XY),
    (f"EDGE_SE3_PRIORXY 3 {EAST} {NORTH} 4 1 5", 0, XY),
    (f"EDGE_PRIOR_SE2_XY 3 {EAST} {NORTH} 4 1 5", 0, XY),
    (f"EDGE_PRIOR_SE2 3 {EAST} {NORTH} 0 4 1 0 5 0 0", 0, XY),
    (f"EDGE_SE3_PRIOR 3 0 {EAST} {NORTH} 9 0 0 0 1 4 1 2 0 0 0 5 0.5 0 0 0 6{' 0' * 9}", 9, XYZ),
]
WHOLE = f"EDGE_SE3_PRIOR 3 4 1 2 3 0 0.6 0 0.8 {diagonal(1, 2, 3, 50, 50, 50)}\n"


def snapshot_of(folder, content, **settings):
    (folder / "in.g2o").write_text(content)
    warnings = []
    graph = read_graph(folder / "in.g2o", Settings(**settings), warn=warnings.append)
    return take_snapshot(graph.store), warnings


def assert_same(priors, others):
    for column, other in zip(priors, others, strict=True):
        np.testing.assert_allclose(column, other, atol=1e-14)


@pytest.mark.parametrize(("line", "z", "information"), FIXES, ids=range(len(FIXES)))
def test_a_fix_is_read_once_and_written_as_it_came(tmp_path, line, z, information):
    snapshot, warnings = snapshot_of(tmp_path, f"{PARAMS}{EDGE}{line}\n{line}\n")
    assert (warnings, snapshot.priors) == ([], None)
    expected = [1], [[EAST, NORTH, z, 0, 0, 0, 1]], [NO_OFFSET], [block_diag(information, 0 * XYZ)]
    assert_same(snapshot.pose_priors, expected)
    assert snapshot.pose_priors.poses[0, 1] == NORTH
    assert rcd("convert", tmp_path / "in.g2o", tmp_path / "out.g2o")[0] == 0
    assert (tmp_path / "out.g2o").read_text().splitlines()[-2:] == [line, line]


def test_a_whole_pose_has_its_sensor_offset_and_is_counted_once(tmp_path):
    others = f"EDGE_SE3_PRIORVEC 3 0 0 1 0 0 1 {diagonal(9, 9, 9)}\n{FIXES[0][0]}\n"
    snapshot, warnings = snapshot_of(tmp_path, PARAMS + EDGE + WHOLE + others)
    whole = snapshot.pose_priors.where(snapshot.pose_priors.have_rotation())
    assert_same(
        whole, ([1], [[1, 2, 3, 0, 0.6, 0, 0.8]], [OFFSET], [np.diag([1, 2, 3, 50, 50, 50])])
    )
    is_orientation = snapshot.priors.whole
    assert (warnings, sorted(is_orientation)) == ([], [False, True])
    assert (snapshot.prior_is_stated_whole == is_orientation).all()


def test_a_planar_prior_keeps_its_coupling_and_says_nothing_of_z(tmp_path):
    snapshot, _ = snapshot_of(tmp_path, SQUARE + "EDGE_PRIOR_SE2 2 5 6 0.5 4 1 2 5 0.5 6\n")
    (pose,), (information,) = snapshot.pose_priors.poses, snapshot.pose_priors.information
    assert pose == pytest.approx([5, 6, 0, *Rotation.from_euler("z", 0.5).as_quat()])
    assert (information[np.ix_([0, 1, 5], [0, 1, 5])] == XYZ).all() and not information[2].any()


def test_the_settings_leave_them_out_or_give_each_known_axis_a_weight_of_one(tmp_path):
    content = f"{PARAMS}{EDGE}{FIXES[5][0]}\n"
    snapshot, (warning,) = snapshot_of(tmp_path, content, priors=False)
    assert snapshot.pose_priors is None and "position (1)" in warning
    snapshot, _ = snapshot_of(tmp_path, content, weights="unit")
    np.testing.assert_allclose(snapshot.pose_priors.information, [np.diag([1, 1, 0, 0, 0, 0])])
    snapshot, _ = snapshot_of(tmp_path, PARAMS + EDGE + WHOLE, weights="unit")
    assert snapshot.prior_is_stated_whole.tolist() == [True]


@pytest.mark.parametrize("backend", [[], ["--backend", "g2o"]])
def test_our_own_gravity_lines_state_no_position(tmp_path, backend):
    read(tmp_path, f"VERTEX_SE3:QUAT 7 5 5 5 0.1 0.2 0.3 0.9\n{EDGE}")
    out = tmp_path / "out.g2o"
    assert rcd("solve", tmp_path / "in.g2o", "--gravity-from-poses", "-o", out, *backend)[0] == 0
    snapshot, warnings = snapshot_of(tmp_path, out.read_text())
    assert (warnings, snapshot.pose_priors.have_position().tolist()) == ([], [False])
    assert snapshot.prior_is_stated_whole.tolist() == [True]


@pytest.mark.parametrize(
    ("line", "used", "told"),
    [
        ("EDGE_SE3_PRIORXYZ 99 1 2 3 1 0 0 1 0 1", False, "EDGE_SE3_PRIORXYZ (1)"),
        ("EDGE_SE3_PRIORXYZ 3 nan 2 3 1 0 0 1 0 1", False, "EDGE_SE3_PRIORXYZ (1)"),
        ("EDGE_SE3_PRIORXYZ 3 1 2 3 inf 0 0 1 0 1", False, "EDGE_SE3_PRIORXYZ (1)"),
        ("EDGE_SE3_PRIORXY 3 1 2 1 5 1", False, "EDGE_SE3_PRIORXY (1)"),
        ("EDGE_SE3_PRIORXY 3 1 2 0 0 0", False, "EDGE_SE3_PRIORXY (1)"),
        ("EDGE_SE3_PRIORXY 3 1 2 1 0", False, "EDGE_SE3_PRIORXY (1)"),
        ("EDGE_SE3_XYZ_PRIOR 3 4 1 2 3 1 0 0 1 0 1", True, "offset"),
        (f"EDGE_SE3_PRIOR 3 0 1 2 3 0 0 0 1 {diagonal(1, 1, 1, math.nan, 9, 9)}", True, "left out"),
        (f"EDGE_SE3_PRIOR 3 0 1 2 3 0 0 0 1 {diagonal(1, 1, 1, 0, 0, 9)}", True, "refine_poses"),
    ],
    ids=range(9),
)
def test_what_is_not_used_is_told(tmp_path, line, used, told):
    snapshot, (warning,) = snapshot_of(tmp_path, PARAMS + EDGE + line)
    assert (snapshot.pose_priors is not None, snapshot.priors) == (used, None) and told in warning


def test_keyframes_bring_them_and_a_removed_node_takes_them_away(tmp_path):
    graph, _ = read(tmp_path, f"{PARAMS}{EDGE}{WHOLE}EDGE_SE3_PRIORXY 7 1 2 1 0 1\n")
    replayed = PoseGraph()
    for change in keyframes(graph) * 2:
        replayed.apply(change)
    assert_same(take_snapshot(replayed.store).pose_priors, take_snapshot(graph.store).pose_priors)
    for number in replayed.store.at(0):
        replayed.store.remove_edge(number)
    replayed.store.remove_node(7)
    snapshot = take_snapshot(replayed.store)
    assert (snapshot.ids, snapshot.pose_priors.nodes.tolist()) == ([3], [0])


@pytest.mark.parametrize("with_remainder", [False, True])
@pytest.mark.parametrize(
    "content",
    [
        f"{PARAMS}{EDGE}{WHOLE}{FIXES[5][0]}\n",
        f"{SQUARE}EDGE_PRIOR_SE2 2 5 6 0.5 4 1 2 5 0.5 6\n{FIXES[6][0]}\n",
    ],
    ids=["spatial", "planar"],
)
def test_a_written_graph_has_each_once(tmp_path, content, with_remainder):
    before, _ = snapshot_of(tmp_path, content)
    reader, out = Reader(tmp_path / "in.g2o"), tmp_path / "out.g2o"
    graph = reader.graph()
    write_graph(out, graph, graph.poses, remainder=reader.remainder if with_remainder else None)
    assert out.read_text().count("PRIOR") == 2
    assert_same(take_snapshot(read_graph(out).store).pose_priors, before.pose_priors)


@pytest.mark.parametrize(("name", "fixes"), [("gnss", 664), ("farm", 559)])
def test_the_fixes_of_real_drives(data, name, fixes):
    warnings = []
    graph = read_graph(data / f"field/{name}.g2o", warn=warnings.append)
    assert (take_snapshot(graph.store).pose_priors.have_position().sum(), warnings) == (fixes, [])
