"""Closures and attitudes that name the robot by a stamp: `@1712345678.25` is its body at that time.

The track gives that body as `T_keyframe A`, with the offset `A` from the odometry. So

    a closure Z from the body at a to the body at b     becomes the edge    A_a Z A_b^-1
    an attitude P of the body at a                      becomes the prior   P R(A_a)^T

and perfect data has no residual. One end of an edge may be an ordinary name, whose `A` is the
identity. A measurement waits while one of its stamps is ahead of the odometry.
"""

from __future__ import annotations

import re
from bisect import insort
from collections import Counter
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters.base import refuse
from rcd_ros.formats.cdr.stamps import NANOSECONDS_PER_SECOND
from rcd_ros.formats.odometry.samples import stamp_text
from rcd_ros.formats.odometry.track import STAMP_TOLERANCE_NS, Track
from rcd_ros.geometry import quaternions
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose, compose, invert
from rcd_ros.geometry.quaternions import Quaternion
from rcd_ros.graph import noise
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edge, Edges, GraphChange

_STAMP = re.compile(r"@(\d{1,10}(\.\d*)?([eE][-+]?\d{1,2})?)")
_LATEST_NS = 2**31 * NANOSECONDS_PER_SECOND  # `sec` is an int32.

_MOST_WAITING = 100_000  # About 100 MB. Beyond that, those furthest ahead are refused.
# A stamp that is further ahead than this is of another clock, as wall time is beside simulated.
_LONGEST_WAIT_NS = 7 * 24 * 3600 * NANOSECONDS_PER_SECOND
# Once time has run backwards, a stamp that is ahead of the odometry may be in an earlier pass too.
# Up to this far ahead, its message has overtaken the odometry's, and it waits. Any further, and it
# means the earlier pass, as in a closure that joins the two.
_LONGEST_OVERTAKING_NS = NANOSECONDS_PER_SECOND


class _Attitude(NamedTuple):
    """A row of `Priors`."""

    node: NodeId
    target: Quaternion
    weight: float
    has_yaw: bool


_Measurement = Edge | _Attitude


class _Waiting(NamedTuple):
    until_ns: int
    measurement: _Measurement


def names_stamp(node: NodeId) -> bool:
    return isinstance(node, str) and node.startswith("@")


class Resolved:
    """Collects measurements whose stamps have become keyframes, and what was wrong with others."""

    def __init__(self, change: GraphChange) -> None:
        self.change = change
        self.edges: list[Edge] = []
        self.attitudes: list[_Attitude] = []

    def finished(self) -> GraphChange:
        """The change, with what was collected after its own edges, and as its priors."""
        if self.edges:
            self.change.edges = [*self.change.edges, *self.edges]
        if self.attitudes:
            self.change.priors = Priors.of(self.attitudes)
        return self.change


class StampResolver:
    """Turns stamps into keyframes of `track`, and holds what has to wait for it to grow."""

    def __init__(self, track: Track) -> None:
        self._track = track
        self._waiting: list[_Waiting] = []  # The earliest first.

    @property
    def awaited_ns(self) -> int | None:
        """The earliest time that a measurement waits for, or None."""
        return self._waiting[0].until_ns if self._waiting else None

    def describe_waiting(self) -> str:
        """What the user should know if the wait is long. Something must be waiting."""
        until = stamp_text(self._waiting[0].until_ns)
        track = self._track
        reached = f"is at {stamp_text(track.newest_ns)} s" if len(track) else "has not begun"
        return (
            f"closures or attitudes wait for the odometry ({len(self._waiting)}), the earliest for "
            f"{until} s; the odometry {reached}"
        )

    def resolve(self, change: GraphChange) -> GraphChange:
        """`change` with keyframes in place of stamps, and without what waits or is refused.

        Its problems and counts are those found here. The caller has seen to the earlier ones.
        """
        change = replace(change, problems=[], refused=0, skipped=Counter())
        edges = Edges.of(change.edges)
        names = [*edges.ids, *(change.priors.nodes if change.priors else ())]
        self._warn_of_future_keyframes(edges.ids, change)
        if not any(map(names_stamp, names)):
            return change
        stamps = {node: stamp for node, stamp in change.stamps.items() if not names_stamp(node)}
        resolved = Resolved(replace(change, edges=[], priors=None, stamps=stamps))
        for measurement in [*edges, *_attitudes(change.priors)]:
            self._take(measurement, resolved, may_wait=True)
        while len(self._waiting) > _MOST_WAITING:
            cause = f"more than {_MOST_WAITING:,} measurements wait for the odometry"
            _refuse(self._waiting.pop().measurement, cause, resolved.change)
        return resolved.finished()

    def release_reached(self, resolved: Resolved) -> None:
        """Resolve what the odometry has now caught up with."""
        while self._waiting and not self._is_ahead(self._waiting[0].until_ns):
            self._take(self._waiting.pop(0).measurement, resolved, may_wait=True)

    def release_all(self, resolved: Resolved) -> None:
        """The odometry goes no further in this pass, so resolve or refuse all that waits."""
        waiting, self._waiting = self._waiting, []
        for _, measurement in waiting:
            self._take(measurement, resolved, may_wait=False)

    def _take(self, measurement: _Measurement, resolved: Resolved, may_wait: bool) -> None:
        try:
            stamps = [_stamp_ns(node) for node in _nodes_of(measurement) if names_stamp(node)]
            awaited = [stamp for stamp in stamps if may_wait and self._must_wait_for(stamp)]
            if awaited:
                insort(self._waiting, _Waiting(max(awaited), measurement), key=lambda w: w.until_ns)
            elif isinstance(measurement, Edge):
                self._add_edge(measurement, resolved)
            else:
                resolved.attitudes.append(self._carried_attitude(measurement))
        except InputError as error:
            _refuse(measurement, str(error), resolved.change)

    def _is_ahead(self, stamp_ns: int) -> bool:
        return not len(self._track) or stamp_ns > self._track.newest_ns + STAMP_TOLERANCE_NS

    def _must_wait_for(self, stamp_ns: int) -> bool:
        track = self._track
        if not len(track):
            return True
        if not self._is_ahead(stamp_ns):
            return False
        longest_ns = _LONGEST_OVERTAKING_NS if track.covers(stamp_ns) else _LONGEST_WAIT_NS
        return stamp_ns <= track.newest_ns + longest_ns

    def _carried(self, node: NodeId) -> tuple[NodeId, Pose]:
        """The node that stands for this name, and the offset `A` from it."""
        return self._track.carry(_stamp_ns(node)) if names_stamp(node) else (node, IDENTITY_POSE)

    def _add_edge(self, edge: Edge, resolved: Resolved) -> None:
        if not any(map(names_stamp, _nodes_of(edge))):
            resolved.edges.append(edge)
            return
        source, source_offset = self._carried(edge.source)
        target, target_offset = self._carried(edge.target)
        if source == target:
            resolved.change.skipped["closure with both ends at one keyframe"] += 1
            return
        measured = Pose(edge.translation, edge.quaternion_xyzw)
        translation, rotation = compose(compose(source_offset, measured), invert(target_offset))
        information = edge.information and _rotated(edge.information, target_offset.quaternion_xyzw)
        resolved.edges.append(
            edge._replace(
                source=source,
                target=target,
                translation=translation,
                quaternion_xyzw=quaternions.unit(rotation),
                information=information,
                odometry=False,
            )
        )

    def _carried_attitude(self, attitude: _Attitude) -> _Attitude:
        node, offset = self._carried(attitude.node)
        target = quaternions.times(attitude.target, quaternions.inverse(offset.quaternion_xyzw))
        return attitude._replace(node=node, target=quaternions.unit(target))

    def _warn_of_future_keyframes(self, names: list[NodeId], change: GraphChange) -> None:
        """A sender that numbers nodes of its own would have them merged with our keyframes."""
        future = [node for node in names if isinstance(node, int) and node >= len(self._track)]
        if future:
            change.problems.append(
                f"node {future[0]} is no keyframe yet, and will be taken for the keyframe of that "
                "number; with odom_topic, name the robot by a stamp, and other things by a word"
            )


def _stamp_ns(node: NodeId) -> int:
    """The time in a name that begins with `@`."""
    match = _STAMP.fullmatch(str(node))
    stamp_ns = round(Decimal(match[1]) * NANOSECONDS_PER_SECOND) if match else _LATEST_NS
    if stamp_ns >= _LATEST_NS:
        raise InputError(f"{node!r:.60} is no stamp in seconds, such as @1712345678.25")
    return stamp_ns


def _nodes_of(measurement: _Measurement) -> tuple[NodeId, ...]:
    if isinstance(measurement, Edge):
        return measurement.source, measurement.target
    return (measurement.node,)


def _attitudes(priors: Priors | None) -> list[_Attitude]:
    if priors is None:
        return []
    targets = map(tuple, priors.targets.tolist())
    columns = priors.nodes, targets, priors.weights.tolist(), priors.whole.tolist()
    return [_Attitude(*row) for row in zip(*columns, strict=True)]


def _refuse(measurement: _Measurement, cause: str, change: GraphChange) -> None:
    if isinstance(measurement, Edge):
        refuse(change, measurement.source, measurement.target, cause)
    else:
        change.refused += 1
        change.problems.append(f"the attitude of {measurement.node!r:.60} is left out: {cause}")


def _rotated(information: noise.Triangle, offset: Quaternion) -> noise.Triangle:
    """From the axes of the target's body to those of its keyframe: `B W B^T`, `B = diag(R, R)`.

    The offset's lever arm is left out, so that the edge's weights stay those of its information.
    """
    rotation = np.kron(np.eye(2), np.reshape(quaternions.matrix(offset), (3, 3)))
    matrix = rotation @ np.reshape(noise.full_matrix(information), (6, 6)) @ rotation.T
    return tuple(matrix.ravel()[noise.UPPER].tolist())
