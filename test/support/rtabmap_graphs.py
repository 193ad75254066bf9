"""RTAB-Map's links for a known trajectory. Poses are 4x4 matrices here."""

import numpy as np
import slam_messages as sm
from scipy.spatial.transform import Rotation

KNOWN = 100.0 * np.eye(6)
POINT = np.diag([100.0] * 3 + [1 / 9999] * 3)


def placed(yaw, position, roll=0):
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("ZX", [yaw, roll], degrees=True).as_matrix()
    pose[:3, 3] = position
    return pose


def ring(count):
    angles = {k: 2 * np.pi * k / count for k in range(1, count + 1)}
    return {k: placed(np.degrees(a), (5 * np.sin(a), -5 * np.cos(a), 0)) for k, a in angles.items()}


def value_of(pose):
    return tuple(pose[:3, 3].tolist()), tuple(Rotation.from_matrix(pose[:3, :3]).as_quat().tolist())


def between(truth, source, target):
    return np.linalg.inv(truth[source]) @ truth[target]


def step(truth, source, target, error=None, kind=0):
    measured = between(truth, source, target) @ (np.eye(4) if error is None else error)
    return sm.link(source, target, kind, value_of(measured), KNOWN)


def sighting(truth, node, landmark, pose, information=KNOWN):
    """From the landmark to its observer, as a MapGraph has it."""
    return sm.link(landmark, node, 8, value_of(np.linalg.inv(pose) @ truth[node]), information)


def sessions(truth):
    """Links and poses: half of the nodes, the others after an odometry reset, and both joined."""
    half = len(truth) // 2
    links = [step(truth, k, k + 1, kind=int(k == half)) for k in range(1, len(truth))]
    reset = placed(70, (3.0, 1.0, 0.0))
    yield links[: half - 1], {node: pose for node, pose in truth.items() if node <= half}
    yield links[half:], {node: reset @ pose for node, pose in truth.items() if node > half}
    yield links, truth
