"""Write docs/api.md from the docstrings of the public names."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import pyomo_tsp as tsp
from pyomo_tsp.reporting.presentation import Presentable

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """\
# Public names

<!-- Edit the docstrings, and run `make api`. -->

Each is an attribute of `pyomo_tsp`, as is `__version__`, and `help()` shows the same text. Where a
function takes a `model`, that is a `TwoStageBlock` or the model that holds it. The
[glossary](glossary.md) explains terms, and the [reference](reference.md#statuses) each status."""
# A name that none of these lists holds goes under "Other names".
CHAPTERS = {
    "Components": ["TwoStageBlock", "RandomParam", "Follower", "dual", "Recourse"],
    "Solving and judging": ["solve", "evaluate", "assess", "describe", "CVaR", "Study"],
    "Results": ["Result", "Status", "Evaluation", "Assessment", "Description"],
    "Scenarios and plans": ["sample", "read_scenarios", "read_plan"],
    "Converting models": ["from_model", "from_scenarios", "read_smps", "extensive_form"],
    "LCPs on their own": ["solve_lcp", "LcpSolution"],
}
# Users are handed these, so the page shows their members and not how they are made.
RETURNED = {*CHAPTERS["Results"], "LcpSolution"}


def signature(name: str, function: Any) -> str:
    """With no annotations, which name private types and print differently between versions."""
    found = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty)
        for each in found.parameters.values()
        if each.name not in ("self", "unknown")
    ]
    text = str(found.replace(parameters=parameters, return_annotation=found.empty))
    return name + text.replace("'", '"')


def entry(text: str) -> str:
    """One `name : kind` of a NumPy docstring, with the indented lines under it, as a list item."""
    head, *rest = text.splitlines()
    names, _, kind = head.partition(" : ")
    more = " ".join(line.strip() for line in rest)
    # A capital starts a description, and anything else carries the first line on.
    joint = ". " if more[:1].isupper() and kind and not kind.endswith(".") else " "
    label = ", ".join(f"`{name}`" for name in names.split(", "))
    return f"- {label}: {(kind + joint + more).strip()}"


def markdown(docstring: str) -> Iterator[str]:
    for paragraph in inspect.cleandoc(docstring).replace("``", "`").split("\n\n"):
        if not (section := re.fullmatch(r"(.+?)\n-{3,}\n(.*)", paragraph, re.S)):
            yield paragraph
            continue
        title, body = section.groups()
        yield f"{title}:"
        if body.startswith(">>>"):
            yield f"```pycon\n{body}\n```"
        else:
            yield "\n".join(map(entry, re.split(r"\n(?! )", body)))


def members(owner: type) -> Iterator[str]:
    """The methods, properties and fields that the class's docstring has no entry for."""
    heads = re.findall(r"^(\w[\w, ]*) : ", inspect.cleandoc(owner.__doc__ or ""), re.M)
    told = {name for head in heads for name in head.split(", ")}
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    bare, items, seen = [field.name for field in fields], [], []
    for name, member in vars(owner).items():
        is_method = inspect.isfunction(member)
        is_member = is_method or isinstance(member, property | cached_property)
        if not is_member or name.startswith("_") or name in told or member in seen:
            continue
        seen.append(member)
        label = signature(name, member) if is_method else name
        if member.__doc__:
            items.append(f"- `{label}`: {' '.join(member.__doc__.replace('``', '`').split())}")
        else:
            bare.append(label)
    if items:
        yield "Members:"
        yield "\n".join(items)
    if bare := [f"`{name}`" for name in bare if not name.startswith("_") and name not in told]:
        yield f"Also available: {', '.join(bare)}."
    if Presentable in owner.__bases__:
        yield "It can be [shown and saved](#showing-and-saving)."


def topic(name: str) -> Iterator[str]:
    thing = getattr(tsp, name)
    yield f"### {name}"
    if name not in RETURNED:
        yield f"`{signature(name, thing)}`"
    yield from markdown(thing.__doc__)
    if name in RETURNED:
        yield from members(thing)


def errors(names: list[str]) -> str:
    rows = ["| error | is a | meaning |", "|---|---|---|"]
    for error in sorted((getattr(tsp, name) for name in names), key=lambda e: len(e.__mro__)):
        bases = ", ".join(f"`{base.__name__}`" for base in error.__bases__)
        rows.append(f"| `{error.__name__}` | {bases} | {' '.join(error.__doc__.split())} |")
    return "\n".join(rows)


def page() -> str:
    raised = [name for name in tsp.__all__ if name.endswith("Error")]
    placed = {"__version__", *raised}.union(*CHAPTERS.values())
    others = [name for name in tsp.__all__ if name not in placed]
    parts = [INTRODUCTION]
    for title, names in (CHAPTERS | {"Other names": others}).items():
        parts += [f"## {title}"] * bool(names) + [part for name in names for part in topic(name)]
        if title == "Results":
            parts += ["### Showing and saving", "For a Result, an Evaluation and an Assessment."]
            parts += members(Presentable)
    return "\n\n".join([*parts, "## Errors", errors(raised)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
