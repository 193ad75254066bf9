"""The state file: a SQLite copy of the graph, from which a restarted node resumes."""

from __future__ import annotations

import itertools
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rcd_ros.errors import StateError
from rcd_ros.formats.state.records import edge_record, node_record, read_edge, read_node
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import Delta, PoseGraph
from rcd_ros.graph.records import Edge, GraphChange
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


class StateFile:
    """Holds the file against other processes until `close`. Every failure is a `StateError`.

    One thread at a time may use it.
    """

    def __init__(self, path: str | Path, settings: Settings) -> None:
        self.path = Path(path).expanduser()
        self._ages: dict[NodeId, int] = {}
        self._numbers: dict[Edge, int] = {}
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
        last = max([0, *self._ages.values(), *self._numbers.values()])
        self._next_key = itertools.count(last + 1)

    def take_stored(self) -> list[GraphChange]:
        """The changes that rebuild the graph found in the file. They are handed out once."""
        stored, self._stored = self._stored, []
        return stored

    def record(self, delta: Delta, graph: PoseGraph) -> None:
        """Note what has just happened to `graph`, for the next `commit` to write."""
        add = self._pending.append
        for node in dict.fromkeys(delta.added_nodes + delta.posed + delta.stamped):
            age = self._ages.setdefault(node, next(self._next_key))
            record = node_record(node, graph.poses.get(node), graph.stamps.get(node))
            add(("INSERT OR REPLACE INTO nodes VALUES (?, ?, ?)", (age, *record)))
        for edge in delta.added_edges:
            number = self._numbers[edge] = next(self._next_key)
            add(("INSERT INTO edges VALUES (?, ?, ?)", (number, *edge_record(edge))))
        for edge in delta.claimed:
            add(("INSERT OR IGNORE INTO claims VALUES (?, ?)", (self._numbers[edge], delta.scope)))
        for edge in delta.released:
            claim = self._numbers[edge], delta.scope
            add(("DELETE FROM claims WHERE edge = ? AND scope = ?", claim))
        for edge in delta.removed_edges:
            number = self._numbers.pop(edge)
            add(("DELETE FROM claims WHERE edge = ?", (number,)))
            add(("DELETE FROM edges WHERE number = ?", (number,)))
        for node in delta.removed_nodes:
            add(("DELETE FROM nodes WHERE age = ?", (self._ages.pop(node),)))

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
        self._ages, self._numbers = {}, {}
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
            if self._numbers:
                raise self._error(
                    f"holds edges weighed with {name} = {stored.get(name)}, not {value}; "
                    "set that value, or use another file"
                )
            self._db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, value))

    def _read(self) -> list[GraphChange]:
        graph = GraphChange()
        for age, *record in self._db.execute("SELECT age, record, crc FROM nodes ORDER BY age"):
            node, pose, stamp = read_node(*record)
            self._ages[node] = age
            graph.nodes.append(node)
            if pose is not None:
                graph.poses[node] = pose
            if stamp is not None:
                graph.stamps[node] = stamp
        matrices: dict[tuple, tuple] = {}
        rows = self._db.execute("SELECT number, record, crc FROM edges ORDER BY number")
        edges = {number: read_edge(text, crc, matrices) for number, text, crc in rows}
        self._numbers = {edge: number for number, edge in edges.items()}
        graph.edges = list(edges.values())
        joined = {end for edge in graph.edges for end in edge[:2]}
        if not joined <= self._ages.keys():
            raise ValueError("an edge names a node that is not there")
        # Each sender lists the nodes without edges, so that they go once nobody names them.
        lone = {node: pose for node, pose in graph.poses.items() if node not in joined}
        scopes: dict[str, GraphChange] = {}
        for number, scope in self._db.execute("SELECT edge, scope FROM claims ORDER BY edge"):
            if scope not in scopes:
                scopes[scope] = GraphChange(poses=lone, whole=True, scope=scope)
            scopes[scope].edges.append(edges[number])
        return [graph, *scopes.values()] if graph.nodes else []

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
