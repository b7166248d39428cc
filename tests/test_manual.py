"""Run every python and console block of the manual, and check the output that it quotes."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_tsp.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each block's language and code, and the text block right after it, if there is one."""
    pattern = r"^```(python|console)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
@pytest.mark.long
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("models").symlink_to(ROOT / "models")
    names = {"__name__": "__main__"}
    for language, code, shown in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "console" else ():
            assert main(shlex.split(line)[1:]) == 0
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()


def test_every_worked_model_is_named():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    names = [each.name for each in (ROOT / "models").glob("[a-z]*")]
    assert [name for name in names if f"models/{name}" not in manual] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)", page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


@pytest.mark.long
def test_the_demo_agrees_with_itself():
    printed = subprocess.check_output([sys.executable, ROOT / "models" / "demo.py"], text=True)
    lines = [line for line in printed.splitlines() if line.startswith("cost")]
    assert len(lines) == 2
    for line in lines:
        extensive, sqg, reduced = (float(word.replace(",", "")) for word in line.split()[-3:])
        assert extensive == reduced == pytest.approx(sqg, rel=1e-3)
