"""Whole poses beside GTSAM: speed, the optimum and its covariances, and what refinement gains."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import gtsam
import numpy as np

import rcd_ros
from benchmark.measure import measure
from benchmark.peers import WholePoses
from benchmark.report import Findings, Options, ratio
from rcd_ros.formats import read_graph
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.simulate import angular_errors

TIMED = ("parking-garage.g2o", "sphere2500.g2o", "torus3D.g2o")
CLEAN = (
    "smallGrid3D.g2o",
    "MIT.g2o",
    *TIMED,
    "intel.g2o",
    "kitti_05.g2o",
    "sphere_bignoise_vertex3.g2o",
    "sphere2500_toro.txt",
    "stonewall.g2o",
    "symbol_keys.g2o",
    "w100.graph",
    "field/cubicle.g2o",
    "field/kiss_local_maps.g2o",
    "field/ringCity.g2o",
    "field/rtabmap_2loops.g2o",
    "field/vins_kitti_00.g2o",
)
TRUTHS = {  # These are solved with `robust`.
    "field/bicocca_0.00": "field/bicocca",
    "field/bicocca_0.25": "field/bicocca",
    "field/vins_kitti_00": "field/vins_kitti_00",
    "kitti_05_false_loops": "kitti_05",
    "field/kitti_07_0.00": "field/kitti_07",
    "field/kitti_07_0.60": "field/kitti_07",
    "field/kitti_08_0.00": "field/kitti_08",
    "field/kitti_08_0.80": "field/kitti_08",
}
OPTIMISERS = {
    "Gauss-Newton": gtsam.GaussNewtonOptimizer,
    "Levenberg-Marquardt": gtsam.LevenbergMarquardtOptimizer,
}
MOST_EXCESS = 1e-3  # Of chi2, over GTSAM's.
MOST_COVARIANCE_DIFFERENCE = 0.01
COMPARED_NODES = 5
LIMIT = 60.0  # Seconds for one call.


def run(options: Options, findings: Findings) -> None:
    for name in options.sized(TIMED, CLEAN[:1]):
        _speed(options.data / name, options, findings)
    rows = [agreement(read_graph(options.data / name)) for name in options.sized(CLEAN, CLEAN[:2])]
    for name, row in zip(CLEAN, rows, strict=False):
        findings.add("Optimum of whole poses", graph=Path(name).stem, **row)
    findings.at_most("chi2 over GTSAM's", max(row["excess"] for row in rows), MOST_EXCESS)
    findings.at_most(
        "covariances off GTSAM's",
        max(row["covariance difference"] for row in rows),
        MOST_COVARIANCE_DIFFERENCE,
    )
    for name in options.sized(TRUTHS, ["field/kitti_07_0.60"]):
        _against_truth(name, options, findings)


def agreement(graph: PoseGraph) -> dict[str, float]:
    """Our result, judged by GTSAM's own factors, beside that of its Levenberg-Marquardt.

    Covariances are compared at our poses, entry by entry, in units of GTSAM's two sigmas.
    """
    ours = rcd_ros.solve_poses(graph)
    peer = _peer(graph, ours)
    values = peer.values(ours.positions, ours.quaternions_xyzw)
    optimum = peer.chi2(peer.solved(gtsam.LevenbergMarquardtOptimizer))

    places = np.linspace(0, len(ours.ids) - 1, COMPARED_NODES + 1)[1:].astype(int)
    nodes = [ours.ids[place] for place in places]
    differences = []
    for node, expected in zip(nodes, peer.covariances(values, nodes), strict=True):
        sigmas = np.sqrt(np.diag(expected))
        sigmas[sigmas == 0.0] = 1.0  # Out of the plane.
        differences.append(abs(ours.covariance(node) - expected) / np.outer(sigmas, sigmas))
    return {
        "steps": ours.iterations,
        "unrefined": ours.initial_chi2,
        "chi2": ours.chi2,
        "by GTSAM's factors": peer.chi2(values),
        "GTSAM's optimum": optimum,
        "excess": peer.chi2(values) / optimum - 1.0,
        "covariance difference": float(np.max(differences)),
    }


def _peer(graph: PoseGraph, ours: rcd_ros.PoseSolution) -> WholePoses:
    return WholePoses(graph, np.append(ours.positions[0], ours.quaternions_xyzw[0]))


def _speed(path: Path, options: Options, findings: Findings) -> None:
    """Both begin with a graph in memory. Ours includes rotation averaging and its proof."""
    graph = read_graph(path)
    peer = _peer(graph, rcd_ros.solve_poses(graph))
    timed = partial(measure, patience=options.patience, limit=LIMIT)
    ours = timed(partial(rcd_ros.solve_poses, graph), lambda found: {"chi2": found.chi2}).row()
    findings.add("Whole poses", graph=path.stem, solver="rcd_ros", **ours)
    rows = []
    for name, optimiser in OPTIMISERS.items():
        row = timed(partial(peer.solved, optimiser), lambda found: {"chi2": peer.chi2(found)}).row()
        findings.add("Whole poses", graph=path.stem, solver=f"InitializePose3, {name}", **row)
        rows.append(row)
    faster = min(rows, key=lambda row: row["seconds"])
    findings.at_least(
        f"{path.stem}: solve_poses, times faster than GTSAM",
        ratio(faster, ours),
        3,
        valid=ours["chi2"] <= (1.0 + MOST_EXCESS) * faster["chi2"],
    )


def _against_truth(name: str, options: Options, findings: Findings) -> None:
    truth = read_graph(options.data / f"{TRUTHS[name]}_truth.g2o").poses
    refined = rcd_ros.solve_poses(read_graph(options.data / f"{name}.g2o"), robust=True)
    places = [place for place, node in enumerate(refined.ids) if node in truth]
    expected = [truth[refined.ids[place]].quaternion_xyzw for place in places]
    before, after = (
        float(np.degrees(angular_errors(result.quaternions_xyzw[places], expected)).mean())
        for result in (refined.rotations, refined)
    )
    findings.add(
        "Mean degrees from the truth", graph=Path(name).name, averaged=before, refined=after
    )
    if name == "field/bicocca_0.00":
        findings.at_most("bicocca_0.00: robust and refined, degrees", after, 1.5)
