"""One picture of a run: the trajectory before and after, the residuals, cost and latency."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.formats.text import replace_file
from rcd_ros.geometry.poses import Pose
from rcd_ros.geometry.quaternions import angles, inverses, products, yaws_and_pitches
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Graph
from rcd_ros.graph.odometry import find_odometry
from rcd_ros.graph.records import Edge, Poses, landmarks, mark_of
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import finish

Axes = Any

_BEFORE = "#d9822b"
_AFTER = "#1f5fa8"
_CLOSURE = "#2a9d6f"
_REJECTED = "#d62839"
_SIGHTING = "#8e6bb8"
_TRUTH = "#c9ccd1"
_ELLIPSE = "#333333"

_FLAT = 0.2  # A path thinner than this share of its width is drawn from above.
_OBLIQUE = np.array([[0.866, 0.25], [-0.5, 0.433], [0.0, 0.866]])  # turned and raised 30 degrees
_ELLIPSE_SHARE = 0.08  # Of the path's width: the most for a typical ellipse's longer half axis.
_MOST_VECTORS = 20_000  # More lines than this go into an SVG or PDF as pixels.
_EXACT_SHARE = 1e-5  # Of the largest residual. An edge on no loop fits closer, to rounding.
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


class _DrawnEdges(NamedTuple):
    """The edges, and a mask for each kind that has a colour."""

    graph: Graph  # Its nodes are in order of age.
    odometry: Array
    closures: Array
    rejected: Array
    sightings: Array


def plot_run(
    path: str | Path,
    before: Mapping[NodeId, Pose],
    after: Mapping[NodeId, Pose],
    edges: Iterable[Edge],
    rejected: Collection[Edge] = (),
    *,
    history: History | None = None,
    truth: Mapping[NodeId, Pose] | None = None,
    title: str = "",
    headings: tuple[str, str] = ("Before", "After"),
    position_covariances: Mapping[NodeId, Array] | None = None,
) -> None:
    """Write the picture in the format of `path`'s suffix. `after` is in order of age.

    The (3, 3) `position_covariances`, along the world's axes, become ellipses on `after`.
    """
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    nodes = list(after)
    drawn = _classified(nodes, list(edges), set(rejected))
    before_rows, after_rows = _rows(before, nodes), _rows(after, nodes)
    truth_rows = _rows(truth, nodes) if truth else None
    picture = io.BytesIO()
    style: Any = _STYLE
    with rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a title in another script
        figure = Figure(figsize=(12, 8), dpi=120, constrained_layout=True)
        figure.suptitle(title.encode(errors="replace").decode().replace("$", r"\$"), fontsize=12)
        grid: Any = figure.add_gridspec(3, 1, height_ratios=(2.3, 0.08, 1))
        legend = figure.add_subplot(grid[1])
        maps = [figure.add_subplot(cell) for cell in grid[0].subgridspec(1, 2)]
        charts = [figure.add_subplot(cell) for cell in grid[2].subgridspec(1, 3 if history else 1)]
        _draw_maps(maps, drawn, before_rows, after_rows, truth_rows, headings)
        if position_covariances:
            centres = _rows(after, list(position_covariances))[:, :3]
            covariances = np.array(list(position_covariances.values()))
            _draw_ellipses(maps[1], centres, covariances, np.ptp(after_rows[:, :3], axis=0))
        legend.set_axis_off()
        legend.legend(*maps[1].get_legend_handles_labels(), loc="center", ncol=6)
        _draw_residuals(charts[0], drawn, before_rows, after_rows)
        if history:
            _draw_history(charts[1], charts[2], history)
        figure.savefig(picture, format=Path(path).suffix[1:].lower() or "png")
    replace_file(Path(path), [picture.getvalue()])


def _rows(poses: Mapping[NodeId, Pose], nodes: list[NodeId]) -> Array:
    """The (n, 7) poses of `nodes`."""
    table = Poses.of(poses)
    return table.rows[[table.places[node] for node in nodes]]


def _classified(nodes: list[NodeId], edges: list[Edge], rejected: set[Edge]) -> _DrawnEdges:
    place = {node: index for index, node in enumerate(nodes)}
    pairs = np.array([(place[e.source], place[e.target]) for e in edges], int).reshape(-1, 2)
    measured = np.array([edge.quaternion_xyzw for edge in edges]).reshape(-1, 4)
    graph = Graph(len(nodes), pairs, measured, np.array([edge.weight for edge in edges]))
    marks = np.array([mark_of(edge.odometry) for edge in edges])
    kept = np.array([edge not in rejected for edge in edges], dtype=bool)
    odometry = kept & finish(find_odometry(nodes, graph, marks)).mask
    sightings = kept & np.isin(pairs, landmarks(nodes, pairs, marks)).any(axis=1)
    return _DrawnEdges(graph, odometry, kept & ~odometry & ~sightings, ~kept, sightings)


def _residual_degrees(graph: Graph, poses: Array) -> Array:
    """For each edge, the angle of `R_i R_ij R_j^T`."""
    sources, targets = graph.pairs.T
    rotations = poses[:, 3:]
    claimed = products(rotations[sources], graph.measured)
    return np.degrees(angles(products(claimed, inverses(rotations[targets]))))


def _draw_maps(
    maps: list[Axes],
    edges: _DrawnEdges,
    before: Array,
    after: Array,
    truth: Array | None,
    headings: tuple[str, str],
) -> None:
    """The trajectory before and after, over the truth. Without any path, the orientations."""
    trajectories = [before, after] if truth is None else [before, after, truth]
    extent = np.ptp(after[:, :3], axis=0)
    has_path = extent.any()
    if has_path:
        projection, labels = _view(extent)
        points = [poses[:, :3] @ projection for poses in trajectories]
    else:
        labels = "yaw (deg)", "pitch (deg)"
        points = [np.degrees(yaws_and_pitches(poses[:, 3:])) for poses in trajectories]
    span = np.max([np.ptp(xy, axis=0) for xy in points], axis=0)  # one scale, to compare them
    for axes, xy, heading, colour in zip(maps, points, headings, (_BEFORE, _AFTER), strict=False):
        if truth is not None:
            true_path = points[-1][edges.graph.pairs[edges.odometry]]
            _draw_lines(axes, true_path, _TRUTH, width=4.0, opacity=1.0, label="truth")
        if has_path:
            _draw_edges(axes, xy, edges, colour)
        else:
            axes.scatter(*xy.T, s=14, color=colour, label="node")
        axes.plot(*xy[0], "o", color="black", markersize=5, zorder=5, label="first node")
        centre = (xy.min(axis=0) + xy.max(axis=0)) / 2
        axes.update_datalim([centre - span / 2, centre + span / 2])
        axes.autoscale_view()
        axes.set_aspect("equal", adjustable="datalim")
        axes.set(title=heading, xlabel=labels[0], ylabel=labels[1])


def _draw_ellipses(axes: Axes, centres: Array, covariances: Array, extent: Array) -> None:
    """For (k, 3) positions on a path of this `extent`, and their (k, 3, 3) covariances.

    Stated noise may be millimetres or far more than the map, so all are drawn at the multiple of
    their deviation that makes a typical one legible. The legend says which.
    """
    projection, _ = _view(extent)
    variances, directions = np.linalg.eigh(projection.T @ covariances @ projection)
    deviations = np.sqrt(np.maximum(variances, 0.0))  # (k, 2), the longer axis last
    is_free = deviations[:, 1] > 0.0
    if not extent.any() or not is_free.any():
        return
    typical = np.median(deviations[is_free, 1])
    sigmas = _round_down(_ELLIPSE_SHARE * extent.max() / typical)
    fits = is_free & (sigmas * deviations[:, 1] < extent.max())  # Nothing measures the others.

    turn = np.linspace(0.0, 2.0 * np.pi, 60)
    circle = np.array([np.cos(turn), np.sin(turn)])
    offsets = sigmas * (directions * deviations[:, None, :]) @ circle  # (k, 2, 60)
    points = centres @ projection
    outlines = (points[:, :, None] + offsets).transpose(0, 2, 1)
    label = f"position, {sigmas:g} sigma"
    _draw_lines(axes, outlines[fits], _ELLIPSE, width=1.0, opacity=0.9, label=label)
    axes.plot(*points[fits].T, ".", color=_ELLIPSE, markersize=3, zorder=4)
    axes.autoscale_view()


def _round_down(value: float) -> float:
    """To one of ..., 0.1, 0.3, 1, 3, 10, 30, ..."""
    power = 10.0 ** math.floor(math.log10(value))
    return 3.0 * power if value >= 3.0 * power else power


def _draw_edges(axes: Axes, xy: Array, edges: _DrawnEdges, path_colour: str) -> None:
    """The odometry comes last, to lie on top."""
    segments = xy[edges.graph.pairs]
    for name, colour, chosen in (
        ("landmark sightings", _SIGHTING, edges.sightings),
        ("rejected", _REJECTED, edges.rejected),
        ("loop closures", _CLOSURE, edges.closures),
    ):
        count = np.count_nonzero(chosen)
        if count:
            opacity = float(np.clip(12 / np.sqrt(count), 0.15, 0.7))  # The more, the fainter.
            label = f"{name} ({count:,})"
            _draw_lines(axes, segments[chosen], colour, width=0.7, opacity=opacity, label=label)
    if edges.odometry.any():
        path = segments[edges.odometry]
        _draw_lines(axes, path, path_colour, width=1.3, opacity=1.0, label="odometry")


def _draw_lines(
    axes: Axes, segments: Array, colour: str, width: float, opacity: float, label: str
) -> None:
    from matplotlib.collections import LineCollection

    lines = LineCollection(list(segments), colors=colour, linewidths=width, alpha=opacity)
    lines.set(capstyle="round", rasterized=len(segments) > _MOST_VECTORS)
    axes.add_collection(lines)
    axes.plot([], [], color=colour, linewidth=max(width, 1.5), label=label)  # a legible key


def _view(extent: Array) -> tuple[Array, tuple[str, str]]:
    """The (3, 2) projection for a path of this extent in x, y and z, and the labels of its axes."""
    thinnest = min((2, 1, 0), key=lambda axis: extent[axis])  # z, where several are as thin
    if extent[thinnest] > _FLAT * extent.max():
        return _OBLIQUE, ("oblique view, z up (m)", "")
    across, up = (axis for axis in range(3) if axis != thinnest)
    return np.eye(3)[:, [across, up]], (f"{'xyz'[across]} (m)", f"{'xyz'[up]} (m)")


def _residual_bins(before: Array, after: Array) -> Array:
    """Logarithmic, over at least two decades, from just below nearly all inexact residuals."""
    largest = max(before.max(initial=0.0), after.max(initial=0.0), 1e-3)
    smallest = largest / 100
    inexact = after[after > _EXACT_SHARE * largest]
    if len(inexact):
        smallest = min(smallest, np.percentile(inexact, 2) / 2)
    return np.geomspace(smallest, 1.2 * largest, 60)


def _draw_residuals(
    axes: Axes, edges: _DrawnEdges, poses_before: Array, poses_after: Array
) -> None:
    before = _residual_degrees(edges.graph, poses_before)
    after = _residual_degrees(edges.graph, poses_after)
    bins = _residual_bins(before, after)
    before, after = np.maximum(before, bins[0]), np.maximum(after, bins[0])
    axes.hist(after[~edges.rejected], bins, color=_AFTER, alpha=0.85, label="after")
    if edges.rejected.any():
        axes.hist(after[edges.rejected], bins, color=_REJECTED, alpha=0.85, label="rejected")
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
