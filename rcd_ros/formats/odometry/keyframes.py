"""Keyframes and odometry edges from a stream of samples.

A sample becomes a keyframe once the robot is `keyframe_distance` or `keyframe_angle` from the last
one, and an edge joins the two. The first sample of a segment becomes one too, without an edge. Each
keyframe is given its sample's pose, so without closures the map is the odometry itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rcd_ros.formats.cdr.stamps import split_nanoseconds, to_seconds
from rcd_ros.formats.odometry.continuity import Placed
from rcd_ros.formats.odometry.motion import distance_and_angle
from rcd_ros.formats.odometry.samples import Sample, stamp_text
from rcd_ros.formats.odometry.stamped import Resolved, StampResolver
from rcd_ros.formats.odometry.step_noise import StepNoise, Variances
from rcd_ros.formats.odometry.track import Track
from rcd_ros.geometry.poses import Pose, compose, invert
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import ODOMETRY, Edges, GraphChange
from rcd_ros.settings import Settings

_ROUNDING = 1e-9  # Ten steps of 0.1 m make a metre, and a robot that moves less stands still.
_TIME_ZERO = 1e-12  # To the graph, a stamp of 0 is none. This one is written as 0.
_MOST_STEPS_IN_GAP = 100.0  # An edge weighed as more would count as one without a translation.


class Keyframe(NamedTuple):
    number: int
    sample: Sample
    segment: int
    variances: Variances  # Of the edge that leads to it, or the default ones.


class _OdometryEdge(NamedTuple):
    """To `target`, from the keyframe before it."""

    target: int
    pose: Pose
    variances: Variances


class Keyframer:
    """Turns samples into changes of the graph. Other changes must pass through `stamps.resolve`.

    Attributes:
        track: The record of the odometry. If it holds an earlier run's, that is segment 0.
        newest: The latest keyframe.
    """

    def __init__(
        self, settings: Settings, note: Callable[[str], object], track: Track | None = None
    ) -> None:
        """`note` is told how the edges are weighed, once for each way."""
        self.track = Track() if track is None else track
        self.stamps = StampResolver(self.track)
        self.newest: Keyframe | None = None
        self._settings = settings
        self._note = note
        self._noted: set[str] = set()
        self._builder = EdgeBuilder(settings)
        self._noise = StepNoise(settings)
        self._default_variances = Variances(settings.default_sigma**2, settings.default_sigma**2)
        self._last: Sample | None = None
        if len(self.track):
            self.newest = Keyframe(
                len(self.track) - 1, self.track.newest_keyframe(), 0, self._default_variances
            )
            (self._last,) = self.track.recent_samples(1)

    def add(self, samples: Iterable[Placed]) -> GraphChange:
        """The new keyframes and their edges, then the measurements that waited for them."""
        resolved = Resolved(GraphChange())
        keyframes: list[Keyframe] = []
        steps: list[_OdometryEdge] = []
        for placed in samples:
            if placed.is_late:
                continue
            before = self.newest
            self._take(placed, resolved)
            if self.newest is not None and self.newest is not before:
                keyframes.append(self.newest)
                if before is not None and before.segment == placed.segment:
                    step = compose(invert(before.sample.pose), placed.sample.pose)
                    steps.append(_OdometryEdge(self.newest.number, step, self.newest.variances))
            self._last = placed.sample
            self.stamps.release_reached(resolved)
        change = resolved.change
        change.poses = {keyframe.number: keyframe.sample.pose for keyframe in keyframes}
        change.stamps = {keyframe.number: _seconds(keyframe.sample) for keyframe in keyframes}
        if steps:
            change.edges = self._edges(steps)
            self._note_weights()
        return resolved.finished()

    def finish(self) -> GraphChange:
        """The odometry has ended: what still waits is refused, unless an earlier pass has it."""
        resolved = Resolved(GraphChange())
        self.stamps.release_all(resolved)
        return resolved.finished()

    def _take(self, placed: Placed, resolved: Resolved) -> None:
        """Record the sample, and make it the newest keyframe if one is due."""
        sample, newest, last = placed.sample, self.newest, self._last
        if newest is None or last is None or placed.segment != newest.segment:
            if last is not None and sample.stamp_ns < last.stamp_ns:
                self.stamps.release_all(resolved)
            self._add_keyframe(placed, self._default_variances)
            return
        self._noise.observe(last, sample)
        if placed.follows_gap and self._are_apart(last, sample):
            # Nobody knows which way the robot went, so the span ends before the gap.
            resolved.change.problems.append(_gap_warning(last, sample))
            steps = self._steps_across_gap(newest.sample, sample)
            self._add_keyframe(placed, self._noise.variances(newest.sample, sample, steps))
            return
        self.track.extend(sample)
        if self._are_apart(newest.sample, sample):
            if sample.stamp_ns == newest.sample.stamp_ns:
                resolved.change.problems.append(_stuck_clock_warning(sample))
            self._add_keyframe(placed, self._noise.variances(newest.sample, sample))

    def _add_keyframe(self, placed: Placed, variances: Variances) -> None:
        number = self.track.add_keyframe(placed.sample)
        self.newest = Keyframe(number, placed.sample, placed.segment, variances)

    def _are_apart(self, first: Sample, second: Sample) -> bool:
        """Whether there is room for a keyframe's step between them."""
        distance, angle = distance_and_angle(first.pose, second.pose)
        least_distance = max(self._settings.keyframe_distance - _ROUNDING, _ROUNDING)
        least_angle = max(self._settings.keyframe_angle - _ROUNDING, _ROUNDING)
        return distance >= least_distance or angle >= least_angle

    def _steps_across_gap(self, first: Sample, second: Sample) -> float:
        """How many edges there would have been, at the least. Their drift adds up."""
        distance, _ = distance_and_angle(first.pose, second.pose)
        steps = distance / max(self._settings.keyframe_distance, _ROUNDING)
        return min(max(steps, 1.0), _MOST_STEPS_IN_GAP)

    def _edges(self, steps: list[_OdometryEdge]) -> Edges:
        first = steps[0].target - 1
        ids: list[NodeId] = list(range(first, steps[-1].target + 1))
        pairs = np.array([(step.target - 1, step.target) for step in steps]) - first
        poses = [(*step.pose.translation, *step.pose.quaternion_xyzw) for step in steps]
        covariances = [np.diag(step.variances.diagonal()).ravel() for step in steps]
        return self._builder.edges(ids, pairs, poses, covariance=covariances, marks=ODOMETRY).edges

    def _note_weights(self) -> None:
        description = self._noise.description()
        if description not in self._noted:
            self._noted.add(description)
            self._note(description)


def _seconds(sample: Sample) -> float:
    return float(to_seconds(*split_nanoseconds(sample.stamp_ns))) or _TIME_ZERO


def _gap_warning(last: Sample, sample: Sample) -> str:
    distance, angle = distance_and_angle(last.pose, sample.pose)
    return (
        f"no odometry is recorded from {stamp_text(last.stamp_ns)} to "
        f"{stamp_text(sample.stamp_ns)} s, in which the robot moved by {distance:.3g} m and "
        f"{angle:.2g} rad; one edge bridges that gap"
    )


def _stuck_clock_warning(sample: Sample) -> str:
    return (
        f"the robot moves, but the odometry's stamp stays at {stamp_text(sample.stamp_ns)} s; "
        "a closure to that time means the last of those samples"
    )
