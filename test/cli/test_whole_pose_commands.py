"""`--refine-poses`, position priors and trajectory files, as the commands offer them."""

import numpy as np
import pytest
import slam_messages as sm
from commands import rcd, rcd_json
from graph_text import SQUARE, diagonal
from scipy.spatial.transform import Rotation

from rcd_ros import solve_poses
from rcd_ros.formats import read_graph

SOLVING = pytest.mark.parametrize("command", ["solve", "replay"])
# Its last side is too long. Rotation averaging finds no fault, and whole poses turn to close it.
STRETCHED = "".join(
    f"EDGE_SE2 {k} {(k + 1) % 4} {length} 0 {np.pi / 2} 100 0 0 400 0 10\n"
    for k, length in enumerate([1, 1, 1, 1.4])
)


def file_of(folder, text, name="in.g2o"):
    (folder / name).write_text(text)
    return folder / name


@SOLVING
def test_refined_poses_are_written_and_the_proof_stays_with_the_rotations(command, tmp_path):
    graph, out = file_of(tmp_path, STRETCHED), tmp_path / "out.tum"
    expected = solve_poses(read_graph(graph))
    plain = rcd_json(command, graph)
    result = rcd_json(command, graph, "--refine-poses", "-o", out)
    assert result["chi2"] == pytest.approx(expected.chi2) and "chi2" not in plain
    assert result["chi2"] < result["initial_chi2"] / 2 and result["iterations"] > 0
    assert (result["status"], result["cost"]) == ("certified", plain["cost"])
    assert (result["status_refers_to"], result["poses_certified"]) == ("rotation averaging", False)
    np.testing.assert_allclose(np.loadtxt(out)[:, 1:4], expected.positions, atol=1e-9)
    text = rcd(command, graph, "--refine-poses")[1]
    assert "optimal for rotation averaging" in text and "no proof" in text and "chi2" in text


@pytest.mark.slow
def test_the_plot_has_ellipses_only_with_refinement(tmp_path):
    graph, picture = file_of(tmp_path, STRETCHED), tmp_path / "plot.svg"
    for flags in ([], ["--refine-poses"]):
        assert rcd("solve", graph, "--plot", picture, *flags)[0] == 0
        assert ("sigma" in picture.read_text()) == bool(flags)


def test_certify_says_that_it_judges_rotations_alone(tmp_path):
    graph, out = file_of(tmp_path, STRETCHED), tmp_path / "out.g2o"
    rcd("solve", graph, "--refine-poses", "-o", out)
    status, text, _ = rcd("certify", graph, "--poses", out)
    assert status == 1 and "judges rotations alone" in text
    assert "rotations alone" in rcd_json("certify", out, status=1)["note"]
    rcd("solve", graph, "-o", out)
    assert "note" not in rcd_json("certify", out)


def with_fixes(positions):
    fixes = (f"EDGE_PRIOR_SE2_XY {k} {x} {y} 1e4 0 1e4\n" for k, (x, y) in enumerate(positions))
    return SQUARE + "".join(fixes)


@SOLVING
def test_fixes_are_judged_though_no_file_is_written(command, tmp_path):
    result = rcd_json(command, file_of(tmp_path, with_fixes([(5, 5)])))
    assert result["position_priors"] == 1 and "heading" in result["warnings"][0]


def test_convert_says_what_a_bag_cannot_carry(tmp_path):
    graph = file_of(tmp_path, with_fixes([(0, 0), (1, 0)]) + "FIX 0\n")
    err = rcd("convert", graph, tmp_path / "bag")[2]
    assert "cannot carry position priors, so 2 are left out" in err and "cannot carry FIX" in err
    assert "cannot carry" not in rcd("convert", graph, tmp_path / "out.g2o")[2]


@pytest.mark.parametrize("name", ["out.kitti", "out.KITTI.gz"])
def test_kitti_lines_are_the_matrices_of_the_tum_lines(tmp_path, name):
    edges = [
        f"EDGE_SE3:QUAT {k} {k + 1} 1 2 3 0.5 0.1 0.7 0.5 {diagonal(*[1] * 6)}\n" for k in (2, 1)
    ]
    graph = file_of(tmp_path, "".join(edges))
    for command in (["solve", graph, "-o"], ["convert", graph]):
        assert "warning" not in rcd(*command, tmp_path / name)[2]
        rcd(*command, tmp_path / "out.tum")
        tum, kitti = np.loadtxt(tmp_path / "out.tum"), np.loadtxt(tmp_path / name)
        expected = np.dstack([Rotation.from_quat(tum[:, 4:]).as_matrix(), tum[:, 1:4]])
        np.testing.assert_allclose(kitti, expected.reshape(3, 12), atol=1e-12)


def test_certify_reads_kitti_files(tmp_path):
    graph, poses = file_of(tmp_path, STRETCHED), tmp_path / "out.kitti"
    rcd("solve", graph, "-o", poses)
    assert rcd_json("certify", graph, "--poses", poses)["status"] == "certified"
    lines = poses.read_text().splitlines(keepends=True)
    for last, says in [
        ("", "3 poses for 4 nodes"),
        ("1 0 0\n", "out.kitti:4: a KITTI line has 12"),
        ("2 0 0 0 0 2 0 0 0 0 2 0\n", "out.kitti:4: this is no rotation"),
        ("1 0 0 nan 0 1 0 0 0 0 1 0\n", "out.kitti:4:"),
    ]:
        poses.write_text("".join([*lines[:3], last]))
        status, _, err = rcd("certify", graph, "--poses", poses)
        assert status == 2 and says in err


@pytest.fixture
def stamped_bag(tmp_path):
    """Nodes 0 to 2, at 100, 101 and 102 s. Each has turned by `sm.TURN` from the one before."""
    edges = [sm.odometry(0, 1, sm.TURN, stamp=101), sm.odometry(1, 2, sm.TURN, stamp=102)]
    topics = {"/attitudes": [sm.attitude(0, sm.STILL[1])], "/edges": edges}
    topics["/attitudes"][0].header = sm.header(100, "0")
    return sm.write_bag(tmp_path / "bag", topics)


def dense_trajectory(folder, time_of):
    """Ten poses a second, of which those at whole seconds are the bag's."""
    turn = Rotation.from_quat(sm.TURN[1]).as_rotvec()
    seconds = np.arange(0, 2.05, 0.1)
    quaternions = Rotation.from_rotvec(seconds[:, None] * turn).as_quat()
    table = np.column_stack([time_of(100 + seconds), np.zeros((len(seconds), 3)), quaternions])
    np.savetxt(folder / "poses.tum", table)
    return folder / "poses.tum"


@pytest.mark.parametrize("delay", [0.0, 0.009, -0.01])
def test_certify_pairs_stamps_within_10_ms(tmp_path, stamped_bag, delay):
    poses = dense_trajectory(tmp_path, lambda times: times + delay)
    assert rcd_json("certify", stamped_bag, "--poses", poses)["warnings"] == []


@pytest.mark.parametrize(
    "time_of, says",
    [
        (lambda times: times + 0.02, "100.020 to 102.020"),
        (lambda times: times - 1.0, "99.000 to 101.000"),
        (lambda times: times * 1e10, "nanoseconds"),
    ],
)
def test_certify_shows_both_ranges_of_time(tmp_path, stamped_bag, time_of, says):
    status, _, err = rcd("certify", stamped_bag, "--poses", dense_trajectory(tmp_path, time_of))
    assert status == 2 and says in err and "100.000 to 102.000" in err


def test_keyframe_flags_need_an_odometry_topic(tmp_path):
    status, _, err = rcd("solve", file_of(tmp_path, SQUARE), "--keyframe-distance", 3)
    assert status == 2 and "only with --odom-topic" in err
