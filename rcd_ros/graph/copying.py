"""Takes a `Snapshot` of a store: at once, or in slices between which the store may change."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from rcd_ros.graph.edge_index import ARRIVALS, NONE, NUMBERS
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.network import Index
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.pose_priors import PosePriors, numbered
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import GRAVITY
from rcd_ros.graph.snapshot import Snapshot, StatedNoise
from rcd_ros.graph.store import Store
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import SPAN, Sliced, spans

_EDGES_PER_SLICE = SPAN // 2  # An edge has about twice the columns of a node.


class _NodeColumns(NamedTuple):
    ages: Array
    given: Array
    given_positions: Array
    posed: Array
    fixed: Array
    stamps: Array


class _EdgeColumns(NamedTuple):
    numbers: Array
    arrivals: Array
    pairs: Array  # The store's rows of the two nodes.
    measured: Array
    weights: Array
    translations: Array  # (m, 4), with the weight last.
    marks: Array
    kept: Array


Columns = TypeVar("Columns", _NodeColumns, _EdgeColumns, Priors)


def take_snapshot(store: Store, with_noise: bool = False) -> Snapshot:
    """Copy the store. Only writing a file needs the snapshot `with_noise`."""
    number_count = store.counts[NUMBERS]
    nodes = _copy_nodes(store, 0, store.nodes)
    edges, priors = _copy_edges(store, 0, number_count, store.counts[ARRIVALS])
    pose_priors = store.pose_priors.all()
    snapshot = _assemble([store.ids], [nodes], [edges], [priors], pose_priors, number_count)
    if not with_noise:
        return snapshot
    noise = StatedNoise.of(store.information[edges.numbers], store.planar[edges.numbers])
    return replace(snapshot, noise=noise)


def snapshot_with_noise(graph: PoseGraph | Snapshot) -> Snapshot:
    """A snapshot with its noise, for callers that take either a graph or such a snapshot."""
    return graph if isinstance(graph, Snapshot) else take_snapshot(graph.store, with_noise=True)


def snapshot_in_slices(store: Store) -> Sliced[Callable[[], Snapshot]]:
    """Copy a store too large for one slice. Any thread may call the result to get the snapshot.

    Between slices the store may change in any way but lose a node. What it gains is not copied.
    """
    number_count, arrival_count = store.counts[NUMBERS], store.counts[ARRIVALS]
    pose_priors = store.pose_priors.all()
    ids, nodes, edges, priors = [], [], [], []
    for first, last in spans(store.nodes):
        ids.append(store.ids[first:last])
        nodes.append(_copy_nodes(store, first, last))
        yield
    for first, last in spans(number_count, _EDGES_PER_SLICE):
        some_edges, some_priors = _copy_edges(store, first, last, arrival_count)
        edges.append(some_edges)
        priors.append(some_priors)
        yield
    return partial(_assemble, ids, nodes, edges, priors, pose_priors, number_count)


def _copy_nodes(store: Store, first: int, last: int) -> _NodeColumns:
    """The nodes in the rows `first` to `last - 1`."""
    poses = store.given, store.given_positions, store.posed, store.fixed
    columns = store.index.age, *poses, store.stamps
    return _NodeColumns(*(values[first:last].copy() for values in columns))


def _copy_edges(
    store: Store, first: int, last: int, arrival_count: int
) -> tuple[_EdgeColumns, Priors]:
    """The edges and priors numbered `first` to `last - 1` that were among the first to arrive."""
    index = store.index
    in_use = (index.row[first:last] != NONE) & (index.arrival[first:last] < arrival_count)
    is_prior = store.marks[first:last] >= GRAVITY
    numbers = first + np.flatnonzero(in_use & ~is_prior)
    rows = index.row[numbers]
    edges = _EdgeColumns(
        numbers=numbers,
        arrivals=index.arrival[numbers],
        pairs=store.ends_of(numbers),
        measured=store.links.measured.take(rows, axis=0),
        weights=store.links.weights[rows],
        translations=store.translations.take(numbers, axis=0),
        marks=store.marks[numbers],
        kept=rows < store.edges,
    )
    return edges, store.priors(first + np.flatnonzero(in_use & is_prior))


def _joined(pieces: Sequence[Columns]) -> Columns:
    if len(pieces) == 1:
        return pieces[0]
    columns = (np.concatenate(column) for column in zip(*pieces, strict=True))
    return type(pieces[0])(*columns)


def _assemble(
    id_pieces: Sequence[list[NodeId]],
    node_pieces: Sequence[_NodeColumns],
    edge_pieces: Sequence[_EdgeColumns],
    prior_pieces: Sequence[Priors],
    pose_priors: PosePriors | None,
    number_count: int,
) -> Snapshot:
    """Join the pieces, and put the nodes in order of age."""
    ids = list(chain.from_iterable(id_pieces))
    nodes, edges, priors = _joined(node_pieces), _joined(edge_pieces), _joined(prior_pieces)
    pairs = edges.pairs
    if (nodes.ages[1:] < nodes.ages[:-1]).any():  # A removal has moved a node to an earlier row.
        rows_by_age = np.argsort(nodes.ages, kind="stable")
        place_of_row = np.argsort(rows_by_age)
        ids = [ids[row] for row in rows_by_age.tolist()]
        nodes = _NodeColumns(*(values[rows_by_age] for values in nodes))
        pairs = place_of_row.astype(Index)[pairs]
        priors = priors._replace(nodes=place_of_row[priors.nodes])
    if pose_priors is not None:
        pose_priors = numbered(pose_priors, {node: place for place, node in enumerate(ids)})
    edge_of_number = np.full(number_count, NONE)
    edge_of_number[edges.numbers] = np.arange(len(edges.numbers))
    return Snapshot(
        ids=ids,
        **nodes._asdict(),
        pairs=pairs,
        measured=edges.measured,
        weights=edges.weights,
        translations=edges.translations[:, :3],
        translation_weights=edges.translations[:, 3],
        marks=edges.marks,
        kept=edges.kept,
        numbers=edges.numbers,
        arrivals=edges.arrivals,
        edge_of_number=edge_of_number,
        priors=priors if len(priors.weights) else None,
        pose_priors=pose_priors,
    )
