"""`solve`, `Averager` and `PoseGraph` agree on which edges are repeats."""

import numpy as np
import pytest

from rcd_ros import Averager, limits, solve
from rcd_ros.errors import LimitError
from rcd_ros.geometry.quaternions import IDENTITY
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.records import Edge, GraphChange

EDGE = Edge(0, 1, (-1.0, 0.0, 3.0), IDENTITY, None, 2.0, 5.0)
UNKNOWN = EDGE._replace(translation=(float("nan"),) * 3)


def add(method, edge):
    return method(
        edge.source,
        edge.target,
        edge.quaternion_xyzw,
        edge.weight,
        odometry=edge.odometry,
        translation=edge.translation,
        translation_weight=edge.translation_weight,
    )


def solved(edges, **options):
    return solve(
        [(edge.source, edge.target) for edge in edges],
        [edge.quaternion_xyzw for edge in edges],
        [edge.weight for edge in edges],
        odometry=[edge.odometry for edge in edges],
        translations=[edge.translation for edge in edges],
        translation_weights=[edge.translation_weight for edge in edges],
        **options,
    )


def counts(edges):
    """How many edges each of the ways in makes of these."""
    found = {"store": len(PoseGraph().apply(GraphChange(edges)).added)}
    for robust in (False, True):
        averager = Averager(robust=robust)
        found["averager", robust] = len({add(averager.add_edge, edge) for edge in edges})
        found["solve", robust] = solved(edges, robust=robust).edges
    return found


@pytest.mark.parametrize(
    "change",
    [
        {"source": 1, "target": 0},
        {"target": 2},
        {"quaternion_xyzw": (1e-17, 0.0, 0.0, 1.0)},
        {"quaternion_xyzw": (0.0, 0.0, 0.0, -1.0)},
        {"quaternion_xyzw": (0.0, 0.0, 0.0, 2.0)},
        {"weight": 3.0},
        {"translation": (-2.0, 0.0, 3.0)},  # Python hashes -1.0 and -2.0 alike.
        {"translation": (1.0, 0.0, -3.0)},
        {"translation": (3.0, 0.0, -1.0)},
        {"translation": UNKNOWN.translation},
        {"translation_weight": 6.0},
        {"odometry": True},
        {"odometry": False},
    ],
    ids=str,
)
def test_any_other_value_makes_another_edge(change):
    other = EDGE._replace(**change)
    found = counts([EDGE, other, EDGE, other])
    assert set(found.values()) == {2}, found


@pytest.mark.parametrize(
    "edges",
    [
        [EDGE, EDGE._replace(translation=(-1.0, -0.0, 3.0))],
        [EDGE, EDGE._replace(quaternion_xyzw=(-0.0, 0.0, 0.0, 1.0))],
        [UNKNOWN, EDGE._replace(translation=(float("nan"), -np.nan, np.float64("nan")))],
    ],
)
def test_zeros_of_either_sign_and_all_nans_are_equal(edges):
    found = counts(edges)
    assert set(found.values()) == {1}, found


def test_other_information_makes_another_edge():
    stated = EDGE._replace(information=tuple(np.eye(6)[np.triu_indices(6)]))
    assert len(PoseGraph().apply(GraphChange([EDGE, stated, stated])).added) == 2


def test_no_translation_is_an_unknown_one():
    averager = Averager()
    number = averager.add_edge(0, 1, IDENTITY)
    assert averager.add_edge(0, 1, IDENTITY, translation=[np.nan] * 3) == number


def test_each_edge_of_a_solve_keeps_its_own_values():
    other = EDGE._replace(translation=(7.0, 8.0, 9.0), odometry=True)
    snapshot = solved([EDGE, EDGE, other], robust=True).snapshot
    assert snapshot.edge_of_number.tolist() == [0, 0, 1]
    assert snapshot.translations.tolist() == [[-1.0, 0.0, 3.0], [7.0, 8.0, 9.0]]
    assert solved([EDGE, EDGE, other], distinct=True).edges == 3


def test_gravity_does_not_repeat_an_orientation_prior():
    gravity, priors = [(0, (0, 0, 1))] * 2, [(0, IDENTITY)] * 2
    solution = solve([(0, 1)], [IDENTITY], gravity=gravity, priors=priors)
    assert solution.snapshot.priors.whole.tolist() == [False, True]


@pytest.mark.parametrize(
    "change", [{"translation": (4.0, 5.0, 6.0)}, {"translation_weight": 9.0}, {"odometry": True}]
)
def test_replacing_takes_the_new_values_though_the_rotation_is_the_same(change):
    averager, new = Averager(robust=True), EDGE._replace(**change)
    add(averager.add_edge, EDGE)
    number = add(averager.replace_edge, new)
    snapshot = averager.solution().snapshot
    assert snapshot.numbers.tolist() == [number]
    assert snapshot.translations.tolist() == [list(new.translation)]
    assert snapshot.translation_weights.tolist() == [new.translation_weight]
    assert snapshot.marks.tolist() == [1 if new.odometry else -1]
    assert add(averager.replace_edge, new) == number


def test_only_a_repeat_fits_a_full_averager(monkeypatch):
    monkeypatch.setattr(limits, "MAX_EDGES", 1)
    averager = Averager()
    assert add(averager.add_edge, EDGE) == add(averager.add_edge, EDGE)
    with pytest.raises(LimitError):
        add(averager.add_edge, UNKNOWN)
