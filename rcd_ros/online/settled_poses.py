"""Poses that a robot can steer by: each has a position that fits its rotation.

Just after a loop closure the engine has new rotations and the former positions. A *settled* pose
never shows that. It comes from the last estimate that was solved, or refined, as a whole. A node
that is newer is continued from there along the odometry:

    T_j = T_i T_ij,    C_j = A C_i A^T + B Omega_ij^-1 B^T

`C` is the covariance of a pose: translation first, along the world's axes. `A` carries an error of
node i over the lever arm to node j, and `B` turns the edge's noise from its target's axes to the
world's. For an edge that closes no loop, both are what a new solve would give.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.geometry import quaternions
from rcd_ros.geometry.lever_arm import lever_arm_jacobian
from rcd_ros.geometry.poses import Pose, compose, invert, pose_of_row
from rcd_ros.graph.noise import FULL
from rcd_ros.graph.records import ODOMETRY
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.graph.store import Store
from rcd_ros.graph.weights import UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings
from rcd_ros.solver.poses.estimate import PoseEstimate


class SettledPose(NamedTuple):
    pose: Pose
    covariance: Array | None  # (6, 6). None unless the poses are refined.


class SolvedPoses(NamedTuple):
    """What is kept of a solved estimate of n nodes."""

    ages: Array  # (n,) ascending
    poses: Array  # (n, 7)
    covariances: dict[int, Array]  # By age, of the nodes that the odometry may go on from.
    chi2: float | None  # None unless the poses are refined.

    @staticmethod
    def of(estimate: PoseEstimate, with_covariances: bool) -> SolvedPoses:
        """Covariances take one more factor, so this is for the thread that solved the estimate."""
        snapshot, refinement = estimate.solution.snapshot, estimate.refinement
        covariances = {}
        if refinement is not None and with_covariances:
            for place in _ends_of_odometry(snapshot):
                covariances[int(snapshot.ages[place])] = refinement.covariance(place)
        chi2 = None if refinement is None else refinement.chi2
        return SolvedPoses(snapshot.ages, estimate.poses().rows, covariances, chi2)


def _ends_of_odometry(snapshot: Snapshot) -> set[int]:
    """The places of the newest node, and of the newest that has an odometry edge."""
    if not snapshot.ids:
        return set()
    newest = len(snapshot.ids) - 1
    odometry_pairs = snapshot.pairs[snapshot.marks == ODOMETRY]
    return {newest, int(odometry_pairs.max())} if len(odometry_pairs) else {newest}


class SettledPoses:
    """Continues `solved`. Without that, each component begins at its first node's given pose."""

    def __init__(self, store: Store, settings: Settings, solved: SolvedPoses | None) -> None:
        self._store = store
        self._settings = settings
        self._solved = solved
        self._last_answer: dict[int, SettledPose] = {}  # By age. The next answer goes on from it.

    @property
    def chi2(self) -> float | None:
        """Of the refined poses. Before any loop is closed, they meet every edge."""
        if self._solved is not None:
            return self._solved.chi2
        return 0.0 if self._settings.refine_poses else None

    def pose(self, row: int) -> SettledPose:
        """It takes a step for each node since the last solve, or since the one last asked for."""
        age = int(self._store.index.age[row])
        steps = []  # Each an edge's number and the row that it leads to, newest first.
        settled = self._known(row)
        while settled is None:
            link = self._link_to_older(row)
            if link is None:
                settled = self._given(row)
            else:
                number, older_row = link
                steps.append((number, row))
                row = older_row
                settled = self._known(row)
        for number, row in reversed(steps):
            settled = self._continued(settled, number, row)
        self._last_answer = {age: settled}
        return settled

    def _known(self, row: int) -> SettledPose | None:
        age = int(self._store.index.age[row])
        solved = self._solved
        if solved is None or not len(solved.ages) or age > solved.ages[-1]:
            return self._last_answer.get(age)
        pose = pose_of_row(solved.poses[solved.ages.searchsorted(age)])
        return SettledPose(pose, solved.covariances.get(age))

    def _given(self, row: int) -> SettledPose:
        """A component's first node is held there, and so has no variance."""
        store = self._store
        pose = pose_of_row(np.append(store.given_positions[row], store.given[row]))
        return SettledPose(pose, np.zeros((6, 6)) if self._settings.refine_poses else None)

    def _link_to_older(self, row: int) -> tuple[int, int] | None:
        """A kept edge to an older node, and that node's row. Odometry first, then by arrival."""
        store = self._store
        numbers = store.at(row)
        links = []
        for number, (source, target) in zip(numbers, store.ends_of(numbers).tolist(), strict=True):
            other = source if target == row else target
            if store.is_kept(number) and store.index.age[other] < store.index.age[row]:
                links.append((number, other))

        def rank(link: tuple[int, int]) -> tuple[bool, int]:
            return store.marks[link[0]] != ODOMETRY, store.index.arrival[link[0]]

        return min(links, key=rank, default=None)

    def _continued(self, older: SettledPose, number: int, row: int) -> SettledPose:
        """Across this edge, from its older end to the node in `row`."""
        store = self._store
        edge_row = store.index.row[number]
        measured = pose_of_row(
            np.append(store.translations[number, :3], store.links.measured[edge_row])
        )
        leads_to_target = store.links.ends[2 * edge_row + 1] == row
        position, rotation = compose(older.pose, measured if leads_to_target else invert(measured))
        pose = Pose(position, quaternions.unit(rotation))
        if older.covariance is None:
            return SettledPose(pose, None)
        target = pose if leads_to_target else older.pose
        edge_covariance = _carried(self._edge_covariance(number, target), target, pose)
        return SettledPose(pose, _carried(older.covariance, older.pose, pose) + edge_covariance)

    def _edge_covariance(self, number: int, target: Pose) -> Array:
        """`B Omega^-1 B^T`, with the edge's own matrix or else the one of its two weights."""
        store = self._store
        triangle = store.information[number]
        if triangle.any() and self._settings.weights == "information":
            information = triangle[FULL].reshape(6, 6)
        else:
            weights = store.translations[number, 3], store.links.weights[store.index.row[number]]
            information = np.diag(np.repeat(weights, 3))
        values, axes = np.linalg.eigh(information)
        rotation = np.reshape(quaternions.matrix(target.quaternion_xyzw), (3, 3))
        world_axes = np.vstack([rotation @ axes[:3], rotation @ axes[3:]])
        return (world_axes / np.maximum(values, UNKNOWN_WEIGHT)) @ world_axes.T


def _carried(covariance: Array, start: Pose, end: Pose) -> Array:
    """`A C A^T`, at a pose `end` that is rigidly joined to `start`, where `C` holds."""
    jacobian = lever_arm_jacobian(np.subtract(end.translation, start.translation))
    return jacobian @ covariance @ jacobian.T
