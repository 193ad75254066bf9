"""`robust` is right, or says that it may not be."""

import numpy as np
import pytest
from commands import rcd_json
from rotations import about_z, degrees_off, uniform, vertices_of
from scipy.spatial.transform import Rotation

from rcd_ros import Averager, solve
from rcd_ros.simulate import angular_errors, field_drive, sfm_graph

SOLVING = pytest.mark.parametrize("command", ["solve", "replay"])


def hard(command, data, tmp_path, name):
    """The command's result, and its mean error in degrees."""
    result = rcd_json(command, data / f"hard/{name}.g2o", "--robust", "-o", tmp_path / "out.g2o")
    estimate = vertices_of(tmp_path / "out.g2o")
    truth = vertices_of(data / f"hard/{name}_truth.g2o")
    nodes = [node for node in truth if node in estimate]
    errors = angular_errors([estimate[node] for node in nodes], [truth[node] for node in nodes])
    return result, np.degrees(errors).mean()


@pytest.mark.slow
@SOLVING
@pytest.mark.parametrize(
    "name, most",
    [("kitti_07_true_run", 1.0), ("kitti_05_true_run", 0.4), ("burghers_short_false", 0.5)],
)
def test_hard_files_that_come_out_right(command, data, tmp_path, name, most):
    result, degrees = hard(command, data, tmp_path, name)
    assert degrees <= most and result["warnings"] == []


@pytest.mark.slow
@SOLVING
@pytest.mark.parametrize("name", ["bicocca_corridor", "bicocca_four_robots"])
def test_hard_files_that_are_warned_of(command, data, tmp_path, name):
    result, _ = hard(command, data, tmp_path, name)
    assert result["warnings"] and all(" -> " in text for text in result["warnings"])


@SOLVING
def test_real_fragments_without_odometry_are_not_folded(command, data, tmp_path):
    result, degrees = hard(command, data, tmp_path, "hotel_fragments")
    assert degrees < 10.0
    assert degrees < 5.0 or result["warnings"]


@SOLVING
def test_flipped_tag_loses_its_flipped_sighting_alone(command, data):
    result = rcd_json(command, data / "hard/flipped_tag", "--robust")
    assert [(edge["source"], edge["target"]) for edge in result["rejected"]] == [(3, -1)]
    assert result["warnings"] == []


class Scene:
    """Edges between known poses, with 2 mrad and 1 cm of noise, and weights that say so."""

    def __init__(self, rotations, positions):
        self.rotations = rotations
        self.positions = np.array(positions, float)
        self.rng = np.random.default_rng(0)
        self.edges = []

    def add(self, i, j, turn=0.0, shift=(0, 0, 0)):
        """The target is seen turned by degrees about z, and shifted. Returns the edge's number."""
        noise = Rotation.from_rotvec(self.rng.normal(0.0, 0.002, 3))
        back = self.rotations[i].inv()
        rotation = back * Rotation.from_quat(about_z(turn)) * self.rotations[j] * noise
        offset = self.positions[j] - self.positions[i] + shift + self.rng.normal(0.0, 0.01, 3)
        self.edges.append(((i, j), rotation.as_quat(), back.apply(offset)))
        return len(self.edges) - 1

    def drive(self, first, last):
        for k in range(first, last):
            self.add(k, k + 1)

    def solve(self, stated=True, **settings):
        pairs, quaternions, translations = zip(*self.edges, strict=True)
        weights = None
        if stated:
            weights = np.full(len(pairs), 0.002**-2)
            settings["translation_weights"] = np.full(len(pairs), 0.01**-2)
        return solve(
            pairs, quaternions, weights, robust=True, translations=translations, **settings
        )


def laps(count, poses=300):
    """Round a circle in steps of 1 m."""
    angle = 2 * np.pi * np.arange(count * poses) / poses
    positions = poses / (2 * np.pi) * np.column_stack([np.sin(angle), -np.cos(angle), 0 * angle])
    return Scene(Rotation.from_rotvec(np.outer(angle, (0, 0, 1))), positions)


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize("flip", [60, 180])
def test_flipped_sightings_go_and_the_others_stay(flip, marked, stated):
    scene = Scene(Rotation.identity(13), [(0.3 * k, 0, 0) for k in range(12)] + [(1, 2, 1)])
    scene.drive(0, 11)
    flipped = []
    for k in range(11):
        number = scene.add(k, 12, turn=flip * (k in (3, 8)))
        if k in (3, 8):
            flipped.append(number)
    odometry = np.arange(len(scene.edges)) < 11 if marked else None
    assert scene.solve(stated, odometry=odometry).rejected.tolist() == flipped


@pytest.mark.parametrize("unit", [1e-3, 1e3, 1e5])
def test_the_verdict_does_not_depend_on_the_unit_of_length(unit):
    graph = field_drive(800, false_fraction=0.7, planar=True, same_place=True)
    solution = solve(
        graph.pairs, graph.quaternions_xyzw, graph.weights, robust=True,
        translations=unit * graph.translations,
        translation_weights=graph.translation_weights / unit**2,
    )  # fmt: skip
    assert solution.rejected.tolist() == np.flatnonzero(graph.false).tolist()


@pytest.mark.parametrize("strays", [1, 2])
def test_a_true_run_beats_stray_closures_that_fit_the_odometry_too(strays):
    scene = laps(2)
    scene.drive(0, 330)
    false = [scene.add(302 + 20 * k, 2 + 20 * k, shift=(1.2, 0, 0)) for k in range(strays)]
    for k in range(8, 16):
        scene.add(300 + k, k)
    assert scene.solve().rejected.tolist() == false


def test_runs_that_claim_to_stand_still_along_a_corridor_are_rejected():
    scene = Scene(Rotation.identity(600), [(0.1 * k, 0, 0) for k in range(600)])
    scene.drive(0, 599)
    starts = [k for first in (300, 340, 380) for k in range(first, first + 5)]
    false = [scene.add(k + 120, k, shift=(12, 0, 0)) for k in starts]
    assert scene.solve().rejected.tolist() == false


def test_many_short_false_closures_do_not_pass_for_noise():
    scene = laps(1, 400)
    scene.drive(0, 399)
    for k in range(390):
        scene.add(k, k + 3)
    false = []
    for k in range(370):
        turn = scene.rng.choice([-1, 1]) * scene.rng.uniform(10, 60)
        false.append(scene.add(k, k + 15, turn, scene.rng.normal(0.0, 3.0, 3)))
    assert scene.solve().rejected.tolist() == false


@pytest.mark.parametrize("seed", range(3))
def test_fragments_without_odometry_of_which_half_the_edges_are_false(seed):
    rng = np.random.default_rng(seed)
    scene = Scene(uniform(40, rng), rng.normal(size=(40, 3)))
    false = []
    for i, j in np.argwhere(np.triu(rng.random((40, 40)) < 0.5, 1)).tolist():
        if rng.random() < 0.5:
            false.append(scene.add(i, j, rng.uniform(20, 340), rng.normal(size=3)))
        else:
            scene.add(i, j)
    solution = scene.solve(stated=False)
    assert solution.rejected.tolist() == false and solution.warnings == ()


def test_edges_that_measure_nothing_to_judge_are_kept():
    graph, averager = field_drive(300, false_fraction=0.5), Averager(robust=True)
    for pair, q, weight in zip(graph.pairs, graph.quaternions_xyzw, graph.weights, strict=True):
        averager.add_edge(*pair, q, weight)
    false = np.flatnonzero(graph.false).tolist()
    assert averager.certify().rejected.tolist() == false
    averager.add_edge(10, 200, about_z(120), 1e-9)
    averager.update(None)
    assert averager.solution().rejected.tolist() == false
    assert averager.certify().rejected.tolist() == false


@pytest.mark.parametrize("sigma, warned", [(0.05, False), (0.6, True)])
def test_edges_that_fit_too_loosely_are_warned_of_with_unit_weights(sigma, warned):
    graph = sfm_graph(60, 0.4, sigma)
    solution = solve(graph.pairs, graph.quaternions_xyzw, robust=True)
    assert any("too loosely" in text for text in solution.warnings) == warned
    assert warned or degrees_off(solution, graph.truth_xyzw).mean() < 2.0


def two_trips():
    """Two laps, with a gap in the ids between them, and one closure that is surely false."""
    scene = laps(4)
    scene.drive(0, 299)
    scene.drive(900, 1199)
    scene.add(10, 150, turn=120.0, shift=(40, 0, 0))
    return scene


@pytest.mark.parametrize("runs, warned", [(1, True), (3, False)])
def test_a_trip_that_hangs_on_one_run_is_warned_of(runs, warned):
    scene = two_trips()
    for first in (20, 120, 220)[:runs]:
        for k in range(first, first + 5):
            scene.add(k, k + 900)
    warnings = scene.solve().warnings
    assert len(warnings) == warned
    assert all("nothing confirms" in text and "20 -> 920" in text for text in warnings)


def test_trips_that_are_joined_against_a_rival_of_like_support_are_warned_of():
    scene = two_trips()
    for k in range(20, 26):
        scene.add(k, k + 900)
    rivals = [scene.add(k, k + 900, shift=(30, 0, 0)) for k in range(150, 155)]
    solution = scene.solve()
    assert set(rivals) <= set(solution.rejected.tolist())
    assert (
        "it keeps 150 -> 1050 and 4 more in place of 20 -> 920 and 5 more" in solution.warnings[0]
    )


def test_a_short_trip_that_hangs_on_one_closure_among_many_false_ones_is_warned_of():
    scene = laps(4)
    scene.drive(0, 599)
    scene.drive(900, 915)
    for k in range(20, 30):
        scene.add(k, k + 300)
    for k in range(0, 280, 4):
        scene.add(k, k + 150, scene.rng.uniform(60, 300), scene.rng.normal(0.0, 40.0, 3))
    scene.add(5, 905)
    (warning,) = scene.solve().warnings
    assert "nothing confirms" in warning and "5 -> 905" in warning


def test_a_live_estimate_is_warned_of_as_a_batch_solve_is():
    scene = two_trips()
    for k in range(20, 25):
        scene.add(k, k + 900)
    averager = Averager(robust=True)
    for pair, quaternion, translation in scene.edges:
        averager.add_edge(
            *pair, quaternion, 0.002**-2, translation=translation, translation_weight=0.01**-2
        )
        averager.update(None)
    (warning,) = averager.certify().warnings
    assert "nothing confirms" in warning and "20 -> 920" in warning
