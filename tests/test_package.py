"""The pages that must follow setup.cfg and the docstrings."""

import re
from configparser import ConfigParser
from pathlib import Path

import pyomo_tsp as tsp
from tools import api_page

ROOT = Path(__file__).parents[1]


def packages(requirements):
    return set(re.findall(r"^[\w.-]+", requirements, re.M))


def test_the_licence_note_lists_the_dependencies():
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg", "utf-8")
    extras = setup["options.extras_require"]
    optional = "\n".join(extras[name] for name in extras if name not in ("test", "bench"))
    note = (ROOT / "docs" / "licences.md").read_text("utf-8")
    listed = [set(re.findall(r"^\| `(.+?)`", part, re.M)) for part in note.split("## Extras")]
    assert listed == [packages(setup["options"]["install_requires"]), packages(optional)]


def test_the_page_of_public_names_is_fresh():
    is_fresh = api_page.PAGE.read_text("utf-8") == api_page.page()
    assert is_fresh, "docs/api.md is stale: run `make api`, or `python -m tools.api_page`"


def test_the_page_holds_every_public_name():
    page = api_page.page()
    assert not [name for name in tsp.__all__ if not re.search(f"(### |`){name}[\n`]", page)]
