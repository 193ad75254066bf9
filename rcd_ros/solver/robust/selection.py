"""Chooses the loop closures to keep, as the best of several searches."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.graph.arrays import Graph
from rcd_ros.jit import Array
from rcd_ros.quaternions import angles
from rcd_ros.slices import Sliced
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.robust.mixture import LEAST_SPREAD, Mixture
from rcd_ros.solver.robust.odometry import likely_odometry, spanning_forest
from rcd_ros.solver.robust.openings import wide_open
from rcd_ros.solver.robust.probe import PROBES
from rcd_ros.solver.robust.runs import Runs, backbone, find_runs
from rcd_ros.solver.robust.search import Search

HEADROOM = 1.2
# A rival lets in what would pass at the first multiple of the scale, and goes on under the second.
RIVALS = (3.0, 1.0), (7.0, 1.0), (2.5, 2.5)
# Near misses agree with each other, and the score credits each with the other's support. So where
# there are any, a rival pays this much log likelihood for each further run that it keeps.
PRICE_OF_A_RUN = 2.0
MOST_RIVALS = 4  # Of each sort, while each beats the last.
MOST_SEARCHES_AGAIN = 3  # After closures were found false by their translations.
DENSE_DEGREE = 12.0  # From here on a graph without odometry is not tried from a tree.
SUSPECT_ANGLE = np.radians(10.0)
MOST_SEARCHED_EDGES = 100_000


@dataclass(frozen=True)
class Selection:
    kept: Array
    trusted: Array
    rotations: Array
    mixture: Mixture
    unit_weight: float  # The weight that `mixture.scale` refers to: the median.


def checked_scale(value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(value, (int, float, np.number)) or not 0.0 < value <= np.pi:
        raise InputError(f"inlier_scale must be None or radians from above 0 to pi, not {value!r}")
    return float(value)


def _in_median_units(graph: Graph) -> tuple[Graph, float]:
    unit = float(np.median(graph.weights)) if graph.edges else 1.0
    return Graph(graph.nodes, graph.pairs, graph.measured, graph.weights / unit, graph.given), unit


def select(
    graph: Graph,
    marks: Array,
    follows: Array,
    scale: float | None,
    translations: Array | None = None,
) -> Sliced[Selection]:
    """Keep the odometry, the likely closures, and enough to leave the components whole.

    `marks` and `follows` are those of `likely_odometry`. `translations` are NaN where unknown.
    """
    graph, unit = _in_median_units(graph)
    yield
    marked, trusted = marks == 1, likely_odometry(graph, marks, follows)
    yield
    best = yield from _search(graph, trusted, scale)
    doubted = best.kept.sum() < 0.95 * graph.edges and graph.edges >= 2.5 * graph.nodes
    if doubted and (trusted & ~marked).any():
        other = yield from _search(graph, marked, scale)  # Perhaps the ids misled.
        tighter = other.mixture.scale < 1.5 * best.mixture.scale or not best.convincing
        noise = 3.0 * other.mixture.scale + LEAST_SPREAD
        met, met_before = (
            np.mean(angles(residuals(graph, search.rotations)) < noise) for search in (other, best)
        )
        if other.convincing and tighter and met > met_before and met > 0.4:
            best = other
    selection = Selection(best.kept, best.trusted, best.rotations, best.mixture, unit)
    if translations is not None and not np.isnan(translations).all():
        selection = yield from _without_open_loops(graph, selection, translations, scale)
    return selection


def _without_open_loops(
    graph: Graph, selection: Selection, translations: Array, scale: float | None
) -> Sliced[Selection]:
    """Such closures have bent the estimate and kept true ones out, so the search starts again."""
    trusted, known = selection.trusted, np.isfinite(translations).sum(axis=1) == 3
    translations, gate = np.where(known[:, None], translations, 0.0), 2.0 * (scale or 0.0)
    yield
    tree = spanning_forest(graph, np.flatnonzero(trusted & known))
    allowed = np.ones(graph.edges, bool)
    for again in range(MOST_SEARCHES_AGAIN, -1, -1):
        yield
        rotations, kept = selection.rotations, selection.kept
        found = yield from wide_open(graph, translations, rotations, tree, kept & known, gate)
        # Those rejected anyway stay, or the mixture would think false closures rare.
        allowed &= trusted | ~(found & known & kept)
        if not again or allowed[kept].all():
            break
        search = yield from _search(graph.with_edges(allowed), trusted[allowed], scale)
        kept = allowed.copy()
        kept[allowed] = search.kept
        selection = replace(
            selection, kept=kept, rotations=search.rotations, mixture=search.mixture
        )
    return replace(selection, kept=kept & allowed)


def _search(graph: Graph, trusted: Array, scale: float | None) -> Sliced[Search]:
    """Search upwards from a tree, and if that leaves doubt downwards from all edges.

    The first copes with any share of false closures, if there is odometry that drifts moderately.
    The second needs no odometry, but a true majority.
    """
    tree = yield from backbone(graph, trusted)
    runs = yield from find_runs(graph, trusted, scale)
    yield
    up = Search(graph, trusted, tree, scale, HEADROOM)
    if tree.all():
        return up
    tried = trusted.any() or 2 * graph.edges < DENSE_DEGREE * graph.nodes
    if tried:
        up = yield from _best_of_rivals(up, runs)
        if up.kept.all() or (up.convincing and trusted.sum() > 0.5 * tree.sum()):
            return up
    down = Search(graph, trusted, np.ones(graph.edges, bool), scale, math.inf)
    yield from down.settle(runs)
    # False closures can be bent to fit each other, but only by calling it noise.
    bent = up.fitted.gain > 3.0 and down.mixture.scale > 3.0 * up.mixture.scale and trusted.any()
    return up if tried and (bent or up.fitted.score > down.fitted.score) else down


def _best_of_rivals(best: Search, runs: Runs) -> Sliced[Search]:
    yield from best.settle(runs)
    for leniency, rise in RIVALS:
        for _ in range(MOST_RIVALS):
            rival = best.loosened(runs, leniency)
            if rival is None:
                break
            rival.ceiling = rise * best.mixture.scale
            yield from rival.settle(runs)
            price = PRICE_OF_A_RUN if best.fitted.shape.near_misses else 0.0
            more = max(rival.runs_kept - best.runs_kept, 0)
            if rival.fitted.score <= best.fitted.score + 0.5 + price * more:
                break
            best = rival
    return best


def suspects(graph: Graph, marks: Array, follows: Array, rotations: Array) -> Sliced[Array]:
    """Edges that look false at the least-squares `rotations`, the worst first.

    One round says whether there are any. Only then does the search find out which they are.
    """
    graph, trusted = _in_median_units(graph)[0], likely_odometry(graph, marks, follows)
    runs = yield from find_runs(graph, trusted, None)
    if graph.edges - graph.nodes + graph.components < 3 or not len(runs.closures):
        return np.empty(0, int)  # Too few loops to tell noise from error.
    search = Search(graph, trusted, np.ones(graph.edges, bool), None, math.inf)
    search.rotations = rotations.copy()
    large = graph.edges > MOST_SEARCHED_EDGES
    innovation, odds = yield from search.judge(runs, 4 if large else PROBES)
    off = np.zeros(graph.edges)
    off[runs.closures] = np.where(odds < 0.5, innovation, 0.0)[runs.run]
    if off.max() > SUSPECT_ANGLE and not large:
        selection = yield from select(graph, marks, follows, None)
        off = angles(residuals(graph, selection.rotations)) * ~selection.kept
    worst = np.argsort(-off, kind="stable")
    return worst[off[worst] > SUSPECT_ANGLE]
