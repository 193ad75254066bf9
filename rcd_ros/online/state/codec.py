"""Nodes, edges and priors as the state file holds them: a JSON array and its CRC-32.

SQLite checks its own structure but not the values in it, hence the checksum.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from rcd_ros.formats.decimals import NEWLINE, ZERO, read_number
from rcd_ros.geometry.poses import Pose
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import UNMARKED, Edge, Edges, GraphChange
from rcd_ros.graph.store import Store
from rcd_ros.runtime.jit import Array, kernel

Record = tuple[str, int]

_MINUS, _QUOTE, _TRUE, _FALSE, _NULL = b'-"tfn'
_WORDS = 34  # In an edge with information.
_encode = json.JSONEncoder(separators=(",", ":")).encode


class StoredRows(NamedTuple):
    """The rows of one table, by ascending key."""

    keys: list[int]
    texts: list[bytes]
    checksums: list[int]


def _sealed(text: str) -> Record:
    return text, zlib.crc32(text.encode())


def _name(node: NodeId) -> str:
    return _encode(node) if isinstance(node, str) else str(node)


def node_records(store: Store, rows: list[int]) -> Iterator[Record]:
    """Finite floats print as JSON has them, in a fraction of its encoder's time."""
    columns = store.posed, store.given_positions, store.given, store.stamps
    for row, posed, *pose, stamp in zip(rows, *(x[rows].tolist() for x in columns), strict=True):
        given = _encode(pose) if posed else "null"
        yield _sealed(f"[{_name(store.ids[row])},{given},{stamp or 'null'}]")


def edge_records(edges: Sequence[Edge]) -> Iterator[Record]:
    noise = cache(_encode)  # Edges that come together mostly state the same.
    for edge in edges:
        source, target, (x, y, z), (a, b, c, d) = edge[:4]
        pose = f"[{x},{y},{z}],[{a},{b},{c},{d}]"
        yield _sealed(f"[{_name(source)},{_name(target)},{pose},{noise(edge[4:])[1:]}")


def prior_records(store: Store, numbers: Array) -> Iterator[Record]:
    rows = zip(*(values.tolist() for values in store.priors(numbers)), strict=True)
    return (_sealed(_encode([store.ids[node], *rest])) for node, *rest in rows)


def _checked(table: StoredRows) -> list[bytes]:
    if list(map(zlib.crc32, table.texts)) != table.checksums or len(table.keys) != len(table.texts):
        raise ValueError("a record does not match its checksum")
    return table.texts


def _decoded(texts: list[bytes]) -> list:
    return json.loads(b"[%b]" % b",".join(texts))


@kernel
def _scan(text: Array, values: Array) -> None:
    """Each line's words into its row, with null as NaN, true as 1, and a count in the last place.

    The count stays zero for a line that holds a string, or a number that `read_number` leaves.
    """
    at = 0
    for row in range(len(values)):
        count, tidy = 0, True
        while text[at] != NEWLINE:
            letter = text[at]
            if letter == _MINUS or ZERO <= letter <= ZERO + 9:
                value, end = read_number(text, at)
                tidy &= value == value
            else:
                value, end = 1.0 if letter == _TRUE else 0.0 if letter == _FALSE else np.nan, at
                tidy &= letter != _QUOTE
            if end > at or letter in (_TRUE, _FALSE, _NULL):
                values[row, min(count, _WORDS)], count = value, count + 1
            at = max(end, at + 1)
        values[row, _WORDS], at = count * tidy, at + 1


def load_kernel() -> None:
    _change([])


def _change(texts: list[bytes]) -> tuple[GraphChange, Array]:
    """The edges and priors of these records, and which are the priors. JSON is the slow way."""
    words = np.zeros((len(texts), _WORDS + 1))
    _scan(np.frombuffer(b"\n".join([*texts, b""]), np.uint8), words)
    bare = words[:, _WORDS] == _WORDS - 20  # Its information is a single null.
    words[bare, 30:_WORDS] = words[bare, 10:14]
    words[bare, 9:30], words[np.isnan(words[:, 32]), 32] = 0.0, UNMARKED
    tidy = (bare | (words[:, _WORDS] == _WORDS)) & (np.abs(words[:, :2]) < 2**53).all(axis=1)
    untidy = np.flatnonzero(~tidy).tolist()
    others = dict(zip(untidy, _decoded([texts[row] for row in untidy]), strict=True))
    priors = {row: others.pop(row) for row in untidy if len(others[row]) == len(Priors._fields)}
    slow = Edges.of(Edge(*record) for record in others.values())

    named, places = np.unique(words[tidy, :2].astype(np.int64), return_inverse=True)
    pairs, values = np.zeros((len(texts), 2), np.int64), np.hstack([words[:, 2:9], words[:, 30:34]])
    edges = Edges(named.tolist() + slow.ids, pairs, values, words[:, 9:30].copy())
    pairs[tidy], pairs[list(others)] = places.reshape(-1, 2), len(named) + slow.pairs
    values[list(others)], edges.information[list(others)] = slow.values, slow.information
    is_prior = np.isin(np.arange(len(texts)), list(priors))
    if not priors:
        return GraphChange(edges), is_prior
    return GraphChange(edges[~is_prior], priors=Priors.of(list(priors.values()))), is_prior


def read(
    node_rows: StoredRows, edge_rows: StoredRows, claims: list[tuple[int, str]]
) -> tuple[list[GraphChange], list[int]]:
    """The changes that rebuild the graph, and the keys of its edges and priors in that order."""
    if not node_rows.keys and not edge_rows.keys:
        return [], []
    nodes, keys, texts = _decoded(_checked(node_rows)), edge_rows.keys, _checked(edge_rows)
    graph, is_prior = _change(texts)
    graph.nodes = [checked_id(node) for node, _, _ in nodes]
    graph.poses = {node: Pose(*pose) for node, pose, _ in nodes if pose}
    graph.stamps = {node: stamp for node, _, stamp in nodes if stamp}
    joined = set(Edges.of(graph.edges).ids)
    if not joined.union(graph.priors.nodes if graph.priors else ()) <= set(graph.nodes):
        raise ValueError("an edge names a node that is not there")
    claimed: dict[str, list[bytes]] = {}
    by_key = dict(zip(keys, texts, strict=True)) if claims else {}
    for key, scope in claims:
        claimed.setdefault(scope, []).append(by_key[key])
    changes = [graph]
    for scope, own in claimed.items():
        change = _change(own)[0]
        change.whole, change.scope = True, scope
        # Each sender lists the nodes without edges, so that they go once nobody names them.
        change.poses = {node: pose for node, pose in graph.poses.items() if node not in joined}
        changes.append(change)
    return changes, np.array(keys, np.int64)[np.argsort(is_prior, kind="stable")].tolist()
