"""`from_pymc`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.adapters.draws import only, read_posterior
from bayesgof.adapters.posterior import PosteriorSpec, as_fit, seems_hierarchical
from bayesgof.adapters.verification import require_near_posterior, require_stored_values, verify
from bayesgof.arguments import shared_arguments
from bayesgof.core.rows import Array
from bayesgof.data.columns import name_rows, some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.fits.fit import Fit
from bayesgof.inference import graphs
from bayesgof.inference.posterior import Posterior
from bayesgof.models.external.model import ByRowModel, TimeLaw, at_places, functions_of, rows_unlike_graph
from bayesgof.models.record import Record

_OTHERWISE = "write its hazard for from_posterior"
_WRONG_SURVIVAL = (
    "PyMC's distribution function for this family does not agree with its density, as for the Wald under PyMC 5, so "
    "upgrade PyMC and sample again, or use another family"
)


@dataclass(frozen=True, kw_only=True, eq=False)
class PyMCSpec(PosteriorSpec):
    function = "from_pymc"


@shared_arguments
def from_pymc(
    model: Any, idata: Any, data: Any, formula: str, *, subject: Any = None, hierarchical: bool | None = None
) -> Fit:
    """Check a PyMC model of survival times. Its hazard is read from the model itself.

    Parameters
    ----------
    model : pymc.Model
        With one observed variable, the times, which may be `pm.Censored` from above. It can have no `Potential`.
    idata : InferenceData, DataTree or Dataset
        Its posterior. Draws of another model are refused, and so are draws from before a `pm.set_data`.
    data : DataFrame
        A row for each observed time, in the same order.
    formula : str
        `"Surv(time, event) ~ 1"` names the outcome. List covariates on the right to have `check` examine them, and
        add `(1 | g)` if the model has an effect for each group of `g`.
    $subject
    hierarchical : bool, optional
        Whether the model has effects with a prior that shrinks them; see `from_posterior`.

    Returns
    -------
    Fit
        It can be checked, and can predict for its own rows. It cannot be saved or refitted, or predict for new data.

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
    observed = _observed_times(model)
    posterior = read_posterior(idata)
    free = _free_draws(model, posterior)
    is_proved = require_stored_values(model, idata, free)
    spec = PyMCSpec(formula=formula, subject=subject)
    table = spec.table(data)
    _require_same_times(table, graphs.observed_values(model, observed))
    posterior = only(posterior, {*free, *posterior.monitored})

    law, of_rows = _time_law(model, graphs.uncensored(observed), free, table)
    outside = ByRowModel(
        table=table,
        spec=spec.recorded(table),
        record=Record(sampler="outside"),
        posterior=posterior,
        functions=functions_of(law),
        hierarchical=seems_hierarchical(only(posterior, set(free)), table) if hierarchical is None else hierarchical,
        library="PyMC",
        of_rows=of_rows,
        read=partial(_own_rows, table, of_rows),
    )
    _require_same_likelihood(outside, model, free)
    verify(outside, _WRONG_SURVIVAL)
    if not is_proved:
        require_near_posterior(model, free)
    return as_fit(outside, is_proved)


def _observed_times(model: Any) -> Any:
    if not hasattr(model, "observed_RVs"):
        raise NotApplicableError(f"from_pymc takes a pymc.Model and then its idata, not {type(model).__name__}")
    if model.potentials:
        names = some([potential.name for potential in model.potentials])
        raise NotApplicableError(f"no hazard can be read from a model with a Potential ({names}); {_OTHERWISE}")
    if len(model.observed_RVs) != 1:
        raise NotApplicableError(
            f"this model has {len(model.observed_RVs)} observed variables; observe all the times in one, "
            f"with pm.Censored, or {_OTHERWISE}"
        )
    (observed,) = model.observed_RVs
    if observed.ndim != 1 or not graphs.uncensored(observed).dtype.startswith("float"):
        raise NotApplicableError(
            f"{observed.name} is not a vector of continuous times; if it is a Poisson table or holds counts, "
            f"{_OTHERWISE}"
        )
    return observed


def _require_same_times(table: SurvivalTable, times: Array) -> None:
    if table.n_dropped or len(times) != len(table.rows):
        dropped = f", once the formula has dropped {table.n_dropped:,}" if table.n_dropped else ""
        raise DataError(
            f"the model observes {len(times):,} times, and data has {len(table.rows):,} rows{dropped}; "
            "pass the rows that were fitted, and name only columns with no missing values"
        )
    if not np.allclose(times, table.rows.stop, rtol=1e-6, atol=0):
        raise NotApplicableError(
            "the model observes other times than the formula's; give the formula the same unit and data the same "
            f"order, or if the model is of transformed times, such as logs, {_OTHERWISE}"
        )


def _free_draws(model: Any, posterior: Posterior) -> dict[str, Array]:
    names = [variable.name for variable in model.free_RVs]
    if missing := [name for name in names if name not in posterior.variables]:
        raise DataError(f"idata has no draws of {some(missing)}, so it is not the whole posterior of this model")
    return {name: posterior.flat(name) for name in names}


def _time_law(model: Any, life: Any, free: dict[str, Array], table: SurvivalTable) -> tuple[TimeLaw, dict[str, Array]]:
    """The law of the times, and the draws that it takes. A plain distribution computes only the rows asked for."""
    n_rows = len(table.rows)
    try:
        if parameters := graphs.plain_parameters(model, life):
            n_draws = len(next(iter(free.values())))
            limits.enforce("draws x rows", n_draws * n_rows, limits.ARRAY_CELLS, "thin idata")
            values = graphs.at_draws(model, parameters, free)
            of_rows = {str(j): one.reshape(n_draws, -1).astype(float) for j, one in enumerate(values)}
            return partial(_entry_by_entry, graphs.elementwise_law(life)), of_rows
        return partial(_all_rows_at_once, graphs.whole_law(model, life, free, table.rows.stop), table.rows.stop), free
    except NotImplementedError:
        raise NotApplicableError(f"PyMC has no survival function for this distribution; {_OTHERWISE}") from None


def _entry_by_entry(function: Any, times: Array, places: Array, draws: dict[str, Array]) -> tuple[Array, Array]:
    arguments = np.broadcast_arrays(times, *(at_places(values, places) for values in draws.values()))
    log_density, log_survival = function(*(np.array(argument, dtype=float).ravel() for argument in arguments))
    return log_density.reshape(arguments[0].shape), log_survival.reshape(arguments[0].shape)


def _all_rows_at_once(
    function: Any, exits: Array, times: Array, places: Array, draws: dict[str, Array]
) -> tuple[Array, Array]:
    """The function takes one time for every fitted row, so a row asked for several times needs as many calls."""
    turn = pd.Series(places).groupby(places).cumcount().to_numpy()
    logs = np.empty((2, len(next(iter(draws.values()))), len(places)))
    for number in range(turn.max(initial=-1) + 1):
        now = turn == number
        every_time = np.array(exits)
        every_time[places[now]] = times[now]
        logs[:, :, now] = np.array(function(every_time, *draws.values()))[:, :, places[now]]
    return logs[0], logs[1]


def _require_same_likelihood(outside: ByRowModel, model: Any, free: dict[str, Array]) -> None:
    """This shows that the formula's events and entry times are the model's own."""
    table = outside.table
    differs = rows_unlike_graph(outside, model, free)
    if differs.any():
        raise DataError(
            f"the model and the formula give different likelihoods to {name_rows(table.frame.index, differs, 'row')}; "
            "a censored row must have its time as `upper` and an event a later one, such as np.inf, "
            "no time may be censored from below, and any entry times must be the `lower` of a pm.Truncated"
        )


def _own_rows(table: SurvivalTable, of_rows: dict[str, Array], frame: pd.DataFrame) -> tuple[Array, dict[str, Array]]:
    """Find the rows of a frame among the fitted ones, by their labels. They must be unchanged."""
    fitted = table.frame
    if frame.index.equals(fitted.index):
        places = np.arange(len(fitted))
    else:
        places = fitted.index.get_indexer(frame.index) if fitted.index.is_unique else np.full(len(frame), -1)
    has_all_columns = set(fitted) <= set(frame)
    if (places < 0).any() or not has_all_columns or not frame[list(fitted)].equals(fitted.take(places)):
        raise NotApplicableError(
            f"a PyMC model holds its covariates, so it predicts only for rows of fit.data; for new data, {_OTHERWISE}"
        )
    return places, of_rows
