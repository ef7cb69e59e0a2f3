"""The law of a time under each of Bambi's families, in a known group and on average over groups that are new."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, softmax

from bayesgof.adapters.bambi_model import group_terms_of, sd_name
from bayesgof.core.frailty import log_frailty_integral
from bayesgof.core.rows import Array
from bayesgof.data.columns import name_rows, some
from bayesgof.errors import DataError, NotApplicableError
from bayesgof.models.external.laws import LAWS
from bayesgof.models.external.model import at_places

# Each family's parameters in its law. In all but the log-normal, Bambi's `mu` is the mean, and not the scale.
FAMILIES: dict[str, Callable[..., tuple[Array, ...]]] = {
    "exponential": lambda mu: (mu,),
    "weibull": lambda mu, alpha: (alpha, mu / np.exp(gammaln(1 + 1 / alpha))),
    "gamma": lambda mu, alpha: (alpha, mu / alpha),
    "lognormal": lambda mu, sigma: (mu, sigma),
    "wald": lambda mu, lam: (mu / lam, lam),
}
GROUP_SD = "sd of a new group's effect"  # on the linear predictor of `mu`; zero in a known group

# The trapezoid rule for a standard normal effect. It copes better than Gauss's with a wide spread of the groups.
_NODES = np.linspace(-5, 5, 41)
_WEIGHTS = softmax(-(_NODES**2) / 2)


def unbounded_link(family: str) -> str:
    """The link under which every value of the linear predictor gives a law."""
    return "identity" if family == "lognormal" else "log"


def time_law(family: str, times: Array, places: Array, draws: dict[str, Array], of_density: bool) -> Array:
    """The log density or the log survival (draws, rows)."""
    parameters = {name: at_places(values, places) for name, values in draws.items()}
    sd = parameters.pop(GROUP_SD, None)
    logs = _in_one_group(family, times, parameters, of_density)
    if sd is not None and (is_new := np.broadcast_to(sd, logs.shape).any(axis=0)).any():
        new = np.flatnonzero(is_new)
        of_new = {name: at_places(values, new) for name, values in parameters.items()}
        logs[:, new] = _over_groups(family, times[new], of_new, at_places(sd, new), of_density)
    return logs


def _in_one_group(family: str, times: Array, parameters: dict[str, Array], of_density: bool) -> Array:
    arguments = FAMILIES[family](**parameters)
    if family == "wald":
        from scipy.stats import invgauss

        return (invgauss.logpdf if of_density else invgauss.logsf)(times, arguments[0], 0, arguments[1])
    law = LAWS[family]
    return (law.log_density if of_density else law.log_above)(times, *arguments)


def _over_groups(family: str, times: Array, parameters: dict[str, Array], sd: Array, of_density: bool) -> Array:
    """The same, averaged over a normal effect on the linear predictor of `mu`."""
    if family == "lognormal":
        return _in_one_group(family, times, parameters | {"sigma": np.hypot(parameters["sigma"], sd)}, of_density)
    if family not in ("exponential", "weibull"):
        return _by_quadrature(family, times, parameters, sd, of_density)
    # To stretch a Weibull time is to multiply its hazard.
    total = -_in_one_group(family, times, parameters, False)
    averaged = log_frailty_integral(float(of_density), total, sd * parameters.get("alpha", 1.0))
    return averaged + _in_one_group(family, times, parameters, True) + total if of_density else averaged


def _by_quadrature(family: str, times: Array, parameters: dict[str, Array], sd: Array, of_density: bool) -> Array:
    logs: Any = -np.inf
    risk: Any = 0.0
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        own = _in_one_group(family, times, parameters | {"mu": parameters["mu"] * np.exp(node * sd)}, of_density)
        logs = np.logaddexp(logs, np.log(weight) + own)
        risk = risk - weight * np.expm1(own)
    # The risk keeps its digits early on, and the log survival late.
    return logs if of_density else np.where(risk < 0.5, np.log1p(-np.minimum(risk, 0.5)), logs)


@dataclass(frozen=True, eq=False)
class Groups:
    """`factors` holds the columns of each grouping in the `fitted` rows. `column` is that of the largest groups."""

    model: Any
    fitted: pd.DataFrame
    factors: list[list[str]]
    column: str

    @classmethod
    def of(cls, model: Any, fitted: pd.DataFrame, covariates: list[str]) -> Groups | None:
        """None if the model has no group-specific term."""
        factors = []
        for terms in group_terms_of(model).values():
            for term in terms:
                columns = [name for name in fitted if name in term.term.factor.var_names]
                if not columns or _count(fitted, columns) != len(np.unique(term.group_index)):
                    raise NotApplicableError(
                        f"the groups of ({term.name}) are not the values of a column; make one, and fit with that"
                    )
                factors.append(columns)
        # A covariate such as `arm` in (1 | arm:site) divides the groups, and is not what is sampled.
        names = [name for columns in factors for name in columns if fitted[name].nunique() > 1]
        if not names:
            return None
        return cls(model, fitted, factors, min(names, key=lambda name: (name in covariates, fitted[name].nunique())))

    def are_new(self, frame: pd.DataFrame) -> Array:
        """Marks the rows of groups that were not fitted. Any other row must be of known groups throughout."""
        if self.column not in frame or frame[self.column].isna().any():
            raise DataError(
                f"give every row of newdata its {self.column}; a label that was not fitted stands for a new group, "
                "and gets the average over groups"
            )
        is_new = self._are_unseen(frame, [self.column])
        for columns in self.factors if not is_new.all() else []:
            if missing := [name for name in columns if name not in frame]:
                raise DataError(f"give newdata the columns of the model's groups, and so {some(missing)}")
            if (partly := self._are_unseen(frame, columns) & ~is_new).any():
                raise NotApplicableError(
                    f"{':'.join(columns)} is new in {name_rows(frame.index, partly, 'row')} of newdata, but "
                    f"{self.column} is not; give groups that were all fitted, or a new {self.column}"
                )
        if is_new.any():
            self._require_averaging()
        return is_new

    def _are_unseen(self, frame: pd.DataFrame, columns: list[str]) -> Array:
        labels, known = (pd.MultiIndex.from_frame(rows[columns].astype(object)) for rows in (frame, self.fitted))
        return ~labels.isin(known)

    def _require_averaging(self) -> None:
        """Refuse new groups unless all their effects add up to one normal effect on the linear predictor of `mu`."""
        terms = group_terms_of(self.model)
        family = self.model.family
        link = unbounded_link(family.name)
        crossed = [own for own in self.factors if _count(self.fitted, [*own, self.column]) > _count(self.fitted, own)]
        if crossed:
            needed = f"nested groups, but {':'.join(crossed[0])} crosses {self.column}"
        elif list(terms) != ["mu"]:
            needed = "group-specific terms for mu alone"
        elif family.link["mu"].name != link:
            needed = f"link={link!r}"
        elif not all(map(_is_normal_about_zero, terms["mu"])):
            needed = "normal priors with a mean of zero for their effects"
        else:
            return
        raise NotApplicableError(
            f"newdata has new groups of {self.column}, and an average over groups needs {needed}; "
            "fit such a model, or keep to the groups that were fitted"
        )

    def sd(self, posterior: Any, frame: pd.DataFrame) -> Array:
        """That (draws, rows) of the sum of a row's effects in new groups. Bambi's effects are independent."""
        variance = 0.0
        for term in group_terms_of(self.model)["mu"]:
            scales = posterior[sd_name(term)].transpose("chain", "draw", ...).to_numpy()
            columns = np.asarray(term.term.expr.eval_new_data(frame), dtype=float).reshape(len(frame), -1)
            variance = variance + scales.reshape(-1, columns.shape[1]) ** 2 @ columns.T**2
        return np.sqrt(variance)


def _count(frame: pd.DataFrame, columns: list[str]) -> int:
    """How many groups the columns make."""
    return len(frame[list(dict.fromkeys(columns))].drop_duplicates())


def _is_normal_about_zero(term: Any) -> bool:
    prior = term.prior
    mean = prior.args.get("mu", 0)
    has_own_sd = isinstance(prior.args.get("sigma"), type(prior))
    return prior.name == "Normal" and has_own_sd and not isinstance(mean, type(prior)) and not np.any(mean)
