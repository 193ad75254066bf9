"""The logs that SQLite leaves beside a database when its writer is killed.

A `-wal` file holds committed transactions that the database lacks. A `-journal` undoes one that
was half written. SQLite applies either by writing, so it is given a copy to work on.
"""

from __future__ import annotations

import shutil
import sqlite3
import struct
from contextlib import closing
from pathlib import Path

from rcd_ros.formats.text import counted

_LOG_ENDINGS = ("-wal", "-journal")
_WAL_HEAD = struct.Struct(">I4xI4x8s8x")  # magic, page size, salt
_FRAME_HEAD = struct.Struct(">4xI8s8x")  # pages in the database if this frame commits, salt
_WAL_MAGICS = (0x377F0682, 0x377F0683)


def logs_of(database: Path) -> dict[str, Path]:
    """Those that hold anything, by their ending. They lie beside a link, or beside its target."""
    logs = {}
    for place in (database, database.resolve()):
        for ending in _LOG_ENDINGS:
            log = Path(f"{place}{ending}")
            if log.is_file() and log.stat().st_size:
                logs[ending] = log
    return logs


def copy_with_logs_applied(database: Path, copy: Path) -> str | None:
    """Make `copy` what `database` was at its last commit. Returns what was lost, if anything."""
    logs = logs_of(database)
    shutil.copyfile(database, copy)
    for ending, log in logs.items():
        shutil.copyfile(log, f"{copy}{ending}")
    wal_copy = Path(f"{copy}-wal")
    commits = _commit_frames(wal_copy) if wal_copy.exists() else []
    try:
        with closing(sqlite3.connect(copy)) as connection:
            connection.execute("PRAGMA writable_schema = ON")  # so that missing pages are tolerated
            _, _, applied_frames = connection.execute("PRAGMA wal_checkpoint").fetchone()
    except sqlite3.DatabaseError as error:
        return f"{' and '.join(log.name for log in logs.values())} cannot be applied: {error}"
    if commits is None:
        return f"{logs['-wal'].name} has a damaged start, and all that it holds is lost"
    # SQLite stops at the first frame whose checksum fails, and does not say so.
    lost = sum(frame > applied_frames for frame in commits)
    if lost:
        return f"{logs['-wal'].name} has lost its last {counted(lost, 'transaction')} to damage"
    return None


def _commit_frames(wal: Path) -> list[int] | None:
    """The numbers, from 1, of the frames that end a transaction. None if the head is damaged.

    The file is reused from its start, and frames of an earlier round have another salt.
    """
    size = wal.stat().st_size
    if size < _WAL_HEAD.size + _FRAME_HEAD.size:
        return []
    with wal.open("rb") as stream:
        magic, page_size, salt = _WAL_HEAD.unpack(stream.read(_WAL_HEAD.size))
        if magic not in _WAL_MAGICS or page_size.bit_count() != 1:
            return None
        _, first_salt = _FRAME_HEAD.unpack(stream.read(_FRAME_HEAD.size))
        frame_size = _FRAME_HEAD.size + page_size
        commits = []
        for index in range((size - _WAL_HEAD.size) // frame_size):
            stream.seek(_WAL_HEAD.size + index * frame_size)
            pages, frame_salt = _FRAME_HEAD.unpack(stream.read(_FRAME_HEAD.size))
            if pages and frame_salt in (salt, first_salt):  # Either of the two may be damaged.
                commits.append(index + 1)
    return commits
