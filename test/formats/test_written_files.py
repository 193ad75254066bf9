"""A written file gives the backend the problem that the user has."""

import gzip
import tempfile

import numpy as np
import pytest
from commands import rcd, rcd_json
from graph_text import INFORMATION, PLANAR, SQUARE, diagonal, read, row, spatial
from scipy.spatial.transform import Rotation
from slam_messages import square

from rcd_ros.errors import InputError
from rcd_ros.formats import Reader, read_graph, write_graph, write_result
from rcd_ros.geometry.poses import IDENTITY_POSE
from rcd_ros.geometry.quaternions import upright
from rcd_ros.graph import allocation
from rcd_ros.graph.dead_reckoning import starting_poses
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edge, GraphChange

A, L = ord("a") << 56, ord("l") << 56
RICH = f"""# recorded on a Tuesday
PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1
VERTEX_SE3:QUAT {A} 0 0 0 0 0 0 1
ROBOTLASER1 0 -1.5 3 0.01
VERTEX_SE3:QUAT {A + 1} 1 0 0 0 0 0 1
VERTEX_TRACKXYZ {L} 1 2 3
VERTEX_SWITCH 5 1
EDGE_SE3:QUAT {A} {A + 1} 1 0 0 0 0 0 1 {INFORMATION}
EDGE_SE3_SWITCHABLE {A + 1} {A} 5 -1 0 0 0 0 0 1 {INFORMATION}
FIX {A}
EDGE_SE3_TRACKXYZ {A + 1} {L} 0 1 2 3 1 0 0 1 0 1
EDGE_SE3_PRIOR {A} 0 0 0 0 0 0 0 1 {INFORMATION}
EDGE_SWITCH_PRIOR 5 1 1
"""


def solved(folder, content, *flags):
    """The lines that `rcd solve` writes over its input."""
    (folder / "in.g2o").write_text(content)
    status, _, err = rcd("solve", folder / "in.g2o", "-o", folder / "in.g2o", *flags)
    assert status == 0, err
    return (folder / "in.g2o").read_text().splitlines()


def test_solving_in_place_loses_nothing(tmp_path):
    assert solved(tmp_path, RICH) == RICH.splitlines()


@pytest.mark.parametrize("folder", ["", "absent"])
def test_what_waits_on_disk_during_the_solve_comes_back(tmp_path, monkeypatch, folder):
    monkeypatch.setattr(allocation, "_LEAST_ON_DISK", 1)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / folder))
    assert solved(tmp_path, RICH) == RICH.splitlines()


def test_lines_follow_the_vertices_that_they_name_and_get_decimal_points(tmp_path):
    lines = solved(tmp_path, "FIX 0\nEDGE_SE2_XY 0 9 1,5 2 1 0 1\nEDGE_SE2 0 1 1 0 0 # first\n")
    assert [line.split()[0] for line in lines[:2]] == ["VERTEX_SE2"] * 2
    assert lines[3:] == ["FIX 0", "EDGE_SE2_XY 0 9 1.5 2 1 0 1", "# first"]


def test_edges_that_are_left_out_stay_as_comments(tmp_path):
    idle = ["EDGE_SE2 1 1 0 0 0", "EDGE_SE2 0 2 1 1 2.8 0 0 0 0 0 0"]
    lines = solved(tmp_path, SQUARE + "\n".join(idle))
    assert lines[8:] == [f"# self-edge: {idle[0]}", f"# no information: {idle[1]}"]
    graph, _ = read(tmp_path, SQUARE)
    write_graph(tmp_path / "a.g2o", graph, graph.poses, [3])
    write_result(tmp_path / "b.g2o", graph.poses, graph.edges, [list(graph.edges)[3]])
    text = (tmp_path / "a.g2o").read_text()
    assert text == (tmp_path / "b.g2o").read_text()
    assert text.endswith(f"\n# rejected: EDGE_SE2 3 0 1 0 1.5708 {PLANAR}\n")
    assert solved(tmp_path, text).count(text.splitlines()[-1]) == 1


def test_g2o_gets_small_ids_and_four_times_the_rotation_information(tmp_path):
    lines = solved(tmp_path, RICH, "--backend", "g2o")
    data = [line for line in lines if line[0] != "#"]
    assert max(abs(float(word)) for line in data for word in line.split()[1:]) < 2**31
    scale = np.diag([1, 1, 1, 2, 2, 2])
    meant = scale @ square(tuple(map(float, INFORMATION.split()))) @ scale
    assert sum(line.endswith(row(meant[np.triu_indices(6)])) for line in data) == 3
    assert solved(tmp_path, "\n".join(lines), "--backend", "g2o") == lines
    assert solved(tmp_path, "\n".join(lines)) == RICH.splitlines()


def test_gtsam_gets_every_edge_under_a_tag_that_it_reads(tmp_path):
    gtsam = pytest.importorskip("gtsam")
    awkward = "# a comment\nFIX 0\nEDGE_SE2 3 -7 1 0 0\nEDGE_SE2 0 3 1 1 1 1 0 9 1 0 1\n"
    content = f"{awkward}{SQUARE}EDGE_SE2_SWITCHABLE 0 2 9 1 1 3.1 {PLANAR}"
    for flags, count in (([], 6), (["--backend", "gtsam"], 7)):
        solved(tmp_path, content, *flags)
        assert gtsam.readG2o(str(tmp_path / "in.g2o"), False)[0].size() == count


@pytest.mark.parametrize(
    ("group", "start", "step"),
    [
        ("SE3", "1 2 3 0.6 0 0 0.8", f"1 0 0 0 0.6 0 0.8 {INFORMATION}"),
        (
            "SIM3",
            "0.1 0.2 0.3 1 2 3 0.5 9 9 4 4",
            f"0 0.2 0 1 0 0 0.1 {diagonal(*[1] * 7)}",
        ),
    ],
)
def test_expmap_vertices_and_edges_keep_their_kind(tmp_path, group, start, step):
    vertices = [f"VERTEX_{group}:EXPMAP {k} {start}" for k in range(2)]
    edge = f"EDGE_{group}:EXPMAP 0 1 {step}"
    first, second, last = solved(tmp_path, "\n".join([*vertices, edge]))
    assert (second.split()[:2], last) == (vertices[1].split()[:2], edge)
    assert list(map(float, first.split()[2:])) == pytest.approx(list(map(float, start.split())))
    assert rcd_json("certify", tmp_path / "in.g2o")["cost"] < 1e-20


@pytest.mark.parametrize("tag", ["EDGE_SE3:QUAT 0 1", "EDGE_SE3_SWITCHABLE 0 1 9"])
@pytest.mark.parametrize(("place", "value"), [(5, 50.0), (1, 50.0), (0, -1.0)])
def test_no_indefinite_matrix_is_written(tmp_path, tag, place, value):
    triangle = 4 * np.eye(6)[np.triu_indices(6)]
    triangle[place] = value
    line = f"{tag} 1 0 0 0.6 0 0 0.8 {row(triangle)}"
    *_, written, comment = solved(tmp_path, line)
    assert comment == f"# indefinite: {line}"
    assert np.linalg.eigvalsh(square(tuple(map(float, written.split()[-21:])))).min() >= 0
    assert [edge.weight for edge in read_graph(tmp_path / "in.g2o").edges] == [4.0]


def test_a_singular_matrix_is_the_users_problem(tmp_path):
    line = f"EDGE_SE3:QUAT 0 1 1 0 0 0.6 0 0 0.8 {diagonal(0, 0, 0, 4, 4, 4)}"
    assert solved(tmp_path, line)[2:] == [line]


@pytest.mark.parametrize("backend", [None, "g2o"])
def test_priors_without_a_line_get_one(tmp_path, backend):
    turn = Rotation.from_euler("xyz", [1.2, -0.4, 0.7])
    read(tmp_path, f"PARAMS_SE3OFFSET 0 {spatial(turn)}\n{SQUARE}")
    reader = Reader(tmp_path / "in.g2o")
    graph = reader.graph()
    priors = Priors.of([(1, turn.as_quat(), 30.0, True), (2, upright([1, 2, -3]), 70.0, False)])
    graph.apply(GraphChange(priors=priors))
    write_graph(
        tmp_path / "out.g2o", graph, graph.poses, remainder=reader.remainder, backend=backend
    )
    again = read_graph(tmp_path / "out.g2o").store.priors()
    assert (again.nodes.tolist(), again.whole.tolist()) == ([1, 2], [True, False])
    np.testing.assert_allclose(again.targets, priors.targets, atol=1e-15)
    np.testing.assert_allclose(again.weights, priors.weights)


def test_landmarks_are_no_part_of_a_trajectory(tmp_path):
    graph, _ = read(tmp_path, SQUARE)
    graph.apply(GraphChange([Edge(2, -1, *IDENTITY_POSE, None, 1.0, 1.0, odometry=False)]))
    poses = starting_poses(graph)
    write_graph(tmp_path / "a.tum", graph, poses)
    write_result(tmp_path / "b.tum", poses, graph.edges)
    assert [np.loadtxt(tmp_path / f"{k}.tum")[:, 0].tolist() for k in "ab"] == [[0, 1, 2, 3]] * 2


def test_a_bag_keeps_priors(tmp_path):
    read(tmp_path, SQUARE + f"EDGE_PRIOR_SE2 1 0 0 0.5 {PLANAR}")
    assert rcd("convert", tmp_path / "in.g2o", tmp_path / "bag")[0] == 0
    assert rcd("convert", tmp_path / "bag", tmp_path / "out.g2o")[0] == 0
    tag, node, _, _, yaw, *_, weight = (tmp_path / "out.g2o").read_text().splitlines()[-1].split()
    assert (tag, node) == ("EDGE_PRIOR_SE2", "1")
    assert (float(yaw), float(weight)) == pytest.approx((0.5, 9))


def test_standard_output_gzip_and_other_suffixes(tmp_path):
    read(tmp_path, SQUARE)
    source = tmp_path / "in.g2o"
    status, out, err = rcd("solve", source, "-o", "-")
    assert (status, len(out.splitlines())) == (0, 8) and "certified" in err
    assert rcd_json("solve", source, "-o", tmp_path / "out.g2o.gz")["warnings"] == []
    assert gzip.decompress((tmp_path / "out.g2o.gz").read_bytes()).decode() == out
    (warning,) = rcd_json("solve", source, "-o", tmp_path / "out.csv")["warnings"]
    assert "is a g2o file" in warning and (tmp_path / "out.csv").read_text() == out
    rcd("convert", source, tmp_path / "out.tum.gz")
    assert np.loadtxt(tmp_path / "out.tum.gz").shape == (4, 8)
    assert rcd("convert", source, "-")[1].startswith("VERTEX_SE2 0 0 0 0\n")


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="names a folder"):
        write_result(f"{tmp_path}/new/", {}, [])
