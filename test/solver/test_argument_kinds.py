"""An argument of the wrong kind works, or gets an error of ours that names it."""

import numpy as np
import pytest
from rotations import about_z

from rcd_ros import Averager, InputError, certify, solve

TURN = about_z(5)
PAIRS = [(0, 1), (1, 2)]
GOOD = {"pairs": PAIRS, "quaternions_xyzw": [TURN, TURN]}
WRONG = [
    ("orientations", [TURN, TURN]),
    ("orientations", np.array([TURN] * 3)),
    ("orientations", [(0, TURN)]),
    ("orientations", 5),
    ("orientations", {"0": TURN}),
    ("pairs", None),
    ("pairs", ["ab", "bc"]),
    ("pairs", [{0, 1}, {1, 2}]),
    ("pairs", np.ma.masked_equal(PAIRS, 2)),
    ("quaternions_xyzw", np.array([TURN, TURN], complex)),
    ("quaternions_xyzw", None),
    ("weights", np.ma.masked_equal([1.0, 2.0], 2.0)),
    ("weights", {0: 1.0, 1: 2.0}),
    ("nodes", 3),
    ("nodes", "012"),
    ("odometry", True),
    ("odometry", "no"),
    ("odometry", ["no", "no"]),
    ("odometry", np.array([1, -1])),
    ("odometry", {0: False, 1: False}),
    ("translations", "far"),
    ("gravity", 9.81),
    ("gravity", {0: "001"}),
    ("priors", [TURN]),
    ("method", np.array(["auto", "rcd"])),
    ("init", None),
    ("seed", 1.5),
    ("inlier_scale", "small"),
    ("pause", 0.1),
    *((flag, "false") for flag in ("certify", "robust", "distinct", "reinitialise")),
]


@pytest.mark.parametrize(("name", "value"), WRONG, ids=[name for name, _ in WRONG])
def test_solve_names_the_argument(name, value):
    with pytest.raises(InputError, match=name):
        solve(**GOOD | {name: value})


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("kind", [np.matrix, np.ma.array])
def test_subclasses_of_arrays_work(kind):
    solution = solve(kind(PAIRS), kind([TURN, TURN]), translations=kind(np.ones((2, 3))))
    assert solution.ids == [0, 1, 2] and solution.quaternions_xyzw[2] == pytest.approx(about_z(10))


def test_orientations_that_have_no_effect_are_named():
    assert solve(**GOOD, orientations={0: TURN, 2: TURN}).warnings == ()
    (warning,) = solve(**GOOD, orientations={0: TURN, "2": TURN}).warnings
    assert "no nodes, such as '2'" in warning
    (warning,) = solve(**GOOD, orientations={2: TURN}).warnings
    assert "none for node 0" in warning
    (warning,) = certify(*GOOD.values(), None, dict.fromkeys(range(4), TURN)).warnings
    assert "no nodes, such as 3" in warning
    with pytest.raises(InputError, match="orientations must map"):
        certify(*GOOD.values(), None, [TURN] * 3)


@pytest.mark.parametrize(
    ("method", "arguments", "options"),
    [
        *(("withdraw", [number], {}) for number in (None, "0", 0.5, False, [0], 2**70, -1)),
        ("add_edge", [1, 2, "0001"], {}),
        ("add_edge", [1, 2, TURN], {"odometry": "no"}),
        ("add_edge", [1, 2, TURN], {"distinct": "no"}),
        ("add_edge", [1, 2, TURN], {"translation": {1, 2, 3}}),
        ("add_node", [0, "level"], {}),
        ("add_gravity", [0, None], {}),
        ("add_prior", [None, TURN], {}),
        ("remove_edge", [0, None], {}),
        ("replace_edge", [0, 1, None], {}),
        ("remove_node", [[0]], {}),
        ("orientation", [None], {}),
        ("certify", [0.1], {}),
        *(("update", [budget], {}) for budget in ("1", np.ones(2), [0.1], 1j)),
        ("merge", [None], {}),
    ],
)
def test_the_averager_refuses_and_stays_as_it_was(method, arguments, options):
    averager = Averager()
    averager.add_edge(0, 1, TURN)
    with pytest.raises(InputError):
        getattr(averager, method)(*arguments, **options)
    assert (averager.report().nodes, averager.report().edges) == (2, 1)


def test_translation_weights_without_translations_are_named():
    (text,) = solve([(0, 1)], [(0, 0, 0, 1)], translation_weights=[1.0]).warnings
    assert "translation_weights has no effect" in text
