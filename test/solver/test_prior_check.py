"""Priors that contradict the graph get a warning with its cause, and right ones get none."""

from itertools import accumulate

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rcd_ros import Averager, solve
from rcd_ros.formats import read_graph
from rcd_ros.simulate import drive
from rcd_ros.solver.intake import take_in
from rcd_ros.solver.prior_check import prior_residuals, prior_warnings

NED_FROM_ENU = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
FLU_FROM_FRD = Rotation.from_euler("x", 180, degrees=True)
BODY_FROM_OPTICAL = Rotation.from_matrix([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])
MOUNT = Rotation.from_euler("y", 30, degrees=True)


def noisy(rotations, degrees, seed=1):
    noise = np.random.default_rng(seed).normal(scale=degrees, size=(len(rotations), 3))
    return rotations * Rotation.from_rotvec(np.radians(noise))


def warnings_of(pairs, measured, stated, kind, every=1, sigma=0.01, poses=None):
    """With a prior of `kind` and of 0.05 rad at every so many nodes. Returns one text for all."""
    nodes = range(0, len(stated), every)
    values = stated.as_quat() if kind == "priors" else stated.inv().apply([0.0, 0.0, 1.0])
    snapshot = take_in(
        pairs,
        measured,
        np.full(len(pairs), sigma**-2),
        nodes=range(len(stated)),
        orientations=None if poses is None else dict(enumerate(poses.as_quat())),
        **{kind: [(node, values[node], 400.0) for node in nodes]},
    )
    unsolved = snapshot.given  # Where odometry chains the graph, the solution plays no part.
    return " ".join(prior_warnings(snapshot, unsolved))


def chain(truth, bias_degrees=(0, 0, 0)):
    """Odometry along the `truth`, with noise and a bias on every edge, and its dead reckoning."""
    pairs = np.column_stack([np.arange(len(truth) - 1), np.arange(1, len(truth))])
    steps = noisy(truth[:-1].inv() * truth[1:], 0.1, seed=2)
    steps = steps * Rotation.from_rotvec(np.radians(bias_degrees))
    poses = accumulate(steps.as_matrix(), np.matmul, initial=truth[0].as_matrix())
    return pairs, steps.as_quat(), Rotation.from_matrix(list(poses))


def turning(count, degrees_a_step, slope_degrees=0.0):
    steps = np.arange(count)
    angles = np.column_stack([degrees_a_step * steps, slope_degrees * np.sin(steps / 9)])
    return Rotation.from_euler("ZY", angles, degrees=True)


@pytest.mark.parametrize("every", [1, 25])
@pytest.mark.parametrize(
    "kind, mistake, cause",
    [
        ("priors", lambda true: NED_FROM_ENU * true * FLU_FROM_FRD, "cause: they are in NED"),
        ("priors", lambda true: true.inv(), "inverse rotation"),
        ("priors", lambda true: true * FLU_FROM_FRD, "cause: they are for the wrong body frame"),
        ("priors", lambda true: true * BODY_FROM_OPTICAL, "optical"),
        ("priors", lambda true: true * MOUNT, "wrong body frame"),
        ("priors", lambda true: Rotation.identity(len(true)), "never set"),
        ("gravity", lambda true: true * BODY_FROM_OPTICAL.inv(), "wrong body frame"),
        ("gravity", lambda true: true * MOUNT, "wrong body frame"),
    ],
)
def test_the_edges_of_a_drive_show_the_cause(kind, mistake, cause, every):
    town = drive(500, seed=3)
    stated = mistake(noisy(Rotation.from_quat(town.truth_xyzw), 1.0))
    assert cause in warnings_of(town.pairs, town.quaternions_xyzw, stated, kind, every, 0.005)


def test_the_angle_of_a_mount_is_measured():
    truth = turning(200, 5.0)
    pairs, measured, _ = chain(truth)
    assert "rotated by about 30 deg" in warnings_of(pairs, measured, truth * MOUNT, "gravity")


@pytest.mark.parametrize("kind, slope", [("priors", 0.0), ("gravity", 10.0)])
def test_ned_is_named_where_the_stated_noise_would_excuse_it(kind, slope):
    truth = turning(200, 0.5, slope)
    pairs, measured, _ = chain(truth)
    stated = NED_FROM_ENU * noisy(truth, 0.5) * FLU_FROM_FRD
    assert "NED" in warnings_of(pairs, measured, stated, kind, sigma=1.0)


@pytest.mark.parametrize(
    "kind, degrees_a_step, mistake, cause",
    [
        ("gravity", 4.0, lambda true: FLU_FROM_FRD * true, "cause: the sign of gravity"),
        ("priors", 4.0, lambda true: NED_FROM_ENU * true, "cause: their world has z down, as NED"),
        ("priors", 0.0, lambda true: true * BODY_FROM_OPTICAL, "optical"),
        ("gravity", 0.0, lambda true: true * MOUNT, "wrong body frame"),
    ],
)
def test_the_poses_show_what_the_edges_cannot(kind, degrees_a_step, mistake, cause):
    truth = turning(30, degrees_a_step)
    pairs, measured, poses = chain(truth)
    stated = mistake(noisy(truth, 1.0))
    assert warnings_of(pairs, measured, stated, kind) == ""
    assert cause in warnings_of(pairs, measured, stated, kind, poses=poses)


def test_one_wrong_prior_is_placed():
    truth = turning(300, 1.0)
    pairs, measured, _ = chain(truth)
    stated = Rotation.concatenate([truth[:100], truth[100] * BODY_FROM_OPTICAL, truth[101:]])
    text = warnings_of(pairs, measured, stated, "gravity")
    assert "in 2 of 299 steps" in text and "100" in text


def test_priors_of_noise_have_no_cause():
    truth = turning(100, 2.0)
    pairs, measured, _ = chain(truth)
    text = warnings_of(pairs, measured, noisy(truth, 40.0), "priors")
    assert "far beyond their stated noise" in text and "cause" not in text


def test_gravity_against_orientations():
    level = [0.0, 0.0, 0.0, 1.0]
    solution = solve(
        [(0, 1)], [level], [1e4], priors=[(0, level, 400)], gravity=[(1, (0, 0, -1), 400)]
    )
    (text,) = solution.warnings
    assert "gravity priors contradict the orientation priors, by 180 deg" in text


def test_the_averager_warns_too():
    averager = Averager()
    for node, stated in enumerate(turning(3, -30.0).as_quat()):
        averager.add_edge(node, node + 1, turning(2, 30.0)[1].as_quat(), 1e4)
        averager.add_prior(node, stated, 1e4)
    assert "NED" in averager.certify().warnings[0]


def test_a_residual_of_gravity_leaves_out_the_heading():
    level = [0.0, 0.0, 0.0, 1.0]
    snapshot = solve([(0, 1)], [level], gravity=[(0, (0, 0, 1))], priors=[(1, level)]).snapshot
    rotation = Rotation.from_euler("ZY", [40, 10], degrees=True)
    found = prior_residuals(snapshot, np.tile(rotation.as_quat(), (2, 1)))
    assert found == pytest.approx([np.radians(10), rotation.magnitude()])


@pytest.mark.parametrize("kind", ["gravity", "priors"])
@pytest.mark.parametrize("every", [1, 7, 60, 250])
@pytest.mark.parametrize(
    "degrees_a_step, bias",
    [(0.0, (0, 0.3, 0)), (0.0, (0, 0, 0.3)), (1.0, (0.2, 0.3, 0)), (1.0, (0, 0, -0.4))],
)
def test_right_priors_on_drifting_odometry(kind, every, degrees_a_step, bias):
    truth = turning(501, degrees_a_step, slope_degrees=2.0)
    pairs, measured, poses = chain(truth, bias)
    assert warnings_of(pairs, measured, noisy(truth, 2.0), kind, every, poses=poses) == ""


@pytest.mark.parametrize("kind", ["gravity", "priors"])
@pytest.mark.parametrize("every", [1, 30])
def test_right_priors_beside_false_closures(kind, every):
    town = drive(400, seed=1, false_fraction=0.4, false_run=3)
    stated = noisy(Rotation.from_quat(town.truth_xyzw), 3.0)
    assert warnings_of(town.pairs, town.quaternions_xyzw, stated, kind, every, 0.002) == ""


@pytest.mark.parametrize("kind", ["gravity", "priors"])
@pytest.mark.parametrize(
    "degrees_a_step, world", [(4.0, BODY_FROM_OPTICAL), (0.0, Rotation.from_rotvec([0, 0.25, 2]))]
)
def test_right_priors_with_poses_in_another_world_frame(kind, degrees_a_step, world):
    truth = turning(60, degrees_a_step)
    pairs, measured, poses = chain(truth)
    assert warnings_of(pairs, measured, noisy(truth, 1.0), kind, poses=world * poses) == ""


@pytest.mark.parametrize("kind", ["gravity", "priors"])
def test_a_real_drive_with_its_true_attitudes_and_with_wrong_ones(data, kind):
    edges = list(read_graph(data / "field/vins_kitti_00.g2o").edges)
    poses = read_graph(data / "field/vins_kitti_00_truth.g2o").poses
    truth = Rotation.from_quat([poses[node].quaternion_xyzw for node in sorted(poses)])
    place = {node: k for k, node in enumerate(sorted(poses))}
    pairs = [(place[edge.source], place[edge.target]) for edge in edges]
    measured = [edge.quaternion_xyzw for edge in edges]
    assert warnings_of(pairs, measured, truth, kind) == ""
    assert "wrong body frame" in warnings_of(pairs, measured, truth * BODY_FROM_OPTICAL, kind)
