"""Attitudes that must stay out of the graph: unset ones, and those of no keyframe."""

import math
import time

import pytest
import slam_messages as sm

from rcd_ros.formats.adapters import AttitudeAdapter, OdometryAdapter
from rcd_ros.formats.adapters.waiting_priors import WaitingPriors, with_priors_at_keyframes
from rcd_ros.graph.pose_graph import PoseGraph

LEVEL = sm.STILL[1]
TILTED = sm.STEP[1]


def attitude(node, quaternion, acceleration=(0.0, 0.0, 0.0), stamp=0):
    message = sm.attitude(node, quaternion)
    message.linear_acceleration = sm.make("Vector3", *acceleration)
    message.header = sm.header(stamp, str(node))
    return AttitudeAdapter().read(message), message


def on_a_slope(degrees, gravity=9.81):
    return gravity * math.sin(math.radians(degrees)), 0.0, gravity * math.cos(math.radians(degrees))


@pytest.mark.parametrize(
    "quaternion, acceleration, is_unset",
    [
        (LEVEL, on_a_slope(15), True),
        (LEVEL, on_a_slope(-6, gravity=9.79), True),
        (LEVEL, on_a_slope(20, gravity=1.0), True),
        (LEVEL, on_a_slope(180), True),
        (LEVEL, on_a_slope(1), False),
        (LEVEL, (2.5, 1.0, 9.81), False),  # A level robot that speeds up in a bend.
        (LEVEL, (1.0, 0.0, 0.0), False),  # Gravity has been taken out.
        (LEVEL, (0.0, 0.0, 0.0), False),
        (LEVEL, (math.nan,) * 3, False),
        (TILTED, on_a_slope(15), False),
    ],
)
def test_an_identity_against_the_acceleration_is_unset(quaternion, acceleration, is_unset):
    change, _ = attitude(0, quaternion, acceleration)
    assert (change.priors is None) == is_unset
    assert ["never set" in text for text in change.problems] == ([True] if is_unset else [])


@pytest.mark.parametrize(
    "quaternion, z, is_opposite",
    [(sm.TURN[1], -9.8, True), ((1, 0, 0, 0), 9.8, True), ((1, 0, 0, 0), -9.8, False)],
)
def test_an_orientation_against_its_own_acceleration(quaternion, z, is_opposite):
    change, _ = attitude(0, tuple(map(float, quaternion)), (0.3, 0.0, z))
    assert change.priors is not None
    assert ["NED" in text for text in change.problems] == ([True] if is_opposite else [])


def test_an_unset_stream_stays_out_until_it_has_an_orientation():
    samples = [(LEVEL, 15), (LEVEL, 0), (TILTED, 0), (LEVEL, 0)]
    adapter = AttitudeAdapter()
    changes = [adapter.read(attitude(0, q, on_a_slope(slope))[1]) for q, slope in samples]
    assert [change.priors is not None for change in changes] == [False, False, True, True]


def edge(source, target):
    return OdometryAdapter().read(sm.odometry(source, target, stamp=50))


def recorded(changes):
    graph, problems = PoseGraph(), []
    for change in with_priors_at_keyframes(changes):
        graph.apply(change)
        problems += change.problems
    return graph, problems


def test_an_attitude_may_come_before_or_after_its_edge():
    first, second = (attitude(node, TILTED, stamp=40)[0] for node in ("door", "hall"))
    graph, problems = recorded([first, edge("door", "hall"), second])
    assert (graph.store.prior_count, problems) == (2, [])
    assert graph.stamps == {"door": 40.0, "hall": 50.0}


@pytest.mark.parametrize("frame", ["base_link", "xsens", "imu0", "kf1", 99])
def test_a_frame_that_is_no_keyframe_is_named_and_no_pose(frame):
    graph, problems = recorded([attitude(frame, TILTED)[0], edge(0, 1), attitude(1, TILTED)[0]])
    assert (list(graph.nodes), graph.store.prior_count) == ([0, 1], 1)
    assert len(problems) == 1 and repr(frame) in problems[0]


def test_live_a_frame_is_named_once_it_is_overdue(monkeypatch):
    waiting = WaitingPriors()
    waiting.sift(attitude("xsens", TILTED)[0], keyframes=())
    assert waiting.live_warning(graph_has_nodes=True) is None
    later = time.monotonic() + 60
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert waiting.live_warning(graph_has_nodes=False) is None
    assert "'xsens'" in waiting.live_warning(graph_has_nodes=True)
    waiting.sift(edge("xsens", 1), keyframes=())
    assert waiting.live_warning(graph_has_nodes=True) is None
