"""The commands on other people's graphs, against their proven optima and against GTSAM."""

import numpy as np
import pytest
from commands import rcd, rcd_json
from graph_text import diagonal, row
from scipy.spatial.transform import Rotation

from rcd_ros.formats import read_graph
from rcd_ros.simulate import angular_errors

GRAPHS = """smallGrid3D parking-garage sphere2500 sphere_bignoise_vertex3 torus3D intel MIT kitti_05
    symbol_keys stonewall sphinx ellis twisted_ring""".split()  # noqa: SIM905


def test_every_listed_graph_is_covered(optima):
    assert {f"{name}.g2o" for name in GRAPHS} == set(optima)


@pytest.mark.parametrize("command", ["solve", "replay"])
@pytest.mark.parametrize("weights", ["unit", "information"])
@pytest.mark.parametrize("name", GRAPHS)
def test_certified_at_the_optimum(data, optima, name, weights, command):
    known = optima[f"{name}.g2o"]
    result = rcd_json(command, data / f"{name}.g2o", "--weights", weights)
    cost = known[weights] or known["unit"] / 0.02**2  # without information, the default weight
    assert (result["nodes"], result["edges"]) == (known["nodes"], known["edges"])
    assert result["status"] == "certified"
    assert result["cost"] == pytest.approx(cost, rel=1e-6)
    assert result["lower_bound"] <= cost * (1 + 1e-9)


@pytest.mark.parametrize(
    ("name", "cost"), [("w100.graph", 0.1358516082), ("sphere2500_toro.txt", 8.865715772)]
)
def test_toro_optima(data, name, cost):
    result = rcd_json("solve", data / name, "--weights", "unit")
    assert (result["status"], result["cost"]) == ("certified", pytest.approx(cost, rel=1e-6))


def test_only_auto_leaves_a_local_minimum(data, optima):
    ring, optimum = data / "twisted_ring.g2o", optima["twisted_ring.g2o"]["unit"]
    for method in ("rcd", "rcdl"):
        stuck = rcd_json("solve", ring, "--init", "file", "--method", method)
        assert (stuck["status"], stuck["cost"]) == ("converged", pytest.approx(3.8656, rel=1e-4))
    freed = rcd_json("solve", ring, "--init", "file")
    assert (freed["status"], freed["cost"]) == ("certified", pytest.approx(optimum, rel=1e-6))

    judged = rcd_json("certify", ring, status=1)
    assert judged["optimum_certified"]
    assert judged["excess"] == pytest.approx(3.8656 - optimum, rel=1e-4)


@pytest.mark.parametrize("name", ["MIT", "parking-garage", "symbol_keys", "stonewall"])
def test_our_output_is_certified_as_it_stands(data, tmp_path, name):
    solved = rcd_json("solve", data / f"{name}.g2o", "-o", tmp_path / "out.g2o")
    judged = rcd_json("certify", tmp_path / "out.g2o")
    assert judged["cost"] == pytest.approx(solved["cost"], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("torus3D", 12117.6), ("sphere_bignoise_vertex3", 1.49417e6), ("parking-garage", 0.634192)],
)
def test_gtsam_needs_seven_iterations_from_our_output(data, tmp_path, name, optimum):
    assert rcd("solve", data / f"{name}.g2o", "-o", tmp_path / "out.g2o")[0] == 0
    assert gtsam_error(tmp_path / "out.g2o", 7) == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "optimum"), [("torus3D", 12117.6), ("sphere_bignoise_vertex3", 1.49417e6)]
)
def test_gtsam_stays_far_off_from_the_files_own_vertices(data, name, optimum):
    assert gtsam_error(data / f"{name}.g2o", 40) > 2 * optimum


@pytest.mark.slow
def test_gtsam_loads_our_output_of_every_graph_that_it_loads_itself(data, tmp_path):
    gtsam, loaded = pytest.importorskip("gtsam"), 0
    graphs = (p for p in sorted(data.rglob("*.*")) if p.suffix in (".g2o", ".graph", ".txt"))
    for path in (path for path in graphs if "truth" not in path.name):
        spatial = any(tag in path.read_text() for tag in ("EDGE_SE3", "EDGE3"))
        assert rcd("convert", path, tmp_path / "out.g2o")[0] == 0
        ours, poses = gtsam.readG2o(str(tmp_path / "out.g2o"), spatial)
        assert np.isfinite(ours.error(poses)), path
        try:
            theirs = gtsam.readG2o(str(path), spatial)[0]
        except RuntimeError:
            continue
        loaded += 1
        graph = read_graph(path)
        assert poses.size() >= len(graph.nodes), path
        assert ours.size() >= min(theirs.size(), len(graph.edges)), path
    assert loaded > 30


@pytest.mark.parametrize("name", ["priors", "hdl_dump", "switchable", "fix_last"])
def test_only_the_vertices_change(data, tmp_path, name):
    def others(path):
        lines = [line.replace(",", ".").split() for line in path.read_text().splitlines()]
        kept = [(tag, list(map(float, rest))) for tag, *rest in lines if "VERTEX_SE" not in tag]
        return sorted(kept, key=lambda line: (line[0], line[1][:2]))

    path = data / f"faults/{name}.g2o"
    assert rcd_json("solve", path, "-o", tmp_path / "out.g2o")["status"] == "certified"
    expected = [(tag, pytest.approx(values, abs=1e-8)) for tag, values in others(path)]
    assert others(tmp_path / "out.g2o") == expected


@pytest.mark.parametrize("command", ["solve", "replay"])
def test_gravity_levels_a_real_drive(data, tmp_path, command):
    truth = read_graph(data / "field/vins_kitti_00_truth.g2o").store.poses()
    turns = Rotation.from_quat(truth.rows[:, 3:])
    errors = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.01, (len(truth), 3)))
    ups = zip(truth, (errors * turns).inv().apply([0, 0, 1]), strict=True)
    lines = [f"EDGE_SE3_PRIORVEC {k} 0 0 1 {row(up)} {diagonal(1e4, 1e4, 1e4)}\n" for k, up in ups]
    path, out = tmp_path / "in.g2o", tmp_path / "out.g2o"
    path.write_text((data / "field/vins_kitti_00.g2o").read_text() + "".join(lines))
    for flags, least, most in (([], 0.0, 0.5), (["--no-priors"], 1.8, 1.9)):
        result = rcd_json(command, path, "--default-sigma", "0.002", "-o", out, *flags)
        poses = read_graph(out).poses
        found = np.array([poses[node].quaternion_xyzw for node in truth])
        assert least < np.degrees(angular_errors(found, truth.rows[:, 3:])).mean() < most
        assert result["status"] == "certified"


@pytest.mark.slow
def test_the_plot_knows_the_odometry_of_several_robots(data, tmp_path):
    graph = read_graph(data / "field/tunnels.g2o")
    closures = sum(abs(edge.source - edge.target) != 1 for edge in graph.edges)
    assert rcd("solve", data / "field/tunnels.g2o", "--plot", tmp_path / "p.svg")[0] == 0
    assert f"loop closures ({closures:,})" in (tmp_path / "p.svg").read_text()


def gtsam_error(path, iterations):
    """After Levenberg-Marquardt on the full SE(3) problem."""
    gtsam = pytest.importorskip("gtsam")
    factors, values = gtsam.readG2o(str(path), True)
    first = min(values.keys())
    anchor = gtsam.noiseModel.Isotropic.Sigma(6, 1e-3)
    factors.add(gtsam.PriorFactorPose3(first, values.atPose3(first), anchor))
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setMaxIterations(iterations)
    return factors.error(gtsam.LevenbergMarquardtOptimizer(factors, values, parameters).optimize())
