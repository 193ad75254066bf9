"""docs/tutorial.md: its commands run, and print what the page shows."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).resolve().parents[2] / "docs"
TUTORIAL = (DOCS / "tutorial.md").read_text()

# The page's commands, on this checkout. `scripts/demo` would first install into a new .venv.
COMMANDS = f"""
python() {{ exec "{sys.executable}" "$@"; }}
rcd() {{ python -m rcd_ros "$@"; }}
rcd_node() {{ python -m rcd_ros.ros.node "$@"; }}
scripts/demo() {{ rcd demo "$@"; }}
"""
LEFT_OUT = "..."
TIME = re.compile(r"\[\d+\.\d{9}\]|[\d.]+ m?s\b")  # A stamp in the log, or a duration.
DECIMAL = re.compile(r"\d+\.\d+")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def steps():
    """Each command after a `$`, with the lines shown below it."""
    for step in re.split(r"^\$ ", "".join(blocks(TUTORIAL, "console")), flags=re.MULTILINE)[1:]:
        command, *shown = step.splitlines()
        yield command, [line for line in shown if line != LEFT_OUT]


def save_programs(folder):
    """The reader saves each under the name that its docstring begins with."""
    for program in blocks(TUTORIAL + (DOCS / "odometry.md").read_text(), "python"):
        (folder / re.match(r'"""(\w+\.py):', program)[1]).write_text(program)


def comparable(line):
    """The line without times, and its decimals apart: their last digits depend on the processor."""
    line = TIME.sub("TIME", line)
    return DECIMAL.sub("DECIMAL", line), [float(number) for number in DECIMAL.findall(line)]


def missing_lines(shown, output):
    """Those of the shown lines that the output lacks, in their order."""
    printed = map(comparable, output.splitlines())

    def comes_next(line):
        text, decimals = comparable(line)
        return (text, pytest.approx(decimals, rel=1e-6)) in printed  # It consumes the iterator.

    return [line for line in shown if not comes_next(line)]


def test_only_times_and_last_digits_may_differ():
    shown = ["cost 6.092340759", "took 0.15 ms", "81 nodes"]
    assert missing_lines(shown, "cost 6.092340758\nmore\ntook 2.5 ms\n81 nodes") == []
    assert missing_lines(shown, "cost 6.092340759\ntook 0.15 ms\n82 nodes") == ["81 nodes"]
    assert missing_lines(shown[:1], "cost 6.093") == shown[:1]
    assert missing_lines(shown[1:], "81 nodes\ntook 0.15 ms") == ["81 nodes"]


@pytest.mark.slow
def test_the_commands_print_what_the_page_shows(live, tmp_path):
    from live import PATIENCE

    def output_of(command):
        shell = ["bash", "-c", f"{COMMANDS}{command} 2>&1"]
        done = subprocess.run(shell, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
        return done.stdout

    def follow(command, shown):
        if command.startswith("rcd_node"):  # It stays up, in a terminal of its own.
            live.process = live.run("bash", "-c", COMMANDS + command, cwd=tmp_path)
            live.until(lambda: not missing_lines(shown, live.log))
        elif command == "python save.py":  # A reader is slower than the proof, and we may not be.
            live.until(lambda: not missing_lines(shown, output_of(command)))
            assert live.stop(signal.SIGINT) == 0, live.log
        else:
            output = output_of(command)
            assert missing_lines(shown, output) == [], f"{command}\n{output}"

    save_programs(tmp_path)
    for command, shown in steps():
        follow(command, shown)

    written = {path.name for path in tmp_path.iterdir()}
    assert written >= {"demo.png", "circle.g2o", "bent.png", "map.png", "map.tum"}
