"""A fit as a table of parameters, and in words."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayesgof.core.envelopes import interval
from bayesgof.core.rows import Array
from bayesgof.data.columns import counted
from bayesgof.data.table import SurvivalTable
from bayesgof.inference import convergence
from bayesgof.models.capabilities import robust_covariance_of, robust_se_of
from bayesgof.models.protocol import Model
from bayesgof.models.spec import MethodSpec
from bayesgof.models.terms.penalised import scale_labels
from bayesgof.models.uncertainty.sandwich import has_sandwich_posterior, with_errors

_WEIGHTINGS = {"frequency": "Each row is counted as that many subjects", "sampling": "Weights are sampling weights"}


def parameter_table(model: Model, prob: float) -> pd.DataFrame:
    """A row for each parameter, with an interval and either convergence figures or a Wald test."""
    labels, estimate, own_se, draws = model.parameters
    se = standard_errors(model)
    is_widened = has_sandwich_posterior(model)
    if draws is None:
        half_width = ndtri((1 + prob) / 2) * se
        lower = estimate - half_width
        upper = estimate + half_width
    else:
        lower, upper = interval(_stretched(model, se / own_se) if is_widened else draws, prob)
    columns = {"coef": estimate, "se": se, "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, index=pd.Index(labels, name="term"))

    if is_widened:
        table.insert(2, "posterior_sd", own_se)
    elif (robust_se := robust_se_of(model)) is not None:
        table.insert(2, "robust_se", robust_se)
    if model.traits.ratio_name:
        is_effect = table.index.isin(model.effect_labels)
        for name, logs in {model.traits.ratio_name: estimate, "ratio_lower": lower, "ratio_upper": upper}.items():
            table[name] = np.where(is_effect, np.exp(np.minimum(logs, 700)), np.nan)
    if draws is None:
        with np.errstate(over="ignore"):
            table["pvalue"] = 2 * ndtr(-np.abs(estimate) / np.maximum(se, 1e-300))
    else:
        assert model.record.diagnostics is not None
        table[convergence.COLUMNS] = model.record.diagnostics[: len(labels)]
    return table


def standard_errors(model: Model) -> Array:
    """The errors of the parameters. A posterior has the sandwich's if the user asked for it."""
    robust_se = None if model.table.clusters is None else robust_se_of(model)
    if robust_se is None:
        return model.parameters.se
    # No cluster has any influence on a coefficient that only its prior holds.
    return np.maximum(robust_se, model.parameters.se) if model.record.separated else robust_se


def covariance(model: Model) -> Array:
    """The covariance of the parameters that goes with their `standard_errors`."""
    sandwich = None if model.table.clusters is None else robust_covariance_of(model)
    if sandwich is None:
        return model.parameter_covariance()
    return with_errors(sandwich, model.parameters.se) if model.record.separated else sandwich


def _stretched(model: Model, factor: Array) -> Array:
    """The draws, spread about their means by a `factor`. Those of a standard deviation stay above zero."""
    labels, estimate, _, draws = model.parameters
    stretched = estimate + factor * (draws - estimate)
    return np.where(np.isin(labels, list(scale_labels(model.table))), np.maximum(stretched, 0.0), stretched)


def aic(log_likelihood: float, model: Model) -> float:
    assert model.record.n_parameters is not None
    return -2 * log_likelihood + 2 * model.record.n_parameters


def seed_of(model: Model) -> int | None:
    """The seed of a posterior that we sampled."""
    if model.posterior is None or not isinstance(model.spec, MethodSpec):
        return None
    return int(model.spec.random_seed)


def heading(model: Model) -> list[str]:
    """The lines between a printed fit's title and its table."""
    table = model.table
    lines = [table.formula, _counts(table)]
    if table.weighting != "none":
        lines.append(_WEIGHTINGS[table.weighting])
    if model.record.robust or has_sandwich_posterior(model):
        by_cluster = f", by {table.parsed.cluster}" if table.parsed.cluster else ""
        lines.append(f"Standard errors are robust (sandwich){by_cluster}")
    seed = seed_of(model)
    if model.posterior is not None and seed is not None:
        chains, draws = model.posterior.shape
        lines.append(f"Sampler {model.record.sampler}: {chains} chains of {draws:,} draws, seed {seed}")
    return lines


def footnotes(model: Model) -> list[str]:
    """The lines under a printed fit's table."""
    record = model.record
    notes = [f"Prior, {name}: {prior}" for name, prior in record.priors.items()]
    if record.log_likelihood is not None:
        notes.append(f"Log-likelihood {record.log_likelihood:.3f}, AIC {aic(record.log_likelihood, model):.3f}")
    if has_sandwich_posterior(model):
        notes.append("Intervals here and in predictions are the posterior's, spread as widely as the sandwich says.")
    elif model.posterior is not None and robust_se_of(model) is not None:
        notes.append("se and the intervals are the posterior's own, and may mislead; robust_se is the sandwich error.")
    notes += model.remarks()
    notes += [f"Warning: {problem.message}" for problem in record.problems]
    notes += [f"Warning: {message}" for message in cautions(model)]
    return notes


def cautions(model: Model) -> list[str]:
    """Warnings about the user's choices or data, which are no fault of the fit."""
    found = list(model.record.cautions)
    if model.table.few_clusters:
        found.append(model.table.few_clusters)
    if model.table.unjoined:
        found.append(f"rows seem to continue one another, but each is taken for a subject; {model.table.unjoined}")
    return found


def _counts(table: SurvivalTable) -> str:
    rows = table.rows
    unit = "row" if table.unjoined else "subject"
    counts = [counted(rows.n_subjects, unit), counted(rows.event.sum(), "event")]
    if len(rows) > rows.n_subjects:
        counts.append(f"{len(rows):,} rows")
    if table.dependent_subjects:
        counts.append(f"{rows.n_clusters:,} clusters")
    if rows.competing.any():
        counts.append(counted(rows.competing.sum(), "competing event"))
    if table.n_dropped:
        counts.append(f"{counted(table.n_dropped, 'row')} dropped")
    return ", ".join(counts)
