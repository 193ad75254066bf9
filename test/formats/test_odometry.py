"""Keyframes from plain odometry, and measurements that name the robot by a stamp."""

import re

import numpy as np
import pytest
from odometry_drives import (
    PERIOD_NS,
    START_NS,
    Closure,
    as_bytes,
    at,
    closure,
    from_origin,
    hilly_circle,
    pose,
    row,
    samples,
)

from rcd_ros import simulate
from rcd_ros.errors import InputError
from rcd_ros.formats.odometry import stamped
from rcd_ros.formats.odometry.continuity import Continuity
from rcd_ros.formats.odometry.correction import Correction
from rcd_ros.formats.odometry.keyframes import Keyframer
from rcd_ros.formats.odometry.samples import sample_of_bytes
from rcd_ros.geometry import quaternions
from rcd_ros.geometry.lever_arm import lever_arm_jacobian
from rcd_ros.geometry.poses import Pose, compose, invert, pose_of_row
from rcd_ros.graph import noise
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.graph.priors import Priors
from rcd_ros.graph.records import GraphChange
from rcd_ros.settings import Settings

TRUTH = hilly_circle(400)


class Mapping:
    """The core, driven as the node and a bag drive it."""

    def __init__(self, *streams, **settings):
        self.notes, self.warnings = [], []
        self.continuity = Continuity()
        self.keyframer = Keyframer(Settings(**settings), self.notes.append)
        self.graph = PoseGraph()
        for stream in streams:
            self.drive(stream)

    def drive(self, stream):
        placed = [self.continuity.place(sample) for sample in stream]
        self.warnings += [each.warning for each in placed if each.warning]
        return self.apply(self.keyframer.add(placed))

    def close(self, closure, **noise):
        edge = EdgeBuilder().edge(*closure, pytest.fail, **noise)
        return self.apply(self.keyframer.stamps.resolve(GraphChange([edge])))

    def apply(self, change):
        self.warnings += change.problems
        self.graph.apply(change)
        return change

    def edges(self, odometry):
        return [edge for edge in self.graph.edges if edge.odometry is odometry]

    @property
    def segments(self):
        return len(self.graph.nodes) - len(self.edges(odometry=True))

    def residual(self, edge):
        """Against the odometry's own poses."""
        poses = self.graph.poses
        predicted = compose(invert(poses[edge.source]), poses[edge.target])
        return np.abs(row(predicted) - row(Pose(edge.translation, edge.quaternion_xyzw))).max()


def straight(count, step=0.1, start=5.0):
    return [pose(start + step * k) for k in range(count)]


def test_a_keyframe_is_made_by_distance_or_angle_with_its_samples_pose_and_stamp():
    turning = [pose(7.0, yaw=0.05 * k) for k in range(1, 9)]
    mapping = Mapping(samples(straight(21) + turning))
    assert list(mapping.graph.nodes) == [0, 1, 2, 3, 4]
    seconds = np.array(list(mapping.graph.stamps.values())) - START_NS / 1e9
    assert seconds == pytest.approx([0.0, 0.5, 1.0, 1.2, 1.4], abs=1e-6)
    assert mapping.graph.poses[0] == pose(5.0)
    assert max(map(mapping.residual, mapping.edges(odometry=True))) < 1e-14
    assert (mapping.segments, mapping.warnings) == (1, [])


def test_batches_make_the_same_graph_as_single_samples():
    stream = samples(TRUTH[:100]) + samples(from_origin(TRUTH[100:200]), 100)
    assert Mapping(stream).graph.edges == Mapping(*([each] for each in stream)).graph.edges


@pytest.mark.parametrize(("first", "second"), [(0, 399), (7, 305), (333, 12), (19, 21)])
def test_a_perfect_closure_has_no_residual_and_counts_once(first, second):
    mapping = Mapping(samples(TRUTH))
    mapping.close(closure(TRUTH, first, second))
    mapping.drive(samples(hilly_circle(450)[400:], 400))
    mapping.close(closure(TRUTH, first, second))
    (edge,) = mapping.edges(odometry=False)
    assert mapping.residual(edge) < 1e-13


def test_a_stamp_between_two_samples_is_interpolated():
    def spinning(step):
        return pose(5 + 0.1 * step, 0.05 * step, yaw=0.01 * step)

    mapping = Mapping(samples(map(spinning, range(60))))
    mapping.close(Closure(at(3.25), at(47.5), compose(invert(spinning(3.25)), spinning(47.5))))
    assert mapping.residual(*mapping.edges(odometry=False)) < 1e-13


@pytest.mark.parametrize("form", ["@{!r}", "@{:.6f}", "@{:.9f}", "@{:.16e}"])
def test_a_stamp_that_went_through_a_float_finds_the_first_and_the_newest_sample(form):
    stream = [sample._replace(stamp_ns=sample.stamp_ns + 123) for sample in samples(TRUTH)]
    mapping = Mapping(stream)
    names = (form.format(sample.stamp_ns / 1e9) for sample in (stream[0], stream[-1]))
    mapping.close(Closure(*names, closure(TRUTH, 0, 399).pose))
    assert mapping.residual(*mapping.edges(odometry=False)) < 1e-13


def test_an_end_may_be_a_landmark_or_a_keyframes_number():
    mapping = Mapping(samples(TRUTH))
    tag = pose(1, 2, 3, yaw=1.0)
    mapping.close(Closure(at(25), "tag", compose(invert(TRUTH[25]), tag)))
    mapping.close(Closure(0, at(305), closure(TRUTH, 0, 305).pose))
    sighting, loop = mapping.edges(odometry=False)
    seen = compose(mapping.graph.poses[sighting.source], Pose(*sighting[2:4]))
    assert row(seen) == pytest.approx(row(tag))
    assert mapping.residual(loop) < 1e-13
    assert not mapping.warnings
    mapping.close(Closure(900, 901, tag))
    assert "node 900 is no keyframe yet" in mapping.warnings[0]


def test_a_closures_information_turns_with_its_target():
    mapping = Mapping(samples(straight(11) + [pose(6.0, yaw=0.1)]))
    along_x = noise.block_diagonal((100.0, 0, 0, 1.0, 0, 1.0), noise.isotropic(50.0))
    mapping.close(Closure(at(0), at(11), pose(1.0, yaw=0.1)), information=along_x)
    (edge,) = mapping.edges(odometry=False)
    body_x = np.array([np.cos(0.1), np.sin(0.1), 0, 0, 0, 0])
    assert np.reshape(noise.full_matrix(edge.information), (6, 6)) @ body_x == pytest.approx(
        100 * body_x
    )
    assert edge.weight == pytest.approx(50.0)


def test_an_attitude_is_carried_to_its_keyframe_and_waits_as_a_closure_does():
    mapping = Mapping(samples(TRUTH[:20]))
    attitude = Priors.of([(at(37), TRUTH[37].quaternion_xyzw, 400.0, True)])
    assert mapping.keyframer.stamps.resolve(GraphChange(priors=attitude)).priors is None
    priors = mapping.drive(samples(TRUTH[20:50], 20)).priors
    expected = mapping.graph.poses[priors.nodes[0]].quaternion_xyzw
    assert abs(quaternions.dot(tuple(priors.targets[0]), expected)) == pytest.approx(1, abs=1e-14)
    assert (priors.weights.tolist(), priors.whole.tolist()) == ([400.0], [True])


def test_a_closure_waits_for_the_odometry_even_before_the_first_sample():
    mapping = Mapping()
    mapping.close(closure(TRUTH, 5, 305))
    assert "1712345693.25 s; the odometry has not begun" in (
        mapping.keyframer.stamps.describe_waiting()
    )
    mapping.drive(samples(TRUTH[:305]))
    assert not mapping.edges(odometry=False)
    mapping.drive(samples(TRUTH[305:306], 305))
    assert mapping.residual(*mapping.edges(odometry=False)) < 1e-13
    assert mapping.keyframer.stamps.awaited_ns is None


def test_a_stamp_of_another_clock_is_refused_at_once():
    mapping = Mapping(samples(TRUTH[:21], first=-START_NS // PERIOD_NS))
    assert mapping.close(Closure("@0", at(0), pose())).refused == 1
    assert (
        "1712345678.0 s is outside the recorded odometry, which runs from 0.0 to 1.0 s"
        in (mapping.warnings[0])
    )


def test_when_too_many_wait_those_furthest_ahead_are_refused(monkeypatch):
    monkeypatch.setattr(stamped, "_MOST_WAITING", 1)
    mapping = Mapping(samples(TRUTH[:10]))
    mapping.close(Closure(at(0), at(10**6), pose()))
    assert mapping.close(closure(TRUTH, 0, 300)).refused == 1
    mapping.drive(samples(TRUTH[10:], 10))
    assert len(mapping.edges(odometry=False)) == 1


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (at(-20), "1712345677.0 s is outside .* from 1712345678.0 to 1712345697.95 s"),
        (at(500), "1712345703.0 s is outside .* from 1712345678.0 to 1712345697.95 s"),
        *((name, "is no stamp in seconds") for name in ("@", "@nan", "@-1", "@1e99", "@5s")),
        (f"@{START_NS}", "is no stamp in seconds"),
    ],
)
def test_a_stamp_that_is_not_recorded_is_refused(name, cause):
    mapping = Mapping(samples(TRUTH))
    refused = mapping.close(Closure(name, at(7), pose())).refused
    refused += mapping.apply(mapping.keyframer.finish()).refused
    assert (refused, mapping.edges(odometry=False)) == (1, [])
    assert re.search(cause, *mapping.warnings)


def test_a_closure_within_one_keyframe_is_counted_as_skipped():
    change = Mapping(samples(TRUTH)).close(closure(TRUTH, 1, 3))
    assert (list(change.edges), change.skipped.total()) == ([], 1)


def moved(poses, by):
    return [compose(by, each) for each in poses]


def with_variance(sample, variance):
    return sample._replace(covariance=tuple(np.diag([variance] * 6).ravel()))


REST = TRUTH[100:200]
BREAKS = {
    "reset to its origin": samples(from_origin(REST), 100),
    "was reset to its origin at 1712346678": samples(from_origin(REST), 20_000),
    "was reset to its origin at 1712346679": samples(from_origin(REST)[5:], 20_020),
    "jumped by 3": samples(moved(REST, pose(z=3.0)), 100),
    "and 1.5 rad": samples([compose(each, pose(yaw=1.5)) for each in REST], 100),
    "ran backwards, from 1712345682.95 to 1712345628.0": samples(REST, -1000),
    "ran backwards, from 1712345682.95 to 1712345682.9 s": samples(REST, 98),
    "changed its frames": samples(REST, 100, frames=("camera_init", "body")),
    "variance of 9999": [with_variance(samples(REST, 100)[0], 9999.0), *samples(REST[1:], 101)],
}


@pytest.mark.parametrize("warning", BREAKS)
def test_a_break_starts_a_component_and_never_becomes_an_edge(warning):
    mapping = Mapping(samples(TRUTH[:100]), BREAKS[warning])
    assert mapping.segments == 2
    assert len(mapping.warnings) == 1
    assert warning in mapping.warnings[0]
    assert max(np.linalg.norm(edge.translation) for edge in mapping.graph.edges) < 1.2


def test_a_reset_close_to_the_origin_is_found():
    assert Mapping(samples(straight(40, 0.02, 0.0) * 2)).segments == 2


def test_a_spike_is_two_breaks():
    poses = straight(60)
    poses[30] = pose(500.0)
    mapping = Mapping(samples(poses))
    assert mapping.segments == 3
    assert max(edge.translation[0] for edge in mapping.graph.edges) < 1.2


def jittered(stream):
    """Stamped on arrival, in bursts of four."""
    return [
        each._replace(stamp_ns=each.stamp_ns + (3 - k % 4) * (PERIOD_NS - 1000))
        for k, each in enumerate(stream)
    ]


def town(count):
    drive = simulate.drive(count)
    return list(map(pose_of_row, np.hstack([drive.truth_positions, drive.truth_xyzw])))


ORDINARY = {
    "through the origin": samples(from_origin(hilly_circle(700))),
    "a car at 10 Hz": samples(straight(50, 3.5), period_ns=100_000_000),
    "a car that starts": samples([pose(5 + 0.02 * k * k) for k in range(100)]),
    "one sample in five seconds": samples(straight(30, 4.0), period_ns=5_000_000_000),
    "stamps in bursts": jittered(samples([pose(5 + 0.02 * k * k) for k in range(100)])),
    "a town, with a pose every 5 m at 100 Hz": samples(town(500), period_ns=10_000_000),
    "lost messages": samples(straight(200, 1.0))[:50] + samples(straight(200, 1.0))[60:],
    "a pose that is renewed seldom": samples([pose(5 + 0.8 * (k // 8)) for k in range(99)]),
    "a constant placeholder": [with_variance(each, 1e6) for each in samples(TRUTH)],
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_motion_is_no_break(name):
    mapping = Mapping(ORDINARY[name])
    assert (mapping.segments, mapping.warnings) == (1, [])


def test_a_robot_faster_than_any_limit_costs_one_break():
    assert Mapping(samples(straight(50, 50.0))).segments == 2


def test_a_sample_out_of_order_is_left_out_and_breaks_nothing():
    stream = samples(TRUTH[:50])
    stream[30], stream[31] = stream[31], stream[30]
    mapping = Mapping(stream)
    assert mapping.segments == 1
    (warning,) = mapping.warnings
    assert "1712345679.5 s came after that of 1712345679.55 s, and is left out" in warning


def test_a_gap_is_bridged_by_a_weaker_edge_and_its_time_is_not_recorded():
    stream = samples(straight(200))
    mapping = Mapping(stream[:55] + stream[150:])
    assert mapping.segments == 1
    assert "from 1712345680.7 to 1712345685.5 s" in mapping.warnings[0]
    assert min(edge.weight for edge in mapping.graph.edges) == pytest.approx(2500 / 10)
    assert mapping.close(Closure(at(100), at(199), pose(9.9))).refused == 1
    assert "1712345683.0 s is in a gap" in mapping.warnings[1]
    mapping.close(Closure(at(54), at(150), pose(9.6)))
    assert mapping.residual(*mapping.edges(odometry=False)) < 1e-13


def test_stamps_that_stand_still_are_told():
    mapping = Mapping(samples(straight(25), period_ns=0))
    assert len(mapping.graph.nodes) == 3
    assert "stamp stays at 1712345678.0 s" in mapping.warnings[0]


def test_in_a_looping_bag_a_stamp_means_the_latest_pass_through_it():
    mapping = Mapping(samples(TRUTH))
    first_pass = len(mapping.graph.nodes)
    mapping.close(Closure(at(0), at(900), pose()))
    assert mapping.drive(samples(TRUTH[:100])).refused == 1  # Its time will never come.
    mapping.close(closure(TRUTH, 2, 90))
    mapping.close(closure(TRUTH, 2, 105))  # It has overtaken the odometry.
    mapping.close(closure(TRUTH, 390, 90))
    mapping.drive(samples(TRUTH[100:110], 100))
    edges = mapping.edges(odometry=False)
    is_new = [(edge.source >= first_pass, edge.target >= first_pass) for edge in edges]
    assert is_new == [(True, True), (False, True), (True, True)]
    assert max(map(mapping.residual, edges)) < 1e-13


def test_standing_still_takes_two_rows_and_its_times_stay_exact():
    poses = straight(15) + [pose(6.4)] * 5000 + straight(15, start=6.5)
    mapping = Mapping(samples(poses))
    track = mapping.keyframer.track
    assert sum(len(track.span(keyframe)) for keyframe in range(len(track))) <= 33 * 64
    mapping.close(closure(poses, 0, 2500))
    mapping.close(closure(poses, 1, 5015))
    assert max(map(mapping.residual, mapping.edges(odometry=False))) < 1e-13


@pytest.mark.slow
def test_a_robot_that_stands_and_trembles_takes_bounded_memory():
    tremble = np.random.default_rng(0).normal(0.0, 1e-4, (20_000, 3))
    poses = TRUTH[:15] + [compose(TRUTH[15], pose(x, y, yaw=yaw)) for x, y, yaw in tremble]
    mapping = Mapping(samples(poses))
    track = mapping.keyframer.track
    assert len(track) == 2
    assert len(track.span(1)) <= 256 * 1024
    for step in (12, 14, 500, 19_000):
        mapping.close(closure(poses, 0, step))
    assert max(map(mapping.residual, mapping.edges(odometry=False))) < 1e-3


def stating(diagonal_at):
    stream = samples(straight(101))
    return [
        each._replace(covariance=tuple(np.diag(diagonal_at(k)).ravel()))
        for k, each in enumerate(stream)
    ]


@pytest.mark.parametrize(
    ("diagonal_at", "variances", "told"),
    [
        (lambda k: [0.0] * 6, (4e-4, 4e-4), "is zero or unknown, so .* default_sigma, 0.02"),
        (lambda k: [np.nan] * 6, (4e-4, 4e-4), "is zero or unknown"),
        (lambda k: [1e-3, 1e-3, 1e6, 1e6, 1e6, 0.03], (4e-4, 4e-4), "is constant, so"),
        (lambda k: [1 + k % 3] * 6, (4e-4, 4e-4), "is varying, but not cumulative"),
        (lambda k: [1e-4 * k] * 3 + [1e-5 * k] * 3, (1e-3, 1e-4), "is cumulative, so .* growth"),
        (lambda k: [990 + k, 990 + k, 1e6, 1e6, 1e6, 0.03], (0.16, 4e-4), "orientation is const"),
        (lambda k: [5 + 1e-4 * k, 5, 1e6, 1e6, 1e6, 1e-5 * k], (1e-3, 1e-4), "is cumulative"),
        (lambda k: [1 + 1e-12 * k] * 6, (1e-6, 1e-6), "is cumulative"),
    ],
)
def test_each_kind_of_covariance_gives_the_same_weight_all_along(diagonal_at, variances, told):
    mapping = Mapping(stating(diagonal_at))
    weights = [(edge.translation_weight, edge.weight) for edge in mapping.graph.edges]
    assert 1 / np.array(weights) == pytest.approx(np.tile(variances, (10, 1)))
    assert re.search(told, *mapping.notes)


def test_the_lever_arm_of_earlier_errors_is_no_noise_of_a_step():
    jacobian, covariance = lever_arm_jacobian([0.1, 0, 0]), np.zeros((6, 6))
    stream = []
    for sample in samples(straight(1001)):
        stream.append(sample._replace(covariance=tuple(covariance.ravel())))
        covariance = jacobian @ covariance @ jacobian.T + 1e-4 * np.eye(6)
    weights = [edge.translation_weight for edge in Mapping(stream).graph.edges]
    assert weights == pytest.approx([weights[0]] * 100)


def test_the_correction_puts_the_keyframe_at_its_estimate_and_carries_its_covariance():
    keyframe = Mapping(samples(straight(15))).keyframer.newest
    estimate = pose(1, 2, 3, yaw=np.pi / 2)
    correction = Correction.of(keyframe, estimate, np.diag([0, 0, 0, 0, 0, 0.01]))
    body = compose(correction.map_from_odometry, pose(6.5))
    assert row(body) == pytest.approx(row(pose(1, 2.5, 3, yaw=np.pi / 2)))
    covariance = correction.uncertainty.at(body.translation) - 4e-4 * np.eye(6)
    swing = np.array([-0.5, 0, 0, 0, 0, 1])  # Turning left moves a point ahead on y towards -x.
    assert covariance == pytest.approx(0.01 * np.outer(swing, swing))


@pytest.mark.parametrize("frames", [("odom", "base_link"), ("camera_init", "body"), ("", "a")])
def test_a_sample_survives_its_bytes(frames):
    (sample,) = samples([pose(1, 2, 3)], frames=frames)
    assert sample_of_bytes(as_bytes(sample)) == sample


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (Pose((np.nan, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0)), "position is .nan"),
        (Pose((0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0)), "no unit quaternion"),
    ],
)
def test_a_sample_without_a_pose_is_refused(bad, cause):
    with pytest.raises(InputError, match=f"at 1712345678.0 s .*{cause}"):
        sample_of_bytes(as_bytes(*samples([bad])))
