"""Turns the arrays that a caller gives to `solve` or `certify` into a checked `Snapshot`.

`take_in` numbers the nodes, checks and normalises the edges, and drops repeats. These steps are
kernels because on a dense graph they would otherwise take longer than solving it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.geometry.quaternions import IDENTITY, dot, load, scaled, store, unit
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.network import Index
from rcd_ros.graph.priors import PriorRow, Priors
from rcd_ros.graph.records import UNMARKED, mark_of
from rcd_ros.graph.repeats import MIXER, first_occurrences, hash_table
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.limits import MAX_WEIGHT, MIN_WEIGHT
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.solver.checks import (
    LEAST_SQUARED_NORM,
    MOST_SQUARED_NORM,
    NO_SEQUENCES,
    check_ends,
    check_flag,
    check_size,
    checked_gravity,
    checked_prior,
    checked_quaternion,
    checked_weight,
)

_TOO_MANY = -1  # From `_number_integers`: more ids than it was given room for.
_ALL_USABLE = -1  # From `_normalise`: no edge is at fault.


def take_in(
    pairs: Any,
    quaternions_xyzw: Any,
    weights: Any,
    *,
    nodes: Iterable[NodeId] | None = None,
    orientations: Mapping[Any, Any] | None = None,
    distinct: bool = False,
    gravity: Any = None,
    priors: Any = None,
    odometry: Any = None,
    translations: Any = None,
    translation_weights: Any = None,
) -> Snapshot:
    """The arguments are those of `solve`. The edge numbers of the result are their rows."""
    check_flag("distinct", distinct)
    ids, ends = _number_nodes(pairs, nodes)
    rows = len(ends) // 2
    prior_rows = [
        *_checked_prior_rows("gravity", gravity, checked_gravity),
        *_checked_prior_rows("priors", priors, checked_prior),
    ]
    if prior_rows:  # A node may have a prior and no edge.
        ids = list(dict.fromkeys([*ids, *(node for node, *_ in prior_rows)]))
    check_size(len(ids), rows)

    quaternions = _floats("quaternions_xyzw", quaternions_xyzw, (rows, 4))
    weights = np.ones(rows) if weights is None else _floats("weights", weights, (rows,)).copy()
    measured = _checked_measurements(ids, ends, quaternions, weights)
    given, posed = _checked_orientations(ids, orientations)
    optional = _checked_optional_columns(rows, odometry, translations, translation_weights)

    if distinct:
        numbers = edge_of_number = np.arange(rows)
    else:
        numbers, edge_of_number = first_occurrences(
            ends, quaternions, measured, weights, *optional.values()
        )
    edges = len(numbers)
    columns = {"pairs": ends.reshape(-1, 2), "measured": measured, "weights": weights, **optional}
    if edges < rows:
        columns = {name: values[numbers] for name, values in columns.items()}
    defaults: dict[str, Array] = {
        "marks": np.full(edges, UNMARKED, np.int8),
        "translations": np.zeros((edges, 3)),
        "translation_weights": np.zeros(edges),
    }
    columns = defaults | columns
    return Snapshot(
        ids=ids,
        ages=np.arange(len(ids)),
        given=given,
        given_positions=np.zeros((len(ids), 3)),
        posed=posed,
        fixed=np.zeros(len(ids), bool),
        stamps=np.zeros(len(ids)),
        pairs=columns["pairs"],
        measured=columns["measured"],
        weights=columns["weights"],
        translations=columns["translations"],
        translation_weights=columns["translation_weights"],
        marks=columns["marks"],
        kept=np.ones(edges, bool),
        numbers=numbers,
        arrivals=numbers,
        edge_of_number=edge_of_number,
        priors=_numbered_priors(ids, prior_rows, distinct) if prior_rows else None,
    )


def _number_nodes(pairs: Any, nodes: Iterable[NodeId] | None) -> tuple[list[NodeId], Array]:
    """The ids, oldest first, and the (2m,) places among them of each edge's source and target."""
    if isinstance(pairs, np.ndarray) and pairs.size:
        pairs = _plain_array("pairs", pairs)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise InputError(f"pairs must have the shape (m, 2), not {pairs.shape}")
        if pairs.dtype.kind in "iu" and nodes is None:
            return _number_integer_array(pairs)
        pairs = pairs.tolist()
    places: dict[NodeId, int] = {}
    if nodes is not None:
        if isinstance(nodes, (str, bytes)) or not np.iterable(nodes):
            raise InputError(f"nodes must be a list of ids, not {nodes!r:.60}")
        for node in nodes:
            places.setdefault(checked_id(node), len(places))
    ends: list[int] = []
    try:
        for pair in pairs:
            if isinstance(pair, NO_SEQUENCES):
                raise TypeError
            source, target = pair
            ends += [places.setdefault(checked_id(node), len(places)) for node in (source, target)]
    except InputError as error:
        raise type(error)(f"edge {len(ends) // 2}: {error}") from None
    except (TypeError, ValueError):
        raise InputError(f"edge {len(ends) // 2}: pairs must hold two ids an edge") from None
    return list(places), np.array(ends, Index)


def _number_integer_array(pairs: Array) -> tuple[list[NodeId], Array]:
    """`_number_nodes` without a Python object for each edge."""
    id_type = np.uint64 if pairs.dtype.kind == "u" else np.int64
    keys = np.require(pairs, id_type, ("C", "W")).reshape(-1).view(np.int64)
    ends = np.empty(len(keys), Index)
    room = len(pairs) + 1  # Enough for a connected graph. Twice that is enough for any.
    while True:
        found = np.empty(room, np.int64)
        count = _number_integers(keys, hash_table(room), found, ends)
        if count != _TOO_MANY:
            return found[:count].view(id_type).tolist(), ends
        room *= 2


@kernel
def _number_integers(keys: Array, table: Array, found: Array, ends: Array) -> int:
    """List the distinct `keys` (2m,) in `found` as they appear, so that `found[ends] == keys`.

    A slot of the `hash_table` holds a place in `found` plus one, or zero. Returns how many
    distinct keys there are, or _TOO_MANY.
    """
    mask = len(table) - 1
    count = 0
    for half in range(len(keys)):
        key = keys[half]
        # Only the group of eight consecutive ids is hashed, so that they share a cache line.
        group = ((key >> 3) * MIXER) >> 32
        slot = ((group << 3) | (key & 7)) & mask
        while table[slot] and found[table[slot] - 1] != key:
            slot = (slot + 1) & mask
        if not table[slot]:
            if count == len(found):
                return _TOO_MANY
            found[count] = key
            count += 1
            table[slot] = count
        ends[half] = table[slot] - 1
    return count


def _plain_array(name: str, values: Array) -> Array:
    """Without a subclass such as `np.matrix`. Converting must drop no mask or imaginary part."""
    if type(values) is not np.ndarray and np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries; leave those edges out")
    if values.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers")
    return np.asarray(values)


def _floats(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    """The argument `name` as an array that a kernel takes. It may be the caller's own."""
    if isinstance(values, np.ndarray):
        values = _plain_array(name, values)
    try:
        array = np.require(values, np.float64, ("C", "W", "E"))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    rightly_empty = array.size == 0 and shape[0] == 0  # Any shape will do then, such as that of [].
    if array.shape != shape and not rightly_empty:
        raise InputError(f"{name} must have the shape {shape} to match pairs, not {array.shape}")
    return array.reshape(shape)


def _checked_measurements(
    ids: list[NodeId], ends: Array, quaternions: Array, weights: Array
) -> Array:
    """The (m, 4) unit quaternions, or an error that names the first unusable edge."""
    measured = np.empty((len(weights), 4))
    bad = _normalise(ends, quaternions, weights, measured)
    if bad == _ALL_USABLE:
        return measured
    source, target = ids[ends[2 * bad]], ids[ends[2 * bad + 1]]
    try:  # The checks of single values find the words.
        check_ends(source, target)
        checked_weight(weights[bad])
        checked_quaternion(quaternions[bad])
        raise InputError("the quaternion's length is out of range")  # By its last bit.
    except InputError as error:
        raise InputError(f"edge {bad} ({source!r} to {target!r}): {error}") from None


@kernel
def _normalise(ends: Array, quaternions: Array, weights: Array, measured: Array) -> int:
    """`measured = q / |q|`, both (m, 4). Returns the first unusable edge, or _ALL_USABLE."""
    for edge in range(len(weights)):
        q = load(quaternions, edge)
        squared_norm = dot(q, q)
        has_direction = LEAST_SQUARED_NORM <= squared_norm <= MOST_SQUARED_NORM
        has_weight = MIN_WEIGHT <= weights[edge] <= MAX_WEIGHT
        joins_two_nodes = ends[2 * edge] != ends[2 * edge + 1]
        if not (has_direction and has_weight and joins_two_nodes):
            return edge
        store(measured, edge, scaled(q, 1.0 / math.sqrt(squared_norm)))
    return _ALL_USABLE


def _checked_orientations(
    ids: list[NodeId], orientations: Mapping[Any, Any] | None
) -> tuple[Array, Array]:
    """Each node's (n, 4) orientation or the identity, and (n,) whether it was given one."""
    given, posed = np.tile(IDENTITY, (len(ids), 1)), np.zeros(len(ids), bool)
    if orientations is None or (isinstance(orientations, (list, tuple)) and not orientations):
        return given, posed
    if not isinstance(orientations, Mapping):
        raise InputError(
            "orientations must map ids to quaternions, as dict(zip(ids, quaternions)) does, "
            f"and not be a {type(orientations).__name__}"
        )
    for place, node in enumerate(ids):
        if node in orientations:
            try:
                given[place] = unit(checked_quaternion(orientations[node]))
            except InputError as error:
                raise InputError(f"the orientation of node {node!r}: {error}") from None
            posed[place] = True
    if ids and orientations and not posed.any():
        raise InputError(
            f"no id in orientations is a node: it has {next(iter(orientations))!r:.60}, "
            f"and the graph {ids[0]!r:.60}"
        )
    return given, posed


def _checked_optional_columns(
    rows: int, odometry: Any, translations: Any, translation_weights: Any
) -> dict[str, Array]:
    """Copies of those that were given, by their names in `Snapshot`."""
    columns = {}
    if odometry is not None:
        columns["marks"] = _checked_marks(rows, odometry)
    if translations is not None:
        columns["translations"] = _checked_translations(rows, translations)
        columns["translation_weights"] = _checked_translation_weights(rows, translation_weights)
    return columns


def _checked_marks(rows: int, odometry: Any) -> Array:
    if isinstance(odometry, np.ndarray):
        odometry = odometry.tolist()
    if isinstance(odometry, NO_SEQUENCES) or not isinstance(odometry, Collection):
        raise InputError(f"odometry must have an entry for each edge, not be {odometry!r:.60}")
    if len(odometry) != rows:
        raise InputError(f"odometry has {len(odometry)} entries for {rows} edges")
    for row, flag in enumerate(odometry):
        if type(flag) is not bool:
            check_flag(f"edge {row}: odometry", flag)
    return np.fromiter(map(mark_of, odometry), np.int8, rows)


def _checked_translations(rows: int, given: Any) -> Array:
    translations = _floats("translations", given, (rows, 3))
    infinite = np.isinf(translations)
    if infinite.any():
        raise InputError(f"edge {infinite.any(axis=1).argmax()}: its translation is infinite")
    return translations.copy()


def _checked_translation_weights(rows: int, given: Any) -> Array:
    """NaN stands for a weight that is not stated."""
    if given is None:
        return np.full(rows, np.nan)
    weights = _floats("translation_weights", given, (rows,))
    bad = np.flatnonzero((weights < MIN_WEIGHT) | (weights > MAX_WEIGHT))
    if len(bad):
        raise InputError(f"edge {bad[0]}: its translation weight {weights[bad[0]]} is out of range")
    return weights.copy()


def _checked_prior_rows(
    name: str, given: Any, check: Callable[[Any, Any, Any], PriorRow]
) -> list[PriorRow]:
    """The argument `name` of `solve`, in any of its forms."""
    if given is None:
        return []
    try:
        if isinstance(given, Mapping):
            # A vertical or a quaternion is longer than a pair of a value and a weight.
            given = [(node, *x) if len(x) == 2 else (node, x) for node, x in given.items()]
        weighted = [(*row, 1.0) if len(row) == 2 else row for row in given]
        rows = [(node, value, weight) for node, value, weight in weighted]
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold rows of an id, a value and perhaps a weight") from None
    return [check(node, value, weight) for node, value, weight in rows]


def _numbered_priors(ids: list[NodeId], rows: list[PriorRow], distinct: bool) -> Priors:
    """With places in `ids` for their nodes, and without repeats unless `distinct`."""
    places = {node: place for place, node in enumerate(ids)}
    priors = Priors.of(rows)
    priors = priors._replace(nodes=np.array([places[node] for node in priors.nodes]))
    if distinct:
        return priors
    ends = priors.nodes.repeat(2).astype(Index)
    first, _ = first_occurrences(ends, priors.targets, priors.targets, priors.weights, priors.whole)
    return Priors(*(values[first] for values in priors))
