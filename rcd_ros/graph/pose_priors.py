"""Priors on whole poses, as graph files state them: satellite fixes above all.

A sensor sits on a node's body at the pose `offset`, and is measured at `pose` in the world. The
prior costs `e^T information e`, for the error `e` of `inverse(pose) T_node offset`. So its axes are
those of `pose`. A fix of a position alone has the identity rotation, which makes them the world's.

Rotation averaging cannot use a position. It takes each prior's `rotation_parts`, as `Priors`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import inverses, matrices, products
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.noise import LEAST_PLACEHOLDER
from rcd_ros.graph.priors import Priors
from rcd_ros.runtime.jit import Array

LEAST_INFORMATION = 1.0 / LEAST_PLACEHOLDER  # An axis with less is *open*: it is not measured.
POSITION_AXES = slice(0, 3)
ROTATION_AXES = slice(3, 6)

_NEAR_VERTICAL = 0.5**0.5  # The cosine of 45 degrees: an open axis within that is the vertical.
_RECORD = np.dtype([("pose", float, 7), ("offset", float, 7), ("information", float, (6, 6))])


class PosePriors(NamedTuple):
    """p priors.

    Attributes:
        nodes: Ids in a `GraphChange`, and an array of places in a `Snapshot`.
        poses: (p, 7) the measured pose of the sensor in the world.
        offsets: (p, 7) the sensor's pose on the body.
        information: (p, 6, 6), translation first, and zero on whatever is unknown.
    """

    nodes: Any
    poses: Array
    offsets: Array
    information: Array

    @staticmethod
    def joined(pieces: Sequence[PosePriors]) -> PosePriors:
        """One after the other, with a list for their nodes."""
        return PosePriors(
            nodes=[node for piece in pieces for node in piece.nodes],
            poses=np.concatenate([piece.poses for piece in pieces]),
            offsets=np.concatenate([piece.offsets for piece in pieces]),
            information=np.concatenate([piece.information for piece in pieces]),
        )

    def where(self, chosen: Array) -> PosePriors:
        """Those of the (p,) mask, with a list for their nodes."""
        nodes = [self.nodes[row] for row in np.flatnonzero(chosen).tolist()]
        return PosePriors(nodes, self.poses[chosen], self.offsets[chosen], self.information[chosen])

    def have_position(self) -> Array:
        """(p,) whether each measures a position along some axis."""
        return np.asarray(self.information[:, POSITION_AXES, POSITION_AXES].any(axis=(1, 2)))

    def have_rotation(self) -> Array:
        """(p,) whether each measures a rotation about some axis."""
        return np.asarray(self.information[:, ROTATION_AXES, ROTATION_AXES].any(axis=(1, 2)))

    def rotation_parts(self) -> Priors:
        """For each an orientation if no axis is open, and gravity if only the vertical is.

        The weight is one over the mean variance of the axes that are not open. It is zero for a
        prior that states neither.
        """
        information, axes = np.linalg.eigh(self.information[:, ROTATION_AXES, ROTATION_AXES])
        open_count = (information < LEAST_INFORMATION).sum(axis=1)
        up_in_sensor = matrices(self.poses[:, 3:])[:, 2]
        weakest_axis = axes[:, :, 0]
        weakest_is_vertical = abs((up_in_sensor * weakest_axis).sum(axis=1)) > _NEAR_VERTICAL

        is_orientation = open_count == 0
        is_gravity = (open_count == 1) & weakest_is_vertical
        with np.errstate(all="ignore"):
            variances = 1.0 / information
            weights = np.select(
                [is_orientation, is_gravity],
                [1.0 / variances.mean(axis=1), 1.0 / variances[:, 1:].mean(axis=1)],
            )
        # R_world_body = R_world_sensor R_sensor_body
        targets = products(self.poses[:, 3:], inverses(self.offsets[:, 3:]))
        return Priors(self.nodes, targets, weights, is_orientation)

    def state(self, priors: Priors) -> Array:
        """For each of the `priors`, whether it is the rotation part of one of these."""
        parts = self.rotation_parts()
        stated = {key for key, weight in zip(_keys(parts), parts.weights, strict=True) if weight}
        return np.array([key in stated for key in _keys(priors)], bool)

    def without_open_axes(self) -> PosePriors:
        """With exactly no information where they have next to none, such as 1e-9 or 1/9999."""
        onto_measured = self._onto_measured_axes()
        return self._replace(information=onto_measured @ self.information @ onto_measured)

    def with_unit_weights(self) -> PosePriors:
        """With an information of 1 on each axis that is not open."""
        return self._replace(information=self._onto_measured_axes())

    def _onto_measured_axes(self) -> Array:
        """The (p, 6, 6) projections `I - sum n n^T`, over the open axes `n` of the two blocks."""
        projections = np.zeros(self.information.shape)
        for part in (POSITION_AXES, ROTATION_AXES):
            information, axes = np.linalg.eigh(self.information[:, part, part])
            is_open = information < LEAST_INFORMATION
            blocks = np.eye(3) - (axes * is_open[:, None, :]) @ axes.swapaxes(1, 2)
            blocks[is_open.all(axis=1)] = 0.0  # Rounding must leave nothing here.
            projections[:, part, part] = blocks
        return projections


def _keys(priors: Priors) -> list[tuple]:
    """What tells priors apart, but for their weights, which the settings may have changed."""
    targets = map(tuple, priors.targets.tolist())
    return list(zip(priors.nodes, targets, priors.whole.tolist(), strict=True))


class PosePriorsByNode:
    """The pose priors of a graph that changes. An exact repeat counts once."""

    def __init__(self) -> None:
        # For each node, a set of `_RECORD`s that keeps their order.
        self._records: dict[NodeId, dict[bytes, None]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._records.values()))

    def add(self, priors: PosePriors) -> None:
        records = np.empty(len(priors.nodes), _RECORD)
        records["pose"] = priors.poses
        records["offset"] = priors.offsets
        records["information"] = priors.information
        for node, record in zip(priors.nodes, records, strict=True):
            self._records.setdefault(node, {})[record.tobytes()] = None

    def remove_node(self, node: NodeId) -> None:
        self._records.pop(node, None)

    def at(self, node: NodeId) -> PosePriors | None:
        """A copy of those at one node, if it has any."""
        return self._copy([node]) if node in self._records else None

    def all(self) -> PosePriors | None:
        """A copy, with ids for the nodes, if there are any."""
        return self._copy(list(self._records)) if self._records else None

    def _copy(self, nodes: list[NodeId]) -> PosePriors:
        chosen = [(node, record) for node in nodes for record in self._records[node]]
        records = np.frombuffer(b"".join(record for _, record in chosen), _RECORD)
        columns = (records[name].copy() for name in ("pose", "offset", "information"))
        return PosePriors([node for node, _ in chosen], *columns)


def numbered(priors: PosePriors, places: Mapping[NodeId, int]) -> PosePriors:
    """With `places` for their ids, in the order of those."""
    nodes = np.array([places[node] for node in priors.nodes], np.int64)
    order = np.argsort(nodes, kind="stable")
    return PosePriors(nodes[order], *(column[order] for column in priors[1:]))
