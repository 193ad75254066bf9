"""The laws of rotations and rigid motions, on generated input and against scipy."""

import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from rcd_ros.geometry import poses, vectors
from rcd_ros.geometry import quaternions as quat
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose
from rcd_ros.geometry.quaternions import IDENTITY
from rcd_ros.runtime.jit import kernel

law = settings(max_examples=50, deadline=None, derandomize=True, database=None)


def directions(size):
    values = st.tuples(*[st.floats(-1.0, 1.0)] * size).filter(lambda v: math.hypot(*v) > 1e-3)
    return values.map(lambda v: tuple(x / math.hypot(*v) for x in v))


def times_length(direction, length):
    return tuple(length * x for x in direction)


ROTATIONS = directions(4)
POINTS = st.tuples(*[st.floats(-100.0, 100.0)] * 3)
POSES = st.builds(Pose, POINTS, ROTATIONS)
ANGLES = st.floats(-math.pi, math.pi)
ROTATION_VECTORS = st.builds(times_length, directions(3), st.floats(0.0, math.pi - 1e-6))
TINY_VECTORS = st.builds(times_length, directions(3), st.integers(-100, -6).map(lambda k: 10.0**k))


def close(actual, expected, tolerance=1e-11):
    np.testing.assert_allclose(actual, expected, rtol=0.0, atol=tolerance)


def same_rotation(actual, expected, tolerance=1e-11):
    """`q` and `-q` are one rotation."""
    close(actual, math.copysign(1.0, np.dot(actual, expected)) * np.array(expected), tolerance)


def same_pose(actual, expected):
    close(actual.translation, expected.translation)
    same_rotation(actual.quaternion_xyzw, expected.quaternion_xyzw)


def rows_of(some_poses):
    return np.array([(*translation, *rotation) for translation, rotation in some_poses])


def homogeneous(pose):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_quat(pose.quaternion_xyzw).as_matrix()
    matrix[:3, 3] = pose.translation
    return matrix


@law
@given(ROTATIONS, ROTATIONS, ROTATIONS)
def test_rotations_form_a_group(a, b, c):
    close(quat.times(quat.times(a, b), c), quat.times(a, quat.times(b, c)))
    assert quat.times(a, IDENTITY) == quat.times(IDENTITY, a) == a
    close(quat.times(a, quat.inverse(a)), IDENTITY)
    close(quat.times(quat.inverse(a), a), IDENTITY)
    close(math.hypot(*quat.times(a, b)), 1.0)


@law
@given(ROTATIONS, ROTATIONS, POINTS)
def test_rotations_agree_with_scipy(a, b, point):
    expected = Rotation.from_quat(a)
    same_rotation(quat.times(a, b), (expected * Rotation.from_quat(b)).as_quat())
    same_rotation(quat.inverse(a), expected.inv().as_quat())
    close(quat.rotate(a, point), expected.apply(point))
    close(quat.matrix(a), expected.as_matrix().ravel())
    close(quat.angles(np.array([a])), [expected.magnitude()])


@law
@given(st.lists(st.tuples(ROTATIONS, ROTATIONS, POINTS), min_size=1, max_size=5))
def test_columns_agree_with_scalars(cases):
    a, b, points = map(np.array, zip(*cases, strict=True))
    close(quat.products(a, b), [quat.times(p, q) for p, q, _ in cases])
    close(quat.products(a[0], b), [quat.times(a[0], q) for q in b])
    close(quat.inverses(a), [quat.inverse(q) for q in a])
    close(quat.rotated(a, points), [quat.rotate(q, point) for q, _, point in cases])
    close(quat.matrices(a).reshape(-1, 9), [quat.matrix(q) for q in a])
    close(vectors.cross(a, points), np.cross(a[:, :3], points))
    close(vectors.squares(points) ** 0.5, np.linalg.norm(points, axis=1))


@kernel
def compiled_unit_and_product(a, b):
    return quat.unit(a), quat.times(a, b)


@law
@given(ROTATIONS, ROTATIONS, st.floats(0.01, 100.0))
def test_kernels_agree_with_python(a, b, length):
    a = quat.scaled(a, length)
    unit, product = compiled_unit_and_product(a, b)
    assert unit == quat.unit(a)  # To the last bit, or repeats would be missed.
    close(product, quat.times(a, b))


@law
@given(ROTATION_VECTORS)
@example((0.0, 0.0, 0.0))
@example((0.0632, 0.0, 0.0))  # Either side of the end of the series.
@example((0.0633, 0.0, 0.0))
def test_the_logarithm_undoes_the_exponential(vector):
    expected = Rotation.from_rotvec(vector).as_quat()
    close(quat.exp(*vector), expected, 2e-12)
    rows = quat.from_rotation_vectors(np.array([vector]))
    close(rows, [expected])
    close(quat.rotation_vectors(rows), [vector])
    close(quat.rotation_vectors(-rows), [vector])


@law
@given(ROTATIONS)
@example((1.0, 0.0, 0.0, 0.0))
def test_the_exponential_undoes_the_logarithm(q):
    (vector,) = quat.rotation_vectors(np.array([q]))
    assert math.hypot(*vector) <= math.pi + 1e-12
    same_rotation(quat.exp(*vector), q)


@law
@given(TINY_VECTORS)
def test_small_angles_keep_their_digits(vector):
    angle = math.hypot(*vector)
    rows = np.vstack([quat.exp(*vector), quat.from_rotation_vectors(np.array([vector]))])
    close(quat.angles(rows), [angle, angle], 1e-14 * angle)
    close(quat.rotation_vectors(rows), [vector, vector], 1e-14 * angle)


@law
@given(ROTATIONS, st.floats(-1e-8, 1e-8))
def test_trimming_removes_drift(q, drift):
    close(quat.renormalised(quat.scaled(q, 1.0 + drift)), q, 2e-15)


@law
@given(directions(3), st.floats(1e-6, 1e6))
@example((0.0, 0.0, -1.0), 1.0)
@example((1e-9, 0.0, -1.0), 1.0)
def test_upright_is_the_least_rotation_to_the_z_axis(up, length):
    q = quat.upright(times_length(up, length))
    close(quat.rotate(q, up), (0.0, 0.0, 1.0))
    close(quat.angles(np.array([q])), [math.atan2(math.hypot(*up[:2]), up[2])])


@law
@given(ROTATIONS, ANGLES)
@example((1.0, 0.0, 0.0, 0.0), 1.0)
def test_the_twist_is_the_nearest_rotation_about_z(q, yaw):
    twist = quat.twist(q)
    assert twist[:2] == (0.0, 0.0)
    assert quat.dot(twist, q) >= abs(quat.dot(quat.exp(0.0, 0.0, yaw), q)) - 1e-11


@law
@given(ANGLES, st.floats(-1.5, 1.5), st.floats(-3.1, 3.1))
def test_euler_angles(roll, pitch, yaw):
    rows = quat.from_euler_angles(np.array([[roll, pitch, yaw]]))
    same_rotation(rows[0], Rotation.from_euler("ZYX", [yaw, pitch, roll]).as_quat())
    close(quat.yaws_and_pitches(rows), [[yaw, pitch]])
    level = quat.from_yaws(np.array([yaw]))
    same_rotation(level[0], Rotation.from_rotvec([0.0, 0.0, yaw]).as_quat())
    close(quat.planar_yaws(np.vstack([level, -level])), [yaw, yaw])


@law
@given(ROTATIONS, st.floats(0.1, 10.0), st.floats(0.1, 10.0), st.floats(0.0, 10.0))
def test_the_nearest_rotation_is_the_polar_factor(q, x, y, z):
    stretched = quat.matrices(np.array([q])) @ np.diag([x, y, z])
    same_rotation(quat.nearest_rotations(stretched)[0], q)


def test_random_rotations_are_uniform():
    rows = quat.random_rotations(20_000, np.random.default_rng(0))
    close(np.linalg.norm(rows, axis=1), 1.0)
    assert quat.angles(rows).mean() == pytest.approx(math.pi / 2 + 2 / math.pi, abs=0.02)


@law
@given(POSES, POSES, POSES)
def test_poses_form_a_group(a, b, c):
    same_pose(poses.compose(poses.compose(a, b), c), poses.compose(a, poses.compose(b, c)))
    same_pose(poses.compose(a, IDENTITY_POSE), a)
    same_pose(poses.compose(IDENTITY_POSE, a), a)
    same_pose(poses.compose(a, poses.invert(a)), IDENTITY_POSE)
    same_pose(poses.compose(poses.invert(a), a), IDENTITY_POSE)


@law
@given(POSES, POSES)
def test_poses_agree_with_homogeneous_matrices(a, b):
    close(homogeneous(poses.compose(a, b)), homogeneous(a) @ homogeneous(b))
    close(homogeneous(poses.invert(a)), np.linalg.inv(homogeneous(a)))


@law
@given(st.lists(st.tuples(POSES, POSES), min_size=1, max_size=5))
def test_rows_of_poses_agree_with_single_ones(cases):
    first, second = map(rows_of, zip(*cases, strict=True))
    close(poses.compose_rows(first, second), rows_of(poses.compose(a, b) for a, b in cases))
    close(poses.invert_rows(first), rows_of(poses.invert(a) for a, _ in cases))
    assert [poses.pose_of_row(row) for row in first] == [a for a, _ in cases]
