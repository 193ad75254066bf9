"""The state file: a SQLite copy of the graph, from which a restarted node resumes."""

from __future__ import annotations

import itertools
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from rcd_ros.errors import StateError
from rcd_ros.formats.state.records import edge_record, node_record, read_edge, read_node
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import Delta, PoseGraph
from rcd_ros.graph.records import Edge, GraphChange, Pose
from rcd_ros.settings import Settings

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"RCDs", "big")
_LEAST_SIZE = 512  # One page. SQLite would take a file of a single byte for a new database.
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL)",
    "CREATE TABLE nodes (age INTEGER PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE edges (number INTEGER PRIMARY KEY, record TEXT NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE claims (edge INTEGER, scope TEXT, PRIMARY KEY (edge, scope)) WITHOUT ROWID",
)
# Stored weights derive from these. With other values, an edge sent again would count twice.
_WEIGHING = ("weights", "default_sigma")


def _keys(stored: list[int], serials: np.ndarray) -> list[int]:
    beyond = (stored[-1] if stored else 0) + 1 - len(stored)
    return [stored[k] if k < len(stored) else k + beyond for k in serials.tolist()]


class StateFile:
    """Holds the file against other processes until `close`. Every failure is a `StateError`.

    One thread at a time may use it.
    """

    def __init__(self, path: str | Path, settings: Settings) -> None:
        self.path = Path(path).expanduser()
        # A key in the file is an age or an arrival. Those found there keep theirs, and later ones
        # count on from the highest.
        self._node_keys: list[int] = []
        self._edge_keys: list[int] = []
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
        for node in dict.fromkeys(delta.added_nodes + delta.posed):
            row = store.rows[node]
            pose = store.given_positions[row].tolist(), store.given[row].tolist()
            record = node_record(
                node, pose if store.posed[row] else None, store.stamps[row] or None
            )
            (age,) = _keys(self._node_keys, store.index.age[[row]])
            add(("INSERT OR REPLACE INTO nodes VALUES (?, ?, ?)", (age, *record)))
        numbers = _keys(self._edge_keys, store.index.arrival[delta.added])
        for number, edge in zip(numbers, delta.added_edges, strict=True):
            add(("INSERT INTO edges VALUES (?, ?, ?)", (number, *edge_record(edge))))
        for number in _keys(self._edge_keys, delta.claimed):
            add(("INSERT OR IGNORE INTO claims VALUES (?, ?)", (number, delta.scope)))
        for number in _keys(self._edge_keys, delta.released):
            add(("DELETE FROM claims WHERE edge = ? AND scope = ?", (number, delta.scope)))
        for number in _keys(self._edge_keys, delta.removed_arrivals):
            add(("DELETE FROM claims WHERE edge = ?", (number,)))
            add(("DELETE FROM edges WHERE number = ?", (number,)))
        for age in _keys(self._node_keys, delta.removed_ages):
            add(("DELETE FROM nodes WHERE age = ?", (age,)))

    def commit(self) -> None:
        """Make all that was recorded durable. After a failure it is kept for the next try."""
        if self._pending:
            with self._explained("write"), self._transaction():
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
        self._node_keys, self._edge_keys = [], []
        return backup

    def close(self) -> None:
        self._db.close()

    def _open(self, settings: Settings) -> None:
        """Nothing is written until all that is there has proved to be ours and sound."""
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        with self._transaction():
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
        version = self._value("PRAGMA user_version")
        if version != FORMAT:
            raise self._error(
                f"has format {version}, and this release reads format {FORMAT}; "
                "a newer release of rcd_ros wrote it"
            )
        verdict = self._value("PRAGMA quick_check(1)")
        if verdict != "ok":
            raise self._error(f"is corrupt: {' '.join(str(verdict).split())}")

    def _check_weighing(self, settings: Settings) -> None:
        stored = dict(self._db.execute("SELECT name, value FROM settings"))
        for name in _WEIGHING:
            value = getattr(settings, name)
            if stored.get(name) == value:
                continue
            if self._edge_keys:
                raise self._error(
                    f"holds edges weighed with {name} = {stored.get(name)}, not {value}; "
                    "set that value, or use another file"
                )
            self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, value))

    def _read(self) -> list[GraphChange]:
        poses: dict[NodeId, Pose] = {}
        graph = GraphChange(poses=poses)
        for age, *record in self._db.execute("SELECT age, record, crc FROM nodes ORDER BY age"):
            node, pose, stamp = read_node(*record)
            self._node_keys.append(age)
            graph.nodes.append(node)
            if pose is not None:
                poses[node] = pose
            if stamp is not None:
                graph.stamps[node] = stamp
        matrices: dict[tuple, tuple] = {}
        rows = self._db.execute("SELECT number, record, crc FROM edges ORDER BY number")
        edges = {number: read_edge(text, crc, matrices) for number, text, crc in rows}
        self._edge_keys = list(edges)
        graph.edges = list(edges.values())
        joined = {end for edge in graph.edges for end in edge[:2]}
        if not joined <= set(graph.nodes):
            raise ValueError("an edge names a node that is not there")
        # Each sender lists the nodes without edges, so that they go once nobody names them.
        lone = {node: pose for node, pose in graph.poses.items() if node not in joined}
        claims: dict[str, list[Edge]] = {}
        for number, scope in self._db.execute("SELECT edge, scope FROM claims ORDER BY edge"):
            claims.setdefault(scope, []).append(edges[number])
        scopes = [GraphChange(own, lone, whole=True, scope=scope) for scope, own in claims.items()]
        return [graph, *scopes] if graph.nodes else []

    def _value(self, query: str) -> object:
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
