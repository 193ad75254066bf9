"""Runs the chosen sections, prints their tables and targets, and saves JSON and plots."""

from __future__ import annotations

import argparse
import json
import os
import platform
import sys
import time
import traceback
from importlib import metadata
from pathlib import Path

from benchmark import (
    batch,
    churn,
    files,
    gravity,
    large_map,
    live,
    messages,
    odometry,
    online,
    paper,
    poses,
    robust,
    scale,
    startup,
    tiny_changes,
)
from benchmark.measure import Unfinished
from benchmark.plots import PLOTS
from benchmark.report import Findings, Options, Row, markdown
from rcd_ros.errors import RcdError
from rcd_ros.runtime.warmup import warm_up

ROOT = Path(__file__).resolve().parents[1]
SECTIONS = {
    "batch": batch.run,
    "sweeps": paper.sweeps,
    "slam": paper.slam_table,
    "online": online.run,
    "budget": scale.budget,
    "window": churn.window,
    "orders": churn.orders,
    "growth": scale.growth,
    "fill": scale.fill_in,
    "startup": startup.run,
    "files": files.run,
    "messages": messages.run,
    "tiny_changes": tiny_changes.run,
    "robust": robust.run,
    "gravity": gravity.run,
    "poses": poses.run,
    "live": live.latency,
    "large_map": large_map.run,
    "odometry": odometry.run,
    "refined": large_map.refined,
    "soak": live.soak,
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description="Measure rcd_ros beside GTSAM. Use a machine that is doing nothing else.",
        epilog="Exits 1 if a section could not finish. A missed target is a result, not an error.",
    )
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"{', '.join(SECTIONS)}; default: all but soak",
    )
    parser.add_argument("--quick", action="store_true", help="tiny graphs, to see that it runs")
    parser.add_argument(
        "--every-update",
        action="store_true",
        help=f"check the accuracy of every online update, not {online.CHECKED_UPDATES} a graph",
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("RCD_DATA") or ROOT.parent / "shared" / "data",
        help="folder of the public pose graphs (default: $RCD_DATA, else ../shared/data)",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=ROOT / "benchmark" / "results",
        help="folder for each section's JSON and plot (default: benchmark/results)",
    )
    arguments = parser.parse_args()
    for name in set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {name!r}; choose from {', '.join(SECTIONS)}")
    return arguments


def _machine() -> Row:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return {
        "processor": models[0] if models else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "load": os.getloadavg()[0],
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in ("numpy", "scipy", "numba", "gtsam")},
    }


def _ticks() -> tuple[int, int]:
    """Processor time so far: what this machine wanted, and how much of it a hypervisor withheld."""
    fields = Path("/proc/stat").read_text().split(maxsplit=9)[1:9]
    user, nice, system, _, _, hard, soft, stolen = map(int, fields)
    return user + nice + system + hard + soft + stolen, stolen


def _run_section(name: str, options: Options, output: Path) -> tuple[Findings, bool]:
    """What the section found, and whether it finished. A failure spares the other sections."""
    print(f"\n# {name}", flush=True)
    findings, finished, machine, start = Findings(), False, _machine(), time.perf_counter()
    ticks = _ticks()
    try:
        SECTIONS[name](options, findings)
        finished = True
    except (RcdError, Unfinished) as error:
        print(f"{name} stopped: {error}", file=sys.stderr)
    except Exception:
        traceback.print_exc()
    wanted, stolen = (now - before for now, before in zip(_ticks(), ticks, strict=True))
    machine["stolen"] = stolen / max(wanted, 1)
    if not finished:
        findings.at_most(f"the rest of section {name}", None, 0)
    for title, rows in findings.tables.items():
        print(f"\n{title}\n\n{markdown(rows)}")
    seconds = time.perf_counter() - start
    print(f"\n({seconds:.0f} s; {machine['stolen']:.0%} stolen by a hypervisor)", flush=True)

    record = {"machine": machine, "quick": options.quick, "finished": finished}
    record.update(tables=findings.tables, targets=findings.targets)
    (output / f"{name}.json").write_text(json.dumps(record, indent=1))
    if finished and name in PLOTS:
        PLOTS[name](findings).savefig(output / f"{name}.png", dpi=110)
    return findings, finished


def main() -> int:
    arguments = _arguments()
    options = Options(arguments.data, arguments.quick, arguments.every_update)
    arguments.output.mkdir(parents=True, exist_ok=True)
    print(markdown([_machine()]))
    print("\nMB: growth of peak memory in the call. excess: cost / optimum - 1.")
    warm_up(print)
    names = arguments.sections or [name for name in SECTIONS if name != "soak"]
    results = [_run_section(name, options, arguments.output) for name in names]
    targets = [target for findings, _ in results for target in findings.targets]
    if targets:
        caveat = " (quick mode: these graphs are too small to judge by)" if options.quick else ""
        print(f"\n# Targets{caveat}\n\n{markdown(targets)}")
    print(f"\nJSON and plots are in {arguments.output}")
    return 0 if all(finished for _, finished in results) else 1


if __name__ == "__main__":
    sys.exit(main())
