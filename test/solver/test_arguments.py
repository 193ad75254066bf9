"""What `solve` and `Averager` take and refuse, and where their compiled code is kept."""

import os
import subprocess
import sys

import numpy as np
import pytest
from rotations import about_z

from rcd_ros import Averager, InputError, LimitError, certify, limits, solve

TURN = about_z(5)
BAD_EDGES = [
    ((1, 2, (0, 0, 0, 0), 1.0), "zero"),
    ((1, 2, (0, np.nan, 0, 1), 1.0), "not finite"),
    ((1, 2, (0, np.inf, 0, 1), 1.0), "not finite"),
    ((1, 1, TURN, 1.0), "itself"),
    ((1, "", TURN, 1.0), "empty"),
    ((1, 2.0, TURN, 1.0), "neither an integer nor a string"),
    ((1, 2**64, TURN, 1.0), "fits neither"),
    ((1, "x" * 2000, TURN, 1.0), "limit is 1024"),
    *(((1, 2, TURN, weight), "weight") for weight in (0.0, -1.0, np.nan, np.inf)),
]


@pytest.mark.parametrize("edge, cause", BAD_EDGES)
def test_bad_edge_is_named(edge, cause):
    with pytest.raises(InputError, match=f"edge 1.*{cause}"):
        solve([(0, 1), edge[:2]], [TURN, edge[2]], [1.0, edge[3]])
    averager = Averager()
    averager.add_edge(0, 1, TURN)
    with pytest.raises(InputError, match=f"edge from 1.*{cause}"):
        averager.add_edge(*edge)
    assert averager.certify().ids == [0, 1]


@pytest.mark.parametrize(
    "arguments, options, cause",
    [
        ((np.zeros((2, 3), int), [TURN] * 2), {}, "shape"),
        (([(0, 1)], [TURN] * 2), {}, "shape"),
        (([(0, 1)], [TURN], [1, 2]), {}, "shape"),
        (([(0, 1)], [TURN]), {"method": "best"}, "method"),
        (([(0, 1)], [TURN]), {"init": "file"}, "has none"),
        (([(0, 1)], [TURN]), {"odometry": []}, "odometry"),
    ],
)
def test_bad_arguments_are_named(arguments, options, cause):
    with pytest.raises(InputError, match=cause):
        solve(*arguments, **options)


def test_certify_needs_every_orientation():
    with pytest.raises(InputError, match="first being 1"):
        certify([(0, 1)], [TURN], None, {0: TURN})


@pytest.mark.parametrize(
    "pairs",
    [
        np.array([(2**64 - 1, 2**64 - 2), (2**64 - 2, 3)], np.uint64),
        np.array([(-(2**63), 2**63 - 1), (2**63 - 1, 2**63 - 2)], np.int64),
        np.array([("a b", "é\n"), ("é\n", "1")]),
        [(2**64 - 1, -1), (-1, "-1")],
    ],
)
def test_ids_come_back_exactly(pairs):
    (a, b), (_, c) = np.array(pairs, object).tolist()
    assert solve(pairs, [TURN] * 2).ids == [a, b, c]


def test_arrays_of_any_layout_are_left_as_they_were():
    pairs = np.array([[0, 1, 2], [1, 2, 0]], np.int16).T
    quaternions = np.asfortranarray(np.tile(2 * TURN, (3, 1)), np.float32)
    quaternions.flags.writeable = False
    assert solve(pairs, quaternions, [1, 1, 1]).cost == pytest.approx(24 * TURN[2] ** 2)
    np.testing.assert_allclose(quaternions[0], 2 * TURN, rtol=1e-6)


def test_no_edges():
    assert solve([], []).ids == []


@pytest.mark.parametrize("limit", ["MAX_NODES", "MAX_EDGES"])
def test_limits_keep_what_was_accepted(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    averager, pairs = Averager(), [(k, k + 1) for k in range(4)]
    with pytest.raises(LimitError, match="limit of 3"):
        for pair in pairs:
            averager.add_edge(*pair, TURN)
    assert averager.certify().edges == (2 if limit == "MAX_NODES" else 3)
    with pytest.raises(LimitError, match="limit of 3"):
        solve(pairs, [TURN] * 4)


def python(code, **variables):
    environment = {**os.environ, **variables}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@pytest.mark.slow
def test_compiled_code_is_cached_even_without_a_writable_home(tmp_path):
    (tmp_path / "file").touch()  # No folder can be made below a file, even by root.
    places = {"XDG_CACHE_HOME": str(tmp_path / "file"), "NUMBA_CACHE_DIR": "", "TMPDIR": tmp_path}
    code = """
from rcd_ros.runtime import notice
from rcd_ros.solver.descent import lbfgs
import numpy
notice.on_compile(print)
lbfgs.inner(3, numpy.ones(3), numpy.ones(3))"""
    assert "Compiling" in python(code, **places)
    assert python(code, **places) == ""
    assert list(tmp_path.rglob("*.nbc"))


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_no_update_has_to_load_a_kernel(robust):
    code = f"""
import gc, numba, rcd_ros
from rcd_ros import simulate

def loaded():
    kernels = [x for x in gc.get_objects() if isinstance(x, numba.core.registry.CPUDispatcher)]
    return {{(k.py_func.__name__, str(s)) for k in kernels for s in k.signatures}}

rcd_ros.Averager(robust={robust})
before = loaded()
for graph in simulate.drive(500, false_fraction=0.5), simulate.sfm_graph(60, 0.5, 0.3):
    averager = rcd_ros.Averager(robust={robust})
    for row, (pair, quaternion) in enumerate(zip(graph.pairs, graph.quaternions_xyzw)):
        number = averager.add_edge(*pair, quaternion, translation=graph.translations[row])
        if row % 50 == 49:
            averager.withdraw(number)
        averager.update(0.002)
    averager.update(None)
print(*loaded() - before, end="")"""
    assert python(code) == ""


def test_the_solver_imports_no_ros():
    code = "import sys, rcd_ros; rcd_ros.solve, rcd_ros.Averager; print('rclpy' in sys.modules)"
    assert python(code) == "False\n"


@pytest.mark.parametrize("budget", [1, np.float32(0.5), np.array(0.5)])
def test_a_budget_may_be_any_kind_of_number(budget):
    averager = Averager()
    averager.add_edge(0, 1, TURN)
    assert averager.update(budget).edges == 1


def test_a_certification_refuses_a_pause_that_is_no_function():
    averager = Averager()
    for node in range(3):
        averager.add_edge(node, (node + 1) % 3, TURN)
    with pytest.raises(InputError, match="pause"):
        averager.certification().run(pause=5)
