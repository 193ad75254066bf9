"""Online rotation averaging: add edges as they come, and update within a time budget."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import InputError, UnknownIdError
from rcd_ros.geometry.quaternions import IDENTITY, UNTURNED, Quaternion, unit
from rcd_ros.graph.edge_index import NONE, ROWS, find
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import mark_of
from rcd_ros.graph.store import Store
from rcd_ros.online.connectivity import LEFT_OUT, NOT_ADDED
from rcd_ros.online.engine import Engine
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.online_warmup import load_kernels
from rcd_ros.solver.intake import (
    check_ends,
    check_size,
    checked_prior,
    checked_quaternion,
    checked_translation,
    checked_weight,
)


class Averager(Engine):
    """A growing graph and its rotations. Use it from one thread at a time.

    The first one in a process loads the compiled kernels, so that no update has to.

    Args:
        robust: Leave out false loop closures.
        inlier_scale: The noise of a typical true edge in radians, or None to estimate it.
        method: `auto`, or the paper's `rcdl` or `rcd`.
    """

    def __init__(
        self, robust: bool = False, inlier_scale: float | None = None, method: str = "auto"
    ) -> None:
        super().__init__(Store(), method, robust, inlier_scale, translations=True)
        load_kernels(robust)

    def add_node(self, node: NodeId, quaternion_xyzw: Any = None) -> None:
        """Declare a node, and where it stays if it is its component's first. Optional."""
        node = checked_id(node)
        if node in self._store.rows:
            return
        try:
            given = IDENTITY if quaternion_xyzw is None else checked_quaternion(quaternion_xyzw)
        except InputError as error:
            raise InputError(f"node {node!r}: {error}") from None
        check_size(self._store.nodes + 1, 0)
        self._add_node(node, unit(given))

    def add_edge(
        self,
        i: NodeId,
        j: NodeId,
        quaternion_xyzw: Any,
        weight: float = 1.0,
        *,
        odometry: bool | None = None,
        translation: Any = None,
        translation_weight: float | None = None,
        distinct: bool = False,
    ) -> int:
        """Add a measurement of `R_i^T R_j`, and return its number. A new node is placed at once.

        An exact repeat returns the number it has already, unless `distinct` is set. `odometry`
        tells `robust` whether to trust the edge; None leaves that to the ids. A `translation`, in
        the frame of `i`, is more evidence for it, and its weight is one over its variance.
        """
        store = self._store
        try:
            i, j = checked_id(i), checked_id(j)
            check_ends(i, j)
            q, weight = checked_quaternion(quaternion_xyzw), checked_weight(weight)
            if translation is not None:
                stated = (
                    np.nan if translation_weight is None else checked_weight(translation_weight)
                )
                translation = *checked_translation(translation), stated
        except InputError as error:
            raise type(error)(f"edge from {_short(i)} to {_short(j)}: {error}") from None
        source, target = store.rows.get(i, NONE), store.rows.get(j, NONE)
        digest, inliers = 0 if distinct else hash(q) | 1, self._inliers
        if store.nodes + 2 > limits.MAX_NODES or store.counts[ROWS] >= limits.MAX_EDGES:
            edge = source, target, unit(q), weight, digest
            repeat = min(source, target) != NONE and find(store.links, store.index, *edge) != NONE
            nodes = store.nodes + (source == NONE) + (target == NONE)
            check_size(nodes, len(store) + (not repeat))
        source = self._add_node(i) if source == NONE else source
        target = self._add_node(j) if target == NONE else target
        if inliers:
            inliers.reconnect()
        mark = mark_of(odometry)
        number, effect = self._estimate.add(source, target, q, weight, digest, mark, not inliers)
        if effect != NOT_ADDED:
            self._has_new_edges = True
            if inliers and translation is not None:
                store.translations[number] = translation
            if inliers and effect == LEFT_OUT:
                inliers.hold(number)
        return number

    def add_gravity(self, node: NodeId, up: Any, weight: float = 1.0) -> int:
        """Add `2 w |R u - z|^2`, for the vertical `u` in the node's frame. Returns its number."""
        return self._add_prior(checked_prior(node, up, weight, whole=False))

    def add_prior(self, node: NodeId, quaternion_xyzw: Any, weight: float = 1.0) -> int:
        """Add `w |R - P|_F^2`, and return its number."""
        return self._add_prior(checked_prior(node, quaternion_xyzw, weight, whole=True))

    def withdraw(self, number: int) -> None:
        """Take back the edge or prior with this number, which a later one may then be given."""
        if not self._store.holds(number):
            raise UnknownIdError(f"there is no edge number {number}")
        self._remove_edge(int(number))

    def remove_edge(self, i: NodeId, j: NodeId, quaternion_xyzw: Any = None) -> int:
        """Withdraw all edges between two nodes, or those from `i` to `j` with this quaternion.

        Returns how many there were. The nodes stay, and their component may split.
        """
        numbers = self._between(i, j, quaternion_xyzw)
        for number in numbers:
            self._remove_edge(number)
        return len(numbers)

    def replace_edge(
        self,
        i: NodeId,
        j: NodeId,
        quaternion_xyzw: Any,
        weight: float = 1.0,
        *,
        odometry: bool | None = None,
        translation: Any = None,
        translation_weight: float | None = None,
    ) -> int:
        """Make this the only edge between two nodes, and return its number."""
        number = self.add_edge(
            i,
            j,
            quaternion_xyzw,
            weight,
            odometry=odometry,
            translation=translation,
            translation_weight=translation_weight,
        )
        for old in self._between(i, j, None):
            if old != number:
                self._remove_edge(old)
        return number

    def remove_node(self, node: NodeId) -> None:
        """Withdraw a node with its edges and priors."""
        self._remove_node(self._store.ids[self._row(node)])

    def orientation(self, node: NodeId) -> Array:
        """The node's quaternion `x, y, z, w`, in O(1)."""
        row = self._row(node)
        self._reconnect()
        return np.array(self._estimate.orientation(row))

    def _add_node(self, node: NodeId, given: Quaternion | Array = UNTURNED) -> int:
        row = self._store.add_node(node, given)
        self._estimate.make_room()
        return row

    def _add_prior(self, row: tuple) -> int:
        check_size(0, len(self._store) + 1)
        self.add_node(row[0])
        (number,), (fresh,) = self._store.add_priors(Priors.of([row]))
        if fresh:
            self._admit_prior(int(number))
        return int(number)

    def _row(self, node: NodeId) -> int:
        row = self._store.rows.get(checked_id(node))
        if row is None:
            raise UnknownIdError(f"there is no node {node!r}")
        return row

    def _between(self, i: NodeId, j: NodeId, quaternion_xyzw: Any) -> list[int]:
        store, source = self._store, self._row(i)
        numbers = [k for k in store.between(source, self._row(j)) if not store.is_prior(k)]
        if quaternion_xyzw is not None:
            measured = store.links.measured[store.index.row[numbers]]
            same = (measured == unit(checked_quaternion(quaternion_xyzw))).all(axis=1)
            numbers = np.compress(same & (store.ends_of(numbers)[:, 0] == source), numbers).tolist()
        if not numbers:
            raise UnknownIdError(f"there is no such edge between {i!r} and {j!r}")
        return numbers


def _short(node: object) -> str:
    return repr(node[:40] if isinstance(node, str) else node)
