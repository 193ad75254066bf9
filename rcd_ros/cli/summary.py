"""A command's result as lines of text, made from the same facts as its JSON (see report.py)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from rcd_ros.formats.text import counted
from rcd_ros.graph.keys import shown

Facts = Mapping[str, Any]

_LABEL_WIDTH = 15
_MOST_EDGES_NAMED = 5  # in a line of text; the JSON has them all
_LARGEST_EXCESS_AS_PERCENT = 9.0  # times the optimum; beyond that a percentage is only noise
_STATUS_MEANINGS = {
    "certified": "proven globally optimal for rotation averaging",
    "converged": "a stationary point, not proven optimal for rotation averaging",
    "in_progress": "not a stationary point of rotation averaging",
}


def summary_text(facts: Facts) -> str:
    return "\n".join(f"{label:<{_LABEL_WIDTH}}{text}" for label, text in _labelled_lines(facts))


def edge_list(edges: Sequence[Facts], with_residuals: bool) -> str:
    """The first few edges, as in `3 -> 80 (41.2 deg), 4 -> 81 (40.7 deg), ...`."""
    names = []
    for edge in edges[:_MOST_EDGES_NAMED]:
        name = f"{shown(edge['source'])} -> {shown(edge['target'])}"
        names.append(f"{name} ({_degrees(edge['residual'])})" if with_residuals else name)
    if len(edges) > _MOST_EDGES_NAMED:
        names.append("...")
    return ", ".join(names)


def _labelled_lines(facts: Facts) -> list[tuple[str, str]]:
    """Commands differ in their facts, and a line is left out where its fact is missing."""
    bound = facts["lower_bound"]
    lines = [
        ("graph", f"{_graph_size(facts)}, density {facts['density']:.3g}"),
        ("status", f"{facts['status']}: {_STATUS_MEANINGS[facts['status']]}"),
        ("cost", f"{facts['cost']:.10g}"),
        ("lower bound", "none" if bound is None else f"{bound:.10g}"),
    ]
    if "optimum" in facts:
        label = "optimum" if facts["optimum_certified"] else "best found"
        lines.append((label, _distance_from_optimum(facts)))
    lines.append(("residuals", _median_and_largest(facts["residuals"])))
    if facts["prior_residuals"]:
        lines.append(("priors", f"residuals: {_median_and_largest(facts['prior_residuals'])}"))
    if facts.get("inlier_scale") is not None:
        lines.append(("inlier scale", _degrees(facts["inlier_scale"])))
    if rejected := facts.get("rejected"):
        names = edge_list(rejected, with_residuals=True)
        lines.append(("rejected", f"{len(rejected):,} of the edges: {names}"))
        lines.append(("", "status, cost, bound and residuals refer to the kept edges"))
    if "chi2" in facts:
        lines += _refinement_lines(facts)
    if "epochs" in facts:
        work = (f"{name} {facts[name]:,}" for name in ("epochs", "refinements", "escapes"))
        lines.append(("work", ", ".join(work)))
    if "updates" in facts:
        latency = ", ".join(f"{name} {ms:.3g} ms" for name, ms in facts["latency_ms"].items())
        lines.append(("updates", f"{facts['updates']:,}: {latency}"))
    times = f"{facts['total_seconds']:.3g} s, of which {facts['seconds']:.3g} s in the solver"
    if "pose_seconds" in facts:
        times += f" and {facts['pose_seconds']:.3g} s for whole poses"
    lines.append(("time", times))
    if "note" in facts:
        lines.append(("note", facts["note"]))
    return lines


def _median_and_largest(angles: Facts) -> str:
    return f"median {_degrees(angles['median'])}, largest {_degrees(angles['max'])}"


def _refinement_lines(facts: Facts) -> list[tuple[str, str]]:
    if facts["chi2"] is None:
        return [("whole poses", "not refined: the graph is too large to factor")]
    steps = counted(facts["iterations"], "iteration")
    progress = f"chi2 {facts['chi2']:.10g} after {steps}, from {facts['initial_chi2']:.6g}"
    if not facts["poses_converged"]:
        progress += "; not converged"
    return [
        ("refined poses", progress),
        (
            "",
            "these have no proof: status, cost, bound and residuals are of rotation averaging",
        ),
    ]


def _graph_size(facts: Facts) -> str:
    counts = {noun: facts[f"{noun}s"] for noun in ("node", "edge", "prior")}
    counts["position prior"] = facts.get("position_priors", 0)
    counts["component"] = facts["components"]
    return ", ".join(counted(count, noun) for noun, count in counts.items() if count)


def _distance_from_optimum(facts: Facts) -> str:
    optimum = facts["optimum"]
    if facts["status"] == "certified":
        return f"{optimum:.10g}"
    excess = facts["excess"]
    amount = f"{excess:.4g}"
    if excess < _LARGEST_EXCESS_AS_PERCENT * optimum:
        amount += f" ({100 * excess / optimum:.3g}%)"
    return f"{optimum:.10g}; these poses are {amount} above"


def _degrees(radians: float) -> str:
    return f"{math.degrees(radians):.3g} deg"
