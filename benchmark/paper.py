"""The RCD paper's experiments: sweeps over density, noise and size, and its SLAM table."""

from __future__ import annotations

from benchmark import batch
from benchmark.contest import Contest
from benchmark.graphs import Graph, from_file, from_simulation
from benchmark.report import Findings, Options, Row, ratio
from rcd_ros import simulate

FAMILIES = {"SfM": simulate.sfm_graph, "SLAM": simulate.slam_graph}
SWEEPS = {"density": (0.02, 0.2, 0.6, 1.0), "sigma": (0.1, 0.3, 0.5), "n": (300, 900, 1800)}
QUICK_SWEEPS = {"density": (0.2, 1.0), "sigma": (0.1, 0.5), "n": (40, 80)}
TABLE = ("smallGrid3D", "parking-garage", "sphere2500", "torus3D")
JACOBI, CHOLESKY = ("JACOBI", "legacy"), ("CHOLESKY", "legacy")
EVERY_SETTING = [JACOBI, ("JACOBI", "Ceres"), CHOLESKY, ("CHOLESKY", "Ceres")]


def sweeps(options: Options, findings: Findings) -> None:
    """Each sweep varies one quantity from the same base point."""
    base = {"n": options.sized(300, 40), "density": 0.2, "sigma": 0.1}
    largest = {**base, "n": max(options.sized(SWEEPS, QUICK_SWEEPS)["n"])}
    for family, generate in FAMILIES.items():
        done: dict[tuple, dict[str, Row]] = {}
        for quantity, values in options.sized(SWEEPS, QUICK_SWEEPS).items():
            for value in values:
                point = {**base, quantity: value}
                key = tuple(point.values())
                if key not in done:
                    judged = family == "SLAM" and point == largest
                    settings = EVERY_SETTING if judged else [JACOBI, CHOLESKY]
                    done[key] = _sweep_point(from_simulation(generate(**point)), settings, options)
                    if judged:
                        _target(f"SLAM family, n = {value}", done[key], 20, findings)
                for solver, row in done[key].items():
                    findings.add(
                        f"Sweep of {quantity}", family=family, **point, solver=solver, **row
                    )


def _target(name: str, rows: dict[str, Row], goal: float, findings: Findings) -> None:
    findings.at_least(
        f"{name}: certified, times faster than Shonan",
        ratio(rows["Shonan"], rows["rcd_ros"]),
        goal,
        valid=rows["rcd_ros"]["status"] == "certified",
    )


def _sweep_point(graph: Graph, settings: list[tuple[str, str]], options: Options) -> dict[str, Row]:
    contest = Contest(graph, options.patience / 10, limit=20)
    return {
        "rcd_ros": contest.ours(),
        "method rcd": contest.ours(method="rcd", certify=False),
        "literal RCD": contest.literal_rcd(),
        "Shonan": contest.shonan(settings),
    }


def slam_table(options: Options, findings: Findings) -> None:
    """The batch section times `auto` and Shonan on its graphs, so that is not done again here."""
    side = options.sized(20, 5)
    lattice = from_simulation(simulate.lattice(side, sigma=0.1))
    name = f"lattice {side}^3"
    _target(name, _table_rows(name, lattice, options, findings), 4, findings)
    for name in TABLE:
        graph = from_file(options.data / f"{name}.g2o", options.sized(None, 200))
        _table_rows(name, graph, options, findings)


def _table_rows(name: str, graph: Graph, options: Options, findings: Findings) -> dict[str, Row]:
    contest = Contest(graph, options.patience / 5, limit=20)
    rows = {
        "method rcdl": contest.ours(method="rcdl", certify=False),
        "literal RCD": contest.literal_rcd(),
    }
    if name not in batch.GRAPHS:
        rows = {"rcd_ros": contest.ours(), **rows, "Shonan": contest.shonan(EVERY_SETTING)}
    for solver, row in rows.items():
        findings.add(
            "SLAM table", graph=name, n=graph.nodes, m=len(graph.pairs), solver=solver, **row
        )
    return rows
