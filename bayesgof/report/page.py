"""The report as HTML, with every figure and style inside it."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

from bayesgof.data.display import table_html
from bayesgof.figures.style import offscreen


def picture(plot: Callable[[], Any]) -> str:
    """A plot as a data address. Its words stay text, so the browser supplies any script that matplotlib lacks."""
    import matplotlib

    buffer = io.BytesIO()
    with (
        offscreen(),
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "bayesgof"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support|constrained_layout")
        plot()[0].figure.savefig(
            buffer, format="svg", dpi=110, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    svg = buffer.getvalue()
    return "data:image/svg+xml;base64," + base64.b64encode(svg[svg.index(b"<svg") :]).decode()


@cache
def _template() -> Any:
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["table"] = lambda frame: Markup(table_html(frame, most=None))  # its cells are already escaped
    return environment.from_string(files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8"))


def render(**content: Any) -> str:
    return str(_template().render(**content))
