"""The priors of a parametric model."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.core.whitening import whitening_axes
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import OptionError
from bayesgof.models.parametric.families import NO_UNIT, Shape
from bayesgof.models.parametric.layout import Layout, parameter_labels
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
    chosen = linear.choose(priors, parameter_labels(layout.family, table), terms)
    if layout.family.effect.additive and 0 in chosen:
        raise OptionError("the intercept of an additive Siler model takes no prior; it follows from the least hazard")
    return chosen


def mixed_prior(layout: Layout, chosen: Chosen) -> MixedPrior:
    """The user's priors on their own scale, and the defaults on the inner one."""
    mean = np.zeros(layout.size)
    sd = np.full(layout.size, _INTERCEPT_SD)
    sd[layout.slopes] = DEFAULT_SD
    for j, shape in _shapes_by_place(layout).items():
        mean[j] = shape.mean
        sd[j] = shape.sd

    unit, user_mix, origin = layout.to_user
    is_chosen = np.isin(np.arange(layout.size), list(chosen))
    return MixedPrior(
        each=PriorSet.normal(mean, sd).replaced(chosen, unit, origin),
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
    for j, shape in _shapes_by_place(layout).items():
        if j not in chosen:
            words[labels[j]] = f"Normal({shape.mean:g}, {shape.sd:g}){'' if shape.unit == NO_UNIT else where}"
    return words


def _shapes_by_place(layout: Layout) -> dict[int, Shape]:
    shapes = [shape for shape in layout.family.shapes for _ in range(layout.n_strata)]
    return dict(enumerate(shapes, layout.n_linear))


def _default_mix(layout: Layout, chosen: Collection[int]) -> Array:
    """The combinations of inner parameters that take default priors, beside the `chosen` ones that the user's take."""
    slopes = layout.slopes
    kept = [j - slopes.start for j in chosen if slopes.start <= j < slopes.stop]
    mix = np.eye(layout.size)
    if kept:
        axes = layout.scaling.axes
        covariance = np.linalg.inv(axes @ axes.T)
        mix[slopes, slopes] = np.linalg.solve(whitening_axes(covariance, kept), axes)
    return mix
