"""Checks a caller's ids, quaternions and weights, and turns them into a `Snapshot`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError
from rcd_ros.geometry.quaternions import (
    IDENTITY,
    Quaternion,
    dot,
    load,
    scaled,
    store,
    unit,
    upright,
)
from rcd_ros.graph.edge_index import MIXER
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.network import Index
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import UNMARKED, mark_of
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.runtime.jit import Array, kernel

# The squared norm of a quaternion must lie between these. Below, its direction is noise.
LEAST_SQUARE, MOST_SQUARE = 1e-24, 1e300
MIN_WEIGHT, MAX_WEIGHT = limits.MIN_WEIGHT, limits.MAX_WEIGHT


def checked_quaternion(value: Any) -> Quaternion:
    """Four floats of usable length, not yet normalised."""
    try:
        x, y, z, w = value.tolist() if isinstance(value, np.ndarray) else value
        q = x, y, z, w = float(x), float(y), float(z), float(w)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"a quaternion is four numbers x, y, z, w, not {value!r}") from None
    square = x * x + y * y + z * z + w * w
    if not LEAST_SQUARE <= square <= MOST_SQUARE:
        raise InputError(f"the quaternion {q} is {'zero' if square < 1.0 else 'not finite'}")
    return q


def checked_weight(value: Any) -> float:
    try:
        weight = float(value)
    except (TypeError, ValueError, OverflowError):
        weight = math.nan
    if not MIN_WEIGHT <= weight <= MAX_WEIGHT:
        raise InputError(f"the weight {value} is not a number from {MIN_WEIGHT} to {MAX_WEIGHT}")
    return weight


def checked_translation(value: Any) -> tuple[float, float, float]:
    try:
        x, y, z = map(float, value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"a translation is three numbers x, y, z, not {value!r}") from None
    if math.isinf(x) or math.isinf(y) or math.isinf(z):
        raise InputError(f"the translation {x, y, z} is infinite")
    return x, y, z


def checked_prior(
    node: Any, value: Any, weight: Any, whole: bool
) -> tuple[Any, Quaternion, float, bool]:
    """A row of `Priors`, from a quaternion if `whole`, and else from the node's vertical."""
    try:
        target = unit(checked_quaternion(value)) if whole else upright(_checked_vertical(value))
        return checked_id(node), target, checked_weight(weight), whole
    except InputError as error:
        kind = "prior" if whole else "gravity"
        raise type(error)(f"{kind} at node {node!r:.60}: {error}") from None


def _checked_vertical(value: Any) -> tuple[float, float, float]:
    try:
        x, y, z = map(float, value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"a vertical is three numbers x, y, z, not {value!r}") from None
    if not LEAST_SQUARE <= x * x + y * y + z * z <= MOST_SQUARE:
        raise InputError(f"the vertical {x, y, z} is zero or not finite")
    return x, y, z


def _prior_rows(name: str, given: Any) -> list[tuple]:
    try:
        if isinstance(given, Mapping):
            given = [(node, *x) if len(x) == 2 else (node, x) for node, x in given.items()]
        rows = [(*row, 1.0) if len(row) == 2 else row for row in (() if given is None else given)]
        rows = [(node, value, weight) for node, value, weight in rows]
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold rows of an id, a value and perhaps a weight") from None
    return [checked_prior(node, value, weight, name == "priors") for node, value, weight in rows]


def check_ends(source: NodeId, target: NodeId) -> None:
    if source == target:
        raise InputError(f"it joins node {source!r} to itself")


def check_size(nodes: int, edges: int) -> None:
    if nodes > limits.MAX_NODES:
        raise LimitError(f"{nodes} nodes are more than the limit of {limits.MAX_NODES}")
    if edges > limits.MAX_EDGES:
        raise LimitError(f"{edges} edges are more than the limit of {limits.MAX_EDGES}")


@kernel
def _number(keys: Array, table: Array, found: Array, ends: Array) -> int:
    """Number the distinct `keys` as they appear, listing them in `found`. -1: table too small."""
    mask, count = len(table) - 1, 0
    for half in range(len(keys)):
        key = keys[half]
        at = ((key >> 3) * MIXER >> 32 << 3 ^ key & 7) & mask  # Near ids share a cache line.
        while table[at] and found[table[at] - 1] != key:
            at = (at + 1) & mask
        if not table[at]:
            if count == len(found):
                return -1
            found[count] = key
            count += 1
            table[at] = count
        ends[half] = table[at] - 1
    return count


@kernel
def _normalise(ends: Array, quaternions: Array, weights: Array, measured: Array) -> int:
    """Returns the first edge that is unusable, or -1."""
    for edge in range(len(weights)):
        q = load(quaternions, edge)
        square = dot(q, q)
        usable = LEAST_SQUARE <= square <= MOST_SQUARE and MIN_WEIGHT <= weights[edge] <= MAX_WEIGHT
        if not usable or ends[2 * edge] == ends[2 * edge + 1]:
            return edge
        store(measured, edge, scaled(q, 1.0 / math.sqrt(square)))
    return -1


@kernel
def _find_repeats(
    ends: Array, quaternions: Array, measured: Array, weights: Array, table: Array, original: Array
) -> int:
    """For each edge write the first that equals it. Returns how many repeat an earlier one."""
    mask, repeats = len(table) - 1, 0
    for edge in range(len(weights)):
        i, j, q = ends[2 * edge], ends[2 * edge + 1], load(quaternions, edge)
        digest = np.int64(dot(load(measured, edge), (1e15, 2e15, 4e15, 8e15)))
        at = ((np.int64(i) * MIXER + np.int64(j) + digest) * MIXER >> 32) & mask
        while table[at]:
            e = table[at] - 1
            same_ends = ends[2 * e] == i and ends[2 * e + 1] == j
            if same_ends and weights[e] == weights[edge] and load(quaternions, e) == q:
                repeats += 1
                break
            at = (at + 1) & mask
        if not table[at]:
            table[at] = edge + 1
        original[edge] = table[at] - 1
    return repeats


def _table(items: int) -> Array:
    return np.zeros(1 << (2 * items).bit_length(), Index)


def _number_nodes(pairs: Any, nodes: Iterable[NodeId] | None) -> tuple[list[NodeId], Array]:
    if isinstance(pairs, np.ndarray) and pairs.size:
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise InputError(f"pairs must have the shape (m, 2), not {pairs.shape}")
        if pairs.dtype.kind in "iu" and nodes is None:
            wide = np.uint64 if pairs.dtype.kind == "u" else np.int64
            keys = np.require(pairs, wide, ("C", "W")).reshape(-1).view(np.int64)
            ends, room, count = np.empty(len(keys), Index), len(pairs) + 1, -1
            while count < 0:  # A connected graph fits at once.
                found, room = np.empty(room, np.int64), 2 * room
                count = _number(keys, _table(len(found)), found, ends)
            return found[:count].view(wide).tolist(), ends
        pairs = pairs.tolist()
    index: dict[NodeId, int] = {}
    for node in () if nodes is None else nodes:
        index.setdefault(checked_id(node), len(index))
    numbers = []
    try:
        for source, target in pairs:
            numbers += [index.setdefault(checked_id(node), len(index)) for node in (source, target)]
    except InputError as error:
        raise type(error)(f"edge {len(numbers) // 2}: {error}") from None
    except (TypeError, ValueError):
        raise InputError(f"edge {len(numbers) // 2}: pairs must hold two ids an edge") from None
    return list(index), np.array(numbers, Index)


def _floats(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = np.require(values, np.float64, ("C", "W", "E"))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.shape != shape and (array.size or shape[0]):
        raise InputError(f"{name} must have the shape {shape} to match pairs, not {array.shape}")
    return array.reshape(shape)


def take_in(
    pairs: Any,
    quaternions_xyzw: Any,
    weights: Any,
    nodes: Iterable[NodeId] | None,
    orientations: Mapping[Any, Any] | None,
    distinct: bool,
    gravity: Any = None,
    priors: Any = None,
) -> Snapshot:
    """The edge numbers of the result are the rows of the caller's arrays."""
    ids, ends = _number_nodes(pairs, nodes)
    rows = len(ends) // 2
    unary = [*_prior_rows("gravity", gravity), *_prior_rows("priors", priors)]
    places = {node: place for place, node in enumerate(ids if unary else ())}
    unary = [(places.setdefault(node, len(places)), *rest) for node, *rest in unary]
    ids = list(places) if unary else ids
    check_size(len(ids), rows)
    quaternions = _floats("quaternions_xyzw", quaternions_xyzw, (rows, 4))
    weights = np.ones(rows) if weights is None else _floats("weights", weights, (rows,)).copy()
    measured = np.empty((rows, 4))
    bad = _normalise(ends, quaternions, weights, measured)
    if bad >= 0:
        source, target = ids[ends[2 * bad]], ids[ends[2 * bad + 1]]
        try:
            check_ends(source, target)
            checked_weight(weights[bad])
            checked_quaternion(quaternions[bad])
            raise InputError("the quaternion's length is out of range")
        except InputError as error:
            raise InputError(f"edge {bad} ({source!r} to {target!r}): {error}") from None

    edge_of_row, index_pairs = np.arange(rows), ends.reshape(-1, 2)
    firsts = edge_of_row
    if not distinct and _find_repeats(
        ends, quaternions, measured, weights, _table(rows), edge_of_row
    ):
        firsts, edge_of_row = np.unique(edge_of_row, return_inverse=True)
        index_pairs, measured, weights = index_pairs[firsts], measured[firsts], weights[firsts]

    given, posed = np.tile(IDENTITY, (len(ids), 1)), np.zeros(len(ids), bool)
    for k, node in enumerate(ids if orientations else ()):
        if orientations and node in orientations:
            try:
                given[k], posed[k] = unit(checked_quaternion(orientations[node])), True
            except InputError as error:
                raise InputError(f"the orientation of node {node!r}: {error}") from None
    edges = len(weights)
    stated = None
    if unary:
        stated = Priors.of(unary if distinct else list(dict.fromkeys(unary)))
        stated = stated._replace(nodes=np.array(stated.nodes))
    return Snapshot(
        ids=ids,
        ages=np.arange(len(ids)),
        given=given,
        given_positions=np.zeros((len(ids), 3)),
        posed=posed,
        stamps=np.zeros(len(ids)),
        pairs=index_pairs,
        measured=measured,
        weights=weights,
        translations=np.zeros((edges, 3)),
        translation_weights=np.zeros(edges),
        marks=np.full(edges, UNMARKED, np.int8),
        kept=np.ones(edges, bool),
        numbers=firsts,
        arrivals=firsts,
        edge_of_number=edge_of_row,
        priors=stated,
    )


def add_evidence(snapshot: Snapshot, odometry: Any, translations: Any, weights: Any) -> Snapshot:
    """What `robust` can use besides. A repeated edge has the translation of its first row."""
    rows = len(snapshot.edge_of_number)
    if odometry is not None:
        if len(odometry) != rows:
            raise InputError(f"odometry has {len(odometry)} entries for {rows} edges")
        marks = snapshot.marks.copy()
        marks[snapshot.edge_of_number] = list(map(mark_of, odometry))
        snapshot = replace(snapshot, marks=marks)
    if translations is not None:
        moves = _floats("translations", translations, (rows, 3))
        if len(bad := np.flatnonzero(np.isinf(moves).any(axis=1))):
            raise InputError(f"edge {bad[0]}: its translation is infinite")
        stated = np.full(rows, np.nan) if weights is None else weights
        stated = _floats("translation_weights", stated, (rows,))
        if len(bad := np.flatnonzero((stated < MIN_WEIGHT) | (stated > MAX_WEIGHT))):
            raise InputError(
                f"edge {bad[0]}: its translation weight {stated[bad[0]]} is out of range"
            )
        firsts = snapshot.numbers
        snapshot = replace(snapshot, translations=moves[firsts], translation_weights=stated[firsts])
    return snapshot
