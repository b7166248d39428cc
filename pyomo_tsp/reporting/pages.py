"""HTML: the report, and the summary that a notebook shows. The template escapes every value."""

import base64
import io
import warnings
from functools import cache
from importlib import resources
from typing import Any

import jinja2

from pyomo_tsp.reporting import storage, text
from pyomo_tsp.version import __version__


def report(shown: Any, facts: text.Facts, costed: Any) -> str:
    images = {name: _as_image(figure) for name, figure in shown.figures().items()}
    with_quantiles = costed is not None and costed.scenarios <= text.MOST_SORTED
    return str(
        _template().render(
            _context(shown, facts),
            whole_page=True,
            images=images,
            compensations=None if costed is None else costed.compensations,
            quantiles=costed.quantiles if with_quantiles else None,
            seed=getattr(shown, "seed", None)
            if shown.kind == "result"
            else shown.settings.get("seed"),
        )
    )


def notebook(shown: Any, facts: text.Facts) -> str:
    return str(_template().render(_context(shown, facts), whole_page=False))


def _context(shown: Any, facts: text.Facts) -> dict[str, Any]:
    status = getattr(shown, "status", None)
    return {
        "shown": shown,
        "facts": facts,
        "status": status,
        "in_words": text.STATUS_IN_WORDS.get(str(status)),
        "duals": getattr(shown, "duals", ()),
        "most_rows": text.MOST_ROWS,
        "version": __version__,
    }


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(number=text.number, inert=storage.inert)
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
