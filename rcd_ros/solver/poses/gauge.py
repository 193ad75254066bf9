"""Each component's frame: what sets it, and what stays held because nothing does.

Edges say nothing of where a component is, or how it is turned. A fixed vertex says both. Otherwise
orientation priors set its rotation and gravity its tilt, and position fixes set what they can of
the rest. Turning a whole component changes the cost of no edge, and a turn about the vertical none
of gravity, so the proof of the rotations still holds. In what is left, the first node is held.

The turn `Q` that best fits sensors at `s` to fixes at `z`, both less their means, maximises
`trace(Q^T C)` with `C = sum w z s^T`. The *curvature* of that fit about an axis is one over the
variance of the angle, if the fixes are as good as they state.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcd_ros.geometry.quaternions import from_yaws, matrices, nearest_rotations, products, rotated
from rcd_ros.geometry.vectors import squares
from rcd_ros.graph.keys import shown
from rcd_ros.graph.network import Graph
from rcd_ros.graph.pose_priors import LEAST_INFORMATION
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.graph.weights import NO_TILT
from rcd_ros.runtime.jit import Array
from rcd_ros.solver.poses.fixes import Fixes, unknown_axes
from rcd_ros.solver.poses.information import ROTATION, TRANSLATION
from rcd_ros.solver.poses.linearisation import times_vectors
from rcd_ros.sparse.normal_equations import Held

# The input's heading is arbitrary, so any fit is better whose sigma is less than half a turn.
LEAST_CURVATURE = 1.0 / math.pi**2
DOUBTFUL_HEADING_SIGMA = 0.5  # Radians. A heading that is known no better gets a warning.
# Most inputs are about upright, so a tilt is taken from the fixes only if they know it this well.
MOST_TILT_SIGMA = 0.2
NOISE_ALLOWANCE = 2.0  # Up to so many times its expected value, a sum of squares may be noise.
_TIE_BREAK = 1e-8  # So much of the identity in `C` chooses the least of equally good turns.

_NO_AXIS = np.zeros((3, 3))
_ALL_AXES = np.eye(3)
_HEADING = np.diag([0.0, 0.0, 1.0])
_OUT_OF_PLANE = np.diag([0.0, 0.0, 1.0, 1.0, 1.0, 0.0])


class Gauge(NamedTuple):
    poses: Array  # (n, 7) in that frame
    held: Held  # With (h, 6, 6) projectors.
    warnings: list[str]


def choose_gauge(snapshot: Snapshot, graph: Graph, poses: Array, fixes: Fixes | None) -> Gauge:
    """Move the components of the (n, 7) poses onto their fixes. `graph` has the kept edges."""
    fixed = snapshot.fixed
    is_first = graph.anchor == np.arange(graph.nodes)
    is_free_first = is_first & ~_in_component_of(graph, np.flatnonzero(fixed))
    nodes = np.flatnonzero(fixed | is_free_first)
    projectors = np.tile(np.eye(6), (len(nodes), 1, 1))
    free_rotations = _free_rotations(snapshot, graph, nodes)
    projectors[~fixed[nodes], ROTATION, ROTATION] = free_rotations[~fixed[nodes]]
    if fixes is None:
        return Gauge(poses, Held(nodes, projectors), [])

    poses = poses.copy()
    is_planar = _has_planar_edges(snapshot)
    members = _grouped(graph.anchor)
    without_heading = []
    for first, rows in _grouped(graph.anchor[fixes.nodes]).items():
        if not is_free_first[first]:
            continue
        row = nodes.searchsorted(first)
        component = _Component(poses, members[first], fixes.chosen(rows))
        held_rotation = component.turn_to_fixes(free_rotations[row], may_tilt=not is_planar)
        projectors[row, ROTATION, ROTATION] = held_rotation
        projectors[row, TRANSLATION, TRANSLATION] = component.move_to_fixes()
        if free_rotations[row, 2, 2] and component.lacks_heading():
            without_heading.append(first)
    return Gauge(poses, Held(nodes, projectors), _heading_warnings(snapshot, without_heading))


def lies_in_plane(snapshot: Snapshot, graph: Graph, poses: Array) -> bool:
    """Whether the edges are planar, and no vertex or prior has taken the poses out of the plane."""
    tilts = abs(poses[:, 3:5]).max(initial=0.0)
    climbs = abs(graph.differences(poses[:, 2])).max(initial=0.0)
    return _has_planar_edges(snapshot) and bool(max(tilts, climbs) <= NO_TILT)


def held_in_plane(graph: Graph, held: Held) -> Held:
    """`held`, and every node's z, roll and pitch too."""
    projectors = np.tile(_OUT_OF_PLANE, (graph.nodes, 1, 1))
    in_plane = np.eye(6) - _OUT_OF_PLANE
    projectors[held.nodes] += in_plane @ held.projectors @ in_plane
    return Held(np.arange(graph.nodes), projectors)


def _has_planar_edges(snapshot: Snapshot) -> bool:
    """Whether there are kept edges, and all came as x, y and yaw."""
    if snapshot.noise is None or not snapshot.kept.any():
        return False
    return bool(snapshot.noise.planar[snapshot.kept].all())


def _in_component_of(graph: Graph, nodes: Array) -> Array:
    """(n,) whether each node is connected to any of these."""
    return np.isin(graph.anchor, graph.anchor[nodes])


def _grouped(labels: Array) -> dict[int, Array]:
    """For each label, the ascending rows that have it."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=True))


def _free_rotations(snapshot: Snapshot, graph: Graph, nodes: Array) -> Array:
    """For each of the nodes, the projector onto the turns of its component that no prior minds."""
    free = np.tile(_ALL_AXES, (len(nodes), 1, 1))
    priors = snapshot.priors
    if priors is not None:
        prior_nodes = np.asarray(priors.nodes, np.int64)
        free[_in_component_of(graph, prior_nodes)[nodes]] = _HEADING
        free[_in_component_of(graph, prior_nodes[priors.whole])[nodes]] = _NO_AXIS
    return free


def released_for_compasses(snapshot: Snapshot, graph: Graph, held: Held) -> Held:
    """`held`, without the heading of each component that has a compass and no fixed vertex.

    A compass is a prior that knows the heading and not the tilt. Only refinement can use it.
    """
    priors = snapshot.pose_priors
    if priors is None:
        return held
    information = priors.information[:, ROTATION, ROTATION]
    ups = matrices(priors.poses[:, 3:])[:, 2]
    on_heading = np.einsum("pi,pi->p", ups, times_vectors(information, ups))
    on_tilt = np.einsum("pii->p", information) - on_heading
    compasses = np.asarray(priors.nodes)[on_heading > np.maximum(on_tilt, LEAST_INFORMATION)]
    released = (_in_component_of(graph, compasses) & ~snapshot.fixed)[held.nodes]
    projectors = held.projectors.copy()
    holds_heading = projectors[:, 5, 5] == 1.0
    projectors[released & holds_heading, 5, 5] = 0.0
    return Held(held.nodes, projectors)


class _Component:
    """Moves the rows `members` of the (n, 7) `poses` as one body, in place."""

    def __init__(self, poses: Array, members: Array, fixes: Fixes) -> None:
        self._poses = poses
        self._members = members
        self._fixes = fixes

    def turn_to_fixes(self, free: Array, may_tilt: bool) -> Array:
        """Turn about the first node, within the projector `free`. Returns the one still free."""
        if not free.any():
            return free
        unset = free - _HEADING if self._fit_heading() else free
        if may_tilt and np.array_equal(free, _ALL_AXES):
            unset = self._fit_tilt(unset)
        return unset

    def move_to_fixes(self) -> Array:
        """Move along the axes that the fixes know. Returns the projector onto the others."""
        fixes = self._fixes
        force = times_vectors(fixes.information, fixes.residuals(self._poses)).sum(axis=0)
        information = fixes.information.sum(axis=0)
        unknown = unknown_axes(information)
        stiff = information + np.trace(information) * unknown  # So that it has an inverse.
        self._poses[self._members, :3] -= np.linalg.solve(stiff, force)
        return unknown

    def lacks_heading(self) -> bool:
        """Whether it has fixes in x or y, which do not tell which way it points."""
        _, curvature = self._best_heading()
        is_doubtful = curvature * DOUBTFUL_HEADING_SIGMA**2 < 1.0
        return is_doubtful and bool(self._fixes.weights(axes=2).any())

    def _fit_heading(self) -> bool:
        angle, curvature = self._best_heading()
        if curvature < LEAST_CURVATURE:
            return False
        self._turn(from_yaws(np.array([angle])))
        return True

    def _best_heading(self) -> tuple[float, float]:
        """The angle about z that best fits the fixes in x and y, and the curvature there."""
        sensors, positions = self._centred(axes=2)
        c = positions.T @ sensors
        sine, cosine = c[1, 0] - c[0, 1], c[0, 0] + c[1, 1]
        return math.atan2(sine, cosine), math.hypot(sine, cosine)

    def _fit_tilt(self, unset: Array) -> Array:
        """Turn to the fixes that know all three axes. Returns what is left of `unset`.

        With `C = U diag(a, b, c) V^T`, the fixes lie mostly along the first column of `U`. The
        curvature is `b + c` about that line, and at least `a + c` across it. Where the fixes lie
        on the line, the component is only laid along it, and does not roll about it.
        """
        sensors, positions = self._centred(axes=3)
        if len(sensors) < 2:
            return unset
        cross_covariance = positions.T @ sensors
        u, (a, b, c), v_transposed = np.linalg.svd(cross_covariance)
        c *= np.sign(np.linalg.det(u @ v_transposed))
        line, own_line = u[:, 0], v_transposed[0]
        best_turn = nearest_rotations(cross_covariance[None])
        needed = _curvature_needed(squares(sensors @ matrices(best_turn)[0].T - positions))
        if b + c >= needed:
            self._turn(best_turn)
            return _NO_AXIS
        if a + c >= needed:
            self._turn(nearest_rotations(np.outer(line, own_line)[None] + _TIE_BREAK * _ALL_AXES))
            unset = np.outer(line, line)
        # Drift may be all that spoils the fit. Refinement mends drift, so it is then free to tilt.
        if _leaves_line(positions, line) and _leaves_line(sensors, own_line):
            return _NO_AXIS
        return unset

    def _centred(self, axes: int) -> tuple[Array, Array]:
        """`sqrt(w) s` and `sqrt(w) z`, of the fixes that know the first `axes` axes."""
        weights = self._fixes.weights(axes)
        fixes = self._fixes.chosen(np.flatnonzero(weights))
        weights = weights[weights > 0.0]
        shares = weights / weights.sum()  # Empty if there is no such fix.
        roots = np.sqrt(weights)[:, None]
        sensors, positions = fixes.sensors(self._poses), fixes.positions
        return roots * (sensors - shares @ sensors), roots * (positions - shares @ positions)

    def _turn(self, turn: Array) -> None:
        """By the (1, 4) quaternion, about the first node."""
        poses = self._poses[self._members]
        turns = turn.repeat(len(poses), axis=0)
        pivot = poses[0, :3]
        self._poses[self._members, :3] = pivot + rotated(turns, poses[:, :3] - pivot)
        self._poses[self._members, 3:] = products(turns, poses[:, 3:])


def _curvature_needed(misfits: Array) -> float:
    """For a tilt to be trusted, where a rigid fit leaves the (f,) weighted squared `misfits`.

    Noise averages out over the fixes. What is too much for noise is drift, which does not.
    """
    chi2 = float(misfits.sum())
    freedoms = max(1, 3 * len(misfits) - 6)
    drift = max(0.0, chi2 - NOISE_ALLOWANCE * freedoms)
    return max(LEAST_CURVATURE, (chi2 / freedoms + drift) / MOST_TILT_SIGMA**2)


def _leaves_line(points: Array, line: Array) -> bool:
    """Whether centred and weighted points spread across a line by enough more than their noise."""
    across = float((squares(points) - (points @ line) ** 2).sum())
    noise = NOISE_ALLOWANCE * 2 * len(points)
    return (across - noise) * MOST_TILT_SIGMA**2 >= 1.0


def _heading_warnings(snapshot: Snapshot, firsts: list[int]) -> list[str]:
    if not firsts:
        return []
    others = f" and of {len(firsts) - 1:,} more" if len(firsts) > 1 else ""
    return [
        f"the position fixes of the component of node {shown(snapshot.ids[firsts[0]])}{others} "
        "are too few, or too close together, to give a heading: the map is in their place, but "
        "may point any way"
    ]
