"""The state file: a SQLite copy of the graph, from which a restarted node resumes.

    nodes       a record for each node, under a key that rises with its age
    edges       a record for each edge and each prior, under a key that rises with its arrival
    claims      which senders of whole graphs hold each edge, so that they can withdraw it later
    settings    the settings from which the stored weights derive

codec.py has the records, and odometry_tables.py two more tables for `odom_topic`.
`record` only queues statements, and `commit` writes them in one transaction, so that a crash
leaves the graph as it was at some commit.
"""

from __future__ import annotations

import itertools
import json
import math
import sqlite3
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rcd_ros.errors import StateError
from rcd_ros.graph.pose_graph import Delta, PoseGraph
from rcd_ros.graph.records import GraphChange
from rcd_ros.online.state import codec, odometry_tables
from rcd_ros.online.state.odometry_tables import OdometryWriter, StoredOdometry
from rcd_ros.runtime import warmup
from rcd_ros.settings import Settings

# A file has the oldest format that can hold its content, for older releases to read.
_FORMAT_WITHOUT_PRIORS = 1
_FORMAT_WITH_PRIORS = 2
_FORMAT_WITH_ODOMETRY = 3
FORMAT = _FORMAT_WITH_ODOMETRY  # The newest.
_APPLICATION_ID = int.from_bytes(b"RCDs", "big")
_LEAST_SIZE = 512  # One page. SQLite would take a file of a single byte for a new database.
_LARGE_FILE = 2**20  # Bytes from which it pays to load the scanner while SQLite reads.
_ROWS_AT_ONCE = 50_000  # More would save queries, but SQLite limits the length of a value.
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {_FORMAT_WITHOUT_PRIORS}",
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL)",
    "CREATE TABLE nodes (age INTEGER PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE edges (number INTEGER PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE claims (edge INTEGER, scope TEXT, PRIMARY KEY (edge, scope)) WITHOUT ROWID",
)
# Stored weights derive from these. With other values, an edge sent again would count twice.
_EDGE_SETTINGS = ("weights", "default_sigma")
_PRIOR_SETTINGS = ("priors", "gravity_from_poses", "gravity_sigma")


class _RowKeys:
    """The keys in the file of the graph's nodes, or of its edges and priors.

    The graph numbers these from zero in each run: nodes by age, and edges by arrival. The first
    are those that it `restored` from the file, whose keys have holes where rows were deleted.
    Later ones get keys after the greatest of those.
    """

    def __init__(self, restored: Sequence[int] = ()) -> None:
        self.restored = restored
        first_free_key = max(restored, default=0) + 1
        self._offset = first_free_key - len(restored)

    def of(self, serials: np.ndarray) -> list[int]:
        """The keys for these ages or arrivals."""
        restored = self.restored
        return [restored[k] if k < len(restored) else k + self._offset for k in serials.tolist()]


class StateFile:
    """Holds the file against other processes until `close`. Every failure is a `StateError`.

    One thread at a time may use it.
    """

    def __init__(self, path: str | Path, settings: Settings) -> None:
        self.path = Path(path).expanduser()
        self._node_keys = self._edge_keys = _RowKeys()
        self._format = _FORMAT_WITHOUT_PRIORS
        self._stored: list[GraphChange] = []
        self._stored_odometry: StoredOdometry | None = None
        self._odometry_writer = OdometryWriter()
        self._pending: list[odometry_tables.Statement] = []
        with self._explained("open"):
            if self.path.is_file() and 0 < self.path.stat().st_size < _LEAST_SIZE:
                raise self._error("is corrupt, or is not a state file: it is too short")
            self._db = sqlite3.connect(
                self.path.absolute(), timeout=0, isolation_level=None, check_same_thread=False
            )
            try:
                self._open(settings)
            except BaseException:
                self._db.close()
                raise

    def take_stored(self) -> list[GraphChange]:
        """The changes that rebuild the graph found in the file. They are handed out once."""
        stored, self._stored = self._stored, []
        return stored

    def take_odometry(self) -> StoredOdometry | None:
        """The record of odometry found in the file, if any. It is handed out once."""
        stored, self._stored_odometry = self._stored_odometry, None
        return stored

    def record_odometry(self, odometry: StoredOdometry, every_sample: bool) -> None:
        """Note what is new in the record, which began as the stored one, or empty after a `reset`.

        Unless `every_sample`, those after the newest keyframe may be left for a later call.
        """
        self._pending += self._odometry_writer.statements(odometry, every_sample)
        self._format = _FORMAT_WITH_ODOMETRY

    def record(self, delta: Delta, graph: PoseGraph) -> None:
        """Note what has just happened to `graph`, for the next `commit` to write.

        `graph` began with the stored changes, or empty after a `reset`.
        """
        store = graph.store
        queue = self._pending.append

        rows = [store.rows[node] for node in dict.fromkeys(delta.added_nodes + delta.posed)]
        node_keys = self._node_keys.of(store.index.age[rows])
        for key, record in zip(node_keys, codec.node_records(store, rows), strict=True):
            queue(("INSERT OR REPLACE INTO nodes VALUES (?, ?, ?)", (key, *record)))

        records = list(codec.edge_records(delta.added_edges))
        if len(delta.added_priors):
            records += codec.prior_records(store, delta.added_priors)
            self._format = max(self._format, _FORMAT_WITH_PRIORS)
        arrivals = store.index.arrival[np.append(delta.added, delta.added_priors)]
        for key, record in zip(self._edge_keys.of(arrivals), records, strict=True):
            queue(("INSERT INTO edges VALUES (?, ?, ?)", (key, *record)))

        for key in self._edge_keys.of(delta.claimed):
            queue(("INSERT OR IGNORE INTO claims VALUES (?, ?)", (key, delta.scope)))
        for key in self._edge_keys.of(delta.released):
            queue(("DELETE FROM claims WHERE edge = ? AND scope = ?", (key, delta.scope)))

        for key in self._edge_keys.of(delta.removed_arrivals):
            queue(("DELETE FROM claims WHERE edge = ?", (key,)))
            queue(("DELETE FROM edges WHERE number = ?", (key,)))
        for key in self._node_keys.of(delta.removed_ages):
            queue(("DELETE FROM nodes WHERE age = ?", (key,)))

    def commit(self) -> None:
        """Make all that was recorded durable. After a failure it is kept for the next try."""
        if self._pending:
            with self._explained("write"), self._transaction():
                if self._value("PRAGMA user_version") != self._format:
                    self._raise_format()
                for statement, rows in itertools.groupby(self._pending, key=lambda item: item[0]):
                    self._db.executemany(statement, (values for _, values in rows))
            self._pending = []

    def reset(self) -> Path:
        """Copy the state to a backup of a new name, which is returned, and then empty the file."""
        self.commit()
        names = (Path(f"{self.path}.backup-{count}") for count in itertools.count(1))
        backup = next(name for name in names if not name.exists())
        with self._explained("back up"):
            try:
                with closing(sqlite3.connect(backup.absolute())) as copy:
                    self._db.backup(copy)
            except sqlite3.Error:
                backup.unlink(missing_ok=True)
                raise
        with self._explained("write"), self._transaction():
            for table in ("claims", "edges", "nodes"):
                self._db.execute(f"DELETE FROM {table}")
            if self._format == _FORMAT_WITH_ODOMETRY:
                odometry_tables.clear(self._db)
        self._node_keys = self._edge_keys = _RowKeys()
        self._odometry_writer = OdometryWriter()
        return backup

    def close(self) -> None:
        self._db.close()

    def _open(self, settings: Settings) -> None:
        """Nothing is written until all that is there has proved to be ours and sound."""
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        with self._transaction(), ThreadPoolExecutor(1) as pool:
            if self.path.stat().st_size > _LARGE_FILE:
                pool.submit(warmup.load, warmup.Stage.STATE_FILE)
            if self._is_new():
                for statement in _SCHEMA:
                    self._db.execute(statement)
            self._check_format()
            try:
                self._stored = self._read()
                self._read_odometry()
            except (ValueError, TypeError, LookupError) as error:
                raise self._error(f"is corrupt: {error}") from None
            self._adopt_settings(settings)
            self._require_free_keyframe_numbers(settings)
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")  # Robots lose power.

    def _is_new(self) -> bool:
        return self._value("PRAGMA schema_version") == self._value("PRAGMA user_version") == 0

    def _check_format(self) -> None:
        if self._value("PRAGMA application_id") != _APPLICATION_ID:
            raise self._error("is not a state file, but another program's database")
        self._format = version = self._value("PRAGMA user_version")
        if not _FORMAT_WITHOUT_PRIORS <= version <= FORMAT:
            raise self._error(
                f"has format {version}, and this release reads formats up to {FORMAT}; "
                "a newer release of rcd_ros wrote it"
            )
        if version == _FORMAT_WITH_ODOMETRY and not odometry_tables.exist(self._db):
            raise self._error(
                f"has format {version}, but not that format's tables; it is corrupt, "
                "or a newer release of rcd_ros wrote it"
            )
        verdict = self._value("PRAGMA quick_check(1)")
        if verdict != "ok":
            raise self._error(f"is corrupt: {' '.join(str(verdict).split())}")

    def _raise_format(self) -> None:
        self._db.execute(f"PRAGMA user_version = {self._format}")
        if self._format == _FORMAT_WITH_ODOMETRY:
            odometry_tables.create(self._db)

    def _require_free_keyframe_numbers(self, settings: Settings) -> None:
        """New keyframes are numbered from 0, and would be merged with nodes of those numbers."""
        if not settings.odom_topic or self._stored_odometry or not self._stored:
            return
        if any(isinstance(node, int) and node >= 0 for node in self._stored[0].nodes):
            raise self._error(
                "holds numbered nodes that were not made from odometry, and odom_topic numbers "
                "its keyframes from 0; use another file"
            )

    def _adopt_settings(self, settings: Settings) -> None:
        """Store the settings that give weights. One may differ only while no record rests on it."""
        stored = dict(self._db.execute("SELECT name, value FROM settings"))
        has_priors = any(change.priors for change in self._stored)
        has_edges = bool(self._edge_keys.restored)
        for name in _EDGE_SETTINGS + _PRIOR_SETTINGS:
            value = getattr(settings, name)
            if stored.get(name) == value:
                continue
            if has_priors or (has_edges and name in _EDGE_SETTINGS):
                raise self._error(
                    f"holds edges or priors weighed with {name} = {stored.get(name)}, not {value}; "
                    "set that value, or use another file"
                )
            self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, value))

    def _read(self) -> list[GraphChange]:
        nodes = self._stored_rows("nodes", "age")
        edges = self._stored_rows("edges", "number")
        claims = self._db.execute("SELECT edge, scope FROM claims ORDER BY edge").fetchall()
        changes, edge_keys = codec.read(nodes, edges, claims)
        self._node_keys = _RowKeys(nodes.keys)
        self._edge_keys = _RowKeys(edge_keys)
        return changes

    def _read_odometry(self) -> None:
        if self._format == _FORMAT_WITH_ODOMETRY:
            self._stored_odometry = odometry_tables.read(self._db)
        if self._stored_odometry:
            self._odometry_writer = OdometryWriter(len(self._stored_odometry.track))

    def _stored_rows(self, table: str, key: str) -> codec.StoredRows:
        """SQLite joins each column into one text, which is quicker and leaves the GIL free."""
        rows = codec.StoredRows([], [], [])
        query = (
            f"SELECT group_concat({key}), CAST(group_concat(record, char(10)) AS BLOB), "
            f"group_concat(crc) FROM (SELECT * FROM {table} WHERE {key} > ? ORDER BY {key} LIMIT ?)"
        )
        last_key: float = -math.inf
        while True:
            keys, texts, checksums = self._db.execute(query, (last_key, _ROWS_AT_ONCE)).fetchone()
            if keys is None:
                return rows
            rows.keys.extend(json.loads(f"[{keys}]"))
            rows.texts.extend(texts.split(b"\n"))
            rows.checksums.extend(json.loads(f"[{checksums}]"))
            last_key = rows.keys[-1]

    def _value(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN EXCLUSIVE")
        try:
            yield
            self._db.execute("COMMIT")
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        """Turn what SQLite or the system raises into a `StateError` that names the cause."""
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeError) as error:
            raise self._error(self._cause(action, error)) from None

    def _cause(self, action: str, error: Exception) -> str:
        text = str(error)  # Error codes came only with Python 3.11.
        if "locked" in text:
            return "is held by another process, probably another node"
        if "disk is full" in text or "I/O error" in text:
            return f"cannot be written, because the disk is full or failing ({text})"
        if "unable to open" in text or "readonly" in text or isinstance(error, OSError):
            return f"cannot be opened for writing; check its folder and permissions ({text})"
        if action == "open":
            return f"is corrupt, or is not a state file ({text})"
        return f"gave an error on trying to {action} it ({text})"

    def _error(self, cause: str) -> StateError:
        return StateError(f"state file {self.path} {cause}")
