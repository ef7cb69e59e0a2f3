"""Wald's test of all the coefficients of each term at once."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayesgof.core.leverage import Correction
from bayesgof.core.rows import Array
from bayesgof.data.design import smooth_name
from bayesgof.models.model import Model
from bayesgof.uncertainty.small_samples import SmallSample

_NO_VARIANCE = 1e-9  # an eigenvalue of a correlation matrix


def term_tests(model: Model) -> pd.DataFrame:
    """A row for each term of the formula, with its `df`, `statistic` and `pvalue`."""
    if model.traits.reads_frame:
        raise model.refusal("terms whose coefficients are known", "use summary, or ArviZ")
    model.require_finite()
    labels = model.estimate.labels
    estimate = model.estimate.values
    covariance = model.estimate.plain_covariance
    if passed_over := model.estimate.passed_over:
        inflation = passed_over.of_parameters(labels)
        covariance = covariance * np.outer(inflation, inflation)
    small_sample = model.estimate.small_sample_of_columns
    tests = {}
    for term, own in _labels_by_term(model).items():
        places = [labels.index(label) for label in own]
        block = covariance[np.ix_(places, places)]
        if model.estimate.robust:
            tests[term] = _robust_wald(estimate[places], block, small_sample, small_sample.of_parameters(own))
        else:
            df, statistic = _wald(estimate[places], block)
            tests[term] = df, statistic, float(chdtrc(df, statistic))
    index = pd.Index(list(tests), name="term")
    return pd.DataFrame(tests.values(), index=index, columns=["df", "statistic", "pvalue"])


def _robust_wald(
    estimate: Array, sandwich: Array, small_sample: SmallSample, contrasts: Array
) -> tuple[int, float, float]:
    """With the small-sample correction. There is no test if the clusters are too few to measure all of the term."""
    mixing = small_sample.leverage.uncorrelated(contrasts)
    correction = small_sample.correction(mixing @ contrasts)
    df, statistic = _wald(estimate, sandwich)
    if np.isnan(correction.df).any() or df < len(mixing):
        return len(mixing), np.nan, np.nan
    if len(mixing) < len(estimate):  # the points of a penalised curve all have its column's contrast
        correction = Correction(np.full(df, correction.inflation.max()), np.full(df, correction.df.min()))
        statistic /= correction.inflation[0] ** 2
    else:
        _, statistic = _wald(mixing @ estimate / correction.inflation, mixing @ sandwich @ mixing.T)
    return df, statistic, correction.joint_pvalue(statistic)


def _labels_by_term(model: Model) -> dict[str, list[str]]:
    """The rows of the summary that each term owns, with those of its curve and of its periods."""
    table = model.episodes
    sides = model.side_labels
    penalised = [label for label in model.effect_labels if label not in table.names]
    by_term = {}
    for term, columns in table.terms.items():
        if term in map(smooth_name, table.in_smooths):
            continue
        own = [table.names[j] for j in [*columns, *table.terms.get(smooth_name(term), [])]]
        own += [label for label in penalised if label.rpartition("[")[0] in (term, *own)]
        shapes = [smooth_name(term)] if term in table.in_smooths else []
        shapes += [f"tv({term})"] if term in table.varying else []
        by_term[" + ".join(shapes) or term] = own + sides.get(term, [])
    return by_term | {term: own for term, own in sides.items() if term not in table.terms}


def _wald(estimate: Array, covariance: Array) -> tuple[int, float]:
    """The number of directions that vary, and the chi-square statistic."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    variances, directions = np.linalg.eigh(covariance / scale / scale[:, None])
    varies = variances > _NO_VARIANCE
    along = (estimate / scale) @ directions[:, varies]
    return int(varies.sum()), float((along**2 / variances[varies]).sum())
