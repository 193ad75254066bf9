"""Builds the SLAM systems' message packages for rclpy, from the layouts in `slam_messages`.

It takes rosidl's generators, which come with ROS and with its wheels, and a C and C++ compiler.
Run as a script, it prints the folder to put on PYTHONPATH.
"""

import hashlib
import os
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from slam_messages import DEFINITIONS, TF

LAYOUTS = {**DEFINITIONS, TF: "geometry_msgs/TransformStamped[] transforms"}
PACKAGES = sorted({name.split("/")[0] for name in LAYOUTS})
STANDARD = ["builtin_interfaces", "std_msgs", "geometry_msgs", "sensor_msgs"]
TYPESUPPORTS = ["fastrtps_c", "introspection_c"]  # Every middleware takes one of these.
PARTS = ["generator_c", "generator_py", *(f"typesupport_{name}" for name in TYPESUPPORTS)]
RUNTIME = ["rcutils", "fastcdr", "rosidl_runtime_c", "rosidl_typesupport_c"]
RUNTIME += [f"rosidl_typesupport_{name}" for name in TYPESUPPORTS]


def built():
    """The folder of the packages, made once for each ROS, Python and set of layouts."""
    prefixes = os.environ.get("AMENT_PREFIX_PATH", sys.prefix).split(os.pathsep)
    prefix = next(Path(path) for path in prefixes if Path(path, "share/std_msgs").is_dir())
    release = (prefix / "share/rosidl_generator_py/package.xml").read_text()
    recipe = LAYOUTS, Path(__file__).read_text(), str(prefix), release, sys.version, np.__version__
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rcd_ros"
    folder = cache / f"interfaces-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]}"
    if not folder.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=cache) as scratch:
            sources, draft = Path(scratch, "sources"), Path(scratch, "packages")
            with patch.dict(os.environ, AMENT_PREFIX_PATH=str(prefix)), redirect_stdout(sys.stderr):
                for package in PACKAGES:
                    generate(package, prefix, sources)
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                list(pool.map(lambda name: compile_package(name, prefix, sources, draft), PACKAGES))
            if not folder.exists():  # Another run may have been quicker.
                draft.rename(folder)
    return folder


def generate(package, prefix, sources):
    """Write the package's C, C++ and Python to `sources/package`."""
    from rosidl_cli.command.translate.api import translate
    from rosidl_generator_c.cli import GenerateC
    from rosidl_generator_py.cli import GeneratePython
    from rosidl_typesupport_c.cli import GenerateCTypesupport
    from rosidl_typesupport_fastrtps_c.cli import GenerateFastRTPSCTypesupport
    from rosidl_typesupport_introspection_c.cli import GenerateIntrospectionCTypesupport

    folder = sources / package
    (folder / "msg").mkdir(parents=True)
    files = []
    for name, text in LAYOUTS.items():
        if name.startswith(package + "/"):
            (sources / f"{name}.msg").write_text("\n".join(map(str.strip, text.splitlines())))
            files.append(f"{folder}:{name.removeprefix(package + '/')}.msg")
    includes = [prefix / "share" / name for name in STANDARD]
    definitions = translate(
        package_name=package,
        interface_files=files,
        output_format="idl",
        include_paths=includes,
        output_path=folder,
    )
    supports = [f"rosidl_typesupport_{name}" for name in TYPESUPPORTS]
    for generator in (
        GenerateC("c"),
        GenerateFastRTPSCTypesupport("fastrtps_c"),
        GenerateIntrospectionCTypesupport("introspection_c"),
        GenerateCTypesupport("c", typesupport_implementations=supports),
        GeneratePython("py", typesupport_implementations=["rosidl_typesupport_c"]),
    ):
        generator.generate(package, list(definitions), includes, folder)


def compile_package(package, prefix, sources, packages):
    folder, target = sources / package, packages / package
    (target / "msg").mkdir(parents=True)
    (target / "__init__.py").touch()
    for module in folder.glob("msg/*.py"):
        module.rename(target / "msg" / module.name)

    headers = [sources, sysconfig.get_path("include"), np.get_include(), prefix / "include"]
    headers += [path for path in (prefix / "include").iterdir() if (path / path.name).is_dir()]
    flags = ["-fPIC", "-w", *(f"-I{path}" for path in headers)]
    run("cc", "-r", *flags, *folder.rglob("*.c"), "-o", folder / "c.o")
    used = [f"{name}__rosidl_{part}" for name in STANDARD for part in PARTS] + RUNTIME
    linked = [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", *(f"-l{name}" for name in used)]
    names = [f"{package}__rosidl_typesupport_{name}" for name in TYPESUPPORTS]
    library, alias = (target / f"lib{name}.so" for name in names)
    code = [*folder.rglob("*.cpp"), folder / "c.o"]
    run("c++", "-std=c++17", "-shared", *flags, *code, *linked, "-o", library)
    alias.symlink_to(library.name)

    # ROS opens each type support by name. The extension has loaded both names by then, so nothing
    # needs LD_LIBRARY_PATH, which a running process cannot change.
    loaded = [f"-L{target}", "-Wl,-rpath,$ORIGIN,--no-as-needed", *(f"-l{name}" for name in names)]
    run("cc", "-shared", *loaded, "-o", target / f"{package}_s__rosidl_typesupport_c.so")


def run(*command):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


if __name__ == "__main__":
    print(built())
