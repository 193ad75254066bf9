"""Gravity: time and error beside GTSAM's Levenberg-Marquardt with attitude factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

import rcd_ros
from benchmark import peers
from benchmark.graphs import Graph, by_node, from_file, from_simulation
from benchmark.measure import measure
from benchmark.report import Findings, Options, Row, ratio
from rcd_ros import simulate
from rcd_ros.formats import read_graph

UP = np.array([0.0, 0.0, 1.0])
EDGE_SIGMA, GRAVITY_SIGMA = 0.002, 0.01  # radians
LIMIT = 60.0  # seconds for one call


@dataclass(frozen=True)
class Case:
    name: str
    graph: Graph
    truth_xyzw: np.ndarray
    ups: dict[int, np.ndarray]  # the measured vertical in a node's own frame

    def judge(self, estimate_xyzw: np.ndarray) -> Row:
        """The whole cost, by code that no solver shares, and the error."""
        seen = Rotation.from_quat(estimate_xyzw[list(self.ups)]).apply(list(self.ups.values()))
        cost = self.graph.cost(estimate_xyzw) / EDGE_SIGMA**2
        cost += 2 * float(((seen - UP) ** 2).sum()) / GRAVITY_SIGMA**2
        errors = simulate.angular_errors(estimate_xyzw, self.truth_xyzw)
        return {"cost": cost, "mean degrees": float(np.degrees(errors.mean()))}


def run(options: Options, findings: Findings) -> None:
    drive = simulate.drive(options.sized(10_000, 300), EDGE_SIGMA)
    for every in (1, 20):
        name = f"drive, gravity at {1 / every:.0%} of poses"
        _compare(_case(name, from_simulation(drive), drive.truth_xyzw, every), options, findings)
    poses = read_graph(options.data / "field" / "vins_kitti_00_truth.g2o").poses
    truth = np.array([poses[node].quaternion_xyzw for node in sorted(poses)])
    real = _case("vins_kitti_00", from_file(options.data / "field" / "vins_kitti_00.g2o"), truth, 1)
    ours = _compare(real, options, findings)
    certified = ours["status"] == "certified"
    findings.at_most(
        f"{real.name} with gravity: mean degrees", ours["mean degrees"], 0.5, certified
    )


def _case(name: str, graph: Graph, truth_xyzw: np.ndarray, every: int) -> Case:
    """With gravity simulated from the truth."""
    ups = Rotation.from_quat(truth_xyzw).inv().apply(UP)
    ups += np.random.default_rng(0).normal(0.0, GRAVITY_SIGMA, ups.shape)
    ups /= np.linalg.norm(ups, axis=1, keepdims=True)
    return Case(name, graph, truth_xyzw, {k: ups[k] for k in range(0, len(ups), every)})


def _compare(case: Case, options: Options, findings: Findings) -> Row:
    """Adds each solver's row, and returns that of the certified solve."""
    graph = case.graph
    edges = graph.pairs, graph.quaternions_xyzw, np.full(len(graph.pairs), EDGE_SIGMA**-2)
    gravity = [(node, up, GRAVITY_SIGMA**-2) for node, up in case.ups.items()]

    def row(job: Callable, judge: Callable) -> Row:
        return measure(job, judge, options.patience, LIMIT).row()

    def ours(**keywords: object) -> Row:
        return row(
            lambda: rcd_ros.solve(*edges, **keywords),
            lambda solution: {**case.judge(by_node(solution)), "status": solution.status},
        )

    peer = row(_attitude_factors(case), lambda values: case.judge(peers.quaternions_xyzw(values)))
    rows = {
        "rcd_ros": ours(gravity=gravity),
        "rcd_ros, no certificate": ours(gravity=gravity, certify=False),
        "rcd_ros, no gravity": ours(),
        "GTSAM": peer,
    }
    for solver, found in rows.items():
        findings.add("Gravity", graph=case.name, solver=solver, **found, speed=ratio(peer, found))
    return rows["rcd_ros"]


def _attitude_factors(case: Case) -> peers.Job:
    """Timed: the optimiser's constructor and `optimize`, from a spanning tree that is levelled.

    Its damping holds the heading, which no factor does.
    """
    graph, factors, start = case.graph, gtsam.NonlinearFactorGraph(), gtsam.Values()
    on_edge = gtsam.noiseModel.Isotropic.Sigma(3, EDGE_SIGMA)
    on_vertical = gtsam.noiseModel.Isotropic.Sigma(2, GRAVITY_SIGMA)
    for (i, j), (x, y, z, w) in zip(graph.pairs.tolist(), graph.quaternions_xyzw, strict=True):
        factors.add(gtsam.BetweenFactorRot3(i, j, gtsam.Rot3(w, x, y, z), on_edge))
    for node, up in case.ups.items():
        factors.add(gtsam.AttitudeFactorRot3(node, gtsam.Unit3(UP), on_vertical, gtsam.Unit3(up)))
    tree = graph.tree_start()
    mean_up = tree[list(case.ups)].apply(list(case.ups.values())).mean(axis=0)
    level = Rotation.align_vectors([UP], [mean_up])[0]
    for node, matrix in enumerate((level * tree).as_matrix()):
        start.insert(node, gtsam.Rot3(matrix))
    return lambda: gtsam.LevenbergMarquardtOptimizer(factors, start).optimize()
