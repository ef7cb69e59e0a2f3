"""A column's effect, drawn against its value and against time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.core.rows import Array
from bayesgof.data.columns import as_values, column_of, is_factor, levels_of, some
from bayesgof.data.display import number
from bayesgof.errors import DataError, OptionError
from bayesgof.figures import effects, style
from bayesgof.fits.fit import Fit, model_of
from bayesgof.models.model import Model
from bayesgof.predict import prediction
from bayesgof.predict.extrapolation import vet_covariates
from bayesgof.predict.ratios import LogRatio, depends_on, typical_others

_FEW_VALUES = 5  # a column with no more is drawn value by value
_POINTS = 100
_SHOWN_RANGE = (0.01, 0.99)
_MOST_CURVES = 7


@shared_arguments
def plot_effect(
    fit: Fit,
    column: str,
    *,
    against: str = "auto",
    reference: Any = None,
    at: Mapping[str, Any] | None = None,
    prob: float = 0.95,
    axis: str = "auto",
    ax: Any = None,
) -> Array:
    """Draw the hazard ratio for a column, through every term that reads it: a line, a curve, a factor or `tv()`.

    Against its value, the middle 98% of a numeric column is drawn, at the median event time if the ratio varies.
    Against time, each level is drawn, or the upper quartile of a numeric column against its lower one.

    Parameters
    ----------
    $fit
    column : str
        A column of the data that the model reads.
    against : {"auto", "value", "time"}
        By default its value, and time too if the ratio changes over time.
    reference : optional
        The value at which the ratio is one. By default it is the first level, or the median.
    at : dict, optional
        Values of other columns. Those that matter and are not given are at their medians or commonest levels, and the
        title names them.
    $prob
    $axis
    $ax

    Returns
    -------
    ndarray of Axes
        One or two panels. `Fit.hazard_ratio` gives their numbers.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ s(bili) + tv(edema)", bg.datasets.load_pbc(), method="mle")
    >>> [ax.get_xlabel() for ax in bg.plot_effect(fit, "bili")]
    ['bili']
    >>> [ax.get_xlabel() for ax in bg.plot_effect(fit, "edema")]
    ['edema', 'time']
    """
    model = model_of(fit)
    limits.choice("against", against, ("auto", "value", "time"))
    limits.choice("axis", axis, style.AXES)
    effect = _Effect(model, column, reference, dict(at or {}), limits.probability("prob", prob))
    varies = not effect.over_time.is_constant()
    panels = []
    if against == "value" or (against == "auto" and not (varies and len(effect.values) == 2)):
        panels.append(effect.against_value(varies, axis))
    if against == "time" or (against == "auto" and varies):
        panels.append(effect.against_time())
    quantity = "Subdistribution hazard ratio" if model.table.subdistribution else "Hazard ratio"
    return effects.hazard_ratios(panels, quantity, prob, ax)


class _Effect:
    """The contrasts to draw for one column. `values` are those on the axis, and `observed` those of the rows."""

    def __init__(self, model: Model, column: str, reference: Any, at: dict[str, Any], prob: float) -> None:
        self.model = model
        self.column = column
        self.prob = prob
        self.observed = _observed_values(model, column, at)
        _, levels = levels_of(self.observed)
        self.has_levels = is_factor(self.observed) or len(levels) <= _FEW_VALUES
        if self.has_levels:
            self.values = levels
            self.reference = levels[0] if reference is None else reference
            self.base = self.reference
            self.compared = [level for level in levels if level != self.reference][:_MOST_CURVES]
        else:
            shares = [*_SHOWN_RANGE, 0.25, 0.5, 0.75]
            low, high, lower, median, upper = np.quantile(self.observed, shares, method="inverted_cdf").tolist()
            self.values = self._spread_values(*((low, high) if low < high else (levels[0], levels[-1])))
            self.reference = median if reference is None else reference
            self.base = lower if reference is None else reference
            self.compared = [upper if upper != self.base else self.values[-1]]

        others = typical_others(model, [column, *at])
        self.held = others | at
        vet_covariates(model, pd.DataFrame({column: [self.reference]}).assign(**self.held), "reference= and at=")
        frame = self._frame(self.compared, self.base)
        self.over_time = LogRatio(model, frame, prediction.times_for(model, frame, None, warns=False))
        self.matters = [*depends_on(self.over_time, list(others)), *at]

    def _spread_values(self, low: float, high: float) -> list[Any]:
        """Even steps, and quantiles, which a skewed column needs. A column used as a factor keeps its own values."""
        values = np.union1d(np.linspace(low, high, _POINTS), np.quantile(self.observed, np.linspace(*_SHOWN_RANGE)))
        typical = self.model.table.frame.iloc[np.zeros(len(values), dtype=int)]
        try:
            self.model.table.new_rows(typical.assign(**{self.column: values}))
        except DataError:
            return np.unique(self.observed).tolist()
        return values.tolist()

    def _frame(self, values: list[Any], reference: Any) -> pd.DataFrame:
        return pd.DataFrame({self.column: [*values, *[reference] * len(values)]}).assign(**self.held)

    def _title(self, *parts: str) -> str:
        held = ", ".join(f"{name} = {number(self.held[name])}" for name in self.matters[:3])
        if len(self.matters) > 3:
            held += f" and {len(self.matters) - 3} more"
        return "\n".join([*parts, f"where {held}"] if held else parts)

    def against_value(self, varies: bool, axis: str) -> effects.Panel:
        times = self.over_time.times
        time = times[[(len(times) - 1) // 2]]
        limits = LogRatio(self.model, self._frame(self.values, self.reference), time).limits(self.prob)
        when = f", at time {time[0]:.4g}" if varies else ""
        return effects.Panel(
            axis=self.column,
            title=self._title(f"Against {self.column} = {number(self.reference)}{when}"),
            x=np.array([number(value) for value in self.values] if self.has_levels else self.values),
            curves={"Estimate": limits[:, :, 0]},
            shape="points" if self.has_levels else "line",
            rug=None if self.has_levels else self.observed,
            scale=None if self.has_levels else style.quantile_scale(self._shown_values(), axis),
        )

    def _shown_values(self) -> Array:
        return np.clip(self.observed.astype(float), self.values[0], self.values[-1])

    def against_time(self) -> effects.Panel:
        limits = self.over_time.limits(self.prob).swapaxes(0, 1)
        labels = [f"{self.column} = {number(value)}" for value in self.compared]
        against = f"gainst {self.column} = {number(self.base)}"
        return effects.Panel(
            axis=self.model.table.time_name,
            title=self._title(f"{labels[0]} a{against}" if len(labels) == 1 else f"A{against}"),
            x=self.over_time.times,
            curves=dict(zip(labels if len(labels) > 1 else ["Estimate"], limits, strict=True)),
            shape="steps" if self.model.traits.semiparametric else "line",
        )


def _observed_values(model: Model, column: Any, at: dict[str, Any]) -> Any:
    table = model.table
    known = table.parsed.covariate_columns
    for name in [column, *at]:
        if not isinstance(name, str) or (name not in known and not model.traits.reads_frame):
            raise OptionError(f"{name!r} is not one of the model's columns, which are {some(known, 12) or 'none'}")
    if column in at:
        raise OptionError(f"at is for the other columns; give the value of {column} to compare with as reference")
    values = as_values(column_of(table.frame, column).repeat(table.rows.repeats).dropna())
    if not is_factor(values) and values.dtype.kind == "M":
        raise DataError(f"{column} holds dates; make a column of numbers, and fit and draw that")
    return values
