"""The object that every fitting function returns."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.data.display import Shown
from bayesgof.errors import NotApplicableError
from bayesgof.fits.predictions import Predicting
from bayesgof.io.saving.files import write_model
from bayesgof.io.saving.withholding import as_saved, with_codes
from bayesgof.models import summary
from bayesgof.models.fitting import refitted
from bayesgof.models.in_pymc.building import pymc_model
from bayesgof.models.model import Model
from bayesgof.predict.term_tests import term_tests


class Fit(Predicting, Shown):
    """A fitted model, as returned by `fit_cox` and the other fitting functions, and taken by every check."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._model.table.formula

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows that the fit used, with all their columns; for a loaded fit, those that were saved."""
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
        """Posterior standard deviations or standard errors of `coef`; in a robust fit, corrected sandwich errors."""
        terms = self.coef.index
        return pd.Series(self._model.estimate.se[: len(terms)], index=terms, name="se", copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of `coef`, whose diagonal holds the squares of `se`."""
        terms = self.coef.index
        values = self._model.estimate.covariance[: len(terms), : len(terms)]
        return pd.DataFrame(values, index=terms, columns=terms, copy=True)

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
        """The draws in ArviZ's container, as the trace of `pymc_model`, with log priors and log-likelihoods.

        Subjects go by codes, as in a saved fit, in the order of their first rows.
        """
        from bayesgof.io.inference_data import inference_data  # which loads xarray

        return inference_data(self._model)

    @cached_property
    def pymc_model(self) -> Any:
        """The PyMC model of the posterior. Its free variables are in `idata`; it observes each subject's `events`."""
        return pymc_model(with_codes(self._model))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle is the whole fit, with all its data. `pymc_model` and `idata` are built again when asked for."""
        return {name: value for name, value in vars(self).items() if name not in ("pymc_model", "idata")}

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
            `exp(coef)` stands for, with its limits `ratio_lower` and `ratio_upper`. A posterior has `r_hat`, `ess_bulk`
            and `ess_tail`, and an estimate Wald's `pvalue`. In a robust fit, `se` and the limits allow for few
            clusters, with `df` degrees of freedom. `sandwich_se` is R's error, and `posterior_sd` the draws' spread.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> fit.summary().loc["sex", ["coef", "hazard_ratio", "ratio_lower", "ratio_upper"]].round(3).to_dict()
        {'coef': -0.531, 'hazard_ratio': 0.588, 'ratio_lower': 0.424, 'ratio_upper': 0.816}
        """
        return summary.parameter_table(self._model, limits.probability("prob", prob))

    def term_tests(self) -> pd.DataFrame:
        """Test whether each whole term has any effect: all of a factor, a spline, a curve or a changing coefficient.

        This is Wald's test, from the estimates or posterior means and their covariance. Under a prior that shrinks,
        as in a Bayesian `s()` or `tv()`, it errs towards large p-values. A term that is also in an interaction is
        tested where its partners are zero or at their reference levels. An Aalen fit's effects are averaged over time.

        Returns
        -------
        DataFrame
            A row for each term, with its degrees of freedom `df`, the chi-square `statistic` and the `pvalue`. In a
            robust fit, that comes from Hotelling's law.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ s(age) + C(edema)", bg.datasets.load_pbc(), method="mle")
        >>> fit.term_tests()["df"].to_dict()
        {'s(age)': 4, 'C(edema)': 2}
        """
        return term_tests(self._model)

    def refit(self, formula: str | None = None, **changes: Any) -> Fit:
        """Make the same call again with something changed.

        Priors, options and the seed are kept, and so are the rows, so that the two fits can be compared. This works on
        a loaded fit too. On a change to a point estimate, priors and other options of the posterior are left behind.
        Priors are left behind with a warning if the new formula lacks their terms, or if coefficients mean something
        else in the new family. So, without one, are a family's own options, and `sampler="metropolis"` on a frailty.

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

    def save(self, path: str | os.PathLike[str], *, keep: Iterable[str] | str | None = None) -> None:
        """Write the fit to one netCDF file that `load` and ArviZ read.

        The file holds each row's values in the columns that the model uses, and no other column. The index, and the
        labels of subjects and clusters, become codes such as `#17`. So do the groups of `(1 | g)` if they are people.

        Parameters
        ----------
        path : str or path
            The file. A saved fit that is there is replaced, once the new one is whole.
        keep : list of str, or "all", optional
            Other columns to store, for later checks and refits. Name the column of subjects or groups to store its
            real labels. `"all"` stores the whole frame and its index.

        Raises
        ------
        FileFormatError
            If `path` is a file of any other kind, which is left as it is.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", bg.datasets.load_lung(), method="mle")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "lung.nc"), keep=["age"])
        ...     list(bg.load(pathlib.Path(folder, "lung.nc")).data)
        ['time', 'status', 'age', 'sex']
        """
        if self._model.spec_to_repeat() is None:
            raise self._model.refusal("saved form", "it holds your own functions, so save the posterior with ArviZ")
        write_model(as_saved(self._model, keep), path)

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        model = self._model
        table = self.summary() if model.estimate.labels else None
        return model.title, summary.heading(model), table, summary.footnotes(model)


def model_of(fit: Any) -> Model:
    """The model inside a fit, for the checks."""
    if not isinstance(fit, Fit):
        if hasattr(fit, "transitions"):
            example = f"fit.transitions[{next(iter(fit.transitions))!r}]"
            raise NotApplicableError(
                f"this takes the fit of one transition, such as {example}; "
                "for all together there are check, repair, validate, occupancy_bands and plot_states"
            )
        hint = "wrap it with from_lifelines" if type(fit).__module__.startswith("lifelines") else "fit a model first"
        raise NotApplicableError(f"expected a bayesgof fit, not {type(fit).__name__}; {hint}")
    return fit._model
