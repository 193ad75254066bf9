"""Nodes, edges and priors as the state file holds them: each a JSON array with its CRC-32.

    node    [id, [[x, y, z], [qx, qy, qz, qw]] or null, stamp or null]
    edge    [source, target, [x, y, z], [qx, qy, qz, qw], [21 of information] or null,
             weight, translation_weight, odometry or null, planar]
    prior   [node, [qx, qy, qz, qw], weight, true for an orientation and false for gravity]

SQLite checks its own structure but not the values in it, hence the checksum.

A restart with 100,000 poses would spend most of its time in `json`, making a Python object of
every number. So a kernel scans the usual record, an edge between two integer ids, straight into
columns. Any other record goes through `json`, which would give the same values for all of them.
"""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from rcd_ros.formats.decimals import MINUS, NEWLINE, NINE, ZERO, read_number
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import UNMARKED, Edge, Edges, GraphChange
from rcd_ros.graph.store import Store
from rcd_ros.runtime.jit import Array, kernel

JsonWithChecksum = tuple[str, int]

# The columns of an edge's record once its brackets are dropped.
_ENDS = slice(0, 2)
_TRANSLATION = slice(2, 5)
_QUATERNION = slice(5, 9)
_INFORMATION = slice(9, 30)
_WEIGHT, _TRANSLATION_WEIGHT, _ODOMETRY, _PLANAR = range(30, 34)
_COLUMNS = 34
# Where the information is one null in place of 21 numbers, the last four values come early.
_LAST_FOUR = slice(_WEIGHT, _COLUMNS)
_LAST_FOUR_AFTER_NULL = slice(10, 14)
_COLUMNS_WITHOUT_INFORMATION = 14

_EXACT_INTEGERS = 2**53  # The scanner gives doubles, which hold an id exactly below this.

# First letters of JSON's words. None of these occurs later in true, false or null.
_TRUE, _FALSE, _NULL = b"tfn"
_STRING, _INFINITY, _NAN = b'"IN'

_to_json = json.JSONEncoder(separators=(",", ":")).encode


class StoredRows(NamedTuple):
    """The rows of one table of the database, by ascending key."""

    keys: list[int]
    texts: list[bytes]
    checksums: list[int]


def node_records(store: Store, rows: list[int]) -> Iterator[JsonWithChecksum]:
    """The records of the nodes in these rows of the store."""
    columns = store.posed, store.given_positions, store.given, store.stamps
    values = (column[rows].tolist() for column in columns)
    for row, posed, position, quaternion, stamp in zip(rows, *values, strict=True):
        pose = _to_json([position, quaternion]) if posed else "null"
        yield _with_checksum(f"[{_id_json(store.ids[row])},{pose},{stamp or 'null'}]")


def edge_records(edges: Sequence[Edge]) -> Iterator[JsonWithChecksum]:
    """An f-string prints finite floats as JSON has them, in a fraction of the encoder's time."""
    noise_json = cache(_to_json)  # Edges that come together mostly state the same noise.
    for edge in edges:
        x, y, z = edge.translation
        qx, qy, qz, qw = edge.quaternion_xyzw
        noise = edge.information, edge.weight, edge.translation_weight, edge.odometry, edge.planar
        yield _with_checksum(
            f"[{_id_json(edge.source)},{_id_json(edge.target)},"
            f"[{x},{y},{z}],[{qx},{qy},{qz},{qw}],{noise_json(noise)[1:-1]}]"
        )


def prior_records(store: Store, numbers: Array) -> Iterator[JsonWithChecksum]:
    """The records of the store's priors with these numbers."""
    columns = (column.tolist() for column in store.priors(numbers))
    for row, target, weight, is_orientation in zip(*columns, strict=True):
        yield _with_checksum(_to_json([store.ids[row], target, weight, is_orientation]))


def _with_checksum(text: str) -> JsonWithChecksum:
    return text, zlib.crc32(text.encode())


def _id_json(node: NodeId) -> str:
    return _to_json(node) if isinstance(node, str) else str(node)


def read(
    node_rows: StoredRows, edge_rows: StoredRows, claims: list[tuple[int, str]]
) -> tuple[list[GraphChange], list[int]]:
    """The changes that rebuild the graph, and the keys of its edges and then of its priors.

    `edge_rows` holds both edges and priors. A claim is the key of one, and the scope of a sender
    whose latest whole graph had it. Raises `ValueError`, `TypeError` or `LookupError` on damage.
    """
    if not node_rows.keys and not edge_rows.keys:
        return [], []
    _verify_checksums(node_rows)
    _verify_checksums(edge_rows)
    nodes = _from_json(node_rows.texts)
    graph, is_prior = _edges_and_priors(edge_rows.texts)
    graph.nodes = [checked_id(node) for node, _, _ in nodes]
    graph.poses = {node: Pose(*pose) for node, pose, _ in nodes if pose}
    graph.stamps = {node: stamp for node, _, stamp in nodes if stamp}

    with_edges = set(Edges.of(graph.edges).ids)
    with_priors = graph.priors.nodes if graph.priors else ()
    if not with_edges.union(with_priors) <= set(graph.nodes):
        raise ValueError("an edge names a node that is not there")

    changes = [graph]
    for scope, texts in _texts_by_scope(edge_rows, claims).items():
        sent, _ = _edges_and_priors(texts)
        sent.whole = True
        sent.scope = scope
        # Each sender lists the nodes without edges, so that they go once nobody names them.
        sent.poses = {node: pose for node, pose in graph.poses.items() if node not in with_edges}
        changes.append(sent)
    keys = np.array(edge_rows.keys, np.int64)
    return changes, keys[~is_prior].tolist() + keys[is_prior].tolist()


def _verify_checksums(rows: StoredRows) -> None:
    if len(rows.texts) != len(rows.keys) or list(map(zlib.crc32, rows.texts)) != rows.checksums:
        raise ValueError("a record does not match its checksum")


def _from_json(texts: list[bytes]) -> list:
    return json.loads(b"[%b]" % b",".join(texts))


def _texts_by_scope(rows: StoredRows, claims: list[tuple[int, str]]) -> dict[str, list[bytes]]:
    """The records that each sender claims."""
    if not claims:
        return {}
    text_of_key = dict(zip(rows.keys, rows.texts, strict=True))
    texts: dict[str, list[bytes]] = {}
    for key, scope in claims:
        texts.setdefault(scope, []).append(text_of_key[key])
    return texts


def _edges_and_priors(texts: list[bytes]) -> tuple[GraphChange, Array]:
    """The change that adds these records, in their order, and a mask of those that are priors."""
    columns, scanned = _scan(texts)
    edges = _edges_of_columns(columns, scanned)

    other_edges: dict[int, Edge] = {}
    priors = []
    is_prior = np.zeros(len(texts), bool)
    unscanned = np.flatnonzero(~scanned).tolist()
    for row, fields in zip(unscanned, _from_json([texts[row] for row in unscanned]), strict=True):
        if len(fields) == len(Priors._fields):
            priors.append(fields)
            is_prior[row] = True
        else:
            other_edges[row] = Edge(*fields)
    edges = _with_rows_filled(edges, list(other_edges), Edges.of(other_edges.values()))

    if not priors:
        return GraphChange(edges), is_prior
    return GraphChange(edges[~is_prior], priors=Priors.of(priors)), is_prior


def _edges_of_columns(columns: Array, scanned: Array) -> Edges:
    """An edge for each of the (m, 34) rows. Those that were not `scanned` are placeholders."""
    ids, places = np.unique(columns[scanned, _ENDS].astype(np.int64), return_inverse=True)
    pairs = np.zeros((len(columns), 2), np.int64)
    pairs[scanned] = places.reshape(-1, 2)
    odometry = columns[:, _ODOMETRY]
    return Edges.from_columns(
        ids.tolist(),
        pairs,
        columns[:, _TRANSLATION],
        columns[:, _QUATERNION],
        columns[:, _INFORMATION],
        columns[:, _WEIGHT],
        columns[:, _TRANSLATION_WEIGHT],
        np.where(np.isnan(odometry), UNMARKED, odometry),  # False is CLOSURE, and true ODOMETRY.
        columns[:, _PLANAR],
    )


def _with_rows_filled(edges: Edges, rows: list[int], others: Edges) -> Edges:
    """Write the `others` over these rows of `edges`, whose arrays the result shares."""
    edges.pairs[rows] = len(edges.ids) + others.pairs
    edges.values[rows] = others.values
    edges.information[rows] = others.information
    return Edges(edges.ids + others.ids, edges.pairs, edges.values, edges.information)


def _scan(texts: list[bytes]) -> tuple[Array, Array]:
    """The (m, 34) columns of the records, and a mask of the rows that hold an edge exactly."""
    columns = np.zeros((len(texts), _COLUMNS))
    counts = np.zeros(len(texts), np.int64)
    _scan_lines(np.frombuffer(b"\n".join([*texts, b""]), np.uint8), columns, counts)

    no_information = counts == _COLUMNS_WITHOUT_INFORMATION
    columns[no_information, _LAST_FOUR] = columns[no_information, _LAST_FOUR_AFTER_NULL]
    columns[no_information, _INFORMATION] = 0.0
    is_edge = no_information | (counts == _COLUMNS)
    has_exact_ids = (np.abs(columns[:, _ENDS]) < _EXACT_INTEGERS).all(axis=1)
    return columns, is_edge & has_exact_ids


@kernel
def _scan_lines(text: Array, columns: Array, counts: Array) -> None:
    """Put the values of each of the m lines of `text` into its row of the (m, 34) `columns`.

    Brackets and commas are passed over. True becomes 1, false 0 and null NaN. `counts`, (m,) and
    zero on entry, gets the number of values in each line. It stays zero for a line that needs
    `json`: one with a string, a value that is not finite, or a number that `read_number` declines.
    """
    at = 0
    for row in range(len(columns)):
        count = 0
        needs_json = False
        while text[at] != NEWLINE:
            letter = text[at]
            if letter == MINUS or ZERO <= letter <= NINE:
                value, at = read_number(text, at)
                needs_json |= math.isnan(value)
            else:
                at += 1
                if letter == _TRUE:
                    value = 1.0
                elif letter == _FALSE:
                    value = 0.0
                elif letter == _NULL:
                    value = math.nan
                else:
                    needs_json |= letter in (_STRING, _INFINITY, _NAN)
                    continue
            if count < _COLUMNS:
                columns[row, count] = value
            count += 1
        if not needs_json:
            counts[row] = count
        at += 1
