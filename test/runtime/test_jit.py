"""The checked mode of `frequent`, and the sources that compiled code is keyed by."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rcd_ros
from rcd_ros.runtime.sources import dependencies

CHECKED = """
import numpy as np, pytest
from rcd_ros.runtime.jit import frequent

@frequent
def inner(count, a, b):
    return count * a[0] * b[0]

ones = np.ones(6)
assert inner(3, ones, ones) == 3.0
for wrong in (ones.astype(np.float32), ones[::2], ones.reshape(2, 3)):
    with pytest.raises(TypeError, match=r"inner must always .* `b` is array.*was array"):
        inner(3, ones, wrong)
with pytest.raises(TypeError, match="is float64, and was int64"):
    inner(3.0, ones, ones)
assert inner(2, ones, ones) == 2.0
"""
PROBE = """
from rcd_ros import limits
from rcd_ros.probe_middle import doubled
from rcd_ros.runtime.jit import kernel

@kernel
def read():
    return limits.MAX_NODES, doubled()
"""
MIDDLE = """
from rcd_ros.probe_constants import (
    FACTOR,
)
from rcd_ros.runtime.jit import inlined

@inlined
def doubled():
    return 2 * FACTOR
"""
READ = """
from rcd_ros.probe import read
from rcd_ros.runtime.notice import on_compile
on_compile(lambda text: print("compiled", end=" "))
print(*read(), end="")
"""


def python(code, folder=None, **variables):
    command = [sys.executable, "-B", "-W", "error::FutureWarning", "-c", code]
    environment = {**os.environ, **variables}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_checked_kernel_refuses_other_types_and_layouts(tmp_path):
    python(CHECKED, RCD_CHECK_KERNELS="1", NUMBA_CACHE_DIR=str(tmp_path))


@pytest.mark.parametrize(
    ("module", "used"),
    [
        ("graph.edge_index", "graph.network"),
        ("formats.g2o.scanner", "limits"),  # By `from rcd_ros import limits`.
        ("solver.intake", "solver.checks"),
        ("online.state.codec", "formats.decimals"),
        ("sparse.supernodal", "runtime.jit"),
    ],
)
def test_the_key_covers_what_a_kernel_can_read(module, used):
    assert f"rcd_ros.{used}" in dependencies(f"rcd_ros.{module}")


@pytest.mark.slow
def test_only_an_edit_that_a_kernel_can_see_compiles_it_again(tmp_path):
    package = tmp_path / "rcd_ros"
    shutil.copytree(Path(rcd_ros.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    (package / "probe.py").write_text(PROBE)
    (package / "probe_middle.py").write_text(MIDDLE)
    (package / "probe_constants.py").write_text("FACTOR = 1\n")

    def after_adding(line, file):
        with open(package / file, "a") as source:
            print(line, file=source)
        return python(READ, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    assert after_adding("MAX_NODES = 5", "limits.py") == "compiled 5 2"
    assert after_adding("UNRELATED = 1", "graph/store.py") == "5 2"
    assert after_adding("MAX_NODES = 6", "limits.py") == "compiled 6 2"
    assert after_adding("FACTOR = 4", "probe_constants.py") == "compiled 6 8"
