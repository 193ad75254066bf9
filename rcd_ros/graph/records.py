"""What every source of pose graphs, be it a file, a bag or a topic, is turned into.

`Edges` and `Poses` hold columns, and give an `Edge` or a `Pose` to whoever asks for one.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.geometry.poses import Pose, pose_of_row
from rcd_ros.geometry.quaternions import Quaternion
from rcd_ros.geometry.vectors import Vector
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_priors import PosePriors
from rcd_ros.graph.priors import Priors
from rcd_ros.runtime.slices import spans

# An edge's *mark* is what the input says it is. The store holds a prior as an edge from its node
# to itself, with one of the last two marks, so a mark from GRAVITY up means a prior.
UNMARKED = -1
CLOSURE = 0
ODOMETRY = 1
GRAVITY = 2
ORIENTATION = 3

# The columns of `Edges.values`. The first seven are also those of a row of `Poses`.
TRANSLATION_COLUMNS = slice(0, 3)
QUATERNION_COLUMNS = slice(3, 7)
POSE_COLUMNS = slice(0, 7)
X_COLUMN, Y_COLUMN, Z_COLUMN, QX_COLUMN, QY_COLUMN, QZ_COLUMN, QW_COLUMN = range(7)
WEIGHT_COLUMN = 7
TRANSLATION_WEIGHT_COLUMN = 8
MARK_COLUMN = 9
PLANAR_COLUMN = 10
COLUMN_COUNT = 11
INFORMATION_WIDTH = 21  # The upper triangle of a 6x6 matrix.

# The weight of a deviation of 10 m. Sources state a wider one to say that they measured no
# translation. A higher value would discard poor translations that are real.
LEAST_TRANSLATION_WEIGHT = 0.01

_NO_INFORMATION = (0.0,) * INFORMATION_WIDTH
_ROWS_AT_ONCE = 100  # Iterating converts so many together: more is quicker, but starts later.


class Edge(NamedTuple):
    """A measurement of `inverse(T_source) * T_target`. Equal edges are repeats (repeats.py).

    `information` holds the 21 upper-triangle values of the 6x6 matrix, translation first, or
    None where the input gives none. `weight` and `translation_weight` derive from it.
    `odometry` is None where the input does not say. A `planar` edge came as x, y and yaw.
    """

    source: NodeId
    target: NodeId
    translation: Vector
    quaternion_xyzw: Quaternion
    information: tuple[float, ...] | None
    weight: float
    translation_weight: float
    odometry: bool | None = None
    planar: bool = False

    @property
    def known_translation(self) -> Vector:
        """NaN where the deviation is over 10 m, which marks an edge of rotation alone."""
        if self.translation_weight >= LEAST_TRANSLATION_WEIGHT:
            return self.translation
        return (np.nan, np.nan, np.nan)


def mark_of(odometry: bool | None) -> int:
    """The mark for an `odometry` flag, which is None where the input does not say."""
    if odometry is None:
        return UNMARKED
    return ODOMETRY if odometry else CLOSURE


def landmarks(ids: Sequence[NodeId], pairs: np.ndarray, marks: np.ndarray) -> list[int]:
    """The places of the nodes that are no keyframes: a negative id, which a closure leads to."""
    closure_targets = np.unique(pairs[marks == CLOSURE, 1]).tolist()
    return [place for place in closure_targets if _is_negative(ids[place])]


def _is_negative(node: NodeId) -> bool:
    return isinstance(node, int) and node < 0


def _view(columns: int | slice) -> Any:
    """A property for these columns of `Edges.values`. Writing to the view changes the edges."""
    return property(lambda edges: edges.values[:, columns])


class Edges(Sequence[Edge]):
    """m edges as arrays, which spares a large graph one Python object for each edge.

    Attributes:
        ids: The nodes. Some of them may have no edge here.
        pairs: (m, 2) places in `ids` of each edge's source and target.
        values: (m, COLUMN_COUNT) floats, in the columns named at the head of this module.
        information: (m, 21) upper triangles, translation first; zero where none was given.
    """

    translations = _view(TRANSLATION_COLUMNS)
    quaternions_xyzw = _view(QUATERNION_COLUMNS)
    weights = _view(WEIGHT_COLUMN)
    translation_weights = _view(TRANSLATION_WEIGHT_COLUMN)
    marks = _view(MARK_COLUMN)
    planar = _view(PLANAR_COLUMN)

    def __init__(
        self, ids: list[NodeId], pairs: np.ndarray, values: np.ndarray, information: np.ndarray
    ) -> None:
        self.ids = ids
        self.pairs = pairs
        self.values = values
        self.information = information

    @classmethod
    def from_columns(
        cls,
        ids: list[NodeId],
        pairs: Any,
        translations: Any,
        quaternions_xyzw: Any,
        information: Any,
        weights: Any,
        translation_weights: Any,
        marks: Any,
        planar: Any,
    ) -> Edges:
        """From an array for each field of `Edge`. A column of `values` may be one value for all."""
        values = np.empty((len(pairs), COLUMN_COUNT))
        values[:, TRANSLATION_COLUMNS] = translations
        values[:, QUATERNION_COLUMNS] = quaternions_xyzw
        values[:, WEIGHT_COLUMN] = weights
        values[:, TRANSLATION_WEIGHT_COLUMN] = translation_weights
        values[:, MARK_COLUMN] = marks
        values[:, PLANAR_COLUMN] = planar
        return cls(ids, pairs, values, np.ascontiguousarray(information, float))

    @classmethod
    def of(cls, edges: Iterable[Edge]) -> Edges:
        """The same edges as arrays. `Edges` are returned as they are, not copied."""
        if isinstance(edges, Edges):
            return edges
        places: dict[NodeId, int] = {}
        ends, values, matrices = [], [], []
        for edge in edges:
            ends.append(places.setdefault(edge.source, len(places)))
            ends.append(places.setdefault(edge.target, len(places)))
            scalars = edge.weight, edge.translation_weight, mark_of(edge.odometry), edge.planar
            values.append((*edge.translation, *edge.quaternion_xyzw, *scalars))
            matrices.append(edge.information or _NO_INFORMATION)
        return cls(
            list(places),
            np.array(ends, np.int64).reshape(-1, 2),
            np.array(values, float).reshape(-1, COLUMN_COUNT),
            np.array(matrices, float).reshape(-1, INFORMATION_WIDTH),
        )

    @classmethod
    def of_priors(cls, priors: Priors) -> Edges:
        """Priors as the store holds them: each an edge from its node to itself."""
        count = len(priors.weights)
        return cls.from_columns(
            ids=list(priors.nodes),
            pairs=np.arange(count).repeat(2).reshape(-1, 2),
            translations=0.0,
            quaternions_xyzw=priors.targets,
            information=np.zeros((count, INFORMATION_WIDTH)),
            weights=priors.weights,
            translation_weights=0.0,
            marks=np.where(priors.whole, ORIENTATION, GRAVITY),
            planar=False,
        )

    def split(self, counts: Sequence[int]) -> Iterator[Edges]:
        """Consecutive pieces of so many edges. The `ids` of each are its ends, and no others."""
        ends = [self.ids[place] for place in self.pairs.ravel().tolist()]
        pairs = np.arange(2 * max(counts, default=0)).reshape(-1, 2)
        first = 0
        for count in counts:
            last = first + count
            values, information = self.values[first:last], self.information[first:last]
            yield Edges(ends[2 * first : 2 * last], pairs[:count], values, information)
            first = last

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, chosen: Any) -> Any:
        """One `Edge` for an integer, else `Edges`."""
        if isinstance(chosen, (int, np.integer)):
            return next(iter(self[[chosen]]))
        return Edges(self.ids, self.pairs[chosen], self.values[chosen], self.information[chosen])

    def __iter__(self) -> Iterator[Edge]:
        ids = self.ids
        for first, last in spans(len(self), _ROWS_AT_ONCE):
            pairs = self.pairs[first:last].tolist()
            values = self.values[first:last].tolist()
            matrices = self.information[first:last].tolist()
            for (source, target), row, matrix in zip(pairs, values, matrices, strict=True):
                mark = row[MARK_COLUMN]
                yield Edge(
                    ids[source],
                    ids[target],
                    tuple(row[TRANSLATION_COLUMNS]),
                    tuple(row[QUATERNION_COLUMNS]),
                    tuple(matrix) if any(matrix) else None,
                    row[WEIGHT_COLUMN],
                    row[TRANSLATION_WEIGHT_COLUMN],
                    None if mark == UNMARKED else mark != CLOSURE,
                    bool(row[PLANAR_COLUMN]),
                )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)


class Poses(Mapping[NodeId, Pose]):
    """`rows` is (n, 7): x, y, z, then the quaternion, for each of the distinct `ids`."""

    def __init__(self, ids: list[NodeId], rows: np.ndarray) -> None:
        self.ids = ids
        self.rows = rows

    @classmethod
    def of(cls, poses: Mapping[NodeId, Pose]) -> Poses:
        """The same poses as an array. `Poses` are returned as they are, not copied."""
        if isinstance(poses, Poses):
            return poses
        rows = [(*translation, *quaternion) for translation, quaternion in poses.values()]
        return cls(list(poses), np.array(rows, float).reshape(-1, 7))

    @cached_property
    def places(self) -> dict[NodeId, int]:
        """Each id's row."""
        return {node: place for place, node in enumerate(self.ids)}

    def as_dict(self) -> dict[NodeId, Pose]:
        """As `dict(self)`, in a third of the time."""
        translations = map(tuple, self.rows[:, TRANSLATION_COLUMNS].tolist())
        quaternions = map(tuple, self.rows[:, QUATERNION_COLUMNS].tolist())
        return dict(zip(self.ids, map(Pose, translations, quaternions), strict=True))

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[NodeId]:
        return iter(self.ids)

    def __getitem__(self, node: NodeId) -> Pose:
        return pose_of_row(self.rows[self.places[node]])


@dataclass
class GraphChange:
    """What one message, or one file, says about the graph.

    New nodes age in the order of `nodes`, then of `poses`, then of `edges`.

    Attributes:
        edges: The measurements. One that the graph has already counts once.
        poses: The sender's own estimates, by node.
        stamps: When each node was visited, in seconds.
        withdrawn: Pairs of nodes whose loop closures the sender takes back.
        whole: The change is the sender's complete graph, and not an addition to it. Whatever the
            same `scope` sent before and now leaves out is withdrawn.
        scope: Names the sender of complete graphs, so that several do not undo each other.
        skipped: Counts, by kind, what the input held that we have no use for.
        problems: One line for each thing that was wrong with the input.
        refused: How many edges were lost to such problems.
        nodes: Ids that the input declares, with or without a pose.
        priors: They come and go as `edges` do.
        pose_gravity: If above zero, the weight of a gravity prior that each node takes from the
            vertical of its first pose.
        fixed: The nodes that `FIX` holds at their pose, from now on.
        pose_priors: They stay as long as their node. Their rotation parts are in `priors` too.
    """

    edges: Sequence[Edge] = field(default_factory=list)
    poses: Mapping[NodeId, Pose] = field(default_factory=dict)
    stamps: dict[NodeId, float] = field(default_factory=dict)
    withdrawn: list[tuple[NodeId, NodeId]] = field(default_factory=list)
    whole: bool = False
    scope: str = ""
    skipped: Counter[str] = field(default_factory=Counter)
    problems: list[str] = field(default_factory=list)
    refused: int = 0
    nodes: list[NodeId] = field(default_factory=list)
    priors: Priors | None = None
    pose_gravity: float = 0.0
    fixed: list[NodeId] = field(default_factory=list)
    pose_priors: PosePriors | None = None
