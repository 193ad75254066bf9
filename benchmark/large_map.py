"""The real node on a large map: loading it, restarting with it, and following it live.

ROS is imported only in child processes, as DDS does not survive the other sections' forks.
"""

from __future__ import annotations

import subprocess
import sys
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmark.measure import in_child, resident_megabytes
from benchmark.online import BUDGET, percentiles
from benchmark.report import Findings, Options, Row
from rcd_ros import simulate

KEYFRAME_RATE = 20.0
ANY_STATUS = ("in_progress", "converged", "certified")
INFORMATION = "2500 0 0 0 0 0 2500 0 0 0 0 2500 0 0 0 250000 0 0 250000 0 250000"


def run(options: Options, findings: Findings) -> None:
    poses, further = options.sized((100_000, 1200), (2000, 60))
    drive = simulate.drive(poses + further)
    loaded = int((drive.pairs[:, 1] < poses).sum())
    with TemporaryDirectory() as folder:
        graph, state = Path(folder, "drive.g2o"), f"state_file:={folder}/state.db"
        write_edges(graph, drive, loaded)
        findings.add("Loading", poses=poses, **in_child(play, graph, loaded))
        findings.add("Loading", poses=poses, **in_child(play, graph, loaded, state))
        findings.add("Loading", poses=poses, **in_child(restart, loaded, state))
    for topics in (("orientations",), ("pose", "changes")):
        for topic, (delays, rate) in in_child(_follow, drive, loaded, topics).items():
            row = {"keyframes": len(delays), **percentiles(delays), "MB/s": rate}
            findings.add("From sending an edge to receiving its pose", topic=topic, **row)
            if topic != "orientations":
                budgets = np.percentile(delays, 99) / BUDGET
                findings.at_most(f"{poses} poses, ~/{topic}: p99 in budgets", budgets, 1.5)


def refined(options: Options, findings: Findings) -> None:
    """`~/pose` with and without `refine_poses`. `~/path` is heard, so that refinement never rests.

    The two take turns, and the p99 is that of all their keyframes.
    """
    further, turns = options.sized((600, 2), (60, 1))
    for poses in options.sized((5000, 100_000), (2000,)):
        drive = simulate.drive(poses + further)
        loaded = int((drive.pairs[:, 1] < poses).sum())
        runs: dict[bool, list[dict]] = {False: [], True: []}
        for refine in turns * [False, True]:
            setting = f"refine_poses:={str(refine).lower()}"
            runs[refine].append(in_child(_follow, drive, loaded, ("pose", "path"), setting))
        p99 = {}
        for refine, topic in product(runs, ("pose", "path")):
            delays = np.concatenate([run[topic][0] for run in runs[refine]])
            row = {"poses": poses, "topic": topic, "refine_poses": refine, "keyframes": len(delays)}
            findings.add("From sending an edge to receiving its pose", **row, **percentiles(delays))
            p99[refine, topic] = np.percentile(delays, 99)
        ratio = p99[True, "pose"] / p99[False, "pose"]
        findings.at_most(f"{poses} poses, ~/pose: p99 with refine_poses over without", ratio, 1)


def write_edges(path: Path, drive: simulate.Simulation, edges: int) -> None:
    rows = np.hstack([drive.pairs, drive.translations, drive.quaternions_xyzw])[:edges]
    np.savetxt(path, rows, "EDGE_SE3:QUAT %d %d" + 7 * " %.9f" + f" {INFORMATION}")


def play(graph: Path, edges: int, *parameters: str) -> Row:
    """From the start of `rcd play` until an estimate holds every edge."""
    from benchmark.client import running_node

    with running_node(*parameters) as client:
        client.wait_for(lambda: client.latest["status"] == "waiting", "the solver")
        start, command = time.perf_counter(), [sys.executable, "-m", "rcd_ros", "play", graph]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL):
            client.settle(edges, ANY_STATUS)
            seconds = time.perf_counter() - start
        client.settle(edges)
        timed = "rcd play, with a state file" if parameters else "rcd play"
        return {"timed": timed, "seconds": seconds, "MB": resident_megabytes(client.process.pid)}


def restart(edges: int, *parameters: str) -> Row:
    """From the start of the node's process until its first estimate arrives."""
    from benchmark.client import running_node

    start = time.perf_counter()
    with running_node(*parameters) as client:
        client.settle(edges, ANY_STATUS)
        return {"timed": "restart from that file", "seconds": time.perf_counter() - start}


def _follow(
    drive: simulate.Simulation, loaded: int, topics: tuple[str, ...], *parameters: str
) -> dict[str, tuple[np.ndarray, float]]:
    """For each topic the delay of each keyframe, and the MB a second."""
    from benchmark.client import edge_messages, running_node

    messages, keyframes, sent = edge_messages(drive), drive.pairs[:, 1].tolist(), {}
    with running_node(*parameters, topics=topics) as client:
        client.send_all(messages[:loaded])
        client.wait_for(lambda: client.latest.get("certified_edges") == str(loaded), "the proof")
        client.wait_for(lambda: client.latest["refined_poses"] != "pending", "the refinement")
        client.listen_until(time.perf_counter() + 3.0)
        start, before = time.perf_counter(), client.received_bytes.copy()
        for keyframe, message in zip(keyframes[loaded:], messages[loaded:], strict=True):
            client.listen_until(start + (keyframe - keyframes[loaded]) / KEYFRAME_RATE)
            sent.setdefault(keyframe, time.perf_counter())
            client.send(message)
        seconds, received = time.perf_counter() - start, client.received_bytes - before
        results = {}
        for topic in topics:
            arrivals = client.newest[topic]
            client.wait_for(lambda heard=arrivals: max(heard) == keyframes[-1], "the last pose")
            first = {k: min(at for node, at in arrivals.items() if node >= k) for k in sent}
            delays = np.array([first[keyframe] - sent[keyframe] for keyframe in sent])
            results[topic] = delays, received[topic] / seconds / 1e6
        return results
