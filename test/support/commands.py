"""Runs `rcd` inside the test's process, where the kernels are loaded already."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout

from rcd_ros.cli.main import main


def rcd(*words):
    """The exit status, stdout and stderr."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


def rcd_json(*words, status=0):
    found, out, err = rcd(*words, "--json")
    assert found == status, err
    return json.loads(out, parse_constant=_no_json)


def _no_json(word):
    raise AssertionError(f"{word} in the output")
