"""Where the search starts without odometry: from the edges that close a triangle.

Least squares over all edges folds a map with many false ones, and then nothing in it fits. Three
edges that join three nodes can be checked without any map, and seldom close unless all are true.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rcd_ros.geometry.quaternions import angles, inverses, products, rotated
from rcd_ros.geometry.vectors import squares
from rcd_ros.graph.forest import spanning_forest
from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced, spans
from rcd_ros.solver.robust.model import (
    CLOSURE_ROTATION,
    CLOSURE_TRANSLATION,
    LEAST_TRANSLATION_ERROR,
    MOST_SAMPLES,
    Loops,
    Model,
)
from rcd_ros.solver.robust.runs import Runs
from rcd_ros.solver.robust.scaled_edges import ScaledEdges

MOST_TRIES = 100_000  # Of a third node, over all edges. More would find more, and take longer.
TRIES_PER_SLICE = 4000
# With a smaller share of the edges in triangles, or of the nodes in closed ones, triangles say too
# little of the graph to start from.
LEAST_COVERED_SHARE = 0.5


def start_from_triangles(
    edges: ScaledEdges, runs: Runs, prior: Model, chain: Array
) -> Sliced[tuple[Runs, Model]]:
    """The `runs`, with those initial that close a triangle, and the `prior`, limited by them.

    The pieces that this leaves are joined by the mask `chain`, of edges between consecutive ids,
    as far as it goes. A graph with few triangles starts from all its edges.
    """
    graph = edges.graph
    from_all_edges = replace(runs, initial=np.ones_like(runs.initial)), prior
    triangles = yield from _find_triangles(graph)
    triangles = triangles[edges.has_rotation[triangles >> 1].all(axis=1)]
    if len(np.unique(triangles >> 1)) < LEAST_COVERED_SHARE * graph.edges:
        return from_all_edges

    model = yield from prior.fitted(_loops(edges, triangles[:: 1 + len(triangles) // MOST_SAMPLES]))
    log_odds = np.empty(len(triangles))
    for first, last in spans(len(triangles), TRIES_PER_SLICE):
        log_odds[first:last] = model.log_odds(_loops(edges, triangles[first:last]))
        yield
    closed = triangles[log_odds > 0.0]
    if len(np.unique(graph.links.ends[closed])) < LEAST_COVERED_SHARE * graph.nodes:
        return from_all_edges
    closes_one = np.zeros(graph.edges, bool)
    closes_one[closed >> 1] = True
    initial = closes_one | spanning_forest(graph, closes_one, np.flatnonzero(chain))
    return replace(runs, initial=runs.with_any(initial)), prior.near(model)


def _find_triangles(graph: Graph) -> Sliced[Array]:
    """(t, 3) half-edges, by which each triangle leaves its nodes i, j and k in turn.

    For each edge from i to j, the neighbours of j are tried as k: all, or some that are spread
    evenly. So a triangle may be found from each of its edges.
    """
    ends = graph.links.ends.astype(np.int64)
    _, _, _, start, degree, halves = graph.links
    keys = ends * graph.nodes + ends[np.arange(len(ends)) ^ 1]  # Each half-edge's own and far node.
    by_key = np.argsort(keys, kind="stable")
    sorted_keys = keys[by_key]
    most_tries = min(1 + MOST_TRIES // graph.edges, int(degree.max()))
    found = []
    for first, last in spans(graph.edges, 1 + TRIES_PER_SLICE // most_tries):
        yield
        neighbours = degree[ends[2 * first + 1 : 2 * last : 2]].astype(np.int64)
        tries = np.minimum(neighbours, most_tries)
        row, rank = np.nonzero(np.arange(most_tries) < tries[:, None])
        from_i = 2 * (first + row)
        place = (row + rank * neighbours[row] // tries[row]) % neighbours[row]
        from_j = halves[start[ends[from_i ^ 1]] + place].astype(np.int64)
        wanted = ends[from_j ^ 1] * graph.nodes + ends[from_i]
        at = np.searchsorted(sorted_keys, wanted).clip(max=len(keys) - 1)
        found.append(np.column_stack([from_i, from_j, by_key[at]])[sorted_keys[at] == wanted])
    return np.concatenate(found)


def _loops(edges: ScaledEdges, triangles: Array) -> Loops:
    """Go round each triangle, in the frame of its first node. All its edges count as closures."""
    count = len(triangles)
    rotation = np.tile((0.0, 0.0, 0.0, 1.0), (count, 1))
    position = np.zeros((count, 3))
    rotation_variance = np.zeros((3, count))
    translation_variance = np.zeros((5, count))
    squared_lengths = np.zeros(count)
    for half in triangles.T:
        edge = half >> 1
        backwards = (half & 1 == 1)[:, None]
        measured, translation = edges.graph.measured[edge], edges.translations[edge]
        after = products(rotation, np.where(backwards, inverses(measured), measured))
        position += np.where(
            backwards, -rotated(after, translation), rotated(rotation, translation)
        )
        rotation = after
        rotation_variance[CLOSURE_ROTATION] += 1.0 / edges.graph.weights[edge]
        translation_variance[CLOSURE_TRANSLATION] += 1.0 / edges.translation_weights[edge]
        squared_lengths += squares(translation)
    # Each rotation error has about one side as its lever arm.
    translation_variance[CLOSURE_ROTATION] = (
        rotation_variance[CLOSURE_ROTATION] * squared_lengths / 3
    )
    return Loops(
        rotation_error=angles(rotation),
        translation_error=np.sqrt(squares(position)),
        rotation_variance=rotation_variance,
        translation_variance=translation_variance,
        # That of three sides in any directions.
        arbitrary_distance=np.sqrt(squared_lengths) + LEAST_TRANSLATION_ERROR,
        closures=np.ones(count),
    )
