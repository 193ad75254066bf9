"""The shortest loop that a new edge closes: enough to judge most edges without any solve."""

from __future__ import annotations

import numpy as np

from rcd_ros.geometry.quaternions import angles, inverses, products
from rcd_ros.geometry.vectors import squares
from rcd_ros.graph.network import Links
from rcd_ros.graph.records import ODOMETRY
from rcd_ros.graph.store import Store
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import SPAN
from rcd_ros.solver.poses.positions import world_offsets
from rcd_ros.solver.robust.edges import Units, weights_of
from rcd_ros.solver.robust.model import Loops


@kernel
def _trace(links: Links, rows: Array, via: Array, queue: Array, loops: Array, sizes: Array) -> int:
    """For one slice of `rows`, write the half-edges that each loop leaves by, the row's first.

    Returns how many were done. A loop that is not found within a slice has only its first.
    """
    ends, _, _, start, degree, halves = links
    done = written = work = 0
    while done < len(rows) and work < SPAN:
        source, target = ends[2 * rows[done]], ends[2 * rows[done] + 1]
        queue[0], via[source] = source, 0  # Breadth first: `via` leads back to the source.
        head, size, limit = 0, 1, work + SPAN
        while head < size and via[target] < 0 and work < limit:
            node, head = queue[head], head + 1
            work += degree[node]
            for half in halves[start[node] : start[node] + degree[node]]:
                if via[ends[half ^ 1]] < 0:
                    via[ends[half ^ 1]], queue[size] = half ^ 1, ends[half ^ 1]
                    size += 1
        loops[written], length, node = 2 * rows[done], 1, target
        while node != source and via[node] >= 0:
            loops[written + length], node = via[node], ends[via[node] ^ 1]
            length += 1
        for at in range(size):
            via[queue[at]] = -1
        sizes[done], written, done = length, written + length, done + 1
    return done


def load_kernel(store: Store) -> None:
    rows, nodes = np.empty(0, np.int64), np.empty(0, np.int32)
    _trace(store.links, rows, nodes, nodes, rows, rows)


def shortest_loops(
    store: Store, rotations: Array, rows: Array, units: Units
) -> tuple[Loops, Array]:
    """Those of the first few `rows`, along kept edges, and whether each was found."""
    via, queue = np.full(store.nodes, -1, np.int32), np.empty(store.nodes, np.int32)
    halves, sizes = np.empty(2 * SPAN + len(rows), np.int64), np.empty(len(rows), np.int64)
    sizes = sizes[: _trace(store.links, rows.astype(np.int64), via, queue, halves, sizes)]
    halves, firsts = halves[: sizes.sum()], sizes.cumsum() - sizes
    rows, numbers = halves >> 1, store.index.number[halves >> 1]
    pairs, stated = store.ends_of(numbers), store.translations[numbers]

    steps = world_offsets(pairs, units.steps(stated[:, :3]), rotations)
    steps[halves & 1 == 1] *= -1.0
    reached = steps.cumsum(axis=0)
    levers = reached - np.repeat(reached[firsts], sizes, axis=0)
    in_sequence = np.abs(np.diff(store.index.age[pairs])[:, 0]) == 1
    odometry = in_sequence | (store.marks[numbers] == ODOMETRY)
    kinds = np.array([~odometry, odometry])
    turns = kinds / units.turn.relative(store.links.weights[rows])
    shifts = kinds / units.shift.relative(weights_of(stated[:, :3], stated[:, 3]))

    def summed(values: Array) -> Array:
        return np.add.reduceat(values, firsts, axis=-1)

    bias = np.sqrt(turns[1])
    turning = np.vstack([summed(turns), summed(bias) ** 2])
    swing = [summed(turns * squares(levers)), squares(summed(bias * levers.T).T)]
    ahead = products(rotations[pairs[firsts, 0]], store.links.measured[rows[firsts]])
    angle = angles(products(ahead, inverses(rotations[pairs[firsts, 1]])))
    gap, shifting = np.sqrt(squares(summed(steps.T).T)), np.vstack([*swing, summed(shifts)])
    extent = np.sqrt(summed(squares(levers)) / sizes)
    return Loops(angle, gap, turning, shifting, extent, np.ones(len(sizes))), sizes > 1
