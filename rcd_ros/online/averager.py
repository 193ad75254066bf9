"""Online rotation averaging: add edges as they come, and update within a time budget.

`Averager` is the way in for a caller's single edges. It checks them, turns ids into the store's
rows, and leaves the work to its base class `Engine`. A call that raises has changed nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import InputError, UnknownIdError
from rcd_ros.geometry.quaternions import IDENTITY, IDENTITY_ROW, Quaternion, unit
from rcd_ros.graph.edge_index import NONE, ROWS, find
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.priors import PriorRow, Priors
from rcd_ros.graph.records import UNMARKED, mark_of
from rcd_ros.graph.repeats import DISTINCT, NO_TRANSLATION, digest_of_edge
from rcd_ros.graph.store import Store
from rcd_ros.online.connectivity import LEFT_OUT, NOT_ADDED
from rcd_ros.online.engine import Engine
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.warmup import load_for_updates
from rcd_ros.solver.checks import (
    check_ends,
    check_flag,
    check_pause,
    check_size,
    checked_gravity,
    checked_prior,
    checked_quaternion,
    checked_translation,
    checked_weight,
)
from rcd_ros.solver.solution import Solution

_LONGEST_SHOWN_ID = 40  # characters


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
        check_flag("robust", robust)
        super().__init__(Store(), method, robust, inlier_scale, translations=True)
        load_for_updates(robust)

    def add_node(self, node: NodeId, quaternion_xyzw: Any = None) -> None:
        """Declare a node, and where it stays if it is its component's first. Optional."""
        node = checked_id(node)
        try:
            given = IDENTITY if quaternion_xyzw is None else checked_quaternion(quaternion_xyzw)
        except InputError as error:
            raise InputError(f"node {node!r}: {error}") from None
        if node in self._store.rows:
            return
        check_size(nodes=self._store.nodes + 1)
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

        A repeat, which has the same ends and values, returns the number it has already, unless
        `distinct` is set. `odometry` tells `robust` whether to trust the edge; None leaves that to
        the ids. A `translation`, in the frame of `i`, is more evidence for `robust`, and its
        weight is one over its variance.
        """
        # This takes a few microseconds, so the usual path makes as few calls as it can.
        store, gate = self._store, self._gate
        try:
            i, j = checked_id(i), checked_id(j)
            check_ends(i, j)
            q = checked_quaternion(quaternion_xyzw)
            weight = checked_weight(weight)
            if odometry is not None and type(odometry) is not bool:
                check_flag("odometry", odometry)
            if distinct is not False:
                check_flag("distinct", distinct)
            weighted_translation = NO_TRANSLATION
            if translation is not None:
                weighted_translation = _weighted_translation(translation, translation_weight)
        except InputError as error:
            raise type(error)(f"edge from {_short(i)} to {_short(j)}: {error}") from None
        mark = UNMARKED if odometry is None else mark_of(odometry)
        digest = DISTINCT if distinct else digest_of_edge(q, mark, weighted_translation)

        source, target = store.rows.get(i, NONE), store.rows.get(j, NONE)
        near_a_limit = store.nodes + 2 > limits.MAX_NODES or store.counts[ROWS] >= limits.MAX_EDGES
        if near_a_limit:
            self._check_room_for_edge(source, target, q, weight, digest)
        if source == NONE:
            source = self._add_node(i)
        if target == NONE:
            target = self._add_node(j)

        if gate:
            gate.reconnect()
        may_close_loop = gate is None  # With `robust`, a loop closure waits for the gate's verdict.
        number, effect = self._estimate.add(source, target, q, weight, digest, mark, may_close_loop)
        if effect == NOT_ADDED:
            return number
        self._has_new_edges = True
        if gate:
            if translation is not None:
                store.translations[number] = weighted_translation
            if effect == LEFT_OUT:
                gate.hold(number)
        return number

    def add_gravity(self, node: NodeId, up: Any, weight: float = 1.0) -> int:
        """Add `2 w |R u - z|^2`, for the vertical `u` in the node's frame. Returns its number."""
        return self._add_prior(checked_gravity(node, up, weight))

    def add_prior(self, node: NodeId, quaternion_xyzw: Any, weight: float = 1.0) -> int:
        """Add `w |R - P|_F^2`, for the orientation `P` in the world frame. Returns its number."""
        return self._add_prior(checked_prior(node, quaternion_xyzw, weight))

    def withdraw(self, number: int) -> None:
        """Take back the edge or prior with this number, which a later one may then be given."""
        if isinstance(number, bool) or not isinstance(number, (int, np.integer)):
            raise InputError(f"withdraw takes the number of an edge or a prior, not {number!r:.60}")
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
        for old in self._between(i, j):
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

    def certify(self, pause: Callable[[], object] | None = None) -> Solution:
        """Prove the estimate optimal, leaving a local minimum first if it is in one."""
        check_pause(pause)
        return super().certify(pause)

    def _add_node(self, node: NodeId, given: Quaternion | Array = IDENTITY_ROW) -> int:
        row = self._store.add_node(node, given)
        self._estimate.make_room()
        return row

    def _check_room_for_edge(
        self, source: int, target: int, q: Quaternion, weight: float, digest: int
    ) -> None:
        """Raise `LimitError` if this edge between two rows, NONE for a new node, does not fit."""
        store = self._store
        new_nodes = [source, target].count(NONE)
        if not new_nodes:
            original = find(store.links, store.index, source, target, unit(q), weight, digest)
            if original != NONE:
                return  # A repeat takes no room.
        check_size(nodes=store.nodes + new_nodes, edges=len(store) + 1)

    def _add_prior(self, prior: PriorRow) -> int:
        check_size(edges=len(self._store) + 1)  # The store holds a prior as an edge.
        node, *_ = prior
        self.add_node(node)
        numbers, is_new = self._store.add_priors(Priors.of([prior]))
        number = int(numbers[0])
        if is_new[0]:
            self._admit_prior(number)
        return number

    def _row(self, node: NodeId) -> int:
        row = self._store.rows.get(checked_id(node))
        if row is None:
            raise UnknownIdError(f"there is no node {node!r}")
        return row

    def _between(self, i: NodeId, j: NodeId, quaternion_xyzw: Any = None) -> list[int]:
        """The numbers of the edges that `remove_edge` means. There must be one at least."""
        store = self._store
        source, target = self._row(i), self._row(j)
        numbers = [number for number in store.between(source, target) if not store.is_prior(number)]
        if quaternion_xyzw is not None:
            measured = store.links.measured[store.index.row[numbers]]
            same_rotation = (measured == unit(checked_quaternion(quaternion_xyzw))).all(axis=1)
            same_direction = store.ends_of(numbers)[:, 0] == source
            numbers = np.compress(same_rotation & same_direction, numbers).tolist()
        if not numbers:
            raise UnknownIdError(f"there is no such edge between {i!r} and {j!r}")
        return numbers


def _weighted_translation(translation: Any, weight: Any) -> tuple[float, float, float, float]:
    """A checked row of `Store.translations`: x, y, z and the weight, or NaN if none is stated."""
    weight = math.nan if weight is None else checked_weight(weight)
    x, y, z = checked_translation(translation)
    return x, y, z, weight


def _short(node: object) -> str:
    return repr(node[:_LONGEST_SHOWN_ID] if isinstance(node, str) else node)
