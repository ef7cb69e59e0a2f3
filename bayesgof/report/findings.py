"""From failed tests to findings in plain words, with the likely cause first."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.checks.bands import ResidualBands
from bayesgof.checks.departures import Departure
from bayesgof.data.expressions import quote
from bayesgof.data.table import SurvivalTable
from bayesgof.models.fit import model_of
from bayesgof.report.battery import Battery

SMALL = 1.1  # a hazard that is off by less than this factor seldom matters
TESTS = {
    "functional_form": "functional form test",
    "spline_score": "spline score test",
    "proportionality": "proportionality test",
    "schoenfeld": "Schoenfeld test",
    "baseline": "residual band of all rows",
    "covariate_bands": "residual bands",
    "chosen_bands": "residual bands",
    "bands": "residual bands",
    "link": "link test",
    "omnibus": "omnibus test",
    "martingale_survival": "martingale survival test",
}
_KINDS = {
    "spline_score": "functional_form",
    "schoenfeld": "proportionality",
    "martingale_survival": "overall",
    "omnibus": "overall",
}


@dataclass(frozen=True)
class Finding:
    kind: str
    term: str
    message: str
    advice: str
    size: str
    evidence: str
    pvalue: float
    side_effect: bool
    plot: Callable[..., Any]
    strength: float = 0.0

    def allowance(self, alpha: float) -> str:
        shown = ", so it is listed only because this term has another finding" * (self.pvalue > alpha)
        return f"Allowing for all the tests, p = {self.pvalue:.2g}{shown}."


def findings(battery: Battery, tests: pd.DataFrame, alpha: float) -> list[Finding]:
    model = model_of(battery.fit)
    term_of = {model.table.names[j]: term for term, columns in model.table.terms.items() for j in columns}
    groups: dict[tuple[str, str], list[Any]] = {}
    # Once a term is known to be at fault, its other failed tests are worth explaining too.
    specific = tests["check"].isin(["functional_form", "spline_score", "proportionality", "schoenfeld"])
    failed = tests["adjusted"] <= alpha
    failed |= specific & (tests["within"] <= alpha) & tests["term"].isin(tests["term"][specific & failed])
    for row in tests[failed].sort_values("adjusted", kind="stable").itertuples():
        kind = _KINDS.get(row.check, row.check)
        if row.check == "martingale_survival" and not model.free_baseline:
            kind = "baseline"
        term = (
            "all" if kind == "overall" else term_of.get(row.term, row.term) if kind == "proportionality" else row.term
        )
        groups.setdefault((kind, term), []).append(row)
    return _ranked([_describe(battery, kind, term, rows) for (kind, term), rows in groups.items()], model.table)


def _describe(battery: Battery, kind: str, term: str, rows: list[Any]) -> Finding:
    model = model_of(battery.fit)
    results: dict[str, Any] = battery.results
    first = {row.check: row for row in reversed(rows)}
    evidence = "; ".join(f"{TESTS[name]} p = {row.pvalue:.2g}" for name, row in reversed(first.items()))
    make = partial(Finding, evidence=evidence, pvalue=float(rows[0].adjusted), side_effect=False)
    if kind == "functional_form":
        bend, shown = battery.bends[term], results[kind]
        size = _factor(bend, "over the middle 95% of its values, the hazard is off by a factor of up to about")
        return make(
            kind,
            term,
            f"{term}: the effect is not linear",
            _form_advice(model.table, term),
            size,
            plot=partial(shown.plot, term),
            strength=bend.evidence,
        )
    if kind == "proportionality":
        columns = [model.table.names[j] for j in model.table.terms[term]]
        drifts = {name: battery.drifts.get(name, Departure(0.0, 0, 1.0, 1.0)) for name in columns}
        name = max(drifts, key=lambda name: drifts[name].evidence)
        drift, shown = drifts[name], results.get("schoenfeld") or results[kind]
        size = ""
        if drift.ends and drift.pvalue < 0.05:
            size = (
                f"the Cox coefficient of {name} goes from about {drift.ends[0]:.3g} early to {drift.ends[1]:.3g} late; "
            )
            size += _factor(drift, "its hazard ratio is off by a factor of up to about")
        return make(
            kind,
            term,
            f"{term}: the effect changes over time, so hazards are not proportional",
            _time_advice(battery, term),
            size,
            plot=partial(shown.plot, name),
            strength=drift.evidence,
        )
    if kind == "link":
        advice = "Look for a missing interaction, or try an additive or accelerated-time model."
        return make(
            kind,
            term,
            "The hazard does not rise exponentially with the risk score",
            advice,
            "",
            plot=results[kind].plot,
        )
    if kind == "overall":
        shown = results[rows[0].check]
        advice = "Look for a missing covariate or interaction."
        if rows[0].check == "martingale_survival":
            advice += _censoring_advice(battery)
        return make(
            kind, term, "The model as a whole does not match the data", advice, _distance(shown), plot=shown.plot
        )
    bands = battery.bands.get((kind, term))
    if kind == "baseline":
        advice = "Try another family and rank them with compare, or use fit_cox, whose baseline is free."
        if model.semiparametric:
            advice = "Use more cuts, or leave them automatic."
        if battery.takes_grouped_for_exact:
            advice = (
                "Times are heavily tied, and this fit takes them for exact, which alone can cause this. "
                "Use the default fit_cox, which takes them as grouped."
            )
        if bands is None or "baseline" not in first:
            shown = results["martingale_survival"]
            return make(
                kind,
                term,
                "The baseline hazard has the wrong shape",
                advice + _censoring_advice(battery),
                _distance(shown),
                plot=shown.plot,
            )
        return make(
            kind,
            term,
            "The baseline hazard has the wrong shape",
            advice,
            _excess(bands),
            plot=bands.plot,
            strength=_reach(bands),
        )
    assert bands is not None
    advice = {
        "bands": "Look for a missing interaction or a term of the wrong form.",
        "covariate_bands": (
            f"If the residuals drift one way, change the form of {term}; if they turn, let its effect vary in time."
        ),
        "chosen_bands": "Add it to the model, change its form, or give each stratum its own baseline with strata().",
    }[kind]
    return make(
        "stratum",
        term,
        f"{term}: some strata have more or fewer events than expected",
        advice,
        _excess(bands),
        plot=bands.plot,
        strength=_reach(bands),
    )


def _censoring_advice(battery: Battery) -> str:
    if battery.results["martingale_survival"].censoring_model.startswith("none"):  # type: ignore[attr-defined]
        return ""
    return " The model of censoring may be at fault instead: try check(fit, censoring='censored')."


def _factor(departure: Departure, words: str) -> str:
    if not departure.df:
        return ""
    if departure.factor > 4:  # one Newton step overshoots a fault this large
        return words.replace("a factor of up to about", "a large factor")
    return f"{words} {departure.factor:.3g}" + ", which is too small to matter for most purposes" * (
        departure.factor < SMALL
    )


def _distance(result: Any) -> str:
    return (
        f"predicted chances of lasting are off by up to {100 * result.statistic:.2g} percentage points"
        if hasattr(result, "statistic")
        else ""
    )


def _worst(bands: ResidualBands) -> tuple[str, pd.Series, float]:
    reach = bands.table["statistic"] / bands.curves.groupby("stratum")["envelope"].first()
    name = reach.idxmax()
    curve = bands.curves[(bands.curves["stratum"] == name) & (bands.curves["time"] == bands.table.loc[name, "time"])]
    return name, curve.iloc[0], float(reach[name])


def _reach(bands: ResidualBands) -> float:
    return _worst(bands)[2]


def _excess(bands: ResidualBands) -> str:
    name, point, _ = _worst(bands)
    where = "" if name == "all" else f"in {name}, "
    seen, expected = point["observed"], point["observed"] - point["tested"]
    small = ", which is too small a gap to matter for most purposes" * bool(expected / SMALL < seen < expected * SMALL)
    return f"{where}{seen:,.0f} events were seen by time {point['time']:.4g}, against {expected:,.1f} expected{small}"


def _sources(table: SurvivalTable, name: str) -> set[str]:
    term = next(
        (term for term, own in table.terms.items() if name == term or name in [table.names[j] for j in own]), None
    )
    return {name} if term is None else set(table.sources[term])


def _form_advice(table: SurvivalTable, term: str) -> str:
    if term not in table.names:
        return f"Give the spline or polynomial in {term} more degrees of freedom."
    sources, x = _sources(table, term), table.rows.x[:, table.names.index(term)]
    if len(sources) > 1:
        return f"Try splines or other transformations of {' and '.join(sorted(sources))}."
    column = quote(sources.pop())
    if len(np.unique(x)) <= 5:
        return f"Treat it as a factor, C({column})."
    if term in table.frame.columns and x.min() > 0 and x.mean() - np.median(x) > 0.1 * x.std():
        return f"Try log({column}) or a spline, ns({column}, df=3)."
    return f"Try a spline, ns({column}, df=3)."


def _time_advice(battery: Battery, term: str) -> str:
    model = model_of(battery.fit)
    if "cause" in model.settings:
        return "Report the coefficient as an average over time, or fit a Cox model for each cause."
    few = len(np.unique(model.table.rows.x[:, model.table.terms[term][0]])) <= 5 and model.semiparametric
    first = f"Stratify with strata({', '.join(map(quote, model.table.sources[term]))}), or split" if few else "Split"
    return (
        f"{first} follow-up into start/stop rows with a coefficient for each period, as under 'Data and formulas' "
        "in the manual; fit_aalen shows the effect over time."
    )


def _ranked(found: list[Finding], table: SurvivalTable) -> list[Finding]:
    """Causes by strength of evidence, then what they may have set off."""
    order = {"functional_form": 0, "proportionality": 0, "baseline": 1, "stratum": 1, "link": 2, "overall": 3}
    causes: list[Finding] = []
    effects: list[Finding] = []
    for one in sorted(found, key=lambda one: (order[one.kind], one.term == "risk_score", -one.strength, one.pvalue)):
        vague = one.term in ("all", "risk_score")
        cause = next(
            (other for other in causes if vague or _sources(table, other.term) & _sources(table, one.term)), None
        )
        if cause is None:
            causes.append(one)
        else:
            about = (
                "the baseline"
                if cause.kind == "baseline"
                else "the first finding"
                if cause.term == "all"
                else cause.term
            )
            what = {"functional_form": "the form of ", "proportionality": "the changing effect of "}.get(cause.kind, "")
            effects.append(
                replace(
                    one,
                    side_effect=True,
                    advice=f"This may be a side effect of {what}{about}. Fix that first, then check again.",
                )
            )
    return causes + effects
