"""The priors of a parametric model."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from bayesgof.core.brackets import binary_share
from bayesgof.core.rows import Array, Rows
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
    """Independent priors on `mix @ inner`, each in a unit of its own, whose logs are `units @ mix @ inner`.

    An entry that sets the units of others has a unit of one.
    """

    each: PriorSet
    mix: Array
    units: Array

    def log_density(self, theta: Array) -> Array:
        """Up to a constant, for points (..., k)."""
        mixed = theta @ self.mix.T
        log_units = mixed @ self.units.T
        return self.each.log_density(mixed * np.exp(-log_units)) - log_units.sum(axis=-1)

    def independent(self, theta: Array) -> Array:
        """The values (..., k) that have the priors of `each`."""
        mixed = theta @ self.mix.T
        return mixed * np.exp(-mixed @ self.units.T)

    def with_gradient(self, theta: Array) -> tuple[float, Array]:
        """The log density and its gradient."""
        mixed = self.mix @ theta
        log_units = self.units @ mixed
        shrink = np.exp(-log_units)
        independent = mixed * shrink
        slope = self.each.precision(independent) * (self.each.loc - independent)
        on_mixed = slope * shrink - (slope * independent + 1) @ self.units
        return float(self.each.log_density(independent) - log_units.sum()), on_mixed @ self.mix

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        """Those, and the negative Hessian."""
        shrink = np.exp(-self.units @ self.mix @ theta)
        independent = self.independent(theta)
        _, slope, information = self.each(independent)

        jacobian = np.diag(shrink) - independent[:, None] * self.units
        across = (slope * shrink)[:, None] * self.units
        bend = across + across.T - (self.units.T * slope * independent) @ self.units
        return *self.with_gradient(theta), self.mix.T @ (jacobian.T @ information @ jacobian + bend) @ self.mix


def chosen_priors(priors: Priors, layout: Layout, table: SurvivalTable) -> Chosen:
    """The user's priors by their places in the inner vector."""
    first = layout.slopes.start
    terms = {term: [first + j for j in columns] for term, columns in table.terms.items()}
    chosen = linear.choose(priors, layout.labels, terms)
    if layout.family.effect.additive and 0 in chosen:
        raise OptionError("the intercept of an additive Siler model takes no prior; it follows from the least hazard")
    return chosen


def mixed_prior(layout: Layout, chosen: Chosen, rows: Rows, slopes_sd: float = DEFAULT_SD) -> MixedPrior:
    """The user's priors on their own scale, and the defaults on the inner one."""
    mean = np.zeros(layout.size)
    sd = np.full(layout.size, _INTERCEPT_SD)
    df = np.full(layout.size, np.inf)
    sd[layout.slopes] = slopes_sd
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
        units=np.outer((np.arange(layout.size) < layout.n_linear) & ~is_chosen, _log_unit(layout, rows)),
    )


def _log_unit(layout: Layout, rows: Rows) -> Array:
    """That of the default priors of coefficients on log time, as a combination of the parameters.

    One visit each measures a coefficient only over the spread of log time. A prior that took no account of that would
    favour wide spreads, and so large coefficients, the more the more terms there are. So the unit is a power of the
    spread: one for current status, and zero for exact times.
    """
    power = binary_share(rows)
    log_unit = np.zeros(layout.size)
    for block in layout.shape_blocks:
        log_unit[block.levels] = power * block.shape.log_spread / block.n_levels
    return log_unit


def describe(layout: Layout, chosen: Chosen, prior: MixedPrior) -> dict[str, str]:
    """Priors in words, by what they apply to."""
    labels = layout.labels
    defaults = [prior.each.scale[j] for j in range(layout.size)[layout.slopes] if j not in chosen]
    words = linear.describe(chosen, labels, len(defaults), *defaults[:1])
    in_units = f"with time in units of {layout.time_unit:.4g}"
    where = f" at the mean covariates, {in_units}"
    if layout.family.effect.additive:
        words["least constant hazard"] = f"LogNormal{FLOOR}, {in_units}"
    elif layout.family.intercept and 0 not in chosen:
        words[labels[0]] = f"Normal(0, {_INTERCEPT_SD:g}){where}"
    for shape, _, levels, slopes in layout.shape_blocks:
        if defaults and (power := max(prior.units[:, levels].sum(axis=1), key=abs)):
            words["unit of the default priors of coefficients"] = f"exp({power:.2g} {shape.name})"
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
