"""With NUMBA_DISABLE_JIT=1 every command and the node give the compiled results, and no warning."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from rcd_ros import simulate

pytestmark = pytest.mark.slow

RUN = """
import sys
from rcd_ros.cli.main import main
for line in sys.argv[1:]:
    assert main(line.split()) in (0, 1), line
"""
GRAPHS = {
    "drive": simulate.drive(80, false_fraction=0.2),
    "dense": simulate.sfm_graph(14, 0.9, 0.1),
    "noisy": simulate.lattice(3, 1.5),
}
IN_PIECES = """\
EDGE2 0 1 1 0 1.5
EDGE2 1 2 1 0 1.6
EDGE2 2 0 1 0 3.0
EDGE2 2 0 1 0 3.0
EDGE2 7 8 1e-7 0 0
EDGE2 8 7 1 0 1
FIX 2
"""
COMMANDS = [
    *(f"solve {name} --json -o {name}.g2o" for name in GRAPHS),
    *(f"certify {name}.g2o --json" for name in GRAPHS),
    *(f"solve pieces --json --method {method}" for method in ("auto", "rcd", "rcdl", "bcd")),
    "solve drive.g2o --json --robust --gravity-from-poses --init file -o drive.tum",
    "replay drive.g2o --json --robust --gravity-from-poses",
    "convert drive bag",
    "replay bag --json --plot drive.png",
    "compile",
]


def write_graphs(folder):
    folder.mkdir()
    for name, graph in GRAPHS.items():
        rows = zip(graph.pairs, graph.translations, graph.quaternions_xyzw, strict=True)
        lines = (" ".join(map(str, ["EDGE_SE3:QUAT", *p, *t, *q])) for p, t, q in rows)
        (folder / name).write_text("\n".join(lines))
    (folder / "pieces").write_text(IN_PIECES)


def summaries(folder, commands, disable_jit):
    """What the commands print with --json."""
    write_graphs(folder)
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", RUN, *commands],
        cwd=folder,
        env={**os.environ, "NUMBA_DISABLE_JIT": disable_jit},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    found, text = [], done.stdout
    while text.startswith("{"):
        summary, end = json.JSONDecoder().raw_decode(text)
        found.append(summary)
        text = text[end:].lstrip()
    return found


def test_the_commands(tmp_path):
    plain = summaries(tmp_path / "plain", COMMANDS, "1")
    compiled = summaries(tmp_path / "compiled", COMMANDS[:-1], "0")
    assert len(plain) == len(compiled) == sum("--json" in line for line in COMMANDS)
    for ours, theirs in zip(plain, compiled, strict=True):
        for fact in ("status", "nodes", "edges", "components"):
            assert ours[fact] == theirs[fact]
        assert ours["cost"] == pytest.approx(theirs["cost"], rel=1e-6)
    poses = [np.loadtxt(tmp_path / name / "drive.tum") for name in ("plain", "compiled")]
    np.testing.assert_allclose(*poses, atol=1e-5)
    assert (tmp_path / "plain" / "drive.png").stat().st_size > 0


def test_the_node_with_a_state_file_and_the_player(live, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    write_graphs(live.folder / "graphs")
    edges = len(GRAPHS["drive"].pairs)
    live.start(robust=True, state_file=live.folder / "state.db")
    play = ["play", str(live.folder / "graphs" / "drive"), "--namespace", live.namespace]
    assert live.run(sys.executable, "-m", "rcd_ros", *play).wait(120) == 0
    before = live.report(edges=edges, status="certified")
    assert live.stop() == 0
    live.start(robust=True, state_file=live.folder / "state.db")
    after = live.report(edges=edges, status="certified")
    assert float(after["cost"]) == pytest.approx(float(before["cost"]), rel=1e-4)
    assert "Warning" not in live.log
