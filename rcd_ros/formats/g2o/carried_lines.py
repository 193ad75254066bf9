"""The lines of a graph file that are neither a pose's vertex nor an edge that constrains.

They are carried over to a written file, each near where it stood, and the user is told of those
that we could not use.
"""

from __future__ import annotations

import re

import numpy as np

from rcd_ros.formats.g2o.remainder import Line, Remainder
from rcd_ros.formats.text import counted
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.records import GraphChange
from rcd_ros.runtime.jit import Array

# Edges that constrain nothing are carried as comments, which begin so.
SELF_EDGE = "# self-edge: "
NO_INFORMATION = "# no information: "

MOST_TAGS_NAMED = 3  # in one message
_PLAUSIBLE_TAG = re.compile(r"[A-Z][A-Z0-9_:]{0,39}")
_TO_A_LANDMARK = re.compile(r"XY|PLANE|LINE|SEGMENT|PROJECT")  # GTSAM numbers those apart.


def report_unread(lines: list[Line], change: GraphChange) -> None:
    """Count the lines in `change.skipped`, and warn of any that may be an edge between poses."""
    unread = [line for line in lines if not line.is_comment and line.tag != "FIX"]
    for line in unread:
        tag = line.tag.upper()
        change.skipped[tag if _PLAUSIBLE_TAG.fullmatch(tag) else "other text"] += 1
    for line in lines:
        if line.ids and line.tag.startswith(SELF_EDGE):
            change.skipped["self-edge"] += 1

    edges = [line for line in unread if _may_join_poses(line)]
    if not edges:
        return
    nodes = set(change.nodes)
    lost_tags = [line.tag[:40] for line in edges if nodes.issuperset(line.ids)]
    if lost_tags:
        named = list(dict.fromkeys(lost_tags))[:MOST_TAGS_NAMED]
        change.problems.append(
            f"loops may be missing: skipped {counted(len(lost_tags), 'edge')} between two poses, "
            f"with the unknown tag {' and '.join(named)}"
        )


def _may_join_poses(line: Line) -> bool:
    return "EDGE" in line.tag and len(line.ids) == 2 and not _TO_A_LANDMARK.search(line.tag)


def place_in_remainder(
    numbered_lines: list[tuple[int, Line]],
    remainder: Remainder,
    nodes: list[NodeId],
    vertex_places: Array,
    vertex_lines: Array,
    edge_lines: Array,
) -> None:
    """A line stays behind its vertex, unless it is an edge or a FIX, or follows an edge.

    `numbered_lines` are in order. `vertex_lines` and `edge_lines` are the sorted line numbers of
    the graph's own lines, and `vertex_places` has the place in `nodes` of each of those vertices.
    """
    numbers = [number for number, _ in numbered_lines]
    vertices_before = vertex_lines.searchsorted(numbers, "right")
    edges_before = edge_lines.searchsorted(numbers, "right")
    # For each line, the number of the last vertex and of the last edge before it, or else 0.
    last_vertex = np.append(0, vertex_lines)[vertices_before].tolist()
    last_edge = np.append(0, edge_lines)[edges_before].tolist()
    last_carried_edge = 0
    for k, (number, line) in enumerate(numbered_lines):
        if line.ids and not line.tag.startswith(("VERTEX", "FIX")):
            last_carried_edge = number
        among_edges = max(last_carried_edge, last_edge[k]) > last_vertex[k]
        if among_edges and line.tag.startswith(("VERTEX", "PARAM")):  # An edge may name it.
            remainder.before_edges.append(line)
        elif among_edges or line.tag == "FIX":
            remainder.tail.append(line)
        elif vertices_before[k]:
            node = nodes[vertex_places[vertices_before[k] - 1]]
            remainder.after_vertex.setdefault(node, []).append(line)
        else:
            remainder.head.append(line)
