"""The call of `fit_parametric`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from bayesgof import limits
from bayesgof.data import side_terms
from bayesgof.data.background import Background
from bayesgof.data.columns import as_frame, name_rows
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, FormulaError, OptionError
from bayesgof.models.parametric import alternatives
from bayesgof.models.parametric.families import FAMILIES
from bayesgof.models.parametric.form import Form
from bayesgof.models.parametric.layout import Layout
from bayesgof.models.parametric.spline import DEFAULT_KNOTS, MOST_KNOTS, SCALES, Basis
from bayesgof.models.spec import Alternative, MethodSpec
from bayesgof.proportional.partial_fit import cox_takes_as_grouped
from bayesgof.terms import linear
from bayesgof.terms.penalised import scale_labels
from bayesgof.terms.priors import Priors, plain_priors
from bayesgof.terms.scaling import Scaling

_OF_ONE_FAMILY = {"additive": False, "knots": None, "scale": "hazard"}  # with their defaults


@dataclass(frozen=True, kw_only=True, eq=False)
class ParametricSpec(MethodSpec):
    family: str
    additive: bool = False
    knots: Any = None
    scale: str = "hazard"
    shape: str | None = None
    cure: bool | str = False
    background: Any = None
    age: Any = None
    priors: Priors = None
    ties: str = "auto"
    target_accept: float = 0.9

    function = "fit_parametric"
    only_for_mcmc = ("priors",)

    @property
    def form(self) -> Form:
        """Without a spline's basis, which needs the data."""
        return Form(self.family, self.additive, self.scale, has_cure=bool(self.cure))

    @property
    def takes_smooths(self) -> bool:
        return not self.additive

    @property
    def chooses_ties(self) -> bool:
        return self.ties == "auto"

    def with_ties_of(self, table: SurvivalTable) -> Self:
        return replace(self, ties="grouped" if table.takes_visits else "exact")

    # The arguments.

    def checked(self) -> Self:
        limits.choice("family", self.family, FAMILIES)
        limits.choice("ties", self.ties, ("auto", "exact", "grouped"))
        limits.choice("scale", self.scale, SCALES)
        self._require_options_of_family()
        if not isinstance(self.cure, bool | np.bool_ | str) or self.cure == "":
            raise OptionError(f"cure must be True, False or terms such as '~ arm', not {self.cure!r}")
        if self.age is not None and self.background is None:
            raise OptionError("age has no effect without background, the life table; remove it")
        return replace(
            super().checked(),
            additive=bool(self.additive),
            knots=_checked_knots(self.knots),
            cure=self.cure if isinstance(self.cure, str) else bool(self.cure),
            background=None if self.background is None else as_frame(self.background, "background").copy(),
            priors=plain_priors(self.priors),
        )

    def _require_options_of_family(self) -> None:
        family = FAMILIES[self.family]
        if self.additive and self.family != "siler":
            raise OptionError("additive effects belong to family='siler'; for a free baseline use fit_aalen")
        if self.additive and self.bayesian and self.sampler == "metropolis":
            raise OptionError("sampler='metropolis' cannot sample an additive Siler model; use sampler='auto'")
        if not family.with_knots and (self.knots is not None or self.scale != "hazard"):
            raise OptionError("knots and scale belong to family='spline'; to give a family's scale terms, use shape=")
        if self.shape is not None and not family.takes_shape_terms:
            raise OptionError(f"the {self.family} family has no one shape to give terms to; use family='weibull'")

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """The options of a family are left behind with it, and `age` with its life table."""
        left_behind: dict[str, Any] = {}
        if changes.get("family", self.family) != self.family:
            left_behind |= _OF_ONE_FAMILY
        if changes.get("background", self.background) is None:
            left_behind["age"] = None
        return super().changed(left_behind | dict(changes))

    def without_stale_priors(self, table: SurvivalTable) -> Self:
        names = [*table.terms, *self.layout(table).labels, *scale_labels(table)]
        return replace(self, priors=linear.still_applying(self.priors, names))

    def keeps_meaning_with(self, changes: Mapping[str, Any]) -> bool:
        return self.changed(changes).form.family.effect == self.form.family.effect

    def other_distributions(self) -> Iterator[Alternative]:
        return alternatives.other_distributions(self)

    def ways_to_vary(self, term: str) -> Iterator[Alternative]:
        return alternatives.ways_to_vary(self, term)

    def wider(self) -> dict[str, dict[str, Any]]:
        return alternatives.wider(self)

    def with_shape(self, term: str) -> dict[str, Any] | None:
        return alternatives.with_shape(self, term)

    # The data.

    def table(self, data: Any) -> SurvivalTable:
        sides, background = self._sides(), self._background()
        also_read = [name for side in sides.values() for name in side.covariate_columns]
        also_read += background.columns if background else []
        table = self._built_table(data, free_strata=False, also_read=also_read)
        table.require_intercept()
        table = self._with_sides(table, as_saved=False).with_side_values()
        self._require_suited_terms(table)
        side_terms.require_estimable(table, by_stratum="shape", is_subset=self._is_subset)
        if background and not self._is_subset:
            background.require_plausible(table.rows, table.copies)
        return self._with_any_visits(table)

    def _with_any_visits(self, table: SurvivalTable) -> SurvivalTable:
        if self.ties == "grouped":
            table.require_exact_times("ties='grouped'", "remove it, since those intervals are fitted as they are")
        if self.ties == "grouped" or (self.ties == "auto" and cox_takes_as_grouped(table)):
            return table.with_visits()
        return table

    def restored(self, table: SurvivalTable) -> SurvivalTable:
        return self._with_sides(table, as_saved=True)

    def _sides(self) -> dict[str, SurvivalFormula]:
        given = {"shape": self.shape, "cure": self.cure if isinstance(self.cure, str) else None}
        return {name: side_terms.parsed(self.formula, name, text) for name, text in given.items() if text is not None}

    def _background(self) -> Background | None:
        return None if self.background is None else Background.of(self.background, self.age)

    def _with_sides(self, table: SurvivalTable, as_saved: bool) -> SurvivalTable:
        sides = {name: side_terms.learnt(side, table, as_saved) for name, side in self._sides().items()}
        return replace(table, sides=sides, background=self._background(), varies_by_period=False)

    def _require_suited_terms(self, table: SurvivalTable) -> None:
        family = self.form.family
        if table.varying and not family.with_knots:
            raise FormulaError(
                f"the {self.family} family takes no tv(); use fit_cox or family='spline', or give the term to shape="
            )
        if any(cuts is not None for cuts in table.varying.values()):
            raise FormulaError("on a spline, tv() changes smoothly, with the spline's own knots; leave out its cuts")
        if self.additive and (table.smooth or table.frailties is not None):
            raise FormulaError("an additive hazard takes no s() or (1 | g) here; write ns(x, df=3) or cluster(g)")
        if table.frailties is not None and (self.cure or table.background):
            raise FormulaError("a frailty cannot go with cure or background; write cluster(g) in place of (1 | g)")
        if self.cure and table.recurrent:
            raise DataError("cure needs at most one event a subject, and these data have more; remove it")

    def _require_suited_rows(self, table: SurvivalTable) -> None:
        family = self.form.family
        rows = table.rows
        if len(table.strata) > 1 and not family.has_scale:
            raise FormulaError(
                f"strata() gives each stratum its own scale, and the {self.family} family has none; make it a term"
            )
        if family.effect.additive and rows.offset.any():
            raise FormulaError("offset() has no meaning in an additive hazard; remove it")
        at_zero = rows.ended & (rows.last_seen == 0)
        if at_zero.any() and not family.defined_at_zero:
            verb = "is" if at_zero.sum() == 1 else "are"
            raise DataError(
                f"the {self.family} family has no density at time zero, but there {verb} "
                f"{name_rows(table.frame.index, at_zero, 'event')} at zero; add half a unit of time, or use fit_cox"
            )
        limits.enforce("strata of a parametric fit", len(table.strata), limits.BAND_STRATA, "group them")

    def layout(self, table: SurvivalTable) -> Layout:
        """The inner scale of these data, if the family can describe them."""
        self._require_suited_rows(table)
        form = self.form
        rows = table.rows
        times = rows.last_seen[rows.last_seen > 0]
        weight = rows.weight[rows.last_seen > 0]
        if form.family.defined_at_zero:
            time_unit = float(np.average(times, weights=weight))
        else:
            time_unit = float(np.exp(np.average(np.log(times), weights=weight)))
        if form.family.with_knots:
            knots = DEFAULT_KNOTS if self.knots is None else self.knots
            form = form._replace(basis=Basis.of(rows.event_times, knots, time_unit))
        return Layout.of(form, table, Scaling.whitening(rows), time_unit)


def _checked_knots(knots: Any) -> int | list[float] | None:
    if knots is None:
        return None
    if isinstance(knots, Integral):
        return limits.count("knots", knots, 0, MOST_KNOTS)
    times = np.asarray(knots)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not (np.diff(times, prepend=0) > 0).all():
        raise OptionError(f"knots must be a whole number, or a list of positive times in order, not {knots!r}")
    limits.enforce("knots", len(times), MOST_KNOTS, "use fewer")
    return times.astype(float).tolist()
