import fcntl
import math
import os
import pty
import struct
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import pytest
import slam_messages as sm
from commands import rcd, rcd_json

from rcd_ros import simulate
from rcd_ros.formats import read_graph

# A unit square, driven anticlockwise from (5, 1). Its turns add up to 0.04 rad too much.
SQUARE = "VERTEX_SE2 0 5 1 0\n" + "".join(
    f"EDGE_SE2 {k} {(k + 1) % 4} 1 0 {math.pi / 2 + 0.01} 1 0 0 1 0 100\n" for k in range(4)
)
SQUARE_COST = 4 * 8 * math.sin(0.01 / 2) ** 2
SOLVING = pytest.mark.parametrize("command", ["solve", "replay"])


@pytest.fixture
def square(tmp_path):
    path = tmp_path / "square.g2o"
    path.write_text(SQUARE)
    return path


@pytest.fixture(scope="module")
def misled(tmp_path_factory):
    """A drive with false closures as a file, and their pairs."""
    drive = simulate.drive(400, sigma=0.002, seed=1, false_fraction=0.1)
    rows = zip(drive.pairs, np.hstack([drive.translations, drive.quaternions_xyzw]), strict=True)
    path = tmp_path_factory.mktemp("drive") / "misled.g2o"
    path.write_text(
        "".join(f"EDGE_SE3:QUAT {i} {j} {' '.join(map(str, row))}\n" for (i, j), row in rows)
    )
    return path, set(map(tuple, drive.pairs[drive.false].tolist()))


@SOLVING
def test_cost_and_whole_poses_by_hand(command, square, tmp_path):
    result = rcd_json(command, square, "-o", tmp_path / "out.g2o")
    assert result["cost"] == pytest.approx(100 * SQUARE_COST)
    assert (result["status"], result["rejected"], result["warnings"]) == ("certified", [], [])
    assert result["seconds"] > 0 and result["density"] == 0
    positions = [pose.translation for pose in read_graph(tmp_path / "out.g2o").poses.values()]
    np.testing.assert_allclose(positions, [(5, 1, 0), (6, 1, 0), (6, 2, 0), (5, 2, 0)], atol=1e-5)
    assert "SE3" not in (tmp_path / "out.g2o").read_text()


@pytest.mark.parametrize("method", ["auto", "rcd", "rcdl", "bcd"])
def test_methods(square, method):
    result = rcd_json("solve", square, "--method", method, "--weights", "unit")
    assert (result["method"], result["cost"]) == (method, pytest.approx(SQUARE_COST))


def test_text_report(square):
    status, out, _ = rcd("replay", square, "--budget-ms", "5")
    assert status == 0
    assert "4 nodes, 4 edges" in out and "certified" in out and "p99" in out


def test_the_summary_gives_residuals_and_the_whole_wait(square):
    result = rcd_json("solve", square)
    assert result["residuals"] == pytest.approx({"median": 0.01, "max": 0.01})
    assert result["total_seconds"] > result["seconds"]
    assert "median 0.573 deg, largest 0.573 deg" in rcd("solve", square)[1]
    square.write_text("EDGE_SE2 0 1 1 0 0")
    assert "2 nodes, 1 edge, 1 component," in rcd("solve", square)[1]


def test_version():
    manifest = (Path(__file__).parents[2] / "package.xml").read_text()
    status, out, _ = rcd("--version")
    assert status == 0 and f"<version>{out.split()[1]}</version>" in manifest


def test_certify_judges_poses_from_another_file(square, tmp_path):
    rcd("solve", square, "-o", tmp_path / "good.g2o")
    rcd("convert", square, tmp_path / "chained.g2o")
    assert rcd_json("certify", square, "--poses", tmp_path / "good.g2o")["status"] == "certified"
    status, out, _ = rcd("certify", square, "--poses", tmp_path / "chained.g2o")
    assert status == 1 and "(300%) above" in out


@SOLVING
def test_components_and_unknown_tags_are_warned_of(command, square):
    square.write_text(SQUARE + "EDGE_SE2 8 9 1 0 0\nVERTEX_SE2 20 0 0 0\nEQUIV 0 1\n")
    result = rcd_json(command, square)
    assert (result["nodes"], result["components"]) == (7, 3)
    skipped, parts = result["warnings"]
    assert "EQUIV (1)" in skipped and "3 components" in parts


@SOLVING
def test_false_closures_are_warned_of(command, misled):
    path, false = misled
    (warning,) = rcd_json(command, path)["warnings"]
    assert "--robust" in warning and any(f"{i} -> {j}" in warning for i, j in false)


@SOLVING
def test_rejected_edges_are_listed_and_left_out(command, misled, tmp_path):
    path, false = misled
    result = rcd_json(command, path, "--robust", "-o", tmp_path / "out.g2o")
    rejected = {(edge["source"], edge["target"]) for edge in result["rejected"]}
    assert false and false <= rejected
    assert result["refers_to"] == "kept edges"
    judged = rcd_json("certify", tmp_path / "out.g2o")
    assert judged["edges"] == result["edges"] - len(result["rejected"])
    assert judged["cost"] == pytest.approx(result["cost"])


def test_inlier_scale_overrides_the_data(misled):
    result = rcd_json("solve", misled[0], "--robust", "--inlier-scale", "3")
    assert (result["inlier_scale"], result["rejected"]) == (3.0, [])


@SOLVING
def test_weights_far_apart_and_unusable_leave_no_nan(command, tmp_path):
    values = ["1e-6", "1e6", "-1", "inf", "nan", "0", "1"]
    lines = [f"EDGE_SE2 {k} {(k + 1) % 7} 1 0 0.9 {v} 0 0 {v} 0 {v}" for k, v in enumerate(values)]
    (tmp_path / "in.g2o").write_text("\n".join(lines))
    result = rcd_json(command, tmp_path / "in.g2o", "-o", tmp_path / "out.tum")
    assert sum("singular, negative or not finite" in text for text in result["warnings"]) == 3
    assert np.isfinite(np.loadtxt(tmp_path / "out.tum")).all()


@pytest.mark.parametrize(
    ("command", "name", "start"), [("solve", "p.png", b"\x89PNG"), ("replay", "p.svg", b"<?xml")]
)
def test_plot(command, name, start, square, tmp_path):
    assert rcd(command, square, "--plot", tmp_path / name)[0] == 0
    picture = (tmp_path / name).read_bytes()
    assert picture.startswith(start)
    assert (b"Latency" in picture) == (command == "replay")


def test_to_a_bag_and_back(square, tmp_path):
    assert rcd("convert", square, tmp_path / "bag", "--storage", "sqlite3")[0] == 0
    assert rcd("convert", tmp_path / "bag", tmp_path / "back.g2o")[0] == 0
    lines = (tmp_path / "back.g2o").read_text().splitlines()
    assert (len(lines), lines[0]) == (8, "VERTEX_SE2 0 5 1 0")
    assert lines[4] == "EDGE_SE2 0 1 1 0 1.5807963267949 1 0 0 1 0 100"
    assert rcd_json("replay", tmp_path / "bag")["cost"] == pytest.approx(100 * SQUARE_COST)


@SOLVING
def test_a_bag_that_ends_with_fewer_nodes_is_warned_of(command, tmp_path):
    windows = [(1, 2, 3), (3, 4), (2, 3, 4)]  # Node 2 comes back, and node 1 does not.
    graphs = [sm.map_graph([sm.link(k, k + 1) for k in window]) for window in windows]
    bag = sm.write_bag(tmp_path / "bag", {"/mapGraph": graphs}, "mcap")
    (warning,) = rcd_json(command, bag)["warnings"]
    assert "lacks 1 node that earlier messages held, such as 1:" in warning


@SOLVING
def test_a_cut_bag_is_read_under_the_flag_that_its_refusal_names(command, square, tmp_path):
    rcd("convert", square, tmp_path / "bag")
    (path,) = (tmp_path / "bag").glob("*.mcap")
    path.write_bytes(path.read_bytes()[:-20])
    assert "--salvage" in rcd(command, path)[2]
    result = rcd_json(command, path, "--salvage")
    assert result["edges"] == 4 and "cut short" in result["warnings"][0]


@pytest.mark.parametrize("command", ["solve", "replay", "certify"])
def test_gravity_from_poses(command, square):
    level = "".join(f"VERTEX_SE3:QUAT {k} 0 0 0 0 0 0 1\n" for k in range(2))
    square.write_text(level + f"EDGE_SE3:QUAT 0 1 1 0 0 {math.sin(0.005)} 0 0 {math.cos(0.005)}")
    flags = "--gravity-from-poses", "--gravity-sigma", "0.02"
    result = rcd_json(command, square, *flags, status=int(command == "certify"))
    # The roll is shared equally by the edge and the two verticals, which weigh the same.
    optimum = 3 * 2500 * 8 * math.sin(0.01 / 6) ** 2
    assert (result["priors"], result["lower_bound"]) == (2, pytest.approx(optimum, rel=1e-5))


@pytest.mark.parametrize(
    ("words", "says"),
    [
        ("", "COMMAND"),
        ("solve absent.g2o", "absent.g2o: cannot be read: No such file"),
        ("replay broken.g2o", "broken.g2o:6: "),
        ("solve vertices.g2o", "no edges"),
        ("replay vertices.g2o", "no edges"),
        ("solve edges.g2o --init file", "needs vertices"),
        ("solve square.g2o --topic /edges", "no topics"),
        ("solve square.g2o --seed -1", "--seed"),
        ("solve square.g2o --inlier-scale 0.1", "--robust"),
        ("replay square.g2o --budget-ms nan", "--budget-ms"),
        ("solve square.g2o -o absent/out.g2o", "absent does not exist"),
        ("solve square.g2o --plot out.txt", ".png"),
        ("certify square.g2o", "3 of the 4 nodes have no vertex"),
        ("solve square.g2o -o new/", "names a folder"),
        ("convert square.g2o new.g2o/", "names a folder"),
        ("solve square.g2o -o - --json", "both write"),
        ("solve square.g2o --backend g2o", "only with -o"),
        ("convert square.g2o out.mcap", "no suffix"),
        ("convert square.g2o absent/bag", "cannot be written"),
    ],
)
def test_bad_input_or_usage_exits_2(square, monkeypatch, words, says):
    monkeypatch.chdir(square.parent)
    square.with_stem("broken").write_text(SQUARE + "EDGE_SE2 0 1\n")
    square.with_stem("vertices").write_text(SQUARE.partition("\n")[0])
    square.with_stem("edges").write_text(SQUARE.partition("\n")[2])
    status, out, err = rcd(*words.split())
    assert (status, out) == (2, "")
    assert says in err


def test_a_missing_package_is_named(square, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = rcd("solve", square, "--plot", tmp_path / "p.png")
    assert status == 2 and "needs the Python package matplotlib" in err


@pytest.mark.slow
def test_solve_imports_nothing_it_does_not_need(square):
    command = [sys.executable, "-X", "importtime", "-m", "rcd_ros", "solve", square]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "certified" in done.stdout and "numba" in imported
    assert not imported & {"rclpy", "rosbags", "matplotlib", "tqdm"}


@pytest.mark.slow
def test_long_work_shows_a_bar_on_a_terminal_only():
    script = (
        "import time\nfrom rcd_ros.cli.console import progress_bar\n"
        "with progress_bar('reading') as progress:\n"
        "    time.sleep(0.6)\n    progress and progress(1, 4)"
    )
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    subprocess.run([sys.executable, "-c", script], stderr=terminal, check=True)
    os.close(terminal)
    assert b"reading  25%" in os.read(screen, 4096)
    os.close(screen)
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stderr == b""
