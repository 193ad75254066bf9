"""The commands on generated drives, against optima that were proven without our solver."""

import pytest
from commands import rcd_json
from generated_graphs import DRIVES


@pytest.mark.parametrize("command", ["solve", "replay"])
@pytest.mark.parametrize("weights", ["unit", "information"])
@pytest.mark.parametrize("name", DRIVES)
def test_certified_at_the_optimum(generated, name, weights, command):
    path, optimum = generated(name)
    result = rcd_json(command, path, "--weights", weights)
    assert (result["nodes"], result["edges"]) == (optimum["nodes"], optimum["edges"])
    assert result["status"] == "certified"
    assert result["cost"] == pytest.approx(optimum[weights], rel=1e-6)
    assert result["lower_bound"] <= optimum[weights] * (1 + 1e-9)


@pytest.mark.parametrize("name", ["short", "planar"])
def test_our_output_is_certified_as_it_stands(generated, tmp_path, name):
    path, optimum = generated(name)
    rcd_json("solve", path, "-o", tmp_path / "out.g2o")
    result = rcd_json("certify", tmp_path / "out.g2o")
    assert result["status"] == "certified"
    assert result["cost"] == pytest.approx(optimum["information"], rel=1e-6)
