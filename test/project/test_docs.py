"""The manual's examples run, it names what is offered, and its links lead somewhere."""

import argparse
import re
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
FLAG = re.compile(r"--[a-z-]+")


def test_api_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # The examples write files.
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    assert names["judged"].status == "certified"
    assert 0.0 < names["sigma_x"] < 1.0
    assert len((tmp_path / "square.tum").read_text().splitlines()) == 1 + len(names["poses"])


@pytest.mark.parametrize("module", ["", ".formats", ".formats.adapters", ".simulate"])
def test_the_api_page_names_all_that_is_offered(module):
    code = " ".join(re.findall(r"`[^`\n]+`", (ROOT / "docs/api.md").read_text()))
    offered = import_module(f"rcd_ros{module}").__all__
    assert set(offered) - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("command", ["solve", "replay", "certify", "convert", "play", "demo"])
def test_the_command_page_names_every_flag(command):
    parser = argparse.ArgumentParser()
    import_module(f"rcd_ros.cli.{command}").add_arguments(parser)
    flags = set(FLAG.findall(parser.format_usage()))
    assert flags - set(FLAG.findall((ROOT / "docs/cli.md").read_text())) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
