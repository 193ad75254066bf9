"""Imports point one way."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[2] / "rcd_ros"
LOWEST_FIRST = "runtime geometry graph sparse solver simulate formats online ros cli"
LAYERS = {name: place for place, name in enumerate(LOWEST_FIRST.split())}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(module):
    """Wherever they stand: inside functions, and for type checkers, too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def layer(module):
    if module.endswith("warmup"):  # It runs every kernel, so it imports what it warms up.
        return LAYERS["online"]
    return LAYERS.get([*module.split("."), ""][1], 0)


def test_there_is_no_circle():
    graph = {module: set(imports_of(module)) & MODULES.keys() for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_module_imports_from_above():
    inner = MODULES.keys() - {"rcd_ros", "rcd_ros.__main__"}
    pairs = [(module, used) for module in inner for used in imports_of(module) if used in inner]
    assert [pair for pair in pairs if layer(pair[1]) > layer(pair[0])] == []


def test_only_ros_imports_rclpy():
    users = {module for module in MODULES if any(x.startswith("rclpy") for x in imports_of(module))}
    assert {module.split(".")[1] for module in users} == {"ros"}


def test_importing_the_package_gives_its_parts_and_the_launch_file_needs_no_numba():
    code = """
import sys, rcd_ros, rcd_ros.ros.presets, rcd_ros.settings
assert "numba" not in sys.modules
rcd_ros.formats.read_graph, rcd_ros.simulate.drive"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
