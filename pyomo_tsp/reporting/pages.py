"""HTML: the report, and the summary that a notebook shows. The template escapes every value."""

import base64
import io
import warnings
from functools import cache
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from pyomo_tsp.reporting import storage, tables, text
from pyomo_tsp.version import __version__

# A table on the page scrolls. Nobody reads further than this, and the DataFrames have the rest.
MOST_PAGE_ROWS = 300


def report(shown: Any, facts: text.Facts, costed: Any) -> str:
    from pyomo_tsp.reporting.plots import drawings

    images = {name: _as_image(draw()) for name, draw in drawings(shown, costed, page=True).items()}
    return str(
        _template().render(
            _context(shown, facts, MOST_PAGE_ROWS),
            **_of_scenarios(costed),
            whole_page=True,
            images=images,
            seed=getattr(shown, "seed", None)
            if shown.kind == "result"
            else shown.settings.get("seed"),
        )
    )


def notebook(shown: Any, facts: text.Facts) -> str:
    return str(_template().render(_context(shown, facts, text.MOST_ROWS), whole_page=False))


def _context(shown: Any, facts: text.Facts, most: int) -> dict[str, Any]:
    status, favour = getattr(shown, "status", None), getattr(shown, "favour", None)
    none = pd.Series(dtype=float)
    return {
        "shown": shown,
        "facts": facts,
        "status": status,
        "in_words": text.STATUS_IN_WORDS.get(str(status)),
        "components": tables.by_component(shown.x, text.MOST_ROWS),
        "plan": tables.values(shown.x.to_frame("value"), most),
        "safe_plan": tables.values(
            (favour.safe_plan if favour else none).to_frame("value"), most, [9]
        ),
        "duals": tables.values(getattr(shown, "duals", none).to_frame("shadow price"), most),
        "standards": tables.measure_table(shown.measures, most),
        "fresh": tables.measure_table(getattr(shown, "fresh_measures", shown.measures[:0]), most),
        "version": __version__,
    }


def _of_scenarios(costed: Any) -> dict[str, Any]:
    if costed is None:
        return {}
    found = {
        "costed": costed,
        "binding": tables.binding_table(costed.constraints, MOST_PAGE_ROWS),
        "prices": tables.price_table(costed.constraints, MOST_PAGE_ROWS),
        "variables": tables.variable_table(costed.variables, MOST_PAGE_ROWS),
        "compensations": tables.compensation_table(costed._paired, MOST_PAGE_ROWS),
        "price_note": costed._price_note,
        "subsample": costed._activity.note,
    }
    if costed.scenarios <= text.MOST_SORTED:
        levels = costed.quantiles.rename("{:.0%}".format).to_frame("value")
        found["quantiles"] = tables.values(levels, MOST_PAGE_ROWS)
    return found


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(inert=storage.inert)
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return environment.from_string(source)


def _as_image(figure: Any) -> str:
    """As an image rather than inline SVG, so that nothing in a label can act on the page."""
    import matplotlib

    buffer = io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "pyomo_tsp"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        # The browser draws the text, in fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
