"""Runs of loop closures: neighbours along the odometry at both ends, that agree with each other.

A run is true or false as a whole. Its members vouch for each other, so it is tested as one.
Two closures agree if the loop that they make with the odometry between them is likely true.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rcd_ros.geometry.quaternions import angles, inverses, products, rotated
from rcd_ros.geometry.vectors import squares
from rcd_ros.graph.network import Graph
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.placement import spanning_tree
from rcd_ros.solver.poses.positions import fit_positions, world_offsets
from rcd_ros.solver.robust.edges import ScaledEdges
from rcd_ros.solver.robust.model import MOST_SAMPLES, SURE, Loops, Model, extent_of
from rcd_ros.solver.robust.odometry import join, order_along, spanning_forest

REACH = 16  # Poses between neighbouring closures of a run.
LONGEST = 128  # Poses in a run. Over more, drift would blur what its members have in common.
VOTERS = 64  # Runs that each run between two trips is compared with.
PAIRS_PER_SLICE = 4000


@dataclass(frozen=True)
class Runs:
    trusted: Array  # For each edge.
    sign: Array  # For each edge: -1 where it points back along the odometry.
    closures: Array  # The edges that are not trusted.
    run: Array  # For each closure.
    sizes: Array  # For each run.
    first: Array  # The runs to start from: those that join the trips with the most support.

    def singly(self, edges: Array) -> Runs:
        """The closures in the mask `edges`, each a run of its own."""
        closures = self.closures[edges[self.closures]]
        ones = np.ones(len(closures), int)
        return Runs(self.trusted, self.sign, closures, np.arange(len(closures)), ones, ones > 0)

    def any(self, edges: Array) -> Array:
        """For each run, whether the mask `edges` has one of its members."""
        return np.bincount(self.run, edges[self.closures], len(self.sizes)) > 0

    def members(self, runs: Array) -> Array:
        """A mask of the edges in the mask `runs`."""
        return np.bincount(self.closures, runs[self.run], len(self.trusted)) > 0


class _DeadReckoning:
    """Each edge as a claim that the world should turn by `turn`, and take `start` to `end`."""

    def prepare(self, edges: ScaledEdges, tree: Array, trips: Graph) -> Sliced[None]:
        graph, self.place = edges.graph, order_along(trips)
        yield
        rotations = spanning_tree(trips)
        offsets = world_offsets(graph.pairs, edges.translations, rotations)
        positions = yield from fit_positions(trips, offsets[tree])
        self.back = back = np.diff(self.place[graph.pairs])[:, 0] < 0
        self.ends = np.where(back[:, None], graph.pairs[:, ::-1], graph.pairs)
        self.turn, self.extent = residuals(graph, rotations), extent_of(positions)
        yield
        self.start, self.end = positions[graph.pairs[:, 1]], positions[graph.pairs[:, 0]] + offsets
        self.turn[back] = inverses(self.turn[back])
        self.start[back], self.end[back] = self.end[back], self.start[back]
        yield
        self.noise = 1.0 / np.array([graph.weights, graph.weights**0.5, edges.translation_weights])
        steps = np.minimum(self.noise[:, tree], 1e8)  # More would round away all that follows.
        later = self.place[trips.pairs].max(axis=1)
        self.summed = np.array([np.bincount(later, row, graph.nodes).cumsum() for row in steps])

    def loops(self, a: Array, b: Array) -> Loops:
        angle = angles(products(self.turn[a], inverses(self.turn[b])))
        lever = self.start[b] - self.start[a]
        gap = np.sqrt(squares(self.end[a] + rotated(self.turn[a], lever) - self.end[b]))
        first, second = (self.summed[:, self.place[self.ends[edge]]] for edge in (a, b))
        path, own = np.abs(first - second).sum(axis=2), self.noise[:, a] + self.noise[:, b]
        turning = np.array([own[0], path[0], path[1] ** 2])
        shifting = np.vstack([0.5 * squares(lever) * turning, own[2], path[2]])
        return Loops(angle, gap, turning, shifting, np.full(len(a), self.extent), np.ones(len(a)))

    def agree(self, prior: Model, pairs: Array, surely: bool) -> Sliced[Array]:
        """Whether each two closures do, under the model that these `pairs` make likeliest."""
        model = yield from prior.fitted(self.loops(*pairs[:: 1 + len(pairs) // MOST_SAMPLES].T))
        agreeing = []
        for some in np.array_split(pairs, 1 + len(pairs) // PAIRS_PER_SLICE):
            loops = self.loops(*some.T)
            agreeing.append(model.evidence(loops) > SURE if surely else model.log_odds(loops) > 0.0)
            yield
        return np.concatenate(agreeing)


def find_runs(edges: ScaledEdges, trusted: Array, prior: Model) -> Sliced[Runs]:
    graph, closures = edges.graph, np.flatnonzero(~trusted)
    if not trusted.any():
        ones = np.ones(graph.edges, int)
        return Runs(trusted, ones, closures, closures, ones, ~trusted)
    tree = spanning_forest(graph, trusted)
    trips, seen = graph.with_edges(tree), _DeadReckoning()
    yield
    yield from seen.prepare(edges, tree, trips)
    between = trips.anchor[seen.ends].astype(np.int64) @ (graph.nodes, 1)  # Names the two trips.
    voting = closures[edges.has_rotation[closures]]
    near = voting[(yield from _neighbours(*seen.place[seen.ends[voting]].T))]
    near = near[between[near[:, 0]] == between[near[:, 1]]]
    agreeing = near[(yield from seen.agree(prior, near, surely=False))]

    linked, later = join(graph.edges, agreeing)[0][closures], seen.place[seen.ends[closures, 1]]
    begins = np.full(graph.edges, graph.nodes)
    np.minimum.at(begins, linked, later)
    pieces = linked + graph.edges * ((later - begins[linked]) // LONGEST)
    leaders, run = np.unique(pieces, return_index=True, return_inverse=True)[1:]
    yield
    sizes, leaders = np.bincount(run), closures[leaders]  # One member of each run.
    ends = trips.anchor[seen.ends[leaders]]
    links = np.flatnonzero((ends[:, 0] != ends[:, 1]) & edges.has_rotation[leaders])
    support = yield from _support(seen, prior, leaders[links], between, sizes[links])
    links = links[np.argsort(-support, kind="stable")]
    first = np.zeros(len(sizes), bool)
    first[links] = join(graph.nodes, ends[links])[1]
    return Runs(trusted, np.where(seen.back, -1, 1), closures, run, sizes, first)


def _neighbours(low: Array, high: Array) -> Sliced[Array]:
    """Pairs of closures whose ends are both close, a few for each."""
    found = []
    for offset in (0, REACH):
        yield
        order = np.lexsort((low, high, (low + offset) // (2 * REACH)))
        for a, b in ((order[:-gap], order[gap:]) for gap in (1, 2, 3, 4)):
            close = (np.abs(low[a] - low[b]) <= REACH) & (np.abs(high[a] - high[b]) <= REACH)
            found.append(a[close] * len(low) + b[close])
    yield
    codes = np.sort(np.concatenate(found))  # `unique` would hash them, and hold the GIL meanwhile.
    return np.column_stack(np.divmod(codes[np.diff(codes, prepend=-1) > 0], max(len(low), 1)))


def _support(
    seen: _DeadReckoning, prior: Model, links: Array, between: Array, votes: Array
) -> Sliced[Array]:
    """Each link's own `votes`, and those of the links `between` the same trips that agree."""
    trips = between[links]
    order = np.lexsort((-votes, trips))
    first, last = np.searchsorted(trips[order], [trips, trips + 1])
    link, rank = np.nonzero(np.arange(VOTERS) < (last - first)[:, None])
    pairs = np.column_stack([link, order[first[link] + rank]])
    link, voter = pairs[pairs[:, 0] != pairs[:, 1]].T
    agrees = yield from seen.agree(prior, links[np.column_stack([link, voter])], surely=True)
    return votes + np.bincount(link, agrees * votes[voter], len(links))
