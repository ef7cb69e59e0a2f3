"""The priors of a parametric model."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.core.whitening import whitening_axes
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import OptionError
from bayesgof.models.parametric.family import NO_UNIT
from bayesgof.models.parametric.layout import Layout
from bayesgof.terms import linear
from bayesgof.terms.linear import DEFAULT_SD, Chosen, PriorSet
from bayesgof.terms.priors import Priors

FLOOR = (-1.0, 2.5)  # the log-normal prior of the least value of an additive hazard's constant part
_INTERCEPT_SD = 10.0


@dataclass(frozen=True)
class MixedPrior:
    """Independent priors on `mix @ inner`."""

    each: PriorSet
    mix: Array

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        """The log density, its gradient and its negative Hessian."""
        value, gradient, information = self.each(self.mix @ theta)
        return value, gradient @ self.mix, self.mix.T @ information @ self.mix


def chosen_priors(priors: Priors, layout: Layout, table: SurvivalTable) -> Chosen:
    """The user's priors by their places in the inner vector."""
    first = layout.slopes.start
    terms = {term: [first + j for j in columns] for term, columns in table.terms.items()}
    chosen = linear.choose(priors, layout.labels, terms)
    if layout.family.effect.additive and 0 in chosen:
        raise OptionError("the intercept of an additive Siler model takes no prior; it follows from the least hazard")
    return chosen


def mixed_prior(layout: Layout, chosen: Chosen) -> MixedPrior:
    """The user's priors on their own scale, and the defaults on the inner one."""
    mean = np.zeros(layout.size)
    sd = np.full(layout.size, _INTERCEPT_SD)
    df = np.full(layout.size, np.inf)
    sd[layout.slopes] = DEFAULT_SD
    for shape, _, levels, slopes in layout.shape_blocks:
        mean[levels] = shape.mean
        sd[levels] = shape.sd
        sd[slopes] = shape.terms_sd
        df[levels.start : slopes.stop] = shape.df

    unit, user_mix, origin = layout.to_user
    is_chosen = np.isin(np.arange(layout.size), list(chosen))
    return MixedPrior(
        each=PriorSet.student(mean, sd, df).replaced(chosen, unit, origin),
        mix=np.where(is_chosen[:, None], user_mix, _default_mix(layout, chosen)),
    )


def describe(layout: Layout, chosen: Chosen, labels: list[str]) -> dict[str, str]:
    """Priors in words, by what they apply to."""
    n_default = sum(j not in chosen for j in range(layout.size)[layout.slopes])
    words = linear.describe(chosen, labels, n_default)
    in_units = f"with time in units of {layout.time_unit:.4g}"
    where = f" at the mean covariates, {in_units}"
    if layout.family.effect.additive:
        words["least constant hazard"] = f"LogNormal{FLOOR}, {in_units}"
    elif layout.family.intercept and 0 not in chosen:
        words[labels[0]] = f"Normal(0, {_INTERCEPT_SD:g}){where}"
    for shape, _, levels, slopes in layout.shape_blocks:
        meaning = shape.inner_meaning or ("" if shape.unit == NO_UNIT else where)
        for j in sorted(set(range(levels.start, levels.stop)).difference(chosen)):
            words[labels[j]] = _law(shape.mean, shape.sd, shape.df) + meaning
        if shape.terms_sd and set(range(slopes.start, slopes.stop)).difference(chosen):
            words[f"terms of {shape.name}"] = f"{_law(0.0, shape.terms_sd, shape.df)} per standard deviation"
    return words


def _law(mean: float, sd: float, df: float) -> str:
    return f"Normal({mean:g}, {sd:g})" if np.isinf(df) else f"StudentT({df:g}, {mean:g}, {sd:.2g})"


def _default_mix(layout: Layout, chosen: Collection[int]) -> Array:
    """The combinations of inner parameters that take default priors, beside the `chosen` ones that the user's take."""
    mix = np.eye(layout.size)
    for slopes, scaling in layout.scalings:
        if kept := [j - slopes.start for j in chosen if slopes.start <= j < slopes.stop]:
            covariance = np.linalg.inv(scaling.axes @ scaling.axes.T)
            mix[slopes, slopes] = np.linalg.solve(whitening_axes(covariance, kept), scaling.axes)
    return mix
