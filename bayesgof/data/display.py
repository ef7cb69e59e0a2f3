"""Short text and HTML forms of fits and results. The user's text is always escaped."""

import html
from typing import Any

import pandas as pd

MOST_ROWS = 40


def number(value: Any) -> str:
    """A cell of a table: four significant digits, and a dash where there is no value."""
    if isinstance(value, float):
        return "-" if value != value else f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
    return str(value)


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    """Criteria keep two decimals, since only their differences matter."""
    fixed = {name: table[name].map("{:.2f}".format) for name in ("log_likelihood", "aic", "elpd") if name in table}
    return table.map(number).assign(**fixed).rename_axis(index=[None] * table.index.nlevels)


def table_text(table: pd.DataFrame) -> str:
    return _cells(table).to_string(max_rows=MOST_ROWS)


def table_html(table: pd.DataFrame, most: int | None = MOST_ROWS) -> str:
    # The class keeps notebooks from reading dollar signs as mathematics.
    return _cells(table).to_html(max_rows=most, border=0, escape=True, classes="tex2jax_ignore mathjax_ignore")


class Shown:
    """Gives both reprs from a title, lines above a table, the table and notes below it."""

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, lines, table, notes = self._parts()
        return "\n".join([title, *lines, *([] if table is None else [table_text(table)]), *notes])

    def _repr_html_(self) -> str:
        title, lines, table, notes = self._parts()
        head = "<br>".join([f"<strong>{html.escape(title)}</strong>", *map(html.escape, lines)])
        foot = "<br>".join(map(html.escape, notes))
        body = "" if table is None else table_html(table)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p>{body}<p><small>{foot}</small></p></div>'
