"""One picture of a run: the trajectory before and after, the residuals, cost and latency."""

from __future__ import annotations

import io
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.formats.text import replace_file
from rcd_ros.geometry.poses import Pose, compose, invert
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import trip_order
from rcd_ros.graph.records import Edge, landmarks, mark_of

Axes = Any
Poses = Mapping[NodeId, Pose]

_BEFORE, _AFTER, _CLOSURE, _REJECTED, _TRUTH = "#d9822b", "#1f5fa8", "#2a9d6f", "#d62839", "#c9ccd1"
_SIGHTING = "#8e6bb8"
_FLAT = 0.2  # A path thinner than this share of its width is drawn from above.
_OBLIQUE = np.array([[0.866, 0.25], [-0.5, 0.433], [0.0, 0.866]])  # turned and raised 30 degrees
_MOST_VECTORS = 20_000  # More lines than this go into an SVG or PDF as pixels.
_STYLE = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "legend.frameon": False,
    "legend.fontsize": 9,
}


class History(NamedTuple):
    """The cost after each update, and the seconds that it took and was allowed."""

    costs: list[float]
    latencies: list[float]
    budget: float | None = None


class _Graph(NamedTuple):
    pairs: np.ndarray  # (m, 2) places in the order of age
    kinds: list[tuple[str, str, np.ndarray]]  # label, colour, mask over the edges


def plot_run(
    path: str | Path,
    before: Poses,
    after: Poses,
    edges: Iterable[Edge],
    rejected: Collection[Edge] = (),
    *,
    history: History | None = None,
    truth: Poses | None = None,
    title: str = "",
    headings: tuple[str, str] = ("Before", "After"),
) -> None:
    """Write the picture in the format of `path`'s suffix. `after` is in order of age."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    edges = list(edges)
    graph = _classified(list(after), edges, set(rejected))
    picture = io.BytesIO()
    style: Any = _STYLE
    with rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a title in another script
        figure = Figure(figsize=(12, 8), dpi=120, constrained_layout=True)
        figure.suptitle(title.encode(errors="replace").decode().replace("$", r"\$"), fontsize=12)
        rows: Any = figure.add_gridspec(3, 1, height_ratios=(2.3, 0.08, 1))
        upper, key, lower = rows[0], figure.add_subplot(rows[1]), rows[2]
        maps = [figure.add_subplot(cell) for cell in upper.subgridspec(1, 2)]
        charts = [figure.add_subplot(cell) for cell in lower.subgridspec(1, 3 if history else 1)]
        _draw_maps(maps, graph, before, after, truth, headings)
        key.set_axis_off()
        key.legend(*maps[1].get_legend_handles_labels(), loc="center", ncol=6)
        _draw_residuals(charts[0], graph, _residuals(before, edges), _residuals(after, edges))
        if history:
            _draw_history(charts[1], charts[2], history)
        figure.savefig(picture, format=Path(path).suffix[1:].lower() or "png")
    replace_file(Path(path), [picture.getvalue()])


def _classified(nodes: list[NodeId], edges: list[Edge], rejected: set[Edge]) -> _Graph:
    age = {node: index for index, node in enumerate(nodes)}
    pairs = np.array([(age[edge.source], age[edge.target]) for edge in edges]).reshape(-1, 2)
    out = np.array([edge in rejected for edge in edges], dtype=bool)
    marks = np.array([mark_of(edge.odometry) for edge in edges])
    sightings = np.isin(pairs, landmarks(nodes, pairs, marks)).any(axis=1) & ~out
    gaps = abs(np.diff(trip_order(nodes, pairs)[pairs])).ravel()
    steps = [
        gap == 1 if e.odometry is None else e.odometry for e, gap in zip(edges, gaps, strict=True)
    ]
    odometry = np.array(steps, dtype=bool) & ~out
    kinds = [
        ("odometry", _AFTER, odometry),
        ("loop closures", _CLOSURE, ~odometry & ~out & ~sightings),
        ("rejected", _REJECTED, out),
        ("landmark sightings", _SIGHTING, sightings),
    ]
    return _Graph(pairs, kinds)


def _residuals(poses: Poses, edges: list[Edge]) -> np.ndarray:
    """In degrees."""
    errors = [
        compose(invert(poses[e.target]), compose(poses[e.source], Pose(*e[2:4]))).quaternion_xyzw
        for e in edges
    ]
    turns = np.array(errors).reshape(-1, 4)
    return np.degrees(2 * np.arctan2(np.linalg.norm(turns[:, :3], axis=1), abs(turns[:, 3])))


def _draw_maps(
    maps: list[Axes],
    graph: _Graph,
    before: Poses,
    after: Poses,
    truth: Poses | None,
    headings: tuple[str, str],
) -> None:
    ordered = [[poses[node] for node in after] for poses in (before, after, truth) if poses]
    has_path = np.ptp([pose.translation for pose in ordered[1]], axis=0).any()
    points, labels = _positions(ordered) if has_path else _directions(ordered)
    span = np.max([np.ptp(xy, axis=0) for xy in points], axis=0)  # one scale, to compare them
    for axes, xy, heading, colour in zip(maps, points, headings, (_BEFORE, _AFTER), strict=False):
        if truth:
            _lines(axes, points[2][graph.pairs[graph.kinds[0][2]]], _TRUTH, 4.0, 1.0, "truth")
        if has_path:
            _draw_edges(axes, xy, graph, colour)
        else:
            axes.scatter(*xy.T, s=14, color=colour, label="node")
        axes.plot(*xy[0], "o", color="black", markersize=5, zorder=5, label="first node")
        centre = (xy.min(axis=0) + xy.max(axis=0)) / 2
        axes.update_datalim([centre - span / 2, centre + span / 2])
        axes.autoscale_view()
        axes.set_aspect("equal", adjustable="datalim")
        axes.set(title=heading, xlabel=labels[0], ylabel=labels[1])


def _draw_edges(axes: Axes, xy: np.ndarray, graph: _Graph, path_colour: str) -> None:
    for label, colour, chosen in reversed(graph.kinds):
        if count := np.count_nonzero(chosen):
            segments = xy[graph.pairs[chosen]]
            if label == "odometry":
                _lines(axes, segments, path_colour, 1.3, 1.0, label)
            else:
                opacity = float(np.clip(12 / np.sqrt(count), 0.15, 0.7))
                _lines(axes, segments, colour, 0.7, opacity, f"{label} ({count:,})")


def _lines(
    axes: Axes, segments: np.ndarray, colour: str, width: float, opacity: float, label: str
) -> None:
    from matplotlib.collections import LineCollection

    lines = LineCollection(list(segments), colors=colour, linewidths=width, alpha=opacity)
    lines.set(capstyle="round", rasterized=len(segments) > _MOST_VECTORS)
    axes.add_collection(lines)
    axes.plot([], [], color=colour, linewidth=max(width, 1.5), label=label)  # a legible key


def _positions(runs: list[list[Pose]]) -> tuple[list[np.ndarray], tuple[str, str]]:
    points = [np.array([pose.translation for pose in run]) for run in runs]
    extent = np.ptp(points[1], axis=0)
    thinnest = 2 - int(np.argmin(extent[::-1]))  # z, where several are as thin
    if extent[thinnest] > _FLAT * extent.max():
        return [xyz @ _OBLIQUE for xyz in points], ("oblique view, z up (m)", "")
    across, up = (axis for axis in range(3) if axis != thinnest)
    return [xyz[:, [across, up]] for xyz in points], (f"{'xyz'[across]} (m)", f"{'xyz'[up]} (m)")


def _directions(runs: list[list[Pose]]) -> tuple[list[np.ndarray], tuple[str, str]]:
    """For a graph of rotations alone: where each body's x axis points."""
    points = []
    for run in runs:
        x, y, z, w = np.array([pose.quaternion_xyzw for pose in run]).T
        yaw = np.arctan2(2 * (x * y + w * z), 1 - 2 * (y * y + z * z))
        pitch = np.arcsin(np.clip(2 * (w * y - x * z), -1, 1))
        points.append(np.degrees(np.column_stack([yaw, pitch])))
    return points, ("yaw (deg)", "pitch (deg)")


def _draw_residuals(axes: Axes, graph: _Graph, before: np.ndarray, after: np.ndarray) -> None:
    largest = max(before.max(initial=0.0), after.max(initial=0.0), 1e-3)
    inexact = after[after > largest / 1e5]  # An edge on no loop fits to rounding.
    smallest = min(np.percentile(inexact, 2) / 2 if len(inexact) else largest, largest / 100)
    bins = np.geomspace(smallest, 1.2 * largest, 60)
    before, after = np.maximum(before, bins[0]), np.maximum(after, bins[0])
    out = graph.kinds[2][2]
    axes.hist(after[~out], bins, color=_AFTER, alpha=0.85, label="after")
    if out.any():
        axes.hist(after[out], bins, color=_REJECTED, alpha=0.85, label="rejected")
    axes.hist(before, bins, color=_BEFORE, histtype="step", linewidth=1.3, label="before")
    axes.set(title="Residuals", ylabel="edges", xscale="log", yscale="log")
    axes.set_xlabel("angle (deg); the first bin holds all below it")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_ylim(0.7, 30 * axes.get_ylim()[1])  # room for the legend
    axes.legend(loc="upper right", ncol=3, columnspacing=1.0, handlelength=1.0)


def _draw_history(cost: Axes, latency: Axes, history: History) -> None:
    cost.plot(history.costs, color=_AFTER, linewidth=1.3, drawstyle="steps-post")
    cost.set(title="Cost", xlabel="update")
    milliseconds = 1e3 * np.array(history.latencies)
    many = len(milliseconds) > _MOST_VECTORS
    latency.plot(milliseconds, ".", color=_AFTER, markersize=2.5, alpha=0.6, rasterized=many)
    latency.set(title="Latency", xlabel="update", ylabel="ms", yscale="log")
    latency.yaxis.set_major_formatter("{x:g}")
    if history.budget:
        budget = 1e3 * history.budget
        latency.axhline(budget, color="#555555", linestyle="--", linewidth=1, label="budget")
        latency.set_ylim(top=5 * max(budget, milliseconds.max(initial=0.0)))
        latency.legend(loc="upper left")
