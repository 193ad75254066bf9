"""Graph files as other tools write them."""

import gzip
import io
import math
import sys

import numpy as np
import pytest
from commands import rcd, rcd_json
from graph_text import INFORMATION, PLANAR, SQUARE, diagonal, read, row, spatial
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from slam_messages import square

from rcd_ros.errors import InputError
from rcd_ros.formats import keyframes, read_graph, text
from rcd_ros.graph.keys import shown, substitute_keys
from rcd_ros.settings import Settings

POSE = "1 2 3 0.6 0 0 0.8"


def edges_of(tmp_path, content):
    graph, warnings = read(tmp_path, content)
    return list(graph.edges), warnings


@pytest.mark.parametrize(
    ("right", "wrong", "order"), [("EDGE_SE2", "EDGE2", "g2o"), ("EDGE2", "EDGE_SE2", "TORO")]
)
def test_the_other_order_is_recognised_from_the_whole_file(tmp_path, right, wrong, order):
    diagonal = "9 0 0 8 0 7" if order == "g2o" else "9 0 8 7 0 0"
    lines = f"{{0}} 0 1 1 0 1 9 0 2 8 0 2\n{{0}} 1 2 1 0 1 {diagonal}\n"  # The first fits both.
    expected, silence = edges_of(tmp_path, lines.format(right))
    found, (warning,) = edges_of(tmp_path, lines.format(wrong))
    assert (found, silence, found[1].weight) == (expected, [], pytest.approx(7.0))
    assert f"{wrong} lines is in {order}'s order" in warning


@pytest.mark.parametrize(("tag", "weight"), [("EDGE_SE2", 2.0), ("EDGE2", 8.0)])
def test_the_tag_decides_where_both_orders_are_possible(tmp_path, tag, weight):
    (edge,), warnings = edges_of(tmp_path, f"{tag} 0 1 1 0 1 9 0 2 8 0 2")
    assert (edge.weight, warnings) == (weight, [])


@pytest.mark.parametrize(
    ("line", "plain"),
    [
        (f"EDGE_SE2_SWITCHABLE 0 1 7 1 2 0.5 {PLANAR}", f"EDGE_SE2 0 1 1 2 0.5 {PLANAR}"),
        (f"EDGE_SE2_MAXMIX 0 1 0.01 1 2 0.5 {PLANAR}", f"EDGE_SE2 0 1 1 2 0.5 {PLANAR}"),
        (
            f"EDGE_SE3_SWITCHABLE 0 1 7 {POSE} {INFORMATION}",
            f"EDGE_SE3:QUAT 0 1 {POSE} {INFORMATION}",
        ),
        (f"EDGE_SE3 0 1 {POSE} {INFORMATION}", f"EDGE_SE3:QUAT 0 1 {POSE} {INFORMATION}"),
        (f"EDGE_SE3 0 1 1 2 3 .1 .2 .3 {INFORMATION}", f"EDGE3 0 1 1 2 3 .1 .2 .3 {INFORMATION}"),
    ],
    ids=lambda line: line[:20],
)
def test_other_tags_for_the_same_edge(tmp_path, line, plain):
    assert edges_of(tmp_path, line) == (edges_of(tmp_path, plain)[0], [])


def test_expmap_has_rotation_first(tmp_path):
    matrix = np.diag([400.0, 400, 400, 9, 9, 9])
    matrix[0, 4] = 1.0
    line = f"EDGE_SE3:EXPMAP 0 1 {POSE} {row(matrix[np.triu_indices(6)])}"
    graph, _ = read(tmp_path, f"VERTEX_SE3:EXPMAP 0 {POSE}\n{line}")
    (edge,) = graph.edges
    assert edge[2:4] == graph.poses[0] == ((1, 2, 3), (0.6, 0, 0, 0.8))
    assert (edge[5:7], square(edge.information)[1, 3]) == (pytest.approx((400, 9)), 1.0)


@pytest.mark.parametrize("values", ["0.01 0 0 0.01 0 0.0004", "0.01 0 0.01 0.0004 0 0"])
def test_odometry_lines_hold_a_covariance(tmp_path, values):
    (edge,), _ = edges_of(tmp_path, f"ODOMETRY 0 1 1 0 0.1 {values}")
    assert (edge[5:7], edge.planar) == (pytest.approx((2500, 100)), True)


@pytest.mark.parametrize("logarithm", [[0.3, -0.2, 0.9, 1, 2, 3, 0.4], [0, 0, 0, 1, 2, 3, 0]])
def test_sim3_gives_its_rotation_and_no_weight_to_its_translation(tmp_path, logarithm):
    generator = np.zeros((4, 4))
    generator[:3, :3] = np.cross(np.eye(3), logarithm[:3]) + logarithm[6] * np.eye(3)
    generator[:3, 3] = logarithm[3:6]
    information = np.diag([50.0, 50, 50, 2, 2, 2, 1])[np.triu_indices(7)]
    (edge,), _ = edges_of(tmp_path, f"EDGE_SIM3:EXPMAP 0 1 {row(logarithm)} {row(information)}")
    assert edge.quaternion_xyzw == pytest.approx(Rotation.from_rotvec(logarithm[:3]).as_quat())
    assert edge.translation == pytest.approx(expm(generator)[:3, 3])
    assert edge.weight == pytest.approx(50) and np.isnan(edge.known_translation).all()


def test_an_unknown_edge_between_poses_may_be_a_missing_loop(tmp_path):
    landmarks = "EDGE_SE2_XY 0 1 1 1 1 0 1\nEDGE_NEW 0 99 1\nEDGE_SE3_PRIORXY 0 1 2 1 0 1\n"
    assert len(read(tmp_path, SQUARE + landmarks)[1]) == 1
    _, (_, warning) = read(tmp_path, SQUARE + "EDGE_NEW 0 2 1 1\n")
    assert "loops may be missing: skipped 1 edge " in warning and "EDGE_NEW" in warning


def test_zero_information_is_no_constraint_among_edges_that_have_some(tmp_path):
    zeros = "EDGE_SE2 0 2 1 1 2.8 0 0 0 0 0 0\n"
    edges, (warning,) = edges_of(tmp_path, SQUARE + zeros)
    assert edges == edges_of(tmp_path, SQUARE)[0] and "all-zero" in warning
    for beside in ("", "EDGE_SE2 2 3 1 0 0\n"):
        edges, warnings = edges_of(tmp_path, zeros + beside)
        assert (edges[0].weight, warnings) == (2500.0, [])
    edges, warnings = edges_of(tmp_path, SQUARE + zeros.replace("EDGE_SE2", "ODOMETRY"))
    assert (edges[-1].weight, warnings) == (2500.0, [])


@pytest.mark.parametrize("command", ["solve", "replay"])
@pytest.mark.parametrize("name", ["out.g2o", "out.tum"])
def test_fix_holds_its_vertex_and_the_rest_follows(tmp_path, command, name):
    (tmp_path / "in.g2o").write_text(SQUARE.replace("SE2 2 1 1", "SE2 2 7 8") + "FIX 2\n")
    assert rcd_json(command, tmp_path / "in.g2o", "-o", tmp_path / name)["warnings"] == []
    if name == "out.tum":
        positions = np.loadtxt(tmp_path / name)[:, 1:3]
    else:
        positions = [read_graph(tmp_path / name).poses[k].translation[:2] for k in range(4)]
    np.testing.assert_allclose(positions, [(6, 7), (7, 7), (7, 8), (6, 8)], atol=1e-3)


def test_several_fixed_vertices_all_stay(tmp_path):
    before, warnings = read(tmp_path, SQUARE.replace("SE2 0 0 0", "SE2 0 7 8") + "FIX 1 0\n")
    rcd("solve", tmp_path / "in.g2o", "-o", tmp_path / "out.g2o")
    after = read_graph(tmp_path / "out.g2o")
    assert [after.poses[k] for k in (0, 1)] == [before.poses[k] for k in (0, 1)]
    assert warnings == []


@pytest.mark.parametrize(
    ("measure", "named"),
    [
        (lambda i, j: i.inv() * j, None),
        (lambda i, j: j.inv() * i, "reversed"),
        (lambda i, j: j * i.inv(), "R_j R_i^T"),
        (lambda i, j: i * j.inv(), "R_i R_j^T"),
        (lambda i, j: i * j, None),
    ],
)
def test_another_convention_is_named(tmp_path, measure, named):
    turns = Rotation.random(20, random_state=0)
    noise = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.01, (20, 3)))
    lines = [f"VERTEX_SE3:QUAT {k} {spatial(turns[k] * noise[k])}" for k in range(20)]
    lines += [
        f"EDGE_SE3:QUAT {k} {k + 1} {spatial(measure(turns[k], turns[k + 1]))}" for k in range(19)
    ]
    _, warnings = read(tmp_path, "\n".join(lines))
    assert [named in warning for warning in warnings] == [True] * bool(named)


def test_lines_of_many_blocks_keep_their_order_and_numbers(tmp_path, monkeypatch):
    forms = ["EDGE_SE2 {} {} 1.5 0 0", "edge2 {} {} 1,5 0 0", "EDGE3 {} {} 1.5 0 0 0 0 0 # note"]
    content = "".join(forms[k % 3].format(k, k + 1) + "\r\n" for k in range(60))
    monkeypatch.setattr(text, "_BLOCK", 100)
    edges, _ = edges_of(tmp_path, content)
    assert [edge[:3] for edge in edges] == [(k, k + 1, (1.5, 0, 0)) for k in range(60)]
    with pytest.raises(InputError, match=":61: the angles .* not finite"):
        read(tmp_path, content + "VERTEX3 0 0 0 0 0 nan 0\n" + content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input(monkeypatch, pack):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(SQUARE.encode()))))
    assert rcd_json("replay", "-")["edges"] == 4


@pytest.mark.parametrize("first", [0, 40, ord("a") << 56])
def test_certify_takes_poses_from_a_trajectory(tmp_path, first):
    graph, poses = tmp_path / "in.g2o", tmp_path / "poses.tum"
    pairs = [(2, 1), (1, 0), (0, 2)]
    graph.write_text("".join(f"EDGE_SE2 {first + i} {first + j} 1 0 {i}\n" for i, j in pairs))
    rcd("solve", graph, "-o", poses)
    assert rcd_json("certify", graph, "--poses", poses)["warnings"] == []
    rows = np.loadtxt(poses)
    np.savetxt(poses, rows[::-1] + [1e9, 0, 0, 0, 0, 0, 0, 0])
    assert "paired in order" in rcd_json("certify", graph, "--poses", poses)["warnings"][0]
    np.savetxt(poses, rows[:2])
    assert "1 of the 3 nodes" in rcd("certify", graph, "--poses", poses)[2]
    np.savetxt(poses, rows[:, :7])
    assert "poses.tum:1: a TUM line has 8" in rcd("certify", graph, "--poses", poses)[2]


def test_symbols_are_shown_as_gtsam_shows_them_and_keep_their_order_as_keys():
    a123, xb7 = (ord("a") << 56) + 123, (ord("x") << 56) + (ord("B") << 48) + 7
    nodes = [a123, xb7, 5, "a123", 2**64 - 1]
    assert list(map(shown, nodes)) == ["a123", "xB7", "5", "'a123'", str(2**64 - 1)]
    keys = substitute_keys([a123, a123 + 1], 2**31)
    assert keys[a123] + 1 == keys[a123 + 1] < 2**31


TILT = Rotation.from_euler("xyz", [0.2, -0.1, 0.7])
UP = TILT.inv().apply([0, 0, 1])
SIDEWAYS = Rotation.from_euler("x", 0.3)


@pytest.mark.parametrize(
    ("line", "whole"),
    [
        (f"EDGE_SE3_PRIOR 1 0 {spatial(TILT)} {diagonal(1, 1, 1, 50, 50, 50)}", True),
        (f"EDGE_SE3_PRIOR 1 4 {spatial(TILT * SIDEWAYS)} {diagonal(1, 1, 1, 50, 50, 50)}", True),
        (f"EDGE_SE3_PRIORQUAT 1 {row(np.roll(TILT.as_quat(), 1))} {diagonal(50, 50, 50)}", True),
        (f"EDGE_SE3_PRIOR 1 0 {spatial(TILT)} {diagonal(0, 0, 0, 50, 50, 1 / 9999)}", False),
        (f"EDGE_SE3_PRIORVEC 1 0 0 -1 {row(-9.81 * UP)} {diagonal(50, 50, 50)}", False),
        (f"EDGE_SE3_PRIORVEC 1 0 0 1 {row(UP)} {diagonal(50, 50, 50)}", False),
    ],
    ids=range(6),
)
def test_priors_are_read_and_come_with_their_keyframe(tmp_path, line, whole):
    content = f"PARAMS_SE3OFFSET 4 {spatial(SIDEWAYS)}\nEDGE_SE3:QUAT 0 1 {POSE}\n{line}\n"
    graph, warnings = read(tmp_path, content)
    first, second = (change.priors for change in keyframes(graph))
    assert (first, second.nodes, second.whole.tolist(), warnings) == (None, [1], [whole], [])
    target = Rotation.from_quat(second.targets[0])
    assert second.weights == pytest.approx([50]) and target.inv().apply([0, 0, 1]) == pytest.approx(
        UP
    )
    assert not whole or (target.inv() * TILT).magnitude() < 1e-12
    assert read_graph(tmp_path / "in.g2o", Settings(priors=False)).store.prior_count == 0


def test_a_planar_prior_turns_the_graph(tmp_path):
    read(tmp_path, SQUARE + f"EDGE_PRIOR_SE2 0 5 5 0.5 {PLANAR}\n")
    for flags, yaw in (([], 0.5), (["--no-priors"], 0.0)):
        result = rcd_json("solve", tmp_path / "in.g2o", "-o", tmp_path / "out.g2o", *flags)
        assert (result["priors"], result["status"]) == (bool(yaw), "certified")
        words = (tmp_path / "out.g2o").read_text().split()
        assert (words[0], float(words[4])) == ("VERTEX_SE2", pytest.approx(yaw))
        assert words.count("EDGE_PRIOR_SE2") == 1


@pytest.mark.parametrize(
    "line",
    [
        f"EDGE_SE3_PRIOR 1 0 {POSE} {diagonal(0, 0, 0, 1e-4, 1e-4, 1e-4)}",
        f"EDGE_SE3_PRIOR 1 0 {POSE} {diagonal(0, 0, 0, math.nan, 9, 9)}",
        f"EDGE_SE3_PRIOR 1 0 0 0 0 0 0 0 0 {INFORMATION}",
        f"EDGE_SE3_PRIOR 77 0 {POSE} {INFORMATION}",
        "EDGE_SE3_PRIOR 1 0 2",
        f"EDGE_SE3_PRIORVEC 1 1 0 0 0 1 0 {diagonal(9, 9, 9)}",  # a compass
        f"EDGE_SE3_PRIORVEC 1 0 0 1 0 0 0 {diagonal(9, 9, 9)}",
    ],
    ids=range(7),
)
def test_a_line_that_states_no_vertical_or_position_is_skipped(tmp_path, line):
    graph, (warning,) = read(tmp_path, f"EDGE_SE3:QUAT 0 1 {POSE}\n{line}\n")
    assert graph.store.prior_count == 0 and f"{line.split()[0]} (1)" in warning
