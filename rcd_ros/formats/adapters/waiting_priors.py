"""Keeps an attitude out of the graph until its keyframe is there.

Attitudes have a topic of their own, so one may come before its keyframe's first edge. But its
frame may also be no keyframe at all, such as `base_link`, and must then never become a pose.
"""

from __future__ import annotations

import time
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

from rcd_ros import limits
from rcd_ros.formats.adapters.attitudes import Prior
from rcd_ros.formats.adapters.moving_frames import is_body_frame
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edges, GraphChange

# Seconds for which a live attitude may be ahead of its edge without a warning. Less would warn of
# a front end that is slow to match a keyframe; more would be late to name a wrong frame.
_PATIENCE = 2.0
_MOST_FRAMES_NAMED = 3


@dataclass
class _WaitingFrame:
    stamp: float  # Of its first message, or zero.
    since: float = field(default_factory=time.monotonic)
    priors: dict[Prior, None] = field(default_factory=dict)  # A set that keeps its order.


class WaitingPriors:
    """The priors whose frames no edge or pose has named yet."""

    def __init__(self) -> None:
        self._frames: dict[NodeId, _WaitingFrame] = {}  # Oldest first.

    def sift(self, change: GraphChange, keyframes: Container[NodeId]) -> list[GraphChange]:
        """What to apply in place of `change`, in this order, to a graph of these `keyframes`."""
        if change.priors is not None and not change.whole and not _keyframes_in(change):
            return [self._without_early_priors(change, change.priors, keyframes)]
        if not self._frames:
            return [change]
        released: list[Prior] = []
        for node in _keyframes_in(change):
            if frame := self._frames.pop(node, None):
                released += frame.priors
                if frame.stamp:  # A node has the stamp of the message that first named it.
                    change.stamps[node] = frame.stamp
        # Apart, since a whole graph would claim the priors, and its successor withdraw them.
        return [change, GraphChange(priors=Priors.of(released))] if released else [change]

    def warning(self) -> str | None:
        """Names the frames that wait, for an input that has ended."""
        if not self._frames:
            return None
        names = [f"{shown(node):.60}" for node in islice(self._frames, _MOST_FRAMES_NAMED)]
        if len(self._frames) > len(names):
            names.append(f"and {len(self._frames) - len(names):,} more")
        return (
            f"the attitudes of a frame that is no keyframe are left out: {', '.join(names)}. No "
            "edge names such a frame, and an attitude needs its keyframe's id as header.frame_id"
        )

    def live_warning(self, graph_has_nodes: bool) -> str | None:
        """`warning`, once the oldest frame is overdue.

        The first keyframe has no edge until the robot moves, so it may wait for any time.
        """
        for node, frame in islice(self._frames.items(), 1):
            is_late = time.monotonic() > frame.since + _PATIENCE
            if is_body_frame(str(node)) or (graph_has_nodes and is_late):
                return self.warning()
        return None

    def _without_early_priors(
        self, change: GraphChange, priors: Priors, keyframes: Container[NodeId]
    ) -> GraphChange:
        ready = []
        for node, target, weight, has_yaw in zip(*priors, strict=True):
            prior = node, tuple(target.tolist()), float(weight), bool(has_yaw)
            # At the limit a frame becomes a pose, which the graph's own limits then bound.
            if node in keyframes or len(self._frames) >= limits.MAX_QUEUED_MESSAGES:
                ready.append(prior)
            else:
                new_frame = _WaitingFrame(change.stamps.get(node, 0.0))
                self._frames.setdefault(node, new_frame).priors[prior] = None
        return replace(change, priors=Priors.of(ready) if ready else None)


def with_priors_at_keyframes(changes: Iterable[GraphChange]) -> Iterator[GraphChange]:
    """A recording's changes, sifted. If priors still wait at its end, a last change says so."""
    waiting = WaitingPriors()
    keyframes: set[NodeId] = set()
    for change in changes:
        keyframes.update(_keyframes_in(change))
        yield from waiting.sift(change, keyframes)
    if warning := waiting.warning():
        yield GraphChange(problems=[warning])


def _keyframes_in(change: GraphChange) -> list[NodeId]:
    """The nodes that the change declares, gives a pose, or joins by an edge."""
    edges = Edges.of(change.edges)
    joined = (edges.ids[place] for place in dict.fromkeys(edges.pairs.ravel().tolist()))
    return [*change.nodes, *change.poses, *joined]
