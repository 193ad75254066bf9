"""The rotations of a descent, and a trial point that takes their place only if it costs less."""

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
    count_priors,
    fold,
)


class Iterate:
    """The whole gradient is `gradient` plus that of `point`, which gathers the local changes.

    So a pass in slices reads a gradient that stands still, while between its slices the graph may
    grow and single nodes may turn. No pass survives a removal.
    """

    def __init__(self, graph: Network, rotations: Array, growing: bool) -> None:
        self.graph = graph
        nodes, edges = len(rotations), len(graph.links.weights) if growing else 0
        zeros = column if growing else plain_column
        shared = zeros(nodes + 1, dtype=np.int32), zeros(nodes, dtype=bool), graph.prior_information
        rotations = np.require(rotations, float, ("C", "W"))  # The kernels do not check.
        self.point = Point(rotations, zeros(3 * nodes), zeros(edges), np.zeros(2), *shared)
        self.trial = Point(zeros(nodes, 4), zeros(3 * nodes), zeros(edges), np.zeros(2), *shared)
        self.gradient, self.direction = zeros(3 * nodes), zeros(3 * nodes)
        self.evaluated = growing
        self._counted = 0  # The nodes whose priors the trial has counted.

    @property
    def cost(self) -> float:
        if not self.evaluated:
            finish(self.evaluate())
        high, low = self.point.total.tolist()
        return high + low if high > -low else 0.0

    @property
    def changed(self) -> Array:
        changed = self.point.changed
        return changed[1 : 1 + changed.item(0)]

    def fold(self, most: int = SPAN) -> bool:
        """Bring `gradient` up to date at so many nodes. True if those were all."""
        return fold(self.point, self.gradient, most)

    def evaluate(self) -> Sliced[None]:
        """Work out the cost and gradient afresh."""
        yield from self.copy_to_trial(self.point.rotations)
        yield from self.attempt(self.graph.nodes, self.graph.edges, least_gain=-np.inf)
        self.evaluated = True

    def copy_to_trial(self, rotations: Array) -> Sliced[None]:
        for first, last in spans(min(self.graph.nodes, len(rotations))):
            self.trial.rotations[first:last] = rotations[first:last]
            yield

    def attempt(
        self, nodes: int, edges: int, least_gain: float = 0.0, length: float = 0.0
    ) -> Sliced[float | None]:
        """Evaluate the trial rotations, which are for so many `nodes` and `edges` of the graph.

        If they gain over `least_gain`, adopt them and return the gain. A `length` says that they
        are this step along `direction`.
        """
        graph, point, trial = self.graph, self.point, self.trial
        trial.total.fill(0.0)
        self._counted = 0
        for first, last in spans(3 * nodes, 6 * SPAN):
            if first:
                yield
            trial.gradient[first:last].fill(0.0)
        for first, last in spans(edges):
            yield
            accumulate(graph.links, trial, first, last)
        for first, self._counted in spans(nodes if len(graph.prior_information) else 0):
            accumulate_priors(trial, first, self._counted)
            yield
        self._counted = 0
        changes = max(point.changed.item(0), graph.nodes - nodes, graph.edges - edges)
        if changes > SPAN and least_gain > -np.inf:
            return None
        if changes:
            sizes = nodes, graph.nodes, edges, graph.edges
            catch_up(graph.links, point, trial, self.direction, length, *sizes)
        (high, low), (new_high, new_low) = point.total.tolist(), trial.total.tolist()
        gain = (high + low) - (new_high + new_low)
        if not gain > least_gain:
            return None
        if changes:
            self.fold(graph.nodes)  # Only to clear it: the trial's gradient is whole.
        self.point = Point(trial.rotations, point.gradient, *trial[2:])
        self.trial = Point(point.rotations, self.gradient, *point[2:])
        self.gradient = trial.gradient
        return gain

    def count_priors(self, node: int, sign: float) -> None:
        """Take out the priors at a node before they change, or count them again afterwards."""
        if (
            self.point.prior_information is not self.graph.prior_information
        ):  # The graph has its first.
            self.point = self.point._replace(prior_information=self.graph.prior_information)
            self.trial = self.trial._replace(prior_information=self.graph.prior_information)
        count_priors(self.point, node, sign)
        if node < self._counted:
            count_priors(self.trial, node, sign)

    def move_node(self, last: int, row: int) -> None:
        """The `last` node takes the `row` of one that was removed."""
        self.fold(last + 1)
        self._counted = 0
        self.point.rotations[row] = self.point.rotations[last]
        self.gradient[3 * row : 3 * row + 3] = self.gradient[3 * last : 3 * last + 3]
        self.gradient[3 * last : 3 * last + 3] = self.trial.gradient[3 * last : 3 * last + 3] = 0.0

    def grow(self, nodes: int) -> None:
        """Make room for so many nodes, and for all the edges that the graph has room for."""
        old, gradient = self.point, self.gradient
        Iterate.__init__(self, self.graph, grown(old.rotations, nodes), growing=True)
        for new, values in zip(
            (*self.point[1:-1], self.gradient), (*old[1:-1], gradient), strict=True
        ):
            new[: len(values)] = values
