"""Writes a solved graph as g2o, or its trajectory in TUM's or KITTI's format.

The two offered functions differ only in where the edges come from. Each wraps its own as an
`_EdgeSource`, and `_write` does the rest.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Protocol

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.g2o.graph_text import BATCH, G2oText, rows_among
from rcd_ros.formats.g2o.prior_lines import AddedLines, are_flat
from rcd_ros.formats.g2o.remainder import Remainder
from rcd_ros.formats.kitti import kitti_chunks
from rcd_ros.formats.text import Warn, counted, replace_file
from rcd_ros.formats.tum import tum_chunks
from rcd_ros.geometry.poses import Pose
from rcd_ros.geometry.quaternions import angles, inverses, products
from rcd_ros.graph.copying import snapshot_with_noise
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Edge, Edges, Poses, landmarks
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array

BACKENDS = ("g2o", "gtsam")
TRAJECTORY_WRITERS = {".tum": tum_chunks, ".kitti": kitti_chunks}

_ROUNDING = 1e-6  # Metres or radians by which a fixed vertex may seem to have moved.

# Suffixes that promise something other than the g2o text that we write.
_OTHER_FORMATS = """.csv .tsv .json .yaml .yml .xml .graph .toro .pyfg .ply .pcd .npy .npz
    .mat .pkl .h5 .xlsx .db .png .jpg .svg .pdf .zip .tar .bz2 .xz .zst .zstd"""


def format_of(path: Path) -> str:
    """The suffix that names the format: in lower case, and beneath any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _ignore(warning: str) -> None:
    pass


def write_result(
    path: str | Path,
    poses: Mapping[NodeId, Pose],
    edges: Iterable[Edge],
    rejected: Collection[Edge] = (),
    stamps: Mapping[NodeId, float] | None = None,
) -> None:
    """Replace `path` with a trajectory if it ends in .tum or .kitti, else with a g2o file.

    `poses` has every node, in order of age. The `rejected` among the edges become comments.
    """
    source = _ListedEdges(Edges.of(edges), rejected, stamps or {})
    _write(path, source, _checked_poses(poses), Remainder(), backend=None, warn=_ignore)


def write_graph(
    path: str | Path,
    graph: PoseGraph | Snapshot,
    poses: Mapping[NodeId, Pose],
    rejected: Array | Sequence[int] = (),
    *,
    remainder: Remainder | None = None,
    backend: str | None = None,
    warn: Warn | None = None,
) -> None:
    """As `write_result`, with the graph's priors and the `remainder` of the file that it is from.

    `rejected` are edge numbers. A `backend` gets ids that it can load, and the weights we mean.
    The `poses` are written as they are. If they move a vertex that `FIX` holds, `warn` is told,
    or else Python's `warnings`.
    """
    if backend not in (None, *BACKENDS):
        raise InputError(f"backend must be {' or '.join(BACKENDS)}, not {backend!r}")
    snapshot, rows = snapshot_with_noise(graph), _checked_poses(poses)
    source = _GraphEdges(snapshot, rejected)
    _write(path, source, rows, remainder or Remainder(), backend, _ignore if warn is None else warn)
    if moved := _moved_fixed_nodes(snapshot, rows):
        tell = warnings.warn if warn is None else warn
        tell(
            f"{path}: the poses move {counted(len(moved), 'vertex', 'vertices')} that FIX holds, "
            f"such as {shown(moved[0])}, and are written so"
        )


class _EdgeSource(Protocol):
    """What a file holds beside the poses. Each format asks only for the parts that it needs."""

    def batches(self) -> Iterator[tuple[Edges, Array]]:
        """The edges in the order to write, each batch with a mask of the rejected ones."""

    def are_planar(self) -> bool:
        """Whether the edges came as x, y and yaw."""

    def added_lines(self, remainder: Remainder) -> AddedLines:
        """The priors and fixed vertices that the `remainder` lacks."""

    def stamps(self) -> Mapping[NodeId, float]:
        """In seconds, for the nodes that have one."""

    def landmarks(self) -> set[NodeId]:
        """The nodes that are no keyframes, and so no part of a trajectory."""


class _ListedEdges:
    """A caller's own edges, written as they are. Only the kept ones need be planar."""

    def __init__(
        self, edges: Edges, rejected: Collection[Edge], stamps: Mapping[NodeId, float]
    ) -> None:
        self._edges = edges
        self._is_rejected = np.isin(np.arange(len(edges)), rows_among(edges, rejected))
        self._stamps = stamps

    def batches(self) -> Iterator[tuple[Edges, Array]]:
        yield self._edges, self._is_rejected

    def are_planar(self) -> bool:
        return bool(self._edges.planar[~self._is_rejected].all())

    def added_lines(self, remainder: Remainder) -> AddedLines:
        return AddedLines.none()

    def stamps(self) -> Mapping[NodeId, float]:
        return self._stamps

    def landmarks(self) -> set[NodeId]:
        edges = self._edges
        return {edges.ids[place] for place in landmarks(edges.ids, edges.pairs, edges.marks)}


class _GraphEdges:
    """A snapshot's edges, oldest first. Batches keep their matrices from filling the memory."""

    def __init__(self, snapshot: Snapshot, rejected_numbers: Array | Sequence[int]) -> None:
        self._snapshot = snapshot
        self._rejected_numbers = rejected_numbers

    def batches(self) -> Iterator[tuple[Edges, Array]]:
        numbers = self._snapshot.numbers_by_arrival()
        is_rejected = np.isin(numbers, self._rejected_numbers)
        for first in range(0, len(numbers), BATCH):
            span = slice(first, first + BATCH)
            yield self._snapshot.edges(numbers[span]), is_rejected[span]

    def are_planar(self) -> bool:
        return bool(self._snapshot.stated_noise().planar.all())

    def added_lines(self, remainder: Remainder) -> AddedLines:
        return AddedLines.of(self._snapshot, remainder)

    def stamps(self) -> Mapping[NodeId, float]:
        return self._snapshot.stamps_by_id()

    def landmarks(self) -> set[NodeId]:
        return {self._snapshot.ids[place] for place in self._snapshot.landmarks()}


def _write(
    name: str | Path,
    source: _EdgeSource,
    poses: Poses,
    remainder: Remainder,
    backend: str | None,
    warn: Warn,
) -> None:
    if str(name).endswith("/"):
        raise InputError(f"{name}: names a folder, and the result is a file")
    path = Path(name)
    suffix = format_of(path)
    if suffix in TRAJECTORY_WRITERS:
        keyframes = _without(poses, source.landmarks())
        replace_file(path, TRAJECTORY_WRITERS[suffix](keyframes, source.stamps()))
        return
    if suffix in _OTHER_FORMATS.split():
        warn(f"{path} is a g2o file, whatever {suffix} promises; .tum or .kitti gives a trajectory")

    added = source.added_lines(remainder)
    planar = source.are_planar() and are_flat(poses.rows) and added.are_planar()
    text = G2oText(poses, remainder, planar, backend)
    replace_file(path, text.chunks(source.batches(), added))

    if text.repaired:
        matrices = counted(text.repaired, "information matrix", "information matrices")
        warn(f"{path}: {matrices} would be indefinite, and went without the terms that do it")
    carries_priors_or_fix = remainder.priors or remainder.pose_priors or remainder.fixed
    if backend == "gtsam" and (carries_priors_or_fix or not added.is_empty()):
        warn(f"{path}: GTSAM's reader passes over priors and FIX, so add them in your program")


def _checked_poses(poses: Mapping[NodeId, Pose]) -> Poses:
    try:
        return Poses.of(poses)
    except (AttributeError, TypeError, ValueError):
        raise InputError("poses must map each id to a translation and a quaternion") from None


def _moved_fixed_nodes(snapshot: Snapshot, poses: Poses) -> list[NodeId]:
    """The nodes that `FIX` holds, and that `poses` has somewhere else."""
    places = [k for k in np.flatnonzero(snapshot.fixed).tolist() if snapshot.ids[k] in poses.places]
    rows = poses.rows[[poses.places[snapshot.ids[place]] for place in places]]
    distances = np.linalg.norm(rows[:, :3] - snapshot.given_positions[places], axis=1)
    turned_by = angles(products(inverses(snapshot.given[places]), rows[:, 3:]))
    has_moved = (distances > _ROUNDING) | (turned_by > _ROUNDING)
    return [snapshot.ids[place] for place in compress(places, has_moved)]


def _without(poses: Poses, nodes: set[NodeId]) -> Poses:
    places = [place for place, node in enumerate(poses.ids) if node not in nodes]
    return Poses([poses.ids[place] for place in places], poses.rows[places])
