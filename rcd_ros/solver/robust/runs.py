"""Runs of loop closures: neighbours along the odometry at both ends, that agree with each other.

A run is true or false as a whole. Its members would vouch for each other, so it is tested as one.
Two closures agree if the loop that they make with the odometry between them is likely true.

A *trip* is one connected piece of odometry. Nothing predicts a run between two trips, so the search
starts with those that the most other closures between the same trips agree with.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rcd_ros.geometry.quaternions import angles, inverses, products, rotated
from rcd_ros.geometry.vectors import squares
from rcd_ros.graph.dead_reckoning import chain_poses
from rcd_ros.graph.forest import join, order_along, spanning_forest
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import Sliced
from rcd_ros.solver.descent.cost import residuals
from rcd_ros.solver.poses.positions import world_offsets
from rcd_ros.solver.robust.model import (
    MOST_SAMPLES,
    SURE,
    Loops,
    Model,
    arbitrary_distance,
    extent_of,
)
from rcd_ros.solver.robust.scaled_edges import ScaledEdges

# Poses between neighbouring closures of a run. More bridges sparse closures, over a looser test.
REACH = 16
LONGEST = 128  # Poses in a run. Over more, drift would blur what its members have in common.
NEIGHBOURS = 4  # That a closure is compared with. More let a run reach past more false ones.
VOTERS = 64  # Runs that each run between two trips is compared with, the longest first.
MOST_STEP_VARIANCE = 1e8  # More would round away all that follows it in a running sum.
PAIRS_PER_SLICE = 4000


@dataclass(frozen=True)
class Runs:
    """Which of m edges are odometry, and how the c closures that are judged fall into k runs."""

    trusted: Array  # (m,) whether the edge is odometry, and so is always kept
    direction: Array  # (m,) -1 where the edge points back along the odometry, and else 1
    closures: Array  # (c,) the indices of the edges that are judged
    run_of: Array  # (c,) each closure's run
    sizes: Array  # (k,)
    initial: Array  # (k,) whether the search starts with this run
    between_trips: Array  # (k,) whether no odometry joins its ends

    def singly(self, edges: Array) -> Runs:
        """The closures in the mask `edges`, each a run of its own."""
        return _single_runs(self.trusted, self.direction, self.closures[edges[self.closures]])

    def leaders(self) -> Array:
        """(k,) the edge that is the first member of each run."""
        return self.closures[np.unique(self.run_of, return_index=True)[1]]

    def with_any(self, edges: Array) -> Array:
        """A mask of the runs that have a member in the mask `edges`."""
        return np.bincount(self.run_of, edges[self.closures], len(self.sizes)) > 0

    def members(self, runs: Array) -> Array:
        """A mask of the edges that are members of the mask `runs`."""
        return np.bincount(self.closures, runs[self.run_of], len(self.trusted)) > 0


def _single_runs(trusted: Array, direction: Array, closures: Array) -> Runs:
    count = len(closures)
    sizes = np.ones(count, int)
    initial = np.ones(count, bool)
    return Runs(
        trusted, direction, closures, np.arange(count), sizes, initial, between_trips=initial
    )


@dataclass(frozen=True)
class _Corrections:
    """Each edge as a claim on the map that the odometry alone gives, in the world frame.

    The claim is that the edge's later end should turn by `rotation`, and move from `start` to
    `end`. Closures that agree claim the same rigid motion, but for the noise between them.
    """

    trips: Array  # (m, 2) the trips of the earlier and the later end, named by their first nodes
    places: Array  # (m, 2) those ends' places along the odometry
    points_back: Array  # (m,) whether the edge's source is its later end
    rotation: Array  # (m, 4)
    start: Array  # (m, 3)
    end: Array  # (m, 3)
    noise: Array  # (3, m) variance of the rotation, its deviation, variance of the translation
    noise_so_far: Array  # (3, n) the same, summed along the odometry up to each place
    extent: float

    @staticmethod
    def of(edges: ScaledEdges, trusted: Array) -> Sliced[_Corrections]:
        graph = edges.graph
        in_forest = spanning_forest(graph, trusted)
        forest = graph.with_edges(in_forest)
        yield
        place = order_along(forest)
        yield
        positions, rotations = chain_poses(forest, edges.translations[in_forest])
        yield
        sources, targets = graph.pairs.T
        back = place[targets] < place[sources]
        ends = np.where(back[:, None], graph.pairs[:, ::-1], graph.pairs)
        rotation = residuals(graph, rotations)
        rotation[back] = inverses(rotation[back])
        yield
        start = positions[targets]
        end = positions[sources] + world_offsets(graph.pairs, edges.translations, rotations)
        start[back], end[back] = end[back], start[back]
        yield
        noise = 1.0 / np.array([graph.weights, graph.weights**0.5, edges.translation_weights])
        step_noise = np.minimum(noise[:, in_forest], MOST_STEP_VARIANCE)
        step_places = place[forest.pairs].max(axis=1)
        so_far = [np.bincount(step_places, row, graph.nodes).cumsum() for row in step_noise]
        return _Corrections(
            trips=forest.anchor[ends],
            places=place[ends],
            points_back=back,
            rotation=rotation,
            start=start,
            end=end,
            noise=noise,
            noise_so_far=np.array(so_far),
            extent=extent_of(positions),
        )

    def loops(self, pairs: Array) -> Loops:
        """The loops that (k, 2) `pairs` of closures make with the odometry between their ends."""
        a, b = pairs.T
        lever_arm = self.start[b] - self.start[a]
        end_by_a = self.end[a] + rotated(self.rotation[a], lever_arm)
        between = self.noise_so_far[:, self.places[a]] - self.noise_so_far[:, self.places[b]]
        odometry_rotation, odometry_bias, odometry_translation = np.abs(between).sum(axis=2)
        closure_rotation, _, closure_translation = self.noise[:, a] + self.noise[:, b]
        rotation_variance = np.array([closure_rotation, odometry_rotation, odometry_bias**2])
        # Half of the rotation noise acts at each end of the lever arm.
        lever_variance = 0.5 * squares(lever_arm) * rotation_variance
        return Loops(
            rotation_error=angles(products(self.rotation[a], inverses(self.rotation[b]))),
            translation_error=np.sqrt(squares(end_by_a - self.end[b])),
            rotation_variance=rotation_variance,
            translation_variance=np.vstack(
                [lever_variance, closure_translation, odometry_translation]
            ),
            arbitrary_distance=arbitrary_distance(odometry_translation, self.extent),
            closures=np.ones(len(pairs)),
        )

    def fit(self, prior: Model, pairs: Array) -> Sliced[Model]:
        """The model that these `pairs` of closures make likeliest."""
        return (yield from prior.fitted(self.loops(pairs[:: 1 + len(pairs) // MOST_SAMPLES])))

    def each(self, pairs: Array, test: Callable[[Loops], Array]) -> Sliced[Array]:
        """What `test` makes of the loop of each two closures."""
        results = []
        for some in np.array_split(pairs, 1 + len(pairs) // PAIRS_PER_SLICE):
            results.append(test(self.loops(some)))
            yield
        return np.concatenate(results)


def find_runs(edges: ScaledEdges, trusted: Array, prior: Model) -> Sliced[tuple[Runs, Model]]:
    """Group the edges that are not `trusted`. Without odometry each is a run, and all start.

    Also returns the `prior`, limited by the noise that shows within the runs.
    """
    graph, closures = edges.graph, np.flatnonzero(~trusted & edges.can_be_judged)
    if not trusted.any():
        return _single_runs(trusted, np.ones(graph.edges, int), closures), prior
    corrections = yield from _Corrections.of(edges, trusted)

    voting = closures[edges.has_rotation[closures]]
    near = voting[(yield from _neighbours(corrections.places[voting]))]
    same_trips = (corrections.trips[near[:, 0]] == corrections.trips[near[:, 1]]).all(axis=1)
    near = near[same_trips]
    near_model = yield from corrections.fit(prior, near)
    log_odds = yield from corrections.each(near, near_model.log_odds)
    leaders, run_of = _group(edges, corrections, closures, near[log_odds > 0.0])
    yield

    sizes = np.bincount(run_of)
    initial = yield from _runs_that_join_trips(edges, corrections, prior, leaders, sizes)
    earlier_trip, later_trip = corrections.trips[leaders].T
    direction = np.where(corrections.points_back, -1, 1)
    runs = Runs(trusted, direction, closures, run_of, sizes, initial, earlier_trip != later_trip)
    return runs, prior.limited_by(near_model, log_odds)


def _neighbours(places: Array) -> Sliced[Array]:
    """Pairs of rows of the (c, 2) `places` that are within REACH at both ends, a few for each.

    Closures are binned by their earlier end, and sorted by their later end within a bin. A second
    pass, with the bins moved by half, finds the neighbours that the first has parted.
    """
    earlier, later = places.T
    count = max(len(places), 1)
    found = []  # The pair (a, b) as a * count + b.
    for offset in (0, REACH):
        yield
        order = np.lexsort((earlier, later, (earlier + offset) // (2 * REACH)))
        for distance in range(1, NEIGHBOURS + 1):
            a, b = order[:-distance], order[distance:]
            close = np.abs(earlier[a] - earlier[b]) <= REACH
            close &= np.abs(later[a] - later[b]) <= REACH
            found.append(a[close] * count + b[close])
    yield
    codes = np.sort(np.concatenate(found))  # `unique` would hash them, and hold the GIL meanwhile.
    distinct = codes[np.diff(codes, prepend=-1) > 0]
    return np.column_stack(np.divmod(distinct, count))


def _group(
    edges: ScaledEdges, corrections: _Corrections, closures: Array, agreeing: Array
) -> tuple[Array, Array]:
    """Link the `agreeing` pairs of edges, and cut each group into runs of LONGEST poses.

    Returns the first member of each run, and the run of each closure.
    """
    graph = edges.graph
    group_of_edge, _ = join(graph.edges, agreeing)
    group = group_of_edge[closures]
    later = corrections.places[closures, 1]
    group_begins = np.full(graph.edges, graph.nodes)
    np.minimum.at(group_begins, group, later)
    piece = (later - group_begins[group]) // LONGEST
    _, firsts, run_of = np.unique(
        piece * graph.edges + group, return_index=True, return_inverse=True
    )
    return closures[firsts], run_of


def _runs_that_join_trips(
    edges: ScaledEdges, corrections: _Corrections, prior: Model, leaders: Array, sizes: Array
) -> Sliced[Array]:
    """A mask of the runs that join the trips without a loop, those with the most support first.

    Each run is represented by one member, its leader.
    """
    nodes, trips = edges.graph.nodes, corrections.trips[leaders]
    between = np.flatnonzero((trips[:, 0] != trips[:, 1]) & edges.has_rotation[leaders])
    trip_pair = trips[between].astype(np.int64) @ (nodes, 1)  # One number for the two trips.
    support = yield from _support(corrections, prior, leaders[between], trip_pair, sizes[between])
    between = between[np.argsort(-support, kind="stable")]
    _, joins = join(nodes, trips[between])
    chosen = np.zeros(len(sizes), bool)
    chosen[between] = joins
    return chosen


def _support(
    corrections: _Corrections, prior: Model, leaders: Array, trip_pair: Array, sizes: Array
) -> Sliced[Array]:
    """Each run's size, plus the sizes of the runs of the same `trip_pair` that surely agree."""
    order = np.lexsort((-sizes, trip_pair))
    first, last = np.searchsorted(trip_pair[order], [trip_pair, trip_pair + 1])
    run, rank = np.nonzero(np.arange(VOTERS) < (last - first)[:, None])
    pairs = np.column_stack([run, order[first[run] + rank]])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    if not len(pairs):
        return sizes
    model = yield from corrections.fit(prior, leaders[pairs])
    evidence = yield from corrections.each(leaders[pairs], model.evidence)
    run, voter = pairs[evidence > SURE].T
    return sizes + np.bincount(run, sizes[voter], len(leaders))
