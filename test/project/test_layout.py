"""Imports point one way, names mean one thing, and the architecture page matches the tree."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = ROOT / "rcd_ros"
LOWEST_FIRST = "runtime geometry graph sparse solver simulate formats online ros cli"
LAYERS = {name: place for place, name in enumerate(LOWEST_FIRST.split())}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text())))


def imports_of(module):
    """Wherever they stand: inside functions, and for type checkers, too."""
    for node in nodes_of(MODULES[module]):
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


def definitions(kind):
    return [node for path in MODULES.values() for node in nodes_of(path) if isinstance(node, kind)]


def test_no_class_name_stands_twice():
    counts = Counter(node.name for node in definitions(ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def is_kernel(function):
    decorators = map(ast.unparse, function.decorator_list)
    return any(re.match(r"(\w+\.)*(kernel|frequent)\b", text) for text in decorators)


def test_every_kernel_has_a_docstring():
    kernels = list(filter(is_kernel, definitions(ast.FunctionDef)))
    assert kernels
    assert [kernel.name for kernel in kernels if not ast.get_docstring(kernel)] == []


def paths_in_the_architecture_page():
    """Folders end in a slash, and files in a suffix. Both stand in backticks."""
    text = (ROOT / "docs/architecture.md").read_text()
    return set(re.findall(r"`([\w./]+(?:/|\.py|\.yaml|\.md))`", text))


def test_the_architecture_page_names_only_what_exists():
    def exists(path):
        return (PACKAGE / path).exists() or (ROOT / path).exists()

    assert [path for path in paths_in_the_architecture_page() if not exists(path)] == []


def test_the_architecture_page_names_every_package():
    folders = {path.parent for path in PACKAGE.rglob("__init__.py")} - {PACKAGE}
    packages = {f"{folder.relative_to(PACKAGE)}/" for folder in folders}
    assert packages - paths_in_the_architecture_page() == set()


def test_no_test_imports_another_test_file():
    def imported(node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        return [node.module or ""] if isinstance(node, ast.ImportFrom) else []

    files = list((ROOT / "test").rglob("*.py"))
    tests = {path.stem for path in files if path.stem.startswith("test_")}
    pairs = [
        (path.name, name) for path in files for node in nodes_of(path) for name in imported(node)
    ]
    assert [pair for pair in pairs if pair[1] in tests] == []
