"""Nodes, edges and priors as the state file holds them: a JSON array and its CRC-32.

SQLite checks its own structure but not the values in it, hence the checksum.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Iterator, Sequence

from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import Edge, Edges, GraphChange, Pose
from rcd_ros.graph.store import Store
from rcd_ros.jit import Array

Record = tuple[str, int]
Row = tuple[int, str, int]  # A key and its record.

_encode = json.JSONEncoder(separators=(",", ":")).encode


def _sealed(values: object) -> Record:
    text = _encode(values)
    return text, zlib.crc32(text.encode())


def node_record(store: Store, node: NodeId) -> Record:
    row = store.rows[node]
    pose = store.given_positions[row].tolist(), store.given[row].tolist()
    return _sealed([node, pose if store.posed[row] else None, store.stamps[row] or None])


def edge_records(edges: Sequence[Edge]) -> Iterator[Record]:
    return map(_sealed, edges)


def prior_records(store: Store, numbers: Array) -> Iterator[Record]:
    rows = zip(*(values.tolist() for values in store.priors(numbers)), strict=True)
    return (_sealed([store.ids[node], *rest]) for node, *rest in rows)


def _opened(rows: list[Row]) -> dict[int, list]:
    if not all(isinstance(text, str) and zlib.crc32(text.encode()) == crc for _, text, crc in rows):
        raise ValueError("a record does not match its checksum")
    records = json.loads(f"[{','.join(text for _, text, _ in rows)}]")
    return {key: record for (key, _, _), record in zip(rows, records, strict=True)}


def read(
    node_rows: list[Row], edge_rows: list[Row], claims: Iterable[tuple[int, str]]
) -> tuple[list[GraphChange], list[int]]:
    """The changes that rebuild the graph, and the keys of its edges and priors in that order."""
    nodes, records = _opened(node_rows).values(), _opened(edge_rows)
    graph = _change(records.values())
    graph.nodes = [checked_id(node) for node, _, _ in nodes]
    graph.poses = {node: Pose(*pose) for node, pose, _ in nodes if pose}
    graph.stamps = {node: stamp for node, _, stamp in nodes if stamp}
    joined = set(Edges.of(graph.edges).ids)
    if not joined.union(graph.priors.nodes if graph.priors else ()) <= set(graph.nodes):
        raise ValueError("an edge names a node that is not there")
    claimed: dict[str, list[list]] = {}
    for key, scope in claims:
        claimed.setdefault(scope, []).append(records[key])
    changes = [graph] if nodes else []
    for scope, own in claimed.items():
        change = _change(own)
        change.whole, change.scope = True, scope
        # Each sender lists the nodes without edges, so that they go once nobody names them.
        change.poses = {node: pose for node, pose in graph.poses.items() if node not in joined}
        changes.append(change)
    return changes, sorted(records, key=lambda key: _is_prior(records[key]))


def _is_prior(record: list) -> bool:
    return len(record) == len(Priors._fields)


def _change(records: Iterable[list]) -> GraphChange:
    edges = Edges.of(Edge(*record) for record in records if not _is_prior(record))
    priors = [tuple(record) for record in records if _is_prior(record)]
    return GraphChange(edges, priors=Priors.of(priors) if priors else None)
