"""The RCD paper's experiments: sweeps over density, noise and size, and its SLAM table."""

from __future__ import annotations

from benchmark.contest import Contest
from benchmark.graphs import Graph, from_file, from_simulation
from benchmark.report import Findings, Options, Row
from rcd_ros import simulate

FAMILIES = {"SfM": simulate.sfm_graph, "SLAM": simulate.slam_graph}
SWEEPS = {"density": (0.02, 0.2, 0.6, 1.0), "sigma": (0.1, 0.3, 0.5), "n": (300, 900, 1800)}
QUICK_SWEEPS = {"density": (0.2, 1.0), "sigma": (0.1, 0.5), "n": (40, 80)}
TABLE = ("smallGrid3D", "parking-garage", "sphere2500", "torus3D")
JACOBI, CHOLESKY = ("JACOBI", "legacy"), ("CHOLESKY", "legacy")


def sweeps(options: Options, findings: Findings) -> None:
    """Each sweep varies one quantity from the same base point."""
    base = {"n": options.sized(300, 40), "density": 0.2, "sigma": 0.1}
    for family, generate in FAMILIES.items():
        done: dict[tuple, dict[str, Row]] = {}
        for quantity, values in options.sized(SWEEPS, QUICK_SWEEPS).items():
            for value in values:
                point = {**base, quantity: value}
                key = tuple(point.values())
                if key not in done:
                    done[key] = _sweep_point(from_simulation(generate(**point)), options)
                for solver, row in done[key].items():
                    findings.add(
                        f"Sweep of {quantity}", family=family, **point, solver=solver, **row
                    )


def _sweep_point(graph: Graph, options: Options) -> dict[str, Row]:
    contest = Contest(graph, options.patience / 10, limit=20)
    return {
        "rcd_ros": contest.ours(),
        "method rcd": contest.ours(method="rcd", certify=False),
        "literal RCD": contest.literal_rcd(),
        "Shonan": contest.shonan([JACOBI, CHOLESKY]),
    }


def slam_table(options: Options, findings: Findings) -> None:
    side = options.sized(20, 5)
    lattice = from_simulation(simulate.lattice(side, sigma=0.1))
    _table_rows(f"lattice {side}^3", lattice, [JACOBI, CHOLESKY], options, findings)
    for name in TABLE:
        graph = from_file(options.data / f"{name}.g2o", options.sized(None, 200))
        _table_rows(name, graph, [CHOLESKY], options, findings)


def _table_rows(
    name: str, graph: Graph, settings: list[tuple[str, str]], options: Options, findings: Findings
) -> None:
    contest = Contest(graph, options.patience / 5, limit=20)
    rows = {
        "rcd_ros": contest.ours(),
        "method rcdl": contest.ours(method="rcdl", certify=False),
        "literal RCD": contest.literal_rcd(),
        "Shonan": contest.shonan(settings),
    }
    for solver, row in rows.items():
        findings.add(
            "SLAM table", graph=name, n=graph.nodes, m=len(graph.pairs), solver=solver, **row
        )
