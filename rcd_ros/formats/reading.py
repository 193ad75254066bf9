"""Any input, file or bag, as a graph or as the changes that build it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from rcd_ros.errors import InputError, LimitError
from rcd_ros.formats.bags.storage import is_bag
from rcd_ros.formats.builder import EdgeBuilder
from rcd_ros.formats.graph_file import read_graph_file
from rcd_ros.formats.text import Progress
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Edge, GraphChange, Pose
from rcd_ros.settings import Settings

Warn = Callable[[str], None]

_MOST_NAMED = 5  # problems, and kinds of skipped things


def read_graph(
    path: str | Path,
    settings: Settings | None = None,
    *,
    topic: str | None = None,
    warn: Warn | None = None,
    progress: Progress | None = None,
) -> PoseGraph:
    """The graph in a g2o or TORO file, or the one that a bag ends with, with its latest poses."""
    graph = PoseGraph()
    latest: dict[NodeId, Pose] = {}
    for change in _recorded_changes(Path(path), settings, topic, warn, progress):
        try:
            graph.apply(change)
        except LimitError as error:
            raise LimitError(f"{path}: {error}") from None
        latest.update(change.poses)
    graph.revise_poses(latest)
    return graph


def read_changes(
    path: str | Path,
    settings: Settings | None = None,
    *,
    topic: str | None = None,
    warn: Warn | None = None,
    progress: Progress | None = None,
) -> Iterator[GraphChange]:
    """A bag message by message, or a graph file keyframe by keyframe.

    `progress` follows the changes as they are taken, and before that the reading of a file.
    """
    if is_bag(Path(path)):
        from rcd_ros.formats.bags.reader import has_vertices

        if not has_vertices(Path(path)):  # With them, it is a graph file in another form.
            yield from _recorded_changes(Path(path), settings, topic, warn, progress)
            return
    changes = keyframes(read_graph(path, settings, topic=topic, warn=warn, progress=progress))
    for done, change in enumerate(changes, start=1):
        yield change
        if progress:
            progress(done, len(changes))


def keyframes(graph: PoseGraph) -> list[GraphChange]:
    """One change a node, in order of age: its pose, and its edges to older nodes."""
    age = {node: index for index, node in enumerate(graph.nodes)}
    edges: list[list[Edge]] = [[] for _ in age]
    # Odometry goes first, so that a new node is placed by it and not by a loop closure.
    for edge in sorted(graph.edges, key=lambda e: (not e.odometry, -min(age[e[0]], age[e[1]]))):
        edges[max(age[edge.source], age[edge.target])].append(edge)

    def own(values: dict, node: NodeId) -> dict:
        return {node: values[node]} if node in values else {}

    return [
        GraphChange(edges[place], own(graph.poses, node), own(graph.stamps, node), nodes=[node])
        for node, place in age.items()
    ]


def _recorded_changes(
    path: Path,
    settings: Settings | None,
    topic: str | None,
    warn: Warn | None,
    progress: Progress | None,
) -> Iterator[GraphChange]:
    changes: Iterable[GraphChange]
    if is_bag(path):
        from rcd_ros.formats.bags.reader import read_bag

        changes = read_bag(path, settings, topic, progress)
    else:
        changes = [read_graph_file(path, EdgeBuilder(settings), progress)]
        if topic is not None:
            raise InputError(f"{path}: a graph file has no topics; --topic is for bags")
    remarks = _Remarks()
    for change in changes:
        remarks.add(change)
        yield change
    if warn is not None:
        for line in remarks.lines():
            warn(f"{path}: {line}")


class _Remarks:
    """What was skipped or wrong in a whole input, each thing counted once."""

    def __init__(self) -> None:
        self._skipped: dict[str | None, Counter[str]] = {None: Counter()}
        self._problems: dict[str, None] = {}

    def add(self, change: GraphChange) -> None:
        if change.whole:  # It repeats what its sender's earlier messages held.
            self._skipped[change.scope] = change.skipped
        elif change.skipped:
            self._skipped[None].update(change.skipped)
        self._problems.update(dict.fromkeys(change.problems))

    def lines(self) -> Iterator[str]:
        skipped = sum(self._skipped.values(), Counter[str]())
        if skipped:
            named = skipped.most_common(2 * _MOST_NAMED)
            if rest := skipped.total() - sum(count for _, count in named):
                named.append(("others", rest))
            kinds = ", ".join(f"{kind} ({count})" for kind, count in named)
            yield f"skipped {skipped.total()} entries that are not edges between two poses: {kinds}"
        yield from list(self._problems)[:_MOST_NAMED]
        if len(self._problems) > _MOST_NAMED:
            yield f"and {len(self._problems) - _MOST_NAMED} more problems"
