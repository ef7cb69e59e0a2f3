"""`from_lifelines`."""

from typing import Any

import numpy as np

from bayesgof.data.columns import as_frame, column_of
from bayesgof.data.expressions import quote
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.models.cox import fit_cox
from bayesgof.models.fit import Fit
from bayesgof.models.parametric import fit_parametric


def from_lifelines(fitter: Any, data: Any) -> Fit:
    """Check a fitted `CoxPHFitter` or `WeibullAFTFitter` from lifelines.

    The model is fitted again from lifelines' own design matrix, strata, weights and entry times, and must reach the
    same likelihood. So `data` must be the frame that was fitted, and penalised fits are refused.
    """
    kind = type(fitter).__name__
    if kind not in ("CoxPHFitter", "WeibullAFTFitter"):
        raise NotApplicableError(f"from_lifelines takes a CoxPHFitter or WeibullAFTFitter, not {kind}")
    if not hasattr(fitter, "params_"):
        raise NotApplicableError(f"this {kind} has not been fitted; call its fit method first")
    if np.any(fitter.penalizer):
        raise NotApplicableError("the checks assume no penalty; refit with penalizer=0, or use priors in fit_cox")
    if getattr(fitter, "baseline_estimation_method", "breslow") != "breslow" or fitter._censoring_type.value != "right":
        raise NotApplicableError("only right-censored fits, and for Cox only Breslow's baseline, can be converted")
    frame = as_frame(data)
    try:
        design = fitter.regressors.transform_df(frame)
    except Exception as error:  # lifelines passes on whatever its formula library raises
        raise DataError(f"data does not have the covariates that were fitted: {str(error).splitlines()[0]}") from None
    cox = kind == "CoxPHFitter"
    if not cox and (list(design["rho_"]) != ["Intercept"] or "Intercept" not in design["lambda_"]):
        raise NotApplicableError("only Weibull fits with an intercept and a constant shape can be converted")
    terms = design["beta_"] if cox else design["lambda_"].drop(columns="Intercept")
    frame = frame.assign(
        **{
            str(name): terms[name].reindex(frame.index) if len(terms) < len(frame) else terms[name].to_numpy()
            for name in terms
            if name not in frame
        }
    )
    right = [quote(str(name)) for name in terms]
    if cox and fitter.strata is not None:
        right.append(f"strata({', '.join(quote(str(name)) for name in np.atleast_1d(fitter.strata))})")
    times = [quote(name) for name in (fitter.entry_col, fitter.duration_col) if name]
    event = "TRUE" if fitter.event_col is None else quote(fitter.event_col)
    if fitter.event_col is not None and not column_of(frame, fitter.event_col).isin([0, 1]).all():
        event += " != 0"
    formula = f"Surv({', '.join(times)}, {event}) ~ {' + '.join(right) or 1}"
    if cox and fitter.cluster_col:
        raise NotApplicableError(
            "the checks assume independent subjects, so a fit with cluster_col cannot be converted"
        )
    options = {"method": "mle", "weights": fitter.weights_col}
    fit = fit_cox(formula, frame, **options) if cox else fit_parametric(formula, frame, family="weibull", **options)
    if abs(fit.log_likelihood - fitter.log_likelihood_) > 0.01 + 1e-7 * abs(fit.log_likelihood):
        raise DataError(
            f"these data give a log-likelihood of {fit.log_likelihood:.3f}, "
            f"but lifelines reached {fitter.log_likelihood_:.3f}; "
            "pass the frame that was fitted, and check that lifelines converged"
        )
    return fit
