"""The object that every fitting function returns."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayesgof import errors, limits
from bayesgof.core.envelopes import interval
from bayesgof.core.estimators import time_grid
from bayesgof.core.rows import Array
from bayesgof.data.columns import as_frame, name_rows
from bayesgof.data.display import Shown
from bayesgof.errors import DataError, ExtrapolationWarning, NotApplicableError, OptionError, warn
from bayesgof.inference import convergence
from bayesgof.models.base import Model
from bayesgof.models.inference_data import inference_data

METHODS = ("mcmc", "mle")


class Fit(Shown):
    """A fitted model, as returned by `fit_cox` and the other fitting functions, and taken by every check."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._model.table.formula

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows that the fit used, with all their columns."""
        return self._model.table.frame.copy()

    @property
    def n_dropped(self) -> int:
        """How many rows were left out, for missing values or zero length."""
        return self._model.table.n_dropped

    @property
    def sampler(self) -> str | None:
        """The sampler that ran, or None for a point estimate."""
        return self._model.settings.get("sampler")

    @property
    def coef(self) -> pd.Series:
        """Posterior means or estimates, by design column, on the scale of the data."""
        return pd.Series(self._model.coef, index=pd.Index(self._model.names, name="term"), name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """Posterior standard deviations or standard errors of `coef`."""
        return pd.Series(
            self._model.parameters.se[: len(self._model.names)], index=self.coef.index, name="se", copy=True
        )

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each parameter, with an equal-tailed interval and either convergence figures or a Wald test."""
        model, prob = self._model, limits.probability("prob", prob)
        labels, estimate, se, draws = model.parameters
        reach = ndtri((1 + prob) / 2) * se
        lower, upper = (estimate - reach, estimate + reach) if draws is None else interval(draws, prob)
        table = pd.DataFrame(
            {"coef": estimate, "se": se, "lower": lower, "upper": upper}, index=pd.Index(labels, name="term")
        )
        if (robust := model.robust_se()) is not None:
            table.insert(2, "robust_se", robust)
        if model.ratio_name:
            table[model.ratio_name] = np.exp(np.minimum(table["coef"], 700)).where(table.index.isin(model.table.names))
        if draws is None:
            with np.errstate(over="ignore"):
                table["pvalue"] = 2 * ndtr(-np.abs(estimate) / np.maximum(se, 1e-300))
        else:
            table[convergence.COLUMNS] = model.arrays["diagnostics"][: len(labels)]
        return table

    @cached_property
    def idata(self) -> Any:
        """The draws in ArviZ's container. Its log-likelihoods, one a subject, are computed when first read."""
        return inference_data(self._model)

    @cached_property
    def pymc_model(self) -> Any:
        """The PyMC model of the posterior."""
        return self._model.pymc_model()

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood, or log partial likelihood."""
        if "log_likelihood" not in self._model.settings:
            remedy = "" if self._model.posterior is None else "use compare for leave-one-out, or method='mle'"
            raise self._model.refusal("maximised likelihood, and so no AIC", remedy)
        return float(self._model.settings["log_likelihood"])

    @property
    def aic(self) -> float:
        """Akaike's criterion, for a maximum-likelihood fit."""
        return -2 * self.log_likelihood + 2 * int(self._model.settings["n_parameters"])

    def survival(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The chance of no event up to each time, with pointwise intervals.

        For a Fine-Gray fit this is one minus the cumulative incidence of its cause. With delayed entry, Cox and
        Aalen curves start at the earliest entry.

        Parameters
        ----------
        newdata : DataFrame or dict
            One row for each curve; it may be left out if the model has no covariates.
        times : float or sequence of float, optional
            By default, up to 100 quantiles of the event times. A time past what the data cover gets a warning.
        prob : float
            The probability of the intervals.

        Returns
        -------
        DataFrame
            Columns `row` (the index of `newdata`), `time`, `estimate`, `lower` and `upper`.
        """
        return self._predict(newdata, times, prob, True, lambda total: np.exp(-total))

    def hazard(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The hazard, as in `survival`. Where the estimate is a step function, its slope over short intervals."""
        return self._predict(newdata, times, prob, False, lambda rate: rate)

    def cumulative_hazard(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The cumulative hazard, as in `survival`."""
        return self._predict(newdata, times, prob, True, lambda total: total)

    def cumulative_incidence(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The chance of the cause of a Fine-Gray fit by each time, as in `survival`."""
        if "cause" not in self._model.settings:
            raise self._model.refusal("cumulative incidence", "use fit_fine_gray, or 1 - survival if nothing competes")
        return self._predict(newdata, times, prob, True, lambda total: -np.expm1(-total))

    def cumulative_coefficients(self, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The integrals B(t) of an Aalen fit's coefficients: `term`, `time`, `estimate`, `se`, `lower`, `upper`."""
        at = self._times(times, np.zeros(1, dtype=int))
        values = self._model.cumulative_coefficients(at, limits.probability("prob", prob))
        return _tidy("term", pd.Index(self._model.names), at, values, ["estimate", "se", "lower", "upper"])

    def _times(self, times: Any, strata: Array) -> Array:
        """The times to predict at, with a warning if they pass what the data say of any of the `strata`."""
        model, rows = self._model, self._model.table.rows
        at = _read_times(times) if times is not None else time_grid(rows.stop[rows.event], 100)
        if times is None and (known := at <= model.horizon[strata].max()).any():
            at = at[known]
        first = int(strata[model.horizon[strata].argmin()])
        if at.max() > model.horizon[first]:
            warn(
                f"{model.why_horizon(first)}; the data say nothing of the baseline at {at.max():g}",
                ExtrapolationWarning,
            )
        return at

    def _predict(
        self, newdata: Any, times: Any, prob: float, cumulative: bool, show: Callable[[Array], Array]
    ) -> pd.DataFrame:
        if self._model.posterior is None and (lost := self._model.settings.get("separated")):
            raise NotApplicableError(
                f"the estimate of {', '.join(lost)} is not finite, so predictions have no valid intervals; "
                "simplify the model, or use method='mcmc'"
            )
        if newdata is None and (needed := self._model.table.design.formula.covariate_columns):
            raise DataError(f"give newdata with the columns {', '.join(needed)}")
        frame = pd.DataFrame(index=[0]) if newdata is None else as_frame(newdata, "newdata")
        at = self._times(times, self._model.strata_of(frame))
        limits.enforce("rows x times", len(frame) * len(at), limits.ROWS, "predict for fewer")
        values = self._model.predict(frame, at, cumulative, limits.probability("prob", prob), show)
        if cumulative and (first := self._model.guessed_until):
            most = self._model.predict(frame, np.array([first]), True, prob, lambda total: total)[2].max()
            if most > 0.01:
                warn(
                    f"nobody is at risk before {first:g}, so the cumulative hazard up to then, which may be "
                    f"{most:.3g}, is a guess; use hazard, or differences of cumulative_hazard between later times",
                    ExtrapolationWarning,
                )
        if (undefined := np.isnan(values).any(axis=(0, 2))).any():
            where = name_rows(frame.index, np.asarray(undefined), "row")
            raise DataError(f"the prediction is undefined for {where} of newdata; look for missing or extreme values")
        return _tidy("row", frame.index, at, values, ["estimate", "lower", "upper"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one netCDF file that `load` and ArviZ read."""
        from bayesgof.models.storage import save

        save(self._model, path)

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        model, table = self._model, self._model.table
        counts = [f"{table.rows.n_subjects:,} {'rows' if table.unjoined else 'subjects'}"]
        counts.append(f"{table.rows.event.sum():,} events")
        counts += [f"{len(table.rows):,} rows"] * (len(table.rows) > table.rows.n_subjects)
        counts += [f"{table.rows.competing.sum():,} competing events"] * bool(table.rows.competing.any())
        counts += [f"{table.n_dropped:,} rows dropped"] * (table.n_dropped > 0)
        lines = [table.formula, ", ".join(counts)]
        if table.weighting != "none":
            lines.append(
                "Weights count repeated subjects" if table.weighting == "frequency" else "Weights are sampling weights"
            )
        if model.settings.get("robust"):
            lines.append("Standard errors are robust (sandwich)")
        if model.posterior is not None and "seed" in model.settings:
            chains, draws = model.posterior.shape
            lines.append(f"Sampler {self.sampler}: {chains} chains of {draws:,} draws, seed {model.settings['seed']}")
        notes = [f"Prior, {name}: {prior}" for name, prior in model.settings.get("priors", {}).items()]
        if "log_likelihood" in model.settings:
            notes.append(f"Log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}")
        if model.posterior is not None and model.robust_se() is not None:
            notes.append("This posterior's own spread may mislead; robust_se is the sandwich error.")
        notes += model.remarks() + [f"Warning: {message}" for _, message in model.settings.get("problems", [])]
        notes += [f"Warning: {message}" for message in model.cautions()]
        return model.title, lines, self.summary() if model.parameters.labels else None, notes


def _read_times(times: Any) -> Array:
    try:
        at = np.atleast_1d(np.asarray(times))
        if pd.api.types.infer_dtype(at.ravel()).startswith("timedelta"):
            at = (pd.to_timedelta(at) / pd.Timedelta(days=1)).to_numpy()
        at = np.empty(0) if at.dtype.kind in "Mc" else at.astype(float)
    except (TypeError, ValueError):
        at = np.empty(0)
    if at.ndim != 1 or not at.size or not (np.isfinite(at) & (at >= 0)).all():
        raise OptionError("times must be one or more finite numbers from zero on")
    return at


def _tidy(name: str, labels: pd.Index, times: Array, values: Array, columns: list[str]) -> pd.DataFrame:
    keys = {name: labels.to_flat_index().repeat(len(times)), "time": np.tile(times, len(labels))}
    return pd.DataFrame(keys | {column: part.ravel() for column, part in zip(columns, values, strict=True)})


def finish(model: Model) -> Fit:
    """Diagnose a new model, warn of its problems and hand it to the user."""
    problems = model.settings.setdefault("problems", [])
    if model.posterior is not None:
        table = convergence.diagnostics(model.posterior, model.parameters.labels)
        model.arrays["diagnostics"] = table.to_numpy()
        problems += convergence.problems(table, model.posterior, model.settings.get("remedy"))
    for category, message in problems:
        warn(message, getattr(errors, category))
    for message in model.settings.get("cautions", []):
        warn(message, errors.ValidityWarning)
    return Fit(model)


def model_of(fit: Any) -> Model:
    """The model inside a fit, for the checks."""
    if not isinstance(fit, Fit):
        hint = "wrap it with from_lifelines" if type(fit).__module__.startswith("lifelines") else "fit a model first"
        raise NotApplicableError(f"expected a bayesgof fit, not {type(fit).__name__}; {hint}")
    return fit._model
