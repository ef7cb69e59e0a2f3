"""A fit as a table of parameters, and in words."""

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesgof.core.hazard import Hazard
from bayesgof.core.rows import Array, batches
from bayesgof.data.columns import counted, some
from bayesgof.data.table import SurvivalTable
from bayesgof.models.model import Model
from bayesgof.models.spec import MethodSpec
from bayesgof.uncertainty.of_hazards import LOGIT

_WEIGHTINGS = {"frequency": "Each row is counted as that many subjects", "sampling": "Weights are sampling weights"}


def parameter_table(model: Model, prob: float) -> pd.DataFrame:
    """A row for each parameter, with an interval and either convergence figures or a Wald test."""
    estimate = model.estimate
    lower, upper = estimate.limits(prob)
    columns = {"coef": estimate.values, **estimate.error_columns(), "lower": lower, "upper": upper}
    if model.traits.ratio_name:
        is_effect = np.isin(estimate.labels, model.effect_labels)
        ratios = {model.traits.ratio_name: estimate.values, "ratio_lower": lower, "ratio_upper": upper}
        with np.errstate(over="ignore"):
            columns |= {name: np.where(is_effect, np.exp(logs), np.nan) for name, logs in ratios.items()}
    table = pd.DataFrame(columns | estimate.closing_columns(), index=pd.Index(estimate.labels, name="term"))
    if model.traits.has_cure:
        table.loc["cured_share", ["coef", "se", "lower", "upper"]] = _mean_cured_share(model, prob)
    return table


def _mean_cured_share(model: Model, prob: float) -> list[float]:
    """That of the fitted subjects, each at its first row: the estimate, its error and its limits."""
    table = model.table
    rows = table.rows.first_of_subjects()
    terms = np.empty((len(rows), 0)) if rows.side_x is None else rows.side_x[:, table.side_columns("cure")]
    _, first, alike = np.unique(terms, axis=0, return_index=True, return_inverse=True)
    weight = np.bincount(alike.ravel(), rows.weight) / rows.weight.sum()

    def share(hazard: Hazard) -> Array:
        chunks = batches(len(first), hazard.size)
        return np.c_[sum(expit(hazard.cure_logits(rows.take(first[some]))) @ weight[some] for some in chunks)]

    at_point = share(model.point).item()
    if model.estimate.infinite or not at_point:
        return [at_point, np.nan, np.nan, np.nan]
    uncertainty = model.estimate.uncertainty(table.frame, table.rows, np.zeros(1))
    values = uncertainty.values(share)
    estimate, lower, upper = uncertainty.limits(values, LOGIT, uncertainty.level_of_means([rows], prob))[:, 0]
    inflation = model.estimate.correction.inflation[model.labels.index("logit_cure")]
    return [estimate, inflation * np.linalg.norm(uncertainty.deviations(values)), lower, upper]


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
    if model.estimate.has_sandwich:
        by_cluster = f", by {table.clusters.name}" if table.clusters is not None and table.clusters.name else ""
        corrected = ", with a small-sample correction" if model.estimate.robust else ""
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
    if model.posterior is not None and model.estimate.has_sandwich:
        notes.append("Intervals here and in predictions are the posterior's, spread as widely as the sandwich says.")
    if record.repair is not None:
        notes.append(
            f"Chosen by repair, from {record.repair['first']['formula']}. Errors and intervals allow for the terms "
            "that it passed over; refit() gives plain ones."
        )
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
    lost = np.isnan(model.estimate.correction.df)
    if not lost.any():
        return []
    labels = [label for label, is_lost in zip(model.estimate.labels, lost, strict=True) if is_lost]
    unit = "cluster" if model.table.dependent_subjects else "subject"
    return [
        f"there is no robust error, interval or p-value for {some(labels, 6)}: each rests on a single {unit}, so its "
        f"effect cannot be told from chance differences between {unit}s; merge rare levels, or do not report it"
    ]


def _counts(table: SurvivalTable) -> str:
    rows = table.rows
    counts = [counted(int(table.copies.sum()), "subject"), counted(int(table.n_events), "event")]
    if rows.has_brackets:
        counts[-1] += f" ({int(table.copies[rows.subject] @ rows.outcome.bracketed):,} in intervals)"
    if len(rows) != table.copies.sum():
        counts.append(f"{len(rows):,} rows")
    if table.dependent_subjects:
        counts.append(f"{rows.n_clusters:,} clusters")
    if rows.competing.any():
        counts.append(counted(rows.competing.sum(), "competing event"))
    if table.n_dropped:
        counts.append(f"{counted(table.n_dropped, 'row')} dropped")
    return ", ".join(counts)
