"""A damaged cache heals itself, and one that cannot be written costs only time."""

import os
import subprocess
import sys

import numpy as np
import pytest

from rcd_ros.runtime import cache, jit, notice
from rcd_ros.runtime.claims import Claims

ONES = np.ones(3)


def total(values):
    return values[0] + values[1] + values[2]


def zero_the_middle(path):
    content = bytearray(path.read_bytes())
    middle = len(content) // 2
    content[middle : middle + 4] = b"\0\1\0\1"
    path.write_bytes(content)


def make_a_folder(path):
    path.unlink()
    (path / "inner").mkdir(parents=True)


def make_a_broken_link(path):
    path.unlink()
    path.symlink_to("nowhere")


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "zeros": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "garbage": lambda path: path.write_bytes(bytes(range(256)) * 40),
    "four bytes": zero_the_middle,
    "gone": lambda path: path.unlink(),
    "folder": make_a_folder,
    "link": make_a_broken_link,
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: cache.Folders([tmp_path], tmp_path))
    monkeypatch.setattr(cache, "claims", lambda: Claims(None))
    monkeypatch.setattr(cache, "used", set())
    monkeypatch.setattr(cache, "unsaved", {})
    yield tmp_path
    notice.on_compile(None)


def notices_of_a_start():
    """Make the kernel anew, as another process would, and call it."""
    notices = []
    notice.on_compile(notices.append)
    assert jit.kernel(total)(ONES) == 3.0
    return notices


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_once(folder, damage, suffix):
    assert notices_of_a_start() == [notice.COMPILE_NOTICE]
    (path,) = folder.glob(f"*.{suffix}")
    DAMAGE[damage](path)
    assert notices_of_a_start() == [notice.COMPILE_NOTICE]
    assert notices_of_a_start() == []
    assert cache.remove_damaged() == 0


def test_a_cache_that_cannot_be_written_is_still_read(folder, monkeypatch):
    notices_of_a_start()
    monkeypatch.setattr(cache, "folders", lambda: cache.Folders([folder], None))
    assert notices_of_a_start() == []


def test_without_any_folder_the_notice_says_so(folder, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: cache.Folders([], None))
    for _ in range(2):
        (text,) = notices_of_a_start()
        assert "at every start" in text and "NUMBA_CACHE_DIR" in text


ONE_KERNEL = """
import sys, numpy as np
from rcd_ros.runtime import cache
from rcd_ros.solver.descent.lbfgs import inner
print("ready", flush=True)
sys.stdin.read()
values = np.ones(3, sys.argv[1])
assert inner(3, values, values) == 3.0
print(sum(inner.stats.cache_misses.values()), *cache.unsaved.values(), end="")
"""


def run_at_once(folder, dtypes, prelude=""):
    """What each process prints: how many kernels it compiled, and why any is not saved."""
    processes = [
        subprocess.Popen(
            [sys.executable, "-B", "-c", prelude + ONE_KERNEL, dtype],
            env={**os.environ, "NUMBA_CACHE_DIR": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for dtype in dtypes
    ]
    for process in processes:
        assert process.stdout.readline() == "ready\n"
    for process in processes:
        process.stdin.close()
    outputs = []
    for process in processes:
        with process:
            outputs.append(process.stdout.read())
        assert process.returncode == 0
    return outputs


@pytest.mark.slow
def test_processes_that_start_together_compile_each_signature_once(tmp_path):
    assert sorted(run_at_once(tmp_path, ["float64", "float64", "float32"])) == ["0", "1", "1"]
    assert run_at_once(tmp_path, ["float64", "float32"]) == ["0", "0"]


@pytest.mark.slow
def test_a_write_that_fails_leaves_nothing_behind(tmp_path):
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    assert run_at_once(tmp_path, ["float64"], no_room) == ["1 File too large"]
    assert [path.name for path in (tmp_path / "rcd_ros").iterdir()] == ["claims.lock"]
