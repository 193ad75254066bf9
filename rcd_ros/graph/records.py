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
from rcd_ros.graph.priors import Priors
from rcd_ros.runtime.slices import spans

# The store holds a prior as an edge from its node to itself, with one of the last two marks.
UNMARKED, CLOSURE, ODOMETRY, GRAVITY, ORIENTATION = range(-1, 4)
_NO_INFORMATION = (0.0,) * 21
_ROWS_AT_ONCE = 100


class Edge(NamedTuple):
    """A measurement of `inverse(T_source) * T_target`. Equal edges are repeats.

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
        return self.translation if self.translation_weight >= 0.01 else (np.nan,) * 3


def mark_of(odometry: bool | None) -> int:
    return UNMARKED if odometry is None else int(bool(odometry))


def landmarks(ids: Sequence[NodeId], pairs: np.ndarray, marks: np.ndarray) -> list[int]:
    """The places of the nodes that are no keyframes: a negative id, which a closure leads to."""
    targets = np.unique(pairs[marks == CLOSURE, 1]).tolist()
    return [place for place in targets if isinstance(node := ids[place], int) and node < 0]


def _columns(span: int | slice) -> Any:
    return property(lambda edges: edges.values[:, span])


class Edges(Sequence[Edge]):
    """`pairs` (m, 2) are places in `ids`. `information` is (m, 21), and zero for none."""

    translations, quaternions_xyzw = _columns(slice(0, 3)), _columns(slice(3, 7))
    weights, translation_weights, marks, planar = map(_columns, range(7, 11))

    def __init__(
        self, ids: list[NodeId], pairs: np.ndarray, values: np.ndarray, information: np.ndarray
    ) -> None:
        self.ids, self.pairs, self.values, self.information = ids, pairs, values, information

    @classmethod
    def from_columns(cls, ids: list[NodeId], pairs: Any, *columns: Any) -> Edges:
        """The further `columns` are the fields of `Edge`, with marks for `odometry`."""
        translations, quaternions, information, *rest = columns
        values = np.empty((len(pairs), 11))
        values[:, :3], values[:, 3:7] = translations, quaternions
        for place, scalars in enumerate(rest, start=7):
            values[:, place] = scalars
        return cls(ids, pairs, values, np.ascontiguousarray(information, float))

    @classmethod
    def of(cls, edges: Iterable[Edge]) -> Edges:
        if isinstance(edges, Edges):
            return edges
        edges, places = list(edges), dict[NodeId, int]()
        ends = [places.setdefault(end, len(places)) for edge in edges for end in edge[:2]]
        values = [(*e[2], *e[3], *e[5:7], mark_of(e.odometry), e.planar) for e in edges]
        matrices = [edge.information or _NO_INFORMATION for edge in edges]
        return cls(
            list(places),
            np.array(ends, np.int64).reshape(-1, 2),
            np.array(values, float).reshape(-1, 11),
            np.array(matrices, float).reshape(-1, 21),
        )

    @classmethod
    def of_priors(cls, priors: Priors) -> Edges:
        """As the store holds them."""
        count, marks = len(priors.weights), np.where(priors.whole, ORIENTATION, GRAVITY)
        pairs, information = np.arange(count).repeat(2).reshape(-1, 2), np.zeros((count, 21))
        columns = 0.0, priors.targets, information, priors.weights, 0.0, marks, False
        return cls.from_columns(list(priors.nodes), pairs, *columns)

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
            columns = self.pairs[first:last], self.values[first:last], self.information[first:last]
            for (i, j), x, stated in zip(*map(np.ndarray.tolist, columns), strict=True):
                yield Edge(
                    ids[i], ids[j], tuple(x[:3]), tuple(x[3:7]),
                    tuple(stated) if any(stated) else None,
                    x[7], x[8], None if x[9] == UNMARKED else bool(x[9]), bool(x[10]),
                )  # fmt: skip

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)


class Poses(Mapping[NodeId, Pose]):
    """`rows` is (n, 7): x, y, z, then the quaternion, for each of the distinct `ids`."""

    def __init__(self, ids: list[NodeId], rows: np.ndarray) -> None:
        self.ids, self.rows = ids, rows

    @classmethod
    def of(cls, poses: Mapping[NodeId, Pose]) -> Poses:
        if isinstance(poses, Poses):
            return poses
        rows = [(*translation, *quaternion) for translation, quaternion in poses.values()]
        return cls(list(poses), np.array(rows, float).reshape(-1, 7))

    @cached_property
    def places(self) -> dict[NodeId, int]:
        return {node: place for place, node in enumerate(self.ids)}

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[NodeId]:
        return iter(self.ids)

    def __getitem__(self, node: NodeId) -> Pose:
        return pose_of_row(self.rows[self.places[node]])


@dataclass
class GraphChange:
    """What one message, or one file, says about the graph.

    When `whole` is set, `edges` is all that its sender holds, and whatever the same `scope` sent
    before and now leaves out is withdrawn. `withdrawn` names pairs of nodes whose loop closures
    the sender takes back. `skipped` counts by kind what we have no use for, and `problems` has
    one line for each thing that was wrong. `refused` counts the edges lost to such problems.
    New nodes age in the order of `nodes`, then of `poses`, then of `edges`.

    `priors` come and go as `edges` do. A `pose_gravity` above zero is the weight of a vertical
    that each node takes from its first pose.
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
