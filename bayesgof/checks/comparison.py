"""Rank fits of the same data, if they can be ranked against one another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.loo import Scores, by_partial_likelihood, is_unreliable, leave_one_out, on_steps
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
_STEPS_NOTE = "Times are grouped, so each fit is scored by the chance that it gives to each subject's step."
_ROBUST_NOTE = "Events are not independent, so each parameter counts as many times as that multiplies its variance."
_PARTIAL_NOTE = "Each fit is scored by its partial likelihood: on who fails, given that somebody does."
_LEVELS_NOTE = (
    "The Cox baselines have from {fewest:,} to {most:,} levels, and each level costs up to about one in elpd, though "
    "it may do predicted risks no harm. So this ranking favours the fewest; validate compares the risks themselves."
)
# Posteriors can be scored on one scale if the kinds of their likelihoods lie within one of these sets.
FULL_KINDS = {"full", "grouped", "grouped parametric"}
FINE_GRAY_KINDS = {"Fine-Gray", "grouped Fine-Gray"}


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
    have different numbers of levels. With clusters or recurrent events, AIC counts the effective number of parameters,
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
    scores, notes = _scores_on_one_scale(models, orders, progressbar)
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
    exact = [name for name, model in choosing.items() if _steps_of(model) is None]
    if len(exact) == len(choosing):
        return models
    return models | {name: refitted(models[name], {"ties": "grouped"}) for name in exact}


def _steps_of(model: Model) -> Array | None:
    """The times of the events, if a fit takes them as grouped."""
    return np.unique(model.table.rows.event_times) if model.table.takes_visits else model.traits.step_times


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


def _scores_on_one_scale(
    models: dict[str, Model], orders: dict[str, Array], progressbar: bool
) -> tuple[dict[str, Scores], tuple[str, ...]]:
    """Leave-one-out scores that can be compared, and notes on how they were made so."""
    step_times = [steps for model in models.values() if (steps := _steps_of(model)) is not None]
    kinds = {model.traits.likelihood for model in models.values()}
    partly_grouped_fine_gray = kinds == FINE_GRAY_KINDS
    if step_times and not partly_grouped_fine_gray:
        return _scores_on_steps(models, step_times[0], progressbar), (_STEPS_NOTE,)

    risk_set_models = _with_same_risk_sets(models, orders)
    any_partial = any(model.traits.from_partial_likelihood for model in risk_set_models.values())
    # Each level of a baseline costs elpd, which must not count against the term for whose sake it was cut.
    levels = {model.traits.automatic_levels for model in models.values()}
    unlike_by_default = len(levels) > 1 and 0 not in levels
    if risk_set_models and (partly_grouped_fine_gray or any_partial or unlike_by_default):
        scores = {name: by_partial_likelihood(model, f"{name}: ") for name, model in risk_set_models.items()}
        return scores, (_PARTIAL_NOTE,)

    scores = {name: leave_one_out(model, f"{name}: ", progressbar).scores for name, model in models.items()}
    levels.discard(0)
    if len(levels) > 1:
        return scores, (_LEVELS_NOTE.format(fewest=min(levels), most=max(levels)),)
    return scores, ()


def _scores_on_steps(models: dict[str, Model], step_times: Array, progressbar: bool) -> dict[str, Scores]:
    """Score fits of grouped times by their own likelihood, and the others by their chances for the same steps."""
    step_score = on_steps(step_times)
    scores = {}
    for name, model in models.items():
        score = step_score if _steps_of(model) is None else None
        scores[name] = leave_one_out(model, f"{name}: ", progressbar, score).scores
    return scores


def _with_same_risk_sets(models: dict[str, Model], orders: dict[str, Array]) -> dict[str, Model]:
    """All the models, if all are Cox or Fine-Gray fits with the same strata; otherwise none of them."""
    first = next(iter(models.values()))
    risk_set_models = {}
    for name, model in models.items():
        if not model.traits.partial_likelihood or not same_strata(first, model, orders[name]):
            return {}
        risk_set_models[name] = model
    return risk_set_models


def require_comparable(models: dict[str, Model]) -> dict[str, Array]:
    """Refuse unlike fits. For each fit, return the order (subjects,) that lines up its subjects with the first's."""
    first_name, first = next(iter(models.items()))
    orders = {}
    for name, model in models.items():
        _require_likelihood(name, model)
        _require_one_scale(first_name, first, name, model)
        _require_independence_alike(first_name, first, name, model)
        order = _match_subjects(first_name, first, name, model)
        depends_on_risk_sets = model.traits.likelihood not in FULL_KINDS
        if depends_on_risk_sets and not same_strata(first, model, order):
            raise NotApplicableError(
                f"{first_name} and {name} put subjects in different strata, so their risk sets differ"
            )
        orders[name] = order
    return orders


def same_strata(first: Model, model: Model, order: Array) -> bool:
    """Whether two fits divide the subjects alike, whatever they call the strata. `order` lines up those of `model`."""
    first_codes, _ = pd.factorize(_final_stratum(first))
    codes, _ = pd.factorize(_final_stratum(model)[order])
    return np.array_equal(first_codes, codes)


def _require_likelihood(name: str, model: Model) -> None:
    if model.traits.likelihood is None:
        raise NotApplicableError(f"{name} ({model.title}) has no likelihood to rank it by")
    if model.table.weighting == "sampling":
        raise NotApplicableError(f"{name} has sampling weights, so its likelihood is not one that can be ranked")


def _require_one_scale(first_name: str, first: Model, name: str, model: Model) -> None:
    """Refuse two fits unless they were made by one method and their likelihoods can be put on one scale."""
    criterion = model.estimate.criterion
    if criterion != first.estimate.criterion:
        raise NotApplicableError(
            f"one of {first_name} and {name} is Bayesian and the other is not; fit both by one method"
        )
    kinds = {model.traits.likelihood, first.traits.likelihood}
    can_share_a_scale = criterion == "loo" and (kinds <= FULL_KINDS or kinds == FINE_GRAY_KINDS)
    if len(kinds) > 1 and not can_share_a_scale:
        raise NotApplicableError(
            f"{first_name} has a likelihood of kind '{first.traits.likelihood}' and {name} of kind "
            f"'{model.traits.likelihood}', which are on different scales; with method='mcmc', Cox and parametric fits "
            "both have full likelihoods"
        )


def _require_independence_alike(first_name: str, first: Model, name: str, model: Model) -> None:
    """A ranking that takes a cluster's members for independent favours any term that differs between clusters."""
    if model.estimate.criterion == "loo" and model.table.dependent_subjects:
        raise NotApplicableError(
            f"{name} has clusters, and leaving out one subject would favour any term that differs between them; "
            "compare the fits with method='mle', or give them a frailty in place of cluster()"
        )
    if model.estimate.criterion == "aic" and model.estimate.robust != first.estimate.robust:
        raise NotApplicableError(
            f"only one of {first_name} and {name} is robust; give both the same cluster() or robust=, or neither"
        )


def _match_subjects(first_name: str, first: Model, name: str, model: Model) -> Array:
    """The order that gives the subjects of `model` the outcomes of those of `first`. Refuse if there is none."""
    first_outcomes = _outcomes(first)
    outcomes = _outcomes(model)
    if len(first_outcomes) != len(outcomes):
        raise NotApplicableError(
            f"{first_name} and {name} were fitted to different rows ({len(first_outcomes):,} and {len(outcomes):,} "
            "subjects); drop the rows with missing values in any model's columns first"
        )
    candidates = _candidate_orders(first.table.subject_index, model.table.subject_index)
    for order in candidates:
        if np.allclose(outcomes[order], first_outcomes, rtol=1e-9, atol=0):
            return order

    # A change of unit would multiply the three columns of times, and leave the three columns of counts alone.
    ratio = outcomes[:, 0].sum() / first_outcomes[:, 0].sum()
    rescaled = first_outcomes * [ratio, ratio, ratio, 1, 1, 1]
    if np.allclose(outcomes[candidates[0]], rescaled, rtol=1e-6, atol=0):
        raise NotApplicableError(
            f"{first_name} and {name} use different time units (by a factor of {ratio:.6g}); refit in one unit"
        )
    raise NotApplicableError(
        f"{first_name} and {name} were fitted to different rows: their times, events or weights differ"
    )


def _candidate_orders(first_labels: pd.Index, labels: pd.Index) -> list[Array]:
    """The ways to line up subjects, best first: by label if that is possible, and then by position."""
    by_position = np.arange(len(first_labels))
    if labels.is_unique and first_labels.isin(labels).all():
        return [labels.get_indexer(first_labels), by_position]
    return [by_position]


def _outcomes(model: Model) -> Array:
    """Each subject's last exit, time at risk, sum of event times, events, competing events, copies: (subjects, 6).

    A bracket's row is at risk until it opens, and its event is where it closes.
    """
    rows = model.table.as_recorded.rows
    last_exit = np.zeros(rows.n_subjects)
    np.maximum.at(last_exit, rows.subject, rows.last_seen)
    time_at_risk = rows.outcome.exact_part.length
    event_time = rows.last_seen * rows.ended
    sums = rows.by_subject(np.column_stack([time_at_risk, event_time, rows.ended, rows.competing]))
    return np.column_stack([last_exit, sums, model.table.copies])


def _final_stratum(model: Model) -> Array:
    """The stratum in which each subject ends: (subjects,)."""
    rows = model.table.rows
    by_exit = np.argsort(rows.last_seen, kind="stable")
    stratum = np.empty(rows.n_subjects, dtype=int)
    stratum[rows.subject[by_exit]] = rows.stratum[by_exit]  # A subject's later rows overwrite its earlier ones.
    return stratum
