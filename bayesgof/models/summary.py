"""A fit as a table of parameters, and in words."""

import numpy as np
import pandas as pd

from bayesgof.core.envelopes import interval
from bayesgof.core.leverage import Correction
from bayesgof.core.rows import Array
from bayesgof.data.columns import counted, some
from bayesgof.data.table import SurvivalTable
from bayesgof.inference import convergence
from bayesgof.models.hazard import TINY
from bayesgof.models.protocol import Model
from bayesgof.models.spec import MethodSpec
from bayesgof.models.terms.penalised import scale_labels
from bayesgof.models.uncertainty.sandwich import has_sandwich_posterior, uncorrected_covariance
from bayesgof.models.uncertainty.small_samples import correction_of_parameters

_WEIGHTINGS = {"frequency": "Each row is counted as that many subjects", "sampling": "Weights are sampling weights"}


def parameter_table(model: Model, prob: float) -> pd.DataFrame:
    """A row for each parameter, with an interval and either convergence figures or a Wald test."""
    labels, estimate, own_se, draws = model.parameters
    correction = _correction(model)
    sandwich_se = _uncorrected_errors(model)
    se = sandwich_se * correction.inflation
    if draws is None:
        half_width = correction.critical(prob) * se
        lower = estimate - half_width
        upper = estimate + half_width
    elif model.has_sandwich:
        stretch = correction.stretch(prob) * sandwich_se / np.maximum(own_se, TINY)
        lower, upper = interval(_stretched(model, stretch), prob)
    else:
        lower, upper = interval(draws, prob)

    columns = {"coef": estimate, "se": se}
    if model.robust:
        columns |= {"sandwich_se": sandwich_se, "df": correction.df}
    if has_sandwich_posterior(model):
        columns["posterior_sd"] = own_se
    table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=pd.Index(labels, name="term"))

    if model.traits.ratio_name:
        is_effect = table.index.isin(model.effect_labels)
        for name, logs in {model.traits.ratio_name: estimate, "ratio_lower": lower, "ratio_upper": upper}.items():
            with np.errstate(over="ignore"):
                table[name] = np.where(is_effect, np.exp(logs), np.nan)

    if draws is None:
        with np.errstate(over="ignore"):
            table["pvalue"] = correction.pvalues(estimate / np.maximum(se, TINY))
    else:
        assert model.record.diagnostics is not None
        table[convergence.COLUMNS] = model.record.diagnostics[: len(labels)]
    return table


def standard_errors(model: Model) -> Array:
    """The errors of the parameters. Those of a robust fit are NaN where one cluster alone measures a parameter."""
    return _uncorrected_errors(model) * _correction(model).inflation


def covariance(model: Model) -> Array:
    """The covariance of the parameters that goes with their `standard_errors`."""
    inflation = _correction(model).inflation
    return uncorrected_covariance(model) * np.outer(inflation, inflation)


def _correction(model: Model) -> Correction:
    """An estimate that is not finite has no sandwich error: its scores vanish, so any would be far too small."""
    correction = correction_of_parameters(model)
    if model.posterior is not None or not model.has_sandwich:
        return correction
    is_infinite = np.isin(model.parameters.labels, model.record.separated)
    return correction._replace(inflation=np.where(is_infinite, np.nan, correction.inflation))


def _uncorrected_errors(model: Model) -> Array:
    if not has_sandwich_posterior(model):
        return model.parameters.se
    return np.sqrt(np.maximum(np.diag(uncorrected_covariance(model)), 0.0))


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
    if model.has_sandwich:
        by_cluster = f", by {table.clusters.name}" if table.clusters is not None and table.clusters.name else ""
        corrected = ", with a small-sample correction" if model.robust else ""
        lines.append(f"Standard errors are robust (sandwich){by_cluster}{corrected}")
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
    notes += model.remarks()
    notes += [f"Warning: {problem.message}" for problem in record.problems]
    notes += [f"Warning: {message}" for message in cautions(model)]
    return notes


def cautions(model: Model) -> list[str]:
    """Warnings about the user's choices or data, which are no fault of the fit."""
    found = [*model.record.cautions, *_without_errors(model)]
    if model.table.unjoined:  # no new fit has such rows, but a saved one may
        found.append(f"rows seem to continue one another, but each is taken for a subject; {model.table.unjoined}")
    return found


def _without_errors(model: Model) -> list[str]:
    """The warning, if any, that some parameters have no robust error."""
    lost = np.isnan(correction_of_parameters(model).df)
    if not lost.any():
        return []
    labels = [label for label, is_lost in zip(model.parameters.labels, lost, strict=True) if is_lost]
    unit = "cluster" if model.table.dependent_subjects else "subject"
    return [
        f"there is no robust error, interval or p-value for {some(labels, 6)}: each rests on a single {unit}, so its "
        f"effect cannot be told from chance differences between {unit}s; merge rare levels, or do not report it"
    ]


def _counts(table: SurvivalTable) -> str:
    rows = table.rows
    counts = [counted(int(table.copies.sum()), "subject"), counted(int(table.n_events), "event")]
    if len(rows) != table.copies.sum():
        counts.append(f"{len(rows):,} rows")
    if table.dependent_subjects:
        counts.append(f"{rows.n_clusters:,} clusters")
    if rows.competing.any():
        counts.append(counted(rows.competing.sum(), "competing event"))
    if table.n_dropped:
        counts.append(f"{counted(table.n_dropped, 'row')} dropped")
    return ", ".join(counts)
