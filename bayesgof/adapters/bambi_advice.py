"""Remedies as whole Bambi formulas."""

import json
import re
from dataclasses import dataclass

import pandas as pd

from bayesgof.adapters.bambi_families import unbounded_link
from bayesgof.data import rewriting
from bayesgof.models.advice import Author, Rewrite

_SPREADS = {"exponential": "alpha", "weibull": "alpha", "gamma": "alpha", "lognormal": "sigma", "wald": "lam"}
_SPLINE_DF = (4, 8)  # at first, and if the model has a spline already


@dataclass(frozen=True)
class BambiAuthor(Author):
    """The `main` formula, those of any `other` parameters, and the `family`."""

    main: str
    other: tuple[str, ...]
    family: str

    @property
    def formula(self) -> str:
        return "; ".join([self.main, *self.other])

    def adding(self, term: str, size: str) -> Rewrite:
        written = re.sub(r"^log1p\((.*)\)$", r"log(\1 + 1)", term)
        return _rewrite(f"Add {written}, with {size}.", rewriting.with_term(self.main, written), *self.other)

    def bending(self, variable: str) -> Rewrite:
        has_spline = f"bs({variable}" in self.main
        spline = f"bs({variable}, df={_SPLINE_DF[has_spline]})"
        if has_spline:
            main = rewriting.call_replaced(self.main, "bs", variable, spline)
        else:
            main = rewriting.in_place_of(self.main, variable, spline)
        return _rewrite(f"Make it a spline, {spline}.", main, *self.other)

    def varying(self, variable: str) -> Rewrite:
        spread = _SPREADS[self.family]
        formulas = {formula.partition("~")[0].strip(): formula for formula in self.other}
        before = formulas.get(spread, f"{spread} ~ 1")
        if variable in re.split(r"\s*[~+]\s*", before):
            return Rewrite(
                f"{spread} depends on {variable} already, so try another family, or bayesgof's fit_cox with tv()."
            )
        formulas[spread] = rewriting.with_term(before, variable)
        advice = f"Let {spread} depend on {variable}"
        if self.family == "exponential":
            advice += ', in family="weibull" with link="log"'
        return _rewrite(f"{advice}.", self.main, *formulas.values())

    def grouping(self, column: str) -> Rewrite:
        term = f"(1 | {column})"
        return _rewrite(f"Add {term}.", rewriting.with_term(self.main, term), *self.other)

    def distribution(self, family: str | None) -> Rewrite:
        nearest = "lognormal" if family == "loglogistic" else family
        if nearest in (None, self.family) or not _has_family(str(nearest)):
            return _in_pymc(super().distribution(family))
        # The other families have other parameters, so formulas for those are left behind.
        return _rewrite(f'Use family="{nearest}" with link="{unbounded_link(str(nearest))}".', self.main)

    def curing(self, share: float) -> Rewrite:
        return _in_pymc(super().curing(share))


def _has_family(name: str) -> bool:
    """Older versions of Bambi have no log-normal."""
    import bambi

    try:
        bambi.Model("time ~ 1", pd.DataFrame({"time": [1.0, 2.0]}), family=name)
    except ValueError:
        return False
    return True


def _rewrite(advice: str, *formulas: str) -> Rewrite:
    quoted = ", ".join(json.dumps(formula, ensure_ascii=False) for formula in formulas)
    return Rewrite(advice, formula="; ".join(formulas), call=f"bambi.Formula({quoted})")


def _in_pymc(rewrite: Rewrite) -> Rewrite:
    return Rewrite(f"{rewrite.advice} Your Bambi has no family for that, so write the model in PyMC.")
