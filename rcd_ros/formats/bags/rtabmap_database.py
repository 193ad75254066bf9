"""RTAB-Map's database, which holds its whole map: long-term memory too, and every session."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import MapGraphAdapter, columns
from rcd_ros.formats.adapters.system import RawEdges
from rcd_ros.geometry.quaternions import nearest_rotations
from rcd_ros.graph.records import GraphChange
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

# A weight of -9 marks a node that was deleted, as when the robot stood still.
_NODES = "SELECT id, stamp, pose FROM Node WHERE ifnull(weight, 0) > -9 ORDER BY id"
_LINKS = (
    "SELECT from_id, to_id, type, transform, information_matrix FROM Link ORDER BY from_id, to_id"
)


def is_database(path: Path) -> bool:
    """Whether it is SQLite with RTAB-Map's tables, or too damaged to say and named like one."""
    try:
        with closing(_opened(path, logged=False)) as database:
            tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
    except sqlite3.Error as error:
        return path.suffix == ".db" and path.is_file() and "not a database" not in str(error)
    return {"Node", "Link"} <= tables


def read_database(path: Path, settings: Settings | None) -> GraphChange:
    """The links, and the odometry's poses."""
    logged = any(Path(f"{path}{log}").exists() for log in ("-wal", "-journal"))
    try:
        with closing(_opened(path, logged)) as database:
            nodes, rows = (database.execute(query).fetchall() for query in (_NODES, _LINKS))
        stamps = {int(node): float(stamp or 0.0) for node, stamp, _ in nodes}
        links = _links(rows, stamps)
    except (sqlite3.Error, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be read as a database of RTAB-Map 0.13 or later: {error}"
        ) from None
    ids, poses = np.array(list(stamps), np.int64), _poses([pose for _, _, pose in nodes])
    change = MapGraphAdapter(settings).read_columns(links, ids, poses, 0.0)
    change.stamps = {node: stamp for node, stamp in stamps.items() if 0.0 < stamp < 2**31}
    return change


def _opened(path: Path, logged: bool) -> sqlite3.Connection:
    """Unless its log is to be read too, SQLite takes no locks and makes no files beside it."""
    options = "mode=ro" if logged else "mode=ro&immutable=1"
    return sqlite3.connect(f"{path.absolute().as_uri()}?{options}", uri=True)


def _links(rows: list[tuple], nodes: dict[int, float]) -> RawEdges:
    """Each link once, where both of its nodes hold it, and none to a node that is gone."""
    once: dict[tuple, tuple] = {}
    for row in rows:
        source, target, kind = row[:3]
        if all(end < 0 or end in nodes for end in (source, target)):
            once.setdefault((min(source, target), max(source, target), kind), row)
    kept = list(once.values())
    fields = np.array([row[:3] for row in kept], np.int64).reshape(-1, 3)
    poses, matrices = _poses([row[3] for row in kept]), _blobs([row[4] for row in kept], "<f8", 36)
    return RawEdges(*columns.named(fields[:, :2]), fields[:, 2], poses, matrices)


def _poses(blobs: list[Any]) -> Array:
    """(n, 7) from 3x4 matrices. One that holds no rotation gets a quaternion of zero."""
    matrices = _blobs(blobs, "<f4", 12).reshape(-1, 3, 4)
    blocks, poses = np.nan_to_num(matrices[:, :, :3], posinf=0, neginf=0), np.zeros((len(blobs), 7))
    sound = np.abs(np.linalg.det(blocks) - 1.0) < 0.1
    poses[:, :3], poses[sound, 3:] = matrices[:, :, 3], nearest_rotations(blocks[sound])
    return poses


def _blobs(blobs: list[Any], kind: str, length: int) -> Array:
    """(n, length), with NaN for a blob of another size."""
    missing = np.full(length, np.nan, kind).tobytes()
    data = b"".join(
        b if isinstance(b, bytes) and len(b) == len(missing) else missing for b in blobs
    )
    return np.frombuffer(data, kind).astype(float).reshape(-1, length)
