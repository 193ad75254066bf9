"""How far a consumer of pose changes may lag, in radians and metres."""

import numpy as np

ANGLE, DISTANCE = 1e-3, 1e-2


def assert_near(held, poses, times=1):
    for name, pose in poses.items():
        pose = np.hstack(pose)
        assert np.linalg.norm(np.hstack(held[name])[:3] - pose[:3]) <= times * DISTANCE
        assert abs(np.hstack(held[name])[3:] @ pose[3:]) >= np.cos(times * ANGLE / 2) - 1e-15
