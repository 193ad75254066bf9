"""The rule for what is odometry, on a whole graph and on a growing one."""

import numpy as np
import pytest

from rcd_ros import Averager
from rcd_ros.graph.copying import take_snapshot
from rcd_ros.graph.odometry import IdSequence, find_odometry
from rcd_ros.runtime.slices import finish

STILL = (0.0, 0.0, 0.0, 1.0)
NAMES = {
    "integers": list(range(40)),
    "dropped keyframes": list(range(0, 120, 3)),
    "strings": [f"kf{k}" for k in range(40)],
    "stamps": [10**18 + k * 10**8 for k in range(40)],
}


def whole(store):
    snapshot = take_snapshot(store)
    return finish(find_odometry(snapshot.ids, snapshot.graph, snapshot.marks))


def store_of(pairs, marks=None):
    averager = Averager()
    for k, pair in enumerate(pairs):
        averager.add_edge(*pair, STILL, distinct=True, odometry=(marks or {}).get(k))
    return averager._store


def chain(ids):
    return list(zip(ids[:-1], ids[1:], strict=True))


@pytest.mark.parametrize("ids", NAMES.values(), ids=NAMES)
def test_consecutive_ids_are_odometry_in_any_order_of_arrival(ids):
    pairs = chain(ids) + [(ids[3], ids[5]), (ids[30], ids[2])]
    order = np.random.default_rng(0).permutation(len(pairs))
    averager = Averager()
    sequence = IdSequence(averager._store)
    for k in order:
        averager.add_edge(*pairs[k], STILL)
        assert sequence.catch_up()
    found = whole(averager._store)
    growing = sequence.is_odometry(np.arange(len(pairs)), True, found.jump_limit)
    assert found.mask.tolist() == growing.tolist() == (order < len(ids) - 1).tolist()


def test_ids_that_chain_nothing_are_not_odometry():
    store = store_of(chain(np.random.default_rng(0).permutation(40).tolist()))
    found, sequence = whole(store), IdSequence(store)
    assert sequence.catch_up()
    assert not found.mask.any()
    assert not sequence.is_odometry(np.arange(39), True, found.jump_limit).any()


def test_marks_come_before_ids():
    store = store_of([*chain(range(40)), (0, 30)], marks={5: False, 39: True})
    assert np.flatnonzero(~whole(store).mask).tolist() == [5]


def test_a_second_edge_between_neighbours_and_a_jump_to_a_new_trip_are_closures():
    store = store_of([*chain(range(40)), (7, 8), (39, 5000)])
    assert np.flatnonzero(~whole(store).mask).tolist() == [39, 40]
