"""The arguments that several commands share, and reading the input that they name."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rcd_ros.cli import console
from rcd_ros.errors import InputError
from rcd_ros.formats import read_graph
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.jit import on_compile
from rcd_ros.settings import SPECS, Settings

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_BAG_FILES = (".mcap", ".db3", ".bag")


def add_input(parser: argparse.ArgumentParser, metavar: str = "INPUT") -> None:
    parser.add_argument("input", type=Path, metavar=metavar, help="a g2o or TORO file, or a bag")
    parser.add_argument("--topic", help="The bag's topic to read, where several hold a pose graph")


def add_setting(
    parser: argparse.ArgumentParser, name: str, metavar: str | None = None, flag: str = ""
) -> None:
    """Add the flag for a field of `Settings`."""
    spec = SPECS[name]
    flag = flag or _flag(name)
    if spec.default is False:
        parser.add_argument(flag, dest=name, action="store_true", help=spec.description)
        return
    parser.add_argument(
        flag,
        dest=name,
        type=_number_within(*spec.bounds) if spec.bounds else str,
        default=spec.default,
        choices=spec.choices,
        metavar=metavar,
        help=f"{spec.description} (default: %(default)s)",
    )


def add_report_options(parser: argparse.ArgumentParser) -> None:
    add_setting(parser, "weights")
    add_setting(parser, "default_sigma", "RAD")
    parser.add_argument("--json", action="store_true", help="Print the result as one JSON object")


def add_solving_options(parser: argparse.ArgumentParser) -> None:
    add_report_options(parser)
    add_setting(parser, "robust")
    add_setting(parser, "inlier_scale", "RAD")
    add_setting(parser, "rotations_only")
    parser.add_argument(
        "-o",
        "--output",
        type=_graph_path,
        metavar="OUT.g2o",
        help="Write the solved graph as g2o, or the trajectory as TUM if the name ends in .tum",
    )
    parser.add_argument(
        "--plot", type=picture_path, metavar="FILE", help="Draw the result as PNG, SVG or PDF"
    )


def settings_from(args: argparse.Namespace) -> Settings:
    given: dict[str, Any] = {name: value for name, value in vars(args).items() if name in SPECS}
    if given.get("method") == "bcd":  # It has no online form, and so is no setting.
        del given["method"]
    settings = Settings(**given)
    for name in ("inlier_scale", "rotations_only"):
        if getattr(settings, name) and not settings.robust:
            raise InputError(f"{_flag(name)} has an effect only with --robust")
    return settings


def read_input(args: argparse.Namespace, warn: Callable[[str], None]) -> PoseGraph:
    on_compile(console.note)
    with console.progress_bar("reading") as progress:
        graph = read_graph(
            args.input, settings_from(args), topic=args.topic, warn=warn, progress=progress
        )
    require_edges(args.input, graph)
    return graph


def require_edges(path: Path, graph: PoseGraph) -> None:
    if not len(graph.store):
        raise InputError(f"{path}: the graph has {graph.store.nodes} vertices but no edges")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _number_within(low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= float(text) <= high:
            raise argparse.ArgumentTypeError(f"must be from {low:g} to {high:g}, not {text}")
        return float(text)

    return number


def _graph_path(text: str) -> Path:
    if text.lower().endswith(_BAG_FILES):
        raise argparse.ArgumentTypeError("the result is a g2o or TUM file; rcd convert makes bags")
    return _output_path(text)


def picture_path(text: str) -> Path:
    if not text.lower().endswith(_PICTURES):
        raise argparse.ArgumentTypeError(f"{text} must end in one of {', '.join(_PICTURES)}")
    return _output_path(text)


def _output_path(text: str) -> Path:
    """Refuse now what would otherwise fail only after a long solve."""
    path = Path(text)
    if os.path.isdir(path):
        raise argparse.ArgumentTypeError(f"{path} is a folder")
    if not os.path.isdir(path.parent):
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    return path
