"""Any input, file or bag, as a graph or as the changes that build it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np

from rcd_ros.errors import InputError, LimitError
from rcd_ros.formats.bags.storage import is_bag
from rcd_ros.formats.g2o.graph_file import read_graph_file
from rcd_ros.formats.g2o.remainder import Remainder
from rcd_ros.formats.prior_settings import with_priors
from rcd_ros.formats.text import STANDARD_STREAM, Progress, Warn, counted, text_blocks
from rcd_ros.formats.tum import is_tum, read_tum
from rcd_ros.graph.ids import NodeId
from rcd_ros.graph.keys import shown
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import ODOMETRY, Edge, GraphChange, Poses
from rcd_ros.graph.store import Store
from rcd_ros.runtime.jit import Array
from rcd_ros.settings import Settings

_MOST_NAMED = 5  # problems, and kinds of skipped things


def read_graph(
    path: str | Path,
    settings: Settings | None = None,
    *,
    topic: str | None = None,
    warn: Warn | None = None,
    progress: Progress | None = None,
    salvage: bool = False,
) -> PoseGraph:
    """The graph in a g2o or TORO file, or the one that a bag ends with, with its latest poses.

    With `salvage`, a bag that was cut short gives what it holds before the cut.
    """
    return Reader(Path(path), settings, topic, warn, salvage).graph(progress)


def read_changes(
    path: str | Path,
    settings: Settings | None = None,
    *,
    topic: str | None = None,
    warn: Warn | None = None,
    progress: Progress | None = None,
    salvage: bool = False,
) -> Iterator[GraphChange]:
    """A bag message by message, or a graph file keyframe by keyframe.

    `progress` follows the changes as they are taken, and before that the reading of a file.
    """
    return Reader(Path(path), settings, topic, warn, salvage).changes(progress)


def keyframe_order(store: Store) -> tuple[Array, Array]:
    """The edge numbers by the age of their younger node, and that node's row for each."""
    numbers = store.by_arrival()
    ends = store.ends_of(numbers)
    ages = store.index.age[ends]
    # Odometry goes first, so that a new node is placed by it and not by a loop closure.
    order = np.lexsort((-ages.min(axis=1), store.marks[numbers] != ODOMETRY, ages.max(axis=1)))
    return numbers[order], ends[order, ages[order].argmax(axis=1)]


def priors_by_row(store: Store) -> dict[int, list]:
    """For each node that has any, its rows of `Priors`, oldest first and with its id."""
    priors: dict[int, list] = {}
    for row, *prior in zip(*store.priors(store.by_arrival(priors=True)), strict=True):
        priors.setdefault(row, []).append((store.ids[row], *prior))
    return priors


def keyframes(graph: PoseGraph) -> list[GraphChange]:
    """One change a node, in order of age: its pose, its priors, and its edges to older nodes."""
    store = graph.store
    numbers, younger = keyframe_order(store)
    edges: dict[int, list[Edge]] = {}
    for row, edge in zip(younger.tolist(), store.table(numbers), strict=True):
        edges.setdefault(row, []).append(edge)
    priors = priors_by_row(store)

    def own(values: dict, node: NodeId) -> dict:
        return {node: values[node]} if node in values else {}

    return [
        GraphChange(
            edges.get(row, []),
            own(graph.poses, node),
            own(graph.stamps, node),
            nodes=[node],
            priors=Priors.of(priors[row]) if row in priors else None,
        )
        for node, row in store.rows.items()
    ]


@dataclass
class Reader:
    """One input. Once a graph file is read, `remainder` has what `write_graph` carries over."""

    path: Path
    settings: Settings | None = None
    topic: str | None = None
    warn: Warn | None = None
    salvage: bool = False
    remainder: Remainder = field(default_factory=Remainder, init=False)

    def graph(self, progress: Progress | None = None) -> PoseGraph:
        """See `read_graph`."""
        if self._is_bag():
            return self._graph_of(self._messages(progress))
        return self._graph_in(text_blocks(self.path, progress))

    def changes(self, progress: Progress | None = None) -> Iterator[GraphChange]:
        """See `read_changes`."""
        if self._is_bag():
            from rcd_ros.formats.bags.reader import has_vertices

            if not has_vertices(self.path, self.salvage):  # Else a graph file in another form.
                yield from self._messages(progress)
                return
        changes = keyframes(self.graph(progress))
        for done, change in enumerate(changes, start=1):
            yield change
            if progress:
                progress(done, len(changes))

    def poses_for(self, graph: PoseGraph) -> Poses:
        """The input's vertices, or the poses that a TUM trajectory has for the graph's nodes."""
        if self._is_bag():
            return self.graph().store.poses()
        rest = text_blocks(self.path)
        first = next(rest, b"")
        blocks = chain([first] if first else [], rest)
        if is_tum(first):
            return read_tum(self.path, blocks, list(graph.store.rows), graph.stamps, self._warn)
        return self._graph_in(blocks).store.poses()

    def warn_of_lost(self, removed: Iterable[NodeId], graph: PoseGraph) -> None:
        """`removed` are the nodes that the changes took from the graph at some time."""
        if lost := [node for node in dict.fromkeys(removed) if node not in graph.store.rows]:
            self._warn(
                f"the result lacks {counted(len(lost), 'node')} that earlier messages held, such "
                f"as {shown(lost[0])}: it is the graph that the recording ends with. RTAB-Map "
                "sends its working memory only, and its database has the whole map"
            )

    def _is_bag(self) -> bool:
        return self.path != STANDARD_STREAM and is_bag(self.path)

    def _messages(self, progress: Progress | None) -> Iterator[GraphChange]:
        from rcd_ros.formats.bags.reader import read_bag

        return self._noted(read_bag(self.path, self.settings, self.topic, progress, self.salvage))

    def _graph_in(self, blocks: Iterable[bytes]) -> PoseGraph:
        change, self.remainder = read_graph_file(self.path, blocks, self.settings or Settings())
        if self.topic is not None:
            raise InputError(f"{self.path}: a graph file has no topics; --topic is for bags")
        graph = PoseGraph()
        for noted in self._noted([change]):
            self._apply(noted, graph)
        return graph

    def _graph_of(self, changes: Iterable[GraphChange]) -> PoseGraph:
        graph, removed = PoseGraph(), list[NodeId]()
        latest: dict[NodeId, list[float]] = {}
        for change in changes:
            removed += self._apply(change, graph)
            poses = Poses.of(change.poses)
            latest.update(zip(poses.ids, poses.rows.tolist(), strict=True))
        graph.revise_poses(Poses(list(latest), np.reshape(list(latest.values()), (-1, 7))))
        self.warn_of_lost(removed, graph)
        return graph

    def _apply(self, change: GraphChange, graph: PoseGraph) -> list[NodeId]:
        try:
            return graph.apply(change).removed_nodes
        except LimitError as error:
            raise LimitError(f"{self.path}: {error}") from None

    def _noted(self, changes: Iterable[GraphChange]) -> Iterator[GraphChange]:
        """The changes as the settings have them, and then the warnings about them all."""
        remarks = _Remarks()
        for change in changes:
            remarks.add(with_priors(change, self.settings))
            yield change
        for line in remarks.lines():
            self._warn(line)

    def _warn(self, text: str) -> None:
        if self.warn is not None:
            self.warn(f"{self.path}: {text}")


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
            what = "entry that is no edge" if skipped.total() == 1 else "entries that are not edges"
            yield f"skipped {skipped.total()} {what} between two poses: {kinds}"
        yield from list(self._problems)[:_MOST_NAMED]
        if len(self._problems) > _MOST_NAMED:
            yield f"and {counted(len(self._problems) - _MOST_NAMED, 'more problem')}"
