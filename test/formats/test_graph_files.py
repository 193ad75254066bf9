import gzip
import math
import os

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from slam_messages import square

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError
from rcd_ros.formats import keyframes, read_graph, write_result
from rcd_ros.geometry.poses import IDENTITY_POSE
from rcd_ros.graph.dead_reckoning import dead_reckoning
from rcd_ros.graph.keys import substitute_keys
from rcd_ros.graph.records import Edge

CLEAN = """# caf\xe9
VERTEX_SE2 0 1.5 -2.25 0.5
VERTEX_SE2 1 2.5 0 0.75
EDGE_SE2 0 1 1.5 0.25 0.125 11 0.5 0.25 12 0.75 13.5
EDGE_SE2 1 2 1.0e-1 0 -3.1 1 0 0 1 0 2
"""


@pytest.fixture
def read(tmp_path):
    def read(content, warn=None):
        path = tmp_path / "graph.g2o"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_graph(path, warn=warn)

    return read


def test_information_order_of_g2o_and_toro(read):
    (g2o,) = read("EDGE_SE2 0 1 1 2 0.5 11 1 2 12 3 13").edges
    (toro,) = read("EDGE2 0 1 1 2 0.5 11 1 12 13 2 3").edges
    assert g2o == toro
    assert g2o.weight == pytest.approx(13.0)
    assert g2o.quaternion_xyzw == (0, 0, math.sin(0.25), math.cos(0.25))
    planar = square(g2o.information)[np.ix_([0, 1, 5], [0, 1, 5])]
    assert planar.tolist() == [[11, 1, 2], [1, 12, 3], [2, 3, 13]]


def test_toro_angles_are_rz_ry_rx(read):
    (edge,) = read("EDGE3 0 1 0 0 0 0.1 0.2 0.3").edges
    x, y, z = (Rotation.from_rotvec(axis) for axis in np.diag([0.1, 0.2, 0.3]))
    assert edge.quaternion_xyzw == pytest.approx((z * y * x).as_quat())


def test_large_ids_stay_exact_and_quaternions_are_normalised(read):
    graph = read(f"EDGE_SE3:QUAT {2**64 - 1} {-(2**63)} 0 0 0 0 6 0 8")
    assert list(graph.nodes) == [2**64 - 1, -(2**63)]
    assert [edge.quaternion_xyzw for edge in graph.edges] == [(0, 0.6, 0, 0.8)]


UNTIDY = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "decimal commas": CLEAN.replace(".", ","),
    "minus signs": CLEAN.replace("-", "\u2212"),
    "lower case": CLEAN.lower(),
    "blank lines": CLEAN.replace("\n", " \n\n  "),
    "trailing comments": CLEAN.replace("\n", " # note\n"),
    "no last newline": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of UTF-16": gzip.compress(CLEAN.encode("utf-16")),
    "concatenated": 2 * ("\ufeff" + CLEAN) + "\x1a",
}


@pytest.mark.parametrize("name", UNTIDY)
def test_untidy_files_read_like_clean_ones(read, name):
    warnings = []
    clean, untidy = read(CLEAN), read(UNTIDY[name], warnings.append)
    assert len(clean.edges) == 2
    assert (untidy.edges, untidy.poses, warnings) == (clean.edges, clean.poses, [])


def test_unknown_tags_are_counted_in_one_warning(read):
    warnings = []
    extra = "EQUIV 0 1\nEDGE_SE2_XY 0 9 1 1\nedge_se2_xy 1 9 1 1\nEDGE_SE2 1 1 0 0 0\n"
    assert len(read(CLEAN + extra, warnings.append).edges) == 2
    (warning,) = warnings
    assert "skipped 4" in warning and "EDGE_SE2_XY (2), EQUIV (1), self-edge (1)" in warning


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("EDGE_SE2 0 1 1 0 0 1 0", "has 7 fields"),
        ("VERTEX_SE2 7 1 0", "has 3 fields"),
        ("EDGE_SE2 0 1 1 zero 0", "'zero' is not a number"),
        ("EDGE_SE2 0 1.5 1 0 0", "'1.5' is not an integer"),
        (f"EDGE_SE2 0 {2**64} 1 0 0", "65 bits"),
        ("EDGE_SE2 0 1 1 0 inf", "not finite"),
        ("EDGE_SE2 0 1 1,000 0.5 0", "ambiguous"),
        ("EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 0", "quaternion is zero"),
        ("EDGE_SE2,0,1,1,0,0", "',' separates"),
        ("1 0 0 1 0 1", "starts with '1'"),
        ("EDGE_SE2 0 1" + " 0" * limits.MAX_LINE_LENGTH, "longer than the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_a_broken_line_is_named(read, line, cause):
    with pytest.raises(InputError, match=f"graph.g2o:6: .*{cause}"):
        read(CLEAN + line)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        ("\n# nothing\n", "is empty"),
        ("<html>\n</html>", "not a g2o or TORO"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip file is damaged or cut short"),
        (bytes(range(256)), "binary"),
    ],
    ids=range(5),
)
def test_the_wrong_kind_of_file_is_named(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(("limit", "line"), [("MAX_EDGES", 5), ("MAX_NODES", 3)])
def test_limits_stop_the_reading_at_once(read, monkeypatch, limit, line):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(LimitError, match=f":{line}: "):
        read(CLEAN)


def test_keyframes_bring_each_edge_with_its_younger_node(read):
    pairs = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
    changes = keyframes(read("".join(f"EDGE_SE2 {i} {j} 1 0 0\n" for i, j in pairs)))
    expected = [[], [(0, 1)], [(1, 2), (0, 2)], [(2, 3), (3, 0)]]
    assert [[edge[:2] for edge in change.edges] for change in changes] == expected


def test_dead_reckoning_follows_edges_in_either_direction(read):
    graph = read(f"VERTEX_SE2 0 5 0 {math.pi / 2}\nEDGE_SE2 0 1 1 0 0\nEDGE_SE2 2 1 0 2 0")
    positions = [pose.translation for pose in dead_reckoning(graph).values()]
    np.testing.assert_allclose(positions, [(5, 0, 0), (5, 1, 0), (7, 1, 0)], atol=1e-12)


def test_se2_is_written_as_it_came(read, tmp_path):
    graph = read(CLEAN)
    write_result(tmp_path / "out.g2o", dead_reckoning(graph), graph.edges)
    lines = (tmp_path / "out.g2o").read_text().splitlines()
    assert lines[0] == "VERTEX_SE2 0 1.5 -2.25 0.5"
    assert lines[3:] == [CLEAN.splitlines()[3], "EDGE_SE2 1 2 0.1 0 -3.1 1 0 0 1 0 2"]


def test_a_mixed_graph_is_written_as_se3_with_the_same_weights(read, tmp_path):
    graph = read(CLEAN + "EDGE_SE3:QUAT 2 3 0 0 1 0.6 0 0 0.8\nEDGE_SE2 0 2 1 1 1\n")
    *kept, rejected = graph.edges
    write_result(tmp_path / "out.g2o", dead_reckoning(graph), graph.edges, [rejected])
    again = read_graph(tmp_path / "out.g2o")
    assert [edge[:4] for edge in again.edges] == [edge[:4] for edge in kept]
    assert [edge.weight for edge in again.edges] == pytest.approx([edge.weight for edge in kept])


def chain(nodes):
    pairs = zip(nodes, nodes[1:], strict=False)
    return dict.fromkeys(nodes, IDENTITY_POSE), [
        Edge(*p, *IDENTITY_POSE, None, 1.0, 1.0) for p in pairs
    ]


ODD_IDS = [3, "a b", "x\nEDGE_SE2 0 1 0 0 0", "\u5730\u56fe", '\u2028#"\r', "1:7", -5, "3"]


def test_other_ids_get_keys_and_come_back(tmp_path):
    write_result(tmp_path / "out.g2o", *chain(ODD_IDS))
    text = (tmp_path / "out.g2o").read_text(encoding="utf-8")
    assert len(text.splitlines()) == 7 + 8 + 7 and "\u5730\u56fe" in text
    assert list(read_graph(tmp_path / "out.g2o").nodes) == ODD_IDS


def test_gtsam_loads_a_file_with_recorded_ids(tmp_path):
    gtsam = pytest.importorskip("gtsam")
    write_result(tmp_path / "out.g2o", *chain(ODD_IDS))
    factors, values = gtsam.readG2o(str(tmp_path / "out.g2o"), True)
    assert factors.size() == 7
    assert set(values.keys()) == {3, *substitute_keys(ODD_IDS).values()}


def test_keys_are_stable_distinct_and_fit_g2o():
    keys = substitute_keys(ODD_IDS)
    assert keys == substitute_keys(ODD_IDS[::-1])
    assert keys["1:7"] == 10_000_007 and max(keys.values()) < 2**31
    assert substitute_keys(["a b", keys["a b"]])["a b"] != keys["a b"]


@pytest.mark.parametrize(
    ("nodes", "stamps", "times"),
    [
        ([4, 2, 9], {}, [2, 4, 9]),
        (["a", "b", "c"], {"a": 7.0}, [0, 1, 2]),
        (["a", "b", "c"], {"a": 7.0, "b": 7.0, "c": 8.5}, [7, 7.000001, 8.5]),
    ],
)
def test_tum_times_rise(tmp_path, nodes, stamps, times):
    write_result(tmp_path / "out.tum", *chain(nodes), stamps=stamps)
    assert np.loadtxt(tmp_path / "out.tum").tolist() == [[t, 0, 0, 0, 0, 0, 0, 1] for t in times]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.g2o"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="out.g2o: cannot be written: No space"):
        write_result(path, *chain([0, 1]))
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
