"""The evidence for each promise, and the README's headlines, from the tables that studies and benchmarks write.

`python -m tests.studies.summary` writes the three tables that docs/validation.md shows.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from tests.studies.common import markdown

TABLES = Path(__file__).parents[2] / "docs" / "tables"
NUMBER = r"\d[\d,]*\.?\d*"
# These rows of `survival_options` pass an argument to the test, and so are not of the default call.
WITH_AN_OPTION = "censoring=|Own closing|competing"


def read(study):
    """A table's cells as text, by its first column."""
    lines = (TABLES / f"{study}.md").read_text().splitlines()
    names, _, *rows = ([cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines)
    return pd.DataFrame(rows, columns=names).set_index(names[0])


def figures(study, columns=".", rows=".", *, without="^$", place=None):
    """The numbers in the cells whose column and row match these patterns: all, or the one at a `place` in each.

    Counts of refusals, and columns that describe the design, are left out.
    """
    table = read(study).drop(columns=["Refused", "Replicates", "Fit", "Modelled"], errors="ignore")
    table = table[table.index.str.contains(rows) & ~table.index.str.contains(without)]
    cells = [re.sub(r"\(\d+ refused\)", "", cell) for cell in table.filter(regex=columns).to_numpy().ravel() if cell]
    found = [[float(number.replace(",", "")) for number in re.findall(NUMBER, cell)] for cell in cells]
    values = [number for numbers in found for number in (numbers if place is None else [numbers[place]])]
    assert values, f"{study} has no cells in {columns} and {rows}"
    return pd.Series(values, name=study)


def span(values, digits=1):
    low, high = (f"{value:.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def _studies(parts):
    return ", ".join(f"`{name}`" for name in dict.fromkeys(part.name for part in parts))


def _rates(heading, groups):
    for what, parts in groups.items():
        values = pd.concat(parts)
        shown = {"Cells": len(values), "Median": f"{values.median():.1f}", "Range": span(values)}
        yield {heading: what} | shown | {"Study": _studies(parts)}


def _default_survival_tests():
    unusual = figures("survival_options", without=WITH_AN_OPTION, place=0)
    return [figures("survival_size"), unusual, figures("survival_families", "KS")]


def false_alarms():
    groups = {
        "`check` of the default Cox fit": [figures("defaults", "Any finding")],
        "Of other fits, and at the edge of what can be estimated": [figures("defaults_other", "Any finding")],
        "Of four kinds of model, as ours and as your own": [figures("any_model_size")],
        "Of flexible families": [figures("flexible_size", "Any finding")],
        "With `s()`, `tv()` or a frailty": [figures("shapes", "check"), figures("frailties", "check")],
        "With clusters, recurrent events or weights": [figures("robust_check")],
        "With events in intervals": [figures("interval_size", "check"), figures("interval_other", "check")],
        "With several states": [figures("state_size", "check")],
        "`repair` changes a true model": [
            100 - figures(study, "Left alone", "^None") for study in ("repairs", "repairs_other")
        ],
        "`residual_bands`": [figures("bands", "stratum|Quartiles"), figures("bands_other")],
        "On new data": [figures("outside_bands", "^By")],
        "Multiplier tests": [figures("multipliers", rows="^True"), figures("table2", "KS|Form", place=0)],
        "Each test of a robust fit": [figures("robust_tests")],
        "`martingale_survival_test`": _default_survival_tests(),
        "Homogeneity, Schoenfeld and Aalen": [figures("classical", "Size")],
    }
    return list(_rates("Test", groups))


def _blame():
    """The power of the aimed test, and how often `check` names the fault first."""
    faults = {"without": "^All"}
    return {
        "Seven faults of a term, in four kinds of model": (
            figures("any_model_power", "Aimed", **faults),
            figures("any_model_power", "^(cox|weibull|lognormal|loglogistic)$", **faults),
        ),
        "The same, in your own posterior": (
            figures("any_model_power", "Aimed", **faults),
            figures("any_model_power", "outside", **faults),
        ),
        "Nine others, in a Cox model": (figures("new_faults", "Matching"), figures("new_faults", "Named first")),
        "A cured share, a shape that differs or a wrong family": (
            figures("flexible_blame", "Aimed"),
            figures("flexible_blame", "Named first"),
        ),
        "With several states, a term": (
            figures("state_power", "Aimed", "bend|changing"),
            figures("state_power", "Named first", "bend|changing"),
        ),
        "With several states, the Markov assumption": (
            figures("state_power", "Aimed", "entry|clock"),
            figures("state_power", "Named first", "entry|clock"),
        ),
        "Five large faults, with exact times": (None, figures("interval_power", "Exact", place=1)),
        "The same, with five to eight visits": (None, figures("interval_power", "visits", place=1)),
        "The same, with one visit": (None, figures("interval_power", "Current", place=1)),
    }


def power():
    return [
        {
            "Planted fault": what,
            "Aimed test": "" if aimed is None else f"{aimed.mean():.0f}",
            "Named first": f"{named.mean():.0f}",
            "Range": span(named, 0),
            "Study": _studies([named]),
        }
        for what, (aimed, named) in _blame().items()
    ]


def coverage():
    of_intervals = [figures("interval_coverage", "survival", place=place) for place in range(4)]
    groups = {
        "A coefficient of the default Cox fit": [figures("defaults", "Coverage")],
        "Of other fits, and at the edge": [figures("defaults_other", "Coverage"), figures("coverage", "Coefficient")],
        "Of robust fits": [100 - figures("robust_intervals", "^(arm|x)$")],
        "The same by R's plain sandwich": [100 - figures("robust_intervals", "plain")],
        "Ratios, quantiles, means and adjusted curves": [figures("effect_coverage"), figures("standardised_coverage")],
        "Mean counts": [figures("mean_count_coverage")],
        "Extrapolated means": [figures("flexible_size", "overed")],
        "Coefficients and survival, with events in intervals": of_intervals[:3],
        "Survival before the first visit": of_intervals[3:],
        "State probabilities": [figures("state_coverage")],
        "Risks after a repair": [figures(study, "isk, after") for study in ("repairs", "repairs_other")],
        "A treatment's effect after a repair": [
            figures(study, "Treatment, after") for study in ("repairs", "repairs_other")
        ],
        "`validate` on new data": [figures("validation_coverage")],
        "With dependent censoring or clusters": [figures("dependent_censoring"), figures("clustered_validation")],
        "Without new data": [figures("optimism", "Covers")],
    }
    return list(_rates("Interval", groups))


def headlines():
    """The phrases of the README that hold a measured figure."""
    designs = read("defaults")
    ours, outside, others = (named for _, named in list(_blame().values())[:3])
    needed = figures("example3", "80%")
    measures = figures("validation_coverage")
    peers = [figures("speed", "Result", rows) for rows in ("Proportionality", "Functional", "default")]
    seconds, memory = figures("million", "Fit and check", "1,000,000")
    return [
        f"over {len(designs)} designs, 95% intervals cover {span(figures('defaults', 'Coverage'))}%",
        f"`check` flags {span(figures('defaults', 'Any finding'))}% of true models",
        f"detects about {figures('any_model_power', 'Aimed', '^All').item():.0f}% of the time",
        f"names {ours.mean():.0f}% first in our own fits and {outside.mean():.0f}% in yours",
        f"it names {others.mean():.0f}%",
        f"`repair` leaves {figures('repairs', 'Left alone', '^None').item():.0f}% of true models alone",
        f"at a nominal 5%, the default martingale survival test rejects {span(pd.concat(_default_survival_tests()))}%",
        f"80% power with {needed[1]:.0f} subjects; their test needs {needed[0]:.0f}",
        f"cover {span(measures)}% over {len(read('validation_coverage'))} designs",
        f"{span(peers[0], 0)} times as fast as `mets::gof`",
        f"{span(peers[1], 0)} times as fast as `gofZ.phreg`",
        f"{span(peers[2], 0)} times the effective draws",
        f"in {np.round(seconds):.0f} s and {memory:.1f} GB",
    ]


SUMMARIES = {"summary_false_alarms": false_alarms, "summary_power": power, "summary_coverage": coverage}


def main():
    for name, rows in SUMMARIES.items():
        (TABLES / f"{name}.md").write_text(markdown(rows()))


if __name__ == "__main__":
    main()
    print(*headlines(), sep="\n")
