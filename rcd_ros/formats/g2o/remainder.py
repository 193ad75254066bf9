"""What a graph file holds beside its pose graph, so that a written file can hold it again."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from rcd_ros.geometry.poses import Pose
from rcd_ros.geometry.quaternions import Quaternion
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import Edge


class Line(NamedTuple):
    """The ids stand apart, since they may be written as other keys. A comment is all `tag`."""

    tag: str
    ids: tuple[NodeId, ...] = ()
    values: tuple[float, ...] = ()  # What follows the ids in a line that we read.
    words: str = ""  # What follows them in any other.

    @property
    def is_comment(self) -> bool:
        return self.tag[0] == "#"


@dataclass
class Remainder:
    """The first four fields are places in the file, in its order.

    g2o wants a vertex before the lines that name it, and sensor data right after its vertex.
    """

    head: list[Line] = field(default_factory=list)
    after_vertex: dict[NodeId, list[Line]] = field(default_factory=dict)
    before_edges: list[Line] = field(default_factory=list)
    tail: list[Line] = field(default_factory=list)
    # The vertices and edges that the plain tags cannot say, as they came.
    vertices: dict[NodeId, Line] = field(default_factory=dict)
    edges: dict[Edge, Line] = field(default_factory=dict)
    # The input's pose of each vertex that one of the FIX lines names.
    fixed: dict[NodeId, Pose] = field(default_factory=dict)
    # The node and target of each prior that one of the lines states.
    priors: set[tuple[NodeId, Quaternion]] = field(default_factory=set)
    # The node and the seven values of the measured pose, for each pose prior among the lines.
    pose_priors: set[tuple[NodeId, tuple[float, ...]]] = field(default_factory=set)

    def lines(self) -> Iterator[Line]:
        """All that is neither a pose's vertex nor an edge between two poses."""
        for lines in (self.head, *self.after_vertex.values(), self.before_edges, self.tail):
            yield from lines
