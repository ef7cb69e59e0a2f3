"""`observed_curves`: what the data show with no model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.observed.estimates import COLUMNS, GroupEstimate, KaplanMeier, MeanCount, OfBrackets, OfStates
from bayesgof.checks.observed.log_rank import log_rank
from bayesgof.core.aalen_johansen import AalenJohansen
from bayesgof.core.rows import Array
from bayesgof.data import rewriting
from bayesgof.data.columns import Grouping, as_frame, column_of
from bayesgof.data.display import Shown
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.grouping import group_rows
from bayesgof.data.histories import Histories, read_histories
from bayesgof.data.response import read_status
from bayesgof.data.syntax import quote
from bayesgof.data.table import SurvivalTable, build_table
from bayesgof.errors import DataError, ExtrapolationWarning, FormulaError, NotApplicableError, OptionError, warn
from bayesgof.figures import curves, states
from bayesgof.figures.style import CYCLE
from bayesgof.inference.running import Seed, resolve_seed
from bayesgof.predict.prediction import read_times

_ONE_EVENT = "event"


@dataclass(frozen=True, eq=False, repr=False)
class ObservedCurves(Shown):
    """The result of `observed_curves`.

    Attributes
    ----------
    estimator : str
        "Kaplan-Meier", "Aalen-Johansen", "Turnbull", or for mean counts "Nelson-Aalen".
    table : DataFrame
        By `group`, `time` and any `state`: the `estimate`, its `se`, its limits `lower` and `upper`, and the number of
        subjects `at_risk` just before. A curve that has fallen to zero has no limits.
    summary : DataFrame
        By group and any state: the `subjects` and their `events`; any `median`; and the `restricted_mean` time from the
        start up to `until`, or the `mean_count` by then; each with its limits.
    test : DataFrame
        The log-rank test that the groups share a hazard: a row for each transition, with its `statistic`, `df` and
        `pvalue`. It is empty for one group, and for events in intervals.
    until : float
        The time up to which the means count.
    prob : float
        The probability of the intervals.
    """

    estimator: str
    table: pd.DataFrame
    summary: pd.DataFrame
    test: pd.DataFrame
    until: float
    prob: float
    _groups: dict[str, GroupEstimate]
    _notes: list[str]

    @property
    def pvalue(self) -> float:
        """That of the log-rank test, or of the sum of those of the transitions. It is NaN if there is no test."""
        tested = self.test.dropna()
        return float(chdtrc(tested["df"].sum(), tested["statistic"].sum())) if len(tested) else np.nan

    @shared_arguments
    def plot(self, *, stacked: bool = False, ax: Any = None) -> Array:
        """Draw the curves with their bands: one over the numbers at risk, or several states each in its own panel.

        Parameters
        ----------
        stacked : bool
            Whether to stack several states instead, in a panel for each group.
        $ax

        Returns
        -------
        ndarray of Axes
            One for each panel.

        Examples
        --------
        >>> import bayesgof as bg
        >>> bg.observed_curves("Surv(time, status == 2) ~ sex", bg.datasets.load_lung()).plot()[0].get_ylabel()
        'Survival'
        """
        limits.enforce("groups to draw", len(self._groups), len(CYCLE), "use fewer")
        first = next(iter(self._groups.values()))
        table = pd.concat([own.curve(own.own_times).assign(group=name) for name, own in self._groups.items()])
        names = "time" if first.rows.has_entry else first.table.time_name, first.quantity
        if stacked and "state" not in table:
            raise OptionError("stacked=True is for several states, and this outcome has one kind of event")
        if stacked:
            return states.stacked(states.split(table, "group", "state"), names[0], True, ax)
        if "state" in table:
            return states.by_panel(states.split(table, "state", "group"), names, True, self.prob, ax)

        axes = states.by_panel(
            {"": dict(list(table.groupby("group", sort=False)))}, names, first.has_steps, self.prob, ax
        )
        ticks = curves.round_times(table["time"].min(), table["time"].max())
        curves.numbers_at_risk(axes[0], ticks, [own.at_risk(ticks) for own in self._groups.values()])
        return axes

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        tests = [
            f"Log-rank test{f', {name}' * (name != _ONE_EVENT)}: chi-square {row.statistic:.4g} on {row.df:.0f} df, "
            f"p = {row.pvalue:.3g}"
            for name, row in self.test.dropna().iterrows()
        ]
        title = f"{self.estimator} estimate, with {self.prob:.0%} intervals"
        return title, [f"Means are up to time {self.until:g}"], self.summary, [*tests, *self._notes]


@shared_arguments
def observed_curves(
    formula: str,
    data: Any,
    *,
    times: Any = None,
    until: float | None = None,
    subject: Any = None,
    censored: Any = 0,
    initial: Any = None,
    absorbing: Any = None,
    weights: Any = None,
    counts: Any = None,
    robust: bool = False,
    bins: int = 4,
    cuts: Any = None,
    prob: float = 0.95,
    random_seed: Seed = None,
) -> ObservedCurves:
    """Estimate curves by group with no model, by the method that the outcome needs.

    That is Kaplan and Meier's for one event; Turnbull's if it lies in intervals; Nelson and Aalen's mean count if it
    recurs; and Aalen and Johansen's if the last argument of `Surv` names several states, as in `fit_multistate`. Limits
    of chances are made on the log-log scale, and Turnbull's by resampling.

    Parameters
    ----------
    formula : str
        Such as `"Surv(time, event) ~ arm"`, or `~ 1`. Its variables are crossed to make the groups. It may have
        `cluster(g)`.
    $data
    times : float or sequence of float, optional
        Those of the `table`. By default they are each group's start, event times and end.
    until : float, optional
        The time up to which means count. By default it is the earliest at which any group's follow-up ends.
    $subject
    $states
    $weights
    $counts
    $robust
    bins : int
        A number with over five values is cut at quantiles into this many groups.
    cuts : sequence of float, or dict of them by column, optional
        Cut points, to use in place of `bins`.
    $prob
    $random_seed

    Returns
    -------
    ObservedCurves
        Its `table`, `summary`, log-rank `test` and `plot()`.

    References
    ----------
    Kaplan and Meier (1958). Turnbull (1976). Aalen and Johansen (1978).

    Examples
    --------
    >>> import bayesgof as bg
    >>> curves = bg.observed_curves("Surv(time, status == 2) ~ sex", bg.datasets.load_lung())
    >>> curves.summary["median"].to_dict(), round(curves.pvalue, 4)
    ({'sex = 1': 270.0, 'sex = 2': 426.0}, 0.0013)
    """
    prob = limits.probability("prob", prob)
    parsed = SurvivalFormula(f"{formula} ~ 1" if isinstance(formula, str) and "~" not in formula else formula)
    frame = as_frame(data)
    by_row = {"subject": subject, "weights": weights, "counts": counts, "robust": robust}
    histories = None
    if _has_states(parsed, frame) or initial is not None or censored != 0:
        histories = read_histories(parsed, frame, censored=censored, initial=initial, absorbing=absorbing, **by_row)
        table = histories.table
    else:
        terms = f"cluster({quote(parsed.cluster)})" if parsed.cluster else "1"
        table = build_table(f"{parsed.response.text} ~ {terms}", frame, **by_row)

    group, labels = _groups_of(parsed, table, histories, bins, cuts)
    seed = resolve_seed(random_seed)
    groups = {label: _estimate(table, histories, group == g, prob, seed) for g, label in enumerate(labels)}
    until = _end_of_means(groups, until)
    test, notes = _tests(table, histories, group)
    return ObservedCurves(
        estimator=groups[labels[0]].name,
        table=_table(groups, times),
        summary=_summary(groups, until),
        test=test,
        until=until,
        prob=prob,
        _groups=groups,
        _notes=notes,
    )


def _has_states(formula: SurvivalFormula, frame: pd.DataFrame) -> bool:
    if formula.censoring != "right":
        return False
    known = pd.DataFrame({name: column_of(frame, name) for name in formula.response.columns()}).dropna()
    return len(known) > 0 and not all(level in (0, 1) for level in read_status(formula, known)[1])


def _groups_of(
    formula: SurvivalFormula, table: SurvivalTable, histories: Histories | None, bins: int, cuts: Any
) -> Grouping:
    if formula.strata or formula.offsets or formula.varying or formula.smooth or formula.frailty:
        raise FormulaError("curves with no model take only the variables that make the groups, and cluster(g)")
    variables = [
        formula.label(key) if not atom.function() else rewriting.variable_in(atom)
        for key, atom in formula.atoms.items()
    ]
    group, labels = group_rows(table, variables or None, bins, cuts)
    if histories and (group != group[histories.first][table.rows.subject]).any():
        raise DataError(
            "the group changes within subjects; with several states, group them by what they had at the start"
        )
    return group, labels


def _estimate(table: SurvivalTable, histories: Histories | None, which: Array, prob: float, seed: int) -> GroupEstimate:
    rows = table.rows.take(which)
    if table.dependent_subjects and len(np.unique(rows.cluster)) < 2:
        raise NotApplicableError("a group lies in one cluster, so it has no robust error; join it with another")
    if histories:
        return OfStates(table, rows, prob, histories.aalen_johansen(which), histories.states)
    if table.recurrent:
        table.require_exact_times("a mean count", "fit a model, and use plot_survival")
        return MeanCount(table, rows, prob)
    if table.rows.has_brackets:
        return OfBrackets(table, rows, prob, seed)
    return KaplanMeier(table, rows, prob, AalenJohansen.of_causes(rows), [0, 1, 2])


def _end_of_means(groups: dict[str, GroupEstimate], until: Any) -> float:
    end = min(own.rows.end for own in groups.values())
    until = end if until is None else limits.positive("until", until)
    if until > end:
        raise OptionError(f"a group's follow-up ends at {end:g}, so its mean up to {until:g} is unknown; lower until")
    return until


def _table(groups: dict[str, GroupEstimate], times: Any) -> pd.DataFrame:
    """At the user's times, a curve is missing outside its group's follow-up."""
    parts = {}
    for name, own in groups.items():
        curve = own.curve(own.own_times if times is None else np.unique(read_times(times)))
        is_unknown = (curve["time"] > own.rows.end) | (curve["time"] < own.start)
        curve.loc[is_unknown, COLUMNS] = np.nan
        if is_unknown.any():
            message = (
                f"{name} is followed from {own.start:g} to {own.rows.end:g}, and its curve is missing outside that"
            )
            warn(message, ExtrapolationWarning)
        parts[name] = curve
    return pd.concat(parts, names=["group"]).reset_index("group").reset_index(drop=True)


def _summary(groups: dict[str, GroupEstimate], until: float) -> pd.DataFrame:
    """A mean is missing for a group that starts later than the others, since it would count from another time."""
    parts = []
    start = min(own.start for own in groups.values())
    for name, own in groups.items():
        part = own.summary(max(until, own.start))
        if own.start > start and "restricted_mean" in part:
            part[["restricted_mean", "mean_se", "mean_lower", "mean_upper"]] = np.nan
        part.insert(0, "subjects", int(own.table.copies[np.unique(own.rows.subject)].sum()))
        parts.append(part.assign(group=name))
    summary = pd.concat(parts)
    return summary.set_index([name for name in ("group", "state") if name in summary])


def _tests(table: SurvivalTable, histories: Histories | None, group: Array) -> tuple[pd.DataFrame, list[str]]:
    """The log-rank tests, and notes on them."""
    tests, notes = {}, []
    if group.any() and table.rows.has_brackets:
        notes.append("There is no log-rank test for intervals; use term_tests on a fit.")
    elif group.any() and histories:
        notes.append("Each test is of one transition's hazard; a state's chance depends on the others too.")
        for origin, target in histories.moves:
            own = histories.origin == origin
            rows = table.rows.take(own).observed(event=histories.target[own] == target)
            is_robust = table.weighting == "sampling" or table.clusters is not None or histories.has_returns(origin)
            tests[histories.label((origin, target))] = log_rank(table, rows, group[own], is_robust)
    elif group.any():
        tests[_ONE_EVENT] = log_rank(table, table.rows, group, table.robust)

    test = pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="transition"), ["statistic", "df", "pvalue"])
    if test["pvalue"].isna().any():
        notes.append("A test is missing where groups are never at risk together, or one has under ten clusters.")
    return test, notes
