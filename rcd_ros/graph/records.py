"""What every source of pose graphs, be it a file, a bag or a topic, is turned into."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from rcd_ros.graph.ids import NodeId

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]

UNKNOWN: Vector = (math.nan, math.nan, math.nan)
_LEAST_TRANSLATION_WEIGHT = 0.01  # A deviation of 10 m. Anything wider is a placeholder.


class Pose(NamedTuple):
    """Maps body coordinates to world coordinates."""

    translation: Vector
    quaternion_xyzw: Quaternion


IDENTITY = Pose((0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0))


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
        """`UNKNOWN` for an edge that measures a rotation alone."""
        return self.translation if self.translation_weight >= _LEAST_TRANSLATION_WEIGHT else UNKNOWN


@dataclass
class GraphChange:
    """What one message, or one file, says about the graph.

    When `whole` is set, `edges` is all that its sender holds, and whatever the same `scope` sent
    before and now leaves out is withdrawn. `withdrawn` names pairs of nodes whose loop closures
    the sender takes back. `skipped` counts by kind what we have no use for, and `problems` has
    one line for each thing that was wrong. `refused` counts the edges lost to such problems.
    New nodes age in the order of `nodes`, then of `poses`, then of `edges`.
    """

    edges: list[Edge] = field(default_factory=list)
    poses: dict[NodeId, Pose] = field(default_factory=dict)
    stamps: dict[NodeId, float] = field(default_factory=dict)
    withdrawn: list[tuple[NodeId, NodeId]] = field(default_factory=list)
    whole: bool = False
    scope: str = ""
    skipped: Counter[str] = field(default_factory=Counter)
    problems: list[str] = field(default_factory=list)
    refused: int = 0
    nodes: list[NodeId] = field(default_factory=list)
