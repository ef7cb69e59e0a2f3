"""Short text and HTML forms of fits and results. The user's text is always escaped."""

import html
import math
from typing import Any

import numpy as np
import pandas as pd

MOST_ROWS = 40
# Only the differences between these criteria matter, so they keep two decimals however large they are.
_CRITERIA = ("log_likelihood", "aic", "elpd")
# These HTML classes keep notebooks from reading dollar signs as mathematics.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def number(value: Any) -> str:
    """A cell of a table: four significant digits, and a dash where there is no value."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.4g}"


def shown_value(value: Any) -> str:
    """A value of a column: a label as it is, and a number in four digits, or if it is large to two decimals."""
    if not isinstance(value, float | np.floating):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.2f}".rstrip("0").rstrip(".") if 100 <= abs(float(value)) < 1e9 else f"{value:.4g}"


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    """The table with every cell as text, and without the names of its index."""
    criteria = {name: table[name].map("{:.2f}".format) for name in _CRITERIA if name in table}
    cells = table.map(number).assign(**criteria)
    return cells.rename_axis(index=[None] * table.index.nlevels)


def table_text(table: pd.DataFrame) -> str:
    """A table as plain text."""
    return _cells(table).to_string(max_rows=MOST_ROWS)


def table_html(table: pd.DataFrame, most: int | None = MOST_ROWS) -> str:
    """A table as HTML, cut to `most` rows unless that is None."""
    return _cells(table).to_html(max_rows=most, border=0, escape=True, classes=_NO_MATHEMATICS)


class Shown:
    """Gives a text repr and an HTML repr to any class that defines `_parts`."""

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        """The title, the lines above the table, the table if there is one, and the notes below it."""
        raise NotImplementedError

    def _tables_above(self) -> list[pd.DataFrame]:
        """Any that stand between the lines and the table."""
        return []

    def __repr__(self) -> str:
        title, lines, table, notes = self._parts()
        body = [] if table is None else [table_text(table)]
        return "\n".join([title, *lines, *map(table_text, self._tables_above()), *body, *notes])

    def _repr_html_(self) -> str:
        title, lines, table, notes = self._parts()
        head = "<br>".join([f"<strong>{html.escape(title)}</strong>", *map(html.escape, lines)])
        body = "".join(map(table_html, self._tables_above())) + ("" if table is None else table_html(table))
        foot = "<br>".join(map(html.escape, notes))
        return f'<div class="{_NO_MATHEMATICS}"><p>{head}</p>{body}<p><small>{foot}</small></p></div>'
