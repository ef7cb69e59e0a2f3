"""`from_bambi`."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.adapters.bambi_advice import BambiAuthor
from bayesgof.adapters.bambi_families import FAMILIES, GROUP_SD, Groups, time_law
from bayesgof.adapters.bambi_model import INTERVAL_CENSORED, Response, components_of, free_draws, graph_of, response_of
from bayesgof.adapters.draws import by_chain_and_draw, only, read_posterior
from bayesgof.adapters.posterior import PosteriorSpec, as_fit
from bayesgof.adapters.verification import require_near_posterior, require_stored_values, verify
from bayesgof.core.rows import Array
from bayesgof.data.columns import name_rows
from bayesgof.data.syntax import quote
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.fits.fit import Fit
from bayesgof.inference import bridge, graphs
from bayesgof.models.external.model import ByRowModel, RowLaws, at_places
from bayesgof.models.record import Record

_OTHERWISE = "write its hazard for from_posterior"
_TRIED_ROWS = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class BambiSpec(PosteriorSpec):
    function = "from_bambi"


def from_bambi(model: Any, idata: Any, *, counts: bool = False, robust: bool = False) -> Fit:
    """Check a survival model that Bambi fitted.

    Parameters
    ----------
    model : bambi.Model
        With a response of `censored(time, status)`, censored on either side; of `truncated(time, entry)`; of
        `weighted(time, weight)`; or of plain times. Its family is `"weibull"`, `"exponential"`, `"gamma"`,
        `"lognormal"` or `"wald"`.
    idata : InferenceData or DataTree
        What its `fit` returned. It is not changed. Draws of another model, or for other data, are refused.
    counts : bool
        Whether the weights of a `weighted` response count rows that are alike. Otherwise they are sampling weights,
        which get robust errors and tests. Whole numbers could be either, and so need this or `robust`.
    robust : bool
        Whether errors and tests rest on the subjects' own spread, and not on the model's.

    Returns
    -------
    Fit
        It can be checked and can predict, but cannot be saved or refitted. `check` examines the columns of the
        terms, and gives its remedies as Bambi formulas.
        With group-specific terms, the checks are conditional on those, and a prediction for a group that was not
        fitted is the average over groups.

    Examples
    --------
    >>> import bambi  # doctest: +SKIP
    >>> import bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> lung["ended"] = lung["status"].map({1: "right", 2: "none"})
    >>> model = bambi.Model("censored(time, ended) ~ age + sex", lung, family="weibull", link="log")  # doctest: +SKIP
    >>> bg.check(bg.from_bambi(model, model.fit()))  # doctest: +SKIP
    """
    _require_convertible(model)
    parts = _parts(model)
    frame = _fitted_rows(model, parts)
    outcome = Response.of(model, frame)
    covariates = _covariates(frame, parts)
    groups = Groups.of(model, frame, covariates)
    terms = [*map(quote, covariates), *([f"(1 | {quote(groups.column)})"] if groups else [])]
    spec = BambiSpec(
        formula=f"{outcome} ~ {' + '.join(terms) or 1}", robust=robust, **outcome.weighting(counts, robust)
    )
    try:
        table = spec.table(frame.assign(**outcome.added))
    except DataError as error:
        raise DataError(
            f"{error}. The formula {spec.formula} is taken from Bambi, so in place of changing it, recode the column "
            "and fit again"
        ) from None
    if table.n_dropped:
        raise DataError("some rows that Bambi fitted have a time of zero or a missing value; remove them and fit again")

    posterior = read_posterior(idata)
    draws = by_chain_and_draw(bridge.dataset_of(getattr(idata, "posterior", idata)))
    by_row = {name for name, values in draws.data_vars.items() if "__obs__" in values.dims}
    draws = draws.drop_vars([*by_row, "__obs__"], errors="ignore").transpose("chain", "draw", ...)
    graph = graph_of(model)
    free = free_draws(model, graph, draws)
    of_rows = RowLaws(partial(time_law, model.family.name), np.arange(len(frame)), _parameters(model, draws, None))
    outside = ByRowModel(
        table=table,
        spec=spec.recorded(table),
        record=Record(sampler="outside"),
        posterior=only(posterior, set(posterior.variables) - by_row),
        hierarchical=any(part.group_terms for part in parts) or "hsgp(" in str(model.formula),
        library=f"Bambi, {model.family.name} family",
        of_rows=of_rows,
        read=_Reader(model, draws, frame, of_rows, outcome, groups),
        averages_over_groups=True,
        written_by=BambiAuthor(model.formula.main, tuple(model.formula.additionals), model.family.name),
    )
    _require_same_likelihood(outside, model, graph, free)
    is_proved = require_stored_values(graph, idata, free, tuple(by_row))
    verify(outside, "this law cannot be computed at these draws")
    if not is_proved:
        require_near_posterior(graph, free)
    return as_fit(outside, is_proved)


def _require_convertible(model: Any) -> None:
    if not type(model).__module__.startswith("bambi") or not hasattr(model, "family"):
        raise NotApplicableError(f"from_bambi takes a bambi.Model and then its idata, not {type(model).__name__}")
    if model.family.name not in FAMILIES or model.family.likelihood.dist is not None:
        raise NotApplicableError(
            f"from_bambi takes Bambi's own families {', '.join(FAMILIES)}; for {model.family.name}, {_OTHERWISE}"
        )
    response = response_of(model)
    if response.is_constrained:
        raise NotApplicableError(f"from_bambi takes no constrained() response; for {response.name}, {_OTHERWISE}")
    if response.is_truncated and np.isfinite(response.data[:, 2]).any():
        raise NotApplicableError("the checks allow for delayed entry only, and some times are truncated from above")
    if response.is_censored and (response.data[:, -1] == INTERVAL_CENSORED).any():
        raise NotApplicableError(
            "Bambi takes the status 'interval' but has no likelihood for it, so these draws are wrong; fit "
            'Surv(lower, upper, type="interval2") with fit_parametric, or write a Potential for from_pymc'
        )


def _parts(model: Any) -> list[Any]:
    """The terms of the main formula, and of those for any other parameters."""
    from formulae import model_description

    return [model_description(formula) for formula in (model.formula.main, *model.formula.additionals)]


def _fitted_rows(model: Any, parts: list[Any]) -> pd.DataFrame:
    used = [name for name in model.data if any(name in part.var_names for part in parts)]
    frame = model.data.dropna(subset=used)
    if len(frame) != len(response_of(model).data):
        raise DataError("the model's data are no longer the rows that it was made from; make and fit it again")
    return frame


def _covariates(frame: pd.DataFrame, parts: list[Any]) -> list[str]:
    """The columns of the common terms, and those whose effects vary by group."""
    terms = [term for part in parts for term in (*part.common_terms, *(own.expr for own in part.group_terms))]
    return [name for name in frame if any(name in term.var_names for term in terms)]


def _require_same_likelihood(outside: ByRowModel, model: Any, graph: Any, free: dict[str, Array]) -> None:
    """Our law at the parameters that Bambi predicts must give the likelihood that was sampled."""
    (observed,) = graph.observed_RVs

    def unweighted(which: Array) -> Array:
        return graphs.log_likelihood(graph, observed, graphs.some_draws(free, which)) / outside.table.rows.weight

    differs = outside.rows_unlike(unweighted)
    if not differs.any():
        return
    where = name_rows(outside.table.frame.index, differs, "row")
    if not outside.table.rows.exact_part.event[differs].any():
        raise NotApplicableError(
            f"this PyMC has a wrong distribution function for the {model.family.name} family, so the likelihood is "
            f"wrong in {where}, all censored, and the draws with it; fit again under PyMC 6, or with another family"
        )
    raise NotApplicableError(f"Bambi's predict does not give the likelihood of its model in {where}; {_OTHERWISE}")


@dataclass(frozen=True, eq=False)
class _Reader:
    """Gives the places of new rows, and the parameters for them. `of_rows` are those of the `fitted` rows."""

    model: Any
    draws: Any
    fitted: pd.DataFrame
    of_rows: RowLaws
    outcome: Response
    groups: Groups | None

    def __call__(self, frame: pd.DataFrame) -> RowLaws:
        return RowLaws(self.of_rows.law, *self._places_and_parameters(frame))

    def _places_and_parameters(self, frame: pd.DataFrame) -> tuple[Array, dict[str, Array]]:
        if not self._treats_rows_alone:
            raise NotApplicableError(
                "a term of this model changes with the other rows, as x - np.mean(x) does, so Bambi's predictions for "
                "new data are wrong; write center(x) or scale(x), or compute a column, and fit again"
            )
        self.outcome.require_known_censoring(frame)
        if self.groups is None or not (is_new := self.groups.are_new(frame)).any():
            return np.arange(len(frame)), _parameters(self.model, self.draws, frame)

        new = frame[is_new]
        of_new = _parameters(self.model, self.draws, new, in_groups=False) | {GROUP_SD: self.groups.sd(self.draws, new)}
        if is_new.all():
            return np.arange(len(frame)), of_new
        known = frame[~is_new]
        of_known = _parameters(self.model, self.draws, known) | {GROUP_SD: np.zeros((len(of_new[GROUP_SD]), 1))}
        parts = [(of_known, len(known)), (of_new, len(new))]
        joined = {
            name: np.hstack([np.broadcast_to(own[name], (len(own[name]), n)) for own, n in parts]) for name in of_new
        }
        return np.argsort(np.argsort(is_new, kind="stable")), joined

    @cached_property
    def _treats_rows_alone(self) -> bool:
        """Whether some fitted rows get the same parameters when each is new data by itself."""
        first_draw = self.draws.isel(chain=[0], draw=[0])
        for place in np.linspace(0, len(self.fitted) - 1, _TRIED_ROWS).astype(int):
            alone = _parameters(self.model, first_draw, self.fitted.iloc[[place, place]])
            for name, values in alone.items():
                if not np.allclose(values, at_places(self.of_rows.parameters[name][:1], np.array([place])), rtol=1e-6):
                    return False
        return True


def _parameters(model: Any, draws: Any, frame: pd.DataFrame | None, in_groups: bool = True) -> dict[str, Array]:
    """The family's parameters (draws, rows or 1), from Bambi's `predict`. Its graph would have centred predictors."""
    trace = bridge.container({"posterior": draws.copy()})
    try:
        with bridge.quietly():
            model.predict(trace, kind="response_params", data=frame, include_group_specific=in_groups)
    except (KeyError, ValueError, TypeError) as error:
        cause = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        if frame is None:
            raise DataError(f"idata is not the posterior of this model, since Bambi cannot predict ({cause})") from None
        raise DataError(f"Bambi cannot predict for newdata ({cause}); give it the model's columns and levels") from None
    found = {}
    for name in model.family.likelihood.params:
        values = trace["posterior"][components_of(model)[name].alias or name].transpose("chain", "draw", ...).to_numpy()
        found[name] = values.reshape(values.shape[0] * values.shape[1], -1)
    return found
