"""Rank fits of the same data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks.loo import PARETO_LIMIT, Scores, by_partial_likelihood, leave_one_out, on_steps
from bayesgof.core.rows import Array
from bayesgof.data.display import Shown
from bayesgof.errors import NotApplicableError, OptionError
from bayesgof.models.base import Model
from bayesgof.models.fit import Fit, model_of
from bayesgof.models.risk_sets import RiskSetModel
from bayesgof.plots import estimates

# Pairs of likelihoods whose posteriors can be scored on one scale.
_BRIDGED = ({"full", "grouped"}, {"Fine-Gray", "grouped Fine-Gray"})


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """The result of `compare`.

    Attributes
    ----------
    table : DataFrame
        The best model first. `difference` is how far each is behind it, in `elpd` or in `aic`, and is never negative.
    criterion : {"loo", "aic"}
    """

    table: pd.DataFrame
    criterion: str
    _notes: tuple[str, ...] = ()

    def plot(self, *, ax: Any = None) -> Array:
        """How far each model is behind the best."""
        if self.criterion == "aic":
            return estimates.comparison(self.table["difference"], None, "AIC above the best", ax)
        return estimates.comparison(
            self.table["difference"], self.table["difference_se"], "elpd below the best, with one standard error", ax
        )

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        title = "Comparison by AIC" if self.criterion == "aic" else "Comparison by PSIS leave-one-subject-out"
        return title, [], self.table, [*self._notes, "The best of these may still fit badly; check it."]


def compare(fits: Mapping[str, Fit], *, k: float = 2.0, progressbar: bool = True) -> Comparison:
    """Rank Bayesian fits by leave-one-out prediction of subjects, and maximum-likelihood fits by AIC.

    Fits are refused unless their likelihoods are of one kind and describe the same subjects in the same unit of time.
    If one Bayesian fit takes times as grouped, all are scored on its steps. If one uses the partial likelihood, and
    all are Cox or Fine-Gray fits with the same strata, they are scored on who fails, given that somebody does.

    Parameters
    ----------
    fits : dict
        Fits by name.
    k : float
        The penalty for each parameter in `-2 log L + k * parameters`; `log(events)` gives BIC.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using leave-one-out cross-validation and WAIC.

    Examples
    --------
    >>> import bayesgof as bg
    >>> lung, formula = bg.datasets.load_lung(), "Surv(time, status == 2) ~ sex"
    >>> names = "exponential", "weibull"
    >>> fits = {name: bg.fit_parametric(formula, lung, family=name, method="mle") for name in names}
    >>> bg.compare(fits).table.index[0]
    'weibull'
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise OptionError("compare needs a dict of two or more fits, such as {'linear': fit1, 'log': fit2}")
    models, k = {name: model_of(fit) for name, fit in fits.items()}, limits.positive("k", k)
    orders = _require_comparable(models)
    if next(iter(models.values())).posterior is None:
        rows = {name: (fit.log_likelihood, models[name].settings["n_parameters"]) for name, fit in fits.items()}
        table = pd.DataFrame(
            list(rows.values()), index=pd.Index(rows, name="model"), columns=["log_likelihood", "n_parameters"]
        )
        table["aic"] = -2 * table["log_likelihood"] + k * table["n_parameters"]
        table["difference"] = table["aic"] - table["aic"].min()
        return Comparison(table.sort_values("aic", kind="stable"), "aic")
    if k != 2:
        raise OptionError("k is the penalty of AIC, but Bayesian fits are compared by leave-one-out")
    loos, notes = _on_one_scale(models, orders, progressbar)
    first = next(iter(models))
    copies, elpd = (
        models[first].table.copies[orders[first]],
        np.array([loo.elpd[orders[name]] for name, loo in loos.items()]),
    )
    behind = elpd[(elpd @ copies).argmax()] - elpd

    def error(values: Array) -> Array:
        n = copies.sum()
        return np.sqrt((values - (values @ copies / n)[:, None]) ** 2 @ copies * n / max(n - 1, 1))

    columns = {
        "elpd": elpd @ copies,
        "se": error(elpd),
        "p_loo": [(loo.lppd - loo.elpd)[orders[name]] @ copies for name, loo in loos.items()],
    }
    columns |= {
        "difference": behind @ copies,
        "difference_se": error(behind),
        "n_high_k": [(~(loo.pareto_k <= PARETO_LIMIT)).sum() for loo in loos.values()],
    }
    table = pd.DataFrame(columns, index=pd.Index(loos, name="model"))
    return Comparison(table.sort_values("difference", kind="stable"), "loo", notes)


def _on_one_scale(
    models: dict[str, Model], orders: dict[str, Array], progressbar: bool
) -> tuple[dict[str, Scores], tuple[str, ...]]:
    """Leave-one-out scores that can be compared, and what the reader must know of them."""
    grouped = [model.step_times for model in models.values() if model.step_times is not None]
    kinds = {model.likelihood_kind for model in models.values()}
    partly_grouped_fine_gray = kinds == _BRIDGED[1]
    if grouped and not partly_grouped_fine_gray:
        score = on_steps(grouped[0])
        scores = {
            name: leave_one_out(model, f"{name}: ", progressbar, score if model.step_times is None else None).scores
            for name, model in models.items()
        }
        return scores, ("Times are grouped, so each fit is scored by the chance that it gives to each subject's step.",)
    cox = {name: model for name, model in models.items() if isinstance(model, RiskSetModel)}
    strata = [pd.factorize(_strata(model)[orders[name]])[0] for name, model in models.items()]
    same_risk_sets = len(cox) == len(models) and all(np.array_equal(strata[0], other) for other in strata)
    if same_risk_sets and (partly_grouped_fine_gray or any(model.from_partial_likelihood for model in cox.values())):
        scores = {name: by_partial_likelihood(model, f"{name}: ") for name, model in cox.items()}
        return scores, ("Each fit is scored by its partial likelihood: on who fails, given that somebody does.",)
    return {name: leave_one_out(model, f"{name}: ", progressbar).scores for name, model in models.items()}, ()


def _outcomes(model: Model) -> Array:
    """For each subject: last exit, time at risk, the sum of its event times, events, competing events, copies."""
    rows = model.table.rows
    exits = np.zeros(rows.n_subjects)
    np.maximum.at(exits, rows.subject, rows.stop)
    sums = rows.by_subject(
        np.column_stack([rows.stop - rows.start, rows.stop * rows.event, rows.event, rows.competing])
    )
    return np.column_stack([exits, sums, model.table.copies])


def _strata(model: Model) -> Array:
    """For each subject, the stratum that it ends in."""
    rows = model.table.rows
    order, own = np.argsort(rows.stop, kind="stable"), np.empty(rows.n_subjects, dtype=int)
    own[rows.subject[order]] = rows.stratum[order]
    return own


def _require_comparable(models: dict[str, Model]) -> dict[str, Array]:
    """Refuse unlike fits; return the order that lines up each one's subjects."""
    orders, (first, base) = {}, next(iter(models.items()))
    for name, model in models.items():
        if model.likelihood_kind is None:
            raise NotApplicableError(f"{name} ({model.title}) has no likelihood to rank it by")
        if model.table.weighting == "sampling":
            raise NotApplicableError(f"{name} has sampling weights, so its likelihood is not one that can be ranked")
        if (model.posterior is None) != (base.posterior is None):
            raise NotApplicableError(
                f"one of {first} and {name} is Bayesian and the other is not; fit both by one method"
            )
        kinds = {model.likelihood_kind, base.likelihood_kind}
        if len(kinds) > 1 and not (kinds in _BRIDGED and model.posterior is not None):
            raise NotApplicableError(
                f"{first} has a likelihood of kind '{base.likelihood_kind}' and {name} of kind "
                f"'{model.likelihood_kind}', which are on "
                "different scales; with method='mcmc', Cox and parametric fits both have full likelihoods"
            )
        ours, theirs, index, labels = (
            _outcomes(base),
            _outcomes(model),
            model.table.subject_index,
            base.table.subject_index,
        )
        if len(ours) != len(theirs):
            raise NotApplicableError(
                f"{first} and {name} were fitted to different rows ({len(ours):,} and {len(theirs):,} subjects); "
                "drop the rows with missing values in any model's columns first"
            )
        candidates = [np.arange(len(ours))]
        if index.is_unique and labels.isin(index).all():
            candidates.insert(0, index.get_indexer(labels))
        matching = [order for order in candidates if np.allclose(theirs[order], ours, rtol=1e-9, atol=0)]
        if not matching:
            ratio = theirs[:, 0].sum() / ours[:, 0].sum()
            if np.allclose(theirs[candidates[0]], ours * [ratio, ratio, ratio, 1, 1, 1], rtol=1e-6, atol=0):
                raise NotApplicableError(
                    f"{first} and {name} use different time units (by a factor of {ratio:.6g}); refit in one unit"
                )
            raise NotApplicableError(
                f"{first} and {name} were fitted to different rows: their times, events or weights differ"
            )
        orders[name] = matching[0]
        codes = (pd.factorize(own)[0] for own in (_strata(base), _strata(model)[matching[0]]))
        if model.likelihood_kind not in ("full", "grouped") and not np.array_equal(*codes):
            raise NotApplicableError(f"{first} and {name} put subjects in different strata, so their risk sets differ")
    return orders
