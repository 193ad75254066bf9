"""One picture for each section that has something to show."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmark.contest import SHONAN_GOOD
from benchmark.report import Findings, Row

COLOURS = {
    "rcd_ros": "#0072b2",
    "rcd_ros, no certificate": "#56b4e9",
    "method rcd": "#56b4e9",
    "method rcdl": "#56b4e9",
    "literal RCD": "#999999",
    "least squares": "#999999",
    "Shonan": "#d55e00",
    "iSAM2": "#d55e00",
    "GNC": "#d55e00",
    "fastSyncRot3": "#e69f00",
}


def _distinct(rows: list[Row], key: str) -> list:
    return list(dict.fromkeys(row[key] for row in rows))


def _short_of_optimum(row: Row) -> bool:
    return row.get("excess", 0) > SHONAN_GOOD


def _bars(axes: Axes, rows: list[Row], key: str) -> None:
    """A group of bars for each graph, on a log scale."""
    graphs = _distinct(rows, "graph")
    places = np.array([k + graphs.index(row["graph"]) for k, row in enumerate(rows)])
    labelled = set()
    for place, row in zip(places, rows, strict=True):
        solver = row["solver"]
        if key not in row:
            axes.text(0.01, place, f"{solver}: unfinished", transform=axes.get_yaxis_transform())
            continue
        label = None if solver in labelled else solver
        labelled.add(solver)
        bar = axes.barh(place, row[key], height=0.9, color=COLOURS[solver], label=label)
        remark = f" (cost +{100 * row['excess']:.2g}%)" if _short_of_optimum(row) else ""
        axes.bar_label(bar, [f"{row[key]:.3g}{remark}"], padding=3, fontsize=8)
    middles = [places[[row["graph"] == graph for row in rows]].mean() for graph in graphs]
    axes.set_yticks(middles, graphs)
    axes.set(xscale="log", xlabel=key, ylim=(places[-1] + 1, -1))
    axes.margins(x=0.35)


def _bar_chart(findings: Findings, table: str, keys: tuple[str, ...] = ("seconds",)) -> Figure:
    rows = findings.tables[table]
    figure = Figure(figsize=(3 + 5 * len(keys), 1.6 + 0.26 * len(rows)), constrained_layout=True)
    panels = figure.subplots(1, len(keys), sharey=True, squeeze=False)[0]
    for axes, key in zip(panels, keys, strict=True):
        _bars(axes, rows, key)
    panels[0].legend(ncol=3, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return figure


def _sweeps(findings: Findings) -> Figure:
    figure = Figure(figsize=(12, 7), constrained_layout=True)
    grid = figure.subplots(2, 3)
    for column, (table, rows) in zip(grid.T, findings.tables.items(), strict=True):
        quantity = table.split()[-1]
        for axes, family in zip(column, _distinct(rows, "family"), strict=False):
            finished = [row for row in rows if row["family"] == family and "seconds" in row]
            for solver in _distinct(finished, "solver"):
                line = [row for row in finished if row["solver"] == solver]
                x, y = (np.array([row[key] for row in line]) for key in (quantity, "seconds"))
                axes.plot(x, y, "o-", color=COLOURS[solver], label=solver)
                short = [_short_of_optimum(row) for row in line]
                axes.plot(x[short], y[short], "o", color=COLOURS[solver], markerfacecolor="white")
            axes.set(title=f"{family} graphs", xlabel=quantity, ylabel="seconds", yscale="log")
    grid[0, 0].legend()
    figure.suptitle("A hollow point stopped short of the optimum")
    return figure


def _latencies(findings: Findings, xlabel: str) -> Figure:
    """A panel for each "title/solver" series of seconds."""
    titles = list(dict.fromkeys(name.split("/")[0] for name in findings.series))
    figure = Figure(figsize=(4 + 3 * len(titles), 4), constrained_layout=True)
    panels = figure.subplots(1, len(titles), sharey=True, squeeze=False)[0]
    for name, seconds in findings.series.items():
        title, _, solver = name.partition("/")
        solver = solver or "rcd_ros"
        axes = panels[titles.index(title)]
        axes.plot(1e3 * np.array(seconds), ".", markersize=2, color=COLOURS[solver], label=solver)
        axes.set(title=title, xlabel=xlabel, yscale="log")
    panels[0].set_ylabel("milliseconds")
    panels[0].legend(markerscale=5)
    return figure


def _soak(findings: Findings) -> Figure:
    rows = findings.tables["Soak"]
    figure = Figure(figsize=(7, 4), constrained_layout=True)
    axes = figure.subplots()
    axes.plot([row["edges"] for row in rows], [row["MB"] for row in rows], "o-")
    axes.set(xlabel="edges", ylabel="resident memory of the node, MB", ylim=(0, None))
    return figure


PLOTS: dict[str, Callable[[Findings], Figure]] = {
    "batch": partial(_bar_chart, table="Batch"),
    "sweeps": _sweeps,
    "slam": partial(_bar_chart, table="SLAM table"),
    "online": partial(_latencies, xlabel="keyframe"),
    "budget": partial(_latencies, xlabel="keyframe"),
    "robust": partial(_bar_chart, table="Robust", keys=("seconds", "mean degrees")),
    "live": partial(_latencies, xlabel="loop closure"),
    "soak": _soak,
}
