"""Gravity and orientation priors, from and to the lines of a graph file."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rcd_ros import limits
from rcd_ros.formats.g2o import layouts
from rcd_ros.formats.g2o.remainder import Line
from rcd_ros.formats.g2o.scanner import Scanner, Table
from rcd_ros.geometry.quaternions import IDENTITY, inverses, matrices, products, upright
from rcd_ros.graph import noise
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import GraphChange, Poses
from rcd_ros.graph.weights import LEAST_PLACEHOLDER, NO_TILT, UNKNOWN_WEIGHT
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

_UP = np.array([0.0, 0.0, 1.0])
_OFF_VERTICAL = 1e-6  # A direction in the world is written as a constant, not measured.
_NEAR_VERTICAL = 0.5**0.5  # cosine, for the axis about which a prior is open


def read_priors(
    scanner: Scanner,
    tables: list[Table],
    offsets: list[Table],
    settings: Settings,
    change: GraphChange,
) -> Priors:
    """The lines that state a node's vertical or orientation. Others are counted as skipped."""
    sensors: dict[float, Array] = {}
    for table in offsets:
        poses, refused = table.poses()
        sound = np.delete(np.arange(len(poses)), list(refused))
        sensors.update(zip(table.values[sound, 0].tolist(), poses[sound, 3:], strict=True))
    known, priors = set(change.nodes), Priors.of([])
    for table in tables:
        with np.errstate(all="ignore"):
            if table.layout.group is layouts.DIRECTIONS:
                targets, weights, whole = _from_directions(table, settings)
            else:
                targets, weights, whole = _from_poses(table, settings)
        if table.layout.lead:  # The pose is that of a sensor on the node.
            turns = [sensors.get(offset, IDENTITY) for offset in table.values[:, 0].tolist()]
            targets = products(targets, inverses(np.array(turns)))
        nodes = [scanner.node(code) for code in table.codes[:, 0].tolist()]
        usable = (weights >= limits.MIN_WEIGHT) & (weights <= limits.MAX_WEIGHT)
        usable &= [node in known for node in nodes]
        change.skipped.update([table.layout.tag] * int((~usable).sum()))
        nodes = [node for node, used in zip(nodes, usable, strict=True) if used]
        priors = priors.joined(Priors(nodes, targets[usable], weights[usable], whole[usable]))
    return priors


def _from_poses(table: Table, settings: Settings) -> tuple[Array, Array, Array]:
    """Targets, weights that are zero for no prior, and whether each is more than a vertical."""
    poses, refused = table.poses()
    poses[list(refused), 3:] = IDENTITY
    information, axes = _principal_axes(table, settings.default_sigma)
    open_axes = (information < 1.0 / LEAST_PLACEHOLDER).sum(axis=1)
    vertical = abs(matrices(poses[:, 3:])[:, 2, None] @ axes[:, :, :1]).ravel() > _NEAR_VERTICAL
    whole, gravity = open_axes == 0, (open_axes == 1) & vertical
    variances = 1.0 / information
    weights = np.select([whole, gravity], [1 / variances.mean(1), 1 / variances[:, 1:].mean(1)])
    weights[list(refused)] = 0.0
    return poses[:, 3:], weights, whole


def _from_directions(table: Table, settings: Settings) -> tuple[Array, Array, Array]:
    """hdl_graph_slam's: a direction in the world, then in the body. We use the vertical ones."""
    world, body = table.values[:, :3], table.values[:, 3:6]
    ups = body * np.sign(world[:, 2:])
    lengths = np.linalg.norm(ups, axis=1)
    usable = np.hypot(*world.T[:2]) <= _OFF_VERTICAL * abs(world[:, 2])
    usable &= np.isfinite(lengths) & (lengths > 0.0)
    targets = np.array([upright(up) for up in np.where(usable[:, None], ups, _UP).tolist()])
    information = _principal_axes(table, settings.gravity_sigma)[0]
    usable &= information[:, 0] >= 1.0 / LEAST_PLACEHOLDER
    weights = np.where(usable, 1.0 / (1.0 / information).mean(axis=1), 0.0)
    return targets, weights, np.zeros(len(targets), bool)


def _principal_axes(table: Table, sigma: float) -> tuple[Array, Array]:
    """The eigenvalues of the rotation's information, least first, and its eigenvectors."""
    blocks = np.tile(np.eye(3) / sigma**2, (len(table.lines), 1, 1))
    if table.tails.size:
        stated = layouts.matrices(table.layout, table.tails)
        blocks = stated[:, noise.FULL].reshape(-1, 6, 6)[:, 3:, 3:]
        blocks[noise.are_indefinite(stated[:, 15:])] = 0.0
    return np.linalg.eigh(blocks)


def prior_lines(priors: Priors, poses: Poses, planar: bool, offset: int) -> Iterator[Line]:
    """g2o's pose priors, with next to no information on what ours leave open.

    Gravity leaves open the turn about the node's own vertical. In the plane it says nothing.
    """
    if not planar and len(priors.nodes):
        yield Line("PARAMS_SE3OFFSET", (), (offset, 0.0, 0.0, 0.0, *IDENTITY))
    ups = matrices(priors.targets)[:, 2]
    for node, target, weight, whole, up in zip(*priors, ups, strict=True):
        (x, y, z), least = poses[node].translation, UNKNOWN_WEIGHT
        if planar and whole:
            yaw = 2.0 * np.arctan2(target[2], target[3])
            yield Line("EDGE_PRIOR_SE2", (node,), (x, y, yaw, least, 0.0, 0.0, least, 0.0, weight))
        elif not planar:
            rotation = np.eye(3) * weight
            if not whole:
                rotation -= (weight - max(least, 1e-13 * weight)) * np.outer(up, up)
            triangle = noise.block_diagonal(noise.isotropic(least), rotation[np.triu_indices(3)])
            yield Line("EDGE_SE3_PRIOR", (node,), (offset, x, y, z, *target, *triangle))


def are_level(priors: Priors) -> bool:
    return bool((abs(priors.targets[:, :2]) <= NO_TILT).all())
