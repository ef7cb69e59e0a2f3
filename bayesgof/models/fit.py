"""The object that every fitting function returns."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.data.display import Shown
from bayesgof.errors import NotApplicableError
from bayesgof.models import prediction, summary
from bayesgof.models.capabilities import InPyMC
from bayesgof.models.fitting import refitted
from bayesgof.models.protocol import Model
from bayesgof.models.storage.codec import tag_of
from bayesgof.models.storage.files import write_model
from bayesgof.models.uncertainty.inference_data import inference_data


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
        return self._model.record.sampler

    @property
    def coef(self) -> pd.Series:
        """Posterior means or estimates, by design column, on the scale of the data."""
        terms = pd.Index(self._model.names, name="term")
        return pd.Series(self._model.coef, index=terms, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """Posterior standard deviations or standard errors of `coef`; with clusters, sandwich errors."""
        terms = self.coef.index
        return pd.Series(summary.standard_errors(self._model)[: len(terms)], index=terms, name="se", copy=True)

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood, or log partial likelihood."""
        model = self._model
        if model.record.log_likelihood is None:
            remedy = "" if model.posterior is None else "use compare for leave-one-out, or method='mle'"
            raise model.refusal("maximised likelihood, and so no AIC", remedy)
        return float(model.record.log_likelihood)

    @property
    def aic(self) -> float:
        """Akaike's criterion, for a maximum-likelihood fit."""
        return summary.aic(self.log_likelihood, self._model)

    @cached_property
    def idata(self) -> Any:
        """The draws in ArviZ's container. Its log-likelihoods, one a subject, are computed when first read."""
        return inference_data(self._model)

    @cached_property
    def pymc_model(self) -> Any:
        """The PyMC model of the posterior."""
        model = self._model
        if model.posterior is None:
            raise model.refusal("PyMC model", "fit it with method='mcmc'")
        if not isinstance(model, InPyMC):
            raise model.refusal("PyMC model")
        return model.pymc_model()

    @shared_arguments
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters.

        Parameters
        ----------
        $prob

        Returns
        -------
        DataFrame
            A row for each parameter: `coef`, `se`, the equal-tailed limits `lower` and `upper`, and the ratio that
            `exp(coef)` stands for. A posterior has `r_hat`, `ess_bulk` and `ess_tail`, and an estimate Wald's `pvalue`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> fit.summary().loc["sex"].round(3).to_dict()
        {'coef': -0.531, 'se': 0.167, 'lower': -0.859, 'upper': -0.203, 'hazard_ratio': 0.588, 'pvalue': 0.001}
        """
        return summary.parameter_table(self._model, limits.probability("prob", prob))

    def refit(self, formula: str | None = None, **changes: Any) -> Fit:
        """Make the same call again with something changed.

        Priors, options and the seed are kept, and so are the rows, so that the two fits can be compared. This works on
        a loaded fit too. On a change to a point estimate, priors and other options of the posterior are left behind.
        A prior for a term that the new formula lacks is left behind with a warning. So, without one, is
        `sampler="metropolis"` if the new terms need NUTS.

        Parameters
        ----------
        formula : str, optional
            A whole formula, with its left side. By default it is the same.
        **changes : dict
            Any arguments of the function that made the fit, `data` among them.

        Returns
        -------
        Fit
            The new fit. This one is unchanged.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ bili", bg.datasets.load_pbc(), method="mle")
        >>> better = fit.refit("Surv(time, status == 2) ~ log(bili)")
        >>> round(fit.aic - better.aic)
        56
        """
        if formula is not None:
            changes["formula"] = formula
        return Fit(refitted(self._model, changes))

    @shared_arguments
    def survival(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Predict the chance of no event up to each time, with pointwise intervals.

        For a Fine-Gray fit this is one minus the cumulative incidence of its cause. With delayed entry, Cox and
        Aalen curves start at the earliest entry.

        Parameters
        ----------
        $newdata
        $times
        $prob

        Returns
        -------
        DataFrame
            Columns `row` (the index of `newdata`), `time`, `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> fit.survival({"sex": [1, 2]}, times=365)["estimate"].round(2).tolist()
        [0.34, 0.53]
        """
        return prediction.predictions(
            self._model, newdata, times, prob, cumulative=True, transform=lambda total: np.exp(-total)
        )

    @shared_arguments
    def hazard(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Predict the hazard at each time, with pointwise intervals.

        Where the estimate of the cumulative hazard is a step function, this is its slope over short intervals.

        Parameters
        ----------
        $newdata
        $times
        $prob

        Returns
        -------
        DataFrame
            As for `survival`, in events per unit of time.

        Examples
        --------
        >>> import bayesgof as bg
        >>> lung = bg.datasets.load_lung()
        >>> fit = bg.fit_parametric("Surv(time, status == 2) ~ 1", lung, family="exponential", method="mle")
        >>> fit.hazard(times=100)["estimate"].round(5).tolist()
        [0.00237]
        """
        return prediction.predictions(self._model, newdata, times, prob, cumulative=False)

    @shared_arguments
    def cumulative_hazard(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Predict the cumulative hazard up to each time, with pointwise intervals.

        Parameters
        ----------
        $newdata
        $times
        $prob

        Returns
        -------
        DataFrame
            As for `survival`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> fit.cumulative_hazard({"sex": [1]}, times=365)["estimate"].round(1).tolist()
        [1.1]
        """
        return prediction.predictions(self._model, newdata, times, prob, cumulative=True)

    @shared_arguments
    def cumulative_incidence(self, newdata: Any = None, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Predict the chance of the cause of a Fine-Gray fit by each time, with pointwise intervals.

        Parameters
        ----------
        $newdata
        $times
        $prob

        Returns
        -------
        DataFrame
            As for `survival`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_fine_gray("Surv(time, status) ~ log(bili)", bg.datasets.load_pbc(), cause=2, method="mle")
        >>> fit.cumulative_incidence({"bili": [1, 5]}, times=1826)["estimate"].round(2).tolist()
        [0.15, 0.51]
        """
        if not self._model.traits.subdistribution:
            raise self._model.refusal("cumulative incidence", "use fit_fine_gray, or 1 - survival if nothing competes")
        return prediction.predictions(
            self._model, newdata, times, prob, cumulative=True, transform=lambda total: -np.expm1(-total)
        )

    @shared_arguments
    def cumulative_coefficients(self, times: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Give the integrals B(t) of an Aalen fit's coefficients, with pointwise intervals.

        Parameters
        ----------
        $times
        $prob

        Returns
        -------
        DataFrame
            Columns `term`, `time`, `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_aalen("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="ols")
        >>> fit.cumulative_coefficients(times=365).set_index("term")["estimate"].round(1).to_dict()
        {'Intercept': 1.5, 'sex': -0.4}
        """
        return prediction.cumulative_coefficients(self._model, times, prob)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one netCDF file that `load` and ArviZ read.

        Parameters
        ----------
        path : str or path
            The file. One that exists is replaced, but only once the new one is whole.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "lung.nc"))
        """
        if tag_of(self._model) is None:
            raise self._model.refusal("saved form", "it holds your own functions, so save the posterior with ArviZ")
        write_model(self._model, path)

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        model = self._model
        table = self.summary() if model.parameters.labels else None
        return model.title, summary.heading(model), table, summary.footnotes(model)


def model_of(fit: Any) -> Model:
    """The model inside a fit, for the checks."""
    if not isinstance(fit, Fit):
        hint = "wrap it with from_lifelines" if type(fit).__module__.startswith("lifelines") else "fit a model first"
        raise NotApplicableError(f"expected a bayesgof fit, not {type(fit).__name__}; {hint}")
    return fit._model
