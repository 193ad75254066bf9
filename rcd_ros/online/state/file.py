"""The state file: a SQLite copy of the graph, from which a restarted node resumes."""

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
from rcd_ros.online.state import codec
from rcd_ros.settings import Settings

FORMAT = 2
_PLAIN_FORMAT = 1  # A file keeps this one until it holds a prior.
_APPLICATION_ID = int.from_bytes(b"RCDs", "big")
_LEAST_SIZE = 512  # One page. SQLite would take a file of a single byte for a new database.
_LARGE, _ROWS_AT_ONCE = 2**20, 50_000  # Bytes of a file, and rows of one query.
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {_PLAIN_FORMAT}",
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL)",
    "CREATE TABLE nodes (age INTEGER PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE edges (number INTEGER PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE claims (edge INTEGER, scope TEXT, PRIMARY KEY (edge, scope)) WITHOUT ROWID",
)
# Stored weights derive from these. With other values, an edge sent again would count twice.
_WEIGHING = ("weights", "default_sigma")
_WEIGHING_PRIORS = ("priors", "gravity_from_poses", "gravity_sigma")


class _Keys:
    """A key in the file for each age or arrival. Those that were `found` there came first."""

    def __init__(self, found: Sequence[int] = ()) -> None:
        self.found, self._offset = found, max(found, default=0) + 1 - len(found)

    def __call__(self, serials: np.ndarray) -> list[int]:
        found = self.found
        return [found[k] if k < len(found) else k + self._offset for k in serials.tolist()]


class StateFile:
    """Holds the file against other processes until `close`. Every failure is a `StateError`.

    One thread at a time may use it.
    """

    def __init__(self, path: str | Path, settings: Settings) -> None:
        self.path = Path(path).expanduser()
        self._node_keys = self._edge_keys = _Keys()
        self._format = _PLAIN_FORMAT
        self._stored: list[GraphChange] = []
        self._pending: list[tuple[str, tuple]] = []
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

    def record(self, delta: Delta, graph: PoseGraph) -> None:
        """Note what has just happened to `graph`, for the next `commit` to write.

        `graph` began with the stored changes, or empty after a `reset`.
        """
        store, add = graph.store, self._pending.append
        rows = [store.rows[node] for node in dict.fromkeys(delta.added_nodes + delta.posed)]
        ages = self._node_keys(store.index.age[rows])
        for age, record in zip(ages, codec.node_records(store, rows), strict=True):
            add(("INSERT OR REPLACE INTO nodes VALUES (?, ?, ?)", (age, *record)))
        new = [*codec.edge_records(delta.added_edges)]
        if len(delta.added_priors):
            new += codec.prior_records(store, delta.added_priors)
            self._format = FORMAT
        numbers = self._edge_keys(store.index.arrival[np.append(delta.added, delta.added_priors)])
        for number, record in zip(numbers, new, strict=True):
            add(("INSERT INTO edges VALUES (?, ?, ?)", (number, *record)))
        for number in self._edge_keys(delta.claimed):
            add(("INSERT OR IGNORE INTO claims VALUES (?, ?)", (number, delta.scope)))
        for number in self._edge_keys(delta.released):
            add(("DELETE FROM claims WHERE edge = ? AND scope = ?", (number, delta.scope)))
        for number in self._edge_keys(delta.removed_arrivals):
            add(("DELETE FROM claims WHERE edge = ?", (number,)))
            add(("DELETE FROM edges WHERE number = ?", (number,)))
        for age in self._node_keys(delta.removed_ages):
            add(("DELETE FROM nodes WHERE age = ?", (age,)))

    def commit(self) -> None:
        """Make all that was recorded durable. After a failure it is kept for the next try."""
        if self._pending:
            with self._explained("write"), self._transaction():
                if self._value("PRAGMA user_version") != self._format:
                    self._db.execute(f"PRAGMA user_version = {self._format}")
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
        self._node_keys = self._edge_keys = _Keys()
        return backup

    def close(self) -> None:
        self._db.close()

    def _open(self, settings: Settings) -> None:
        """Nothing is written until all that is there has proved to be ours and sound."""
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        with self._transaction(), ThreadPoolExecutor(1) as pool:
            if self.path.stat().st_size > _LARGE:  # numba starts up while SQLite reads.
                pool.submit(codec.load_kernel)
            if self._value("PRAGMA schema_version") == self._value("PRAGMA user_version") == 0:
                for statement in _SCHEMA:
                    self._db.execute(statement)
            self._check_format()
            try:
                self._stored = self._read()
            except (ValueError, TypeError, LookupError) as error:
                raise self._error(f"is corrupt: {error}") from None
            self._check_weighing(settings)
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")  # Robots lose power.

    def _check_format(self) -> None:
        if self._value("PRAGMA application_id") != _APPLICATION_ID:
            raise self._error("is not a state file, but another program's database")
        self._format = version = self._value("PRAGMA user_version")
        if version not in (_PLAIN_FORMAT, FORMAT):
            raise self._error(
                f"has format {version}, and this release reads formats up to {FORMAT}; "
                "a newer release of rcd_ros wrote it"
            )
        verdict = self._value("PRAGMA quick_check(1)")
        if verdict != "ok":
            raise self._error(f"is corrupt: {' '.join(str(verdict).split())}")

    def _check_weighing(self, settings: Settings) -> None:
        stored = dict(self._db.execute("SELECT name, value FROM settings"))
        has_priors = any(change.priors for change in self._stored)
        for name in _WEIGHING + _WEIGHING_PRIORS:
            value = getattr(settings, name)
            if stored.get(name) == value:
                continue
            if has_priors or (self._edge_keys.found and name in _WEIGHING):
                raise self._error(
                    f"holds edges or priors weighed with {name} = {stored.get(name)}, not {value}; "
                    "set that value, or use another file"
                )
            self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, value))

    def _read(self) -> list[GraphChange]:
        nodes, edges = self._table("nodes", "age"), self._table("edges", "number")
        claims = self._db.execute("SELECT edge, scope FROM claims ORDER BY edge").fetchall()
        changes, keys = codec.read(nodes, edges, claims)
        self._node_keys, self._edge_keys = _Keys(nodes.keys), _Keys(keys)
        return changes

    def _table(self, name: str, key: str) -> codec.StoredRows:
        """SQLite joins the rows itself, which is quicker and leaves the GIL to other threads."""
        table = codec.StoredRows([], [], [])
        query = (
            f"SELECT group_concat({key}), CAST(group_concat(record, char(10)) AS BLOB), "
            f"group_concat(crc) FROM (SELECT * FROM {name} WHERE {key} > ? ORDER BY {key} LIMIT ?)"
        )
        while True:
            last = table.keys[-1] if table.keys else -math.inf
            keys, texts, checksums = self._db.execute(query, (last, _ROWS_AT_ONCE)).fetchone()
            if keys is None:
                return table
            table.keys.extend(json.loads(f"[{keys}]"))
            table.texts.extend(texts.split(b"\n"))
            table.checksums.extend(json.loads(f"[{checksums}]"))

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
