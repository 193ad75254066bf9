"""The rotations of a descent, and a trial point that takes their place only if it costs less.

A pass over the whole graph takes many slices. Between them come *local changes*: a new node, edge
or prior, or a local sweep that rotates a few nodes. Two things let the pass carry on:

- The gradient is kept in two parts. `Iterate.gradient` stands still for the pass to read, and
  `point.gradient` gathers the local changes. `merge_changes` moves the second into the first.
- The pass writes to the `trial` point, which repeats the local changes just before it is judged.

No pass survives a removal. Whoever removes an edge or a node must drop the pass.
"""

from __future__ import annotations

import numpy as np

from rcd_ros.graph.allocation import column, grown, plain_column
from rcd_ros.graph.network import Network
from rcd_ros.runtime.jit import Array
from rcd_ros.runtime.slices import SPAN, Sliced, finish, spans
from rcd_ros.solver.descent.cost import (
    Point,
    accumulate,
    accumulate_priors,
    catch_up,
    count_edge,
    count_priors,
    merge_gradient,
    move,
)

_ZEROS_PER_SLICE = 6 * SPAN  # Filling is much quicker than a plain pass.


class Iterate:
    """The current `point` and the `trial` one. Accepting the trial swaps their arrays.

    A `growing` iterate starts on a graph without edges, where cost and gradient are zero.
    """

    def __init__(self, graph: Network, rotations: Array, growing: bool) -> None:
        self.graph = graph
        self.evaluated = growing  # Whether the cost and gradient are those of the rotations.
        self._allocate(rotations, growing)

    def _allocate(self, rotations: Array, growing: bool) -> None:
        nodes = len(rotations)
        edges = len(self.graph.links.weights) if growing else 0
        zeros = column if growing else plain_column
        changed = zeros(nodes + 1, dtype=np.int32)  # The two points share this list.
        listed = zeros(nodes, dtype=bool)

        def point_at(rotations: Array) -> Point:
            gradient, costs, total = zeros(3 * nodes), zeros(edges), np.zeros(2)
            priors = self.graph.prior_information
            return Point(rotations, gradient, costs, total, changed, listed, priors)

        self.point = point_at(np.require(rotations, float, ("C", "W")))  # Kernels do not check.
        self.trial = point_at(zeros(nodes, 4))
        self.gradient = zeros(3 * nodes)
        self.direction = zeros(3 * nodes)  # Of the latest refinement.
        self._trial_prior_nodes = 0  # A pass under way has counted the priors of so many nodes.

    @property
    def cost(self) -> float:
        if not self.evaluated:
            finish(self.evaluate())
        high, low = self.point.total.tolist()
        cost = high + low
        return cost if cost > 0.0 else 0.0  # Taking edges out can leave it a rounding below zero.

    @property
    def changed_nodes(self) -> Array:
        """The nodes at which `gradient` is out of date."""
        changed = self.point.changed
        return changed[1 : 1 + changed.item(0)]

    @property
    def previous_gradient(self) -> Array:
        """Right after a trial was accepted, the gradient of the point that it replaced."""
        return self.trial.gradient

    def merge_changes(self, most_nodes: int = SPAN) -> bool:
        """Bring `gradient` up to date at so many of the changed nodes. True if those were all."""
        return merge_gradient(self.point, self.gradient, most_nodes)

    def invalidate(self) -> None:
        self.evaluated = False

    def replace_rotations(self, rotations: Array) -> None:
        self.point = self.point._replace(rotations=np.ascontiguousarray(rotations))
        self.invalidate()

    # Passes over the whole graph.

    def evaluate(self) -> Sliced[None]:
        """Work out the cost and gradient afresh."""
        yield from self.copy_to_trial(self.point.rotations)
        nodes, edges = self.graph.nodes, self.graph.edges
        yield from self._evaluate_trial(nodes, edges)
        if self._changes_since(nodes, edges) > 0:
            self._catch_up(nodes, edges, length=0.0)
        self._accept_trial()
        self.evaluated = True

    def copy_to_trial(self, rotations: Array) -> Sliced[None]:
        for first, last in spans(min(self.graph.nodes, len(rotations))):
            self.trial.rotations[first:last] = rotations[first:last]
            yield

    def step_to_trial(self, nodes: int, length: float) -> Sliced[None]:
        """Put the trial at the step `length * direction` from the current point."""
        for first, last in spans(nodes):
            if first > 0:
                yield
            move(self.point.rotations, self.direction, length, self.trial.rotations, first, last)

    def accept_trial_if_better(
        self, nodes: int, edges: int, least_gain: float = 0.0, length: float = 0.0
    ) -> Sliced[float | None]:
        """Accept the trial if it gains over `least_gain`. Returns the gain, or None if refused.

        The trial was made when the graph had so many `nodes` and `edges`. `length` is the one
        given to `step_to_trial`, or zero for a trial that was made in another way.
        """
        yield from self._evaluate_trial(nodes, edges)
        if self.has_outgrown(nodes, edges):
            return None
        if self._changes_since(nodes, edges) > 0:
            self._catch_up(nodes, edges, length)
        gain = _total_cost(self.point) - _total_cost(self.trial)
        if gain > least_gain:
            self._accept_trial()
            return gain
        return None

    def has_outgrown(self, nodes: int, edges: int) -> bool:
        """Whether a trial made at this size is refused, as catching up would take over a slice."""
        return self._changes_since(nodes, edges) > SPAN

    def _evaluate_trial(self, nodes: int, edges: int) -> Sliced[None]:
        """Sum its cost and gradient over the first `edges`, and the priors of the first `nodes`."""
        graph, trial = self.graph, self.trial
        trial.total.fill(0.0)
        self._trial_prior_nodes = 0
        for first, last in spans(3 * nodes, _ZEROS_PER_SLICE):
            if first > 0:
                yield
            trial.gradient[first:last].fill(0.0)
        for first, last in spans(edges):
            yield
            accumulate(graph.links, trial, first, last)
        if len(graph.prior_information):
            for first, last in spans(nodes):
                accumulate_priors(trial, first, last)
                self._trial_prior_nodes = last
                yield
        self._trial_prior_nodes = 0

    def _changes_since(self, nodes: int, edges: int) -> int:
        """About how many local changes have come since the graph had this size."""
        return max(self.point.changed.item(0), self.graph.nodes - nodes, self.graph.edges - edges)

    def _catch_up(self, nodes: int, edges: int, length: float) -> None:
        graph = self.graph
        sizes = nodes, graph.nodes, edges, graph.edges
        catch_up(graph.links, self.point, self.trial, self.direction, length, *sizes)

    def _accept_trial(self) -> None:
        """Swap the two points without copying. The three gradient arrays change roles:

        - The trial's is whole and includes every change, so it becomes `gradient`.
        - The former `gradient` goes to the new trial, where `previous_gradient` finds it.
        - The point's, emptied, goes on gathering the local changes.
        """
        old, new = self.point, self.trial
        if old.changed.item(0) > 0:
            self.merge_changes(self.graph.nodes)
        no_changes = old.gradient  # It is all zero now.
        shared = new.changed, new.listed, new.prior_information
        self.point = Point(new.rotations, no_changes, new.costs, new.total, *shared)
        self.trial = Point(old.rotations, self.gradient, old.costs, old.total, *shared)
        self.gradient = new.gradient

    # Changes of the graph.

    def count_priors(self, node: int, sign: float) -> None:
        """Take out the priors at a node before they change (-1), or count them again after (+1)."""
        information = self.graph.prior_information
        if self.point.prior_information is not information:  # The first prior brings a new array.
            self.point = self.point._replace(prior_information=information)
            self.trial = self.trial._replace(prior_information=information)
        count_priors(self.point, node, sign)
        if node < self._trial_prior_nodes:
            count_priors(self.trial, node, sign)

    def remove_edge(self, row: int) -> None:
        """Call before the graph's last edge takes the `row` of this one."""
        count_edge(self.graph.links, self.point, row, -1.0)
        self.point.costs[row] = self.point.costs[self.graph.edges - 1]

    def remove_node(self, row: int) -> None:
        """Call before the graph's last node takes the `row` of this one."""
        last = self.graph.nodes - 1
        self.merge_changes(self.graph.nodes)
        self._trial_prior_nodes = 0
        self.point.rotations[row] = self.point.rotations[last]
        last_entries = slice(3 * last, 3 * last + 3)
        self.gradient[3 * row : 3 * row + 3] = self.gradient[last_entries]
        self.gradient[last_entries] = 0.0
        self.trial.gradient[last_entries] = 0.0

    def grow(self, nodes: int) -> None:
        """Make room for so many nodes, and for all the edges that the graph has room for."""
        old, old_gradient = self.point, self.gradient
        self._allocate(grown(old.rotations, nodes), growing=True)
        self.gradient[: len(old_gradient)] = old_gradient
        for name in ("gradient", "costs", "total", "changed", "listed"):
            values = getattr(old, name)
            getattr(self.point, name)[: len(values)] = values


def _total_cost(point: Point) -> float:
    high, low = point.total.tolist()
    return high + low
