"""How the error of a pose shows at a point that the body carries."""

from __future__ import annotations

import numpy as np

from rcd_ros.runtime.jit import Array


def lever_arm_jacobian(lever_arm: Array) -> Array:
    """For a point that is `d`, the (3,) `lever_arm`, away. A rotation `w` moves it by `w x d`.

    Errors are along the world's axes, translation first:    J = [[I, -[d]x], [0, I]]
    """
    x, y, z = lever_arm
    jacobian = np.eye(6)
    jacobian[:3, 3:] = [[0.0, z, -y], [-z, 0.0, x], [y, -x, 0.0]]
    return jacobian
