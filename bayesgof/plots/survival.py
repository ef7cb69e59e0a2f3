"""Models' survival curves and hazards beside the data's own, during follow-up and past it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.nelson_aalen import pointwise
from bayesgof.core.life_tables import life_table, step_at, time_grid
from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import Grouping, as_values, column_of, levels_of
from bayesgof.data.grouping import group_rows
from bayesgof.errors import OptionError, unwarned
from bayesgof.figures import curves
from bayesgof.figures.curves import Curve, Observed
from bayesgof.fits.fit import Fit, model_of
from bayesgof.models.model import Model
from bayesgof.predict import averages, lifetimes
from bayesgof.predict.group_curves import GroupCurve, observed_curve, turnbull_curve

_ONE_FIT = "Model"
_MOST_GROUPS = 7
_MOST_FITS = 12
_TIMES = 100
_MOST_SPANS = 12  # in which the data's own hazard is taken as constant
_EVENTS_IN_SPAN = 20
_FEW_AT_RISK = 5


@shared_arguments
def plot_survival(
    fit: Fit | Mapping[str, Fit],
    by: Any = None,
    *,
    until: float | None = None,
    standardised: bool = False,
    given: Any = None,
    bins: int = 4,
    cuts: Any = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Draw the model's curve for each group beside Kaplan and Meier's, over the numbers at risk.

    The model's is the mean of its members' curves, so the two should agree. With delayed entry, start/stop rows or
    strata whose follow-up ends sooner, it is built from those at risk at each time. A Fine-Gray fit gets its incidence,
    beside Aalen and Johansen's. A fit to recurrent events gets its mean count, beside Nelson and Aalen's with robust
    intervals. For events in intervals the data's curve is Turnbull's, which is drawn straight where they leave it open.

    Parameters
    ----------
    $fits
    by : str, list of str or array, optional
        The groups, as for `residual_bands`. By default there is one.
    $until
    standardised : bool
        Whether to draw the curves of `Fit.standardised` instead, for which `by` is a column of the model. These are
        adjusted for the other covariates, and Kaplan and Meier's are not.
    $given
    $bins
    $cuts
    $prob
    $ax

    Returns
    -------
    ndarray of Axes
        For one fit, one panel. For a dict, one for each group.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> bg.plot_survival(fit, "sex")[0].get_ylabel()
    'Survival'
    """
    scene = _Scene.of(fit, by, until, given, prob, standardised, bins, cuts)
    times = scene.times()
    shown = {}
    for name, model in scene.models.items():
        if standardised:
            shown[name] = _standardised_curves(model, by, times, scene)
        else:
            shown[name] = [_curve(own, times, prob) for own in scene.group_curves(model, times)]
    return scene.drawn(shown, scene.observed(), _words(scene.first, standardised), ax)


@shared_arguments
def plot_hazard(
    fit: Fit | Mapping[str, Fit],
    by: Any = None,
    *,
    until: float | None = None,
    bins: int = 4,
    cuts: Any = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Draw the model's hazard for each group beside the data's own, over the numbers at risk.

    A group's hazard is that of its members who are left, so it falls as those at high risk go. The data's is the slope
    of the curve of `plot_survival`, on the log scale, over spans with about equal numbers of events. A fit with a free
    baseline is drawn over the same spans. Tails that look alike as survival curves often differ plainly here.

    Parameters
    ----------
    $fits
    by : str, list of str or array, optional
        The groups, as for `residual_bands`. By default there is one.
    $until
    $bins
    $cuts
    $prob
    $ax

    Returns
    -------
    ndarray of Axes
        For one fit, one panel. For a dict, one for each group.

    Examples
    --------
    >>> import bayesgof as bg
    >>> gbsg = bg.datasets.load_gbsg()
    >>> weibull = bg.fit_parametric("Surv(rfstime, status) ~ hormon", gbsg, family="weibull", method="mle")
    >>> fits = {"Weibull": weibull, "Spline": weibull.refit(family="spline")}
    >>> len(bg.plot_hazard(fits, "hormon", until=7300))
    2
    """
    scene = _Scene.of(fit, by, until, None, prob, False, bins, cuts)
    observed = [
        _as_hazard(scene.first, *pair) for pair in zip(scene.observed(), scene.members(scene.first), strict=True)
    ]
    fine = np.union1d(np.linspace(scene.start, scene.until, _TIMES), np.linspace(scene.start, scene.end, _TIMES))
    fine = fine[np.diff(fine, prepend=-np.inf) > 1e-6 * np.ptp(fine)]
    shown: dict[str, list[Curve]] = {name: [] for name in scene.models}
    for name, model in scene.models.items():
        for own, seen in zip(scene.group_curves(model, fine), observed, strict=True):
            if model.traits.semiparametric:
                edges, values = own.hazard_limits(seen.times, prob)
                shown[name].append(Curve(edges, np.column_stack([values, values[:, -1]]), steps=True))
            else:
                edges, values = own.hazard_limits(fine, prob)
                shown[name].append(Curve((edges[1:] + edges[:-1]) / 2, values, steps=False))
    quantity = "Subdistribution hazard" if scene.first.table.subdistribution else curves.HAZARD
    return scene.drawn(
        shown, observed, curves.Words("Model", "The data's own", scene.first.table.time_name, quantity), ax
    )


@dataclass(frozen=True, eq=False)
class _Scene:
    """What both plots show: `models` of the same rows, in groups, from the time `given` or the first entry on."""

    models: dict[str, Model]
    is_overlay: bool
    group: Array
    labels: list[str]
    given: float | None
    chosen_until: float | None
    prob: float

    @classmethod
    def of(
        cls, fit: Any, by: Any, until: Any, given: Any, prob: float, standardised: bool, bins: int, cuts: Any
    ) -> "_Scene":
        models = _models_of(fit)
        first = next(iter(models.values()))
        group, labels = _groups(first, by, standardised, bins, cuts)
        start = lifetimes.read_given(first, given)
        if start is not None and start >= first.table.rows.end:
            raise OptionError(f"nobody is followed past given={start:g}")
        until = None if until is None else limits.positive("until", until)
        scene = cls(models, isinstance(fit, Mapping), group, labels, start, until, limits.probability("prob", prob))
        if empty := [label for label, rows in zip(labels, scene.members(first), strict=True) if not len(rows)]:
            raise OptionError(f"nobody with {empty[0]} is followed past given={start:g}; choose an earlier time")
        if scene.until <= max(rows.start.min() for rows in scene.members(first)):
            raise OptionError(f"until={until:g} is before the curves start; choose a later time")
        return scene

    @property
    def first(self) -> Model:
        return next(iter(self.models.values()))

    @property
    def start(self) -> float:
        return float(_from_time(self.first.table.rows, self.given).start.min())

    @property
    def until(self) -> float:
        return self.chosen_until or self.first.table.rows.end

    @property
    def end(self) -> float:
        """That of the follow-up that is shown."""
        return min(self.first.table.rows.end, self.until)

    def members(self, model: Model) -> list[Rows]:
        return [_from_time(model.table.rows.take(self.group == g), self.given) for g in range(len(self.labels))]

    def times(self) -> Array:
        """With every event time, if they are few."""
        events = time_grid(_from_time(self.first.table.rows, self.given).event_times, _TIMES)
        even = [np.linspace(*ends, _TIMES // 2) for ends in ((self.start, self.end), (self.end, self.until))]
        return np.unique(np.concatenate([*even, events[events <= self.until]]))

    def group_curves(self, model: Model, times: Array) -> list[GroupCurve]:
        table = model.table
        followed = times[times <= model.support.horizon.max()]
        uncertainty = model.estimate.uncertainty(table.frame, table.rows, followed, most_draws=averages.DRAWS)
        return [GroupCurve(uncertainty, rows, self.chosen_until is not None) for rows in self.members(model)]

    def observed(self) -> list[Observed]:
        model = self.first
        ticks = curves.round_times(self.start, self.until)
        shown = []
        for g, rows in enumerate(self.members(model)):
            whole = model.table.rows.take(self.group == g)
            known = _from_time(whole.exact_part, self.given)
            at_risk = _at_risk(known, model.table.copies, ticks)
            if model.table.rows.has_brackets:
                corners = turnbull_curve(whole, self.start, model.table.recurrent)
                shown.append(Observed(corners[0], corners[1], at_risk, rows.end, steps=False))
                continue

            steps, bars = observed_curve(rows, self.start), None
            if model.table.recurrent:
                steps, bars = _observed_counts(model, rows, ticks, self.prob)
            shown.append(Observed(steps[0], steps[1], at_risk, rows.end, bars))
        return shown

    def drawn(self, shown: dict[str, list[Curve]], observed: list[Observed], words: curves.Words, ax: Any) -> Array:
        frame = curves.Frame(words, self.start, self.chosen_until, self.end, self.prob)
        groups = dict(zip(self.labels, observed, strict=True))
        if self.is_overlay:
            return curves.fits_by_group(groups, shown, frame, ax)
        return curves.groups_of_fit(groups, shown[_ONE_FIT], frame, ax)


def _models_of(fit: Any) -> dict[str, Model]:
    if not isinstance(fit, Mapping):
        return {_ONE_FIT: model_of(fit)}
    limits.count("the number of fits", len(fit), 1, _MOST_FITS)
    models = {str(name): model_of(one) for name, one in fit.items()}
    (first_name, first), *others = ((name, model.table.as_recorded.rows) for name, model in models.items())
    for name, rows in others:
        if len(rows) != len(first) or not np.allclose(_outcomes(rows), _outcomes(first)):
            raise OptionError(
                f"{first_name} and {name} were fitted to different rows or outcomes, so one curve of the data cannot "
                "stand beside both; fit both to the same rows, or draw each with ax="
            )
    return models


def _outcomes(rows: Rows) -> Array:
    return np.array([rows.start, rows.outcome.lower, rows.last_seen, rows.ended, rows.competing, rows.weight])


def _curve(own: GroupCurve, times: Array, prob: float) -> Curve:
    return Curve(*own.limits(times, prob), steps=own.uncertainty.step_times is not None)


def _words(model: Model, standardised: bool) -> curves.Words:
    if model.table.recurrent:
        quantity, observed = curves.MEAN_COUNT, "Nelson-Aalen"
    elif model.table.subdistribution:
        quantity, observed = curves.INCIDENCE, "Aalen-Johansen"
    else:
        quantity, observed = curves.SURVIVAL, "Kaplan-Meier"
    if model.table.rows.has_brackets:
        observed = "Turnbull"
    name = "Model, standardised" if standardised else "Model"
    return curves.Words(model=name, observed=observed, time=model.table.time_name, quantity=quantity)


def _standardised_curves(model: Model, by: str, times: Array, scene: _Scene) -> list[Curve]:
    """One for each level, at the times at which it is known."""
    cohort = averages.Standardised.of(model, by, averages.read_levels(model, by, None), times, scene.given)
    with unwarned():  # a curve that is missing just ends
        values = cohort.survival(0, scene.prob)["survival"]
    steps = cohort.uncertainty.step_times is not None
    return [Curve(times[~gone], values[:, k, ~gone], steps) for k, gone in enumerate(cohort.unknown)]


def _as_hazard(model: Model, curve: Observed, rows: Rows) -> Observed:
    """The slope of an observed curve, from the first entry until few are at risk."""
    counts = life_table(rows.weighted(model.table.copies[rows.subject]), np.unique(rows.stop))
    followed = counts.times[counts.at_risk >= min(_FEW_AT_RISK, counts.at_risk.max())]
    events = rows.event_times[rows.event_times < followed.max()]
    n_spans = int(np.clip(len(events) // _EVENTS_IN_SPAN, 1, _MOST_SPANS))
    inner = np.quantile(events, np.arange(1, n_spans) / n_spans, method="lower") if len(events) else []
    edges = np.unique([rows.start.min(), *inner, followed.max()])
    values = step_at(curve.times, curve.values, edges, initial=curve.values[0])
    if not curve.steps:
        values = np.interp(edges, curve.times, curve.values)
        edges, values = edges[(values > 0) | model.table.recurrent], values[(values > 0) | model.table.recurrent]
    with np.errstate(divide="ignore"):
        total = values if model.table.recurrent else -np.log(np.maximum(values, 0.0))
    hazards = np.diff(total) / np.diff(edges)
    return curve._replace(times=edges, values=np.append(hazards, hazards[-1:]), bars=None, steps=True)


def _groups(model: Model, by: Any, standardised: bool, bins: int, cuts: Any) -> Grouping:
    if not standardised:
        group, labels = group_rows(model.table, by, bins, cuts, model.risk_score)
    elif isinstance(by, str):
        group, levels = levels_of(as_values(column_of(model.table.frame, by)))
        labels = [f"{by} = {level}" for level in levels]
    else:
        raise OptionError("with standardised=True, by must be the name of one of the model's columns")
    if len(labels) > _MOST_GROUPS:
        remedy = "fit.standardised takes any levels=" if standardised else "use fewer"
        raise OptionError(f"by makes {len(labels)} groups, but only {_MOST_GROUPS} curves can be told apart; {remedy}")
    return group, labels


def _from_time(rows: Rows, start: float | None) -> Rows:
    """The follow-up of some rows after a time, until any event was found."""
    rows = rows.as_found
    if start is None:
        return rows
    return rows.take(rows.stop > start).after(start)


def _observed_counts(model: Model, rows: Rows, ticks: Array, prob: float) -> tuple[Array, Array]:
    """The times and values (2, steps) of the mean count, and the times and robust limits (3, k) at some `ticks`."""
    _, curve = pointwise(model.table, rows, prob)
    times, estimate, lower, upper = curve[["time", "estimate", "lower", "upper"]].to_numpy().T
    first, last = rows.start.min(), rows.end
    within = ticks[(ticks > first) & (ticks <= last)]
    steps = np.array([[*np.maximum(times, first), last], [*estimate, estimate[-1]]])
    return steps, np.vstack([within, step_at(times, np.array([lower, upper]), within)])


def _at_risk(rows: Rows, copies: Array, times: Array) -> Array:
    """The number of subjects who are followed just before each time, or from it if it is the first entry."""
    start = rows.start[:, None]
    has_entered = np.where(times == start.min(initial=np.inf), start == times, start < times)
    return copies[rows.subject] @ (has_entered & (times <= rows.stop[:, None]))
