"""`from_posterior`: a model that the user wrote and sampled."""

from dataclasses import dataclass, fields, replace
from typing import Any

from bayesgof.adapters.draws import read_posterior
from bayesgof.adapters.verification import far_totals, require_stored_likelihood, verify
from bayesgof.arguments import shared_arguments
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import OptionError
from bayesgof.fits.fit import Fit
from bayesgof.inference.posterior import Posterior
from bayesgof.models.external.model import OutsideModel, UserFunction
from bayesgof.models.fitting import diagnosed
from bayesgof.models.record import Record
from bayesgof.models.spec import Spec

_MANY_EFFECTS = 10


class _UntemperedTable(SurvivalTable):
    """The table of a likelihood that took its sampling weights as they stand, as ours do not."""

    @property
    def tempering(self) -> float:
        return 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class PosteriorSpec(Spec):
    function = "from_posterior"

    def table(self, data: Any) -> SurvivalTable:
        table = self._built_table(data, free_strata=False)
        return _UntemperedTable(**{field.name: getattr(table, field.name) for field in fields(table)})


@shared_arguments
def from_posterior(
    idata: Any,
    data: Any,
    *,
    formula: str,
    hazard: UserFunction,
    cumulative_hazard: UserFunction,
    weights: Any = None,
    counts: Any = None,
    subject: Any = None,
    robust: bool = False,
    hierarchical: bool | None = None,
) -> Fit:
    """Check a posterior that you sampled yourself.

    Parameters
    ----------
    idata : InferenceData, DataTree, Dataset or dict of arrays
        The posterior, with dimensions (chain, draw, ...) or as `arviz.extract` gives it. If it has a `log_likelihood`
        group, functions that do not give it are refused.
    data : DataFrame
        The rows that it was fitted to.
    formula : str
        `"Surv(time, event) ~ 1"` names the outcome. List covariates on the right to have `check` examine them, and
        add `(1 | g)` if the hazard holds an effect for each group of `g`.
    hazard, cumulative_hazard : callable
        `f(t, data, draws)` gets one time for each of some rows of `data`, and a dict of draws with the chains
        joined, each of shape (draws, ...). It returns shape (draws, rows). The cumulative hazard runs from zero.
    weights : str or array, optional
        Sampling weights, on the very scale on which your likelihood used them. They get robust errors. Whole numbers
        could as well be `counts`, and so need `robust=True`.
    $counts
    $subject
    $robust
    hierarchical : bool, optional
        Whether the model has frailties or other effects with a prior that shrinks them, which changes the envelope of
        its residual bands. By default it is taken to if the formula has `(1 | g)`, `s()` or `tv()`, or if a variable
        has ten entries or more.

    Returns
    -------
    Fit
        It can be checked and can predict, but cannot be saved or refitted.

    Examples
    --------
    >>> import numpy as np, bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> rate = np.random.default_rng(0).gamma(165, 1 / lung["time"].sum(), size=(4, 500))
    >>> fit = bg.from_posterior(
    ...     {"rate": rate}, lung, formula="Surv(time, status == 2) ~ 1",
    ...     hazard=lambda t, data, draws: draws["rate"][:, None] + 0 * t,
    ...     cumulative_hazard=lambda t, data, draws: draws["rate"][:, None] * t,
    ... )
    >>> bool(bg.residual_bands(fit, "sex", random_seed=1).pvalue < 0.05)
    True
    """
    posterior = read_posterior(idata)
    spec = PosteriorSpec(formula=formula, weights=weights, counts=counts, subject=subject, robust=robust)
    table = spec.table(data)
    functions = {"hazard": hazard, "cumulative_hazard": cumulative_hazard}
    for name, function in functions.items():
        if not callable(function):
            raise OptionError(f"{name} must be a function f(t, data, draws)")
    model = OutsideModel(
        table=table,
        spec=spec.recorded(table),
        record=Record(sampler="outside"),
        posterior=posterior,
        functions=functions,
        hierarchical=seems_hierarchical(posterior, table) if hierarchical is None else bool(hierarchical),
    )
    verify(model, "cumulative_hazard is not the integral of hazard")
    return as_fit(model, is_proved=require_stored_likelihood(model, idata))


def as_fit(model: OutsideModel, is_proved: bool) -> Fit:
    """The diagnosed fit. Unless its hazard `is_proved` to be the one sampled, it warns of any sign that it is not."""
    problems = [] if is_proved else far_totals(model)
    return Fit(diagnosed(replace(model, record=model.record.with_problems(*problems))))


def seems_hierarchical(posterior: Posterior, table: SurvivalTable) -> bool:
    """Whether the formula or the size of a variable suggests effects that a prior shrinks."""
    has_many = any(draws[0, 0].size >= _MANY_EFFECTS for draws in posterior.variables.values())
    return has_many or bool(table.frailties is not None or table.smooth or table.varying)
