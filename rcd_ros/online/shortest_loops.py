"""The shortest loop that a new edge closes: enough to judge most edges without any solve.

A loop starts with the new edge, and returns to that edge's source along kept edges. With `o_e` each
edge's translation in the world frame, in the direction of travel, its translation error is
`|sum o_e|`. Its rotation error is the new edge's residual in the estimate. The estimate draws on
all kept edges, and the variances below on one path, so they err on the wide side.

With `w_e` and `u_e` the relative weights of rotation and translation, and `l_e` the lever arm from
the new edge's target to where edge e ends, the variances at scale 1 are

    source of noise                         of the rotation       of the translation
    rotations of closures, or odometry      sum 1 / w_e           sum |l_e|^2 / w_e
    bias of the odometry                    (sum w_e^-1/2)^2      |sum l_e w_e^-1/2|^2
    translations of closures, or odometry                         sum 1 / u_e

where each sum is over the loop's edges of that kind. The bias is taken to add up along the
loop, whichever way its odometry was driven, which errs on the wide side too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rcd_ros.geometry.quaternions import angles, inverses, products
from rcd_ros.geometry.vectors import squares
from rcd_ros.graph.network import Links
from rcd_ros.graph.odometry import IdSequence
from rcd_ros.graph.records import ODOMETRY
from rcd_ros.graph.store import Store
from rcd_ros.runtime.jit import Array, kernel
from rcd_ros.runtime.slices import SPAN
from rcd_ros.solver.poses.positions import world_offsets
from rcd_ros.solver.robust.model import ODOMETRY_ROTATION, Loops, arbitrary_distance
from rcd_ros.solver.robust.scaled_edges import NO_WEIGHT, known_translation_weights
from rcd_ros.solver.robust.selection import LoopTest

_UNREACHED = -1


@kernel
def _trace(links: Links, rows: Array, via: Array, queue: Array, loops: Array, sizes: Array) -> int:
    """Find the shortest loop of each edge in `rows`, breadth first, for about one slice.

    The loops are written end to end into `loops`, as the half-edges by which they leave each node,
    and their lengths into `sizes`. A loop that is not found within SPAN half-edges has only its
    first, the row's own. `via` and `queue` are (n,) work space, and `via` is all _UNREACHED before
    and after. Returns how many rows were done.
    """
    ends, _, _, start, degree, halves = links
    done = written = work = 0
    while done < len(rows) and work < SPAN:
        own_half = 2 * rows[done]
        source, target = ends[own_half], ends[own_half + 1]

        # `via[node]` is the half-edge at `node` that leads back towards the source.
        via[source] = 0  # Reached, and never followed.
        queue[0] = source
        head, reached = 0, 1
        work_limit = work + SPAN
        while head < reached and via[target] == _UNREACHED and work < work_limit:
            node = queue[head]
            head += 1
            work += int(degree[node])
            for half in halves[start[node] : start[node] + degree[node]]:
                other = ends[half ^ 1]
                if via[other] == _UNREACHED:
                    via[other] = half ^ 1
                    queue[reached] = other
                    reached += 1

        loops[written] = own_half
        size = 1
        node = target
        while node != source and via[node] != _UNREACHED:
            loops[written + size] = via[node]
            node = ends[via[node] ^ 1]
            size += 1
        sizes[done] = size
        written += size
        done += 1
        for at in range(reached):
            via[queue[at]] = _UNREACHED
    return done


def _find_loops(store: Store, numbers: Sequence[int]) -> tuple[Array, Array]:
    """The half-edges of the first few edges' loops, end to end, and the size of each loop."""
    rows = store.index.row[numbers].astype(np.int64)
    via = np.full(store.nodes, _UNREACHED, np.int32)
    queue = np.empty(store.nodes, np.int32)
    halves = np.empty(2 * SPAN + len(rows), np.int64)  # The last search may start just below SPAN.
    sizes = np.empty(len(rows), np.int64)
    done = _trace(store.links, rows, via, queue, halves, sizes)
    return halves[: sizes[:done].sum()], sizes[:done]


def shortest_loops(
    store: Store, rotations: Array, new_edges: Sequence[int], test: LoopTest, ids: IdSequence
) -> tuple[Loops, Array, Array]:
    """The loops of as many of `new_edges` as fit in a slice, and two masks of those edges.

    The first says that a loop was found, and the second that the edge measures anything to judge.
    `rotations` are the estimate's, by row of the store. `ids` must have caught up with the store.
    """
    halves, sizes = _find_loops(store, new_edges)
    firsts = sizes.cumsum() - sizes  # Where each loop begins, with its new edge.

    def loop_sums(values: Array) -> Array:
        return np.add.reduceat(values, firsts, axis=-1)

    units = test.units
    rows = halves >> 1
    numbers = store.index.number[rows]
    pairs = store.ends_of(numbers)
    stated = store.translations[numbers]
    translations, translation_weights = stated[:, :3], stated[:, 3]
    rotation_weights = units.rotation.relative(store.links.weights[rows])
    translation_weights = units.translation.relative(
        known_translation_weights(translations, translation_weights)
    )

    offsets = world_offsets(pairs, units.in_steps(translations), rotations)
    offsets[halves & 1 == 1] *= -1.0  # The loop leaves by the target, against the edge.
    travelled = offsets.cumsum(axis=0)
    lever_arms = travelled - np.repeat(travelled[firsts], sizes, axis=0)
    squared_arms = squares(lever_arms)

    odometry = ids.is_odometry(numbers, rotation_weights > NO_WEIGHT, test.id_jump_limit)
    # Odometry has no loops. So if all edges of a loop look like odometry, the new one is a closure,
    # unless it is marked.
    has_closure = np.logical_or.reduceat(~odometry, firsts)
    odometry[firsts] &= has_closure | (store.marks[numbers[firsts]] == ODOMETRY)
    kinds = np.array([~odometry, odometry])  # A row for closures, and one for odometry.
    rotation_noise = kinds / rotation_weights
    translation_noise = kinds / translation_weights
    bias = np.sqrt(odometry / rotation_weights)

    sources, targets = pairs[firsts].T
    claimed = products(rotations[sources], store.links.measured[rows[firsts]])
    odometry_length = loop_sums(translation_noise[ODOMETRY_ROTATION])  # Its median edge adds 1.
    loop_extent = np.sqrt(loop_sums(squared_arms) / sizes)  # It stands in for the map's.
    loops = Loops(
        rotation_error=angles(products(claimed, inverses(rotations[targets]))),
        translation_error=np.sqrt(squares(loop_sums(offsets.T).T)),
        rotation_variance=np.vstack([loop_sums(rotation_noise), loop_sums(bias) ** 2]),
        translation_variance=np.vstack(
            [
                loop_sums(rotation_noise * squared_arms),
                squares(loop_sums(bias * lever_arms.T).T),
                loop_sums(translation_noise),
            ]
        ),
        arbitrary_distance=arbitrary_distance(odometry_length, loop_extent),
        closures=np.ones(len(sizes)),  # Each new edge is judged alone, as a run of one.
    )
    can_be_judged = np.maximum(rotation_weights, translation_weights)[firsts] > NO_WEIGHT
    return loops, sizes > 1, can_be_judged
