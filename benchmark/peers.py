"""GTSAM's solvers. Each function prepares its input and returns the job to time.

Whatever would cost Python time for each edge is in the preparation: making GTSAM's objects,
the spanning-tree start, and reading the answer back. The peers are timed in C++ alone.
"""

from __future__ import annotations

import heapq
import time
from collections import defaultdict
from collections.abc import Callable, Sequence

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from benchmark.graphs import Graph
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph import noise
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Edge

Job = Callable[[], gtsam.Values]

UNIT = gtsam.noiseModel.Unit.Create(3)
HELD_SIGMA = 1e-6  # Of the prior that holds a first pose, in metres and radians.
DAMPING = {
    "legacy": gtsam.LevenbergMarquardtParams.LegacyDefaults,
    "Ceres": gtsam.LevenbergMarquardtParams.CeresDefaults,
}


def quaternions_xyzw(values: gtsam.Values) -> np.ndarray:
    matrices = [values.atRot3(node).matrix() for node in range(values.size())]
    return Rotation.from_matrix(matrices).as_quat()


def shonan(graph: Graph, settings: list[tuple[str, str]]) -> dict[str, Job]:
    """One job for each (linear solver, damping). Timed: Shonan's constructor and `run`."""
    measurements = [gtsam.BinaryMeasurementRot3(*edge, UNIT) for edge in _edges(graph)]
    start = _values(graph.tree_start())

    def job(solver: str, damping: str) -> Job:
        parameters = gtsam.ShonanAveragingParameters3(DAMPING[damping](), solver)
        parameters.setKarcherWeight(0)
        return lambda: gtsam.ShonanAveraging3(measurements, parameters).run(start, 3, 10)[0]

    return {", ".join(setting): job(*setting) for setting in settings}


def fast_sync(graph: Graph) -> dict[str, Job]:
    """One job for each ordering. Timed: the call to `fastSyncRot3`."""
    factors = _factors(_edges(graph))

    def job(ordering: str) -> Job:
        return lambda: gtsam.fastSyncRot3(factors, getattr(gtsam.Ordering.OrderingType, ordering))

    return {ordering: job(ordering) for ordering in ("COLAMD", "METIS")}


def gnc(graph: Graph, threshold: float) -> Job:
    """Truncated least squares, cutting off at `threshold` radians, with odometry trusted.

    Timed: the optimiser's constructor and `optimize`.
    """
    factors = _factors(_edges(graph))
    factors.add(gtsam.PriorFactorRot3(0, gtsam.Rot3(), UNIT))
    trusted = np.flatnonzero(graph.odometry).tolist()
    start = _values(graph.tree_start(graph.odometry if trusted else None))
    parameters = gtsam.GncLMParams()
    parameters.setLossType(gtsam.GncLossType.TLS)
    parameters.setKnownInliers([*trusted, len(graph.pairs)])

    def job() -> gtsam.Values:
        optimiser = gtsam.GncLMOptimizer(factors, start, parameters)
        optimiser.setInlierCostThresholds(threshold**2 / 2)  # A factor's error is angle^2 / 2.
        return optimiser.optimize()

    return job


def gnc_on_poses(edges: Sequence[Edge], odometry: Sequence[bool]) -> tuple[Callable, Callable]:
    """GNC at its defaults, with the stated information, trusting `odometry` and starting from it.

    Returns the job, and what turns its answer into quaternions by id and a count of outliers.
    """
    planar = all(edge.planar for edge in edges)
    pose, between, prior = (
        (gtsam.Pose2, gtsam.BetweenFactorPose2, gtsam.PriorFactorPose2)
        if planar
        else (gtsam.Pose3, gtsam.BetweenFactorPose3, gtsam.PriorFactorPose3)
    )
    factors, moves = gtsam.NonlinearFactorGraph(), [_pose(edge, planar) for edge in edges]
    for edge, move in zip(edges, moves, strict=True):
        factors.add(between(edge.source, edge.target, move, _noise(edge, planar)))
    first = edges[0].source
    factors.add(prior(first, pose(), gtsam.noiseModel.Unit.Create(3 if planar else 6)))

    placed, start = {first: pose()}, gtsam.Values()
    at = defaultdict(list)
    for k, edge in enumerate(edges):
        for node in edge[:2]:
            at[node].append((not odometry[k], k))
    frontier = sorted(at[first])
    while frontier:  # A closure places a node only where no odometry can.
        k = heapq.heappop(frontier)[1]
        i, j = edges[k][:2]
        for old, new, move in ((i, j, moves[k]), (j, i, moves[k].inverse())):
            if new not in placed:
                placed[new] = placed[old].compose(move)
                for entry in at[new]:
                    heapq.heappush(frontier, entry)
    for node, value in placed.items():
        start.insert(node, value)
    parameters = gtsam.GncLMParams()
    parameters.setKnownInliers([*np.flatnonzero(odometry).tolist(), len(edges)])

    def job() -> tuple[gtsam.Values, np.ndarray]:
        optimiser = gtsam.GncLMOptimizer(factors, start, parameters)
        return optimiser.optimize(), optimiser.getWeights()

    def read(answer: tuple[gtsam.Values, np.ndarray]) -> tuple[dict, int]:
        values, weights = answer
        poses = [gtsam.Pose3(values.atPose2(k)) if planar else values.atPose3(k) for k in placed]
        turns = Rotation.from_matrix([found.rotation().matrix() for found in poses]).as_quat()
        return dict(zip(placed, turns, strict=True)), int((weights < 0.5).sum())

    return job, read


class WholePoses:
    """One connected graph as GTSAM's factors on poses, with its first node held at `first`."""

    def __init__(self, graph: PoseGraph, first: np.ndarray) -> None:
        self._keys = {node: key for key, node in enumerate(graph.nodes)}
        self._planar = all(edge.planar for edge in graph.edges)
        self._spatial_factors = self._factors(graph, first, planar=False)
        self.factors = self._spatial_factors
        if self._planar:
            self.factors = self._factors(graph, first, planar=True)

    def solved(self, optimiser: type) -> gtsam.Values:
        """`InitializePose3`, and then the optimiser at its defaults."""
        start = gtsam.InitializePose3.initialize(self._spatial_factors)
        if self._planar:
            poses = [start.atPose3(key) for key in self._keys.values()]
            start = gtsam.Values()
            for key, pose in enumerate(poses):
                start.insert(key, gtsam.Pose2(pose.x(), pose.y(), pose.rotation().yaw()))
        return optimiser(self.factors, start).optimize()

    def values(self, positions: np.ndarray, quaternions_xyzw: np.ndarray) -> gtsam.Values:
        values = gtsam.Values()
        for key, pose in enumerate(zip(positions, quaternions_xyzw, strict=True)):
            values.insert(key, _pose(Pose(*pose), self._planar))
        return values

    def chi2(self, values: gtsam.Values) -> float:
        return 2.0 * self.factors.error(values)

    def covariances(self, values: gtsam.Values, nodes: Sequence[NodeId]) -> list[np.ndarray]:
        """Its marginals, which are in the body frame, as 6x6 along the world's axes as in ROS."""
        marginals = gtsam.Marginals(self.factors, values)
        covariances = []
        for key in map(self._keys.get, nodes):
            pose = gtsam.Pose3(values.atPose2(key)) if self._planar else values.atPose3(key)
            to_world = np.kron(np.eye(2), pose.rotation().matrix())[:, _axes(self._planar)]
            covariances.append(to_world @ marginals.marginalCovariance(key) @ to_world.T)
        return covariances

    def _factors(
        self, graph: PoseGraph, first: np.ndarray, planar: bool
    ) -> gtsam.NonlinearFactorGraph:
        between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3
        prior = gtsam.PriorFactorPose2 if planar else gtsam.PriorFactorPose3
        factors = gtsam.NonlinearFactorGraph()
        for edge in graph.edges:
            ends = self._keys[edge.source], self._keys[edge.target]
            factors.add(between(*ends, _pose(edge, planar), _noise(_decoupled(edge), planar)))
        held = gtsam.noiseModel.Isotropic.Sigma(len(_axes(planar)), HELD_SIGMA)
        factors.add(prior(0, _pose(Pose(first[:3], first[3:]), planar), held))
        return factors


def _decoupled(edge: Edge) -> Edge:
    """As we write it to a file: an indefinite matrix loses what couples its two blocks."""
    matrix = edge.information
    if matrix is None or not noise.is_coupled(matrix):
        return edge
    if not noise.are_indefinite(np.array([matrix]))[0]:
        return edge
    blocks = noise.translation_block(matrix), noise.rotation_block(matrix)
    return edge._replace(information=noise.block_diagonal(*blocks))


def _axes(planar: bool) -> list[int]:
    """GTSAM's axes of a pose, as places among ours."""
    return [0, 1, 5] if planar else [3, 4, 5, 0, 1, 2]


def _pose(edge: Edge | Pose, planar: bool) -> gtsam.Pose2 | gtsam.Pose3:
    x, y, z, w = edge.quaternion_xyzw
    turn = gtsam.Rot3(w, x, y, z)
    return (
        gtsam.Pose2(*edge.translation[:2], turn.yaw())
        if planar
        else gtsam.Pose3(turn, edge.translation)
    )


def _noise(edge: Edge, planar: bool) -> gtsam.noiseModel.Gaussian:
    """Where the information is missing or not definite, that of our weights stands in."""
    matrix = np.zeros((6, 6))
    matrix[np.triu_indices(6)] = edge.information or 0.0
    axes = np.ix_(*[_axes(planar)] * 2)
    information = (matrix + np.triu(matrix, 1).T)[axes]
    if np.linalg.eigvalsh(information)[0] <= 0.0:
        information = np.diag(np.repeat([edge.translation_weight, edge.weight], 3))[axes]
    return gtsam.noiseModel.Gaussian.Information(information)


def isam2(graph: Graph) -> Callable[[], tuple[np.ndarray, gtsam.Values]]:
    """The job returns each keyframe's seconds, and the estimate after the last.

    Timed for a keyframe: placing it from an earlier one, `update`, and reading its estimate.
    The settings are iSAM2's defaults, which relinearise rarely and so are its fast ones.
    """
    edges = _edges(graph)
    keyframes = [(_factors([edges[k] for k in rows]), edges[rows[0]]) for rows in graph.keyframes()]
    prior = gtsam.NonlinearFactorGraph()
    prior.add(gtsam.PriorFactorRot3(0, gtsam.Rot3(), UNIT))

    def job() -> tuple[np.ndarray, gtsam.Values]:
        solver = gtsam.ISAM2(gtsam.ISAM2Params())
        solver.update(prior, _values(Rotation.identity(1)))
        seconds = []
        for factors, (i, j, measured) in keyframes:
            earlier, new, step = (i, j, measured) if i < j else (j, i, measured.inverse())
            guess = gtsam.Values()
            start = time.perf_counter()
            guess.insert(new, solver.calculateEstimateRot3(earlier).compose(step))
            solver.update(factors, guess)
            solver.calculateEstimateRot3(new)
            seconds.append(time.perf_counter() - start)
        return np.array(seconds), solver.calculateEstimate()

    return job


def _edges(graph: Graph) -> list[tuple[int, int, gtsam.Rot3]]:
    rows = zip(graph.pairs.tolist(), graph.quaternions_xyzw.tolist(), strict=True)
    return [(i, j, gtsam.Rot3(w, x, y, z)) for (i, j), (x, y, z, w) in rows]


def _factors(edges: list[tuple[int, int, gtsam.Rot3]]) -> gtsam.NonlinearFactorGraph:
    factors = gtsam.NonlinearFactorGraph()
    for edge in edges:
        factors.add(gtsam.BetweenFactorRot3(*edge, UNIT))
    return factors


def _values(rotations: Rotation) -> gtsam.Values:
    values = gtsam.Values()
    for node, matrix in enumerate(rotations.as_matrix()):
        values.insert(node, gtsam.Rot3(matrix))
    return values
