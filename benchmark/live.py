"""The real node over DDS: latency of loop closures, idle load, and a long soak.

ROS is imported only in child processes, as DDS does not survive the other sections' forks.
"""

from __future__ import annotations

import os
import time
from pathlib import Path

import numpy as np

import rcd_ros
from benchmark.measure import in_child, resident_megabytes
from benchmark.online import BUDGET, percentiles
from benchmark.report import Findings, Options, Row
from rcd_ros import simulate

RATE = 100.0  # edges a second
SOAK_STAGES = 10
DDS_PROFILES = {
    "DDS defaults": None,
    "fastdds.xml": Path(__file__).resolve().parents[1] / "config" / "fastdds.xml",
}
PUBLISHED, RECEIVED = "arrived to published", "sent to received"


def latency(options: Options, findings: Findings) -> None:
    poses = options.sized(10_000, 500)
    sizes = poses, options.sized(2500, 300), options.sized(10.0, 2.0)
    for dds, profile in DDS_PROFILES.items():
        delays, idle = in_child(_stream, *sizes, profile)
        for timed, seconds in delays.items():
            row = {"closures": len(seconds), **percentiles(seconds)}
            findings.add("Live latency", dds=dds, timed=timed, **row)
        findings.add("Idle node", dds=dds, **{"% of a core": idle})
        findings.series[f"{poses} poses, {dds}"] = delays[RECEIVED].tolist()
        for timed in (PUBLISHED, RECEIVED):
            budgets = np.percentile(delays[timed], 99) / BUDGET
            findings.at_most(f"{poses} poses, {dds}: {timed}, p99 in budgets", budgets, 2)
        findings.at_most(f"idle node, {dds}: % of a core", idle, 1)


def _stream(
    poses: int, further: int, idle_seconds: float, dds_profile: Path | None
) -> tuple[dict[str, np.ndarray], float]:
    """Load `poses` at once, stream `further` poses at the rate, then leave the node alone.

    The client's timers include both trips through DDS. Settings are the defaults (positions and
    background certification on), but for the rate limit.
    """
    from benchmark.client import edge_messages, running_node

    drive = simulate.drive(poses + further)
    messages, loaded = edge_messages(drive), int((drive.pairs[:, 1] < poses).sum())
    closures = {}  # the graph's edge count with each closure -> when it was sent
    with running_node("publish_rate:=0.0", dds_profile=dds_profile) as client:
        client.send_all(messages[:loaded])
        client.settle(loaded)
        start = time.perf_counter()
        for row in range(loaded, len(messages)):
            client.listen_until(start + (row - loaded) / RATE)
            if not drive.odometry[row]:
                closures[row + 1] = time.perf_counter()
            client.send(messages[row])
        client.settle(len(messages))

        client.listen_until(time.perf_counter() + 1.0)
        used = _cpu_seconds(client.process.pid)
        client.listen_until(time.perf_counter() + idle_seconds)
        idle = 100 * (_cpu_seconds(client.process.pid) - used) / idle_seconds
        return _delays(closures, client.reports, client.arrivals), idle


def _delays(
    closures: dict[int, float], reports: dict[str, Row], arrivals: dict[str, float]
) -> dict[str, np.ndarray]:
    received = [(at, reports[stamp]) for stamp, at in arrivals.items() if stamp in reports]
    first, converged, inside = [], [], []
    for edges, sent in closures.items():
        holding = [(at, report) for at, report in received if int(report["edges"]) >= edges]
        first.append(holding[0][0] - sent)
        converged.append(min(at for at, r in holding if r["status"] != "in_progress") - sent)
        earliest = next(report for report in reports.values() if int(report["edges"]) >= edges)
        inside.append(float(earliest["latency_ms"]) / 1e3)
    return {
        PUBLISHED: np.array(inside),  # the node's own figure
        RECEIVED: np.array(first),
        f"{RECEIVED} and converged": np.array(converged),
    }


def _cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def soak(options: Options, findings: Findings) -> None:
    edges = options.sized(200_000, 5000)
    drive = simulate.drive(edges)  # A drive has more edges than poses.
    rows = findings.tables["Soak"] = in_child(_soak, drive, edges)
    optimum = rcd_ros.solve(drive.pairs[:edges], drive.quaternions_xyzw[:edges]).cost
    findings.at_most(f"soak of {edges} edges: lost", edges - rows[-1]["edges"], 0)
    findings.at_most("soak: excess of the final cost", rows[-1]["cost"] / optimum - 1, 1e-6)
    early, late = (
        np.polyfit([row["edges"] for row in half], [row["MB"] for row in half], 1)[0]
        for half in (rows[: SOAK_STAGES // 2], rows[SOAK_STAGES // 2 :])
    )
    held = 1e6 * (rows[-1]["MB"] - rows[0]["MB"]) / (rows[-1]["edges"] - rows[0]["edges"])
    findings.at_most("soak: bytes that the node holds for each further edge", held, 1200)
    findings.at_most("soak: memory for each edge, second half over first", late / early, 1.5)


def _soak(drive: simulate.Simulation, edges: int) -> list[Row]:
    """Bursts, each acknowledged before the next, with `~/orientations` heard throughout."""
    from benchmark.client import edge_messages, running_node

    messages, step, rows = edge_messages(drive), edges // SOAK_STAGES, []
    with running_node("weights:=unit") as client:
        start = time.perf_counter()
        for end in range(step, edges + 1, step):
            client.send_all(messages[end - step : end])
            client.settle(end)
            # What the node holds is the least over a while: background jobs borrow more.
            client.wait_for(lambda: client.latest["positions"] == "solved", "the positions")
            held = []
            for _ in range(10):
                client.listen_until(time.perf_counter() + 0.1)
                held.append(resident_megabytes(client.process.pid))
            rows.append(
                {
                    "edges": int(client.latest["edges"]),
                    "seconds": time.perf_counter() - start,
                    "MB": min(held),
                    "cost": float(client.latest["cost"]),
                    "status": client.latest["status"],
                }
            )
    return rows
