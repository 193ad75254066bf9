"""GTSAM's solvers. Each function prepares its input and returns the job to time.

Whatever would cost Python time for each edge is in the preparation: making GTSAM's objects,
the spanning-tree start, and reading the answer back. The peers are timed in C++ alone.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from benchmark.graphs import Graph

Job = Callable[[], gtsam.Values]

UNIT = gtsam.noiseModel.Unit.Create(3)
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
