"""Certifiably optimal rotation averaging for online SLAM.

The solver is imported on first use, so that commands which do not need numba start quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rcd_ros.errors import InputError, LimitError, RcdError, StateError, UnknownIdError

if TYPE_CHECKING:
    from rcd_ros import formats, simulate
    from rcd_ros.online.averager import Averager
    from rcd_ros.online.engine import Report
    from rcd_ros.solver.batch import certify, solve
    from rcd_ros.solver.poses.pose_solution import PoseSolution, solve_poses
    from rcd_ros.solver.solution import Solution

__all__ = [
    "Averager",
    "InputError",
    "LimitError",
    "PoseSolution",
    "RcdError",
    "Report",
    "Solution",
    "StateError",
    "UnknownIdError",
    "certify",
    "formats",
    "simulate",
    "solve",
    "solve_poses",
]

_MODULES = {
    "Averager": "online.averager",
    "PoseSolution": "solver.poses.pose_solution",
    "Report": "online.engine",
    "Solution": "solver.solution",
    "certify": "solver.batch",
    "solve": "solver.batch",
    "solve_poses": "solver.poses.pose_solution",
}


def __getattr__(name: str) -> Any:
    if name in ("formats", "limits", "simulate"):
        return import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]
