"""Writes a solved graph as g2o, or its trajectory as TUM."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.g2o.graph_text import BATCH, G2oText, rows_among
from rcd_ros.formats.g2o.prior_lines import are_level
from rcd_ros.formats.g2o.remainder import Remainder
from rcd_ros.formats.text import Warn, counted, replace_file
from rcd_ros.formats.tum import tum_chunks
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph.copying import whole_snapshot
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edge, Edges, Poses, landmarks
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.graph.weights import NO_TILT
from rcd_ros.runtime.jit import Array

BACKENDS = ("g2o", "gtsam")

_OTHER_FORMATS = """.csv .tsv .json .yaml .yml .xml .graph .toro .kitti .pyfg .ply .pcd .npy .npz
    .mat .pkl .h5 .xlsx .db .png .jpg .svg .pdf .zip .tar .bz2 .xz .zst .zstd"""


def format_of(path: Path) -> str:
    """The suffix that names the format: in lower case, and beneath any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def write_result(
    path: str | Path,
    poses: Mapping[NodeId, Pose],
    edges: Iterable[Edge],
    rejected: Collection[Edge] = (),
    stamps: Mapping[NodeId, float] | None = None,
) -> None:
    """Replace `path` with a TUM trajectory if it ends in .tum, else with a g2o file.

    `poses` has every node, in order of age. The `rejected` among the edges become comments.
    """
    path, poses = _file_path(path), Poses.of(poses)
    edges = Edges.of(edges)
    if format_of(path) == ".tum":
        unvisited = {edges.ids[k] for k in landmarks(edges.ids, edges.pairs, edges.marks)}
        replace_file(path, tum_chunks(_without(poses, unvisited), stamps or {}))
        return
    left_out = np.isin(np.arange(len(edges)), rows_among(edges, rejected))
    planar = bool(edges.planar[~left_out].all()) and _are_flat(poses)
    text = G2oText(poses, Remainder(), planar, None)
    replace_file(path, text.chunks([(edges, left_out)], Priors.of([])))


def write_graph(
    path: str | Path,
    graph: PoseGraph | Snapshot,
    poses: Mapping[NodeId, Pose],
    rejected: Array | Sequence[int] = (),
    *,
    remainder: Remainder | None = None,
    backend: str | None = None,
    warn: Warn = lambda _: None,
) -> None:
    """As `write_result`, with the graph's priors and the `remainder` of the file that it is from.

    `rejected` are edge numbers. A `backend` gets ids that it can load, and the weights we mean.
    """
    if backend not in (None, *BACKENDS):
        raise InputError(f"backend must be {' or '.join(BACKENDS)}, not {backend!r}")
    path, remainder = _file_path(path), remainder or Remainder()
    snapshot = whole_snapshot(graph)
    poses = _with_fixed(Poses.of(poses), remainder.fixed)
    if format_of(path) == ".tum":
        unvisited = {snapshot.ids[place] for place in snapshot.landmarks()}
        replace_file(path, tum_chunks(_without(poses, unvisited), snapshot.stamps_by_id()))
        return
    if format_of(path) in _OTHER_FORMATS.split():
        warn(f"{path} is a g2o file, whatever {format_of(path)} promises; .tum gives a trajectory")
    numbers, priors = snapshot.numbers_by_arrival(), _unstated(snapshot.priors_by_id(), remainder)
    left_out = np.isin(numbers, rejected)
    planar = bool(snapshot.stated_noise().planar.all()) and _are_flat(poses) and are_level(priors)
    spans = (slice(first, first + BATCH) for first in range(0, len(numbers), BATCH))
    batches = ((snapshot.edges(numbers[span]), left_out[span]) for span in spans)
    text = G2oText(poses, remainder, planar, backend)
    replace_file(path, text.chunks(batches, priors))
    if text.repaired:
        matrices = counted(text.repaired, "information matrix", "information matrices")
        warn(f"{path}: {matrices} would be indefinite, and went without the terms that do it")
    if backend == "gtsam" and (priors.nodes or remainder.priors or remainder.fixed):
        warn(f"{path}: GTSAM's reader passes over priors and FIX, so add them in your program")


def _file_path(path: str | Path) -> Path:
    if str(path).endswith("/"):
        raise InputError(f"{path}: names a folder, and the result is a file")
    return Path(path)


def _are_flat(poses: Poses) -> bool:
    return bool((abs(poses.rows[:, 2:5]) <= NO_TILT).all())


def _with_fixed(poses: Poses, fixed: Mapping[NodeId, Pose]) -> Poses:
    if not fixed:
        return poses
    rows = poses.rows.copy()
    rows[[poses.places[node] for node in fixed]] = Poses.of(fixed).rows
    return Poses(poses.ids, rows)


def _without(poses: Poses, nodes: set[NodeId]) -> Poses:
    places = [place for place, node in enumerate(poses.ids) if node not in nodes]
    return Poses([poses.ids[place] for place in places], poses.rows[places])


def _unstated(priors: Priors, remainder: Remainder) -> Priors:
    """The priors that no line of the remainder states."""
    rows = zip(priors.nodes, map(tuple, priors.targets.tolist()), *priors[2:], strict=True)
    return Priors.of([prior for prior in rows if prior[:2] not in remainder.priors])
