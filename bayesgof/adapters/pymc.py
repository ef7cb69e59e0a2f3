"""`from_pymc`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.adapters.draws import only, read_posterior
from bayesgof.adapters.posterior import PosteriorSpec, as_fit, seems_hierarchical
from bayesgof.adapters.pymc_data import RowData
from bayesgof.adapters.pymc_likelihood import OTHERWISE, Draws, Likelihood
from bayesgof.adapters.pymc_poisson import PoissonTable
from bayesgof.adapters.pymc_times import AnyTimes, IntervalPotential, PlainTimes, Potential
from bayesgof.adapters.verification import require_near_posterior, require_stored_values, verify
from bayesgof.arguments import shared_arguments
from bayesgof.core.rows import Array
from bayesgof.data.columns import name_rows, some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.fits.fit import Fit
from bayesgof.inference import row_graphs
from bayesgof.inference.posterior import Posterior
from bayesgof.models.external.model import ByRowModel, RowLaws
from bayesgof.models.record import Record

_CENSORED = (
    "observe all the times in one variable, as pm.Censored('time', dist, lower=None, "
    "upper=np.where(event, np.inf, time), observed=time)"
)
_ONE_POTENTIAL = "put all the rows in one Potential, as the log of S(lower) - S(upper), with both ends as pm.Data"


@dataclass(frozen=True, kw_only=True, eq=False)
class PyMCSpec(PosteriorSpec):
    function = "from_pymc"


@shared_arguments
def from_pymc(
    model: Any,
    idata: Any,
    data: Any,
    formula: str,
    *,
    cuts: Any = None,
    subject: Any = None,
    hierarchical: bool | None = None,
) -> Fit:
    """Check a PyMC model of survival times. Its hazard is read from the model itself.

    Parameters
    ----------
    model : pymc.Model
        It observes the times or their logs in one variable, which may be `pm.Censored`; or it observes a Poisson
        table; or its likelihood is a `Potential` in which the times and the events are `pm.Data`. So are the
        two ends in a `Potential` of intervals; `pm.Censored` serves for left censoring and current status.
    idata : InferenceData, DataTree or Dataset
        Its posterior. Draws of another model are refused, and so are draws from before a `pm.set_data`.
    data : DataFrame
        The rows that were fitted, in the same order.
    formula : str
        `"Surv(time, event) ~ 1"` names the outcome. List covariates on the right to have `check` examine them, and
        add `(1 | g)` if the model has an effect for each group of `g`.
    cuts : array, optional
        For a Poisson table with a column for each interval of time, the edges of those intervals.
    $subject
    hierarchical : bool, optional
        Whether the model has effects with a prior that shrinks them; see `from_posterior`.

    Returns
    -------
    Fit
        It can be checked, and can predict for its own rows. If its covariates are `pm.Data` that follow from the
        formula's terms, it predicts for new data too. It cannot be saved or refitted.

    Examples
    --------
    >>> import numpy as np, pymc as pm  # doctest: +SKIP
    >>> import bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> with pm.Model() as model:  # doctest: +SKIP
    ...     life = pm.Weibull.dist(pm.HalfNormal("shape", 2), pm.HalfNormal("scale", 1000))
    ...     end = np.where(lung["status"] == 2, np.inf, lung["time"])
    ...     pm.Censored("time", life, lower=None, upper=end, observed=lung["time"])
    ...     idata = pm.sample()
    >>> bg.check(bg.from_pymc(model, idata, lung, "Surv(time, status == 2) ~ sex"))  # doctest: +SKIP
    """
    if not hasattr(model, "observed_RVs"):
        raise NotApplicableError(f"from_pymc takes a pymc.Model and then its idata, not {type(model).__name__}")
    posterior = read_posterior(idata)
    free = _free_draws(model, posterior)
    spec = PyMCSpec(formula=formula, subject=subject)
    table = spec.table(data)
    is_proved = require_stored_values(model, idata, free)
    likelihood = _likelihood_of(model, table, free, cuts)
    posterior = only(posterior, {*free, *posterior.monitored})
    if hierarchical is None:
        effects = {name for name, draws in free.items() if not likelihood.is_baseline(draws.shape[1:])}
        hierarchical = seems_hierarchical(only(posterior, effects or set(free)), table)

    of_rows = likelihood.laws(None, free)
    outside = ByRowModel(
        table=table,
        spec=spec.recorded(table),
        record=Record(sampler="outside").with_problems(*likelihood.problems),
        posterior=posterior,
        hierarchical=hierarchical,
        library="PyMC",
        of_rows=of_rows,
        read=_Reader(likelihood, of_rows),
        horizon=likelihood.horizon,
    )
    _require_same_likelihood(outside, likelihood)
    verify(outside, likelihood.not_integral)
    if not is_proved:
        require_near_posterior(model, free)
    return as_fit(outside, is_proved)


def _likelihood_of(model: Any, table: SurvivalTable, free: Draws, cuts: Any) -> Likelihood:
    """The model's, or a refusal that shows the smallest change to the model."""
    if not model.observed_RVs and model.potentials:
        return (IntervalPotential if table.rows.has_brackets else Potential)(model, table, free)
    if model.potentials:
        names = some([potential.name for potential in model.potentials])
        remedy = _ONE_POTENTIAL if table.rows.has_brackets else _CENSORED
        raise NotApplicableError(
            f"this model has a Potential ({names}) beside what it observes; if that holds the censored rows, "
            f"{remedy}; otherwise {OTHERWISE}"
        )
    if len(model.observed_RVs) != 1:
        raise NotApplicableError(
            f"this model has {len(model.observed_RVs)} observed variables; {_CENSORED}, or {OTHERWISE}"
        )
    (observed,) = model.observed_RVs
    if cuts is not None or row_graphs.law_name(observed) == "poisson":
        table.require_exact_times("a Poisson table", f"{_ONE_POTENTIAL}, or {OTHERWISE}")
        return PoissonTable(model, table, free, cuts)
    life = row_graphs.uncensored(observed)
    if observed.ndim != 1 or not life.dtype.startswith("float"):
        raise NotApplicableError(f"{observed.name} is not a vector of continuous times; {_CENSORED}, or {OTHERWISE}")
    try:
        return (PlainTimes if row_graphs.plain_parameters(model, life) else AnyTimes)(model, table, free)
    except NotImplementedError:
        raise NotApplicableError(f"PyMC has no survival function for this distribution; {OTHERWISE}") from None


def _free_draws(model: Any, posterior: Posterior) -> dict[str, Array]:
    names = [variable.name for variable in model.free_RVs]
    if missing := [name for name in names if name not in posterior.variables]:
        raise DataError(f"idata has no draws of {some(missing)}, so it is not the whole posterior of this model")
    return {name: posterior.flat(name) for name in names}


def _require_same_likelihood(outside: ByRowModel, likelihood: Likelihood) -> None:
    """This shows that the formula's events and entry times are the model's own."""
    differs = outside.rows_unlike(likelihood.log_likelihood, up_to_constant=True)
    if differs.any():
        where = name_rows(outside.table.frame.index, differs, "row")
        raise DataError(f"the model and the formula give different likelihoods to {where}; {likelihood.mismatch}")


@dataclass(frozen=True, eq=False)
class _Reader:
    """Gives the laws of the rows of a frame. `of_rows` are those of the fitted ones."""

    likelihood: Likelihood
    of_rows: RowLaws

    def __call__(self, frame: pd.DataFrame) -> RowLaws:
        if (places := self._fitted_places(frame)) is not None:
            return self.of_rows._replace(places=places)
        if not self.likelihood.holds_covariates_as_data:
            raise NotApplicableError(
                "this PyMC model predicts only for rows of fit.data, since it holds covariates as plain arrays, or its "
                "rows depend on one another; for new data, wrap each covariate in pm.Data, as x = pm.Data('x', "
                "data['x']), centre it beforehand, and call from_pymc again with the same idata"
            )
        if not self.likelihood.graph.data:
            return self.of_rows._replace(places=np.zeros(len(frame), dtype=int))
        return self.likelihood.laws(self._data.of(frame), self.likelihood.free)

    @cached_property
    def _data(self) -> RowData:
        return RowData(self.likelihood.table, self.likelihood.graph.data)

    def _fitted_places(self, frame: pd.DataFrame) -> Array | None:
        """Those of the rows of a frame, by their labels, if they are all fitted rows and are unchanged."""
        fitted = self.likelihood.table.frame
        if frame.index.equals(fitted.index):
            places = np.arange(len(fitted))
        else:
            places = fitted.index.get_indexer(frame.index) if fitted.index.is_unique else np.full(len(frame), -1)
        is_fitted = (
            (places >= 0).all() and set(fitted) <= set(frame) and frame[list(fitted)].equals(fitted.take(places))
        )
        return places if is_fitted else None
