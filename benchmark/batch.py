"""Whole graphs at once, beside Shonan averaging and fastSyncRot3."""

from __future__ import annotations

from itertools import product

import numpy as np

from benchmark.contest import OPTIMAL, Contest
from benchmark.graphs import Graph, from_file, from_simulation
from benchmark.report import Findings, Options, ratio
from rcd_ros import simulate

GRAPHS = ("parking-garage", "sphere2500", "torus3D")
DAMPINGS = ("legacy", "Ceres")


def run(options: Options, findings: Findings) -> None:
    dense = simulate.sfm_graph(options.sized(1000, 100), density=0.4, sigma=0.1)
    _dense(from_simulation(dense), options, findings)
    for name in GRAPHS:
        graph = from_file(options.data / f"{name}.g2o", options.sized(None, 400))
        _sparse(name, graph, options, findings)
    _small_components(options.sized(10_000, 100), options, findings)


def _small_components(count: int, options: Options, findings: Findings) -> None:
    """Shonan takes connected graphs alone, so this has no peer."""
    parts = [simulate.sfm_graph(5, density=0.2, sigma=0.1, seed=seed) for seed in range(count)]
    pairs = np.vstack([part.pairs + 5 * k for k, part in enumerate(parts)])
    quaternions = np.vstack([part.quaternions_xyzw for part in parts])
    contest = Contest(Graph(pairs, quaternions, np.zeros(len(pairs), bool)), options.patience, 30)
    findings.add("Small components", components=count, nodes=5 * count, **contest.ours())


def _sparse(name: str, graph: Graph, options: Options, findings: Findings) -> None:
    contest = Contest(graph, options.patience, limit=30)
    certified, plain = contest.ours(), contest.ours(certify=False)
    shonan, fast_sync = contest.shonan(list(product(["CHOLESKY"], DAMPINGS))), contest.fast_sync()
    findings.add("Batch", graph=name, solver="rcd_ros", **certified)
    findings.add("Batch", graph=name, solver="Shonan", **shonan)
    findings.add("Batch", graph=name, solver="rcd_ros, no certificate", **plain)
    findings.add("Batch", graph=name, solver="fastSyncRot3", **fast_sync)
    findings.at_least(
        f"{name}: certified, times faster than Shonan",
        ratio(shonan, certified),
        10,
        valid=certified["status"] == "certified",
    )
    findings.at_least(
        f"{name}: no certificate, times faster than fastSyncRot3",
        ratio(fast_sync, plain),
        4,
        valid=plain.get("excess", 1) <= OPTIMAL,
    )


def _dense(graph: Graph, options: Options, findings: Findings) -> None:
    name = f"dense, n = {graph.nodes}"
    contest = Contest(graph, options.patience, limit=30)
    certified, shonan = contest.ours(), contest.shonan(list(product(["JACOBI"], DAMPINGS)))
    findings.add("Batch", graph=name, solver="rcd_ros", **certified)
    findings.add("Batch", graph=name, solver="Shonan", **shonan)
    findings.add("Batch", graph=name, solver="literal RCD", **contest.literal_rcd())
    findings.at_least(
        f"{name}: certified, times faster than Shonan",
        ratio(shonan, certified),
        50,
        valid=certified["status"] == "certified",
    )
