"""Positions from known rotations, where one weight for each edge does not say enough.

With the offsets `o = R_i t_ij`, it minimises

    sum over edges (p_j - p_i - o)^T W (p_j - p_i - o)  +  sum over fixes r^T W r

while some nodes are held. Most edges have `W = w I`. A *partial* edge knows only some axes of its
translation, and has its weight on those alone. The axes then mix, so this takes the block factor.
It solves for corrections to good positions, so that large coordinates cost no digits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.geometry.quaternions import matrices, products
from rcd_ros.graph.network import Graph
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.graph.weights import UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import finish
from rcd_ros.solver.poses.fixes import Fixes
from rcd_ros.solver.poses.information import (
    TRANSLATION,
    TRANSLATION_BLOCK,
    OpenAxes,
    from_axes,
    has_stated_noise,
)
from rcd_ros.solver.poses.linearisation import times_vectors
from rcd_ros.solver.poses.positions import conjugate_gradients, world_offsets
from rcd_ros.solver.poses.sums import NodeSums
from rcd_ros.sparse.normal_equations import Held, NormalEquations

CORRECTIONS = 3  # The first solves it. The others make up for rounding in the factor.


class PartialEdges(NamedTuple):
    rows: Array  # (k,) among the kept edges
    information: Array  # (k, 3, 3) in the frame of the measured pose

    @staticmethod
    def of(snapshot: Snapshot) -> PartialEdges | None:
        """Each has one over the mean variance of its measured axes, and next to none on others."""
        stated = snapshot.noise
        if stated is None:
            return None
        open_axes = OpenAxes.of(stated.matrices[:, TRANSLATION_BLOCK])
        unknown = open_axes.placeholders()
        is_partial = unknown.any(axis=1) & (unknown | (open_axes.values > 0.0)).all(axis=1)
        if not is_partial.any() or not has_stated_noise(snapshot):
            return None
        unknown, values, axes = (x[is_partial] for x in (unknown, *open_axes[1:]))
        variances = np.divide(1.0, values, out=np.zeros_like(values), where=~unknown)
        weights = (~unknown).sum(axis=1) / variances.sum(axis=1)
        blocks = from_axes(np.where(unknown, UNKNOWN_WEIGHT, weights[:, None]), axes)

        partial_matrices = open_axes.rows[is_partial]
        matrix_of_edge = stated.matrix_of_edge[snapshot.kept]
        rows = np.flatnonzero(np.isin(matrix_of_edge, partial_matrices))
        return PartialEdges(rows, blocks[partial_matrices.searchsorted(matrix_of_edge[rows])])


class PositionFit:
    """`graph` has the snapshot's kept edges."""

    def __init__(self, snapshot: Snapshot, graph: Graph, partial: PartialEdges | None) -> None:
        self._snapshot = snapshot
        self._graph = graph
        self._partial = partial
        self._equations = NormalEquations.of(graph, 3)
        self._at_sources = NodeSums(graph.pairs[:, 0], graph.nodes)
        self._at_targets = NodeSums(graph.pairs[:, 1], graph.nodes)

    def solved(self, poses: Array, held: Held, fixes: Fixes | None) -> Array:
        """The (n, 7) poses with the best positions. Of `held`, only the translations count."""
        graph, snapshot = self._graph, self._snapshot
        offsets = world_offsets(graph.pairs, snapshot.translations[snapshot.kept], poses[:, 3:])
        on_edges = self._edge_information(poses[:, 3:])
        on_nodes = np.zeros((graph.nodes, 3, 3))
        if fixes is not None:
            at_fixes = NodeSums(fixes.nodes, graph.nodes)
            on_nodes = at_fixes(fixes.information)
        held = Held(held.nodes, held.projectors[:, TRANSLATION, TRANSLATION])
        solve = self._solver(on_edges, on_nodes, held)

        poses = poses.copy()
        for _ in range(CORRECTIONS):
            gradient = self._edge_forces(on_edges, graph.differences(poses[:, :3]) - offsets)
            if fixes is not None:
                gradient += at_fixes(times_vectors(fixes.information, fixes.residuals(poses)))
            poses[:, :3] -= solve(gradient)
        return poses

    def _edge_information(self, rotations: Array) -> Array:
        """The (m, 3, 3) `W`, along the world's axes."""
        snapshot, partial = self._snapshot, self._partial
        information = snapshot.translation_weights[snapshot.kept][:, None, None] * np.eye(3)
        if partial is not None:
            sources = rotations[self._graph.pairs[partial.rows, 0]]
            axes = matrices(products(sources, self._graph.measured[partial.rows]))
            information[partial.rows] = axes @ partial.information @ axes.swapaxes(1, 2)
        return information

    def _edge_forces(self, information: Array, residuals: Array) -> Array:
        """(n, 3): each edge adds `W r` at its target, and takes it from its source."""
        forces = times_vectors(information, residuals)
        return self._at_targets(forces) - self._at_sources(forces)

    def _solver(self, on_edges: Array, on_nodes: Array, held: Held) -> Callable[[Array], Array]:
        """By the factor, or by conjugate gradients where the graph is too large for one."""
        diagonal = self._at_sources(on_edges) + self._at_targets(on_edges) + on_nodes
        if self._equations is not None:
            if not self._equations.factorise(diagonal, on_edges, held):
                raise InputError("the information of the translations and fixes overflows")
            return self._equations.solve

        # A preconditioner that is zero in the held directions keeps the solution out of them.
        free = np.eye(3) - held.projectors
        diagonal[held.nodes] = free @ diagonal[held.nodes] @ free
        inverses = np.linalg.pinv(diagonal, hermitian=True)

        def times_matrix(x: Array) -> Array:
            by_edges = self._edge_forces(on_edges, self._graph.differences(x))
            return by_edges + times_vectors(on_nodes, x)

        def over_diagonal(x: Array) -> Array:
            return times_vectors(inverses, x)

        return lambda right: finish(conjugate_gradients(times_matrix, over_diagonal, right))
