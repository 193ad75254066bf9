"""What the commands say of priors that contradict the graph."""

import numpy as np
import pytest
from commands import rcd, rcd_json

SOLVING = pytest.mark.parametrize("command", ["solve", "replay"])


def turning_file(folder, stated_yaws, more=""):
    """Three nodes whose edges turn by 30 degrees each."""
    lines = ["VERTEX_SE2 0 0 0 0\n", more]
    lines += [f"EDGE_SE2 {k} {k + 1} 1 0 {np.pi / 6} 100 0 0 100 0 1e4\n" for k in (0, 1)]
    for node, yaw in enumerate(np.radians(stated_yaws)):
        lines.append(f"EDGE_PRIOR_SE2 {node} 0 0 {yaw} 0 0 0 0 0 1e4\n")
    (folder / "in.g2o").write_text("".join(lines))
    return folder / "in.g2o"


@SOLVING
def test_residuals_and_the_cause_are_reported(command, tmp_path):
    graph = turning_file(tmp_path, [90, 60, 30])
    result = rcd_json(command, graph)
    assert result["prior_residuals"]["max"] == pytest.approx(np.radians(30), abs=1e-4)
    assert len(result["warnings"]) == 1 and "NED" in result["warnings"][0]
    assert "residuals: median 30 deg, largest 30 deg" in rcd(command, graph)[1]
    without = rcd_json(command, graph, "--no-priors")
    assert without["prior_residuals"] is None and "NED" not in str(without["warnings"])


def test_another_heading_is_a_contradiction_only_of_fix(tmp_path):
    assert rcd_json("solve", turning_file(tmp_path, [90, 120, 150]))["warnings"] == []
    held = rcd_json("solve", turning_file(tmp_path, [90, 120, 150], "FIX 0\n"))
    assert "contradict the vertices that FIX holds, by 90 deg" in held["warnings"][0]


@pytest.mark.parametrize("degrees, count", [(62, 0), (150, 1)])
def test_fixed_vertices_against_the_edges(tmp_path, degrees, count):
    more = f"VERTEX_SE2 2 1.866 0.5 {np.radians(degrees)}\nFIX 0\nFIX 2\n"
    warnings = rcd_json("solve", turning_file(tmp_path, [], more))["warnings"]
    assert sum("FIX holds contradict the edges, by 90 deg" in text for text in warnings) == count
    assert len(warnings) == count


@SOLVING
@pytest.mark.parametrize(
    "name, says, priors",
    [
        ("gravity_upside_down.g2o", "sign of gravity is inverted", 3),
        ("ned_attitudes", "NED", 3),
        ("unset_orientation", "never set the orientation", 0),
        ("attitude_base_link", "'base_link'", 0),
    ],
)
def test_the_shared_faults_are_named(data, command, name, says, priors):
    result = rcd_json(command, data / "silent" / name)
    assert (result["nodes"], result["priors"], len(result["warnings"])) == (3, priors, 1)
    assert says in result["warnings"][0]


def test_certify_warns_too(data):
    result = rcd_json("certify", data / "silent/gravity_upside_down.g2o", status=1)
    assert "sign" in result["warnings"][0]


@pytest.mark.parametrize("flags", [[], ["--weights", "unit"], ["--gravity-from-poses"]])
@pytest.mark.parametrize(
    "name",
    [
        "field/farm.g2o",
        "field/kiss_trajectory.g2o",
        "faults/fix_last.g2o",
        "field/rtabmap.db",
        "faults/priors.g2o",
        "faults/hdl_dump.g2o",
        "silent/fix_and_gravity.g2o",
    ],
)
def test_right_priors_get_no_warning(data, name, flags):
    assert "contradict" not in str(rcd_json("solve", data / name, *flags)["warnings"])
