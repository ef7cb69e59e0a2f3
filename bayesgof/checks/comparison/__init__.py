"""Rank fits of the same data, if they can be ranked against one another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.comparison.likeness import require_comparable
from bayesgof.checks.comparison.scales import scores_on_one_scale, steps_of
from bayesgof.checks.loo import Scores, is_unreliable
from bayesgof.core.envelopes import covariance_axes
from bayesgof.core.rows import Array
from bayesgof.data.display import Shown
from bayesgof.errors import NotApplicableError, OptionError
from bayesgof.figures import estimates
from bayesgof.fits.fit import Fit, model_of
from bayesgof.models.fitting import refitted
from bayesgof.models.model import Model
from bayesgof.predict.averages import mean_restricted_mean

_AS_GOOD = 10.0  # in AIC
_ROBUST_NOTE = "Events are not independent, so each parameter counts as many times as that multiplies its variance."


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """The result of `compare`.

    Attributes
    ----------
    table : DataFrame
        The best model first. `difference` is how far each is behind it, in `elpd` or in `aic`, and is never negative.
    criterion : {"loo", "aic"}
        Leave-one-out prediction for Bayesian fits, and AIC for maximum-likelihood fits.
    """

    table: pd.DataFrame
    criterion: str
    _notes: tuple[str, ...] = ()

    @shared_arguments
    def plot(self, *, ax: Any = None) -> Array:
        """Draw how far each model is behind the best.

        Parameters
        ----------
        $ax

        Returns
        -------
        ndarray of Axes
            A panel with a row for each model, and another for any restricted means.

        Examples
        --------
        >>> import bayesgof as bg
        >>> lung = bg.datasets.load_lung()
        >>> small = bg.fit_cox("Surv(time, status == 2) ~ sex", lung, method="mle")
        >>> large = bg.fit_cox("Surv(time, status == 2) ~ sex + age", lung, method="mle")
        >>> axes = bg.compare({"small": small, "large": large}).plot()
        >>> axes[0].get_xlabel()
        'AIC above the best'
        """
        difference = self.table["difference"]
        means = self.table[["restricted_mean", "lower", "upper"]] if "restricted_mean" in self.table else None
        words = "AIC above the best" if self.criterion == "aic" else "elpd below the best, with one standard error"
        return estimates.comparison(difference, self.table.get("difference_se"), words, means, ax)

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        title = "Comparison by AIC" if self.criterion == "aic" else "Comparison by PSIS leave-one-subject-out"
        return title, [], self.table, [*self._notes, "The best of these may still fit badly; check it."]


@shared_arguments
def compare(
    fits: Mapping[str, Fit], *, k: float = 2.0, time: float | None = None, progressbar: bool = True
) -> Comparison:
    """Rank Bayesian fits by leave-one-out prediction of subjects, and maximum-likelihood fits by AIC.

    Fits are refused unless their likelihoods are of one kind and describe the same subjects in the same unit of time.
    If one Bayesian fit takes times as grouped, all are scored on its steps. Cox or Fine-Gray fits with the same strata
    are scored on who fails, given that somebody does, if one uses the partial likelihood or if their default baselines
    have different numbers of levels. Otherwise, if one has a free baseline, as a Cox fit beside a parametric one does,
    all are scored on who fails and on how many do in each of five periods, since the likelihood would charge that
    baseline for each of its levels. With clusters or recurrent events, AIC counts the effective number of parameters,
    and posteriors are ranked only if each cluster is one subject.

    Parameters
    ----------
    fits : dict
        Two or more fits, by name.
    k : float
        The penalty for each parameter in `-2 log L + k * parameters`; `log(events)` gives BIC. It applies only to
        maximum-likelihood fits.
    time : float, optional
        With it, each fit's `restricted_mean` up to this time stands beside its score, with its 95% limits. That is the
        mean over the subjects. Past follow-up, it shows where fits that agree on the data differ in the tail.
    $progressbar

    Returns
    -------
    Comparison
        A table of the fits with the best first, and how far each is behind it.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using leave-one-out cross-validation and WAIC.

    Examples
    --------
    >>> import bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> formula = "Surv(time, status == 2) ~ sex"
    >>> families = ["exponential", "weibull"]
    >>> fits = {family: bg.fit_parametric(formula, lung, family=family, method="mle") for family in families}
    >>> bg.compare(fits).table.index[0]
    'weibull'
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise OptionError("compare needs a dict of two or more fits, such as {'linear': fit1, 'log': fit2}")
    models = _with_ties_alike({name: model_of(fit) for name, fit in fits.items()})
    k = limits.positive("k", k)
    time = None if time is None else limits.positive("time", time)
    ranking = _ranked(models, k, progressbar)
    return ranking if time is None else _with_means(ranking, models, time)


def _ranked(models: dict[str, Model], k: float, progressbar: bool) -> Comparison:
    orders = require_comparable(models)
    first = next(iter(models))
    if models[first].estimate.criterion == "aic":
        notes: tuple[str, ...] = (_ROBUST_NOTE,) if models[first].estimate.robust else ()
        return Comparison(table=_aic_table(models, penalty=k), criterion="aic", _notes=notes)
    if k != 2:
        raise OptionError("k is the penalty of AIC, but Bayesian fits are compared by leave-one-out")
    scores, notes = scores_on_one_scale(models, orders, progressbar)
    copies = models[first].table.copies[orders[first]]
    return Comparison(table=_loo_table(scores, orders, copies), criterion="loo", _notes=notes)


def _with_means(ranking: Comparison, models: dict[str, Model], time: float) -> Comparison:
    """With each fit's restricted mean, and past follow-up a note on how far those of the good fits differ."""
    means = [mean_restricted_mean(models[name], time, prob=0.95) for name in ranking.table.index]
    table = ranking.table.join(pd.DataFrame(means, ranking.table.index, ["restricted_mean", "lower", "upper"]))
    end = next(iter(models.values())).table.rows.end
    note = f"Restricted means are up to time {time:g}, and follow-up ends at {end:.4g}."
    margin = _AS_GOOD if ranking.criterion == "aic" else _AS_GOOD / 2
    good = table["restricted_mean"][table["difference"] <= margin].dropna()
    if time > end and len(good) > 1:
        note += (
            f" The {len(good)} fits within {margin:g} of the best give {good.min():.3g} to {good.max():.3g}; "
            "the score says nothing of which tail is right."
        )
    return replace(ranking, table=table, _notes=(*ranking._notes, note))


def _with_ties_alike(models: dict[str, Model]) -> dict[str, Model]:
    """If some estimates took the times as grouped by themselves, the others that were left to choose do so too."""
    choosing = {
        name: model for name, model in models.items() if model.estimate.criterion == "aic" and model.spec.chooses_ties
    }
    exact = [name for name, model in choosing.items() if steps_of(model) is None]
    if len(exact) == len(choosing):
        return models
    return models | {name: refitted(models[name], {"ties": "grouped"}) for name in exact}


def _effective_parameters(name: str, model: Model) -> float:
    """Their number; for a robust fit Takeuchi's, in which each counts as its robust variance over the model's own."""
    assert model.record.n_parameters is not None
    if not model.estimate.robust:
        return model.record.n_parameters
    estimate = model.estimate
    free = np.flatnonzero(~np.isnan(estimate.plain_se))
    if np.isnan(estimate.se[free]).any():
        raise NotApplicableError(f"{name} has a term with no robust error, so what it would gain by chance is unknown")
    # Each counts by what it adds to those before it. An intercept comes last, since its meaning depends on units.
    free = free[np.argsort([estimate.labels[j] == "Intercept" for j in free], kind="stable")]
    own = covariance_axes(model.inverse_information()) @ model.to_user[free].T
    errors = np.linalg.norm(own, axis=0)
    _, triangle = np.linalg.qr(own / errors)
    independent = np.linalg.pinv(triangle.T) @ (model.to_user[free] / errors[:, None])
    ratios = ((independent @ estimate.inner_covariance) * independent).sum(axis=1)
    ratios *= estimate.for_few_clusters.inflation[free] ** 2
    return model.record.n_parameters + float(ratios.sum()) - len(free)


def _aic_table(models: dict[str, Model], penalty: float) -> pd.DataFrame:
    """A row for each fit, with the lowest AIC first."""
    columns = {
        "log_likelihood": [Fit(model).log_likelihood for model in models.values()],
        "n_parameters": [_effective_parameters(name, model) for name, model in models.items()],
    }
    table = pd.DataFrame(columns, index=pd.Index(list(models), name="model"))
    table["aic"] = -2 * table["log_likelihood"] + penalty * table["n_parameters"]
    table["difference"] = table["aic"] - table["aic"].min()
    return table.sort_values("aic", kind="stable")


def _loo_table(scores: dict[str, Scores], orders: dict[str, Array], copies: Array) -> pd.DataFrame:
    """A row for each fit, with the highest elpd first. Each subject counts `copies` (subjects,) times."""
    elpd = np.array([own.elpd[orders[name]] for name, own in scores.items()])  # (fits, subjects)
    total_elpd = elpd @ copies
    behind_best = elpd[total_elpd.argmax()] - elpd
    columns = {
        "elpd": total_elpd,
        "se": _standard_error_of_sum(elpd, copies),
        "p_loo": [(own.lppd - own.elpd)[orders[name]] @ copies for name, own in scores.items()],
        "difference": behind_best @ copies,
        "difference_se": _standard_error_of_sum(behind_best, copies),
        "n_high_k": [is_unreliable(own.pareto_k).sum() for own in scores.values()],
    }
    table = pd.DataFrame(columns, index=pd.Index(list(scores), name="model"))
    return table.sort_values("difference", kind="stable")


def _standard_error_of_sum(values: Array, copies: Array) -> Array:
    """For each row of `values` (fits, subjects), the root of the number of subjects times their sample variance."""
    n_subjects = copies.sum()
    mean = values @ copies / n_subjects
    sum_of_squares = (values - mean[:, None]) ** 2 @ copies
    return np.sqrt(sum_of_squares * n_subjects / max(n_subjects - 1, 1))
