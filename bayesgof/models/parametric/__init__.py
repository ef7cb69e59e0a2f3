"""`fit_parametric`."""

from collections.abc import Collection
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.rows import Array
from bayesgof.core.whitening import whitening_axes
from bayesgof.data.columns import name_rows
from bayesgof.data.table import SurvivalTable, build_table
from bayesgof.errors import DataError, FormulaError, OptionError, SeparationWarning
from bayesgof.inference import bridge
from bayesgof.inference.convergence import held_by_prior, optimum_problems
from bayesgof.inference.metropolis import Metropolis, metropolis_if_suited
from bayesgof.inference.newton import Optimum, maximise
from bayesgof.inference.posterior import Posterior, Sampling
from bayesgof.inference.running import Seed
from bayesgof.models import priors as prior_rules
from bayesgof.models.fit import METHODS, Fit, finish
from bayesgof.models.parametric.families import FAMILIES
from bayesgof.models.parametric.likelihood import FLOOR, Likelihood
from bayesgof.models.parametric.model import ParametricModel
from bayesgof.models.priors import DEFAULT_SD, Priors, PriorSet
from bayesgof.models.pull import Pull
from bayesgof.models.scaling import Scaling


def fit_parametric(
    formula: str,
    data: Any,
    *,
    family: str,
    method: str = "mcmc",
    additive: bool = False,
    priors: Priors = None,
    weights: Any = None,
    subject: Any = None,
    sampler: str = "auto",
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.9,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Fit:
    """Fit a parametric survival model.

    Parameters not listed here are those of `fit_cox`. `fit.coef` holds the coefficients, and `fit.summary()` the shape
    parameters too.

    Parameters
    ----------
    family : {"exponential", "weibull", "lognormal", "loglogistic", "gompertz", "siler"}
        For the first four, `log T = Intercept + x beta + scale W`, as in R's `survreg`, and `strata()` gives each
        stratum its own scale. Gompertz has hazard `exp(Intercept + x beta + slope t)`, and Siler
        `(a1 exp(-b1 t) + a2 + a3 exp(b3 t)) exp(x beta)`.
    additive : bool
        For Siler: covariates add `x beta` to the hazard instead, and `Intercept` is a2.
    priors : Normal, StudentT or dict, optional
        As in `fit_cox`. A dict may also name `Intercept` and the shape parameters, as the summary labels them.

    Examples
    --------
    >>> import bayesgof as bg
    >>> hot = bg.datasets.load_motorettes().query("temp > 150")
    >>> fit = bg.fit_parametric("Surv(time, cens) ~ temp", hot, family="weibull", method="mle")
    >>> fit.summary().index.tolist()
    ['Intercept', 'temp', 'log_scale']
    """
    options = Sampling.checked(sampler, draws, tune, chains, target_accept, random_seed, n_jobs, progressbar)
    limits.choice("family", family, FAMILIES)
    if additive and family != "siler":
        raise OptionError("additive effects belong to family='siler'; for a free baseline use fit_aalen")
    if limits.choice("method", method, METHODS) == "mle":
        prior_rules.require_unused(method, priors=priors is not None)
    table = build_table(formula, data, weights=weights, subject=subject, free_strata=False)
    table.require_intercept()
    plan = plan_for(table, family, additive)
    return finish(
        estimate(plan) if method == "mle" else _sample(with_priors(plan, priors), options, priors is not None)
    )


def plan_for(table: SurvivalTable, family: str, additive: bool = False) -> ParametricModel:
    """A model with its layout but no parameters yet."""
    rows, form = table.rows, FAMILIES[family]
    if len(table.strata) > 1 and not (form.effect == "time" and form.shapes):
        raise FormulaError(
            f"strata() gives each stratum its own scale, and the {family} family has none; make it a term"
        )
    if additive and rows.offset.any():
        raise FormulaError("offset() has no meaning in an additive hazard; remove it")
    if not form.defined_at_zero and (at_zero := rows.event & (rows.stop == 0)).any():
        raise DataError(
            f"the {family} family has no density at time zero, but there {'is' if at_zero.sum() == 1 else 'are'} "
            f"{name_rows(table.frame.index, at_zero, 'event')} at zero; add half a unit of time, or use fit_cox"
        )
    limits.enforce("strata of a parametric fit", len(table.strata), limits.BAND_STRATA, "group them")
    times, weight, scaling = rows.stop[rows.stop > 0], rows.weight[rows.stop > 0], Scaling.whitening(rows)
    unit = (
        np.average(times, weights=weight) if form.defined_at_zero else np.exp(np.average(np.log(times), weights=weight))
    )
    settings = {"family": family, "additive": bool(additive), "shift": scaling.shift, "time_unit": float(unit)}
    return ParametricModel(table, settings, {"centre": scaling.centre, "scale": scaling.scale, "axes": scaling.axes})


def estimate(plan: ParametricModel) -> ParametricModel:
    optimum, labels = plan.likelihood.optimum(), plan.labels
    parts = plan.likelihood.vanished(optimum.x)
    held = [j for places in parts.values() for j in places]
    free = np.setdiff1d(np.arange(len(labels)), held)
    trouble = optimum_problems(plan.layout.by_column(optimum).among(free), [labels[j] for j in free])
    if held:
        message = (
            f"the data need no {' or '.join(parts)} part of the hazard, so the values of "
            f"{', '.join(labels[j] for j in held)} mean nothing, and the other errors take that for known; "
            "try a simpler family, or use method='mcmc'"
        )
        trouble |= {"held": held, "problems": [*trouble.get("problems", []), [SeparationWarning.__name__, message]]}
    settings = plan.settings | trouble | {"method": "mle", "robust": plan.table.robust}
    settings |= {"log_likelihood": plan.likelihood.value(optimum.x), "n_parameters": len(optimum.x)}
    model = ParametricModel(plan.table, settings, plan.arrays | {"theta": optimum.x[None]})
    inverse = model.inverted(optimum.information)
    covariance = model.sandwich(optimum.x) if plan.table.robust else inverse
    model.arrays.update(covariance=covariance, inverse_information=inverse)
    return model


def with_priors(plan: ParametricModel, priors: Priors) -> ParametricModel:
    layout, table, labels = plan.layout, plan.table, plan.labels
    first, family = int(layout.family.intercept), layout.family
    chosen = prior_rules.choose(
        priors, labels, {term: [first + j for j in columns] for term, columns in table.terms.items()}
    )
    if family.effect == "additive" and 0 in chosen:
        raise OptionError("the intercept of an additive Siler model takes no prior; it follows from the least hazard")
    shapes = [shape for shape in family.shapes for _ in table.strata]
    mean = [0.0] * layout.n_linear + [shape.mean for shape in shapes]
    sd = [10.0] * first + [DEFAULT_SD] * len(table.names) + [shape.sd for shape in shapes]
    unit, mix, origin = layout.to_user
    prior_mix = np.where(np.isin(np.arange(layout.size), list(chosen))[:, None], mix, _default_mix(plan, chosen))
    words = prior_rules.describe(chosen, labels, len(set(range(first, layout.n_linear)) - set(chosen)))
    inner = f" at the mean covariates, with time in units of {layout.time_unit:.4g}"
    for j in sorted({*range(first), *range(layout.n_linear, layout.size)} - set(chosen)):
        if family.effect == "additive" and j == 0:
            words["least constant hazard"] = f"LogNormal{FLOOR}, with time in units of {layout.time_unit:.4g}"
        else:
            words[labels[j]] = f"Normal({mean[j]:g}, {sd[j]:g})" + inner * (not labels[j].startswith("log_scale"))
    arrays = {"prior": PriorSet.normal(mean, sd).replaced(chosen, unit, origin).array, "prior_mix": prior_mix}
    return ParametricModel(table, plan.settings | {"priors": words, "temper": table.tempering}, plan.arrays | arrays)


def _default_mix(plan: ParametricModel, chosen: Collection[int]) -> Array:
    """The combinations of inner parameters that take default priors, beside the `chosen` ones that the user's take."""
    layout = plan.layout
    first = int(layout.family.intercept)
    slopes = slice(first, layout.n_linear)
    kept = [j - first for j in chosen if first <= j < layout.n_linear]
    axes, mix = layout.scaling.axes, np.eye(layout.size)
    if kept:
        mix[slopes, slopes] = np.linalg.solve(whitening_axes(np.linalg.inv(axes @ axes.T), kept), axes)
    return mix


def _pull_of_priors(plan: ParametricModel, mode: Optimum) -> list[str]:
    """The remark, if any, that the user's priors move a coefficient from where the default ones leave it."""
    default = with_priors(plan, None).likelihood.optimum()
    unit, mix, _ = plan.layout.to_user
    own = slice(int(plan.layout.family.intercept), plan.layout.n_linear)
    pull = Pull.between(mode.x, default, (unit[:, None] * mix)[own], plan.table.names)
    return pull.cautions("your priors move", "the default prior")


def _sample(plan: ParametricModel, options: Sampling, own_priors: bool) -> ParametricModel:
    layout, table, likelihood = plan.layout, plan.table, plan.likelihood
    options.require_room(layout.size)
    mode, n_rows, n_events = likelihood.optimum(), len(table.rows), int(table.rows.event.sum())
    chain = None
    if layout.family.effect != "additive":
        chain = metropolis_if_suited(
            lambda: Metropolis(likelihood.batch, mode, n_events, n_rows, options), n_rows, options
        )
    elif options.sampler == "metropolis":
        raise OptionError("sampler='metropolis' cannot sample an additive Siler model; use sampler='auto'")
    if chain:
        theta, _, stats = chain.sample()
    else:
        sampled, stats = bridge.sample_nuts(likelihood.recipe(mode), options)
        theta = sampled["inner"]
    user, stratified = layout.user(theta), layout.n_strata > 1
    variables: dict[str, Array] = {"beta": user[:, :, : layout.n_linear]}
    for j, shape in enumerate(layout.family.shapes):
        variables[shape.name] = user[:, :, layout.shape_slice(j) if stratified else layout.n_linear + j]
    dims = {name: ["term"] if name == "beta" else ["stratum"] * stratified for name in variables}
    coords = {"term": plan.names, "stratum": table.strata * stratified}
    settings = plan.settings | options.settings("metropolis" if chain else "nuts", nuts_possible=True)
    without_prior = maximise(Likelihood(layout, table.rows), mode.x, tolerance=1e-7)
    settings |= held_by_prior(layout.by_column(without_prior), plan.labels)
    if own_priors and "separated" not in settings:
        settings["cautions"] = _pull_of_priors(plan, mode)
    posterior = Posterior(variables, dims, coords, stats, tuple(variables))
    return ParametricModel(table, settings, plan.arrays | {"theta": theta.reshape(-1, layout.size)}, posterior)
