"""RTAB-Map's database, which holds its whole map: long-term memory too, and every session."""

from __future__ import annotations

import sqlite3
from collections import defaultdict
from collections.abc import Collection, Container, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters.rtabmap import MapGraphAdapter, raw_links
from rcd_ros.formats.adapters.system import RawEdges
from rcd_ros.formats.bags.sqlite_logs import copy_with_logs_applied, logs_of
from rcd_ros.formats.cdr.stamps import is_usable_stamp
from rcd_ros.formats.text import counted
from rcd_ros.geometry.quaternions import nearest_rotations
from rcd_ros.graph.records import QUATERNION_COLUMNS, TRANSLATION_COLUMNS, GraphChange
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

# A weight of -9 marks a node that was deleted, as when the robot stood still.
_NODES = "SELECT id, stamp, pose FROM Node WHERE ifnull(weight, 0) > -9 ORDER BY id"
_LINKS = (
    "SELECT from_id, to_id, type, transform, information_matrix FROM Link ORDER BY from_id, to_id"
)
_ODOMETRY_KINDS = (0, 6)  # `Link.type` of a neighbour, and of a merged neighbour
# A 3x3 block whose determinant is further than this from 1 is no rotation. Single precision
# leaves far less, and RTAB-Map's null transform has a determinant of 0.
_DETERMINANT_TOLERANCE = 0.1


def is_database(path: Path) -> bool:
    """Whether it is SQLite with RTAB-Map's tables, or too damaged to say and named like one."""
    try:
        with closing(_connect(path)) as database:
            tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
    except sqlite3.Error as error:
        may_be_sqlite = "not a database" not in str(error)
        return may_be_sqlite and path.suffix == ".db" and path.is_file()
    if not tables:  # They may all be in its log.
        return path.suffix == ".db" and bool(logs_of(path))
    return {"Node", "Link"} <= tables


def read_database(path: Path, settings: Settings | None) -> GraphChange:
    """The links, and the odometry's poses."""
    problems: list[str] = []
    try:
        with _with_logs_applied(path, problems) as plain, closing(_connect(plain)) as database:
            node_rows = database.execute(_NODES).fetchall()
            link_rows = database.execute(_LINKS).fetchall()
        in_map = _nodes_in_map({node for node, _, _ in node_rows}, link_rows, problems)
        node_rows = [row for row in node_rows if row[0] in in_map]
        stamps = {int(node): float(stamp or 0.0) for node, stamp, _ in node_rows}
        links = _links(link_rows, nodes=stamps)
    except (sqlite3.Error, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be read as a database of RTAB-Map 0.13 or later: {error}"
        ) from None
    ids = np.array(list(stamps), np.int64)
    poses = _poses([pose for _, _, pose in node_rows])
    change = MapGraphAdapter(settings).read_columns(links, ids, poses, stamp=0.0)
    change.stamps = {node: stamp for node, stamp in stamps.items() if is_usable_stamp(stamp)}
    change.problems += problems
    return change


@contextmanager
def _with_logs_applied(path: Path, problems: list[str]) -> Iterator[Path]:
    """`path` itself, or a recovered copy if RTAB-Map left a log beside it."""
    if not logs_of(path):
        yield path
        return
    with TemporaryDirectory() as scratch:
        copy = Path(scratch, "map.db")
        if fault := copy_with_logs_applied(path, copy):
            problems.append(fault)
        yield copy


def _connect(path: Path) -> sqlite3.Connection:
    """SQLite takes no locks, reads no log, and makes no files beside it."""
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro&immutable=1", uri=True)


def _nodes_in_map(nodes: set[int], link_rows: list[tuple], problems: list[str]) -> set[int]:
    """Those that another node links to, as in RTAB-Map's own `getAllOdomPosesQuery`.

    A node that was deleted has no links. One that was merged into another, as by
    `Mem/ReduceGraph`, keeps its own links, but none leads back to it.
    """
    links = [row[:3] for row in link_rows if row[0] != row[1] and min(row[:2]) >= 0]
    if not links:  # A map of one node has none.
        return nodes
    in_map = nodes & ({target for _, target, _ in links} | _ends_of_one_way_odometry(links))
    merged = (nodes - in_map) & {source for source, _, _ in links}
    unlinked = nodes - in_map - merged
    if merged:
        problems.append(_left_out(merged, "merged into others, as by Mem/ReduceGraph"))
    if unlinked:
        problems.append(_left_out(unlinked, "linked to no other, as deleted ones are"))
    return in_map


def _ends_of_one_way_odometry(links: list[tuple]) -> set[int]:
    """The newest node of each session whose links were saved only from the newer end.

    Nothing links to it, yet it was not merged: its odometry is all that leads to the node before.
    """
    sources_of = defaultdict(set)
    for source, target, kind in links:
        if kind in _ODOMETRY_KINDS:
            sources_of[target].add(source)
    return {
        source
        for target, sources in sources_of.items()
        for source in sources
        if len(sources) == 1 and source > target
    }


def _left_out(nodes: Collection[int], reason: str) -> str:
    return (
        f"left out {counted(len(nodes), 'node')} that RTAB-Map would not load either, "
        f"such as {min(nodes)}: {reason}"
    )


def _links(rows: list[tuple], nodes: Container[int]) -> RawEdges:
    """The rows of `_LINKS` between `nodes` and landmarks, whose ids are negative.

    The table has most links twice, once from each end. We take the first.
    """
    seen = set()
    ends_and_kinds, transforms, matrices = [], [], []
    for source, target, kind, transform, information in rows:
        if not all(end < 0 or end in nodes for end in (source, target)):
            continue
        undirected = min(source, target), max(source, target), kind
        if undirected not in seen:
            seen.add(undirected)
            ends_and_kinds.append((source, target, kind))
            transforms.append(transform)
            matrices.append(information)
    return raw_links(
        np.array(ends_and_kinds, np.int64).reshape(-1, 3),
        _poses(transforms),
        _floats(matrices, "<f8", 36),
    )


def _poses(blobs: list[Any]) -> Array:
    """(n, 7) from 3x4 matrices `[R | t]`. One that holds no rotation gets a quaternion of zero."""
    matrices = _floats(blobs, "<f4", 12).reshape(-1, 3, 4)
    blocks = np.nan_to_num(matrices[:, :, :3], posinf=0, neginf=0)
    is_rotation = np.abs(np.linalg.det(blocks) - 1.0) < _DETERMINANT_TOLERANCE
    poses = np.zeros((len(blobs), 7))
    poses[:, TRANSLATION_COLUMNS] = matrices[:, :, 3]
    poses[is_rotation, QUATERNION_COLUMNS] = nearest_rotations(blocks[is_rotation])
    return poses


def _floats(blobs: list[Any], dtype: str, length: int) -> Array:
    """(n, length), with NaN for a blob that is missing or has another size."""
    missing = np.full(length, np.nan, dtype).tobytes()
    data = b"".join(
        blob if isinstance(blob, bytes) and len(blob) == len(missing) else missing for blob in blobs
    )
    return np.frombuffer(data, dtype).astype(float).reshape(-1, length)
