"""The values of g2o's Sim3 lines, which are the logarithm of a pose with a scale.

They are a rotation vector `r`, a velocity `u` and the logarithm `s` of the scale. The pose is

    R = exp([r]x),    p = W u,    W = the mean of exp(t (s I + [r]x)) over t from 0 to 1.

We solve for no scale, so a written vertex keeps the one that it came with.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.geometry.quaternions import from_rotation_vectors, rotation_vectors
from rcd_ros.runtime.jit import Array

LOG_SCALE = 6  # The column of `s`.
_TINY_RATE = 1e-100  # In place of zero, it gives (e^z - 1) / z its limit of 1.


def to_poses(values: Array) -> Array:
    """(m, 7) values of lines to (m, 7) poses."""
    rotations, velocities, log_scales = np.hsplit(values, [3, LOG_SCALE])
    translations = _times_w(rotations, log_scales, velocities, power=1)
    return np.hstack([translations, from_rotation_vectors(rotations)])


def logarithms(poses: Array, log_scales: Array) -> Array:
    """The (m, 6) values `r` and `u` of lines, for (m, 7) poses and (m, 1) logarithms of scale."""
    rotations = rotation_vectors(poses[:, 3:])
    return np.hstack([rotations, _times_w(rotations, log_scales, poses[:, :3], power=-1)])


def _times_w(rotations: Array, log_scales: Array, vectors: Array, power: int) -> Array:
    """`W^power v`, row by row, for (m, 3) rotation vectors and (m, 3) vectors `v`.

    `W` multiplies by `(e^z - 1) / z`. Along the axis of the rotation `z = s`. In the plane across
    it `z = s + i |r|`, where `i` is a quarter turn about the axis.
    """
    angles = np.linalg.norm(rotations, axis=1, keepdims=True)
    axes = rotations / np.where(angles > 0.0, angles, 1.0)
    rates = log_scales + 1j * angles * [0.0, 1.0]  # (m, 2): z along the axis, and across it
    rates = np.where(abs(rates) < _TINY_RATE, _TINY_RATE, rates)
    along, across = np.hsplit((np.expm1(rates) / rates) ** power, 2)
    axial = axes * (axes * vectors).sum(axis=1, keepdims=True)
    in_plane = across.real * (vectors - axial) + across.imag * np.cross(axes, vectors)
    return along.real * axial + in_plane
