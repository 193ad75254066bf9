"""After `rcd compile` nothing compiles, in any command or in the node. Both mend the cache."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from graph_text import SQUARE

import rcd_ros
from rcd_ros import simulate
from rcd_ros.runtime.claims import Claims

pytestmark = pytest.mark.slow  # It compiles every kernel.

COMMANDS = """
import sys
from rcd_ros.cli.main import main
for line in sys.argv[1:]:
    assert main(line.split()) in (0, 1), line
"""


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder)}
    out = subprocess.check_output([sys.executable, "-m", "rcd_ros", "compile"], env=environment)
    assert str(folder) in out.decode()
    return folder


@pytest.fixture
def nothing_compiles(cache, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache))
    before = set(cache.rglob("*.nbc"))  # One for each kernel and signature.
    yield
    assert [path.name for path in set(cache.rglob("*.nbc")) - before] == []


def names_in(nodes):
    return {part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)}


def test_every_kernel_is_compiled_or_is_part_of_one(cache):
    compiled, kernels = {path.name.partition("-")[0] for path in cache.rglob("*.nbi")}, set()
    for path in Path(rcd_ros.__file__).parent.rglob("*.py"):
        for function in ast.parse(path.read_text()).body:
            if names_in(getattr(function, "decorator_list", ())) & {"kernel", "frequent"}:
                kernels.add(name := f"{path.stem}.{function.name}")
                if name in compiled:
                    compiled |= {f"{path.stem}.{called}" for called in names_in(function.body)}
    assert len(kernels) > 50 and kernels - compiled == set()


def test_the_commands(nothing_compiles, tmp_path):
    graphs = {
        "drive": simulate.drive(400, false_fraction=0.2, false_run=3),
        "dense": simulate.sfm_graph(60, 0.8, 0.1),
        "noisy": simulate.lattice(6, 1.5),
    }
    for name, graph in graphs.items():
        rows = zip(graph.pairs, graph.translations, graph.quaternions_xyzw, strict=True)
        lines = (" ".join(map(str, ["EDGE_SE3:QUAT", *p, *t, *q])) for p, t, q in rows)
        (tmp_path / name).write_text("\n".join(lines))
    apart = "EDGE2 7 8 1 0 0\nEDGE2 8 7 1 0 1\nFIX 2\nEDGE_PRIOR_SE2 1 0 0 1\n"
    (tmp_path / "square").write_text(SQUARE + apart)
    lines = [f"solve square --method {method} --init random" for method in ("rcd", "rcdl", "bcd")]
    for name in (*graphs, "square"):
        lines += [
            f"solve {name} --json -o out.g2o",
            "certify out.g2o --gravity-from-poses",
            "solve out.g2o --robust --gravity-from-poses --init file -o out.tum",
            f"replay {name} --robust --budget-ms 1",
        ]
    lines += ["convert square bag", "replay bag --method rcd --plot out.png"]
    command = [sys.executable, "-c", COMMANDS, *lines]
    subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.DEVNULL)


def test_the_node(nothing_compiles, live):
    from live import edge_messages

    drive = simulate.drive(400, false_fraction=0.2)
    files = {"state_file": live.folder / "state.db", "output_file": live.folder / "out.g2o"}
    for messages in (edge_messages(drive), []):  # The second start is from the state file.
        live.start(robust=True, **files)
        live.send(messages)
        live.estimate(edges=len(drive.pairs), status="certified", positions="solved")
        assert live.call("rcd/save").success
        assert live.stop() == 0


@pytest.fixture
def copy(cache, tmp_path, monkeypatch):
    """The folder of a copy of the full cache, which child processes use."""
    shutil.copytree(cache, tmp_path / "copy")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "copy"))
    return tmp_path / "copy" / "rcd_ros"


def empty_the_files(folder, pattern):
    paths = list(folder.glob(pattern))
    assert paths
    for path in paths:
        path.write_bytes(b"")


def rcd(*words, prelude=""):
    code = f"{prelude}\nimport sys, rcd_ros.cli.main as cli; sys.exit(cli.main())"
    return subprocess.run(
        [sys.executable, "-B", "-c", code, *words], capture_output=True, text=True
    )


def test_compile_says_what_it_has_done(copy):
    empty_the_files(copy, "lbfgs.inner-*.nbi")
    empty_the_files(copy, "lbfgs.combine-*.nbc")
    mended = rcd("compile")
    assert "removed damaged kernels from the cache: 2" in mended.stderr
    assert mended.stderr.count("Compiling") == 1
    assert (mended.returncode, mended.stdout.split(" (")[0]) == (
        0,
        f"The compiled code is in {copy}",
    )
    again = rcd("compile")
    assert (again.stderr, again.stdout.split(":")[0]) == ("", "Nothing to compile")


def test_only_compile_fails_when_nothing_can_be_saved(copy, tmp_path):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    empty_the_files(copy, "scanner._scan-*")
    (tmp_path / "square.g2o").write_text(SQUARE)
    solved = rcd("solve", tmp_path / "square.g2o", prelude=no_room)
    assert solved.returncode == 0 and "certified" in solved.stdout
    failed = rcd("compile", prelude=no_room)
    assert (failed.returncode, failed.stdout) == (2, "")
    assert "error: 1 of " in failed.stderr and "File too large" in failed.stderr


def test_the_node_estimates_while_the_proof_is_still_compiled(copy, live):
    from live import edge_messages

    # While this process has the claim on one of the proof's kernels, nobody else compiles it.
    (index,) = copy.glob("dual._take_part-*.nbi")
    claims = Claims(copy)
    assert claims.take(index.stem)
    for pattern in (index.name, "lbfgs.inner-*"):
        empty_the_files(copy, pattern)

    drive = simulate.drive(400)
    live.start()
    live.send(edge_messages(drive))
    live.estimate(edges=len(drive.pairs), status="converged", positions="solved")
    live.until(lambda: "kernels are done" in live.log)
    claims.release(index.stem)
    live.report(edges=len(drive.pairs), status="certified", level="ok")
    assert live.log.count("Compiling") == 1
    assert index.stat().st_size > 0
