"""The commands on other people's graphs, against their proven optima and against GTSAM."""

import pytest
from commands import rcd, rcd_json

GRAPHS = """smallGrid3D parking-garage sphere2500 sphere_bignoise_vertex3 torus3D intel MIT kitti_05
    symbol_keys stonewall sphinx ellis twisted_ring""".split()  # noqa: SIM905


def test_every_listed_graph_is_covered(optima):
    assert {f"{name}.g2o" for name in GRAPHS} == set(optima)


@pytest.mark.parametrize("command", ["solve", "replay"])
@pytest.mark.parametrize("weights", ["unit", "information"])
@pytest.mark.parametrize("name", GRAPHS)
def test_certified_at_the_optimum(data, optima, name, weights, command):
    row = optima[f"{name}.g2o"]
    result = rcd_json(command, data / f"{name}.g2o", "--weights", weights)
    cost = row[weights] or row["unit"] / 0.02**2  # without information, the default weight
    assert (result["nodes"], result["edges"]) == (row["nodes"], row["edges"])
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


@pytest.mark.parametrize(
    ("name", "optimum"), [("torus3D", 12117.6), ("sphere_bignoise_vertex3", 1.49417e6)]
)
def test_gtsam_stays_far_off_from_the_files_own_vertices(data, name, optimum):
    assert gtsam_error(data / f"{name}.g2o", 40) > 2 * optimum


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
