"""From true poses to noisy edges, and from an estimate back to its error.

With T_i the pose of node i in the world, the edge from i to j measures `T_i^-1 T_j N`, where the
noise N is a small random motion in the frame of j.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from rcd_ros.errors import InputError

# Translation noise follows rotation noise, so that sigma = 0 gives an exact graph.
METRES_PER_RADIAN = 10.0


@dataclass(frozen=True)
class Simulation:
    """A graph on the nodes 0 to n - 1. Edges are sorted by their later node, odometry first."""

    pairs: np.ndarray  # (m, 2), the earlier node first
    quaternions_xyzw: np.ndarray  # (m, 4)
    translations: np.ndarray  # (m, 3)
    truth_xyzw: np.ndarray  # (n, 4)
    truth_positions: np.ndarray  # (n, 3)
    odometry: np.ndarray  # (m,) bool
    false: np.ndarray  # (m,) bool: loop closures that have nothing to do with the truth
    weights: np.ndarray | None = None  # (m,) one over the variance, where a generator states one
    translation_weights: np.ndarray | None = None


@dataclass(frozen=True)
class Motions:
    """A stack of k rigid motions `(R, p)`, with `(R1, p1) (R2, p2) = (R1 R2, p1 + R1 p2)`."""

    rotations: Rotation
    positions: np.ndarray  # (k, 3)

    def __getitem__(self, rows: np.ndarray) -> Motions:
        return Motions(self.rotations[rows], self.positions[rows])

    def __mul__(self, other: Motions) -> Motions:
        moved = self.rotations.apply(other.positions)
        return Motions(self.rotations * other.rotations, self.positions + moved)

    def inverse(self) -> Motions:
        inverted = self.rotations.inv()
        return Motions(inverted, -inverted.apply(self.positions))

    def between(self, pairs: np.ndarray) -> Motions:
        """What an exact edge measures for each of the (m, 2) pairs."""
        return self[pairs[:, 0]].inverse() * self[pairs[:, 1]]


def require(holds: bool, requirement: str, value: object) -> None:
    """Raise `InputError` for an argument `value` that does not meet its requirement."""
    if not holds:
        raise InputError(f"{requirement}, not {value!r}")


def random_rotations(count: int, rng: np.random.Generator) -> Rotation:
    """Uniform over all rotations, as a normalised Gaussian 4-vector is."""
    return Rotation.from_quat(rng.normal(size=(count, 4)))


def observe(
    truth: Motions,
    pairs: np.ndarray,
    sigma: float,
    rng: np.random.Generator,
    *,
    sequential: bool = True,
    planar: bool = False,
    false_edges: Motions | None = None,
) -> Simulation:
    """Measure each pair with an error of N(0, sigma^2) radians about a random axis.

    In a `sequential` graph, edges between consecutive nodes are odometry. The last pairs
    measure `false_edges` in place of the truth.
    """
    require(0 <= sigma < np.inf, "sigma must be finite and at least 0", sigma)
    exact = truth.between(pairs)
    quaternions = exact.rotations.as_quat()
    translations = exact.positions
    false = np.zeros(len(pairs), dtype=bool)
    if false_edges is not None:
        false[len(pairs) - len(false_edges.positions) :] = True
        quaternions[false] = false_edges.rotations.as_quat()
        translations[false] = false_edges.positions
    noise = _noise(len(pairs), sigma, planar, rng)
    measured = Motions(Rotation.from_quat(quaternions), translations) * noise
    earlier, later = pairs.T
    odometry = later - earlier == 1 if sequential else np.zeros(len(pairs), dtype=bool)
    order = np.lexsort((-earlier, later))  # By the later node, and then the shortest edge first.
    return Simulation(
        pairs=pairs[order].astype(np.int64),
        quaternions_xyzw=measured.rotations.as_quat()[order],
        translations=measured.positions[order],
        truth_xyzw=truth.rotations.as_quat(),
        truth_positions=truth.positions,
        odometry=odometry[order],
        false=false[order],
    )


def _noise(count: int, sigma: float, planar: bool, rng: np.random.Generator) -> Motions:
    axes = rng.normal(size=(count, 3))
    translations = rng.normal(scale=sigma * METRES_PER_RADIAN, size=(count, 3))
    if planar:
        axes[:, :2] = 0.0
        translations[:, 2] = 0.0
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    angles = rng.normal(scale=sigma, size=(count, 1))
    return Motions(Rotation.from_rotvec(axes * angles), translations)


def angular_errors(estimate_xyzw: ArrayLike, truth_xyzw: ArrayLike) -> np.ndarray:
    """Each node's error in radians, after the one rotation that best aligns the two (n, 4) sets."""
    estimate = np.array(estimate_xyzw, dtype=float)
    truth = np.array(truth_xyzw, dtype=float)
    require(
        estimate.shape == truth.shape and estimate.shape[1:] == (4,) and len(estimate) > 0,
        "estimate and truth must have the same shape (n, 4)",
        (estimate.shape, truth.shape),
    )
    offsets = Rotation.from_quat(truth) * Rotation.from_quat(estimate).inv()
    return np.asarray((offsets.mean().inv() * offsets).magnitude())
