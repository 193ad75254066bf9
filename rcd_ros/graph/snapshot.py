"""The graph at one moment: what a solve, a background job and a file writer all work on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rcd_ros.graph.allocation import on_disk
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Graph
from rcd_ros.graph.pose_priors import PosePriors
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edges, landmarks
from rcd_ros.runtime.jit import Array


class StatedNoise(NamedTuple):
    """The edges' information matrices as the input gave them.

    Sources tend to repeat one matrix, so a run of edges with the same matrix shares one row.
    """

    matrices: Array  # (k, 21) upper triangles, translation first; zero where none was given
    matrix_of_edge: Array  # (m,) rows of `matrices`
    planar: Array  # (m,) whether the edge came as x, y and yaw

    @staticmethod
    def of(information: Array, planar: Array) -> StatedNoise:
        """From one (m, 21) row for each edge."""
        starts_run = np.ones(len(information), bool)
        starts_run[1:] = (information[1:] != information[:-1]).any(axis=1)
        matrix_of_edge = np.cumsum(starts_run, dtype=np.int32) - 1
        return StatedNoise(information[starts_run], matrix_of_edge, planar)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A checked copy of n nodes, oldest first, and m edges. Nobody writes to it.

    Any thread may read one while the graph that it came from goes on changing. `take_snapshot`
    makes one of a store, and `solver.intake` of a caller's arrays.
    """

    ids: list[NodeId]
    ages: Array  # (n,) how many nodes the store had seen before each
    given: Array  # (n, 4) the input's orientation, or the identity
    given_positions: Array  # (n, 3) the input's position, or the origin
    posed: Array  # (n,) whether the input gave a pose
    fixed: Array  # (n,) whether `FIX` holds the node at `given` and `given_positions`
    stamps: Array  # (n,) seconds, or zero where the input gave none

    pairs: Array  # (m, 2) places in `ids`
    measured: Array  # (m, 4) unit quaternions of `R_source^T R_target`
    weights: Array  # (m,)
    translations: Array  # (m, 3) in the source's frame
    translation_weights: Array  # (m,) zero without a translation, and NaN where none is stated
    marks: Array  # (m,) ODOMETRY, CLOSURE or UNMARKED
    kept: Array  # (m,) False for an edge that `robust` has left out
    numbers: Array  # (m,) the number by which the caller knows each edge
    arrivals: Array  # (m,) how many edges and priors came before each
    edge_of_number: Array  # The inverse of `numbers`, with -1 for a number that is no edge.

    priors: Priors | None = None
    pose_priors: PosePriors | None = None  # Their rotation parts are in `priors` too.
    noise: StatedNoise | None = None  # Only where it was asked for: it is most of an edge's size.

    @cached_property
    def graph(self) -> Graph:
        """All edges, kept or not, as the kernels read them."""
        return Graph(
            len(self.ids), self.pairs, self.measured, self.weights, self.given, self.priors
        )

    @cached_property
    def prior_is_stated_whole(self) -> Array:
        """For each of `priors`, whether it is the rotation part of one of `pose_priors`."""
        priors = self.priors or Priors.of([])
        if self.pose_priors is None:
            return np.zeros(len(priors.weights), bool)
        return self.pose_priors.state(priors)

    def with_kept(self, kept: Array) -> Snapshot:
        """The same graph under another verdict of `robust`."""
        return self if np.array_equal(kept, self.kept) else replace(self, kept=kept)

    def without_translations(self) -> Snapshot:
        """The same graph, as if its edges had measured rotations alone."""
        edges = len(self.weights)
        return replace(self, translations=np.zeros((edges, 3)), translation_weights=np.zeros(edges))

    def with_bulk_on_disk(self) -> Snapshot:
        """The same, with the large columns that no rotation solve reads in temporary files."""
        noise = self.noise and self.noise._replace(matrices=on_disk(self.noise.matrices))
        return replace(self, noise=noise, given_positions=on_disk(self.given_positions))

    def constrained(self) -> Array:
        """For each node, whether it has an edge or a prior."""
        constrained = self.graph.links.degree > 0
        if self.priors is not None:
            constrained[self.priors.nodes] = True
        return constrained

    def numbers_by_arrival(self) -> Array:
        """The numbers of all edges, oldest first."""
        return self.numbers[np.argsort(self.arrivals, kind="stable")]

    def stated_noise(self) -> StatedNoise:
        assert self.noise is not None, "this needs a snapshot that was taken with its noise"
        return self.noise

    def edges(self, numbers: Array) -> Edges:
        """All values of the edges with these numbers. The snapshot must have its `noise`."""
        noise = self.stated_noise()
        rows = self.edge_of_number[numbers]
        places, pairs = np.unique(self.pairs[rows], return_inverse=True)
        return Edges.from_columns(
            [self.ids[place] for place in places.tolist()],
            pairs.reshape(-1, 2),
            self.translations[rows],
            self.measured[rows],
            noise.matrices[noise.matrix_of_edge[rows]],
            self.weights[rows],
            self.translation_weights[rows],
            self.marks[rows],
            noise.planar[rows],
        )

    def priors_by_id(self) -> Priors:
        """The priors, with ids in place of their nodes' places."""
        priors = self.priors or Priors.of([])
        return priors._replace(nodes=[self.ids[place] for place in priors.nodes])

    def stamps_by_id(self) -> dict[NodeId, float]:
        """For the nodes that have a stamp."""
        stamps = zip(self.ids, self.stamps.tolist(), strict=True)
        return {node: stamp for node, stamp in stamps if stamp}

    def landmarks(self) -> list[int]:
        """The places of the nodes that are no keyframes."""
        return landmarks(self.ids, self.pairs, self.marks)
