"""The demonstration, and the manual's examples and links."""

import re
import shlex
from pathlib import Path

import pytest

import gpuprof
from gpuprof.cli import COMMANDS, main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_demonstration_and_the_examples_that_use_its_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "-q"]) == 0
    with gpuprof.open_l2("demo/ozone.nc") as product:
        assert product["exit_status"].dims == ("scanline", "ground_pixel")
        assert (product["exit_status"] == 1).all()
    assert Path("demo/ozone.png").read_bytes().startswith(b"\x89PNG")

    commands = re.findall(r"^gpuprof (.* demo/[^#\n]*)", PAGES[0].read_text("utf-8"), re.M)
    assert commands
    for command in commands:
        assert main(shlex.split(command)) == 0, command
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text("utf-8"), re.S)[1], names)
    assert (names["change"].min("channel") < 0).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_command_and_public_name_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in COMMANDS if f"gpuprof {name}" not in manual] == []
    names = [name for name in gpuprof.__all__ if name != "__version__"] + [reason.name for reason in gpuprof.Reason]
    assert [name for name in names if f"`{name}`" not in manual] == []
