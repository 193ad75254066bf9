import math

import numpy as np
import pytest
from slam_messages import STEP, TURN, square

from rcd_ros.errors import InputError
from rcd_ros.graph.edge_builder import EdgeBuilder, checked_pose, covariance_of
from rcd_ros.settings import Settings

INF, NAN = math.inf, math.nan


def build(pose, settings=None, **matrices):
    upper = {k: tuple(np.array(m, float)[np.triu_indices(6)].tolist()) for k, m in matrices.items()}
    warnings = []
    return EdgeBuilder(settings).edge(0, 1, checked_pose(*pose), warnings.append, **upper), warnings


def positive_definite(seed):
    root = np.random.default_rng(seed).normal(size=(6, 6))
    return root @ root.T + 0.1 * np.eye(6)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("seed", range(3))
def test_weights_follow_the_definition(seed, scale):
    matrix = scale * positive_definite(seed)
    edge, _ = build(STEP, covariance=matrix)
    assert edge.weight == pytest.approx(3 / np.trace(matrix[3:, 3:]), rel=1e-9, abs=0)
    assert edge.translation_weight == pytest.approx(3 / np.trace(matrix[:3, :3]), rel=1e-9, abs=0)
    np.testing.assert_allclose(square(edge.information) @ matrix, np.eye(6), atol=1e-9)

    edge, _ = build(STEP, information=matrix)
    assert edge.weight == pytest.approx(
        3 / np.trace(np.linalg.inv(matrix[3:, 3:])), rel=1e-9, abs=0
    )
    np.testing.assert_array_equal(square(edge.information), matrix)


@pytest.mark.parametrize("placeholder", [0.0, -1.0, 1e-9, 9999.0, INF, NAN])
def test_a_turn_about_z_ignores_roll_and_pitch(placeholder):
    matrix = np.diag([0.5, 0.5, placeholder, placeholder, placeholder, 0.01])
    edge, warnings = build(TURN, covariance=matrix)
    assert (edge.weight, edge.translation_weight, warnings) == (100.0, 2.0, [])
    assert np.linalg.eigvalsh(square(edge.information)).min() > 0
    edge, warnings = build(TURN, information=matrix)
    assert (edge.weight, edge.translation_weight, warnings) == (0.01, 0.5, [])


@pytest.mark.parametrize("matrices", [{}, {"covariance": 0}, {"information": 0}])
def test_no_matrix_means_the_default_without_a_warning(matrices):
    zeros = {name: np.zeros((6, 6)) for name in matrices}
    edge, warnings = build(STEP, Settings(default_sigma=0.1), **zeros)
    assert (edge.weight, edge.information, warnings) == (pytest.approx(100.0), None, [])


@pytest.mark.parametrize("name", ["covariance", "information"])
@pytest.mark.parametrize(
    "block",
    [
        np.diag([1.0, 1.0, -1.0]),
        np.diag([1.0, INF, 1.0]),
        np.diag([NAN, 1.0, 1.0]),
        np.diag([1e-320] * 3),
        [[1, 5, 0], [5, 1, 0], [0, 0, 1]],
    ],
)
def test_an_unusable_matrix_means_the_default_with_a_warning(name, block):
    matrix = np.eye(6)
    matrix[3:, 3:] = block
    edge, warnings = build(STEP, **{name: matrix})
    assert (edge.weight, edge.information) == (2500.0, None)
    assert len(warnings) == 1 and name in warnings[0]


def test_a_zero_is_certain_in_a_covariance_and_unknown_in_information():
    matrix = np.diag([1.0, 1.0, 1.0, 0.0, 0.01, 0.02])
    edge, warnings = build(STEP, covariance=matrix)
    assert (edge.weight, warnings) == (pytest.approx(100.0), [])
    edge, warnings = build(STEP, information=matrix)
    assert (edge.weight, warnings) == (pytest.approx(2 / (100 + 50)), [])


def test_unit_weights_keep_the_information():
    edge, _ = build(STEP, Settings(weights="unit"), information=7 * np.eye(6))
    assert (edge.weight, edge.information[0]) == (1.0, 7.0)


@pytest.mark.parametrize("pose", [STEP, TURN])
@pytest.mark.parametrize("matrix", [positive_definite(0), np.diag([2.0, 3.0, 0, 0, 0, 4.0])])
def test_the_covariance_for_a_message_gives_the_same_weights(pose, matrix):
    edge, _ = build(pose, information=matrix)
    again, _ = build(pose, covariance=square(covariance_of(edge)))
    assert again[5:7] == pytest.approx(edge[5:7], rel=1e-12)


def test_normalising_twice_changes_no_bit():
    for quaternion in np.random.default_rng(0).normal(size=(2000, 4)).tolist():
        once = checked_pose(STEP[0], tuple(quaternion))
        assert math.hypot(*once.quaternion_xyzw) == pytest.approx(1.0)
        assert checked_pose(*once) == once


@pytest.mark.parametrize(
    ("pose", "cause"),
    [
        (((NAN, 0, 0), STEP[1]), "translation"),
        (((1e308, 0, 0), STEP[1]), "translation"),
        ((STEP[0], (0, 0, 0, 0)), "zero"),
        ((STEP[0], (INF, 0, 0, 1)), "not finite"),
    ],
)
def test_bad_poses_are_refused(pose, cause):
    with pytest.raises(InputError, match=cause):
        checked_pose(*pose)


def rolled(degrees):
    half = math.radians(degrees) / 2
    return (1.0, 0.0, degrees), (math.sin(half), 0.0, 0.1, 1.0)


def stated(name, variances):
    return {name: np.diag(variances if name == "covariance" else 1 / np.array(variances))}


@pytest.mark.parametrize("name", ["covariance", "information"])
@pytest.mark.parametrize("placeholder", [1e3, 9999.0, 1e6, 1e9, 1e300, INF, NAN, -1.0])
@pytest.mark.parametrize("roll", [0.0, 1e-5, 2.0])
def test_placeholders_apply_axis_by_axis(name, placeholder, roll):
    variances = [0.01, 0.03, placeholder, placeholder, placeholder, 0.001]
    edge, warnings = build(rolled(roll), **stated(name, variances))
    assert (edge[5:7], warnings) == (pytest.approx((1000.0, 50.0)), [])
    again, _ = build(rolled(roll), covariance=square(covariance_of(edge)))
    assert again[5:7] == pytest.approx(edge[5:7])


@pytest.mark.parametrize("name", ["covariance", "information"])
def test_a_camera_moves_in_its_own_plane(name):
    pose = (0.1, 0.0, 1.0), (0.0, 0.1, 0.0, 1.0)
    edge, _ = build(pose, **stated(name, [0.01, 1e6, 0.03, 1e6, 0.001, 1e6]))
    assert edge[5:7] == pytest.approx((1000.0, 50.0))


@pytest.mark.parametrize("name", ["covariance", "information"])
@pytest.mark.parametrize("placeholder", [9999.0, 1e9, INF])
@pytest.mark.parametrize("pose", [STEP, TURN])
def test_what_is_wholly_unknown_has_next_to_no_weight(name, placeholder, pose):
    edge, warnings = build(pose, **stated(name, [0.01] * 3 + [placeholder] * 3))
    assert (edge.weight < 2e-4, edge.translation_weight, warnings) == (True, 100.0, [])
    edge, warnings = build(pose, **stated(name, [placeholder] * 3 + [0.01] * 3))
    assert (edge.weight, edge.translation_weight < 2e-4, warnings) == (100.0, True, [])


@pytest.mark.parametrize("roll", [0.0, 1e-5])
def test_a_tilt_without_a_heading_or_a_height_alone_has_next_to_no_weight(roll):
    edge, _ = build(rolled(roll), covariance=np.diag([9999, 9999, 0.01, 0.01, 0.01, 9999]))
    assert max(edge[5:7]) < 1e-3


def test_many_edges_at_once_are_the_edges_one_by_one():
    matrices = np.array([positive_definite(seed) for seed in range(6)])
    matrices[1, 0, 5] = matrices[1, 5, 0] = 100.0  # Its blocks are definite, and it is not.
    matrices[4, 5, 0] += 1.0
    poses = np.tile([*STEP[0], *STEP[1]], (6, 1)) * 2.0
    poses[2, 3:] = 0.0
    pairs = np.array([[0, 1], [0, 1], [0, 1], [1, 1], [0, 1], [0, 1]])
    built = EdgeBuilder().edges([0, 1], pairs, poses, covariance=matrices.reshape(-1, 36))
    assert built.refused == {2: "the quaternion is zero", 3: "it joins a node to itself"}
    assert built.problems == [
        (4, "edge 0 -> 1: its covariance matrix is not symmetric; using the upper triangle")
    ]
    singly = [build((poses[k, :3], poses[k, 3:]), covariance=matrices[k])[0] for k in (0, 1, 4, 5)]
    assert list(built.edges) == singly
